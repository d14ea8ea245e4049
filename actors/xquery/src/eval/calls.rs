//! Calls functions, and makes function items.

use std::sync::Arc;

use super::{Context, Focus, Frame, lookup};
use crate::atomic::AtomicType;
use crate::budget::Resource;
use crate::compile::Statics;
use crate::error::{Error, Result, bail};
use crate::functions::Entry;
use crate::name::QName;
use crate::program::{Expr, FunctionRef, Op, Routine, Target};
use crate::types::{Occurrence, SequenceType, Signature};
use crate::value::{Callable, Function, Item, Named, Sequence};

/// Tail calls take no stack, so many more are allowed than levels of recursion. They are still
/// limited, so that endless recursion is refused long before its time is up.
const TAIL_CALLS_PER_LEVEL: usize = 40;

fn called(name: Option<&QName>) -> String {
    name.map_or("the function".to_owned(), |name| format!("{name}()"))
}

fn signature_of(function: &Item) -> Result<Arc<Signature>> {
    Ok(match function {
        Item::Function(function) => Arc::clone(function.signature()),
        Item::Map(_) => Arc::new(Signature::of_lookup(
            AtomicType::AnyAtomic,
            SequenceType::ANY,
        )),
        Item::Array(_) => Arc::new(Signature::of_lookup(AtomicType::Integer, SequenceType::ANY)),
        other => bail!(XPTY0004, "{} cannot be called", other.describe()),
    })
}

fn check_arity(function: &Item, given: usize) -> Result<()> {
    match function.arity() {
        Some(arity) if arity == given => Ok(()),
        Some(arity) => bail!(XPTY0004, "the function's arity is {arity}, not {given}"),
        None => bail!(XPTY0004, "{} cannot be called", function.describe()),
    }
}

