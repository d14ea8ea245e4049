//! The subtype relation, by which a function matches a function test.

use super::{ItemType, NodeTest, Occurrence, SequenceType, Signature};
use crate::atomic::AtomicType;
use crate::name::ns;
use crate::stack;

impl SequenceType {
    /// Whether every value of this type is also one of `other`.
    pub fn within(&self, other: &Self) -> bool {
        let void = matches!(self.item, ItemType::Atomic(AtomicType::Error));
        if void || self.occurrence == Occurrence::Zero {
            return !self.occurrence.allows(0) || other.occurrence.allows(0);
        }
        (0..=2).all(|count| !self.occurrence.allows(count) || other.occurrence.allows(count))
            && stack::with_room(|| self.item.within(&other.item))
    }

    /// This type, or nothing.
    fn or_empty(&self) -> Self {
        let occurrence = match self.occurrence {
            Occurrence::One => Occurrence::Optional,
            Occurrence::Many => Occurrence::Any,
            other => other,
        };
        Self {
            item: self.item.clone(),
            occurrence,
        }
    }
}

impl Signature {
    pub fn within(&self, other: &Self) -> bool {
        self.parameters.len() == other.parameters.len()
            && self.result.within(&other.result)
            && other
                .parameters
                .iter()
                .zip(&self.parameters)
                .all(|(given, taken)| given.within(taken))
    }

    /// The signature of a map or an array.
    pub(crate) fn of_lookup(key: AtomicType, result: SequenceType) -> Self {
        Self {
            parameters: vec![SequenceType::atomic(key, Occurrence::One)],
            result,
        }
    }
}

impl ItemType {
    fn within(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Any)
            | (Self::Function(_) | Self::Map(_) | Self::Array(_), Self::Function(None))
            | (Self::Map(_), Self::Map(None))
            | (Self::Array(_), Self::Array(None)) => true,
            (Self::Atomic(a), Self::Atomic(b)) => a.derives_from(*b),
            (Self::Node(a), Self::Node(b)) => a.within(b),
            (Self::Function(Some(a)), Self::Function(Some(b))) => a.within(b),
            (Self::Map(a), Self::Map(Some(b))) => {
                let (key, value) = a
                    .as_deref()
                    .unwrap_or(&(AtomicType::AnyAtomic, SequenceType::ANY));
                key.derives_from(b.0) && value.within(&b.1)
            }
            (Self::Array(a), Self::Array(Some(b))) => {
                a.as_deref().unwrap_or(&SequenceType::ANY).within(b)
            }
            (Self::Map(entry), Self::Function(Some(wanted))) => {
                let result = entry
                    .as_ref()
                    .map_or(SequenceType::ANY, |entry| entry.1.or_empty());
                Signature::of_lookup(AtomicType::AnyAtomic, result).within(wanted)
            }
            (Self::Array(member), Self::Function(Some(wanted))) => {
                let result = member.as_deref().cloned().unwrap_or(SequenceType::ANY);
                Signature::of_lookup(AtomicType::Integer, result).within(wanted)
            }
            _ => false,
        }
    }
}

impl NodeTest {
    fn within(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Any) => true,
            (_, Self::Kind(kind)) => self.kind() == Some(*kind),
            (Self::Document(a), Self::Document(b)) => a.within(b),
            (Self::Annotated(a, a_type, _), Self::Annotated(b, b_type, _)) => {
                let atomic = |name: &crate::name::QName| AtomicType::from_local(name.local());
                let derives = atomic(a_type)
                    .zip(atomic(b_type))
                    .is_some_and(|(a, b)| a.derives_from(b));
                a.within(b) && (a_type == b_type || derives || b_type.is(ns::XS, "anyType"))
            }
            (Self::Annotated(a, ..), b) => a.within(b),
            (a, b) => a == b,
        }
    }
}
