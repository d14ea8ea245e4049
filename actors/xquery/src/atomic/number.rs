//! Numbers: reading, writing, and conversion between the four numeric types.

use std::fmt::{self, Display, LowerExp};
use std::str::FromStr;

use super::{Atomic, Decimal, excerpt, trim_whitespace};
use crate::error::{Result, bail, err};

/// The most digits after the point that a decimal can have.
const MAX_SCALE: usize = 28;
/// Whole numbers below this are exact as doubles.
const EXACT_IN_F64: i128 = 1 << 53;

fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn unsigned(text: &str) -> &str {
    text.strip_prefix(['+', '-']).unwrap_or(text)
}

/// Reads an `xs:double`, with any whitespace around it.
#[inline]
pub fn parse_double(text: &str) -> Option<f64> {
    parse_floating(trim_whitespace(text))
}

pub(super) fn parse_floating<F: FromStr>(text: &str) -> Option<F> {
    // Rust's grammar is the same, except that it has more spellings for the special values.
    let digits = unsigned(text);
    let plain = digits.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    (plain || digits == "INF" || text == "NaN").then(|| text.parse().ok())?
}

/// Reads an `xs:integer`. `None` means that the text is not one.
pub(super) fn parse_integer(text: &str) -> Result<Option<i128>> {
    if unsigned(text).is_empty() || !all_digits(unsigned(text)) {
        return Ok(None);
    }
    text.parse()
        .map(Some)
        .map_err(|_| err!(FOCA0003, "{} is too large an integer", excerpt(text)))
}

/// Reads an `xs:decimal`, rounding digits that do not fit. `None` means that the text is not one.
pub(crate) fn parse_decimal(text: &str) -> Result<Option<Decimal>> {
    let (whole, fraction) = unsigned(text)
        .split_once('.')
        .unwrap_or((unsigned(text), ""));
    if whole.len() + fraction.len() == 0 || !all_digits(whole) || !all_digits(fraction) {
        return Ok(None);
    }
    let (whole, fraction) = (
        whole.trim_start_matches('0'),
        fraction.trim_end_matches('0'),
    );
    if whole.len() <= MAX_SCALE + 1 {
        let most = fraction
            .len()
            .min(MAX_SCALE)
            .min(MAX_SCALE + 1 - whole.len());
        for scale in (most.saturating_sub(1)..=most).rev() {
            let digits = whole.bytes().chain(fraction[..scale].bytes());
            let mut mantissa = digits.fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
            mantissa += i128::from(
                fraction
                    .as_bytes()
                    .get(scale)
                    .is_some_and(|&next| next >= b'5'),
            );
            let mantissa = if text.starts_with('-') {
                -mantissa
            } else {
                mantissa
            };
            if let Ok(value) = Decimal::try_from_i128_with_scale(mantissa, scale as u32) {
                return Ok(Some(value));
            }
        }
    }
    bail!(FOCA0001, "{} is too large a decimal", excerpt(text))
}

/// Writes a float or a double, without an exponent if `plain`.
pub(super) fn write_floating<F>(f: &mut fmt::Formatter<'_>, value: F, plain: bool) -> fmt::Result
where
    F: Copy + Display + LowerExp + Into<f64>,
{
    let wide: f64 = value.into();
    if wide.is_infinite() {
        return f.write_str(if wide > 0.0 { "INF" } else { "-INF" });
    }
    if plain || wide == 0.0 || wide.is_nan() {
        return write!(f, "{value}");
    }
    let text = format!("{value:e}");
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    write!(
        f,
        "{mantissa}{}E{exponent}",
        if mantissa.contains('.') { "" } else { ".0" }
    )
}

#[inline]
pub(crate) fn integer_to_f64(value: i128) -> f64 {
    // The 64-bit conversion is one instruction, and the 128-bit one a library call.
    i64::try_from(value).map_or_else(|_| value as f64, |small| small as f64)
}

/// The nearest double.
pub(crate) fn decimal_to_f64(value: Decimal) -> f64 {
    if value.mantissa().abs() < EXACT_IN_F64 && value.scale() <= 18 {
        return integer_to_f64(value.mantissa()) / 10i64.pow(value.scale()) as f64;
    }
    value.to_string().parse().unwrap_or(f64::NAN)
}

/// The double with exactly this value, if there is one.
pub(super) fn decimal_as_exact_f64(value: Decimal) -> Option<f64> {
    let fives = 5i128.pow(value.scale());
    let exact = value.mantissa() % fives == 0 && (value.mantissa() / fives).abs() < EXACT_IN_F64;
    exact.then(|| decimal_to_f64(value))
}

pub(crate) fn integer_to_decimal(value: i128) -> Result<Decimal> {
    Decimal::try_from_i128_with_scale(value, 0)
        .map_err(|_| err!(FOAR0002, "{value} is too large a decimal"))
}

/// The nearest decimal.
pub(crate) fn f64_to_decimal(value: f64) -> Result<Decimal> {
    parse_decimal(&format!("{value:.30}"))?
        .ok_or_else(|| err!(FOCA0002, "{value} is not a decimal"))
}

/// The whole part.
pub(crate) fn f64_to_integer(value: f64) -> Result<i128> {
    if !value.is_finite() {
        bail!(FOCA0002, "{} is not an integer", Atomic::Double(value));
    }
    if value.abs() >= i128::MAX as f64 {
        bail!(FOCA0003, "{value:e} is too large an integer");
    }
    Ok(value as i128)
}

/// The whole part.
pub(crate) fn decimal_to_integer(value: Decimal) -> i128 {
    value.mantissa() / 10i128.pow(value.scale())
}

/// The nearest float to any number.
pub(super) fn to_f32(value: &Atomic) -> Option<f32> {
    match *value {
        Atomic::Integer(value, _) => Some(value as f32),
        Atomic::Decimal(value) => value.to_string().parse().ok(),
        _ => value.to_f64().map(|wide| wide as f32),
    }
}

/// Two numbers, promoted to one type.
pub(super) enum Pair {
    Integer(i128, i128),
    Decimal(Decimal, Decimal),
    /// An integer is too large for the decimal that the other number is.
    Oversize(f64, f64),
    Float(f32, f32),
    Double(f64, f64),
}

impl Pair {
    #[inline]
    pub fn of(a: &Atomic, b: &Atomic) -> Option<Self> {
        let decimal = |value: &Atomic| match *value {
            Atomic::Integer(value, _) => Decimal::try_from_i128_with_scale(value, 0).ok(),
            Atomic::Decimal(value) => Some(value),
            _ => None,
        };
        Some(match (a, b) {
            (Atomic::Integer(a, _), Atomic::Integer(b, _)) => Self::Integer(*a, *b),
            (Atomic::Double(_), _) | (_, Atomic::Double(_)) => {
                Self::Double(a.to_f64()?, b.to_f64()?)
            }
            (Atomic::Float(_), _) | (_, Atomic::Float(_)) => Self::Float(to_f32(a)?, to_f32(b)?),
            _ => match (decimal(a), decimal(b)) {
                (Some(a), Some(b)) => Self::Decimal(a, b),
                _ => Self::Oversize(a.to_f64()?, b.to_f64()?),
            },
        })
    }
}
