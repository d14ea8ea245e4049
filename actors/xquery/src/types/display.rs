//! Writes types as a query would, for messages.

use std::fmt::{Display, Formatter, Result};

use super::{ItemType, NodeTest, Occurrence, SequenceType, kind_keyword};
use crate::stack;

impl Display for SequenceType {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let indicator = match self.occurrence {
            Occurrence::Zero => return f.write_str("empty-sequence()"),
            Occurrence::One => "",
            Occurrence::Optional => "?",
            Occurrence::Any => "*",
            Occurrence::Many => "+",
        };
        stack::with_room(|| write!(f, "{}{indicator}", self.item))
    }
}

impl Display for ItemType {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Any => f.write_str("item()"),
            Self::Atomic(kind) => kind.fmt(f),
            Self::Node(test) => test.fmt(f),
            Self::Function(None) => f.write_str("function(*)"),
            Self::Function(Some(signature)) => {
                let parameters: Vec<_> = signature
                    .parameters
                    .iter()
                    .map(ToString::to_string)
                    .collect();
                write!(
                    f,
                    "function({}) as {}",
                    parameters.join(", "),
                    signature.result
                )
            }
            Self::Map(None) => f.write_str("map(*)"),
            Self::Map(Some(entry)) => write!(f, "map({}, {})", entry.0, entry.1),
            Self::Array(None) => f.write_str("array(*)"),
            Self::Array(Some(member)) => write!(f, "array({member})"),
        }
    }
}

impl Display for NodeTest {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let keyword = self.kind().map_or("node", kind_keyword);
        match self {
            Self::Any | Self::Kind(_) => write!(f, "{keyword}()"),
            Self::Named(_, name) => write!(f, "{keyword}({name})"),
            Self::Local(_, local) => write!(f, "{keyword}(*:{local})"),
            Self::Namespace(_, uri) => write!(f, "{keyword}(Q{{{uri}}}*)"),
            Self::Undeclared(_, prefix, local) => {
                write!(f, "{keyword}({prefix}:{})", local.as_deref().unwrap_or("*"))
            }
            Self::Document(test) => write!(f, "{keyword}({test})"),
            Self::Annotated(test, annotation, _) => write!(f, "{test} of type {annotation}"),
        }
    }
}
