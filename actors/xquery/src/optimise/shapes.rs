//! What is known before a run about the kind and the order of an expression's items.

use crate::atomic::AtomicType;
use crate::program::{Expr, Op, Target};
use crate::stack;
use crate::tree::Axis;
use crate::types::{ItemType, SequenceType};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Yield {
    Nodes,
    /// Atomic values that are not numbers, so a predicate cannot take one for a position.
    NotNumbers,
    Atomics,
    Unknown,
}

/// Each order implies those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    /// At most one item.
    Single,
    /// Nodes in document order, none of them inside another.
    Peers,
    /// Nodes in document order, without repeats.
    Sorted,
    Unknown,
}

/// Looks through the operations that only leave items out.
pub fn unfiltered(mut e: &Expr) -> &Expr {
    while matches!(
        e.op,
        Op::Filter { .. }
            | Op::Select(_)
            | Op::Nth
            | Op::Last
            | Op::Subsequence
            | Op::Check(..)
            | Op::Memo(_)
    ) {
        e = &e.args[0];
    }
    e
}

pub fn yields(mut e: &Expr) -> Yield {
    loop {
        e = unfiltered(e);
        return match &e.op {
            Op::Path { .. } | Op::SimpleMap { .. } => {
                e = &e.args[1];
                continue;
            }
            Op::Step(..) | Op::Root | Op::Reversed | Op::Set(_) | Op::Construct(_) => Yield::Nodes,
            Op::And
            | Op::Or
            | Op::Not
            | Op::Exists
            | Op::Compare(_)
            | Op::NodeOrder(_)
            | Op::InstanceOf(_)
            | Op::Concat
            | Op::Template => Yield::NotNumbers,
            Op::Cast(cast) if cast.test_only => Yield::NotNumbers,
            Op::Cast(_)
            | Op::Count
            | Op::Range
            | Op::Arithmetic(_)
            | Op::Unary { .. }
            | Op::Call(Target::Constructor(_), _) => Yield::Atomics,
            Op::Call(Target::Builtin(entry), _) => match entry.signature.result.item {
                ItemType::Atomic(AtomicType::Boolean | AtomicType::String) => Yield::NotNumbers,
                ItemType::Atomic(_) => Yield::Atomics,
                ItemType::Node(_) => Yield::Nodes,
                _ => Yield::Unknown,
            },
            _ => Yield::Unknown,
        };
    }
}

/// Whether every result is the context node or lies below it.
pub fn goes_down(e: &Expr) -> bool {
    let e = unfiltered(e);
    match &e.op {
        Op::Step(axis, _) => matches!(
            axis,
            Axis::Child
                | Axis::Attribute
                | Axis::SelfNode
                | Axis::Descendant
                | Axis::DescendantOrSelf
        ),
        Op::Path { .. } | Op::Set(_) => stack::with_room(|| e.args.iter().all(goes_down)),
        _ => false,
    }
}

impl Order {
    pub fn of_type(declared: &SequenceType) -> Self {
        if declared.occurrence.allows(2) {
            Self::Unknown
        } else {
            Self::Single
        }
    }
}

/// The orders of the variables in scope.
pub struct Orders<'a> {
    pub locals: Vec<Order>,
    pub globals: &'a [Order],
}

impl Orders<'_> {
    pub fn of(&self, e: &Expr) -> Order {
        stack::with_room(|| match &e.op {
            Op::ContextItem | Op::Root | Op::Construct(_) | Op::Last => Order::Single,
            Op::Nth if matches!(&e.args[1].op, Op::Literal(value) if value.integer().is_ok()) => {
                Order::Single
            }
            Op::Filter { .. } | Op::Select(_) | Op::Nth | Op::Subsequence => self.of(&e.args[0]),
            Op::Check(declared, _) => Order::of_type(declared).min(self.of(&e.args[0])),
            Op::Local(slot) => self.locals[*slot],
            Op::Global(index) => self.globals[*index],
            Op::Call(Target::Builtin(entry), _) => Order::of_type(&entry.signature.result),
            Op::Step(Axis::SelfNode | Axis::Parent, _) => Order::Single,
            Op::Step(Axis::Child | Axis::Attribute | Axis::FollowingSibling, _) => Order::Peers,
            Op::Step(Axis::Descendant | Axis::DescendantOrSelf | Axis::Following, _)
            | Op::Reversed
            | Op::Set(_) => Order::Sorted,
            Op::Path { .. } if yields(e) == Yield::Nodes => {
                self.unsorted(&e.args[0], &e.args[1]).min(Order::Sorted)
            }
            _ => Order::Unknown,
        })
    }

    /// The order in which a path finds its nodes, before any sort.
    pub fn unsorted(&self, left: &Expr, right: &Expr) -> Order {
        match (self.of(left), &unfiltered(right).op) {
            (Order::Single, _) => self.of(right),
            (Order::Peers, _) if goes_down(right) => self.of(right).max(Order::Peers),
            (Order::Sorted, Op::Step(Axis::Attribute, _)) => Order::Peers,
            (Order::Sorted, Op::Step(Axis::SelfNode, _)) => Order::Sorted,
            _ => Order::Unknown,
        }
    }
}
