//! Sequence types: which values match one, and which types lie within which.

mod display;
mod node_test;
mod subtype;

use std::sync::Arc;

pub use node_test::NodeTest;
pub(crate) use node_test::kind_keyword;

use crate::atomic::AtomicType;
use crate::budget::Budget;
use crate::error::Result;
use crate::value::{Item, Sequence};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Occurrence {
    /// `empty-sequence()`
    Zero,
    One,
    Optional,
    Any,
    Many,
}

impl Occurrence {
    #[inline]
    pub fn allows(self, count: usize) -> bool {
        match self {
            Self::Zero => count == 0,
            Self::One => count == 1,
            Self::Optional => count <= 1,
            Self::Any => true,
            Self::Many => count >= 1,
        }
    }
}

#[derive(Clone, Debug)]
pub struct SequenceType {
    pub item: ItemType,
    pub occurrence: Occurrence,
}

#[derive(Clone, Debug)]
pub enum ItemType {
    Any,
    Atomic(AtomicType),
    Node(NodeTest),
    Function(Option<Arc<Signature>>),
    Map(Option<Arc<(AtomicType, SequenceType)>>),
    Array(Option<Arc<SequenceType>>),
}

#[derive(Clone, Debug)]
pub struct Signature {
    pub parameters: Vec<SequenceType>,
    pub result: SequenceType,
}

impl SequenceType {
    pub const ANY: Self = Self {
        item: ItemType::Any,
        occurrence: Occurrence::Any,
    };

    pub fn atomic(kind: AtomicType, occurrence: Occurrence) -> Self {
        Self {
            item: ItemType::Atomic(kind),
            occurrence,
        }
    }

    #[inline]
    pub fn matches(&self, value: &[Item], budget: &Budget) -> Result<bool> {
        if !self.occurrence.allows(value.len()) {
            return Ok(false);
        }
        if matches!(self.item, ItemType::Any) {
            return Ok(true);
        }
        budget.ticks(value.len())?;
        all(value, |item| self.item.matches(item, budget))
    }

    fn matches_all<'a>(
        &self,
        values: impl Iterator<Item = &'a Sequence>,
        budget: &Budget,
    ) -> Result<bool> {
        budget.nested(|| {
            all(values, |value| {
                budget.tick().and_then(|()| self.matches(value, budget))
            })
        })
    }
}

fn all<T>(values: impl IntoIterator<Item = T>, test: impl Fn(T) -> Result<bool>) -> Result<bool> {
    for value in values {
        if !test(value)? {
            return Ok(false);
        }
    }
    Ok(true)
}

impl ItemType {
    #[inline]
    pub fn matches(&self, item: &Item, budget: &Budget) -> Result<bool> {
        match (self, item) {
            (Self::Any, _) => Ok(true),
            (Self::Atomic(kind), Item::Atomic(value)) => Ok(value.type_of().derives_from(*kind)),
            (Self::Node(test), Item::Node(node)) => Ok(test.matches(node.cursor())),
            _ => self.matches_function(item, budget),
        }
    }

    fn matches_function(&self, item: &Item, budget: &Budget) -> Result<bool> {
        let takes = |signature: &Signature, kind| matches!(&signature.parameters[..], [key] if key.within(&SequenceType::atomic(kind, Occurrence::One)));
        Ok(match (self, item) {
            (Self::Function(None), _) => item.arity().is_some(),
            (Self::Map(None), Item::Map(_)) | (Self::Array(None), Item::Array(_)) => true,
            (Self::Map(Some(entry)), Item::Map(map)) => {
                budget.ticks(map.len())?;
                map.iter()
                    .all(|(key, _)| key.type_of().derives_from(entry.0))
                    && entry
                        .1
                        .matches_all(map.iter().map(|(_, value)| value), budget)?
            }
            (Self::Array(Some(member)), Item::Array(array)) => {
                member.matches_all(array.iter(), budget)?
            }
            (Self::Function(Some(wanted)), Item::Function(function)) => {
                function.signature().within(wanted)
            }
            (Self::Function(Some(wanted)), Item::Map(map)) => {
                takes(wanted, AtomicType::AnyAtomic)
                    && wanted.result.occurrence.allows(0)
                    && wanted
                        .result
                        .matches_all(map.iter().map(|(_, value)| value), budget)?
            }
            (Self::Function(Some(wanted)), Item::Array(array)) => {
                takes(wanted, AtomicType::Integer)
                    && wanted.result.matches_all(array.iter(), budget)?
            }
            _ => false,
        })
    }
}
