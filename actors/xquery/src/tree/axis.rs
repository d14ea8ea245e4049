//! The axes. None recurses, and each crosses from tree to tree in a tuple set.

use super::document::{OWN, TUPLESET};
use super::{Cursor, NO_PARENT, Node, NodeKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Axis {
    Child,
    Descendant,
    DescendantOrSelf,
    Attribute,
    SelfNode,
    FollowingSibling,
    Following,
    Parent,
    Ancestor,
    AncestorOrSelf,
    PrecedingSibling,
    Preceding,
}

impl Axis {
    /// The axis with this name in a query.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "child" => Self::Child,
            "descendant" => Self::Descendant,
            "descendant-or-self" => Self::DescendantOrSelf,
            "attribute" => Self::Attribute,
            "self" => Self::SelfNode,
            "following-sibling" => Self::FollowingSibling,
            "following" => Self::Following,
            "parent" => Self::Parent,
            "ancestor" => Self::Ancestor,
            "ancestor-or-self" => Self::AncestorOrSelf,
            "preceding-sibling" => Self::PrecedingSibling,
            "preceding" => Self::Preceding,
            _ => return None,
        })
    }

    /// Whether the axis gives its nodes against document order.
    pub fn is_reverse(self) -> bool {
        use Axis::*;
        matches!(
            self,
            Parent | Ancestor | AncestorOrSelf | PrecedingSibling | Preceding
        )
    }

    #[inline]
    fn first(self, origin: Cursor<'_>) -> Option<Cursor<'_>> {
        match self {
            Self::SelfNode | Self::DescendantOrSelf | Self::AncestorOrSelf => Some(origin),
            Self::Child | Self::Descendant => origin.children().next(),
            Self::Attribute => origin.attributes().next(),
            Self::Parent => origin.parent(),
            Self::Following if origin.spans_members() => None,
            Self::Following if origin.record().is_header() => origin.parent()?.next_in_order(),
            Self::Following => origin.at_or_beyond(origin.record().end(origin.index)),
            _ => self.after(origin, origin),
        }
    }

    #[inline]
    fn after<'a>(self, origin: Cursor<'a>, node: Cursor<'a>) -> Option<Cursor<'a>> {
        match self {
            Self::SelfNode | Self::Parent => None,
            Self::Child | Self::FollowingSibling => node.next_sibling(),
            Self::Descendant | Self::DescendantOrSelf if origin.spans_members() => {
                node.next_in_order()
            }
            Self::Descendant | Self::DescendantOrSelf => {
                let next = node.record().body(node.index);
                (next < origin.record().end(origin.index)).then(|| node.at(next))
            }
            Self::Attribute => {
                let end = origin.record().body(origin.index);
                Attributes {
                    next: node.at(node.index + 1),
                    end,
                }
                .next()
            }
            Self::Following => node.next_in_order(),
            Self::Ancestor | Self::AncestorOrSelf => node.parent(),
            Self::PrecedingSibling => node.previous_sibling(),
            Self::Preceding => {
                std::iter::successors(node.previous_record(), |node| node.previous_record())
                    .find(|node| !node.record().is_header() && !node.is_ancestor_of(origin))
            }
        }
    }
}

