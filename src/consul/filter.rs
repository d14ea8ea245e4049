//! Consul's `filter` expressions, tried on the JSON of each item of an answer.

use std::iter::Peekable;
use std::sync::LazyLock;

use regex::{Regex, RegexBuilder};
use serde_json::Value;

use super::parameters::invalid;
use crate::http::Problem;

const MAX_BYTES: usize = 16 << 10;
const MAX_DEPTH: usize = 64;
/// Compiling one takes time and memory, and each is compiled for each request.
const MAX_PATTERNS: usize = 32;
const MAX_PATTERN_BYTES: usize = 1 << 20;
/// Fields of Consul's that are always empty here, and so are not written.
const UNSET: [&str; 6] = [
    "Kind",
    "ServiceKind",
    "Namespace",
    "Partition",
    "PeerName",
    "SocketPath",
];

#[derive(Debug)]
pub(super) enum Filter {
    Any(Vec<Filter>),
    All(Vec<Filter>),
    Not(Box<Filter>),
    /// True if it holds for any of the values that the path leads to.
    Field(Vec<String>, Test),
}

#[derive(Debug)]
pub(super) enum Test {
    Equals(String),
    IsEmpty,
    /// As an item of a list, a key of a map, or a part of a text.
    Contains(String),
    Matches(Regex),
}

fn mistake(cause: impl std::fmt::Display) -> Problem {
    invalid("filter", cause)
}

impl Filter {
    pub fn parse(text: &str) -> Result<Self, Problem> {
        static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
            let quoted = r#""(?:[^"\\]|\\.)*"|`[^`]*`"#;
            Regex::new(&format!(
                r"{quoted}|[=!]=|(?:[\w./:@-]|\[\s*(?:{quoted})\s*\])+|\S"
            ))
            .expect("a valid pattern")
        });
        if text.len() > MAX_BYTES {
            return Err(mistake(format_args!("it has at most {MAX_BYTES} bytes")));
        }
        let mut parser = Parser {
            tokens: TOKEN.find_iter(text).map(|token| token.as_str()).peekable(),
            patterns: 0,
        };
        let filter = parser.any(0)?;
        match parser.tokens.next() {
            Some(token) => Err(mistake(format_args!(
                "expected `and` or `or` before {token}"
            ))),
            None => Ok(filter),
        }
    }

    /// An error if it names a field that such items do not have.
    pub fn takes(&self, item: &Value) -> Result<bool, Problem> {
        // Every part is tried, so that no mistake hides behind another part's outcome.
        let each = |parts: &[Self]| {
            parts
                .iter()
                .map(|part| part.takes(item))
                .collect::<Result<Vec<_>, _>>()
        };
        match self {
            Self::Any(parts) => Ok(each(parts)?.contains(&true)),
            Self::All(parts) => Ok(!each(parts)?.contains(&false)),
            Self::Not(inner) => Ok(!inner.takes(item)?),
            Self::Field(path, test) => test.holds_at(item, path, false),
        }
    }
}

impl Test {
    fn holds_at(&self, value: &Value, path: &[String], is_map: bool) -> Result<bool, Problem> {
        let Some((key, rest)) = path.split_first() else {
            return Ok(self.holds_for(value));
        };
        match (value, value.get(key)) {
            (Value::Array(items), _) => items.iter().try_fold(false, |holds, item| {
                Ok(self.holds_at(item, path, is_map)? || holds)
            }),
            (_, Some(inner)) => self.holds_at(
                inner,
                rest,
                !is_map && (key.ends_with("Meta") || key.ends_with("TaggedAddresses")),
            ),
            _ if is_map => Ok(matches!(self, Self::IsEmpty)),
            _ if UNSET.contains(&key.as_str()) => Ok(self.holds_for(&"".into())),
            _ => Err(mistake(format_args!("there is no field `{key}` here"))),
        }
    }

