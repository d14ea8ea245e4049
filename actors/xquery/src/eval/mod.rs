//! Runs a program.
//!
//! An expression can be asked for three things: its value (`eval`), its items one at a time
//! (`each`), or its truth (`test`). The last two stop as soon as the answer is known.

mod cache;
mod calls;
mod coercion;
mod construct;
mod context;
mod control;
mod flwor;
mod frame;
mod join;
mod loading;
mod lookup;
mod operators;
mod paths;
mod patterns;
mod select;
pub(crate) mod sort;

pub use context::Context;
pub(crate) use frame::Run;
use frame::{Focus, Frame};
pub(crate) use select::subsequence_range;

use crate::atomic::Atomic;
use crate::error::{Error, Result, bail};
use crate::program::{Expr, Op};
use crate::stack;
use crate::value::{Item, Sequence, SequenceBuilder};

/// So many levels of receivers fit in the stack that one level of evaluation is sure to have.
const UNGUARDED_LEVELS: usize = 48;

/// Why a stream of items ended early.
pub(crate) enum Stop {
    /// The receiver has seen enough.
    Enough,
    Failed(Error),
}

impl From<Error> for Stop {
    #[inline]
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(crate) type Flow = Result<(), Stop>;
pub(crate) type Sink<'s> = &'s mut dyn FnMut(Item) -> Flow;

/// Whether the receiver of a stream stopped it.
#[inline]
pub(crate) fn stopped(flow: Flow) -> Result<bool> {
    match flow {
        Ok(()) => Ok(false),
        Err(Stop::Enough) => Ok(true),
        Err(Stop::Failed(error)) => Err(error),
    }
}

#[inline]
fn stop_if(enough: bool) -> Flow {
    if enough { Err(Stop::Enough) } else { Ok(()) }
}

impl Frame<'_> {
    #[inline]
    fn eval(&self, e: &Expr, focus: &Focus) -> Result<Sequence> {
        match &e.op {
            Op::Literal(value) => Ok(value.clone()),
            Op::Local(slot) => Ok(self.local(*slot).clone()),
            _ => self.level(e, || self.compute(e, focus)),
        }
    }

    #[inline]
    fn test(&self, e: &Expr, focus: &Focus) -> Result<bool> {
        self.level(e, || self.decide(e, focus))
    }

    #[inline]
    fn each(&self, e: &Expr, focus: &Focus, sink: Sink) -> Flow {
        if self.budget.depth() < UNGUARDED_LEVELS {
            return self.flow(e, || self.stream(e, focus, sink));
        }
        // Items go back out through one receiver for each level, and that takes stack too.
        self.flow(e, || {
            self.stream(e, focus, &mut |item| stack::with_room(|| sink(item)))
        })
    }

    /// Runs one level of the recursion, and tells an error where in the query it arose.
    #[inline]
    fn level<T>(&self, e: &Expr, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let result = self.budget.tick().and_then(|()| self.budget.nested(work));
        result.map_err(|error| self.unit.program.sources.locate(error, e.at))
    }

    #[inline]
    fn flow(&self, e: &Expr, work: impl FnOnce() -> Flow) -> Flow {
        stop_if(self.level(e, || stopped(work()))?)
    }

