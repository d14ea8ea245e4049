//! Functions that read text and settings from the host, or from the query's static context.

use super::strings::text;
use super::{Builtin, builtin};
use crate::atomic::{Atomic, AtomicType, excerpt};
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::name::is_xml_char;
use crate::tree::{decode_text, decode_xml};
use crate::uri;
use crate::value::Sequence;

pub(super) const TABLE: &[Builtin] = &[
    builtin(
        "fn:unparsed-text(xs:string?, xs:string) as xs:string?",
        whole,
    )
    .optional(1),
    builtin(
        "fn:unparsed-text-lines(xs:string?, xs:string) as xs:string*",
        lines,
    )
    .optional(1),
    builtin(
        "fn:unparsed-text-available(xs:string?, xs:string) as xs:boolean",
        available,
    )
    .optional(1),
    builtin("fn:environment-variable(xs:string) as xs:string?", variable),
    builtin(
        "fn:available-environment-variables() as xs:string*",
        variables,
    ),
    builtin("fn:static-base-uri() as xs:anyURI?", |cx, _| {
        Ok(cx.statics.base_uri.as_deref().map(Atomic::any_uri).into())
    }),
    builtin("fn:default-collation() as xs:string", |cx, _| {
        Ok(cx.collation(None)?.uri().into())
    }),
    builtin("fn:default-language() as xs:language", |_, _| {
        Ok(Atomic::String("en".into(), AtomicType::Language).into())
    }),
];

/// Asks the host for a resource and decodes it. It may have characters that XML does not allow.
pub(super) fn fetch(cx: &Context, reference: &str, encoding: Option<&str>) -> Result<String> {
    if !uri::is_valid(reference) || reference.contains('#') {
        bail!(
            FOUT1170,
            "\"{}\" is not a valid URI without a fragment",
            excerpt(reference)
        );
    }
    // The host's encoding comes first, but the one asked for must still be real.
    decode_text(&[], encoding)?;
    let uri = cx.statics.base_uri.as_deref().map_or_else(
        || reference.to_owned(),
        |base| uri::resolve(reference, base),
    );
    let resource = cx.host().text(&uri, cx.budget)?;
    cx.budget.scan(resource.bytes.len())?;
    cx.budget.fits(resource.bytes.len())?;
    match resource.encoding.as_deref().or(encoding) {
        Some(label) => decode_text(&resource.bytes, Some(label)),
        None if resource.bytes.starts_with(b"<?xml") => {
            decode_xml(&resource.bytes).map_err(|error| error.with_code("FOUT1190"))
        }
        None => decode_text(&resource.bytes, None).map_err(|error| error.with_code("FOUT1200")),
    }
}

fn read(cx: &Context, args: &[Sequence]) -> Result<Option<String>> {
    if args[0].is_empty() {
        return Ok(None);
    }
    let content = fetch(cx, args[0].str(), args.get(1).map(Sequence::str))?;
    match content.chars().find(|&c| !is_xml_char(c)) {
        Some(c) => bail!(
            FOUT1190,
            "{} has the character U+{:04X}, which XML does not allow",
            args[0].str(),
            c as u32
        ),
        None => Ok(Some(content)),
    }
}

fn whole(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    read(cx, args)?.map_or(Ok(Sequence::EMPTY), |content| text(cx, content))
}

fn lines(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let content = read(cx, args)?.unwrap_or_default().replace("\r\n", "\n");
    Sequence::collect(cx.budget, content.split_terminator(['\n', '\r']))
}

fn available(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    match read(cx, args) {
        Err(error) if error.spent().is_some() => Err(error),
        outcome => Ok(matches!(outcome, Ok(Some(_))).into()),
    }
}

fn variable(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(cx
        .host()
        .environment()
        .into_iter()
        .find(|(name, _)| name == args[0].str())
        .map(|(_, value)| value)
        .into())
}

fn variables(cx: &Context, _: &[Sequence]) -> Result<Sequence> {
    Sequence::collect(
        cx.budget,
        cx.host().environment().into_iter().map(|(name, _)| name),
    )
}
