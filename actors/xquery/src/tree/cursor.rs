//! A borrowed position in a document, and the properties of the node there.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use foldhash::HashSet;

use super::document::{Document, OWN, TUPLESET};
use super::{Axis, NO_PARENT, Node, NodeKind, Record, Role, Tree};
use crate::atomic::Atomic;
use crate::name::{QName, ns};
use crate::uri;

/// A node, borrowed. Moving about costs no allocation and no reference count.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    pub(super) document: &'a Arc<Document>,
    pub(super) tree: &'a Tree,
    pub(super) member: u32,
    pub(super) index: u32,
}

impl<'a> Cursor<'a> {
    #[inline]
    pub(super) fn new(document: &'a Arc<Document>, member: u32, index: u32) -> Self {
        Self {
            document,
            tree: document.tree_of(member),
            member,
            index,
        }
    }

    #[inline]
    pub(super) fn at(self, index: u32) -> Self {
        Self { index, ..self }
    }

    #[inline]
    pub(super) fn record(self) -> &'a Record {
        &self.tree.records[self.index as usize]
    }

    /// Whether this is the document node or the root element of a tuple set with tuples.
    #[inline]
    pub(super) fn spans_members(self) -> bool {
        self.member == OWN && self.document.has_members()
    }

    #[inline]
    pub fn to_node(self) -> Node {
        Node {
            document: Arc::clone(self.document),
            member: self.member,
            index: self.index,
        }
    }

    /// See [`Node::position`].
    #[inline]
    pub fn position(self) -> (u64, u32, u32) {
        (self.document.serial, self.member, self.index)
    }

    /// Which tree of a tuple set, from 0, this node is in.
    pub fn tuple_ordinal(self) -> Option<usize> {
        self.document.ordinal(self.member)
    }

    #[inline]
    pub fn kind(self) -> NodeKind {
        self.record().kind
    }

    /// The node's name. That of a processing instruction is its target, and that of a namespace
    /// node its prefix.
    #[inline]
    pub fn name(self) -> Option<&'a QName> {
        self.record().name.as_ref()
    }

    /// The text of a node that cannot have children. It is empty for documents and elements.
    #[inline]
    pub fn value(self) -> &'a str {
        let record = self.record();
        if record.is_container() {
            ""
        } else {
            self.tree.text_of(record)
        }
    }

    /// The string value. It is borrowed unless it has to be joined from several text nodes.
    #[inline]
    pub fn string_value(self) -> Cow<'a, str> {
        let record = self.record();
        if record.is_container() {
            self.joined_text()
        } else {
            self.tree.text_of(record).into()
        }
    }

    fn joined_text(self) -> Cow<'a, str> {
        let mut texts = self
            .descendants()
            .filter(|node| node.kind() == NodeKind::Text);
        let mut joined = Cow::Borrowed(texts.next().map_or("", Self::value));
        texts.for_each(|text| joined.to_mut().push_str(text.value()));
        joined
    }

    /// Roughly the bytes of the nodes that a walk below this one reads.
    #[inline]
    pub(crate) fn extent(self) -> usize {
        /// A tuple set counts as large, so that reading one always looks at the clock.
        const LARGE: usize = 1 << 20;
        let records = (self.record().end(self.index) - self.index) as usize;
        if self.spans_members() {
            LARGE
        } else {
            records * size_of::<Record>()
        }
    }

    #[inline]
    pub fn typed_value(self) -> Atomic {
        match self.kind() {
            NodeKind::Comment | NodeKind::ProcessingInstruction | NodeKind::Namespace => {
                Atomic::string(self.value())
            }
            _ => Atomic::untyped(&*self.string_value()),
        }
    }

    #[inline]
    pub fn parent(self) -> Option<Self> {
        match self.record().parent {
            NO_PARENT if self.member == OWN => None,
            NO_PARENT => Some(Self::new(self.document, OWN, TUPLESET)),
            parent => Some(self.at(parent)),
        }
    }

    #[inline]
    pub fn root(self) -> Self {
        Self::new(self.document, OWN, 0)
    }

    #[inline]
    pub fn attribute(self, name: &QName) -> Option<Self> {
        self.attributes()
            .find(|attribute| attribute.name() == Some(name))
    }

    /// The value of the attribute with this namespace and local name.
    pub fn attribute_value(self, uri: &str, local: &str) -> Option<&'a str> {
        let named = |node: &Self| node.name().is_some_and(|name| name.is(uri, local));
        self.attributes().find(named).map(Self::value)
    }

    /// Whether this attribute is `xml:id`, or an ID by the DTD.
    pub fn is_id(self) -> bool {
        self.record().role == Role::Id
    }

    /// Whether this attribute is an IDREF or IDREFS by the DTD.
    pub fn is_idrefs(self) -> bool {
        self.record().role == Role::IdRefs
    }

    /// The prefixes and namespaces that this element itself declares. An empty namespace
    /// undeclares the default.
    pub fn declared_namespaces(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        (self.index + 1..self.record().body(self.index))
            .map(move |index| self.at(index))
            .filter(|node| node.kind() == NodeKind::Namespace)
            .map(|node| (node.name().map_or("", QName::local), node.value()))
    }

    /// Declarations from this element outwards, as far as it inherits them.
    fn visible_declarations(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let first = (self.kind() == NodeKind::Element).then_some(self);
        std::iter::successors(first, |node| {
            node.parent().filter(|_| !node.record().isolated)
        })
        .flat_map(Self::declared_namespaces)
    }

    /// The prefixes and namespaces in scope on this element, nearest first, without `xml`.
    pub fn namespaces(self) -> Vec<(&'a str, &'a str)> {
        let mut seen = HashSet::default();
        self.visible_declarations()
            .filter(|&(prefix, uri)| seen.insert(prefix) && !uri.is_empty())
            .collect()
    }

    /// What `prefix` means on this element.
    pub fn namespace_for(self, prefix: &str) -> Option<&'a str> {
        if prefix == "xml" {
            return Some(ns::XML);
        }
        let (_, uri) = self
            .visible_declarations()
            .find(|(declared, _)| *declared == prefix)?;
        (!uri.is_empty()).then_some(uri)
    }

    /// The base URI, with every `xml:base` above the node applied.
    pub fn base_uri(self) -> Option<String> {
        let orphan = self.parent().is_none() && !self.record().is_container();
        if orphan || self.kind() == NodeKind::Namespace {
            return None;
        }
        let steps: Vec<&str> = self
            .axis(Axis::AncestorOrSelf)
            .filter_map(|node| node.attribute_value(ns::XML, "base"))
            .collect();
        let start = self.document.origin.base_uri.as_deref().map(str::to_owned);
        steps
            .into_iter()
            .rev()
            .fold(start, |base, step| match base {
                Some(base) => Some(uri::resolve(step, &base)),
                None => Some(step.to_owned()),
            })
    }

    pub fn document_uri(self) -> Option<&'a str> {
        let uri = self.document.origin.document_uri.as_deref();
        uri.filter(|_| self.kind() == NodeKind::Document)
    }
}

impl PartialEq for Cursor<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.position() == other.position()
    }
}

impl Eq for Cursor<'_> {}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(f, "{:?}({name})", self.kind()),
            None => write!(f, "{:?}({:?})", self.kind(), self.value()),
        }
    }
}