impl<'a> Cursor<'a> {
    /// The nodes of an axis, in the axis's own direction.
    #[inline]
    pub fn axis(self, axis: Axis) -> AxisIter<'a> {
        AxisIter {
            axis,
            origin: self,
            next: axis.first(self),
        }
    }

    #[inline]
    pub fn children(self) -> Children<'a> {
        let record = self.record();
        if self.index == TUPLESET && self.spans_members() {
            return Children {
                next: self,
                end: 0,
                members: true,
            };
        }
        let next = self.at(record.body(self.index));
        Children {
            next,
            end: record.end(self.index),
            members: false,
        }
    }

    #[inline]
    pub fn attributes(self) -> Attributes<'a> {
        Attributes {
            next: self.at(self.index + 1),
            end: self.record().body(self.index),
        }
    }

    #[inline]
    pub fn descendants(self) -> AxisIter<'a> {
        self.axis(Axis::Descendant)
    }

    /// Whether `other` lies strictly below this node, as a descendant or an attribute of one.
    pub fn is_ancestor_of(self, other: Self) -> bool {
        if self.document.serial != other.document.serial || self.position() >= other.position() {
            return false;
        }
        self.spans_members()
            || (self.member == other.member && other.index < self.record().end(self.index))
    }

    #[inline]
    pub fn next_sibling(self) -> Option<Self> {
        let record = self.record();
        match record.parent {
            _ if record.is_header() => None,
            NO_PARENT if self.member == OWN => None,
            NO_PARENT => self.next_tree(),
            parent => {
                let next = record.end(self.index);
                (next < self.at(parent).record().offset).then(|| self.at(next))
            }
        }
    }

    pub fn previous_sibling(self) -> Option<Self> {
        let record = self.record();
        if record.parent == NO_PARENT {
            return Some(Self::new(
                self.document,
                self.document.previous_member(self.member)?,
                0,
            ));
        }
        if self.index <= self.at(record.parent).record().body(record.parent) {
            return None;
        }
        let mut node = self.at(self.index - 1);
        while node.record().parent != record.parent {
            node = node.at(node.record().parent);
        }
        Some(node)
    }

    #[inline]
    fn next_tree(self) -> Option<Self> {
        Some(Self::new(
            self.document,
            self.document.next_member(self.member)?,
            0,
        ))
    }

    /// The record at `index`, or the root of the next tree if this one has ended.
    #[inline]
    fn at_or_beyond(self, index: u32) -> Option<Self> {
        if (index as usize) < self.tree.records.len() {
            Some(self.at(index))
        } else {
            self.next_tree()
        }
    }

    #[inline]
    fn next_in_order(self) -> Option<Self> {
        self.at_or_beyond(self.record().body(self.index))
    }

    fn previous_record(self) -> Option<Self> {
        if self.index > 0 {
            return Some(self.at(self.index - 1));
        }
        let root = Self::new(
            self.document,
            self.document.previous_member(self.member)?,
            0,
        );
        Some(root.at(root.record().end(0) - 1))
    }
}

/// The children of a node.
#[derive(Clone)]
pub struct Children<'a> {
    /// The next child; or with `members`, any node of the tree before the next.
    next: Cursor<'a>,
    end: u32,
    members: bool,
}

impl<'a> Iterator for Children<'a> {
    type Item = Cursor<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Cursor<'a>> {
        let child = self.next;
        if child.index < self.end {
            self.next.index = child.record().end(child.index);
            return Some(child);
        }
        if !self.members {
            return None;
        }
        self.next = child.next_tree()?;
        Some(self.next)
    }
}

/// The attributes of a node.
#[derive(Clone)]
pub struct Attributes<'a> {
    next: Cursor<'a>,
    end: u32,
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Cursor<'a>;

    #[inline]
    fn next(&mut self) -> Option<Cursor<'a>> {
        // The builder puts all attributes before the namespace declarations.
        let node = self.next;
        if node.index >= self.end || node.kind() != NodeKind::Attribute {
            return None;
        }
        self.next.index += 1;
        Some(node)
    }
}

/// The nodes of any axis, borrowed.
#[derive(Clone)]
pub struct AxisIter<'a> {
    axis: Axis,
    origin: Cursor<'a>,
    next: Option<Cursor<'a>>,
}

impl<'a> Iterator for AxisIter<'a> {
    type Item = Cursor<'a>;

    #[inline]
    fn next(&mut self) -> Option<Cursor<'a>> {
        let node = self.next?;
        self.next = self.axis.after(self.origin, node);
        Some(node)
    }
}

/// The nodes of any axis, owned.
#[derive(Clone)]
pub struct Walk {
    axis: Axis,
    origin: Node,
    next: Option<(u32, u32)>,
}

impl Walk {
    pub(super) fn new(origin: Node, axis: Axis) -> Self {
        let next = axis
            .first(origin.cursor())
            .map(|node| (node.member, node.index));
        Self { axis, origin, next }
    }

    /// The next node, without counting a reference to it.
    #[inline]
    pub fn next_cursor(&mut self) -> Option<Cursor<'_>> {
        let (member, index) = self.next?;
        let node = Cursor::new(&self.origin.document, member, index);
        self.next = self
            .axis
            .after(self.origin.cursor(), node)
            .map(|next| (next.member, next.index));
        Some(node)
    }
}

impl Iterator for Walk {
    type Item = Node;

    #[inline]
    fn next(&mut self) -> Option<Node> {
        self.next_cursor().map(Cursor::to_node)
    }
}