    fn compute(&self, e: &Expr, focus: &Focus) -> Result<Sequence> {
        let args = &e.args[..];
        match &e.op {
            Op::Literal(_) | Op::Local(_) => self.eval(e, focus),
            Op::Raise(error) => Err(error.clone()),
            Op::Global(index) => self.global(*index),
            Op::ContextItem => focus.item().map(|item| item.clone().into()),
            Op::Root => focus.root().map(|root| root.to_node().into()),
            Op::And | Op::Or | Op::Not | Op::Exists | Op::InstanceOf(_) | Op::Match(..) => {
                self.decide(e, focus).map(Sequence::from)
            }
            Op::Compare(comparison) => self.compare(comparison, args, focus).map(Sequence::from),
            Op::NodeOrder(order) => self.node_order(*order, args, focus),
            Op::Count => self.count(&args[0], focus),
            Op::Range => self.range(args, focus),
            Op::Arithmetic(ops) => self.arithmetic(ops, args, focus),
            Op::Unary { negate } => self.unary(*negate, &args[0], focus),
            Op::Concat => self.concat(args, focus),
            Op::Template => self.joined(args, focus).map(Sequence::from),
            Op::Set(ops) => self.set(ops, args, focus),
            Op::Check(wanted, code) => self.check(wanted, code, &args[0], focus),
            Op::Cast(cast) => self.cast(cast, &args[0], focus),
            Op::Reversed => self.reversed(&args[0], focus),
            Op::Path {
                sized,
                ordered: false,
            } => self.sorted_path(*sized, args, focus),
            Op::Nth => self.nth(args, focus),
            Op::Last => self.last(&args[0], focus),
            Op::Subsequence => self.subsequence(args, focus),
            Op::Lookup => self.lookup(args, focus),
            Op::Call(target, statics) => self.static_call(*target, statics, args, focus),
            Op::Function(function) => self.function_item(function, args, focus),
            Op::DynamicCall => self.dynamic_call(args, focus),
            Op::Partial(given) => self.partial(given, args, focus),
            Op::If | Op::Switch(..) | Op::Typeswitch(_) => self.eval(self.branch(e, focus)?, focus),
            Op::Try(catches) => self.try_catch(catches, args, focus),
            Op::Map => self.map(args, focus),
            Op::SquareArray => self.square_array(args, focus),
            Op::CurlyArray => self.curly_array(&args[0], focus),
            Op::Construct(construction) => self.construct(construction, args, focus),
            Op::Memo(cache) => self.memo(cache, &args[0], focus),
            Op::Flwor if !args.iter().any(|clause| clause.op.starts_loop()) => self
                .single_tuple(args, focus)?
                .map_or(Ok(Sequence::EMPTY), |result| self.eval(result, focus)),
            Op::Sequence if args.len() == 1 => self.eval(&args[0], focus),
            Op::Sequence
            | Op::Step(..)
            | Op::Path { .. }
            | Op::SimpleMap { .. }
            | Op::Filter { .. }
            | Op::Select(_)
            | Op::Flwor => self.gather(e, focus),
            Op::Clause(_) => bail!(XPST0003, "a clause stands outside a FLWOR expression"),
        }
    }

    #[inline(never)]
    fn gather(&self, e: &Expr, focus: &Focus) -> Result<Sequence> {
        let mut items = SequenceBuilder::new(self.budget);
        stopped(self.stream(e, focus, &mut |item| Ok(items.push(item)?)))?;
        items.finish()
    }

    fn stream(&self, e: &Expr, focus: &Focus, sink: Sink) -> Flow {
        let args = &e.args[..];
        match &e.op {
            Op::Sequence => args.iter().try_for_each(|arg| self.each(arg, focus, sink)),
            Op::Range => self.each_in_range(args, focus, sink),
            Op::Step(axis, test) => self.step(*axis, test, focus.node()?, &mut |node| {
                sink(node.to_node().into())
            }),
            Op::Path {
                sized,
                ordered: true,
            } => self.path(*sized, args, focus, sink),
            Op::SimpleMap { sized } => self.each_focus(&args[0], *sized, focus, &mut |inner| {
                self.each(&args[1], inner, sink)
            }),
            Op::Filter { sized } => self.filter(*sized, args, focus, sink),
            Op::Select(selection) => self.select(selection, args, focus, sink),
            Op::If | Op::Switch(..) | Op::Typeswitch(_) => {
                self.each(self.branch(e, focus)?, focus, sink)
            }
            Op::Flwor => self.flwor(args, focus, &mut |result| self.each(result, focus, sink)),
            Op::Memo(cache) if self.is_first_use(cache, focus) => self.each(&args[0], focus, sink),
            _ => self.each_computed(e, focus, sink),
        }
    }

