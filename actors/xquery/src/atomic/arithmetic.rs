//! The arithmetic operators, on numbers, durations, dates and times.

use std::borrow::Cow;
use std::fmt;

use super::duration::{self, DAY};
use super::number::{self, Pair};
use super::{Atomic, AtomicType, DateTime, Decimal, Duration, Timezone};
use crate::error::{Error, Result, bail, err};

use AtomicType::{Date, DayTimeDuration as DayTime, Time, YearMonthDuration as YearMonth};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ArithOp {
    Add,
    Sub,
    Mul,
    Div,
    IDiv,
    Mod,
}

impl fmt::Display for ArithOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["+", "-", "*", "div", "idiv", "mod"][*self as usize])
    }
}

fn overflow() -> Error {
    err!(FOAR0002, "the result is too large a number")
}

fn by_zero() -> Error {
    err!(FOAR0001, "division by zero")
}

/// An untyped operand counts as a double.
#[inline]
fn typed(value: &Atomic) -> Result<Cow<'_, Atomic>> {
    match value {
        Atomic::Untyped(_) => value.cast(AtomicType::Double).map(Cow::Owned),
        _ => Ok(Cow::Borrowed(value)),
    }
}

/// Applies a binary operator. `timezone` is the implicit one.
pub fn arithmetic(op: ArithOp, a: &Atomic, b: &Atomic, timezone: Timezone) -> Result<Atomic> {
    if let (Atomic::Integer(a, _), Atomic::Integer(b, _)) = (a, b) {
        return on_integers(op, *a, *b);
    }
    let (a, b) = (typed(a)?, typed(b)?);
    match Pair::of(&a, &b) {
        Some(Pair::Integer(a, b)) => on_integers(op, a, b),
        Some(Pair::Decimal(a, b)) => on_decimals(op, a, b),
        Some(Pair::Oversize(..)) => Err(overflow()),
        // A double has enough digits that rounding its result gives the float's result.
        Some(Pair::Float(a, b)) => on_floating(op, a.into(), b.into(), |x| Atomic::Float(x as f32)),
        Some(Pair::Double(a, b)) => on_floating(op, a, b, Atomic::Double),
        None => on_times(op, &a, &b, timezone)?.ok_or_else(|| {
            err!(
                XPTY0004,
                "'{op}' is not defined for {} and {}",
                a.type_of(),
                b.type_of()
            )
        }),
    }
}

/// Unary plus: a number in its primitive type.
pub fn numeric_operand(value: &Atomic) -> Result<Atomic> {
    match typed(value)?.into_owned() {
        Atomic::Integer(value, _) => Ok(Atomic::integer(value)),
        value if value.is_numeric() => Ok(value),
        value => bail!(
            XPTY0004,
            "a sign needs a number, not an {}",
            value.type_of()
        ),
    }
}

/// Unary minus.
pub fn negate(value: &Atomic) -> Result<Atomic> {
    Ok(match numeric_operand(value)? {
        Atomic::Integer(value, _) => Atomic::integer(value.checked_neg().ok_or_else(overflow)?),
        Atomic::Decimal(value) if !value.is_zero() => Atomic::Decimal(-value),
        Atomic::Float(value) => Atomic::Float(-value),
        Atomic::Double(value) => Atomic::Double(-value),
        zero => zero,
    })
}

#[inline]
fn on_integers(op: ArithOp, a: i128, b: i128) -> Result<Atomic> {
    let result = match op {
        ArithOp::Add => a.checked_add(b),
        ArithOp::Sub => a.checked_sub(b),
        ArithOp::Mul => a.checked_mul(b),
        _ if b == 0 => return Err(by_zero()),
        ArithOp::Div => {
            return on_decimals(
                op,
                number::integer_to_decimal(a)?,
                number::integer_to_decimal(b)?,
            );
        }
        ArithOp::IDiv => a.checked_div(b),
        ArithOp::Mod => Some(a.wrapping_rem(b)),
    };
    result.map(Atomic::integer).ok_or_else(overflow)
}

fn on_decimals(op: ArithOp, a: Decimal, b: Decimal) -> Result<Atomic> {
    let result = match op {
        ArithOp::Add => a.checked_add(b),
        ArithOp::Sub => a.checked_sub(b),
        ArithOp::Mul => a.checked_mul(b),
        _ if b.is_zero() => return Err(by_zero()),
        ArithOp::Div => a.checked_div(b),
        ArithOp::Mod => a.checked_rem(b),
        ArithOp::IDiv => {
            // Dividing first could round up to the next whole number.
            let whole = a
                .checked_rem(b)
                .and_then(|rest| a.checked_sub(rest)?.checked_div(b));
            return Ok(Atomic::integer(number::decimal_to_integer(
                whole.ok_or_else(overflow)?.round(),
            )));
        }
    };
    result.map(Atomic::Decimal).ok_or_else(overflow)
}

