//! Recognises the conditions that a walk of the tree can decide.

use std::mem::take;

use crate::program::{Anchor, Clause, Comparison, Expr, Op, Pattern, Slot};
use crate::stack;
use crate::tree::{Axis, NodeKind, Trail};
use crate::types::NodeTest;

/// The largest condition that becomes a pattern. It bounds the depth of the matcher's recursion.
const MAX_SIZE: usize = 200;

/// Adds a pattern to each condition in `e` that has one.
pub fn attach(e: &mut Expr, is_condition: bool) {
    let pattern = is_condition
        .then(|| origin(e))
        .flatten()
        .and_then(|origin| Some((origin, with_trails(of(e, origin)?))));
    for (index, arg) in e.args.iter_mut().enumerate() {
        let is_condition = match &e.op {
            Op::And | Op::Or | Op::Not | Op::Clause(Clause::Where) => true,
            Op::If => index == 0,
            Op::Select(selection) => {
                index > 0
                    && selection
                        .join
                        .as_ref()
                        .is_none_or(|join| join.condition != index)
            }
            _ => false,
        };
        stack::with_room(|| attach(arg, is_condition));
    }
    if let Some((origin, pattern)) = pattern {
        *e = Expr::new(e.at, Op::Match(origin, Box::new(pattern)), [take(e)]);
    }
}

/// Where the first path of a condition starts: at a variable, or else at the context item.
fn origin(condition: &Expr) -> Option<Option<Slot>> {
    let mut start = None;
    condition.walk(&mut |e| {
        start = start.or(match e.op {
            Op::Step(..) | Op::ContextItem => Some(None),
            Op::Path { .. } => match e.args[0].op {
                Op::Local(slot) => Some(Some(slot)),
                _ => None,
            },
            _ => None,
        });
    });
    start
}

/// The pattern that a node at `origin` matches exactly when it meets the condition.
pub fn of(condition: &Expr, origin: Option<Slot>) -> Option<Pattern> {
    if condition.size() > MAX_SIZE {
        return None;
    }
    Translator {
        subjects: origin.into_iter().collect(),
    }
    .condition(condition, origin)
}

/// Joins each row of steps by name into one trail.
fn with_trails(pattern: Pattern) -> Pattern {
    let each = |parts: Vec<Pattern>| parts.into_iter().map(with_trails).collect();
    match pattern {
        Pattern::Step(axis, test, then) => {
            match (axis, test, stack::with_room(|| with_trails(*then))) {
                (Axis::Attribute, NodeTest::Named(NodeKind::Attribute, name), then) => {
                    Pattern::Trail(
                        Trail {
                            elements: Vec::new(),
                            attribute: Some(name),
                        },
                        Box::new(then),
                    )
                }
                (Axis::Child, NodeTest::Named(NodeKind::Element, name), then) => {
                    let (mut trail, then) = match then {
                        Pattern::Trail(trail, then) => (trail, then),
                        other => (Trail::default(), Box::new(other)),
                    };
                    trail.elements.insert(0, name);
                    Pattern::Trail(trail, then)
                }
                (axis, test, then) => Pattern::Step(axis, test, Box::new(then)),
            }
        }
        Pattern::All(mut parts) => {
            parts.retain(|part| !matches!(part, Pattern::All(inner) if inner.is_empty()));
            if parts.len() == 1 {
                with_trails(parts.remove(0))
            } else {
                Pattern::All(each(parts))
            }
        }
        Pattern::Any(parts) => Pattern::Any(each(parts)),
        Pattern::Not(inner) => Pattern::Not(Box::new(with_trails(*inner))),
        leaf => leaf,
    }
}

struct Translator {
    /// The variables that stand for nodes of the walk, and so have no value while it runs.
    subjects: Vec<Slot>,
}

const ANYTHING: Pattern = Pattern::All(Vec::new());

/// A walk does not drop repeats, so two wide steps in a row could visit a node very many times.
fn is_narrow(axis: Axis) -> bool {
    matches!(axis, Axis::Child | Axis::Attribute | Axis::SelfNode)
}

