//! Functions that use regular expressions.

use std::ops::Range;
use std::rc::Rc;

use super::strings::text;
use super::{Builtin, builtin};
use crate::atomic::excerpt;
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::name::{QName, is_xml_space, ns};
use crate::regex::{Captures, Regex};
use crate::tree::{Builder, Origin};
use crate::value::{Sequence, SequenceBuilder};

pub(super) const TABLE: &[Builtin] = &[
    builtin(
        "fn:matches(xs:string?, xs:string, xs:string) as xs:boolean",
        matches,
    )
    .optional(1),
    builtin(
        "fn:replace(xs:string?, xs:string, xs:string, xs:string) as xs:string",
        replace,
    )
    .optional(1),
    builtin("fn:tokenize(xs:string?) as xs:string*", words),
    builtin(
        "fn:tokenize(xs:string?, xs:string, xs:string) as xs:string*",
        tokenize,
    )
    .optional(1),
    builtin(
        "fn:analyze-string(xs:string?, xs:string, xs:string) as element(fn:analyze-string-result)",
        analyze,
    )
    .optional(1)
    .impure(),
];

fn regex(cx: &Context, pattern: &Sequence, flags: Option<&Sequence>) -> Result<Rc<Regex>> {
    Regex::compile(pattern.str(), flags.map_or("", Sequence::str), cx.budget)
}

fn matches(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(regex(cx, &args[1], args.get(2))?
        .is_match(args[0].str(), cx.budget)?
        .into())
}

enum Piece<'a> {
    Text(&'a str),
    Group(usize),
}

fn template<'a>(whole: &'a str, regex: &Regex) -> Result<Vec<Piece<'a>>> {
    let (mut pieces, mut rest) = (Vec::new(), whole);
    while let Some(at) = rest.find(['\\', '$']).filter(|_| !regex.is_literal()) {
        pieces.push(Piece::Text(&rest[..at]));
        let (piece, length) = match rest.as_bytes()[at..] {
            [b'\\', b'\\' | b'$', ..] => (Piece::Text(&rest[at + 1..at + 2]), 2),
            [b'$', b'0'..=b'9', ..] => {
                // Digits belong to the reference for as long as it could still name a group.
                let digits = rest[at + 1..].bytes().take_while(u8::is_ascii_digit);
                let numbers = digits.scan(0, |number, digit| {
                    *number = *number * 10 + usize::from(digit - b'0');
                    Some(*number).filter(|&number| number <= regex.groups().max(9))
                });
                let (count, group) = numbers.fold((0, 0), |(count, _), number| (count + 1, number));
                (Piece::Group(group), 1 + count)
            }
            _ => bail!(
                FORX0004,
                "in the replacement \"{}\", write \\$ for $ and \\\\ for \\",
                excerpt(whole)
            ),
        };
        pieces.push(piece);
        rest = &rest[at + length..];
    }
    pieces.push(Piece::Text(rest));
    Ok(pieces)
}

fn replace(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (input, regex) = (args[0].str(), regex(cx, &args[1], args.get(3))?);
    let (pieces, mut out, mut done) = (template(args[2].str(), &regex)?, String::new(), 0);
    regex.each_match(input, cx.budget, |found, captures| {
        out.push_str(&input[std::mem::replace(&mut done, found.end)..found.start]);
        for piece in &pieces {
            let piece = match *piece {
                Piece::Text(text) => text,
                Piece::Group(group) => &input[captures.get(group).unwrap_or_default()],
            };
            cx.budget.scan(piece.len())?;
            cx.budget.fits(out.len() + piece.len())?;
            out.push_str(piece);
        }
        Ok(())
    })?;
    text(cx, out + &input[done..])
}

fn words(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    cx.budget.scan(args[0].str().len())?;
    Sequence::collect(
        cx.budget,
        args[0]
            .str()
            .split(is_xml_space)
            .filter(|word| !word.is_empty()),
    )
}

fn tokenize(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (input, mut tokens, mut done) = (args[0].str(), SequenceBuilder::new(cx.budget), 0);
    regex(cx, &args[1], args.get(2))?.each_match(input, cx.budget, |found, _| {
        tokens.push(&input[std::mem::replace(&mut done, found.end)..found.start])
    })?;
    if !input.is_empty() {
        tokens.push(&input[done..])?;
    }
    tokens.finish()
}

struct Analysis<'a> {
    input: &'a str,
    regex: &'a Regex,
    builder: Builder,
    /// How much of the input has been written.
    done: usize,
}

fn analyze(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (input, regex) = (args[0].str(), regex(cx, &args[1], args.get(2))?);
    let mut analysis = Analysis {
        input,
        regex: &regex,
        builder: Builder::holding(cx.budget.hold(0)?),
        done: 0,
    };
    analysis.start("analyze-string-result")?;
    regex.each_match(input, cx.budget, |found, captures| {
        cx.budget.ticks(regex.groups() * regex.groups())?;
        analysis.non_match(found.start)?;
        analysis.start("match")?;
        analysis.group(0, found, captures)
    })?;
    analysis.non_match(input.len())?;
    Ok(analysis.builder.finish_node(Origin::default())?.into())
}

impl Analysis<'_> {
    fn start(&mut self, local: &str) -> Result<()> {
        self.builder.start_element(QName::new(ns::FN, "", local))
    }

    fn text_to(&mut self, end: usize) -> Result<()> {
        self.builder
            .text(&self.input[std::mem::replace(&mut self.done, end)..end])
    }

    fn non_match(&mut self, end: usize) -> Result<()> {
        if self.done == end {
            return Ok(());
        }
        self.start("non-match")?;
        self.text_to(end)?;
        self.builder.end()
    }

    /// Writes the content of an open match or group, and ends it.
    fn group(&mut self, group: usize, span: Range<usize>, captures: &Captures) -> Result<()> {
        let inner =
            (group + 1..=self.regex.groups()).filter(|&inner| self.regex.parent(inner) == group);
        let mut inner: Vec<_> = inner
            .filter_map(|inner| Some((inner, captures.get(inner)?)))
            .collect();
        inner.sort_by_key(|(_, found)| (found.start, found.end));
        for (number, found) in inner {
            // A group inside a repetition may hold what it matched in an earlier round.
            if self.done <= found.start && found.end <= span.end {
                self.text_to(found.start)?;
                self.start("group")?;
                self.builder
                    .attribute(QName::plain("nr"), &number.to_string())?;
                self.group(number, found, captures)?;
            }
        }
        self.text_to(span.end)?;
        self.builder.end()
    }
}
