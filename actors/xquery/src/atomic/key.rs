//! Atomic values as keys of hash tables.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::{Atomic, AtomicType, Decimal, Duration, Str, Timezone, deep_equal, number};
use crate::collation::Collation;
use crate::name::QName;

/// Up to here, a float can hold every whole number.
const EXACT_IN_F32: f64 = 16_777_216.0;

/// A value reduced to what decides its equality. Keys from different constructors do not mix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(Form);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Form {
    Text(Str),
    Boolean(bool),
    Whole(i128),
    /// A fraction that no double equals.
    Decimal(Decimal),
    DoubleBits(u64),
    Promoted(Promoted),
    Duration(Duration),
    /// The moment, the primitive type, and whether it counts as having a timezone.
    Moment(i128, AtomicType, bool),
    Bytes(Arc<[u8]>, AtomicType),
    Name(QName),
}

impl Key {
    /// The key of a map entry, as `op:same-key` defines it: exact, and free of any context.
    pub fn same_key(value: &Atomic) -> Self {
        Self(match value {
            Atomic::Untyped(text) | Atomic::String(text, _) | Atomic::AnyUri(text) => {
                Form::Text(text.clone())
            }
            Atomic::Boolean(value) => Form::Boolean(*value),
            Atomic::Integer(value, _) => Form::Whole(*value),
            Atomic::Decimal(value) if value.is_integer() => {
                Form::Whole(number::decimal_to_integer(*value))
            }
            Atomic::Decimal(value) => number::decimal_as_exact_f64(value.normalize())
                .map_or(Form::Decimal(*value), exact_double),
            Atomic::Float(value) => exact_double((*value).into()),
            Atomic::Double(value) => exact_double(*value),
            Atomic::Duration(value, _) => Form::Duration(*value),
            Atomic::DateTime(value, of) => Form::Moment(
                value.unix_nanos(0),
                of.primitive(),
                value.timezone.is_some(),
            ),
            Atomic::Binary(bytes, of) => Form::Bytes(Arc::clone(bytes), *of),
            Atomic::QName(name) => Form::Name(name.clone()),
        })
    }

    /// A key that is equal where [`deep_equal`] holds, for grouping, distinct values and joins.
    ///
    /// The one exception is a float beyond 2^24, which matches only numbers of exactly its value.
    pub fn equality(value: &Atomic, collation: &Collation, timezone: Timezone) -> Self {
        match (value, value.as_str()) {
            (_, Some(text)) if !collation.is_codepoint() => {
                Self(Form::Bytes(collation.key(text).into(), AtomicType::String))
            }
            (Atomic::DateTime(value, of), _) => Self(Form::Moment(
                value.unix_nanos(timezone),
                of.primitive(),
                true,
            )),
            _ if value.is_numeric() => Self(Form::Promoted(Promoted(value.clone()))),
            _ => Self::same_key(value),
        }
    }
}

fn exact_double(value: f64) -> Form {
    if value.fract() == 0.0 && value.abs() < i128::MAX as f64 {
        return Form::Whole(value as i128);
    }
    Form::DoubleBits(if value.is_nan() { f64::NAN } else { value }.to_bits())
}

/// A number that compares after promotion to the other's type.
#[derive(Clone, Debug)]
struct Promoted(Atomic);

impl PartialEq for Promoted {
    fn eq(&self, other: &Self) -> bool {
        deep_equal(&self.0, &other.0, &Collation::Codepoint, 0)
    }
}

impl Eq for Promoted {}

impl Hash for Promoted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // Small numbers hash as floats, since 1.1 equals xs:float(1.1). Large ones must not, or
        // runs of timestamps and serial numbers would all collide.
        let value = self.0.to_f64().unwrap_or(f64::NAN);
        let rounded = if value.abs() <= EXACT_IN_F32 {
            f64::from(value as f32)
        } else {
            value
        };
        state.write_u64(if value.is_nan() {
            1
        } else {
            (rounded + 0.0).to_bits()
        });
    }
}