fn has_wide_step(pattern: &Pattern) -> bool {
    match pattern {
        Pattern::Step(axis, _, then) => !is_narrow(*axis) || has_wide_step(then),
        Pattern::All(parts) | Pattern::Any(parts) => parts.iter().any(has_wide_step),
        Pattern::Not(inner) | Pattern::Trail(_, inner) => has_wide_step(inner),
        Pattern::Compare { .. } => false,
    }
}

/// Whether the path gives at most one node, as `eq` demands.
fn is_one_attribute(path: &Expr) -> bool {
    match (&path.op, &path.args[..]) {
        (Op::Path { .. }, [start, step]) => {
            matches!(start.op, Op::Local(_) | Op::ContextItem) && is_one_attribute(step)
        }
        (op, _) => matches!(op, Op::Step(Axis::Attribute, NodeTest::Named(..))),
    }
}

impl Translator {
    fn conditions(&mut self, conditions: &[Expr], origin: Option<Slot>) -> Option<Vec<Pattern>> {
        conditions
            .iter()
            .map(|condition| self.condition(condition, origin))
            .collect()
    }

    fn condition(&mut self, e: &Expr, origin: Option<Slot>) -> Option<Pattern> {
        stack::with_room(|| match &e.op {
            Op::And => self.conditions(&e.args, origin).map(Pattern::All),
            Op::Or => self.conditions(&e.args, origin).map(Pattern::Any),
            Op::Not => Some(Pattern::Not(Box::new(self.condition(&e.args[0], origin)?))),
            Op::Exists => self.path(&e.args[0], origin, ANYTHING),
            Op::Compare(comparison) => {
                (0..2).find_map(|side| self.comparison(comparison, &e.args, side, origin))
            }
            _ => self.path(e, origin, ANYTHING),
        })
    }

    fn comparison(
        &mut self,
        comparison: &Comparison,
        args: &[Expr],
        side: usize,
        origin: Option<Slot>,
    ) -> Option<Pattern> {
        let (path, operand) = (&args[side], &args[1 - side]);
        let independent = match &operand.op {
            Op::Literal(_) | Op::Global(_) => true,
            Op::Local(slot) => !self.subjects.contains(slot),
            Op::Memo(cache) => {
                cache.anchor == Anchor::Nothing
                    && !cache
                        .variables
                        .iter()
                        .any(|slot| self.subjects.contains(slot))
            }
            _ => false,
        };
        if !independent
            || !comparison.statics.collation.is_codepoint()
            || !comparison.general && !is_one_attribute(path)
        {
            return None;
        }
        let op = if side == 0 {
            comparison.op
        } else {
            comparison.op.flipped()
        };
        self.path(
            path,
            origin,
            Pattern::Compare {
                op,
                general: comparison.general,
                operand: operand.clone(),
            },
        )
    }

    /// The pattern "some node of this path matches `then`".
    fn path(&mut self, e: &Expr, origin: Option<Slot>, then: Pattern) -> Option<Pattern> {
        match &e.op {
            Op::ContextItem if origin.is_none() => Some(then),
            Op::Local(slot) if origin == Some(*slot) => Some(then),
            Op::Step(axis, test)
                if origin.is_none() && (is_narrow(*axis) || !has_wide_step(&then)) =>
            {
                Some(Pattern::Step(*axis, test.clone(), Box::new(then)))
            }
            Op::Reversed => self.path(&e.args[0], origin, then),
            Op::Path { .. } => {
                let rest = self.path(&e.args[1], None, then)?;
                stack::with_room(|| self.path(&e.args[0], origin, rest))
            }
            Op::Select(selection) => {
                self.subjects.extend(selection.subject);
                let mut parts = self.conditions(&e.args[1..], selection.subject)?;
                parts.push(then);
                self.path(&e.args[0], origin, Pattern::All(parts))
            }
            _ => None,
        }
    }
}
