//! Removes `let` clauses: unused ones, constants, and those used once.
//!
//! A value that moves to its one use is computed only if, and only as far as, it is needed there.

use super::facts::Analyst;
use crate::program::{Clause, Expr, Op, Slot};
use crate::stack;

/// A larger value stays where it is, so that chains of `let` cannot build a very deep tree.
const MAX_MOVED: usize = 200;

pub fn lets(e: &mut Expr, analyst: &Analyst) {
    if !matches!(e.op, Op::Flwor) {
        return stack::with_room(|| e.args.iter_mut().for_each(|arg| lets(arg, analyst)));
    }
    let mut index = 0;
    while index < e.args.len() {
        let (clause, rest) = e.args[index..].split_at_mut(1);
        stack::with_room(|| lets(&mut clause[0], analyst));
        if inline(&clause[0], rest, analyst) {
            e.args.remove(index);
        } else {
            index += 1;
        }
    }
    if e.args.len() == 1 {
        *e = e.args.remove(0);
    }
}

/// Puts the value of a `let` clause in place of its uses in `rest`, if that is safe and pays.
fn inline(clause: &Expr, rest: &mut [Expr], analyst: &Analyst) -> bool {
    let (Op::Clause(Clause::Let(slot)), [value]) = (&clause.op, &clause.args[..]) else {
        return false;
    };
    let movable = || {
        !matches!(value.op, Op::Check(..))
            && !analyst.facts(value).impure
            && match uses_in_clauses(rest, *slot) {
                0 => true,
                1 => value.size() <= MAX_MOVED,
                _ => false,
            }
    };
    let inlined = matches!(value.op, Op::Literal(_)) || movable();
    if inlined {
        rest.iter_mut().for_each(|e| substitute(e, *slot, value));
    }
    inlined
}

/// How often `slot` is read. A place that may run repeatedly, or under `try`, counts twice.
fn uses(e: &Expr, slot: Slot) -> usize {
    let weight = |index: usize| match e.op {
        Op::Try(_) => 2,
        Op::Select(_) | Op::Clause(Clause::Window(_)) if index > 0 => 2,
        _ => 1 + usize::from(e.op.refocuses(index)),
    };
    stack::with_room(|| match e.op {
        Op::Local(used) => usize::from(used == slot),
        Op::Flwor => uses_in_clauses(&e.args, slot),
        _ => e
            .args
            .iter()
            .enumerate()
            .map(|(index, arg)| weight(index) * uses(arg, slot))
            .sum::<usize>()
            .min(2),
    })
}

fn uses_in_clauses(clauses: &[Expr], slot: Slot) -> usize {
    let first_loop = clauses
        .iter()
        .position(|clause| clause.op.starts_loop())
        .unwrap_or(clauses.len());
    let weighted = |(index, clause)| (1 + usize::from(index > first_loop)) * uses(clause, slot);
    clauses
        .iter()
        .enumerate()
        .map(weighted)
        .sum::<usize>()
        .min(2)
}

fn substitute(e: &mut Expr, slot: Slot, value: &Expr) {
    match e.op {
        Op::Local(used) if used == slot => *e = value.clone(),
        _ => stack::with_room(|| {
            e.args
                .iter_mut()
                .for_each(|arg| substitute(arg, slot, value))
        }),
    }
}
