//! Reads a trace of moves and lookups from CSV.

use csv::{ReaderBuilder, StringRecord};
use indexmap::IndexSet;
use worldtree_location::Handle;
use worldtree_topology::{DomainId, Topology};

use super::spelling::Millis;
use super::times::{TimeFormat, Times};

const COLUMNS: [&str; 4] = ["time", "op", "handle", "domain"];
const SEPARATORS: [u8; 5] = *b",;\t| ";
/// Room for a title and notes above the header.
const MAX_LINES_ABOVE_HEADER: usize = 100;
/// Far above any real row, and keeps a file without line ends from being split into cells.
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TraceError {
    #[error("line {line}: {problem}")]
    Line { line: u64, problem: String },
    #[error("found no header; a trace begins with the line `time,op,handle,domain`")]
    NoHeader,
    #[error("there are no rows under the header")]
    NoRows,
}

impl TraceError {
    pub(super) fn at(line: u64, problem: impl ToString) -> Self {
        Self::Line {
            line,
            problem: problem.to_string(),
        }
    }
}

/// Shows a cell in a message, cut short if it is long.
pub(super) fn quoted(cell: &str) -> String {
    match cell.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &cell[..end]),
        None => format!("{cell:?}"),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Op {
    Move,
    Lookup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Event {
    pub time: Millis,
    pub op: Op,
    /// An index into [`Trace::handles`].
    pub object: usize,
    pub domain: DomainId,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Trace {
    pub(super) handles: IndexSet<Handle>,
    /// In order of time. Events of one instant keep the order of their rows.
    pub(super) events: Vec<Event>,
}

impl Trace {
    /// Handles that are looked up and that no row moves. Most likely they are misspelt.
    pub(crate) fn strangers(&self) -> Vec<&Handle> {
        let mut moved = vec![false; self.handles.len()];
        for event in &self.events {
            moved[event.object] |= event.op == Op::Move;
        }
        let handles = self.handles.iter().zip(moved);
        handles
            .filter_map(|(handle, moved)| (!moved).then_some(handle))
            .collect()
    }

    pub(crate) fn parse(
        text: &str,
        topology: &Topology,
        format: Option<TimeFormat>,
    ) -> Result<Self, TraceError> {
        if let Some(index) = text.lines().position(|line| line.len() > MAX_LINE_BYTES) {
            return Err(TraceError::at(
                index as u64 + 1,
                "the line is longer than 1 MiB",
            ));
        }
        let header = Header::find(text)?;
        let mut trace = Self {
            handles: IndexSet::new(),
            events: Vec::new(),
        };
        let mut times = Times::default();
        let mut lines = LineCounter {
            rest: header.rows,
            offset: 0,
            line: header.line + 1,
        };
        let mut rows = reader(header.rows, header.separator);
        let mut row = StringRecord::new();
        while rows
            .read_record(&mut row)
            .map_err(|error| TraceError::at(lines.line, error))?
        {
            let line = lines.row_at(
                row.position()
                    .map_or(0, |position| position.byte() as usize),
            );
            let in_line = |problem| TraceError::at(line, problem);
            if let Some([time, op, handle, domain]) = header.cells(&row).map_err(in_line)? {
                times.push(time, line)?;
                trace.push(op, handle, domain, topology).map_err(in_line)?;
            }
        }
        if trace.events.is_empty() {
            return Err(TraceError::NoRows);
        }
        for (event, time) in trace.events.iter_mut().zip(times.settle(format)?) {
            event.time = time;
        }
        trace.events.sort_by_key(|event| event.time);
        Ok(trace)
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len()
    }

    fn push(
        &mut self,
        op: &str,
        handle: &str,
        domain: &str,
        topology: &Topology,
    ) -> Result<(), String> {
        let op = parse_op(op)
            .ok_or_else(|| format!("the op {} is neither `move` nor `lookup`", quoted(op)))?;
        let handle = Handle::parse(handle).map_err(|error| error.to_string())?;
        let domain = match op {
            Op::Move => topology.resolve_leaf(domain),
            Op::Lookup => topology.resolve(domain),
        };
        self.events.push(Event {
            time: 0,
            op,
            domain: domain.map_err(|error| error.to_string())?.id,
            object: self.handles.insert_full(handle).0,
        });
        Ok(())
    }
}

fn parse_op(cell: &str) -> Option<Op> {
    let ops = [("move", Op::Move), ("lookup", Op::Lookup)];
    ops.into_iter()
        .find(|(name, _)| cell.eq_ignore_ascii_case(name))
        .map(|(_, op)| op)
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes())
}

/// Drops the padding around a cell, and the quotes that padding hides from the CSV reader.
fn clean(cell: &str) -> &str {
    let bare =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    let unquoted = bare
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| bare.len() < cell.len()).unwrap_or(bare)
}

