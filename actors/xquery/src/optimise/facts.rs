//! What an expression depends on, and whether evaluating it twice differs from once.

use crate::program::{Anchor, Expr, Op, Program, Slot, Target};
use crate::stack;
use crate::types::{ItemType, Occurrence};

#[derive(Debug, Default)]
pub struct Facts {
    /// The variables that it reads and that something outside it binds, sorted.
    pub variables: Vec<Slot>,
    pub anchor: Anchor,
    /// Whether it reads the context position or size.
    pub position: bool,
    /// Whether it makes new nodes or has an effect.
    pub impure: bool,
}

impl Facts {
    pub fn uses(&self, slot: Slot) -> bool {
        self.variables.binary_search(&slot).is_ok()
    }

    pub fn uses_any(&self, slots: &[Slot]) -> bool {
        slots.iter().any(|slot| self.uses(*slot))
    }

    pub fn ignores_focus(&self) -> bool {
        self.anchor == Anchor::Nothing && !self.position
    }
}

/// Knows which of a program's functions are impure.
#[derive(Default)]
pub struct Analyst {
    routines: Vec<bool>,
    host_functions: Vec<bool>,
}

impl Analyst {
    pub fn of(program: &Program) -> Self {
        let host_functions = program
            .host_functions
            .iter()
            .map(|(_, signature)| signature.result.occurrence == Occurrence::Zero);
        let mut analyst = Self {
            routines: vec![false; program.functions.len()],
            host_functions: host_functions.collect(),
        };
        let (mut callers, mut impure) = (vec![Vec::new(); program.functions.len()], Vec::new());
        for (index, routine) in program.functions.iter().enumerate() {
            routine.body.expr.walk(&mut |e| match e.op {
                Op::Call(Target::Routine(callee), _) => callers[callee].push(index),
                _ => impure.extend(analyst.is_impure(&e.op).then_some(index)),
            });
        }
        while let Some(index) = impure.pop() {
            analyst.routines[index] = true;
            impure.append(&mut callers[index]);
        }
        analyst
    }

    fn is_impure(&self, op: &Op) -> bool {
        match op {
            Op::Construct(_) | Op::DynamicCall => true,
            Op::Call(Target::Routine(index), _) => self.routines.get(*index) != Some(&false),
            Op::Call(Target::Host(index), _) => self.host_functions.get(*index) != Some(&false),
            Op::Call(Target::Builtin(entry), _) => {
                let mut parameters = entry.signature.parameters.iter();
                entry.builtin.impure
                    || parameters.any(|parameter| matches!(parameter.item, ItemType::Function(_)))
            }
            _ => false,
        }
    }

    pub fn facts(&self, e: &Expr) -> Facts {
        let (mut facts, mut bound) = (Facts::default(), Vec::new());
        self.gather(e, true, &mut facts, &mut bound);
        bound.sort_unstable();
        facts.variables.sort_unstable();
        facts.variables.dedup();
        facts
            .variables
            .retain(|slot| bound.binary_search(slot).is_err());
        facts
    }

    fn gather(&self, e: &Expr, same_focus: bool, facts: &mut Facts, bound: &mut Vec<Slot>) {
        if let Op::Local(slot) = e.op {
            return facts.variables.push(slot);
        }
        if same_focus {
            let (anchor, position) = focus_use(e);
            facts.anchor = facts.anchor.max(anchor);
            facts.position |= position;
        }
        facts.impure |= self.is_impure(&e.op);
        bound.extend(e.op.binds());
        for (index, arg) in e.args.iter().enumerate() {
            stack::with_room(|| {
                self.gather(arg, same_focus && !e.op.refocuses(index), facts, bound)
            });
        }
    }
}

/// What the operation itself reads of the context item, and whether it reads position or size.
pub fn focus_use(e: &Expr) -> (Anchor, bool) {
    match (&e.op, e.op.target()) {
        (Op::ContextItem | Op::Step(..), _) => (Anchor::Item, false),
        (Op::Root, _) => (Anchor::Root, false),
        (_, Some(Target::Builtin(entry))) if entry.reads_focus => (
            Anchor::Item,
            ["position", "last", "function-lookup"].contains(&entry.name.local()),
        ),
        _ => (Anchor::Nothing, false),
    }
}
