//! The timestamps of soft state: how they are written, and their defaults.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::{Clock, Time};
use worldtree_topology::parse_duration;

/// How long a tuple stays if its provider does not say.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);
/// The end of the year 9999. A larger number is most likely in milliseconds.
const MAX_SECONDS: f64 = 253_402_300_799.999;

/// Unix milliseconds, or infinity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(pub u64);

impl Stamp {
    pub const ZERO: Self = Self(0);
    pub const INFINITY: Self = Self(u64::MAX);

    pub fn seconds(self) -> f64 {
        if self == Self::INFINITY {
            f64::INFINITY
        } else {
            self.0 as f64 / 1000.0
        }
    }

    #[must_use]
    pub fn plus(self, span: Duration) -> Self {
        Self(
            self.0
                .saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)),
        )
    }

    #[must_use]
    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(Self::ZERO.plus(span).0))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 / 1000, self.0 % 1000) {
            _ if *self == Self::INFINITY => f.write_str("INF"),
            (seconds, 0) => write!(f, "{seconds}"),
            (seconds, millis) => write!(f, "{seconds}.{millis:03}"),
        }
    }
}

/// A timestamp as a provider gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum When {
    At(Stamp),
    /// Milliseconds from the moment at which the tuple's registry takes it.
    In(i64),
}

impl When {
    pub fn after(span: Duration) -> Self {
        Self::In(span.as_millis().try_into().unwrap_or(i64::MAX))
    }

    /// How far ahead a relative time lies.
    pub fn span(self) -> Option<Duration> {
        match self {
            Self::At(_) => None,
            Self::In(millis) => u64::try_from(millis).ok().map(Duration::from_millis),
        }
    }

    pub(crate) fn at(self, now: Stamp) -> Stamp {
        match self {
            Self::At(stamp) => stamp,
            Self::In(millis) => Stamp(now.0.saturating_add_signed(millis)),
        }
    }
}

impl FromStr for When {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let unreadable = || {
            let shown: String = text.chars().take(40).collect();
            format!(
                "`{shown}` is not a time; write Unix seconds, 2030-01-31T12:00:00Z with its zone, +10m or infinity"
            )
        };
        let span = |rest| match parse_duration(rest) {
            Ok(span) if span.as_secs_f64() <= MAX_SECONDS => Ok(span.as_millis() as i64),
            _ => Err(unreadable()),
        };
        if ["inf", "infinity", "+inf", "+infinity"]
            .iter()
            .any(|word| text.eq_ignore_ascii_case(word))
        {
            return Ok(Self::At(Stamp::INFINITY));
        }
        if let Some(rest) = text.strip_prefix('+') {
            return span(rest).map(Self::In);
        }
        if let Some(rest) = text.strip_prefix('-') {
            return span(rest).map(|millis| Self::In(-millis));
        }
        let seconds = match text.parse::<f64>() {
            Ok(seconds) if seconds.is_finite() => seconds,
            _ => unix_seconds(text).ok_or_else(unreadable)?,
        };
        if seconds > MAX_SECONDS {
            return Err(format!(
                "{seconds} lies after the year 9999; give seconds, not milliseconds"
            ));
        }
        Ok(Self::At(Stamp((seconds * 1000.0).round() as u64)))
    }
}

/// Reads a date with its time and zone. jiff's own `Timestamp` ends a day before the year 9999 does.
fn unix_seconds(text: &str) -> Option<f64> {
    let pieces = jiff::fmt::temporal::Pieces::parse(text).ok()?;
    let local = pieces.date().to_datetime(pieces.time()?);
    let since = local.duration_since(jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0));
    let offset = i128::from(pieces.to_numeric_offset()?.seconds());
    Some((since.as_millis() - offset * 1000) as f64 / 1000.0)
}

