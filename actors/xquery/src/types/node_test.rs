//! Tests on a node's kind and name, as steps and sequence types have them.

use crate::error::{Result, bail};
use crate::name::QName;
use crate::tree::{Cursor, NodeKind, UNDECLARED_PREFIX_BASE};

#[derive(Clone, Debug, PartialEq)]
pub enum NodeTest {
    Any,
    Kind(NodeKind),
    Named(NodeKind, QName),
    /// `*:local`
    Local(NodeKind, String),
    /// `prefix:*`
    Namespace(NodeKind, String),
    /// `prefix:local` or `prefix:*`, where the query does not declare the prefix. As a type, it
    /// takes the prefix to mean what the document says at each node.
    Undeclared(NodeKind, String, Option<String>),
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

    /// As [`Self::matches`], for a step. With an undeclared prefix, a node in a real namespace that
    /// may have been meant is an error: documents need not agree on what a prefix means.
    #[inline(always)]
    pub fn selects(&self, node: Cursor) -> Result<bool> {
        match self {
            Self::Undeclared(..) => self.selects_undeclared(node),
            _ => Ok(self.matches(node)),
        }
    }

    #[inline(never)]
    fn selects_undeclared(&self, node: Cursor) -> Result<bool> {
        let (Self::Undeclared(kind, prefix, local), Some(name)) = (self, node.name()) else {
            return Ok(false);
        };
        if name.uri().is_empty() || name.uri().starts_with(UNDECLARED_PREFIX_BASE) {
            return Ok(self.matches(node));
        }
        let has_the_name = node.kind() == *kind && local.as_deref() == Some(name.local());
        if self.matches(node) || has_the_name && meaning_at(node, prefix).is_none() {
            bail!(
                XPST0081,
                "the prefix `{prefix}` is not declared; to find `{name}` with it, start the query \
                 with: declare namespace {prefix} = \"{}\";",
                name.uri()
            );
        }
        Ok(false)
    }

    #[inline(never)]
    fn matches_rare(&self, node: Cursor) -> bool {
        match self {
            Self::Local(kind, _) | Self::Namespace(kind, _) => {
                node.kind() == *kind && node.name().is_some_and(|name| self.matches_name(name))
            }
            Self::Undeclared(kind, prefix, local) => {
                let fits = |name: &QName| {
                    local.as_deref().is_none_or(|local| name.local() == local)
                        && (self.matches_name(name) || meaning_at(node, prefix) == Some(name.uri()))
                };
                node.kind() == *kind && node.name().is_some_and(fits)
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
            Self::Undeclared(_, prefix, local) => {
                local.as_deref().is_none_or(|local| name.local() == local)
                    && (name.prefix() == prefix
                        || name.uri().strip_prefix(UNDECLARED_PREFIX_BASE) == Some(prefix))
            }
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
            | Self::Undeclared(kind, ..)
            | Self::Namespace(kind, _) => Some(*kind),
            Self::Document(_) => Some(NodeKind::Document),
            Self::Annotated(test, ..) => test.kind(),
        }
    }
}

/// The namespace that the document gives `prefix` at an element or an attribute.
fn meaning_at<'a>(node: Cursor<'a>, prefix: &str) -> Option<&'a str> {
    match node.kind() {
        NodeKind::Attribute => node.parent()?.namespace_for(prefix),
        _ => node.namespace_for(prefix),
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