    #[inline(never)]
    fn each_computed(&self, e: &Expr, focus: &Focus, sink: Sink) -> Flow {
        self.compute(e, focus)?.iter().try_for_each(|item| {
            self.budget.tick()?;
            sink(item.clone())
        })
    }

    fn decide(&self, e: &Expr, focus: &Focus) -> Result<bool> {
        let args = &e.args[..];
        match &e.op {
            Op::And => self.find_operand(false, args, focus).map(|found| !found),
            Op::Or => self.find_operand(true, args, focus),
            Op::Not => self.test(&args[0], focus).map(|truth| !truth),
            Op::Exists => self.exists(&args[0], focus),
            Op::InstanceOf(wanted) => wanted.matches(&self.eval(&args[0], focus)?, self.budget),
            Op::Compare(comparison) => self
                .compare(comparison, args, focus)
                .map(|truth| truth == Some(true)),
            Op::Match(subject, pattern) => match self.match_subject(*subject, pattern, focus) {
                Some(truth) => Ok(truth),
                None => self.test(&args[0], focus),
            },
            Op::If | Op::Switch(..) | Op::Typeswitch(_) => self.test(self.branch(e, focus)?, focus),
            _ if e.ends_in_step() => self.exists(e, focus),
            Op::Select(_) | Op::Filter { .. } | Op::Flwor | Op::SimpleMap { .. } | Op::Range => {
                self.truth_of_stream(e, focus)
            }
            _ => self.compute(e, focus)?.effective_boolean(),
        }
    }

    /// Whether some operand has the truth value `wanted`.
    fn find_operand(&self, wanted: bool, args: &[Expr], focus: &Focus) -> Result<bool> {
        for arg in args {
            if self.test(arg, focus)? == wanted {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn exists(&self, e: &Expr, focus: &Focus) -> Result<bool> {
        match e.ends_in_step() {
            true => stopped(self.nodes_unordered(e, focus, &mut |_| Err(Stop::Enough))),
            false => stopped(self.each(e, focus, &mut |_| Err(Stop::Enough))),
        }
    }

    /// The effective boolean value, which two items always settle.
    #[inline(never)]
    fn truth_of_stream(&self, e: &Expr, focus: &Focus) -> Result<bool> {
        let mut start = SequenceBuilder::new(self.budget);
        stopped(self.stream(e, focus, &mut |item| {
            let enough = matches!(item, Item::Node(_)) || !start.items().is_empty();
            start.push(item)?;
            stop_if(enough)
        }))?;
        start.finish()?.effective_boolean()
    }

    /// The value of an operand that must atomize to at most one value.
    #[inline]
    fn atom(&self, e: &Expr, focus: &Focus) -> Result<Option<Atomic>> {
        let value = self.eval(e, focus)?;
        match &*value {
            [Item::Atomic(atom)] => Ok(Some(atom.clone())),
            _ => self.level(e, || self.sole_atom(&value)),
        }
    }

    fn sole_atom(&self, value: &Sequence) -> Result<Option<Atomic>> {
        let mut sole = None;
        for item in value.iter() {
            item.atomize(self.budget, &mut |atom| match sole.replace(atom) {
                None => Ok(()),
                Some(_) => bail!(XPTY0004, "expected at most one value, found several"),
            })?;
        }
        Ok(sole)
    }

    /// Passes on the atomized items, in any order and perhaps more than once.
    fn each_atom_unordered(
        &self,
        e: &Expr,
        focus: &Focus,
        sink: &mut dyn FnMut(&Atomic) -> Flow,
    ) -> Flow {
        if e.ends_in_step() {
            return self.nodes_unordered(e, focus, &mut |node| {
                sink(&Item::typed_value(node, self.budget)?)
            });
        }
        self.each(e, focus, &mut |item| match item {
            Item::Atomic(atom) => sink(&atom),
            other => Sequence::from(other)
                .atomized(self.budget)?
                .atomics()
                .try_for_each(&mut *sink),
        })
    }
}
