//! Reads JSON text piece by piece. Its strings come out as text that XML can hold.

use std::borrow::Cow;

use super::{JsonOptions, push_escaped};
use crate::atomic::excerpt;
use crate::budget::Budget;
use crate::error::{Error, Result, err};
use crate::name::{is_xml_char, is_xml_space};

/// A whole simple value, or the opening of a container.
pub(super) enum Token<'a> {
    Object,
    Array,
    String(Cow<'a, str>),
    Number(&'a str),
    Boolean(bool),
    Null,
}

pub(super) struct Scanner<'a> {
    text: &'a str,
    rest: &'a str,
    /// A container has been opened, and nothing read from it.
    fresh: bool,
    pub options: &'a JsonOptions<'a>,
    pub budget: &'a Budget,
}

/// Reads the escape at the start of `text`, after its backslash: a UTF-16 unit, and its length.
pub(super) fn escape_at(text: &str) -> Option<(u16, usize)> {
    match text.strip_prefix('u') {
        Some(rest) => {
            let digits = rest
                .get(..4)
                .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
            Some((u16::from_str_radix(digits, 16).ok()?, 5))
        }
        None => Some((
            b"\"\\/\x08\x0C\n\r\t"["\"\\/bfnrt".find(text.chars().next()?)?].into(),
            1,
        )),
    }
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str, options: &'a JsonOptions<'a>, budget: &'a Budget) -> Self {
        let text = text.strip_prefix('\u{FEFF}').unwrap_or(text);
        Self {
            text,
            rest: text,
            fresh: false,
            options,
            budget,
        }
    }

    fn expected(&self, what: &str) -> Error {
        let line = self.text[..self.text.len() - self.rest.len()]
            .matches('\n')
            .count()
            + 1;
        err!(
            FOJS0001,
            "bad JSON at line {line}: expected {what}, found \"{}\"",
            excerpt(self.rest)
        )
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.rest = self.rest.trim_start_matches(is_xml_space);
        self.rest
            .strip_prefix(mark)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    pub fn end(&mut self) -> Result<()> {
        self.eat("");
        if self.rest.is_empty() {
            Ok(())
        } else {
            Err(self.expected("the end"))
        }
    }

    pub fn value(&mut self) -> Result<Token<'a>> {
        self.budget.ticks(4)?;
        let token = match () {
            () if self.eat("\"") => Token::String(self.string()?),
            () if self.eat("{") => Token::Object,
            () if self.eat("[") => Token::Array,
            () if self.eat("true") => Token::Boolean(true),
            () if self.eat("false") => Token::Boolean(false),
            () if self.eat("null") => Token::Null,
            () => Token::Number(self.number().ok_or_else(|| self.expected("a value"))?),
        };
        self.fresh = matches!(token, Token::Object | Token::Array);
        Ok(token)
    }

    /// Whether the open array has another member. If not, it is now closed.
    pub fn has_member(&mut self) -> Result<bool> {
        self.continues("]")
    }

    /// The next key of the open object. If there is none, it is now closed.
    pub fn key(&mut self) -> Result<Option<Cow<'a, str>>> {
        if !self.continues("}")? {
            return Ok(None);
        }
        let key = if self.eat("\"") {
            self.string()?
        } else {
            return Err(self.expected("a key in quotes"));
        };
        if self.eat(":") {
            Ok(Some(key))
        } else {
            Err(self.expected("':'"))
        }
    }

    fn continues(&mut self, close: &str) -> Result<bool> {
        let first = std::mem::take(&mut self.fresh);
        match () {
            () if self.eat(close) => Ok(false),
            () if first || self.eat(",") => Ok(true),
            () => Err(self.expected(&format!("',' or '{close}'"))),
        }
    }

    /// Reads a value and forgets it.
    pub fn skip(&mut self) -> Result<()> {
        let token = self.value()?;
        while match token {
            Token::Object => self.key()?.is_some(),
            Token::Array => self.has_member()?,
            _ => false,
        } {
            self.budget.nested(|| self.skip())?;
        }
        Ok(())
    }

    fn number(&mut self) -> Option<&'a str> {
        fn digits(text: &str) -> Option<&str> {
            Some(
                text.strip_prefix(|c: char| c.is_ascii_digit())?
                    .trim_start_matches(|c: char| c.is_ascii_digit()),
            )
        }
        let unsigned = self.rest.strip_prefix('-').unwrap_or(self.rest);
        let mut rest = unsigned.strip_prefix('0').or_else(|| digits(unsigned))?;
        if let Some(fraction) = rest.strip_prefix('.') {
            rest = digits(fraction)?;
        }
        if let Some(exponent) = rest.strip_prefix(['e', 'E']) {
            rest = digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))?;
        }
        let number = &self.rest[..self.rest.len() - rest.len()];
        self.rest = rest;
        Some(number)
    }

    /// Reads what follows an opening quote.
    fn string(&mut self) -> Result<Cow<'a, str>> {
        let mut text = String::new();
        loop {
            let special = |c: char| c == '"' || c == '\\' || c.is_control() || !is_xml_char(c);
            let plain;
            (plain, self.rest) = self
                .rest
                .split_at(self.rest.find(special).unwrap_or(self.rest.len()));
            self.budget.scan(plain.len())?;
            if let Some(rest) = self.rest.strip_prefix('"') {
                self.rest = rest;
                return Ok(if text.is_empty() {
                    plain.into()
                } else {
                    (text + plain).into()
                });
            }
            text.push_str(plain);
            let (code, length) = self
                .special()
                .ok_or_else(|| self.expected("a closing quote or a valid escape"))?;
            let written;
            (written, self.rest) = self.rest.split_at(length);
            self.push(code, written, &mut text)?;
        }
    }

    /// The code point, possibly half a surrogate pair, that comes next, and its length as written.
    fn special(&self) -> Option<(u32, usize)> {
        let Some(escape) = self.rest.strip_prefix('\\') else {
            return self
                .rest
                .chars()
                .next()
                .filter(|&c| c >= ' ')
                .map(|c| (c.into(), c.len_utf8()));
        };
        let (first, length) = escape_at(escape)?;
        let second = escape[length..]
            .strip_prefix('\\')
            .and_then(escape_at)
            .map_or(0, |(unit, _)| unit);
        Some(match char::decode_utf16([first, second]).next() {
            Some(Ok(c)) if c.len_utf16() == 2 => (c.into(), 12),
            _ => (first.into(), length + 1),
        })
    }

    fn push(&self, code: u32, written: &str, text: &mut String) -> Result<()> {
        match (char::from_u32(code), self.options.fallback) {
            (Some(c), _)
                if self.options.escape && (c == '\\' || c.is_control() || !is_xml_char(c)) =>
            {
                push_escaped(text, c)
            }
            (Some(c), _) if is_xml_char(c) => text.push(c),
            _ if self.options.escape => text.push_str(&format!("\\u{code:04X}")),
            (_, Some(fallback)) if written.starts_with('\\') => text.push_str(&fallback(written)?),
            (_, Some(fallback)) => text.push_str(&fallback(&format!("\\u{code:04X}"))?),
            (_, None) => text.push(char::REPLACEMENT_CHARACTER),
        }
        self.budget.fits(text.len())
    }
}
