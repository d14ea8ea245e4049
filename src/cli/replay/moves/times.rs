//! Settles what a whole column of times means, or says why that cannot be known.

use super::spelling::{self, Meaning, Millis, Zone};
use crate::table::{TableError, quoted};

/// How to read times that could be read in two ways.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum TimeFormat {
    /// 01/02/2015 is 1 February
    DayFirst,
    /// 01/02/2015 is 2 January
    MonthFirst,
    /// Numbers count seconds
    Seconds,
    /// Numbers are days: 42005.5 as spreadsheets count them, or 20150101
    Days,
}

/// A cell to point at in a message.
#[derive(Clone)]
struct Cell {
    line: u64,
    text: String,
}

impl Cell {
    fn error(&self, problem: &str) -> TableError {
        TableError::at(self.line, format!("the time {} {problem}", self.text))
    }
}

/// The evidence for and against the two readings of one kind of spelling.
#[derive(Default)]
struct Evidence {
    differs: Option<Cell>,
    against: [Option<Cell>; 2],
}

impl Evidence {
    fn add(&mut self, readings: [Option<Millis>; 2], cell: impl Fn() -> Cell) {
        let slot = match readings {
            [None, _] => &mut self.against[0],
            [_, None] => &mut self.against[1],
            [a, b] if a != b => &mut self.differs,
            _ => return,
        };
        slot.get_or_insert_with(cell);
    }

    /// The index of the reading that holds for the whole column.
    fn verdict(&self, chosen: Option<usize>, doubt: &str) -> Result<usize, TableError> {
        match (chosen, &self.against, &self.differs) {
            (Some(chosen), against, _) => match &against[chosen] {
                Some(cell) => Err(cell.error("does not fit --time-format")),
                None => Ok(chosen),
            },
            (None, [Some(one), Some(other)], _) => Err(one.error(&format!(
                "has the month first, but {} on line {} has the day first; use one order",
                other.text, other.line
            ))),
            (None, [Some(_), None], _) => Ok(1),
            (None, [None, None], Some(cell)) => Err(cell.error(doubt)),
            _ => Ok(0),
        }
    }
}

/// A column of times being read.
#[derive(Default)]
pub(super) struct Times {
    meanings: Vec<Meaning>,
    /// Neighbouring rows often share their time, and parsing it is the dearest part of a row.
    last_text: String,
    dates: Evidence,
    numbers: Evidence,
    without_zone: Option<Cell>,
    with_offset: Option<Cell>,
}

impl Times {
    pub(super) fn push(&mut self, text: &str, line: u64) -> Result<(), TableError> {
        if let Some(&last) = self.meanings.last().filter(|_| text == self.last_text) {
            self.meanings.push(last);
            return Ok(());
        }
        let cell = || Cell {
            line,
            text: quoted(text),
        };
        let (meaning, zone) = spelling::parse(text).ok_or_else(|| {
            cell().error("is not understood; write it like 2015-01-31T13:05:00Z, or in seconds")
        })?;
        match meaning {
            Meaning::Certain(_) => {}
            Meaning::Date(readings) => self.dates.add(readings, cell),
            Meaning::Number(readings) => self.numbers.add(readings, cell),
        }
        match zone {
            Zone::Unstated => drop(self.without_zone.get_or_insert_with(cell)),
            Zone::Other => drop(self.with_offset.get_or_insert_with(cell)),
            Zone::Utc => {}
        }
        text.clone_into(&mut self.last_text);
        self.meanings.push(meaning);
        Ok(())
    }

    /// The instants, in the order they were pushed.
    pub(super) fn settle(
        self,
        format: Option<TimeFormat>,
    ) -> Result<impl Iterator<Item = Millis>, TableError> {
        if let (Some(bare), Some(zoned)) = (&self.without_zone, &self.with_offset) {
            return Err(bare.error(&format!(
                "has no zone, but {} on line {} has one; give every time a zone, or none",
                zoned.text, zoned.line
            )));
        }
        let among = |formats: [TimeFormat; 2]| formats.iter().position(|f| Some(*f) == format);
        let date = self.dates.verdict(
            among([TimeFormat::DayFirst, TimeFormat::MonthFirst]),
            "is ambiguous: the day or the month could come first; \
             say which with --time-format day-first or --time-format month-first",
        )?;
        let number = self.numbers.verdict(
            among([TimeFormat::Seconds, TimeFormat::Days]),
            "is ambiguous: it could count seconds, or be a day as spreadsheets write it; \
             say which with --time-format seconds or --time-format days",
        )?;
        // A verdict names a reading that every row has, so nothing is filtered out.
        Ok(self
            .meanings
            .into_iter()
            .filter_map(move |meaning| match meaning {
                Meaning::Certain(millis) => Some(millis),
                Meaning::Date(readings) => readings[date],
                Meaning::Number(readings) => readings[number],
            }))
    }
}
