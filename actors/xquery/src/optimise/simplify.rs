//! Local rewrites, from the leaves up. They turn predicates and `where` clauses into selections,
//! calls into operations that stop early, and paths into ones that need no sort.

use std::mem::take;

use super::facts::Analyst;
use super::shapes::{Order, Orders, Yield, yields};
use crate::atomic::CompareOp;
use crate::program::{Clause, Expr, Op, Program, Slot, Target};
use crate::stack;
use crate::tree::Axis;
use crate::types::{ItemType, NodeTest, Occurrence, SequenceType};
use crate::value::Sequence;

pub struct Simplifier<'a> {
    program: &'a Program,
    analyst: &'a Analyst,
    orders: Orders<'a>,
}

fn literal(e: &Expr) -> Option<&Sequence> {
    if let Op::Literal(value) = &e.op {
        Some(value)
    } else {
        None
    }
}

/// The operands of an `and`, or else the condition itself.
fn conjuncts(mut condition: Expr) -> Vec<Expr> {
    if matches!(condition.op, Op::And) {
        take(&mut condition.args)
    } else {
        vec![condition]
    }
}

/// Adds conditions to a selection on the same subject, or makes one.
fn restricted(mut source: Expr, subject: Option<Slot>, conditions: Vec<Expr>) -> Expr {
    match &source.op {
        Op::Select(selection) if selection.subject == subject => {
            source.args.extend(conditions);
            source
        }
        _ => Expr::select(source, subject, conditions),
    }
}

/// Whether a condition is a plain comparison, which no earlier one is likely to be guarding.
fn is_plain_comparison(condition: &Expr) -> bool {
    let mut plain = matches!(condition.op, Op::Compare(_));
    condition.walk(&mut |e| {
        plain &= matches!(
            e.op,
            Op::Compare(_)
                | Op::Literal(_)
                | Op::Local(_)
                | Op::Global(_)
                | Op::Path { .. }
                | Op::Step(..)
                | Op::Call(Target::Builtin(_) | Target::Host(_), _)
        );
    });
    plain
}

/// Replaces a call by an operation that needs less than the whole argument.
fn intrinsic(e: &mut Expr) {
    let at = e.at;
    match e.builtin() {
        Some("true") => e.op = Op::Literal(true.into()),
        Some("false") => e.op = Op::Literal(false.into()),
        Some("boolean") => e.op = Op::And,
        Some("not") => e.op = Op::Not,
        Some("exists") => e.op = Op::Exists,
        Some("empty") => {
            *e = Expr::new(at, Op::Not, [Expr::new(at, Op::Exists, take(&mut e.args))])
        }
        Some("count") => e.op = Op::Count,
        Some("subsequence") => e.op = Op::Subsequence,
        Some("head") => {
            *e = Expr::new(
                at,
                Op::Nth,
                [take(&mut e.args[0]), Expr::literal(at, 1usize)],
            )
        }
        _ => {}
    }
}

/// The start and length that a predicate like `position() <= 10` keeps.
fn positions(predicate: &Expr) -> Option<(f64, f64)> {
    let Op::Compare(comparison) = &predicate.op else {
        return None;
    };
    let bound =
        literal(&predicate.args[1]).filter(|_| predicate.args[0].builtin() == Some("position"))?;
    let bound = f64::from(u32::try_from(bound.integer().ok()?).ok()?);
    match comparison.op {
        CompareOp::Eq => Some((bound, 1.0)),
        CompareOp::Lt => Some((1.0, bound - 1.0)),
        CompareOp::Le => Some((1.0, bound)),
        CompareOp::Gt => Some((bound + 1.0, f64::INFINITY)),
        CompareOp::Ge => Some((bound, f64::INFINITY)),
        CompareOp::Ne => None,
    }
}

impl<'a> Simplifier<'a> {
    pub fn new(
        program: &'a Program,
        analyst: &'a Analyst,
        globals: &'a [Order],
        parameters: &[SequenceType],
        slots: usize,
    ) -> Self {
        let mut locals: Vec<_> = parameters.iter().map(Order::of_type).collect();
        locals.resize(slots, Order::Unknown);
        Self {
            program,
            analyst,
            orders: Orders { locals, globals },
        }
    }

    /// Simplifies a body, and gives the order of its result.
    pub fn run(mut self, e: &mut Expr) -> Order {
        self.visit(e);
        self.orders.of(e)
    }

    fn visit(&mut self, e: &mut Expr) {
        if matches!(e.op, Op::Select(_) | Op::Clause(Clause::For { .. })) {
            e.op.binds()
                .into_iter()
                .for_each(|slot| self.orders.locals[slot] = Order::Single);
        }
        stack::with_room(|| e.args.iter_mut().for_each(|arg| self.visit(arg)));
        match &e.op {
            Op::Sequence if e.args.len() == 1 => *e = e.args.remove(0),
            Op::Sequence
                if e.args
                    .iter()
                    .all(|arg| literal(arg).is_some_and(|value| value.len() <= 1)) =>
            {
                let items: Vec<_> = e
                    .args
                    .iter()
                    .filter_map(|arg| literal(arg)?.first().cloned())
                    .collect();
                *e = Expr::literal(e.at, items);
            }
            Op::And => e.args = take(&mut e.args).into_iter().flat_map(conjuncts).collect(),
            Op::Global(index) => self.constant(*index, e),
            Op::Call(..) => intrinsic(e),
            Op::Filter { .. } => self.filter(e),
            Op::Select(_) => {
                let conditions = e.args.split_off(1);
                e.args.extend(conditions.into_iter().flat_map(conjuncts));
            }
            Op::Path { .. } => self.path(e),
            Op::Flwor => self.flwor(e),
            Op::Clause(Clause::Let(slot)) => self.orders.locals[*slot] = self.orders.of(&e.args[0]),
            _ => {}
        }
    }

