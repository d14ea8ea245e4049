//! Reads the dates of mail and HTTP headers, for `fn:parse-ietf-date`.

use super::{MONTHS, WEEKDAYS};
use crate::atomic::{Atomic, AtomicType, excerpt, trim_whitespace, write_timezone};
use crate::error::{Result, err};
use crate::name::is_xml_space;

/// Names of timezones and their hours from UTC. A name comes before any that is a prefix of it.
const ZONES: [(&str, i16); 11] = [
    ("utc", 0),
    ("ut", 0),
    ("gmt", 0),
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
];

pub(crate) fn parse_ietf_date(text: &str) -> Result<Atomic> {
    let lower = trim_whitespace(text).to_ascii_lowercase();
    let value = Scanner(&lower)
        .date_time()
        .and_then(|iso| Atomic::string(iso).cast(AtomicType::DateTime).ok());
    value.ok_or_else(|| {
        err!(
            FORG0010,
            "\"{}\" is not a date as mail and HTTP write them",
            excerpt(text)
        )
    })
}

/// The text that has not been read yet, in lower case.
#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// The same moment in the form of `xs:dateTime`, whose cast checks the ranges.
    fn date_time(mut self) -> Option<String> {
        if WEEKDAYS
            .iter()
            .any(|name| self.eat(name) || self.eat(&name[..3]))
        {
            self.eat(",");
            self.space()?;
        }
        let (day, month, year, time);
        if let Some(first) = self.month() {
            month = first;
            self.separator()?;
            day = self.digits(&[1, 2])?;
            self.space()?;
            time = self.time()?;
            self.space()?;
            year = self.digits(&[2, 4])?;
        } else {
            day = self.digits(&[1, 2])?;
            self.separator()?;
            month = self.month()?;
            self.separator()?;
            year = self.digits(&[2, 4])?;
            self.space()?;
            time = self.time()?;
        }
        let century = if year.len() == 2 { "19" } else { "" };
        self.0
            .is_empty()
            .then(|| format!("{century}{year}-{month:02}-{day:0>2}T{time}"))
    }

    fn eat(&mut self, word: &str) -> bool {
        self.0
            .strip_prefix(word)
            .map(|rest| self.0 = rest)
            .is_some()
    }

    /// Runs `read`, and takes nothing if it fails.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    fn space(&mut self) -> Option<()> {
        self.0 = self
            .0
            .strip_prefix(is_xml_space)?
            .trim_start_matches(is_xml_space);
        Some(())
    }

    fn separator(&mut self) -> Option<()> {
        let (spaced, dashed) = (self.space().is_some(), self.eat("-"));
        self.space();
        (spaced || dashed).then_some(())
    }

    /// A run of digits of one of these lengths; with none given, of any length above zero.
    fn digits(&mut self, lengths: &[usize]) -> Option<&'a str> {
        let digits;
        (digits, self.0) = self
            .0
            .split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        (lengths.contains(&digits.len()) || (lengths.is_empty() && !digits.is_empty()))
            .then_some(digits)
    }

    fn month(&mut self) -> Option<usize> {
        MONTHS
            .iter()
            .position(|name| self.eat(&name[..3]))
            .map(|index| index + 1)
    }

    fn time(&mut self) -> Option<String> {
        let hours = self.digits(&[1, 2])?;
        let minutes = self.eat(":").then(|| self.digits(&[2]))??;
        let (mut seconds, mut fraction) = ("00", "0");
        if self.eat(":") {
            seconds = self.digits(&[2])?;
            if self.eat(".") {
                fraction = self.digits(&[])?;
            }
        }
        let mut time = format!("{hours:0>2}:{minutes}:{seconds}.{fraction}");
        write_timezone(&mut time, self.attempt(Self::timezone).unwrap_or(0)).ok()?;
        Some(time)
    }

    fn zone_name(&mut self) -> Option<i16> {
        self.space();
        ZONES
            .iter()
            .find(|(name, _)| self.eat(name))
            .map(|(_, hours)| hours * 60)
    }

    fn timezone(&mut self) -> Option<i16> {
        if let Some(zone) = self.zone_name() {
            return Some(zone);
        }
        let sign = if self.eat("-") {
            -1
        } else {
            self.eat("+").then_some(1)?
        };
        let digits = self.digits(&[1, 2, 3, 4])?;
        let (hours, mut minutes) = if digits.len() > 2 {
            digits.split_at(digits.len() - 2)
        } else {
            (digits, "0")
        };
        if digits.len() <= 2 && self.eat(":") {
            minutes = self.attempt(|ahead| ahead.digits(&[2])).unwrap_or("0");
        }
        self.attempt(|ahead| {
            ahead.space();
            ahead.eat("(").then(|| ahead.zone_name())??;
            ahead.space();
            ahead.eat(")").then_some(())
        });
        let minutes = minutes
            .parse::<i16>()
            .ok()
            .filter(|&minutes| minutes < 60)?;
        Some(sign * (hours.parse::<i16>().ok()? * 60 + minutes))
    }
}
