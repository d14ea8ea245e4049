//! Reads CSV files as people save them: with any separator, under a title, and with columns in any order.

pub(crate) mod round_trips;
pub(crate) mod text;

use csv::{ReaderBuilder, StringRecord};

const SEPARATORS: [u8; 5] = *b",;\t| ";
/// Room for a title and notes above the header.
const MAX_LINES_ABOVE_HEADER: usize = 100;
/// Far above any real row, and keeps a file without line ends from being split into cells.
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TableError {
    #[error("line {line}: {problem}")]
    Line { line: u64, problem: String },
    #[error("found no header; the file begins with the line `{0}`")]
    NoHeader(String),
    #[error("there are no rows under the header")]
    NoRows,
}

impl TableError {
    pub(crate) fn at(line: u64, problem: impl ToString) -> Self {
        Self::Line {
            line,
            problem: problem.to_string(),
        }
    }
}

/// Shows a cell in a message, cut short if it is long.
pub(crate) fn quoted(cell: &str) -> String {
    match cell.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &cell[..end]),
        None => format!("{cell:?}"),
    }
}

/// Gives `take` the cells of each row in the order of `columns`, with its line. A row that starts with `#`
/// is a comment, unless `is_data` says otherwise.
pub(crate) fn read_rows<const N: usize>(
    text: &str,
    columns: [&'static str; N],
    is_data: impl Fn([&str; N]) -> bool,
    mut take: impl FnMut([&str; N], u64) -> Result<(), TableError>,
) -> Result<(), TableError> {
    if let Some(index) = text.lines().position(|line| line.len() > MAX_LINE_BYTES) {
        return Err(TableError::at(
            index as u64 + 1,
            "the line is longer than 1 MiB",
        ));
    }
    let header = Header::find(text, columns)?;
    let mut lines = LineCounter {
        rest: header.rows,
        offset: 0,
        line: header.line + 1,
    };
    let (mut rows, mut row, mut outcome) = (
        reader(header.rows, header.separator),
        StringRecord::new(),
        Err(TableError::NoRows),
    );
    while rows
        .read_record(&mut row)
        .map_err(|error| TableError::at(lines.line, error))?
    {
        let line = lines.row_at(
            row.position()
                .map_or(0, |position| position.byte() as usize),
        );
        if let Some(cells) = header
            .cells(&row, &is_data)
            .map_err(|problem| TableError::at(line, problem))?
        {
            outcome = Ok(take(cells, line)?);
        }
    }
    outcome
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

struct Header<'a, const N: usize> {
    columns: [&'static str; N],
    line: u64,
    separator: u8,
    /// Where each of the columns is.
    positions: [usize; N],
    width: usize,
    /// The text below the header.
    rows: &'a str,
}

impl<'a, const N: usize> Header<'a, N> {
    fn find(text: &'a str, columns: [&'static str; N]) -> Result<Self, TableError> {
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
                match Self::positions(&names, columns) {
                    Ok(positions) => {
                        let (width, rows) = (names.len(), &text[end..]);
                        return Ok(Self {
                            columns,
                            line,
                            separator,
                            positions,
                            width,
                            rows,
                        });
                    }
                    Err(Some(problem)) => {
                        near_miss = near_miss.or(Some(TableError::at(line, problem)))
                    }
                    Err(None) => {}
                }
            }
        }
        Err(near_miss.unwrap_or(TableError::NoHeader(columns.join(","))))
    }

    /// Fails with a reason if the row looks like an attempt at a header.
    fn positions(names: &StringRecord, columns: [&str; N]) -> Result<[usize; N], Option<String>> {
        let found = columns.map(|column| {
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
        match columns
            .iter()
            .zip(&found)
            .find(|(_, places)| places.len() != 1)
        {
            None => Ok(found.map(|places| places[0])),
            Some((column, places)) => Err(Some(format!(
                "the header has {} column `{column}`; it needs {} and {}, once each",
                if places.is_empty() {
                    "no"
                } else {
                    "more than one"
                },
                columns[..N - 1].join(", "),
                columns[N - 1]
            ))),
        }
    }

    /// The row's cells in the order of the columns, or nothing for a row that holds no data.
    fn cells<'r>(
        &self,
        row: &'r StringRecord,
        is_data: impl Fn([&str; N]) -> bool,
    ) -> Result<Option<[&'r str; N]>, String> {
        let cells = self
            .positions
            .map(|index| clean(row.get(index).unwrap_or_default()));
        let is_blank = |cell| clean(cell).is_empty();
        let is_comment = row.as_slice().starts_with('#') && !is_data(cells);
        // Files that were joined end to end repeat their header.
        let is_header = cells
            .iter()
            .zip(self.columns)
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
        match cells
            .iter()
            .zip(self.columns)
            .find(|(cell, _)| cell.is_empty())
        {
            Some((_, column)) => Err(format!("the row has no {column}")),
            None => Ok(Some(cells)),
        }
    }
}
