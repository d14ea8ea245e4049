//! Checks an outcome against each kind of assertion that the suite has.

use worldtree_xquery::atomic::{Atomic, collapse_whitespace};
use worldtree_xquery::error::{Error, Result};
use worldtree_xquery::name::ns;
use worldtree_xquery::serialize::{Params, serialize};
use worldtree_xquery::tree::{Cursor, Node, Origin, ReadOptions, parse_xml_str};
use worldtree_xquery::value::{Item, Sequence};

use super::catalog::{attribute, content, elements, tag};
use super::environment::{Answer, Environment, budget};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Fail,
    /// An error where one is expected, but with another code. The suite counts that as a pass.
    WrongCode,
    Pass,
}

impl From<bool> for Verdict {
    fn from(passed: bool) -> Self {
        if passed { Self::Pass } else { Self::Fail }
    }
}

pub fn check(
    assertion: Cursor<'_>,
    outcome: &Result<Answer>,
    environment: &Environment<'_>,
) -> Verdict {
    let parts = elements(assertion).map(|part| check(part, outcome, environment));
    match (tag(assertion), outcome) {
        ("any-of", _) => parts.max().unwrap_or(Verdict::Fail),
        ("all-of", _) => parts.min().unwrap_or(Verdict::Fail),
        ("error" | "assert-serialization-error", Err(error)) => check_code(assertion, error),
        (_, Err(_)) | ("error", Ok(_)) => Verdict::Fail,
        ("not", Ok(_)) => (parts.max() == Some(Verdict::Fail)).into(),
        ("assert-serialization-error", Ok(answer)) => environment
            .serialize(answer)
            .err()
            .map_or(Verdict::Fail, |error| check_code(assertion, &error)),
        (_, Ok(answer)) => holds(assertion, answer, environment)
            .unwrap_or(false)
            .into(),
    }
}

fn check_code(assertion: Cursor<'_>, error: &Error) -> Verdict {
    let expected = attribute(assertion, "code").unwrap_or("*");
    let same = expected == error.name().expanded() || error.name().is(ns::ERR, expected);
    match error.spent() {
        // Running out of a budget is not a way to find some other error.
        Some(_) => same.into(),
        None if same || expected == "*" => Verdict::Pass,
        None => Verdict::WrongCode,
    }
}

fn is_boolean(value: &Sequence, expected: bool) -> bool {
    matches!(**value, [Item::Atomic(Atomic::Boolean(found))] if found == expected)
}

fn holds(assertion: Cursor<'_>, answer: &Answer, environment: &Environment<'_>) -> Result<bool> {
    let (value, text) = (&answer.value, content(assertion));
    // Assertions are XPath, whose literals have no references and keep their line ends.
    let query = |xpath: String| {
        environment
            .evaluate(
                &xpath.replace('&', "&amp;").replace('\r', "&#xD;"),
                Some(value),
            )?
            .effective_boolean()
    };
    let switched = |name| matches!(attribute(assertion, name), Some("true" | "1"));
    Ok(match tag(assertion) {
        "assert" => query(text)?,
        "assert-true" => is_boolean(value, true),
        "assert-false" => is_boolean(value, false),
        "assert-empty" => value.is_empty(),
        "assert-count" => text.trim().parse() == Ok(value.len()),
        "assert-type" => query(format!("$result instance of {text}"))?,
        "assert-deep-eq" => query(format!("deep-equal($result, ({text}))"))?,
        "assert-eq" => {
            // An untyped result takes the type of what is expected, and NaN equals NaN.
            value.len() == 1
                && query(format!(
                    "let $e := ({text}) return count($e) = 1 and (deep-equal(data($result), $e) or $result = $e)"
                ))?
        }
        "assert-permutation" => query(format!(
            "let $e := ({text}) return count($e) = count($result) and (every $i in $e satisfies
             count($e[deep-equal(., $i)]) = count($result[deep-equal(., $i)]))"
        ))?,
        "assert-string-value" => {
            let found = value
                .iter()
                .map(|item| Ok(item.string_value()?.to_string()))
                .collect::<Result<Vec<_>>>()?
                .join(" ");
            found == text
                || (switched("normalize-space")
                    && collapse_whitespace(&found) == collapse_whitespace(&text))
        }
        "assert-xml" => {
            let (found, expected) = (
                serialize(value, &Params::default(), &budget())?,
                expected_xml(assertion, &text),
            );
            same_xml(
                fragment(&found)?.cursor(),
                fragment(expected)?.cursor(),
                !switched("ignore-prefixes"),
            )
        }
        "serialization-matches" => {
            let arguments = [
                &environment.serialize(answer)?,
                &text,
                attribute(assertion, "flags").unwrap_or(""),
            ];
            let arguments = Sequence::from(Vec::from(arguments.map(Item::from)));
            is_boolean(
                &environment.evaluate(
                    "matches($result[1], $result[2], $result[3])",
                    Some(&arguments),
                )?,
                true,
            )
        }
        unknown => panic!("the driver does not know the assertion <{unknown}>"),
    })
}

/// The expected XML without its declaration, and without the space around a file or a whole document.
fn expected_xml<'a>(assertion: Cursor<'_>, text: &'a str) -> &'a str {
    let declared = text
        .strip_prefix("<?xml ")
        .and_then(|rest| rest.split_once("?>"));
    let text = declared.map_or(text, |(_, rest)| rest.trim_start());
    if attribute(assertion, "file").is_some() || parse_xml_str(text, ReadOptions::default()).is_ok()
    {
        text.trim()
    } else {
        text
    }
}

fn fragment(text: &str) -> Result<Node> {
    Ok(parse_xml_str(
        text,
        ReadOptions {
            fragment: true,
            ..ReadOptions::default()
        },
    )?
    .into_node(Origin::default()))
}

/// Compares as canonical XML would, with comments, and with namespaces unless prefixes are ignored.
fn same_xml(a: Cursor<'_>, b: Cursor<'_>, prefixes: bool) -> bool {
    fn describe(node: Cursor<'_>, prefixes: bool) -> impl Ord {
        let own = |node: Cursor<'_>| {
            let name = node
                .name()
                .map(|name| (name.expanded(), prefixes.then(|| name.prefix().to_owned())));
            (node.kind() as u8, name, node.value().to_owned())
        };
        let mut attributes: Vec<_> = node.attributes().map(own).collect();
        let mut namespaces = if prefixes {
            node.namespaces()
        } else {
            Vec::new()
        };
        attributes.sort();
        namespaces.sort_unstable();
        (
            own(node),
            attributes,
            format!("{namespaces:?}"),
            node.children().count(),
        )
    }
    a.descendants().count() == b.descendants().count()
        && a.descendants()
            .zip(b.descendants())
            .all(|(a, b)| describe(a, prefixes) == describe(b, prefixes))
}
