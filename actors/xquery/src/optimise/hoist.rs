//! Finds work that a loop would repeat, and has its result kept: invariant expressions, and hash
//! tables for joins. A kept value is still computed only when it is first needed.

use std::mem::take;

use super::facts::{Analyst, Facts};
use crate::atomic::CompareOp;
use crate::program::{Anchor, Cache, Clause, Expr, Join, Op, Routine, Slot};
use crate::stack;

/// What changes from one turn of a loop to the next.
#[derive(Default)]
struct Loop {
    slots: Vec<Slot>,
    focus: bool,
}

impl Loop {
    /// The root of the context node is taken to stay the same; the cache checks that it does.
    fn affects(&self, facts: &Facts) -> bool {
        facts.impure
            || facts.position
            || self.focus && facts.anchor == Anchor::Item
            || facts.uses_any(&self.slots)
    }

    fn over(subject: Option<Slot>) -> Self {
        Self {
            slots: subject.into_iter().collect(),
            focus: subject.is_none(),
        }
    }
}

struct Hoister<'a> {
    analyst: &'a Analyst,
    /// The loops around the current expression, outermost first.
    loops: Vec<Loop>,
    caches: &'a mut usize,
}

/// Rewrites a body. That of a function counts as a loop over its parameters.
pub fn invariants(e: &mut Expr, routine: Option<&Routine>, analyst: &Analyst, caches: &mut usize) {
    let calls = routine.map(|routine| {
        let slots = (0..routine.signature.parameters.len())
            .chain(routine.captures.iter().copied())
            .collect();
        Loop {
            slots,
            focus: false,
        }
    });
    Hoister {
        analyst,
        loops: calls.into_iter().collect(),
        caches,
    }
    .visit(e);
}

/// Whether computing it again costs no more than fetching it.
fn is_cheap(e: &Expr) -> bool {
    e.args.is_empty() && !matches!(e.op, Op::Call(..)) || matches!(e.op, Op::Range | Op::Clause(_))
}

