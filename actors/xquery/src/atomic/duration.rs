//! Durations: a number of months and a number of nanoseconds.

use std::fmt;

use super::AtomicType;
use crate::error::{Error, Result, err};

pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const MINUTE: i128 = 60 * SECOND;
pub(super) const HOUR: i128 = 60 * MINUTE;
pub(super) const DAY: i128 = 24 * HOUR;

/// The value of any of the three duration types. Its parts never have opposite signs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Duration {
    months: i64,
    // Two fields rather than one i128, whose alignment would make every atomic value larger.
    seconds: i64,
    nanos: i32,
}

pub(super) fn overflow() -> Error {
    err!(FODT0002, "the duration is too long")
}

impl Duration {
    pub fn new(months: i128, nanos: i128) -> Result<Self> {
        let narrow = |value: i128| {
            i64::try_from(value)
                .ok()
                .filter(|&v| v != i64::MIN)
                .ok_or_else(overflow)
        };
        Ok(Self {
            months: narrow(months)?,
            seconds: narrow(nanos / SECOND)?,
            nanos: (nanos % SECOND) as i32,
        })
    }

    pub fn from_minutes(minutes: i16) -> Self {
        Self {
            months: 0,
            seconds: i64::from(minutes) * 60,
            nanos: 0,
        }
    }

    pub fn months(self) -> i128 {
        self.months.into()
    }

    /// The days, hours, minutes and seconds together, in nanoseconds.
    pub fn nanos(self) -> i128 {
        i128::from(self.seconds) * SECOND + i128::from(self.nanos)
    }

    /// Drops the part that the type does not have.
    pub(super) fn restrict(self, to: AtomicType) -> Self {
        match to {
            AtomicType::YearMonthDuration => Self {
                months: self.months,
                ..Self::default()
            },
            AtomicType::DayTimeDuration => Self { months: 0, ..self },
            _ => self,
        }
    }

    /// `None` means that the text is not a duration of this type.
    pub(super) fn parse(text: &str, of: AtomicType) -> Result<Option<Self>> {
        let Some(body) = text.strip_prefix('-').unwrap_or(text).strip_prefix('P') else {
            return Ok(None);
        };
        let (mut date, mut time) = body.split_once('T').unwrap_or((body, ""));
        let months = [(field(&mut date, 'Y'), 12), (field(&mut date, 'M'), 1)];
        let mut nanos = [
            (field(&mut date, 'D'), DAY),
            (field(&mut time, 'H'), HOUR),
            (field(&mut time, 'M'), MINUTE),
            (None, SECOND),
        ];
        let mut fraction = 0;
        if let Some(seconds) = time.strip_suffix('S') {
            let (whole, digits) = seconds.split_once('.').unwrap_or((seconds, "0"));
            if !is_number(whole) || !is_number(digits) {
                return Ok(None);
            }
            (nanos[3].0, fraction, time) = (Some(whole), fraction_nanos(digits), "");
        }
        let any =
            |fields: &[(Option<&str>, i128)]| fields.iter().any(|(digits, _)| digits.is_some());
        let foreign = (of == AtomicType::YearMonthDuration && any(&nanos))
            || (of == AtomicType::DayTimeDuration && any(&months));
        if foreign || !date.is_empty() || !time.is_empty() || body.is_empty() || body.ends_with('T')
        {
            return Ok(None);
        }
        let sign = if text.starts_with('-') { -1 } else { 1 };
        Self::new(
            sign * total(&months)?,
            sign * (total(&nanos)? + i128::from(fraction)),
        )
        .map(Some)
    }

    pub(super) fn write(self, f: &mut fmt::Formatter<'_>, of: AtomicType) -> fmt::Result {
        if self == Self::default() {
            return f.write_str(if of == AtomicType::YearMonthDuration {
                "P0M"
            } else {
                "PT0S"
            });
        }
        let part = |f: &mut fmt::Formatter<'_>, value: i128, unit: char| match value {
            0 => Ok(()),
            _ => write!(f, "{value}{unit}"),
        };
        let (months, nanos) = (self.months().abs(), self.nanos().abs());
        f.write_str(if self < Self::default() { "-P" } else { "P" })?;
        part(f, months / 12, 'Y')?;
        part(f, months % 12, 'M')?;
        part(f, nanos / DAY, 'D')?;
        if nanos % DAY != 0 {
            f.write_str("T")?;
        }
        part(f, nanos % DAY / HOUR, 'H')?;
        part(f, nanos % HOUR / MINUTE, 'M')?;
        if nanos % MINUTE != 0 {
            write!(f, "{}", nanos % MINUTE / SECOND)?;
            write_fraction(f, self.nanos.unsigned_abs())?;
            f.write_str("S")?;
        }
        Ok(())
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Takes digits and their `unit` from the start of `text`, if they are there.
fn field<'a>(text: &mut &'a str, unit: char) -> Option<&'a str> {
    let (digits, rest) = text
        .split_once(unit)
        .filter(|(digits, _)| is_number(digits))?;
    *text = rest;
    Some(digits)
}

fn total(fields: &[(Option<&str>, i128)]) -> Result<i128> {
    let value = |digits: Option<&str>| digits.unwrap_or("0").parse::<u64>().map_err(|_| overflow());
    fields
        .iter()
        .map(|&(digits, unit)| Ok(i128::from(value(digits)?) * unit))
        .sum()
}

/// The digits after a point, as nanoseconds. Further digits are dropped.
pub(super) fn fraction_nanos(digits: &str) -> u32 {
    let padded = digits.bytes().chain(std::iter::repeat(b'0')).take(9);
    padded.fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'))
}

pub(super) fn write_fraction(f: &mut fmt::Formatter<'_>, nanos: u32) -> fmt::Result {
    if nanos == 0 {
        Ok(())
    } else {
        f.write_str(format!(".{nanos:09}").trim_end_matches('0'))
    }
}
