//! Reads the terminals of the grammar: symbols, keywords, names and literals.
//!
//! Each method leaves the position after any white space and comments that follow, except the
//! `raw` ones, which direct constructors use.

use super::ast::{Kind, Name, Offset, Qualifier};
use super::{Grammar, Sources};

use crate::error::{Error, Result};
use crate::name::{is_name_char, is_name_start, is_xml_char, is_xml_space};
use crate::stack;

/// The deepest nesting of expressions, types and constructors; each clause, step and predicate
/// counts as a level. Written queries stay under 100.
pub const MAX_NESTING: usize = 1000;

pub struct Parser<'a> {
    sources: &'a Sources,
    text: &'a str,
    start: Offset,
    pub position: usize,
    pub depth: usize,
    pub grammar: Grammar,
}

/// The name without a colon at the start of `text`, or the empty string.
pub fn leading_word(text: &str) -> &str {
    if !text.starts_with(|c| c != ':' && is_name_start(c)) {
        return "";
    }
    &text[..text
        .find(|c| c == ':' || !is_name_char(c))
        .unwrap_or(text.len())]
}

/// The length of the comment at the start of `text`, if it ends.
fn comment_length(text: &str) -> Option<usize> {
    let (bytes, mut at, mut open) = (text.as_bytes(), 0, 0usize);
    loop {
        match bytes.get(at..at + 2)? {
            b"(:" => open += 1,
            b":)" if open == 1 => return Some(at + 2),
            b":)" => open -= 1,
            _ => {
                at += 1;
                continue;
            }
        }
        at += 2;
    }
}

impl<'a> Parser<'a> {
    pub fn new(sources: &'a Sources, start: Offset, grammar: Grammar) -> Self {
        let (_, text) = sources.module(start);
        let mut parser = Self {
            sources,
            text,
            start,
            position: 0,
            depth: 0,
            grammar,
        };
        parser.skip();
        parser
    }

