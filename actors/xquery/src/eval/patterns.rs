//! Decides a pattern by walking a tree.
//!
//! Whatever would be an error gives no answer; the plain condition then runs, and raises it.

use super::join::FEW;
use super::{Focus, Frame};
use crate::atomic::{Atomic, CompareOp, general_compare};
use crate::collation::Collation;
use crate::program::{Expr, Op, Pattern, Slot};
use crate::tree::{Axis, Cursor, Trail};
use crate::types::NodeTest;
use crate::value::Item;

impl Frame<'_> {
    pub(super) fn match_subject(
        &self,
        subject: Option<Slot>,
        pattern: &Pattern,
        focus: &Focus,
    ) -> Option<bool> {
        let variable = subject.map(|slot| self.local(slot));
        let items = variable
            .as_ref()
            .map_or(focus.item.map_or(&[][..], std::slice::from_ref), |value| {
                value
            });
        match items {
            [Item::Node(node)] => self.match_node(pattern, node.cursor()),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn match_node(&self, pattern: &Pattern, node: Cursor) -> Option<bool> {
        // An attribute equal to a constant is by far the commonest condition.
        if let Pattern::Trail(trail, then) = pattern
            && let Pattern::Compare {
                op: CompareOp::Eq,
                operand,
                ..
            } = &**then
            && let Op::Literal(values) = &operand.op
            && let [Item::Atomic(Atomic::String(wanted, _))] = &**values
            && trail.attribute.is_some()
        {
            self.budget.scan(node.extent() + wanted.len()).ok()?;
            let wanted = wanted.as_str();
            return trail.any(node, |attribute| attribute.value() == wanted);
        }
        self.match_any(pattern, node)
    }

    fn match_trail(&self, trail: &Trail, then: &Pattern, node: Cursor) -> Option<bool> {
        self.budget.scan(node.extent()).ok()?;
        let mut answer = Some(false);
        trail.any(node, |end| {
            answer = self.match_any(then, end);
            answer != Some(false)
        })?;
        answer
    }

    #[inline(never)]
    fn match_any(&self, pattern: &Pattern, node: Cursor) -> Option<bool> {
        match pattern {
            Pattern::Trail(trail, then) => self.match_trail(trail, then, node),
            Pattern::Step(Axis::Child, test, then) => self.match_some(node.children(), test, then),
            Pattern::Step(axis, test, then) => self.match_some(node.axis(*axis), test, then),
            Pattern::Compare {
                op,
                general,
                operand,
            } => self.match_value(*op, *general, operand, node),
            Pattern::All(parts) => self.find_part(false, parts, node).map(|found| !found),
            Pattern::Any(parts) => self.find_part(true, parts, node),
            Pattern::Not(inner) => self.match_any(inner, node).map(|truth| !truth),
        }
    }

    #[inline]
    fn match_some<'n>(
        &self,
        nodes: impl Iterator<Item = Cursor<'n>>,
        test: &NodeTest,
        then: &Pattern,
    ) -> Option<bool> {
        let (mut seen, mut found) = (0, false);
        for node in nodes {
            seen += 1;
            if test.selects(node).ok()? && self.match_any(then, node)? {
                found = true;
                break;
            }
        }
        self.budget.ticks(seen).ok()?;
        Some(found)
    }

    fn find_part(&self, wanted: bool, parts: &[Pattern], node: Cursor) -> Option<bool> {
        for part in parts {
            if self.match_any(part, node)? == wanted {
                return Some(true);
            }
        }
        Some(false)
    }

    #[inline]
    fn match_value(
        &self,
        op: CompareOp,
        general: bool,
        operand: &Expr,
        node: Cursor,
    ) -> Option<bool> {
        match &operand.op {
            Op::Literal(values) => self.match_values(op, general, values, node),
            Op::Local(slot) => self.match_values(op, general, &self.local(*slot), node),
            Op::Global(index) => self.match_values(op, general, &self.global(*index).ok()?, node),
            _ => self.match_values(op, general, &self.eval(operand, &Focus::ABSENT).ok()?, node),
        }
    }

    fn match_values(
        &self,
        op: CompareOp,
        general: bool,
        values: &[Item],
        node: Cursor,
    ) -> Option<bool> {
        if values.len() > if general { FEW } else { 1 } {
            return None;
        }
        let text = Item::string_of(node, self.budget).ok()?;
        let with_text = |other: &str| match op {
            CompareOp::Eq => *text == *other,
            _ => op.holds(Some((*text).cmp(other))),
        };
        for value in values {
            let holds = match value {
                Item::Atomic(Atomic::String(other, _) | Atomic::Untyped(other)) => with_text(other),
                Item::Node(other) => with_text(&Item::string_of(other.cursor(), self.budget).ok()?),
                Item::Atomic(Atomic::QName(_)) => return None,
                Item::Atomic(other) if general => general_compare(
                    op,
                    &node.typed_value(),
                    other,
                    &Collation::Codepoint,
                    self.timezone(),
                )
                .ok()?,
                _ => return None,
            };
            if holds {
                return Some(true);
            }
        }
        Some(false)
    }
}
