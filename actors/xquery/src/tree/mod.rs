//! Immutable XML trees that threads share, and the handles that point into them.
//!
//! A [`Tree`] is only data. Placing one in a document gives its nodes identity and order: a
//! [`Node`] owns a share of that document, and a [`Cursor`] borrows one and is free to copy.

mod axis;
mod builder;
mod cursor;
mod document;
mod reader;
mod scope;
mod stamp;
mod trail;

use std::sync::Arc;

pub use axis::{Attributes, Axis, AxisIter, Children, Walk};
pub use builder::{Builder, CopyMode};
pub use cursor::Cursor;
pub use document::{Node, Origin, Trees};
pub(crate) use reader::read_into;
pub use reader::{
    ReadOptions, UNDECLARED_PREFIX_BASE, decode_text, decode_xml, parse_xml, parse_xml_str,
};
pub(crate) use scope::{Mark, Scope};
pub(crate) use trail::Trail;

use crate::name::QName;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NodeKind {
    Document,
    Element,
    Attribute,
    Text,
    Comment,
    ProcessingInstruction,
    Namespace,
}

/// The parent of a tree's root.
const NO_PARENT: u32 = u32::MAX;

/// What a DTD or `xml:id` says about an attribute's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Plain,
    Id,
    IdRefs,
}

/// One node, in 24 bytes. Records lie in document order, and an element's attributes and
/// namespace declarations (its header) come directly after it.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Record {
    name: Option<QName>,
    parent: u32,
    /// For a document or element, the index after its subtree. Otherwise where its text starts.
    offset: u32,
    /// For a document or element, the records in its header. Otherwise the length of its text.
    length: u32,
    kind: NodeKind,
    role: Role,
    /// The element sees none of its ancestors' namespaces.
    isolated: bool,
}

impl Record {
    #[inline]
    fn is_container(&self) -> bool {
        matches!(self.kind, NodeKind::Document | NodeKind::Element)
    }

    #[inline]
    fn is_header(&self) -> bool {
        matches!(self.kind, NodeKind::Attribute | NodeKind::Namespace)
    }

    /// The index after the subtree of this record, which is at `index`.
    #[inline]
    fn end(&self, index: u32) -> u32 {
        if self.is_container() {
            self.offset
        } else {
            index + 1
        }
    }

    /// The index after this record and its header.
    #[inline]
    fn body(&self, index: u32) -> u32 {
        index + 1 + if self.is_container() { self.length } else { 0 }
    }
}

/// A tree of at least one node, in two allocations. A clone shares them.
///
/// Two trees are equal if they have the same nodes in the same order, whatever their prefixes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    records: Arc<[Record]>,
    text: Arc<str>,
}

impl Tree {
    /// The bytes that the tree takes, apart from its interned names.
    pub fn heap_size(&self) -> usize {
        size_of_val(&*self.records) + self.text.len()
    }

    /// Gives the tree an identity of its own, and returns its root.
    pub fn into_node(self, origin: Origin) -> Node {
        Node::root_of(self, origin, None)
    }

    /// The value of an attribute in no namespace of the root element, without making a node.
    pub fn root_attribute(&self, local: &str) -> Option<&str> {
        let header = &self.records[1..self.records[0].body(0) as usize];
        let named = |record: &&Record| {
            record.kind == NodeKind::Attribute
                && record.name.as_ref().is_some_and(|name| name.is("", local))
        };
        header.iter().find(named).map(|record| self.text_of(record))
    }

    #[inline]
    fn text_of(&self, record: &Record) -> &str {
        let start = record.offset as usize;
        &self.text[start..start + record.length as usize]
    }
}