    pub fn rest(&self) -> &'a str {
        &self.text[self.position..]
    }

    pub fn here(&self) -> Offset {
        self.start + self.position as Offset
    }

    pub fn error(&self, code: &'static str, message: impl Into<String>) -> Error {
        self.sources
            .locate(Error::new(code, message.into()), self.here())
    }

    pub fn unexpected(&self, wanted: &str) -> Error {
        let rest = self.rest();
        let found = match (leading_word(rest), rest.chars().next()) {
            _ if rest.starts_with("(:") => "a comment that does not end".to_owned(),
            (_, None) => "the end of the query".to_owned(),
            ("", Some(c)) => format!("`{c}`"),
            (word, _) => format!("`{word}`"),
        };
        self.error("XPST0003", format!("expected {wanted}, found {found}"))
    }

    /// Counts one more level of nesting; the enclosing `nested` call takes it back.
    pub fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            let message = format!("the query is nested more than {MAX_NESTING} levels deep");
            return Err(self.error("XPDY0130", message));
        }
        Ok(())
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.deepen()?;
        let parsed = stack::with_room(|| parse(self));
        self.depth = depth;
        parsed
    }

    pub fn skip_raw_space(&mut self) -> bool {
        let length = self.rest().len() - self.rest().trim_start_matches(is_xml_space).len();
        self.position += length;
        length > 0
    }

    pub fn skip(&mut self) {
        self.skip_raw_space();
        while self.at("(:") {
            let Some(length) = comment_length(self.rest()) else {
                return;
            };
            self.position += length;
            self.skip_raw_space();
        }
    }

    pub fn advance(&mut self, length: usize) {
        self.position += length;
        self.skip();
    }

    pub fn at(&self, symbol: &str) -> bool {
        self.rest().starts_with(symbol)
    }

    pub fn eat_raw(&mut self, symbol: &str) -> bool {
        let found = self.at(symbol);
        if found {
            self.position += symbol.len();
        }
        found
    }

    pub fn eat(&mut self, symbol: &str) -> bool {
        let found = self.eat_raw(symbol);
        if found {
            self.skip();
        }
        found
    }

    pub fn expect_raw(&mut self, symbol: &str) -> Result<()> {
        match self.eat_raw(symbol) {
            true => Ok(()),
            false => Err(self.unexpected(&format!("`{symbol}`"))),
        }
    }

    pub fn expect(&mut self, symbol: &str) -> Result<()> {
        self.expect_raw(symbol)?;
        self.skip();
        Ok(())
    }

    pub fn expect_end(&self) -> Result<()> {
        match self.rest().is_empty() {
            true => Ok(()),
            false => Err(self.unexpected("an operator or the end of the query")),
        }
    }

    /// Runs `probe` and goes back to where it started.
    pub fn peek<T>(&mut self, probe: impl FnOnce(&mut Self) -> T) -> T {
        let position = self.position;
        let seen = probe(self);
        self.position = position;
        seen
    }

    pub fn at_keyword(&self, keyword: &str) -> bool {
        let Some((word, after)) = self.rest().split_at_checked(keyword.len()) else {
            return false;
        };
        let spelled = word == keyword
            || self.grammar == Grammar::Paper
                && word
                    .bytes()
                    .eq(keyword.bytes().map(|byte| byte.to_ascii_uppercase()));
        spelled
            && match after.strip_prefix(':') {
                Some(local) => leading_word(local).is_empty(),
                None => !after.starts_with(is_name_char),
            }
    }

    pub fn keyword(&mut self, keyword: &str) -> bool {
        let found = self.at_keyword(keyword);
        if found {
            self.advance(keyword.len());
        }
        found
    }

    /// Reads all of `keywords`, or nothing.
    pub fn keywords(&mut self, keywords: &[&str]) -> bool {
        let position = self.position;
        let found = keywords.iter().all(|keyword| self.keyword(keyword));
        if !found {
            self.position = position;
        }
        found
    }

    /// Reads `keyword` only if `symbol` follows, and leaves the symbol.
    pub fn keyword_before(&mut self, keyword: &str, symbol: &str) -> bool {
        self.peek(|p| p.keyword(keyword) && p.at(symbol)) && self.keyword(keyword)
    }

    pub fn expect_keyword(&mut self, keyword: &str) -> Result<()> {
        match self.keyword(keyword) {
            true => Ok(()),
            false => Err(self.unexpected(&format!("`{keyword}`"))),
        }
    }

    /// Reads one of two keywords, and says whether it was the first.
    pub fn either(&mut self, first: &str, second: &str) -> Result<bool> {
        if self.keyword(first) {
            Ok(true)
        } else if self.keyword(second) {
            Ok(false)
        } else {
            Err(self.unexpected(&format!("`{first}` or `{second}`")))
        }
    }

    /// Reads one or more of something, with `separator` between them.
    pub fn separated<T>(
        &mut self,
        separator: &str,
        mut one: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut list = vec![one(self)?];
        while self.eat(separator) {
            list.push(one(self)?);
        }
        Ok(list)
    }

    /// Reads a possibly empty list with commas, and the symbol that closes it.
    pub fn list_until<T>(
        &mut self,
        close: &str,
        one: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let list = if self.at(close) {
            Vec::new()
        } else {
            self.separated(",", one)?
        };
        self.expect(close)?;
        Ok(list)
    }

    pub fn raw_word(&mut self) -> Result<String> {
        let word = leading_word(self.rest());
        if word.is_empty() {
            return Err(self.unexpected("a name"));
        }
        self.position += word.len();
        Ok(word.to_owned())
    }

    pub fn word(&mut self) -> Result<String> {
        let word = self.raw_word()?;
        self.skip();
        Ok(word)
    }

    pub fn at_name(&self) -> bool {
        !leading_word(self.rest()).is_empty()
    }

    /// Reads `local` or `prefix:local`.
    pub fn raw_lexical_name(&mut self) -> Result<Name> {
        let at = self.here();
        let first = self.raw_word()?;
        if self.peek(|p| p.eat_raw(":") && p.at_name()) {
            self.position += 1;
            let local = self.raw_word()?;
            return Ok(Name {
                qualifier: Qualifier::Prefix(first),
                local,
                at,
            });
        }
        Ok(Name {
            qualifier: Qualifier::None,
            local: first,
            at,
        })
    }

    /// Reads `Q{uri}`, if it is next.
    pub fn raw_braced_uri(&mut self) -> Result<Option<String>> {
        if !self.eat_raw("Q{") {
            return Ok(None);
        }
        let mut uri = String::new();
        while !self.eat_raw("}") {
            if self.at("{") {
                return Err(self.unexpected("`}`"));
            }
            uri.push(self.character("`}`")?);
        }
        self.checked_uri(&uri).map(Some)
    }

    pub fn raw_name(&mut self) -> Result<Name> {
        let at = self.here();
        match self.raw_braced_uri()? {
            Some(uri) => Ok(Name {
                qualifier: Qualifier::Uri(uri),
                local: self.raw_word()?,
                at,
            }),
            None => self.raw_lexical_name(),
        }
    }

    pub fn name(&mut self) -> Result<Name> {
        let name = self.raw_name()?;
        self.skip();
        Ok(name)
    }

    pub fn variable(&mut self) -> Result<Name> {
        self.expect("$")?;
        self.name()
    }

    /// Reads one character, or a reference to one. `close` is what the text still lacks.
    pub fn character(&mut self, close: &str) -> Result<char> {
        match self.rest().chars().next() {
            None => Err(self.unexpected(close)),
            Some('&') => self.reference(),
            Some(c) => {
                self.position += c.len_utf8();
                Ok(c)
            }
        }
    }

    fn reference(&mut self) -> Result<char> {
        const NAMED: [(&str, char); 5] = [
            ("&lt;", '<'),
            ("&gt;", '>'),
            ("&amp;", '&'),
            ("&quot;", '"'),
            ("&apos;", '\''),
        ];
        if let Some((_, c)) = NAMED.iter().find(|(text, _)| self.eat_raw(text)) {
            return Ok(*c);
        }
        let radix = match () {
            () if self.eat_raw("&#x") => 16,
            () if self.eat_raw("&#") => 10,
            () => return Err(self.error("XPST0003", "write a literal `&` as `&amp;`")),
        };
        let digits = self.raw_digits(radix);
        if digits.is_empty() {
            return Err(self.unexpected("the digits of a character reference"));
        }
        self.expect_raw(";")?;
        let code = u32::from_str_radix(digits, radix)
            .ok()
            .and_then(char::from_u32);
        code.filter(|c| is_xml_char(*c))
            .ok_or_else(|| self.error("XQST0090", "the reference names no XML character"))
    }

    pub fn raw_digits(&mut self, radix: u32) -> &'a str {
        let rest = self.rest();
        let length = rest
            .find(|c: char| !c.is_digit(radix))
            .unwrap_or(rest.len());
        self.position += length;
        &rest[..length]
    }

    /// Reads the text before `close`, and `close` itself.
    pub fn raw_until(&mut self, close: &str) -> Result<&'a str> {
        let Some((text, _)) = self.rest().split_once(close) else {
            return Err(self.error("XPST0003", format!("the closing `{close}` is missing")));
        };
        self.position += text.len() + close.len();
        Ok(text)
    }

    pub fn at_string(&self) -> bool {
        self.rest().starts_with(['"', '\''])
    }

    pub fn string(&mut self) -> Result<String> {
        let quote = if self.at("'") { "'" } else { "\"" };
        if !self.eat_raw(quote) {
            return Err(self.unexpected("a string"));
        }
        let mut value = String::new();
        while !self.eat_raw(quote) || self.at(quote) {
            value.push(self.character("the closing quote")?);
        }
        self.skip();
        Ok(value)
    }

    pub fn uri(&mut self) -> Result<String> {
        let uri = self.string()?;
        self.checked_uri(&uri)
    }

    fn checked_uri(&self, text: &str) -> Result<String> {
        super::uri_literal(text).map_err(|error| self.sources.locate(error, self.here()))
    }

    pub fn at_number(&self) -> bool {
        let rest = self.rest();
        rest.strip_prefix('.')
            .unwrap_or(rest)
            .starts_with(|c: char| c.is_ascii_digit())
    }

    pub fn number(&mut self) -> Result<Kind> {
        let start = self.position;
        let mut kind: fn(String) -> Kind = Kind::Integer;
        self.raw_digits(10);
        if self.eat_raw(".") {
            kind = Kind::Decimal;
            self.raw_digits(10);
        }
        if self.eat_raw("e") || self.eat_raw("E") {
            kind = Kind::Double;
            let _signed = self.eat_raw("+") || self.eat_raw("-");
            if self.raw_digits(10).is_empty() {
                return Err(self.unexpected("the digits of an exponent"));
            }
        }
        if self.at_name() || self.at(".") {
            return Err(self.unexpected("a space after the number"));
        }
        let literal = kind(self.text[start..self.position].to_owned());
        self.skip();
        Ok(literal)
    }
}