    fn constant(&self, index: usize, e: &mut Expr) {
        let global = &self.program.globals[index];
        let unchecked = matches!(
            global.declared,
            SequenceType {
                item: ItemType::Any,
                occurrence: Occurrence::Any
            }
        );
        if let Some(value) = global
            .value
            .as_ref()
            .and_then(|body| literal(&body.expr))
            .filter(|_| unchecked && !global.external)
        {
            e.op = Op::Literal(value.clone());
        }
    }

    fn filter(&self, e: &mut Expr) {
        let (at, predicate) = (e.at, &e.args[1]);
        let facts = self.analyst.facts(predicate);
        if predicate.builtin() == Some("last") {
            *e = Expr::new(at, Op::Last, [take(&mut e.args[0])]);
        } else if let Some((start, length)) = positions(predicate) {
            *e = Expr::new(
                at,
                Op::Subsequence,
                [
                    take(&mut e.args[0]),
                    Expr::literal(at, start),
                    Expr::literal(at, length),
                ],
            );
        } else if facts.ignores_focus() && !facts.impure {
            e.op = Op::Nth;
        } else if !facts.position && matches!(yields(predicate), Yield::Nodes | Yield::NotNumbers) {
            *e = restricted(take(&mut e.args[0]), None, conjuncts(take(&mut e.args[1])));
        }
    }

    fn path(&self, e: &mut Expr) {
        if matches!(e.args[1].op, Op::Reversed) {
            e.args[1] = e.args[1].args.remove(0);
        }
        // `a/b[c]` is `(a/b)[c]`, in which a join can keep all of `a/b`.
        let right = &e.args[1];
        if matches!(&right.op, Op::Select(selection) if selection.subject.is_none())
            && matches!(right.args[0].op, Op::Step(..))
        {
            let mut selection = take(&mut e.args[1]);
            e.args[1] = take(&mut selection.args[0]);
            self.path(e);
            selection.args[0] = take(e);
            *e = selection;
            return;
        }
        if let [left, right] = &mut e.args[..]
            && let Op::Step(axis @ Axis::Child, _) = &mut right.op
            && matches!(left.op, Op::Path { .. })
            && matches!(
                left.args[1].op,
                Op::Step(Axis::DescendantOrSelf, NodeTest::Any)
            )
        {
            *axis = Axis::Descendant;
            *left = take(&mut left.args[0]);
        }
        let in_order = match yields(&e.args[1]) {
            Yield::Nodes => self.orders.unsorted(&e.args[0], &e.args[1]) != Order::Unknown,
            Yield::NotNumbers | Yield::Atomics => true,
            Yield::Unknown => false,
        };
        if let Op::Path { ordered, .. } = &mut e.op {
            *ordered = in_order;
        }
    }

    fn flwor(&self, e: &mut Expr) {
        for mut clause in take(&mut e.args) {
            match clause.op {
                Op::Clause(Clause::Where) => conjuncts(clause.args.remove(0))
                    .into_iter()
                    .for_each(|condition| self.place(condition, &mut e.args)),
                _ => e.args.push(clause),
            }
        }
        // `for $x in S return $x` is `S`.
        if let [clause, result] = &mut e.args[..]
            && let Op::Clause(Clause::For {
                slot,
                position: None,
                allow_empty: false,
            }) = clause.op
            && matches!(result.op, Op::Local(returned) if returned == slot)
        {
            *e = take(&mut clause.args[0]);
        }
    }

    /// Puts a condition as early among the clauses as it can stand.
    fn place(&self, condition: Expr, clauses: &mut Vec<Expr>) {
        let (facts, plain) = (
            self.analyst.facts(&condition),
            is_plain_comparison(&condition),
        );
        let passes = |clause: &&Expr| {
            let kind = match clause.op {
                Op::Clause(Clause::Let(_)) => !matches!(clause.args[0].op, Op::Check(..)),
                Op::Clause(Clause::For { .. } | Clause::Where) => plain,
                _ => false,
            };
            kind && !facts.impure && !facts.uses_any(&clause.op.binds())
        };
        let index = clauses.len() - clauses.iter().rev().take_while(passes).count();
        match clauses[..index].last_mut() {
            Some(Expr {
                op:
                    Op::Clause(Clause::For {
                        slot,
                        position: None,
                        allow_empty: false,
                    }),
                args,
                ..
            }) => {
                args[0] = restricted(take(&mut args[0]), Some(*slot), vec![condition]);
            }
            _ => clauses.insert(
                index,
                Expr::new(condition.at, Op::Clause(Clause::Where), [condition]),
            ),
        }
    }
}