impl Frame<'_> {
    /// Converts the argument at `index`. Arguments beyond the last parameter repeat it.
    #[inline]
    fn argument(
        &self,
        value: Sequence,
        index: usize,
        signature: &Signature,
        name: Option<&QName>,
    ) -> Result<Sequence> {
        let wanted = signature
            .parameters
            .get(index)
            .or(signature.parameters.last());
        let role = || format!("argument {} of {}", index + 1, called(name));
        self.coerce(value, wanted.unwrap_or(const { &SequenceType::ANY }), &role)?
            .kept(self.budget)
    }

    fn arguments(
        &self,
        args: &[Expr],
        signature: &Signature,
        name: Option<&QName>,
        focus: &Focus,
    ) -> Result<Vec<Sequence>> {
        let argument = |(index, e)| self.argument(self.eval(e, focus)?, index, signature, name);
        args.iter().enumerate().map(argument).collect()
    }

    #[inline(never)]
    pub(super) fn static_call(
        &self,
        target: Target,
        statics: &Arc<Statics>,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let program = &self.unit.program;
        match target {
            Target::Builtin(entry) => self.builtin(entry, statics, args, focus),
            Target::Routine(index) => {
                let Routine {
                    signature, name, ..
                } = &program.functions[index];
                let argument = |(index, e)| {
                    self.argument(self.eval(e, focus)?, index, signature, name.as_ref())
                };
                self.routine(index, args.iter().enumerate().map(argument), &[])
            }
            Target::Host(index) => {
                let (name, signature) = &program.host_functions[index];
                self.invoke(
                    target,
                    statics,
                    self.arguments(args, signature, Some(name), focus)?,
                    &[],
                    focus,
                )
            }
            Target::Constructor(kind) => match self.atom(&args[0], focus)? {
                Some(value) => self.convert(&value, kind, statics),
                None => Ok(Sequence::EMPTY),
            },
        }
    }

    #[inline(never)]
    fn builtin(
        &self,
        entry: &Entry,
        statics: &Arc<Statics>,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let context = Context {
            budget: self.budget,
            statics,
            frame: self,
            focus,
        };
        let (body, name) = (entry.builtin.body, Some(&entry.name));
        let argument = |index: usize| {
            self.argument(
                self.eval(&args[index], focus)?,
                index,
                &entry.signature,
                name,
            )
        };
        match args.len() {
            1 => body(&context, &[argument(0)?]),
            2 => body(&context, &[argument(0)?, argument(1)?]),
            _ => body(
                &context,
                &self.arguments(args, &entry.signature, name, focus)?,
            ),
        }
    }

    fn routine(
        &self,
        index: usize,
        arguments: impl Iterator<Item = Result<Sequence>>,
        captured: &[Sequence],
    ) -> Result<Sequence> {
        let Routine {
            name,
            signature,
            body,
            captures,
        } = &self.unit.program.functions[index];
        let _memory = self.reserve(body.slots)?;
        let frame = Frame::new(self.run, self.unit, body.slots);
        arguments
            .enumerate()
            .try_for_each(|(slot, value)| frame.bind(slot, value?))?;
        captures
            .iter()
            .zip(captured)
            .try_for_each(|(slot, value)| frame.bind(*slot, value.clone()))?;
        let result = frame.body(index)?;
        self.coerce(result, &signature.result, &|| {
            format!("the result of {}", called(name.as_ref()))
        })
    }

    /// Evaluates a function's body in this frame. A call to itself in last place reuses the frame.
    fn body(&self, index: usize) -> Result<Sequence> {
        let Routine {
            name,
            signature,
            body,
            ..
        } = &self.unit.program.functions[index];
        for _ in 0..=self
            .budget
            .limits()
            .depth
            .saturating_mul(TAIL_CALLS_PER_LEVEL)
        {
            let Some(last) = self.last_part(&body.expr)? else {
                return Ok(Sequence::EMPTY);
            };
            if !matches!(last.op, Op::Call(Target::Routine(callee), _) if callee == index) {
                return self.eval(last, &Focus::ABSENT);
            }
            let arguments = self.level(last, || {
                self.arguments(&last.args, signature, name.as_ref(), &Focus::ABSENT)
            })?;
            arguments
                .into_iter()
                .enumerate()
                .try_for_each(|(slot, value)| self.bind(slot, value))?;
        }
        Err(Error::budget(
            Resource::Depth,
            format!("{} calls itself too often", called(name.as_ref())),
        ))
    }

    /// Goes through conditions and `let` clauses to the part that gives the value, if any does.
    fn last_part<'e>(&self, mut e: &'e Expr) -> Result<Option<&'e Expr>> {
        loop {
            e = match &e.op {
                Op::If | Op::Switch(..) | Op::Typeswitch(_) => {
                    self.level(e, || self.branch(e, &Focus::ABSENT))?
                }
                Op::Flwor if !e.args.iter().any(|clause| clause.op.starts_loop()) => {
                    match self.single_tuple(&e.args, &Focus::ABSENT)? {
                        Some(result) => result,
                        None => return Ok(None),
                    }
                }
                _ => return Ok(Some(e)),
            };
        }
    }

    /// Runs a function of this frame's program on arguments that have their types.
    fn invoke(
        &self,
        target: Target,
        statics: &Arc<Statics>,
        arguments: Vec<Sequence>,
        captured: &[Sequence],
        focus: &Focus,
    ) -> Result<Sequence> {
        match target {
            Target::Builtin(entry) => (entry.builtin.body)(
                &Context {
                    budget: self.budget,
                    statics,
                    frame: self,
                    focus,
                },
                &arguments,
            ),
            Target::Routine(index) => self.routine(index, arguments.into_iter().map(Ok), captured),
            Target::Host(index) => {
                let (name, signature) = &self.unit.program.host_functions[index];
                let result = self.run.inputs.host.call(name, &arguments, self.budget)?;
                self.budget.check()?;
                self.coerce(result, &signature.result, &|| {
                    format!("the result of {name}()")
                })
            }
            Target::Constructor(kind) => {
                arguments[0].atomic().map_or(Ok(Sequence::EMPTY), |value| {
                    self.convert(value, kind, statics)
                })
            }
        }
    }

    /// Calls a function, a map or an array.
    pub(super) fn call(&self, callee: &Item, mut arguments: Vec<Sequence>) -> Result<Sequence> {
        check_arity(callee, arguments.len())?;
        self.budget.ticks(1 + arguments.len())?;
        let Item::Function(function) = callee else {
            let wanted = SequenceType::atomic(AtomicType::AnyAtomic, Occurrence::One);
            let key = self.coerce(arguments.remove(0), &wanted, &|| "the key".to_owned())?;
            self.budget.scan(key.footprint())?;
            return Ok(lookup::member(callee, key.one()?.atomic()?)?
                .cloned()
                .into());
        };
        for (index, value) in arguments.iter_mut().enumerate() {
            *value = self.argument(
                std::mem::take(value),
                index,
                function.signature(),
                function.name(),
            )?;
        }
        self.budget
            .nested(|| self.run_callable(function, arguments))
    }

    fn run_callable(&self, function: &Function, arguments: Vec<Sequence>) -> Result<Sequence> {
        match function.callable() {
            Some(Callable::Named(Named {
                program,
                target,
                statics,
                captured,
                focus: (item, position, size),
            })) => {
                let focus = Focus {
                    item: item.as_ref(),
                    position: *position,
                    size: *size,
                };
                if Arc::ptr_eq(program, &self.unit.program) {
                    return self.invoke(*target, statics, arguments, captured, &focus);
                }
                Frame::new(self.run, &self.run.unit(program), 0)
                    .invoke(*target, statics, arguments, captured, &focus)
            }
            Some(Callable::Partial(inner, given)) => {
                let mut open = arguments.into_iter();
                self.call(
                    inner,
                    given
                        .iter()
                        .filter_map(|value| value.clone().or_else(|| open.next()))
                        .collect(),
                )
            }
            Some(Callable::Coerced(inner)) => {
                let role = || format!("the result of {}", called(function.name()));
                self.coerce(
                    self.call(inner, arguments)?,
                    &function.signature().result,
                    &role,
                )
            }
            Some(Callable::Native(body)) => {
                let statics = &Arc::new(Statics::predeclared());
                body(
                    &Context {
                        budget: self.budget,
                        statics,
                        frame: self,
                        focus: &Focus::ABSENT,
                    },
                    &arguments,
                )
            }
            None => Ok(Sequence::EMPTY),
        }
    }

    fn values(&self, args: &[Expr], focus: &Focus) -> Result<Vec<Sequence>> {
        args.iter()
            .map(|e| self.eval(e, focus)?.kept(self.budget))
            .collect()
    }

    #[inline(never)]
    pub(super) fn dynamic_call(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        self.call(
            self.eval(&args[0], focus)?.one()?,
            self.values(&args[1..], focus)?,
        )
    }

    #[inline(never)]
    pub(super) fn function_item(
        &self,
        function: &FunctionRef,
        captured: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let FunctionRef {
            name,
            target,
            arity,
            statics,
        } = function;
        self.budget.ticks(*arity)?;
        self.budget
            .fits(arity.saturating_mul(size_of::<SequenceType>()))?;
        let keeps_focus = matches!(target, Target::Builtin(entry) if entry.reads_focus);
        let named = Named {
            program: Arc::clone(&self.unit.program),
            target: *target,
            statics: Arc::clone(statics),
            captured: self.values(captured, focus)?,
            focus: (
                focus.item.filter(|_| keeps_focus).cloned(),
                focus.position,
                focus.size,
            ),
        };
        let signature = self.unit.program.signature(*target, *arity);
        Function::new(self.budget, name.clone(), signature, Callable::Named(named))
            .map(Sequence::from)
    }

    #[inline(never)]
    pub(super) fn partial(
        &self,
        places: &[bool],
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let inner = self.eval(&args[0], focus)?.one()?.clone();
        check_arity(&inner, places.len())?;
        let full = signature_of(&inner)?;
        let mut values = self.values(&args[1..], focus)?.into_iter();
        let (mut given, mut parameters) = (Vec::new(), Vec::new());
        for (index, filled) in places.iter().enumerate() {
            let value = if *filled { values.next() } else { None };
            given.push(
                value
                    .map(|value| self.argument(value, index, &full, None))
                    .transpose()?,
            );
            parameters.extend((!filled).then(|| full.parameters[index].clone()));
        }
        let signature = Arc::new(Signature {
            parameters,
            result: full.result.clone(),
        });
        Function::new(
            self.budget,
            None,
            signature,
            Callable::Partial(inner, given),
        )
        .map(Sequence::from)
    }
}
