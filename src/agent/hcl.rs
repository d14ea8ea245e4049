//! Reads version 1 of HCL, in which Consul's files are written, as JSON.
//!
//! The crates for HCL read version 2. That refuses what these files often have: commas in a block,
//! and keys in quotes.

use serde_json::{Map, Value};

const MAX_DEPTH: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub(super) struct Mistake {
    line: usize,
    cause: String,
}

/// A key that is repeated gets the list of its objects.
pub(super) fn read(text: &str) -> Result<Map<String, Value>, Mistake> {
    // With a lone CR for a line's end, the first comment would hide the rest of the file.
    let text = &worldtree_text::with_plain_line_ends(text);
    let mut reader = Reader { rest: text };
    reader.fields(0).map_err(|cause| Mistake {
        line: 1 + text[..text.len() - reader.rest.len()].matches('\n').count(),
        cause,
    })
}

struct Reader<'a> {
    rest: &'a str,
}

impl<'a> Reader<'a> {
    /// Passes over spaces and comments.
    fn peek(&mut self) -> Result<Option<char>, String> {
        loop {
            self.rest = self.rest.trim_start();
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                self.line();
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                self.rest = comment.split_once("*/").ok_or("this comment has no end")?.1;
            } else {
                return Ok(self.rest.chars().next());
            }
        }
    }

    fn line(&mut self) -> &'a str {
        let line;
        (line, self.rest) = self.rest.split_once('\n').unwrap_or((self.rest, ""));
        line
    }

    fn takes(&mut self, mark: char) -> Result<bool, String> {
        let is_next = self.peek()? == Some(mark);
        self.rest = &self.rest[usize::from(is_next)..];
        Ok(is_next)
    }

    fn word(&mut self) -> &'a str {
        let is_part = |c: char| c.is_alphanumeric() || "_-+.".contains(c);
        let word;
        (word, self.rest) =
            (self.rest).split_at(self.rest.find(|c| !is_part(c)).unwrap_or(self.rest.len()));
        word
    }

    /// Its escapes are JSON's.
    fn quoted(&mut self) -> Result<String, String> {
        let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter();
        let text = strings.next().and_then(Result::ok);
        let text =
            text.ok_or("a text needs its closing quote on its line, and `\\\\` for a backslash")?;
        self.rest = &self.rest[strings.byte_offset()..];
        Ok(text)
    }

    fn heredoc(&mut self) -> Result<String, String> {
        let (start, head) = (self.rest, self.line()["<<".len()..].trim_end());
        let (end, mut lines) = (head.trim_start_matches('-'), Vec::new());
        while !self.rest.is_empty() {
            let line = self.line();
            if line.trim() == end {
                // After `<<-`, each line loses the indentation of the last.
                let indent = &line[..line.len() - line.trim_start().len()];
                let indent = if head.starts_with('-') { indent } else { "" };
                let shifted =
                    |line: &&str| format!("{}\n", line.strip_prefix(indent).unwrap_or(line));
                return Ok(lines.iter().map(shifted).collect());
            }
            lines.push(line);
        }
        self.rest = start;
        Err(format!("no line `{end}` ends this text"))
    }

    /// Up to the closing brace, or at depth 0 to the end.
    fn fields(&mut self, depth: usize) -> Result<Map<String, Value>, String> {
        let mut fields = Map::new();
        loop {
            let key = match self.peek()? {
                None if depth == 0 => return Ok(fields),
                None => return Err("a `}` is missing".into()),
                Some(_) if depth > 0 && self.takes('}')? => return Ok(fields),
                Some('"') => self.quoted()?,
                Some(c) if c.is_alphabetic() || c == '_' => self.word().to_owned(),
                Some(c) => return Err(format!("expected a key, and found `{c}`")),
            };
            if !self.takes('=')? && self.peek()? != Some('{') {
                return Err(format!("expected `=` or `{{` after `{key}`"));
            }
            match (fields.get_mut(&key), self.value(depth)?) {
                (None, value) => drop(fields.insert(key, value)),
                (Some(Value::Array(all)), Value::Array(more)) => all.extend(more),
                (Some(Value::Array(all)), more @ Value::Object(_)) => all.push(more),
                (Some(first @ Value::Object(_)), more @ Value::Object(_)) => {
                    *first = vec![first.take(), more].into()
                }
                _ => return Err(format!("`{key}` is given twice")),
            }
            self.takes(',')?;
        }
    }

    fn value(&mut self, depth: usize) -> Result<Value, String> {
        match self.peek()? {
            Some('{' | '[') if depth == MAX_DEPTH => {
                Err(format!("it is nested more than {MAX_DEPTH} deep"))
            }
            Some('"') => self.quoted().map(Value::from),
            _ if self.takes('{')? => self.fields(depth + 1).map(Value::from),
            _ if self.takes('[')? => {
                let mut items = Vec::new();
                while !self.takes(']')? {
                    items.push(self.value(depth + 1)?);
                    if !self.takes(',')? && self.peek()? != Some(']') {
                        return Err("expected `,` or `]`".into());
                    }
                }
                Ok(items.into())
            }
            _ if self.rest.starts_with("<<") => self.heredoc().map(Value::from),
            _ => serde_json::from_str(self.word()).map_err(|_| {
                "expected a number, true, false, a list, an object or a text in double quotes"
                    .into()
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SAMPLE: &str = "/* é\n */ a { \"b-c\" = \"#\\\"${x}\", d = [1, -2.5, true,] } // x\r\na = { e = <<-END\r\n   one\r\n  END\r\n}\na {}, f.g = [] #";

    #[test]
    fn blocks_commas_comments_and_texts_are_read() {
        let expected = json!({"a": [{"b-c": "#\"${x}", "d": [1, -2.5, true]}, {"e": " one\n"}, {}], "f.g": []});
        for text in [SAMPLE, &SAMPLE.replace("\r\n", "\r")] {
            assert_eq!(Value::from(read(text).unwrap()), expected);
        }
    }

    #[test]
    fn garbled_files() {
        let is_read = |bytes: &[u8]| read(&String::from_utf8_lossy(bytes)).is_ok();
        crate::garbled::withstands(&[SAMPLE.as_bytes()], 3000, is_read);
    }

    #[test]
    fn a_mistake_has_its_line_and_no_cut_or_gap_panics() {
        for (text, message) in [
            ("a = 1\na = 2", "line 2: `a` is given twice"),
            ("a {\n b = 10s\n}", "line 2: expected a number"),
            (
                "\nservice \"web\" {}",
                "line 2: expected `=` or `{` after `service`",
            ),
            ("a = \"x\n\"", "line 1: a text needs its closing quote"),
            ("a = <<X\n\n", "line 1: no line `X`"),
            ("a = [1 2]", "line 1: expected `,`"),
            ("a {\n", "line 2: a `}` is missing"),
            ("}", "line 1: expected a key"),
        ] {
            let said = read(text).unwrap_err().to_string();
            assert!(said.starts_with(message), "{said}");
        }
        for (at, c) in SAMPLE.char_indices() {
            let (head, tail) = (&SAMPLE[..at], &SAMPLE[at + c.len_utf8()..]);
            for text in [head, tail, &format!("{head}{tail}")] {
                assert!(read(text).err().is_none_or(|mistake| mistake.line <= 7));
            }
        }
    }
}
