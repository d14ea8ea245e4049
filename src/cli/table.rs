//! Lays text out in aligned columns.

use std::fmt;

use anstyle::Style;
use unicode_width::UnicodeWidthStr;

use super::output::{self, DIM};

/// A table whose cells may hold users' text. A column with nothing in it is left out.
pub(crate) struct Table<const N: usize> {
    rows: Vec<[(Style, String); N]>,
}

impl<const N: usize> Table<N> {
    pub(crate) fn new(header: [&str; N]) -> Self {
        Self {
            rows: vec![header.map(|name| (DIM, name.to_owned()))],
        }
    }

    pub(crate) fn row(&mut self, cells: [&str; N]) {
        self.styled_row(cells.map(|cell| (Style::new(), cell)));
    }

    pub(crate) fn styled_row(&mut self, cells: [(Style, &str); N]) {
        self.rows
            .push(cells.map(|(style, cell)| (style, output::text(cell).into_owned())));
    }
}

impl<const N: usize> fmt::Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let columns: Vec<(usize, usize)> = (0..N)
            .filter(|&column| self.rows[1..].iter().any(|row| !row[column].1.is_empty()))
            .map(|column| {
                (
                    column,
                    self.rows
                        .iter()
                        .map(|row| row[column].1.width())
                        .max()
                        .unwrap_or(0),
                )
            })
            .collect();
        for (index, row) in self.rows.iter().enumerate() {
            if index > 0 {
                writeln!(f)?;
            }
            // Padding is owed until more text follows, so that no line ends in spaces.
            let mut owed = 0;
            for &(column, width) in &columns {
                let (style, cell) = &row[column];
                if !cell.is_empty() {
                    write!(f, "{:owed$}{style}{cell}{style:#}", "")?;
                    owed = 0;
                }
                owed += width - cell.width() + 2;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligns_wide_characters_and_shows_control_characters_as_text() {
        let mut table = Table::new(["NAME", "UNUSED", "NOTE"]);
        table.row(["東京都", "", "a\x1b[2Jb"]);
        table.row(["x", "", ""]);
        let plain = anstream::adapter::strip_str(&table.to_string()).to_string();
        assert_eq!(plain, "NAME    NOTE\n東京都  a\\u{1b}[2Jb\nx");
    }
}
