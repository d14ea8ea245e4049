//! Comparison of atomic values.

use std::cmp::Ordering;

use super::number::Pair;
use super::{Atomic, AtomicType, Timezone};
use crate::collation::Collation;
use crate::error::{Error, Result, err};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CompareOp {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl CompareOp {
    /// Whether the operator holds between values in this order. `None` is the order of NaN.
    #[inline]
    pub fn holds(self, ordering: Option<Ordering>) -> bool {
        let Some(ordering) = ordering else {
            return self == Self::Ne;
        };
        match self {
            Self::Eq => ordering.is_eq(),
            Self::Ne => ordering.is_ne(),
            Self::Lt => ordering.is_lt(),
            Self::Le => ordering.is_le(),
            Self::Gt => ordering.is_gt(),
            Self::Ge => ordering.is_ge(),
        }
    }

    /// The operator that gives the same answer with its operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            symmetric => symmetric,
        }
    }
}

enum Relation {
    Ordered(Option<Ordering>),
    /// The type has equality but no order.
    Equal(bool),
    Incomparable,
}

#[inline]
fn relate(a: &Atomic, b: &Atomic, collation: &Collation, timezone: Timezone) -> Relation {
    use AtomicType as T;
    let ordered = |ordering| Relation::Ordered(Some(ordering));
    if let (Some(a), Some(b)) = (a.as_str(), b.as_str()) {
        return ordered(collation.compare(a, b));
    }
    match (a, b) {
        (Atomic::Boolean(a), Atomic::Boolean(b)) => ordered(a.cmp(b)),
        (Atomic::QName(a), Atomic::QName(b)) => Relation::Equal(a == b),
        (Atomic::Binary(a, of), Atomic::Binary(b, other)) if of == other => ordered(a.cmp(b)),
        (Atomic::Duration(a, of), Atomic::Duration(b, other)) => {
            match of == other && *of != T::Duration {
                true => ordered(a.cmp(b)),
                false => Relation::Equal(a == b),
            }
        }
        (Atomic::DateTime(a, of), Atomic::DateTime(b, other))
            if of.primitive() == other.primitive() =>
        {
            let ordering = a.unix_nanos(timezone).cmp(&b.unix_nanos(timezone));
            match of.primitive() {
                T::DateTime | T::Date | T::Time => ordered(ordering),
                _ => Relation::Equal(ordering.is_eq()),
            }
        }
        _ => match Pair::of(a, b) {
            Some(Pair::Integer(a, b)) => ordered(a.cmp(&b)),
            Some(Pair::Decimal(a, b)) => ordered(a.cmp(&b)),
            Some(Pair::Float(a, b)) => Relation::Ordered(a.partial_cmp(&b)),
            Some(Pair::Double(a, b) | Pair::Oversize(a, b)) => Relation::Ordered(a.partial_cmp(&b)),
            None => Relation::Incomparable,
        },
    }
}

fn incomparable(a: &Atomic, b: &Atomic) -> Error {
    err!(
        XPTY0004,
        "an {} and an {} cannot be compared in this way",
        a.type_of(),
        b.type_of()
    )
}

/// The order of two values, which is `None` if one is NaN. An untyped value counts as a string.
pub fn order(
    a: &Atomic,
    b: &Atomic,
    collation: &Collation,
    timezone: Timezone,
) -> Result<Option<Ordering>> {
    match relate(a, b, collation, timezone) {
        Relation::Ordered(ordering) => Ok(ordering),
        _ => Err(incomparable(a, b)),
    }
}

/// `eq`, `lt` and their kin. An untyped value counts as a string.
pub fn value_compare(
    op: CompareOp,
    a: &Atomic,
    b: &Atomic,
    collation: &Collation,
    timezone: Timezone,
) -> Result<bool> {
    match (relate(a, b, collation, timezone), op) {
        (Relation::Ordered(ordering), _) => Ok(op.holds(ordering)),
        (Relation::Equal(equal), CompareOp::Eq) => Ok(equal),
        (Relation::Equal(equal), CompareOp::Ne) => Ok(!equal),
        _ => Err(incomparable(a, b)),
    }
}

/// `=`, `<` and their kin, on one pair. An untyped value takes the type of the other.
pub fn general_compare(
    op: CompareOp,
    a: &Atomic,
    b: &Atomic,
    collation: &Collation,
    timezone: Timezone,
) -> Result<bool> {
    let like = |untyped: &Atomic, other: &Atomic| match other.type_of() {
        _ if other.is_numeric() => untyped.cast(AtomicType::Double),
        exact @ (AtomicType::YearMonthDuration | AtomicType::DayTimeDuration) => {
            untyped.cast(exact)
        }
        exact => untyped.cast_with(exact.primitive(), &|_| None),
    };
    match (a, b) {
        (Atomic::Untyped(_) | Atomic::String(..), Atomic::Untyped(_) | Atomic::String(..)) => {
            value_compare(op, a, b, collation, timezone)
        }
        (Atomic::Untyped(_), _) => value_compare(op, &like(a, b)?, b, collation, timezone),
        (_, Atomic::Untyped(_)) => value_compare(op, a, &like(b, a)?, collation, timezone),
        _ => value_compare(op, a, b, collation, timezone),
    }
}

/// Equality as `fn:deep-equal` has it: NaN equals itself, and values of unlike types just differ.
pub fn deep_equal(a: &Atomic, b: &Atomic, collation: &Collation, timezone: Timezone) -> bool {
    match relate(a, b, collation, timezone) {
        Relation::Ordered(Some(ordering)) => ordering.is_eq(),
        Relation::Ordered(None) => a.is_nan() && b.is_nan(),
        Relation::Equal(equal) => equal,
        Relation::Incomparable => false,
    }
}
