//! The values of the data model: items, and sequences of them.

mod array;
mod function;
mod map;
mod sequence;

use std::borrow::Cow;

pub use array::Array;
pub use function::Function;
pub(crate) use function::{Callable, Named};
pub use map::Map;
pub use sequence::{Sequence, SequenceBuilder};

use crate::atomic::Atomic;
use crate::budget::Budget;
use crate::error::{Result, bail, err};
use crate::tree::{Cursor, Node};

#[derive(Clone, Debug)]
pub enum Item {
    Atomic(Atomic),
    Node(Node),
    Map(Map),
    Array(Array),
    Function(Function),
}

/// Defines a method that gives one variant of an item, or a type error.
macro_rules! accessor {
    ($name:ident, $variant:ident, $wanted:literal) => {
        #[doc = concat!("The item as ", $wanted, ", or a type error.")]
        #[inline]
        pub fn $name(&self) -> Result<&$variant> {
            match self {
                Self::$variant(value) => Ok(value),
                other => Err(err!(
                    XPTY0004,
                    "expected {}, found {}",
                    $wanted,
                    other.describe()
                )),
            }
        }
    };
}

impl Item {
    accessor!(atomic, Atomic, "an atomic value");
    accessor!(node, Node, "a node");
    accessor!(map, Map, "a map");
    accessor!(array, Array, "an array");

    /// The item's type, for messages.
    pub fn describe(&self) -> String {
        match self {
            Self::Atomic(value) => value.type_of().to_string(),
            Self::Node(node) => format!("{}()", crate::types::kind_keyword(node.cursor().kind())),
            Self::Map(_) => "a map".to_owned(),
            Self::Array(_) => "an array".to_owned(),
            Self::Function(_) => "a function".to_owned(),
        }
    }

    /// The string value of a node, at the cost of reading it.
    #[inline]
    pub(crate) fn string_of<'a>(node: Cursor<'a>, budget: &Budget) -> Result<Cow<'a, str>> {
        let text = node.string_value();
        budget.scan(text.len() + node.extent())?;
        Ok(text)
    }

    /// The typed value of a node, at the cost of reading it.
    #[inline]
    pub(crate) fn typed_value(node: Cursor, budget: &Budget) -> Result<Atomic> {
        let value = node.typed_value();
        budget.scan(value.heap_size() + node.extent())?;
        Ok(value)
    }

    /// What `fn:string` gives.
    pub fn string_value(&self) -> Result<Cow<'_, str>> {
        match self {
            Self::Atomic(value) => Ok(value
                .as_str()
                .map_or_else(|| value.to_string().into(), Cow::Borrowed)),
            Self::Node(node) => Ok(node.cursor().string_value()),
            other => bail!(FOTY0014, "{} has no string value", other.describe()),
        }
    }

    /// Passes on each atomic value that the item stands for.
    pub fn atomize(
        &self,
        budget: &Budget,
        out: &mut dyn FnMut(Atomic) -> Result<()>,
    ) -> Result<()> {
        let value = match self {
            Self::Atomic(value) => value.clone(),
            Self::Node(node) => return out(Self::typed_value(node.cursor(), budget)?),
            Self::Array(array) => {
                budget.ticks(1 + array.len())?;
                let mut items = array.iter().flat_map(|member| member.iter());
                return budget.nested(|| items.try_for_each(|item| item.atomize(budget, out)));
            }
            other => bail!(FOTY0013, "{} cannot be atomized", other.describe()),
        };
        budget.scan(value.heap_size())?;
        out(value)
    }

    /// Bytes that the item keeps alive and that nothing else has counted.
    #[inline]
    pub fn heap_size(&self) -> usize {
        match self {
            Self::Atomic(value) => value.heap_size(),
            _ => 0,
        }
    }

    /// The number of arguments, if the item can be called.
    pub fn arity(&self) -> Option<usize> {
        match self {
            Self::Function(function) => Some(function.signature().parameters.len()),
            Self::Map(_) | Self::Array(_) => Some(1),
            _ => None,
        }
    }
}

/// Lets each kind of item, and plain Rust values, stand for an item or a sequence of one.
macro_rules! conversions {
    ($($source:ty => $convert:expr,)*) => {$(
        impl From<$source> for Item {
            #[inline]
            fn from(value: $source) -> Self {
                $convert(value)
            }
        }

        impl From<$source> for Sequence {
            #[inline]
            fn from(value: $source) -> Self {
                Item::from(value).into()
            }
        }
    )*};
}

conversions! {
    Atomic => Item::Atomic,
    Node => Item::Node,
    Map => Item::Map,
    Array => Item::Array,
    Function => Item::Function,
    bool => |value| Item::Atomic(Atomic::Boolean(value)),
    f64 => |value| Item::Atomic(Atomic::Double(value)),
    i128 => |value| Item::Atomic(Atomic::integer(value)),
    usize => |value| Item::Atomic(Atomic::integer(value as i128)),
    &str => |value| Item::Atomic(Atomic::string(value)),
    String => |value| Item::Atomic(Atomic::string(value)),
}