    fn holds_for(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Equals(text), Value::String(own)) => own == text,
            (Self::Equals(text), other) => text.parse::<Value>().is_ok_and(|value| value == *other),
            (Self::IsEmpty, Value::String(own)) => own.is_empty(),
            (Self::IsEmpty, Value::Array(items)) => items.is_empty(),
            (Self::IsEmpty, Value::Object(fields)) => fields.is_empty(),
            (Self::Contains(text), Value::String(own)) => own.contains(text),
            (Self::Contains(text), Value::Array(items)) => items.iter().any(|item| item == text),
            (Self::Contains(text), Value::Object(fields)) => fields.contains_key(text),
            (Self::Matches(pattern), Value::String(own)) => pattern.is_match(own),
            _ => false,
        }
    }
}

struct Parser<'a, I: Iterator<Item = &'a str>> {
    tokens: Peekable<I>,
    patterns: usize,
}

impl<'a, I: Iterator<Item = &'a str>> Parser<'a, I> {
    fn eat(&mut self, word: &str) -> bool {
        self.tokens.next_if_eq(&word).is_some()
    }

    fn next(&mut self) -> Result<&'a str, Problem> {
        self.tokens
            .next()
            .ok_or_else(|| mistake("it ends too early"))
    }

    fn any(&mut self, depth: usize) -> Result<Filter, Problem> {
        let mut alternatives = Vec::new();
        while alternatives.is_empty() || self.eat("or") {
            let mut parts = Vec::new();
            while parts.is_empty() || self.eat("and") {
                parts.push(self.one(depth)?);
            }
            alternatives.push(Filter::All(parts));
        }
        Ok(Filter::Any(alternatives))
    }

    fn one(&mut self, depth: usize) -> Result<Filter, Problem> {
        if depth > MAX_DEPTH {
            return Err(mistake(format_args!(
                "it is nested more than {MAX_DEPTH} deep"
            )));
        }
        if self.eat("not") {
            return Ok(Filter::Not(Box::new(self.one(depth + 1)?)));
        }
        if self.eat("(") {
            let inner = self.any(depth + 1)?;
            return self
                .eat(")")
                .then_some(inner)
                .ok_or_else(|| mistake("a `)` is missing"));
        }
        let first = self.next()?;
        let (is, is_negated) = (self.eat("is"), self.eat("not"));
        let (operator, mut selector) = (self.next()?, first);
        let test = match (is, operator) {
            (true, "empty") => Test::IsEmpty,
            (false, "==" | "!=") if !is_negated => Test::Equals(value(self.next()?)?),
            (false, "contains") => Test::Contains(value(self.next()?)?),
            (false, "matches") => self.pattern()?,
            (false, "in") => {
                selector = self.next()?;
                Test::Contains(value(first)?)
            }
            _ => {
                return Err(mistake(format_args!(
                    "expected ==, !=, `is empty`, `in`, `contains` or `matches` at {operator}"
                )));
            }
        };
        let field = Filter::Field(path(selector)?, test);
        Ok(match is_negated || operator == "!=" {
            true => Filter::Not(Box::new(field)),
            false => field,
        })
    }

    fn pattern(&mut self) -> Result<Test, Problem> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(mistake(format_args!(
                "it has at most {MAX_PATTERNS} patterns"
            )));
        }
        let pattern = RegexBuilder::new(&value(self.next()?)?)
            .size_limit(MAX_PATTERN_BYTES)
            .build();
        pattern.map(Test::Matches).map_err(mistake)
    }
}

fn value(token: &str) -> Result<String, Problem> {
    match token.as_bytes() {
        [b'"', .., b'"'] => serde_json::from_str(token)
            .map_err(|_| mistake(format_args!("{token} has a broken escape"))),
        [b'`', .., b'`'] => Ok(token[1..token.len() - 1].to_owned()),
        _ if token.starts_with(|c: char| c.is_alphanumeric() || "_-".contains(c)) => {
            Ok(token.to_owned())
        }
        _ => Err(mistake(format_args!("expected a value at {token}"))),
    }
}

