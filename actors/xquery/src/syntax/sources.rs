//! Holds the text of a query and its modules, and turns offsets into lines and columns.

use super::ast::Offset;
use crate::error::{Error, Result};
use crate::name::is_xml_char;

/// The most text in one query with its modules. Generated queries with long literal lists reach
/// a few hundred kilobytes; compiling takes about a hundred times the text in memory.
pub const MAX_QUERY_BYTES: usize = 2 << 20;

#[derive(Debug, Default)]
pub struct Sources {
    modules: Vec<(Offset, String)>,
}

impl Sources {
    /// The bytes of all modules, with one between each two.
    pub fn size(&self) -> usize {
        self.modules
            .last()
            .map_or(0, |(at, text)| *at as usize + text.len() + 1)
    }

    /// Adds a module, with line ends normalised as in XML, and returns where it starts.
    pub fn add(&mut self, text: &str) -> Result<Offset> {
        let start = self.size();
        if start + text.len() > MAX_QUERY_BYTES {
            let limit = MAX_QUERY_BYTES >> 20;
            return Err(Error::new(
                "XPDY0130",
                format!("the query is longer than {limit} MiB"),
            ));
        }
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let text = worldtree_text::with_plain_line_ends(text).into_owned();
        let illegal = text.char_indices().find(|(_, c)| !is_xml_char(*c));
        self.modules.push((start as Offset, text));
        match illegal {
            None => Ok(start as Offset),
            Some((at, c)) => {
                let message = format!("U+{:04X} is not allowed in a query", c as u32);
                Err(self.locate(Error::new("XPST0003", message), (start + at) as Offset))
            }
        }
    }

    /// The start and text of the module that holds `at`.
    pub fn module(&self, at: Offset) -> (Offset, &str) {
        let module = self.modules.iter().rfind(|(start, _)| *start <= at);
        module.map_or((0, ""), |(start, text)| (*start, text))
    }

    /// Gives an error the line and column of `at`, unless it has a place already.
    #[cold]
    pub fn locate(&self, error: Error, at: Offset) -> Error {
        if error.position().is_some() {
            return error;
        }
        let (start, text) = self.module(at);
        let before = text.get(..(at - start) as usize).unwrap_or(text);
        let line = before.bytes().filter(|byte| *byte == b'\n').count() + 1;
        let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
        error.at(line as u32, column as u32)
    }
}
