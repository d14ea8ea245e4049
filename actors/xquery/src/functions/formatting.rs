//! The `format-` functions.

use super::strings::text;
use super::{Builtin, builtin};
use crate::atomic::{Atomic, excerpt, trim_whitespace};
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::format::{format_date_time, format_integer, format_number};
use crate::name::{QName, is_ncname, split_qname};
use crate::value::Sequence;

/// The calendars that the standard names. Those after the first two fall back to the first.
const CALENDARS: &str =
    "AD ISO AH AME AM AP AS BE CB CE CL CS EE FE JE KE KY ME MS NS OS RS SE SH SS TE VE VS";

pub(super) const TABLE: &[Builtin] = &[
    builtin(
        "fn:format-integer(xs:integer?, xs:string, xs:string?) as xs:string",
        integer,
    )
    .optional(1),
    builtin(
        "fn:format-number(xs:numeric?, xs:string, xs:string?) as xs:string",
        number,
    )
    .optional(1),
    builtin(
        "fn:format-dateTime(xs:dateTime?, xs:string) as xs:string?",
        moment,
    ),
    builtin("fn:format-date(xs:date?, xs:string) as xs:string?", moment),
    builtin("fn:format-time(xs:time?, xs:string) as xs:string?", moment),
    builtin(
        "fn:format-dateTime(xs:dateTime?, xs:string, xs:string?, xs:string?, xs:string?) as xs:string?",
        moment,
    ),
    builtin(
        "fn:format-date(xs:date?, xs:string, xs:string?, xs:string?, xs:string?) as xs:string?",
        moment,
    ),
    builtin(
        "fn:format-time(xs:time?, xs:string, xs:string?, xs:string?, xs:string?) as xs:string?",
        moment,
    ),
];

fn integer(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let value = args[0].atomic().and_then(Atomic::as_integer);
    text(
        cx,
        value
            .map(|value| format_integer(value, args[1].str()))
            .transpose()?
            .unwrap_or_default(),
    )
}

/// A name given as text, in which no prefix means no namespace.
fn name_in(cx: &Context, text: &str) -> Option<QName> {
    let text = trim_whitespace(text);
    if let Some((uri, local)) = text
        .strip_prefix("Q{")
        .and_then(|rest| rest.split_once('}'))
    {
        return is_ncname(local).then(|| QName::new(uri, "", local));
    }
    match split_qname(text)? {
        ("", local) => Some(QName::plain(local)),
        (prefix, local) => Some(QName::new(&cx.statics.namespace(prefix)?, prefix, local)),
    }
}

fn given(args: &[Sequence], index: usize) -> Option<&str> {
    args.get(index)?.atomic()?.as_str()
}

fn number(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let properties = match given(args, 2) {
        None => cx.statics.decimal_format(None).unwrap_or(&[]),
        Some(name) => {
            match name_in(cx, name).and_then(|name| cx.statics.decimal_format(Some(&name))) {
                Some(properties) => properties,
                None => bail!(FODF1280, "there is no decimal format \"{}\"", excerpt(name)),
            }
        }
    };
    text(
        cx,
        format_number(
            args[0].atomic().unwrap_or(&Atomic::Double(f64::NAN)),
            args[1].str(),
            properties,
        )?,
    )
}

fn moment(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let Some(Atomic::DateTime(value, of)) = args[0].atomic() else {
        return Ok(Sequence::EMPTY);
    };
    // The standard has the result say so when it is not in the language or calendar asked for.
    let mut result = String::new();
    let language = given(args, 2)
        .and_then(|tag| tag.split('-').next())
        .unwrap_or("");
    if !language.is_empty() && !language.eq_ignore_ascii_case("en") {
        result.push_str("[Language: en]");
    }
    if let Some(calendar) = given(args, 3) {
        match name_in(cx, calendar) {
            Some(name) if name.is("", "AD") || name.is("", "ISO") => {}
            Some(name)
                if !name.uri().is_empty()
                    || CALENDARS.split(' ').any(|known| known == name.local()) =>
            {
                result.push_str("[Calendar: AD]");
            }
            _ => bail!(
                FOFD1340,
                "\"{}\" is not the name of a calendar",
                excerpt(calendar)
            ),
        }
    }
    text(
        cx,
        result + &format_date_time(*value, *of, args[1].str(), given(args, 4), cx.budget)?,
    )
}