impl Hoister<'_> {
    fn cache(&mut self, facts: Facts) -> Cache {
        *self.caches += 1;
        Cache {
            id: *self.caches,
            variables: facts.variables,
            anchor: facts.anchor,
        }
    }

    fn is_invariant(&self, facts: &Facts) -> bool {
        self.loops
            .last()
            .is_some_and(|innermost| !innermost.affects(facts))
    }

    /// How many of the loops, from the outside, hold all that change an expression.
    fn level(&self, facts: &Facts) -> usize {
        self.loops
            .iter()
            .rposition(|around| around.affects(facts))
            .map_or(0, |index| index + 1)
    }

    fn visit(&mut self, e: &mut Expr) {
        let facts = (!self.loops.is_empty() && !is_cheap(e)).then(|| self.analyst.facts(e));
        let Some(facts) = facts.filter(|facts| self.is_invariant(facts)) else {
            return stack::with_room(|| self.descend(e));
        };
        let inner = self.loops.split_off(self.level(&facts));
        stack::with_room(|| self.descend(e));
        self.loops.extend(inner);
        *e = Expr::new(e.at, Op::Memo(self.cache(facts)), [take(e)]);
    }

    fn descend(&mut self, e: &mut Expr) {
        let depth = self.loops.len();
        let repeated = match &e.op {
            Op::Flwor => return self.flwor(e),
            Op::Select(selection) => {
                let subject = selection.subject;
                self.plan_join(e, subject);
                Some(Loop::over(subject))
            }
            Op::Clause(Clause::Window(_)) => Some(Loop {
                slots: e.op.binds(),
                focus: false,
            }),
            Op::Typeswitch(_) | Op::Try(_) => {
                self.varies(depth, e.op.binds());
                None
            }
            Op::Compare(_) => {
                self.plan_hashing(e);
                None
            }
            op => op.refocuses(1).then(|| Loop::over(None)),
        };
        let mut args = e.args.iter_mut();
        args.by_ref().take(1).for_each(|first| self.visit(first));
        self.loops.extend(repeated);
        args.for_each(|arg| self.visit(arg));
        self.loops.truncate(depth);
    }

    /// Notes that `slots` change with each turn of the loop at `level`, from 1.
    fn varies(&mut self, level: usize, slots: Vec<Slot>) {
        if let Some(around) = self.loops[..level].last_mut() {
            around.slots.extend(slots);
        }
    }

    fn flwor(&mut self, e: &mut Expr) {
        let depth = self.loops.len();
        for clause in &mut e.args {
            let level = match clause.op {
                Op::Clause(Clause::Let(_)) => self.level(&self.analyst.facts(&clause.args[0])),
                _ => self.loops.len(),
            };
            self.visit(clause);
            match clause.op {
                _ if clause.op.starts_loop() => self.loops.push(Loop {
                    slots: clause.op.binds(),
                    focus: false,
                }),
                Op::Clause(_) => self.varies(level, clause.op.binds()),
                _ => {}
            }
        }
        self.loops.truncate(depth);
    }

    /// The facts of a part of a selection's condition, apart from its use of the item.
    fn beside_subject(&self, e: &Expr, subject: Option<Slot>) -> Facts {
        let mut facts = self.analyst.facts(e);
        match subject {
            Some(subject) => facts.variables.retain(|slot| *slot != subject),
            None => facts.anchor = Anchor::Nothing,
        }
        facts
    }

    /// For a selection from an invariant source, keeps the invariant conditions with the source,
    /// and looks among the others for an equality between the item and something from outside.
    fn plan_join(&mut self, e: &mut Expr, subject: Option<Slot>) {
        if !self.is_invariant(&self.analyst.facts(&e.args[0])) {
            return;
        }
        let fixed = e.args[1..]
            .iter()
            .take_while(|condition| self.is_invariant(&self.beside_subject(condition, subject)))
            .count();
        if fixed > 0 && fixed + 1 < e.args.len() {
            let conditions: Vec<_> = e.args.drain(1..=fixed).collect();
            e.args[0] = Expr::select(take(&mut e.args[0]), subject, conditions);
        }
        let found = (1..e.args.len())
            .find_map(|index| Some((index, self.key_side(&e.args[index], subject)?)));
        let Some((condition, key)) = found else {
            return;
        };
        let (mut facts, key_facts) = (
            self.analyst.facts(&e.args[0]),
            self.beside_subject(&e.args[condition].args[key], subject),
        );
        facts.variables.extend(key_facts.variables);
        facts.anchor = facts.anchor.max(key_facts.anchor);
        if let Op::Select(selection) = &mut e.op {
            selection.join = Some(Join {
                condition,
                key,
                cache: self.cache(facts),
            });
        }
    }

    /// The side of an equality that can be hashed, if the other side can probe it.
    fn key_side(&self, condition: &Expr, subject: Option<Slot>) -> Option<usize> {
        if !matches!(&condition.op, Op::Compare(comparison) if comparison.op == CompareOp::Eq) {
            return None;
        }
        let on_item =
            |facts: &Facts| subject.map_or(!facts.ignores_focus(), |slot| facts.uses(slot));
        (0..2).find(|side| {
            let (key, probe) = (
                &condition.args[*side],
                self.analyst.facts(&condition.args[1 - side]),
            );
            on_item(&self.analyst.facts(key))
                && self.is_invariant(&self.beside_subject(key, subject))
                && !on_item(&probe)
                && !probe.impure
                && !self.is_invariant(&probe)
                && !matches!(condition.args[1 - side].op, Op::Range)
        })
    }

    /// Marks the invariant side of `=`, which is hashed if it turns out to be long.
    fn plan_hashing(&mut self, e: &mut Expr) {
        let Op::Compare(comparison) = &mut e.op else {
            return;
        };
        if !comparison.general || comparison.op != CompareOp::Eq {
            return;
        }
        let sides = e
            .args
            .iter()
            .enumerate()
            .rev()
            .filter(|(_, side)| !matches!(side.op, Op::Range));
        let invariant = sides
            .map(|(index, side)| (index, self.analyst.facts(side)))
            .find(|(_, facts)| self.is_invariant(facts));
        comparison.hashed = invariant.map(|(index, facts)| (index, self.cache(facts)));
    }
}
