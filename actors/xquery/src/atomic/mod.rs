//! Atomic values: their types, text forms, casts, arithmetic and comparison.
//!
//! Integers have 128 bits, decimals 28 digits, and times nanoseconds. The types are those of
//! XML Schema 1.1, so there is a year zero.

mod arithmetic;
mod binary;
mod cast;
mod compare;
mod datetime;
mod duration;
mod key;
pub(crate) mod number;
mod types;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

pub use arithmetic::{ArithOp, arithmetic, negate, numeric_operand};
pub use compare::{CompareOp, deep_equal, general_compare, order, value_compare};
pub use datetime::{DateTime, Timezone};
pub(crate) use datetime::{days_from_civil, days_in_month, write_timezone};
pub use duration::Duration;
pub use key::Key;
pub use number::parse_double;
pub use rust_decimal::Decimal;
pub use types::AtomicType;

use crate::error::{Result, bail};
use crate::name::{QName, is_xml_space};

/// Immutable text that is free to clone, and needs no allocation up to 23 bytes.
pub type Str = smol_str::SmolStr;

/// An atomic value, in 32 bytes. Where a variant serves several types, it names the exact one.
#[derive(Clone, Debug)]
pub enum Atomic {
    Untyped(Str),
    String(Str, AtomicType),
    AnyUri(Str),
    Boolean(bool),
    Integer(i128, AtomicType),
    Decimal(Decimal),
    Float(f32),
    Double(f64),
    Duration(Duration, AtomicType),
    DateTime(DateTime, AtomicType),
    Binary(Arc<[u8]>, AtomicType),
    QName(QName),
}

impl Atomic {
    #[inline]
    pub fn string(text: impl Into<Str>) -> Self {
        Self::String(text.into(), AtomicType::String)
    }

    #[inline]
    pub fn untyped(text: impl Into<Str>) -> Self {
        Self::Untyped(text.into())
    }

    #[inline]
    pub fn any_uri(text: impl Into<Str>) -> Self {
        Self::AnyUri(text.into())
    }

    #[inline]
    pub fn integer(value: impl Into<i128>) -> Self {
        Self::Integer(value.into(), AtomicType::Integer)
    }

    #[inline]
    pub fn type_of(&self) -> AtomicType {
        match self {
            Self::Untyped(_) => AtomicType::Untyped,
            Self::AnyUri(_) => AtomicType::AnyUri,
            Self::Boolean(_) => AtomicType::Boolean,
            Self::Decimal(_) => AtomicType::Decimal,
            Self::Float(_) => AtomicType::Float,
            Self::Double(_) => AtomicType::Double,
            Self::QName(_) => AtomicType::QName,
            Self::String(_, exact)
            | Self::Integer(_, exact)
            | Self::Duration(_, exact)
            | Self::DateTime(_, exact)
            | Self::Binary(_, exact) => *exact,
        }
    }

    /// The text of a string, an untyped value or a URI.
    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Untyped(text) | Self::String(text, _) | Self::AnyUri(text) => Some(text),
            _ => None,
        }
    }

    #[inline]
    pub fn as_integer(&self) -> Option<i128> {
        if let Self::Integer(value, _) = self {
            Some(*value)
        } else {
            None
        }
    }

    /// The value of any number, as a double.
    #[inline]
    pub fn to_f64(&self) -> Option<f64> {
        match *self {
            Self::Integer(value, _) => Some(number::integer_to_f64(value)),
            Self::Decimal(value) => Some(number::decimal_to_f64(value)),
            Self::Float(value) => Some(value.into()),
            Self::Double(value) => Some(value),
            _ => None,
        }
    }

    #[inline]
    pub fn is_numeric(&self) -> bool {
        matches!(
            self,
            Self::Integer(..) | Self::Decimal(_) | Self::Float(_) | Self::Double(_)
        )
    }

    #[inline]
    pub fn is_nan(&self) -> bool {
        matches!(self, Self::Float(value) if value.is_nan())
            || matches!(self, Self::Double(value) if value.is_nan())
    }

    /// The value cast to `xs:string`.
    pub fn to_str(&self) -> Str {
        match self {
            Self::Untyped(text) | Self::String(text, _) | Self::AnyUri(text) => text.clone(),
            Self::Integer(value, _) => itoa::Buffer::new().format(*value).into(),
            _ => smol_str::format_smolstr!("{self}"),
        }
    }

    #[inline]
    pub fn effective_boolean(&self) -> Result<bool> {
        Ok(match self {
            Self::Boolean(value) => *value,
            Self::Untyped(text) | Self::String(text, _) | Self::AnyUri(text) => !text.is_empty(),
            _ => match self.to_f64() {
                Some(value) => value != 0.0 && !value.is_nan(),
                None => bail!(FORG0006, "an {} is neither true nor false", self.type_of()),
            },
        })
    }

    /// The bytes that the value takes outside itself.
    #[inline]
    pub fn heap_size(&self) -> usize {
        match self {
            Self::Untyped(text) | Self::String(text, _) | Self::AnyUri(text)
                if text.is_heap_allocated() =>
            {
                text.len()
            }
            Self::Binary(bytes, _) => bytes.len(),
            Self::QName(name) => name.unusual_size(),
            _ => 0,
        }
    }
}

/// The canonical text, as a cast to `xs:string` gives it.
impl fmt::Display for Atomic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Untyped(text) | Self::String(text, _) | Self::AnyUri(text) => f.write_str(text),
            Self::Boolean(value) => write!(f, "{value}"),
            Self::Integer(value, _) => write!(f, "{value}"),
            Self::Decimal(value) => write!(f, "{}", value.normalize()),
            Self::Float(value) => {
                number::write_floating(f, *value, (1e-6..1e6).contains(&value.abs()))
            }
            Self::Double(value) => {
                number::write_floating(f, *value, (1e-6..1e6).contains(&value.abs()))
            }
            Self::Duration(value, exact) => value.write(f, *exact),
            Self::DateTime(value, exact) => value.write(f, *exact),
            Self::Binary(bytes, AtomicType::HexBinary) => f.write_str(&binary::to_hex(bytes)),
            Self::Binary(bytes, _) => f.write_str(&binary::to_base64(bytes)),
            Self::QName(name) => write!(f, "{name}"),
        }
    }
}

/// Trims XML's whitespace.
#[inline]
pub fn trim_whitespace(text: &str) -> &str {
    text.trim_matches(is_xml_space)
}

/// Trims XML's whitespace, and turns each run of it inside into one space.
pub fn collapse_whitespace(text: &str) -> Cow<'_, str> {
    let text = trim_whitespace(text);
    if !text.contains(['\t', '\n', '\r']) && !text.contains("  ") {
        return text.into();
    }
    let mut collapsed = String::with_capacity(text.len());
    for word in text.split(is_xml_space).filter(|word| !word.is_empty()) {
        collapsed.push_str(word);
        collapsed.push(' ');
    }
    collapsed.pop();
    collapsed.into()
}

/// The start of a text that may be huge, for an error message.
pub(crate) fn excerpt(text: &str) -> Cow<'_, str> {
    const SHOWN_CHARS: usize = 80;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]).into(),
        None => text.into(),
    }
}
