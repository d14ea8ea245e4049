//! Functions on strings.

use std::ops::Range;

use foldhash::HashMap;

use super::{Builtin, builtin};
use crate::atomic::{Atomic, AtomicType, Str, collapse_whitespace, excerpt, trim_whitespace};
use crate::collation::{Anchor, Collation};
use crate::error::{Result, bail, err};
use crate::eval::Context;
use crate::name::{is_xml_char, is_xml_space};
use crate::normalization::Form;
use crate::value::{Item, Sequence};

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:string(item()?) as xs:string", |cx, args| {
        Ok(Atomic::string(subject(cx, args)?).into())
    })
    .optional(1)
    .focus(),
    builtin("fn:string-length(xs:string?) as xs:integer", |cx, args| {
        Ok(subject(cx, args)?.chars().count().into())
    })
    .optional(1)
    .focus(),
    builtin("fn:normalize-space(xs:string?) as xs:string", |cx, args| {
        text(cx, collapse_whitespace(&subject(cx, args)?))
    })
    .optional(1)
    .focus(),
    builtin(
        "fn:concat(xs:anyAtomicType?, xs:anyAtomicType?) as xs:string",
        |cx, args| join(cx, args.iter().filter_map(Sequence::atomic), ""),
    )
    .variadic(),
    builtin(
        "fn:string-join(xs:anyAtomicType*, xs:string) as xs:string",
        |cx, args| join(cx, args[0].atomics(), args.get(1).map_or("", Sequence::str)),
    )
    .optional(1),
    builtin(
        "fn:substring(xs:string?, xs:double, xs:double) as xs:string",
        substring,
    )
    .optional(1),
    builtin("fn:upper-case(xs:string?) as xs:string", |cx, args| {
        text(cx, args[0].str().to_uppercase())
    }),
    builtin("fn:lower-case(xs:string?) as xs:string", |cx, args| {
        text(cx, args[0].str().to_lowercase())
    }),
    builtin(
        "fn:translate(xs:string?, xs:string, xs:string) as xs:string",
        translate,
    ),
    builtin(
        "fn:normalize-unicode(xs:string?, xs:string) as xs:string",
        normalize_unicode,
    )
    .optional(1),
    builtin(
        "fn:codepoints-to-string(xs:integer*) as xs:string",
        from_codepoints,
    ),
    builtin(
        "fn:string-to-codepoints(xs:string?) as xs:integer*",
        |cx, args| Sequence::collect(cx.budget, args[0].str().chars().map(|c| c as usize)),
    ),
    builtin(
        "fn:compare(xs:string?, xs:string?, xs:string) as xs:integer?",
        |cx, args| Ok(compare(cx, args, &cx.collation(args.get(2))?)?.into()),
    )
    .optional(1),
    builtin(
        "fn:codepoint-equal(xs:string?, xs:string?) as xs:boolean?",
        |cx, args| {
            Ok(compare(cx, args, &Collation::Codepoint)?
                .map(|order| order == 0)
                .into())
        },
    ),
    builtin(
        "fn:collation-key(xs:string, xs:string) as xs:base64Binary",
        collation_key,
    )
    .optional(1),
    builtin(
        "fn:contains-token(xs:string*, xs:string, xs:string) as xs:boolean",
        contains_token,
    )
    .optional(1),
    builtin(
        "fn:contains(xs:string?, xs:string?, xs:string) as xs:boolean",
        |cx, args| Ok(find(cx, args, Anchor::Anywhere)?.is_some().into()),
    )
    .optional(1),
    builtin(
        "fn:starts-with(xs:string?, xs:string?, xs:string) as xs:boolean",
        |cx, args| Ok(find(cx, args, Anchor::Start)?.is_some().into()),
    )
    .optional(1),
    builtin(
        "fn:ends-with(xs:string?, xs:string?, xs:string) as xs:boolean",
        |cx, args| Ok(find(cx, args, Anchor::End)?.is_some().into()),
    )
    .optional(1),
    builtin(
        "fn:substring-before(xs:string?, xs:string?, xs:string) as xs:string",
        before,
    )
    .optional(1),
    builtin(
        "fn:substring-after(xs:string?, xs:string?, xs:string) as xs:string",
        after,
    )
    .optional(1),
];

/// A new string as a result, once the budget has been asked for its time and room.
pub(super) fn text(cx: &Context, text: impl AsRef<str>) -> Result<Sequence> {
    let text = text.as_ref();
    cx.budget.scan(text.len())?;
    cx.budget.fits(text.len())?;
    Ok(text.into())
}

