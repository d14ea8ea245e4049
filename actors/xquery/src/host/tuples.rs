//! What a query tells its host about the tuple set that it will run on.

use crate::budget::Budget;
use crate::error::Result;
use crate::name::QName;
use crate::tree::{Axis, Cursor, NodeKind};
use crate::value::Sequence;

/// The tuples that can affect a query's result.
///
/// The host may leave the others out of the tuple set, for instance with an index. The query still
/// tests every tuple that it gets, so the host may also ignore any equality that it cannot answer.
#[derive(Clone, Debug, PartialEq)]
pub enum Needs {
    All,
    /// The tuples that meet every equality of at least one list. No list: it reads no tuple.
    Matching(Vec<Vec<Equality>>),
}

/// Some node at a path below the tuple has one of the values as its exact text.
#[derive(Clone, Debug, PartialEq)]
pub struct Equality {
    /// Child steps from `<tuple>`.
    pub elements: Vec<QName>,
    /// The first of those steps goes to any depth.
    pub deep: bool,
    /// The last step, if it is to an attribute.
    pub attribute: Option<QName>,
    pub values: Vec<String>,
}

impl Equality {
    /// Whether the `<tuple>` element meets it.
    pub fn holds(&self, tuple: Cursor) -> bool {
        let starts = match self.deep {
            true => tuple.axis(Axis::DescendantOrSelf).collect(),
            false => vec![tuple],
        };
        let reached = self.elements.iter().fold(starts, |nodes, name| {
            let named =
                |child: &Cursor| child.kind() == NodeKind::Element && child.name() == Some(name);
            nodes
                .into_iter()
                .flat_map(Cursor::children)
                .filter(named)
                .collect()
        });
        let mut ends = reached.into_iter().filter_map(|node| {
            self.attribute
                .as_ref()
                .map_or(Some(node), |name| node.attribute(name))
        });
        ends.any(|node| {
            self.values
                .iter()
                .any(|value| *value == node.string_value())
        })
    }
}

impl Needs {
    /// Whether the `<tuple>` element is one of those needed.
    pub fn includes(&self, tuple: Cursor) -> bool {
        match self {
            Self::All => true,
            Self::Matching(lists) => lists
                .iter()
                .any(|list| list.iter().all(|equality| equality.holds(tuple))),
        }
    }
}

/// How the results over consecutive parts of a tuple set make the result over the whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Combine {
    /// One after another, in the order of the parts.
    Concatenate,
    /// Each part gives one integer; add them.
    Sum,
    /// Each part gives one boolean; true if any is.
    Any,
    /// Each part gives one boolean; true if all are.
    All,
}

impl Combine {
    pub fn merge(self, parts: &[Sequence], budget: &Budget) -> Result<Sequence> {
        let truths = || {
            parts
                .iter()
                .map(Sequence::effective_boolean)
                .collect::<Result<Vec<_>>>()
        };
        Ok(match self {
            Self::Concatenate => Sequence::concat(budget, parts)?,
            Self::Sum => parts
                .iter()
                .try_fold(0i128, |sum, part| {
                    part.integer().map(|count| sum.saturating_add(count))
                })?
                .into(),
            Self::Any => truths()?.contains(&true).into(),
            Self::All => (!truths()?.contains(&false)).into(),
        })
    }
}
