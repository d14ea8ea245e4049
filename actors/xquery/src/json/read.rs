//! Builds items or XML from JSON text.

use std::sync::LazyLock;

use foldhash::HashSet;

use super::scanner::{Scanner, Token};
use crate::atomic::{Atomic, excerpt, parse_double};
use crate::budget::Budget;
use crate::error::{Error, Result, err};
use crate::name::{QName, ns};
use crate::tree::Builder;
use crate::value::{Array, Map, Sequence};

/// What to do when an object has a key twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Duplicates {
    Reject,
    UseFirst,
    /// Keep both in XML, and the last in a map.
    #[default]
    Retain,
}

type Fallback<'a> = &'a dyn Fn(&str) -> Result<String>;

#[derive(Clone, Copy, Default)]
pub struct JsonOptions<'a> {
    pub duplicates: Duplicates,
    /// Leave special characters as JSON escapes.
    pub escape: bool,
    /// Gives the text for an escape that XML cannot hold. Without it, that is U+FFFD.
    pub fallback: Option<Fallback<'a>>,
}

struct Names {
    map: QName,
    array: QName,
    string: QName,
    number: QName,
    boolean: QName,
    null: QName,
    key: QName,
}

static NAMES: LazyLock<Names> = LazyLock::new(|| {
    let [map, array, string, number, boolean, null] =
        ["map", "array", "string", "number", "boolean", "null"]
            .map(|local| QName::new(ns::FN, "", local));
    Names {
        map,
        array,
        string,
        number,
        boolean,
        null,
        key: QName::plain("key"),
    }
});

fn repeated(key: &str) -> Error {
    err!(
        FOJS0003,
        "a JSON object has the key \"{}\" twice",
        excerpt(key)
    )
}

/// Reads JSON as `fn:parse-json` does.
pub fn to_items(text: &str, options: &JsonOptions<'_>, budget: &Budget) -> Result<Sequence> {
    let mut scanner = Scanner::new(text, options, budget);
    let value = item(&mut scanner)?;
    scanner.end().map(|()| value)
}

fn item(scanner: &mut Scanner<'_>) -> Result<Sequence> {
    let budget = scanner.budget;
    Ok(match scanner.value()? {
        Token::Null => Sequence::EMPTY,
        Token::Boolean(value) => value.into(),
        Token::Number(text) => parse_double(text).into(),
        Token::String(text) => Atomic::string(text).into(),
        Token::Array => {
            let mut member = || scanner.has_member()?.then(|| item(scanner)).transpose();
            budget
                .nested(|| Array::try_new(budget, std::iter::from_fn(|| member().transpose())))?
                .into()
        }
        Token::Object => budget.nested(|| map(scanner))?.into(),
    })
}

fn map(scanner: &mut Scanner<'_>) -> Result<Map> {
    let mut map = Map::default();
    while let Some(key) = scanner.key()? {
        match (scanner.options.duplicates, map.option(&key)) {
            (Duplicates::Reject, Some(_)) => return Err(repeated(&key)),
            (Duplicates::UseFirst, Some(_)) => scanner.skip()?,
            _ => drop(map.insert(scanner.budget, Atomic::string(key), item(scanner)?)?),
        }
    }
    Ok(map)
}

/// Adds to `builder` the element that `fn:json-to-xml` makes of the text.
pub fn to_xml(
    builder: &mut Builder,
    text: &str,
    options: &JsonOptions<'_>,
    budget: &Budget,
) -> Result<()> {
    let mut scanner = Scanner::new(text, options, budget);
    element(&mut scanner, builder, None)?;
    scanner.end()
}

fn element(scanner: &mut Scanner<'_>, builder: &mut Builder, key: Option<&str>) -> Result<()> {
    let token = scanner.value()?;
    let (name, text) = match &token {
        Token::Object => (&NAMES.map, ""),
        Token::Array => (&NAMES.array, ""),
        Token::String(text) => (&NAMES.string, &**text),
        Token::Number(text) => (&NAMES.number, *text),
        Token::Boolean(value) => (&NAMES.boolean, if *value { "true" } else { "false" }),
        Token::Null => (&NAMES.null, ""),
    };
    builder.start_element(name.clone())?;
    if let Some(key) = key {
        builder.attribute(NAMES.key.clone(), key)?;
    }
    for (mark, content) in [("escaped-key", key.unwrap_or("")), ("escaped", text)] {
        if scanner.options.escape && content.contains('\\') {
            builder.attribute(QName::plain(mark), "true")?;
        }
    }
    match token {
        Token::Object => scanner.budget.nested(|| entries(scanner, builder))?,
        Token::Array => {
            while scanner.has_member()? {
                scanner.budget.nested(|| element(scanner, builder, None))?;
            }
        }
        _ => builder.text(text)?,
    }
    builder.end()
}

fn entries(scanner: &mut Scanner<'_>, builder: &mut Builder) -> Result<()> {
    let mut seen = HashSet::default();
    while let Some(key) = scanner.key()? {
        match scanner.options.duplicates {
            Duplicates::Reject if !seen.insert(key.clone()) => return Err(repeated(&key)),
            Duplicates::UseFirst if !seen.insert(key.clone()) => scanner.skip()?,
            _ => element(scanner, builder, Some(&key))?,
        }
    }
    Ok(())
}