/// The string value of the first argument, or without one of the context item.
fn subject(cx: &Context, args: &[Sequence]) -> Result<Str> {
    let of = |item: &Item| match item {
        Item::Atomic(value) => Ok(value.to_str()),
        Item::Node(node) => Item::string_of(node.cursor(), cx.budget).map(|text| Str::from(&*text)),
        other => other.string_value().map(|text| Str::from(&*text)),
    };
    let text = match args.first() {
        Some(argument) => argument.first().map_or(Ok(Str::default()), of)?,
        None => of(cx.item()?)?,
    };
    cx.budget.scan(text.len())?;
    Ok(text)
}

fn join<'a>(
    cx: &Context,
    values: impl Iterator<Item = &'a Atomic>,
    separator: &str,
) -> Result<Sequence> {
    let mut joined = String::new();
    for (at, value) in values.enumerate() {
        let (separator, value) = (if at > 0 { separator } else { "" }, value.to_str());
        cx.budget.scan(separator.len() + value.len())?;
        cx.budget
            .fits(joined.len() + separator.len() + value.len())?;
        joined.extend([separator, &value]);
    }
    Ok(joined.into())
}

fn substring(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let round = super::numbers::round_half_up;
    let (whole, first) = (args[0].str(), round(args[1].double()?));
    let end = args.get(2).map_or(Ok(f64::INFINITY), |length| {
        length.double().map(|length| first + round(length))
    })?;
    if first.is_nan() || end.is_nan() {
        return Ok("".into());
    }
    cx.budget.scan(whole.len())?;
    let offset = |text: &str, chars: f64| {
        text.char_indices()
            .nth(chars as usize)
            .map_or(text.len(), |(at, _)| at)
    };
    let rest = &whole[offset(whole, first - 1.0)..];
    Ok(rest[..offset(rest, end - first.max(1.0))].into())
}

fn translate(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    cx.budget.ticks(args[0].str().len() + args[1].str().len())?;
    let (mut table, mut replacements) = (HashMap::default(), args[2].str().chars());
    for from in args[1].str().chars() {
        table.entry(from).or_insert(replacements.next());
    }
    text(
        cx,
        args[0]
            .str()
            .chars()
            .filter_map(|c| table.get(&c).copied().unwrap_or(Some(c)))
            .collect::<String>(),
    )
}

fn normalize_unicode(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let name = trim_whitespace(args.get(1).map_or("NFC", Sequence::str)).to_ascii_uppercase();
    match Form::from_name(&name) {
        Some(form) => text(cx, form.apply(args[0].str())),
        None if name.is_empty() => text(cx, args[0].str()),
        None => bail!(
            FOCH0003,
            "the normalization form \"{}\" is not supported",
            excerpt(&name)
        ),
    }
}

fn from_codepoints(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let character = |value: &Atomic| {
        let c = value
            .as_integer()
            .and_then(|code| char::from_u32(code.try_into().ok()?));
        c.filter(|&c| is_xml_char(c))
            .ok_or_else(|| err!(FOCH0001, "{value} is not a character that XML allows"))
    };
    text(
        cx,
        args[0]
            .atomics()
            .map(character)
            .collect::<Result<String>>()?,
    )
}

fn compare(cx: &Context, args: &[Sequence], collation: &Collation) -> Result<Option<i128>> {
    cx.budget.scan(args[0].str().len())?;
    Ok((!args[0].is_empty() && !args[1].is_empty())
        .then(|| collation.compare(args[0].str(), args[1].str()) as i128))
}

fn collation_key(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    cx.budget.ticks(args[0].str().len())?;
    Ok(Atomic::Binary(
        cx.collation(args.get(1))?.key(args[0].str()).into(),
        AtomicType::Base64Binary,
    )
    .into())
}

fn contains_token(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (wanted, collation) = (trim_whitespace(args[1].str()), cx.collation(args.get(2))?);
    for token in args[0]
        .atomics()
        .filter_map(Atomic::as_str)
        .flat_map(|text| text.split(is_xml_space))
    {
        cx.budget.scan(token.len())?;
        if !token.is_empty() && collation.equal(token, wanted) {
            return Ok(true.into());
        }
    }
    Ok(false.into())
}

fn find(cx: &Context, args: &[Sequence], anchor: Anchor) -> Result<Option<Range<usize>>> {
    cx.collation(args.get(2))?
        .find(args[0].str(), args[1].str(), anchor, cx.budget)
}

fn before(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(find(cx, args, Anchor::Anywhere)?
        .map_or("", |found| &args[0].str()[..found.start])
        .into())
}

fn after(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(find(cx, args, Anchor::Anywhere)?
        .map_or("", |found| &args[0].str()[found.end..])
        .into())
}