fn on_floating(op: ArithOp, a: f64, b: f64, wrap: impl Fn(f64) -> Atomic) -> Result<Atomic> {
    Ok(wrap(match op {
        ArithOp::Add => a + b,
        ArithOp::Sub => a - b,
        ArithOp::Mul => a * b,
        ArithOp::Div => a / b,
        ArithOp::Mod => a % b,
        ArithOp::IDiv if b == 0.0 => return Err(by_zero()),
        ArithOp::IDiv => {
            let quotient = wrap(a / b).cast(AtomicType::Integer);
            return quotient.map_err(|error| error.with_code("FOAR0002"));
        }
    }))
}

/// `None` means that the operator is not defined for these types.
fn on_times(op: ArithOp, a: &Atomic, b: &Atomic, timezone: Timezone) -> Result<Option<Atomic>> {
    use Atomic::{DateTime as Moment, Duration as Span};
    let sign = if op == ArithOp::Sub { -1 } else { 1 };
    let is_moment = |of: AtomicType| matches!(of.primitive(), AtomicType::DateTime | Date | Time);
    Ok(Some(match (op, a, b) {
        (ArithOp::Add | ArithOp::Sub, Span(a, of @ (YearMonth | DayTime)), Span(b, other))
            if of == other =>
        {
            Span(
                Duration::new(a.months() + sign * b.months(), a.nanos() + sign * b.nanos())?,
                *of,
            )
        }
        (ArithOp::Div, Span(a, of @ (YearMonth | DayTime)), Span(b, other)) if of == other => {
            on_integers(op, a.months() + a.nanos(), b.months() + b.nanos())?
        }
        (ArithOp::Mul | ArithOp::Div, Span(span, of @ (YearMonth | DayTime)), factor)
        | (ArithOp::Mul, factor, Span(span, of @ (YearMonth | DayTime))) => match factor.to_f64() {
            Some(factor) => Span(scale(*span, op, factor)?, *of),
            None => return Ok(None),
        },
        (ArithOp::Sub, Moment(a, of), Moment(b, other))
            if is_moment(*of) && of.primitive() == other.primitive() =>
        {
            Span(
                Duration::new(0, a.unix_nanos(timezone) - b.unix_nanos(timezone))?,
                DayTime,
            )
        }
        (
            ArithOp::Add | ArithOp::Sub,
            Moment(moment, of),
            Span(span, unit @ (YearMonth | DayTime)),
        )
        | (ArithOp::Add, Span(span, unit @ (YearMonth | DayTime)), Moment(moment, of))
            if is_moment(*of) && (*of, *unit) != (Time, YearMonth) =>
        {
            shift(
                *moment,
                of.primitive(),
                sign * span.months(),
                sign * span.nanos(),
            )?
        }
        _ => return Ok(None),
    }))
}

fn shift(moment: DateTime, of: AtomicType, months: i128, nanos: i128) -> Result<Atomic> {
    let nanos = if of == Time { nanos % DAY } else { nanos };
    Ok(Atomic::DateTime(
        moment.plus(Duration::new(months, nanos)?)?.restrict(of),
        of,
    ))
}

/// Multiplies or divides a duration, to the nearest month or nanosecond.
fn scale(span: Duration, op: ArithOp, factor: f64) -> Result<Duration> {
    if factor.is_nan() {
        bail!(FOCA0005, "a duration cannot be scaled by NaN");
    }
    // Decimal arithmetic on the factor as it was written keeps PT1H * 0.1 at exactly six minutes.
    let written = number::parse_decimal(&factor.to_string()).ok().flatten();
    let scale_part = |part: i128| -> Result<i128> {
        let exact = written.and_then(|factor| {
            let part = number::integer_to_decimal(part).ok()?;
            let scaled = if op == ArithOp::Mul {
                part.checked_mul(factor)
            } else {
                part.checked_div(factor)
            };
            Some(number::decimal_to_integer(
                scaled?.checked_add(Decimal::new(5, 1))?.floor(),
            ))
        });
        let rough = if op == ArithOp::Mul {
            part as f64 * factor
        } else {
            part as f64 / factor
        };
        exact.map_or_else(
            || number::f64_to_integer((rough + 0.5).floor()).map_err(|_| duration::overflow()),
            Ok,
        )
    };
    Duration::new(scale_part(span.months())?, scale_part(span.nanos())?)
}