impl fmt::Display for When {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::At(stamp) => stamp.fmt(f),
            Self::In(millis) => write!(f, "{millis:+}ms"),
        }
    }
}

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub time: Time,
    pub wall: Stamp,
}

impl Now {
    pub fn of(clock: &Clock) -> Self {
        Self {
            time: clock.now(),
            wall: Stamp(clock.wall().0),
        }
    }

    /// The point on the monotonic clock at which `stamp` passes, whatever the wall clock does.
    pub fn deadline(self, stamp: Stamp) -> Time {
        if stamp == Stamp::INFINITY {
            Time::NEVER
        } else {
            self.time + stamp.since(self.wall)
        }
    }
}

/// The timestamps of Figure 5.1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamps {
    /// When the provider last changed the content.
    pub ts1: Stamp,
    /// When the cache was last filled; zero if it is empty.
    pub tc: Stamp,
    /// Until when the content is valid.
    pub ts2: Stamp,
    /// Until when the link is alive.
    pub ts3: Stamp,
}

impl Stamps {
    /// Fills in what a provider left out. `ts1` is the default for TS1; TC stays zero.
    pub fn complete(given: [Option<When>; 3], ts1: Stamp, now: Stamp) -> Self {
        let [given1, given2, given3] = given.map(|when| when.map(|when| when.at(now)));
        let ts3 =
            given3.unwrap_or_else(|| now.plus(DEFAULT_LIFETIME).max(given2.unwrap_or_default()));
        let ts2 = given2.unwrap_or(ts3);
        Self {
            ts1: given1.unwrap_or(ts1.min(ts2)),
            tc: Stamp::ZERO,
            ts2,
            ts3,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time_is_read() {
        let now = Stamp(1_000_000);
        for (text, written) in [
            ("10", "10"),
            (" 1700000000.25 ", "1700000000.250"),
            ("1.7E9", "1700000000"),
            ("2023-11-14T23:13:20+01:00", "1700000000"),
            ("2023-11-14 22:13:20z", "1700000000"),
            ("+10m", "1600"),
            ("+30", "1030"),
            ("-500ms", "999.500"),
            ("Infinity", "INF"),
            ("INF", "INF"),
        ] {
            let when: When = text.parse().unwrap();
            assert_eq!(when.at(now).to_string(), written, "{text}");
            assert_eq!(when.to_string().parse(), Ok(when));
        }
        for text in [
            "",
            "NaN",
            "-inf",
            "1e999",
            "tomorrow",
            "01/02/2030",
            "2030-01-02T00:00:00",
            "1700000000000",
        ] {
            assert!(text.parse::<When>().is_err(), "{text}");
        }
    }

    #[test]
    fn times_end_with_the_year_9999() {
        for (last, next) in [
            ("253402300799.999", "253402300800"),
            ("9999-12-31T23:59:59.999Z", "9999-12-31T23:00:00-01:00"),
        ] {
            assert_eq!(last.parse(), Ok(When::At(Stamp(253_402_300_799_999))));
            let refusal = next.parse::<When>().unwrap_err();
            assert!(refusal.contains("after the year 9999"), "{refusal}");
        }
    }

    #[test]
    fn defaults_follow_what_is_given() {
        let complete = |given: [Option<i64>; 3]| {
            let stamps = Stamps::complete(
                given.map(|at| at.map(|s| When::In(s * 1000))),
                Stamp(9000),
                Stamp(9000),
            );
            [stamps.ts1, stamps.ts2, stamps.ts3].map(|stamp| stamp.0 / 1000)
        };
        assert_eq!(complete([None, None, None]), [9, 3609, 3609]);
        assert_eq!(complete([None, Some(10), None]), [9, 19, 3609]);
        assert_eq!(complete([None, Some(7200), None]), [9, 7209, 7209]);
        assert_eq!(complete([None, None, Some(10)]), [9, 19, 19]);
        assert_eq!(complete([None, Some(-2), None]), [7, 7, 3609]);
    }
}