/// From `Meta.os`, or `Meta["os"]`.
fn path(token: &str) -> Result<Vec<String>, Problem> {
    static STEP: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#""(?:[^"\\]|\\.)*"|`[^`]*`|[\w/:@-]+"#).expect("a valid pattern")
    });
    if !token.starts_with(char::is_alphabetic) {
        return Err(mistake(format_args!(
            "expected the name of a field at {token}"
        )));
    }
    STEP.find_iter(token)
        .map(|step| value(step.as_str()))
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn takes(text: &str) -> Result<bool, String> {
        let item = json!({"Service": {"Port": 80, "Tags": ["a b"], "Meta": {"os": "linux", "x.y": ""}}, "Checks": [{"Status": "passing"}, {"Status": "warning"}]});
        Filter::parse(text)
            .and_then(|filter| filter.takes(&item))
            .map_err(|problem| problem.detail)
    }

    #[test]
    fn each_operator_and_its_negation() {
        for (holds, fails) in [
            ("Service.Port == 80", "Service.Port != 80"),
            ("Service.Meta.os==linux", r#"Service.Meta["os"] == "linu""#),
            ("Service.Meta.absent != x", "Service.Meta.absent == x"),
            ("Service.Meta[`x.y`] is empty", "Service.Tags is empty"),
            ("Service.Meta is not empty", "Service.Kind is not empty"),
            (r#""a b" in Service.Tags"#, "a in Service.Tags"),
            ("a not in Service.Meta", "Service.Meta not contains os"),
            (
                "Service.Meta.os matches `^li`",
                "Service.Meta.os not matches `x$`",
            ),
            ("Checks.Status == warning", "Checks.Status != warning"),
            (
                "Service.Port == 80 or Service.Port == 1 and Service.Port == 2",
                "(Service.Port == 80 or Service.Port == 1) and not Service.Port == 80",
            ),
        ] {
            assert_eq!(
                (takes(holds), takes(fails)),
                (Ok(true), Ok(false)),
                "{holds}"
            );
        }
    }

    #[test]
    fn garbled_filters() {
        let samples: [&[u8]; 2] = [
            br#"not (Service.Meta["os"] == "a\"b" or `a b` not in Service.Tags) and Service.Port != 80"#,
            b"Checks.Status matches `^(pa|w)+` or Service.Meta is not empty",
        ];
        let is_read = |bytes: &[u8]| takes(&String::from_utf8_lossy(bytes)).is_ok();
        crate::garbled::withstands(&samples, 1000, is_read);
    }

    #[test]
    fn a_mistake_or_a_limit_is_named() {
        let nested = |depth| {
            format!(
                "{}Service.Port == 80{}",
                "(".repeat(depth),
                ")".repeat(depth)
            )
        };
        let patterns = |count| vec!["Service.Meta.os matches x"; count].join(" and ");
        // Each repetition compiles to 32 bytes.
        let compiled = |count| format!("Service.Meta.os not matches `x{{{count}}}`");
        let long = |bytes: usize| format!("{:bytes$}", "Service.Port == 80");
        assert_eq!(
            [nested(64), patterns(32), long(16 << 10), compiled(25_000)].map(|text| takes(&text)),
            [const { Ok(true) }; 4]
        );
        for (text, cause) in [
            (
                "Service.Port == 80 or Service.Prot == 80",
                "no field `Prot`",
            ),
            ("Service.Port = 80", "expected =="),
            ("Service.Port ==", "ends too early"),
            ("Service.Port == \"80", "expected a value"),
            ("(Service.Port == 80", "`)` is missing"),
            ("Service.Port == 80 80", "`and` or `or`"),
            ("Service.Meta.os matches `(`", "unclosed"),
            (&nested(65), "64 deep"),
            (&patterns(33), "32 patterns"),
            (&compiled(33_000), "1048576 bytes"),
            (&long((16 << 10) + 1), "16384 bytes"),
        ] {
            assert!(
                takes(text).is_err_and(|detail| detail.contains(cause)),
                "{text}: {:?}",
                takes(text)
            );
        }
    }
}
