//! Functions on QNames, namespaces and URIs.

use super::strings::text;
use super::{Builtin, builtin};
use crate::atomic::{Atomic, AtomicType, excerpt};
use crate::error::{Result, bail, err};
use crate::eval::Context;
use crate::name::{QName, split_qname};
use crate::uri;
use crate::value::Sequence;

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:QName(xs:string?, xs:string) as xs:QName", qname),
    builtin(
        "fn:resolve-QName(xs:string?, element()) as xs:QName?",
        resolve_qname,
    ),
    builtin(
        "fn:prefix-from-QName(xs:QName?) as xs:NCName?",
        |_, args| Ok(name(args).and_then(|name| ncname(name.prefix())).into()),
    ),
    builtin(
        "fn:local-name-from-QName(xs:QName?) as xs:NCName?",
        |_, args| Ok(name(args).and_then(|name| ncname(name.local())).into()),
    ),
    builtin(
        "fn:namespace-uri-from-QName(xs:QName?) as xs:anyURI?",
        |_, args| Ok(name(args).map(|name| Atomic::any_uri(name.uri())).into()),
    ),
    builtin(
        "fn:namespace-uri-for-prefix(xs:string?, element()) as xs:anyURI?",
        namespace_for_prefix,
    ),
    builtin(
        "fn:in-scope-prefixes(element()) as xs:string*",
        in_scope_prefixes,
    ),
    builtin(
        "fn:resolve-uri(xs:string?, xs:string) as xs:anyURI?",
        resolve_uri,
    )
    .optional(1),
    builtin("fn:encode-for-uri(xs:string?) as xs:string", |cx, args| {
        escape(cx, args, |b| {
            b.is_ascii_alphanumeric() || b"-_.~".contains(&b)
        })
    }),
    builtin("fn:iri-to-uri(xs:string?) as xs:string", |cx, args| {
        escape(cx, args, |b| {
            b.is_ascii_graphic() && !b"<>\"{}|\\^`".contains(&b)
        })
    }),
    builtin("fn:escape-html-uri(xs:string?) as xs:string", |cx, args| {
        escape(cx, args, |b| !b.is_ascii_control())
    }),
];

fn name(args: &[Sequence]) -> Option<&QName> {
    if let Atomic::QName(name) = args[0].atomic()? {
        Some(name)
    } else {
        None
    }
}

fn ncname(text: &str) -> Option<Atomic> {
    (!text.is_empty()).then(|| Atomic::String(text.into(), AtomicType::NcName))
}

fn split(text: &str) -> Result<(&str, &str)> {
    split_qname(text).ok_or_else(|| err!(FOCA0002, "\"{}\" is not a valid QName", excerpt(text)))
}

fn qname(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let (uri, (prefix, local)) = (args[0].str(), split(args[1].str())?);
    if uri.is_empty() && !prefix.is_empty() {
        bail!(
            FOCA0002,
            "a name with the prefix '{prefix}' needs a namespace"
        );
    }
    cx.budget.scan(uri.len() + args[1].str().len())?;
    Ok(Atomic::QName(QName::new(uri, prefix, local)).into())
}

fn resolve_qname(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    if args[0].is_empty() {
        return Ok(Sequence::EMPTY);
    }
    let (prefix, local) = split(args[0].str())?;
    match args[1].one()?.node()?.cursor().namespace_for(prefix) {
        None if !prefix.is_empty() => bail!(
            FONS0004,
            "the prefix '{prefix}' is not in scope on the element"
        ),
        uri => Ok(Atomic::QName(QName::new(uri.unwrap_or(""), prefix, local)).into()),
    }
}

fn namespace_for_prefix(_: &Context, args: &[Sequence]) -> Result<Sequence> {
    Ok(args[1]
        .one()?
        .node()?
        .cursor()
        .namespace_for(args[0].str())
        .map(Atomic::any_uri)
        .into())
}

fn in_scope_prefixes(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let bindings = args[0].one()?.node()?.cursor().namespaces();
    Sequence::collect(
        cx.budget,
        bindings
            .into_iter()
            .map(|(prefix, _)| prefix)
            .chain(["xml"]),
    )
}

fn resolve_uri(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let Some(reference) = args[0].atomic().and_then(Atomic::as_str) else {
        return Ok(Sequence::EMPTY);
    };
    cx.budget.scan(reference.len())?;
    if !uri::is_valid(reference) {
        bail!(FORG0002, "\"{}\" is not a valid URI", excerpt(reference));
    }
    let resolved = match args
        .get(1)
        .map(Sequence::str)
        .or(cx.statics.base_uri.as_deref())
    {
        _ if uri::is_absolute(reference) => reference.to_owned(),
        Some(base) if uri::is_valid(base) && uri::is_base(base) && !base.contains('#') => {
            uri::resolve(reference, base)
        }
        Some(base) => bail!(
            FORG0002,
            "\"{}\" cannot be the base of a URI",
            excerpt(base)
        ),
        None => bail!(FONS0005, "the query has no base URI"),
    };
    Ok(Atomic::any_uri(resolved).into())
}

fn escape(cx: &Context, args: &[Sequence], keep: fn(u8) -> bool) -> Result<Sequence> {
    text(cx, uri::escape(args[0].str(), keep))
}