/// Finds a row's line. The CSV reader's own count starts at the blank lines above the row.
struct LineCounter<'a> {
    rest: &'a str,
    offset: usize,
    line: u64,
}

impl LineCounter<'_> {
    fn row_at(&mut self, offset: usize) -> u64 {
        let row = self
            .rest
            .get(offset.saturating_sub(self.offset)..)
            .unwrap_or_default();
        let row = row.trim_start_matches('\n');
        let passed = &self.rest[..self.rest.len() - row.len()];
        self.line += passed.matches('\n').count() as u64;
        self.offset += passed.len();
        self.rest = row;
        self.line
    }
}

struct Header<'a> {
    line: u64,
    separator: u8,
    /// Where each of [`COLUMNS`] is.
    positions: [usize; 4],
    width: usize,
    /// The text below the header.
    rows: &'a str,
}

impl<'a> Header<'a> {
    fn find(text: &'a str) -> Result<Self, TraceError> {
        let (mut end, mut near_miss) = (0, None);
        for (content, line) in text
            .split_inclusive('\n')
            .take(MAX_LINES_ABOVE_HEADER + 1)
            .zip(1..)
        {
            end += content.len();
            for separator in SEPARATORS {
                let Some(Ok(names)) = reader(content, separator).into_records().next() else {
                    continue;
                };
                match Self::positions(&names) {
                    Ok(positions) => {
                        let (width, rows) = (names.len(), &text[end..]);
                        return Ok(Self {
                            line,
                            separator,
                            positions,
                            width,
                            rows,
                        });
                    }
                    Err(Some(problem)) => {
                        near_miss = near_miss.or(Some(TraceError::at(line, problem)))
                    }
                    Err(None) => {}
                }
            }
        }
        Err(near_miss.unwrap_or(TraceError::NoHeader))
    }

    /// Fails with a reason if the row looks like an attempt at a header.
    fn positions(names: &StringRecord) -> Result<[usize; 4], Option<String>> {
        let found = COLUMNS.map(|column| {
            let is_column = |name| {
                clean(name)
                    .trim_start_matches('#')
                    .eq_ignore_ascii_case(column)
            };
            (0..names.len())
                .filter(|&index| is_column(&names[index]))
                .collect::<Vec<_>>()
        });
        if found.iter().filter(|places| !places.is_empty()).count() < 2 {
            return Err(None);
        }
        match COLUMNS
            .iter()
            .zip(&found)
            .find(|(_, places)| places.len() != 1)
        {
            None => Ok(found.map(|places| places[0])),
            Some((column, places)) => Err(Some(format!(
                "the header has {} column `{column}`; it needs time, op, handle and domain, once each",
                if places.is_empty() {
                    "no"
                } else {
                    "more than one"
                }
            ))),
        }
    }

    /// The row's cells in the order of [`COLUMNS`], or nothing for a row that holds no event.
    fn cells<'r>(&self, row: &'r StringRecord) -> Result<Option<[&'r str; 4]>, String> {
        let cells = self
            .positions
            .map(|index| clean(row.get(index).unwrap_or_default()));
        let is_blank = |cell| clean(cell).is_empty();
        let is_comment = row.as_slice().starts_with('#') && parse_op(cells[1]).is_none();
        // Files that were joined end to end repeat their header.
        let is_header = cells
            .iter()
            .zip(COLUMNS)
            .all(|(cell, name)| cell.eq_ignore_ascii_case(name));
        if row.iter().all(is_blank) || is_comment || is_header {
            return Ok(None);
        }
        if row.iter().any(|cell| cell.contains('\n')) && row.len() < self.width {
            return Err("a quote is opened and never closed".to_owned());
        }
        if !row.iter().skip(self.width).all(is_blank) {
            return Err(format!(
                "the row has {} cells and the header {}; put quotes around a value that holds {:?}",
                row.len(),
                self.width,
                char::from(self.separator)
            ));
        }
        match cells.iter().zip(COLUMNS).find(|(cell, _)| cell.is_empty()) {
            Some((_, column)) => Err(format!("the row has no {column}")),
            None => Ok(Some(cells)),
        }
    }
}
