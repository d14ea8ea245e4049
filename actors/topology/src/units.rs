//! Durations and sizes as people write them.

use std::time::Duration;

use crate::error::quoted;

/// Longer than any lease, and short enough that adding it to a clock cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);

/// Why a text is not a duration or a size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnitError {
    #[error("{} is not a duration; write it like 500ms, 30s, 1h30m or 2d", quoted(.0))]
    Duration(String),
    #[error("{} is longer than the limit of 100 years", quoted(.0))]
    TooLong(String),
    #[error("{} is not a size; write it like 512KiB, 10MB or 1.5 GiB", quoted(.0))]
    Size(String),
}

/// Reads `500ms`, `30s`, `1h30m`, `2d`, or a number of seconds.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    const SECOND: u128 = 1_000_000_000;
    let wrong = || UnitError::Duration(text.to_owned());
    let mut rest = text.trim();
    let (mut nanos, mut first) = (0u128, true);
    while first || !rest.is_empty() {
        let (number, unit, tail) = split_term(rest);
        let scale = match unit.to_ascii_lowercase().as_str() {
            "" if first && tail.is_empty() => SECOND,
            "ms" => SECOND / 1000,
            "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
            "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600 * SECOND,
            "d" | "day" | "days" => 86_400 * SECOND,
            _ => return Err(wrong()),
        };
        nanos = nanos.saturating_add(scaled(number, scale).ok_or_else(wrong)?);
        (rest, first) = (tail, false);
    }
    if nanos > MAX_DURATION.as_nanos() {
        return Err(UnitError::TooLong(text.to_owned()));
    }
    Ok(Duration::from_nanos(nanos as u64))
}

/// Reads `512KiB`, `10MB`, `1.5 GiB`, or a number of bytes.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let (number, unit, rest) = split_term(text.trim());
    let power = |prefix: u8| {
        (1..)
            .zip(b"kmgtp")
            .find(|(_, known)| **known == prefix)
            .map(|(power, _)| power)
    };
    let scale: Option<u128> = match unit.to_ascii_lowercase().as_bytes() {
        [] | [b'b'] => Some(1),
        [prefix, b'b'] => power(*prefix).map(|power| 1000u128.pow(power)),
        [prefix, b'i', b'b'] | [prefix, b'i'] => power(*prefix).map(|power| 1024u128.pow(power)),
        _ => None,
    };
    (scale.filter(|_| rest.is_empty()))
        .and_then(|scale| u64::try_from(scaled(number, scale)?).ok())
        .ok_or_else(|| UnitError::Size(text.to_owned()))
}

/// Splits off a number and the unit after it.
fn split_term(text: &str) -> (&str, &str, &str) {
    let split =
        |text: &'_ str, keep: fn(char) -> bool| text.find(|c| !keep(c)).unwrap_or(text.len());
    let (number, rest) = text.split_at(split(text, |c| c.is_ascii_digit() || c == '.'));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(split(rest, |c| c.is_ascii_alphabetic()));
    (number, unit, rest.trim_start())
}

/// A decimal number times `scale`, in integers so that `0.1s` is exact. Saturates.
fn scaled(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.len() + fraction.len() == 0 || fraction.contains('.') {
        return None;
    }
    let value = |digits: &str| {
        (digits.bytes()).fold(0u128, |sum, digit| {
            sum.saturating_mul(10).saturating_add((digit - b'0').into())
        })
    };
    let fraction = &fraction[..fraction.len().min(18)];
    let part = value(fraction) * scale / 10u128.pow(fraction.len() as u32);
    Some(value(whole).saturating_mul(scale).saturating_add(part))
}
