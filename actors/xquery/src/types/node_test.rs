//! Tests on a node's kind and name, as steps and sequence types have them.

use crate::name::QName;
use crate::tree::{Cursor, NodeKind};

#[derive(Clone, Debug, PartialEq)]
pub enum NodeTest {
    Any,
    Kind(NodeKind),
    Named(NodeKind, QName),
    /// `*:local`
    Local(NodeKind, String),
    /// `prefix:*`
    Namespace(NodeKind, String),
    /// A document whose one element passes the test.
    Document(Box<NodeTest>),
    /// A test that also names a schema type, and whether nodes without a schema have that type.
    Annotated(Box<NodeTest>, QName, bool),
}

impl NodeTest {
    #[inline(always)]
    pub fn matches(&self, node: Cursor) -> bool {
        match self {
            Self::Named(kind, name) => node.name() == Some(name) && node.kind() == *kind,
            Self::Kind(kind) => node.kind() == *kind,
            Self::Any => true,
            _ => self.matches_rare(node),
        }
    }

    #[inline(never)]
    fn matches_rare(&self, node: Cursor) -> bool {
        match self {
            Self::Local(kind, _) | Self::Namespace(kind, _) => {
                node.kind() == *kind && node.name().is_some_and(|name| self.matches_name(name))
            }
            Self::Document(test) => {
                let counts =
                    |child: &Cursor| matches!(child.kind(), NodeKind::Element | NodeKind::Text);
                let mut content = node.children().filter(counts);
                node.kind() == NodeKind::Document
                    && content.next().is_some_and(|element| test.matches(element))
                    && content.next().is_none()
            }
            Self::Annotated(test, _, untyped) => *untyped && test.matches(node),
            Self::Any | Self::Kind(_) | Self::Named(..) => self.matches(node),
        }
    }

    /// Whether a node of the right kind and with this name could pass.
    pub fn matches_name(&self, name: &QName) -> bool {
        match self {
            Self::Named(_, wanted) => name == wanted,
            Self::Local(_, local) => name.local() == local,
            Self::Namespace(_, uri) => name.uri() == uri,
            _ => true,
        }
    }

    /// The kind of every node that passes.
    pub fn kind(&self) -> Option<NodeKind> {
        match self {
            Self::Any => None,
            Self::Kind(kind)
            | Self::Named(kind, _)
            | Self::Local(kind, _)
            | Self::Namespace(kind, _) => Some(*kind),
            Self::Document(_) => Some(NodeKind::Document),
            Self::Annotated(test, ..) => test.kind(),
        }
    }
}

/// How a kind test names the kind.
pub(crate) fn kind_keyword(kind: NodeKind) -> &'static str {
    match kind {
        NodeKind::Document => "document-node",
        NodeKind::Element => "element",
        NodeKind::Attribute => "attribute",
        NodeKind::Text => "text",
        NodeKind::Comment => "comment",
        NodeKind::ProcessingInstruction => "processing-instruction",
        NodeKind::Namespace => "namespace-node",
    }
}
