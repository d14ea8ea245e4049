//! The text being written: character maps, normalization, escaping and the budget.

use std::borrow::Cow;

use super::{Method, Params};
use crate::budget::Budget;
use crate::error::{Result, bail};
use crate::json;

/// Indentation stops growing here, so that the output of a deep tree stays linear in its size.
const MAX_INDENT: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Escape {
    None,
    Text,
    Attribute,
    HtmlAttribute,
    Json,
    /// JSON without the needless escape of `/`, which makes links hard to read.
    PlainJson,
}

/// For each byte, whether it may need an escape: the `special` ones, and all but printable ASCII.
const fn suspects(mut special: &[u8]) -> [bool; 256] {
    let (mut table, mut byte) = ([true; 256], b' ');
    while byte <= b'~' {
        table[byte as usize] = false;
        byte += 1;
    }
    while let [byte, rest @ ..] = special {
        table[*byte as usize] = true;
        special = rest;
    }
    table
}

pub(super) struct Output<'a> {
    pub params: &'a Params,
    pub budget: &'a Budget,
    text: String,
    last_char: char,
    /// The length of the text when the budget was last told.
    accounted: usize,
}

impl<'a> Output<'a> {
    pub fn new(params: &'a Params, budget: &'a Budget) -> Self {
        Self {
            params,
            budget,
            text: String::new(),
            last_char: params.last_char().unwrap_or(char::MAX),
            accounted: 0,
        }
    }

    pub fn finish(mut self) -> Result<String> {
        self.account().map(|()| self.text)
    }

    /// Pays for what has been written since the last call.
    pub fn account(&mut self) -> Result<()> {
        self.budget
            .scan(self.text.len() - std::mem::replace(&mut self.accounted, self.text.len()))?;
        self.budget.check_output(self.text.len())?;
        self.budget.fits(self.text.len())
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    #[inline]
    pub fn push(&mut self, markup: &str) {
        self.text.push_str(markup);
    }

    pub fn push_all(&mut self, parts: &[&str]) {
        self.text.extend(parts.iter().copied());
    }

    pub fn new_line(&mut self, depth: usize) {
        self.text.push('\n');
        self.text
            .extend(std::iter::repeat_n("  ", depth.min(MAX_INDENT)));
    }

    /// Writes text where a character reference would mean nothing, as in a name or a comment.
    pub fn verbatim(&mut self, text: &str) -> Result<()> {
        if self.last_char != char::MAX
            && let Some(c) = text.chars().find(|&c| c > self.last_char)
        {
            bail!(
                SERE0008,
                "'{c}' cannot be written here in the encoding {}",
                self.params.encoding
            );
        }
        self.push(text);
        Ok(())
    }

    fn normalized<'t>(&self, text: &'t str) -> Cow<'t, str> {
        self.params
            .normalization
            .map_or(text.into(), |form| form.apply(text))
    }

    /// Writes text through the character map. What that leaves is normalized and escaped.
    pub fn text(&mut self, mut text: &str, escape: Escape) -> Result<()> {
        let map = &self.params.character_map;
        while !map.is_empty()
            && let Some((at, c)) = text.char_indices().find(|(_, c)| map.contains_key(c))
        {
            self.escaped(&self.normalized(&text[..at]), escape)?;
            self.push(&map[&c]);
            self.account()?;
            text = &text[at + c.len_utf8()..];
        }
        self.escaped(&self.normalized(text), escape)
    }

    pub fn escaped(&mut self, mut text: &str, escape: Escape) -> Result<()> {
        if escape == Escape::None {
            return self.verbatim(text);
        }
        let suspects = match escape {
            Escape::Json | Escape::PlainJson => &const { suspects(b"\"\\/") },
            _ => &const { suspects(b"<>&\"") },
        };
        let suspect = |byte: u8| suspects[usize::from(byte)];
        while let Some(at) = text.bytes().position(suspect) {
            self.push(&text[..at]);
            let mut chars = text[at..].chars();
            let c = chars.next().unwrap_or_default();
            text = chars.as_str();
            match escape {
                Escape::PlainJson if c == '/' => self.text.push(c),
                Escape::Json | Escape::PlainJson if json::needs_escape(c) || c > self.last_char => {
                    json::push_escaped(&mut self.text, c);
                }
                Escape::Json | Escape::PlainJson => self.text.push(c),
                _ => self.markup_char(c, text, escape)?,
            }
        }
        self.push(text);
        Ok(())
    }

    fn markup_char(&mut self, c: char, following: &str, escape: Escape) -> Result<()> {
        let in_html_attribute = escape == Escape::HtmlAttribute;
        match c {
            '&' if !(in_html_attribute && following.starts_with('{')) => self.push("&amp;"),
            '<' if !in_html_attribute => self.push("&lt;"),
            '>' if !in_html_attribute => self.push("&gt;"),
            '"' if escape != Escape::Text => self.push("&quot;"),
            '\n' | '\t' if escape == Escape::Text => self.text.push(c),
            '\u{7F}'..='\u{9F}'
                if self.params.method == Method::Html && !self.params.is_html5() =>
            {
                bail!(
                    SERE0014,
                    "HTML before version 5 cannot contain U+{:04X}",
                    c as u32
                )
            }
            _ if c.is_control() || c == '\u{2028}' || c > self.last_char => self.reference(c),
            _ => self.text.push(c),
        }
        Ok(())
    }

    fn reference(&mut self, c: char) {
        self.push(&format!("&#x{:X};", c as u32));
    }

    /// Writes CDATA sections, leaving them for each character that they cannot hold.
    pub fn cdata(&mut self, text: &str) {
        let (text, last_char) = (self.normalized(text), self.last_char);
        let outside = |c: char| c > last_char || c == '\r';
        for piece in text.split_inclusive(outside) {
            let inside = piece.strip_suffix(outside).unwrap_or(piece);
            if !inside.is_empty() {
                self.push_all(&[
                    "<![CDATA[",
                    &inside.replace("]]>", "]]]]><![CDATA[>"),
                    "]]>",
                ]);
            }
            piece[inside.len()..]
                .chars()
                .for_each(|c| self.reference(c));
        }
    }
}
