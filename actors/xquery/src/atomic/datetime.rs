//! Dates and times in the proleptic Gregorian calendar.

use std::fmt;

use super::duration::{DAY, HOUR, MINUTE, SECOND, fraction_nanos, write_fraction};
use super::{AtomicType, Duration};
use crate::error::{Error, Result, err};

/// Minutes east of UTC.
pub type Timezone = i16;

/// The value of any date or time type. Fields that the type lacks hold those of 1972-01-01T00:00,
/// which is in a leap year, so that every `xs:gMonthDay` is a real day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DateTime {
    pub year: i32,
    pub month: u8,
    pub day: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
    pub nanos: u32,
    pub timezone: Option<Timezone>,
}

const REFERENCE: DateTime = DateTime {
    year: 1972,
    month: 1,
    day: 1,
    hour: 0,
    minute: 0,
    second: 0,
    nanos: 0,
    timezone: None,
};
const DAYS_PER_400_YEARS: i64 = 146_097;
/// Days from 0000-03-01 to 1970-01-01.
const EPOCH_SHIFT: i64 = 719_468;

fn overflow() -> Error {
    err!(FODT0001, "the year is out of range")
}

pub(crate) fn days_in_month(year: i32, month: u8) -> u8 {
    match month {
        2 => 28 + u8::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// Days since 1970-01-01. Years are counted from March, which puts the leap day last.
pub(crate) fn days_from_civil(year: i64, month: u8, day: u8) -> i64 {
    let year = year - i64::from(month <= 2);
    let day_of_year = (153 * ((i64::from(month) + 9) % 12) + 2) / 5 + i64::from(day) - 1;
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + day_of_year - EPOCH_SHIFT
}

fn civil_from_days(days: i64) -> (i64, u8, u8) {
    let mut year = 1971 + (days * 400).div_euclid(DAYS_PER_400_YEARS);
    while days_from_civil(year, 3, 1) > days {
        year -= 1;
    }
    let day_of_year = days - days_from_civil(year, 3, 1);
    let from_march = (5 * day_of_year + 2) / 153;
    let day = day_of_year - (153 * from_march + 2) / 5 + 1;
    (
        year + from_march / 10,
        ((from_march + 2) % 12 + 1) as u8,
        day as u8,
    )
}

/// Which of the year, the month, the day and the time of day a type has.
fn fields_of(of: AtomicType) -> (bool, bool, bool, bool) {
    match of {
        AtomicType::Date => (true, true, true, false),
        AtomicType::Time => (false, false, false, true),
        AtomicType::GYearMonth => (true, true, false, false),
        AtomicType::GYear => (true, false, false, false),
        AtomicType::GMonthDay => (false, true, true, false),
        AtomicType::GMonth => (false, true, false, false),
        AtomicType::GDay => (false, false, true, false),
        _ => (true, true, true, true),
    }
}

impl DateTime {
    /// The moment `nanos` after 1970-01-01T00:00Z, as seen in `timezone`.
    pub fn from_unix_nanos(nanos: i128, timezone: Timezone) -> Result<Self> {
        Self::from_local(nanos + i128::from(timezone) * MINUTE, Some(timezone))
    }

    fn from_local(nanos: i128, timezone: Option<Timezone>) -> Result<Self> {
        let (days, time) = (nanos.div_euclid(DAY), nanos.rem_euclid(DAY));
        if days.abs() > i128::from(i32::MAX) * 366 {
            return Err(overflow());
        }
        let (year, month, day) = civil_from_days(days as i64);
        Ok(Self {
            year: year.try_into().map_err(|_| overflow())?,
            month,
            day,
            hour: (time / HOUR) as u8,
            minute: (time % HOUR / MINUTE) as u8,
            second: (time % MINUTE / SECOND) as u8,
            nanos: (time % SECOND) as u32,
            timezone,
        })
    }

    /// Days since 1970-01-01, by the value's own clock.
    pub fn days(self) -> i64 {
        days_from_civil(self.year.into(), self.month, self.day)
    }

    fn local_nanos(self) -> i128 {
        let minutes = (self.days() * 24 + i64::from(self.hour)) * 60 + i64::from(self.minute);
        i128::from(minutes * 60 + i64::from(self.second)) * SECOND + i128::from(self.nanos)
    }

    /// Nanoseconds since 1970-01-01T00:00Z. A value without a timezone is taken to be in `implicit`.
    pub fn unix_nanos(self, implicit: Timezone) -> i128 {
        self.local_nanos() - i128::from(self.timezone.unwrap_or(implicit)) * MINUTE
    }

    /// Resets the fields that the type does not have.
    pub fn restrict(self, to: AtomicType) -> Self {
        let (year, month, day, time) = fields_of(to);
        let pick = |has| if has { self } else { REFERENCE };
        let (year, month, day) = (pick(year).year, pick(month).month, pick(day).day);
        Self {
            year,
            month,
            day,
            timezone: self.timezone,
            ..pick(time)
        }
    }

    /// The same moment in another timezone. If either is absent, the clock reading stays.
    pub fn adjust(self, timezone: Option<Timezone>) -> Result<Self> {
        match (self.timezone, timezone) {
            (Some(_), Some(to)) => Self::from_unix_nanos(self.unix_nanos(0), to),
            _ => Ok(Self { timezone, ..self }),
        }
    }

    /// Adds the months, keeping the day inside the month, and then the rest.
    pub fn plus(self, duration: Duration) -> Result<Self> {
        let months = i128::from(self.year) * 12 + i128::from(self.month) - 1 + duration.months();
        let year = months.div_euclid(12).try_into().map_err(|_| overflow())?;
        let month = months.rem_euclid(12) as u8 + 1;
        let moved = Self {
            year,
            month,
            day: self.day.min(days_in_month(year, month)),
            ..self
        };
        Self::from_local(moved.local_nanos() + duration.nanos(), self.timezone)
    }

    /// `None` means that the text is not a value of this type.
    pub(super) fn parse(text: &str, of: AtomicType) -> Result<Option<Self>> {
        let Some((mut value, year)) = Scanner(text).fields(of) else {
            return Ok(None);
        };
        if let Some(year) = year {
            value.year = year.parse().map_err(|_| overflow())?;
        }
        let end_of_day = (value.hour, value.minute, value.second, value.nanos) == (24, 0, 0, 0);
        let valid = (1..=12).contains(&value.month)
            && (1..=days_in_month(value.year, value.month)).contains(&value.day)
            && (end_of_day || (value.hour < 24 && value.minute < 60 && value.second < 60))
            && (of != AtomicType::DateTimeStamp || value.timezone.is_some());
        if valid && end_of_day {
            value = Self::from_local(value.local_nanos(), value.timezone)?.restrict(of);
        }
        Ok(valid.then_some(value))
    }

    pub(super) fn write(self, f: &mut fmt::Formatter<'_>, of: AtomicType) -> fmt::Result {
        let (year, month, day, time) = fields_of(of);
        if year {
            write!(
                f,
                "{}{:04}",
                if self.year < 0 { "-" } else { "" },
                self.year.unsigned_abs()
            )?;
        } else if !time {
            f.write_str(if month { "-" } else { "--" })?;
        }
        if month {
            write!(f, "-{:02}", self.month)?;
        }
        if day {
            write!(f, "-{:02}", self.day)?;
        }
        if time {
            let mark = if day { "T" } else { "" };
            write!(
                f,
                "{mark}{:02}:{:02}:{:02}",
                self.hour, self.minute, self.second
            )?;
            write_fraction(f, self.nanos)?;
        }
        self.timezone
            .map_or(Ok(()), |timezone| write_timezone(f, timezone))
    }
}

pub(crate) fn write_timezone(out: &mut impl fmt::Write, timezone: Timezone) -> fmt::Result {
    let (sign, minutes) = (
        if timezone < 0 { '-' } else { '+' },
        timezone.unsigned_abs(),
    );
    if minutes == 0 {
        out.write_char('Z')
    } else {
        write!(out, "{sign}{:02}:{:02}", minutes / 60, minutes % 60)
    }
}

/// The text that has not been read yet.
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// The fields, unchecked, with the year as text, since it may be too large.
    fn fields(mut self, of: AtomicType) -> Option<(DateTime, Option<&'a str>)> {
        let (has_year, month, day, time) = fields_of(of);
        let (mut value, mut year) = (REFERENCE, None);
        if has_year {
            year = Some(self.year()?);
        } else if !time {
            self.skip(if month { "-" } else { "--" })?;
        }
        if month {
            value.month = self.two_digits_after("-")?;
        }
        if day {
            value.day = self.two_digits_after("-")?;
        }
        if time {
            value.hour = self.two_digits_after(if day { "T" } else { "" })?;
            value.minute = self.two_digits_after(":")?;
            value.second = self.two_digits_after(":")?;
            if self.skip(".").is_some() {
                value.nanos =
                    fraction_nanos(Some(self.digits()).filter(|digits| !digits.is_empty())?);
            }
        }
        if !self.0.is_empty() {
            value.timezone = Some(self.timezone()?);
        }
        self.0.is_empty().then_some((value, year))
    }

    fn skip(&mut self, mark: &str) -> Option<()> {
        self.0 = self.0.strip_prefix(mark)?;
        Some(())
    }

    fn digits(&mut self) -> &'a str {
        let digits;
        (digits, self.0) = self
            .0
            .split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        digits
    }

    fn two_digits_after(&mut self, mark: &str) -> Option<u8> {
        self.skip(mark)?;
        Some(self.digits())
            .filter(|digits| digits.len() == 2)?
            .parse()
            .ok()
    }

    fn year(&mut self) -> Option<&'a str> {
        let start = self.0;
        self.skip("-");
        let digits = self.digits();
        let valid = digits.len() == 4 || (digits.len() > 4 && !digits.starts_with('0'));
        valid.then(|| &start[..start.len() - self.0.len()])
    }

    fn timezone(&mut self) -> Option<Timezone> {
        if self.skip("Z").is_some() {
            return Some(0);
        }
        let (mark, sign) = if self.0.starts_with('-') {
            ("-", -1)
        } else {
            ("+", 1)
        };
        let (hours, minutes) = (self.two_digits_after(mark)?, self.two_digits_after(":")?);
        let total = i16::from(hours) * 60 + i16::from(minutes);
        (minutes < 60 && total <= 14 * 60).then_some(sign * total)
    }
}
