//! Functions that ask the host for documents, and the other functions of the paper's dialect.

use std::time::UNIX_EPOCH;

use foldhash::HashSet;

use super::{Builtin, builtin};
use crate::atomic::{Atomic, excerpt};
use crate::error::{Result, err};
use crate::eval::Context;
use crate::tree::Node;
use crate::uri;
use crate::value::{Sequence, SequenceBuilder};

/// Bytes that a run spends to remember one answer of the host, beside the URI.
const ANSWER_BYTES: usize = 256;

pub(super) const TABLE: &[Builtin] = &[
    builtin("fn:doc(xs:string?) as document-node()?", documents),
    builtin("fn:doc-available(xs:string?) as xs:boolean", available),
    builtin("fn:collection(xs:string?) as item()*", collection).optional(1),
    builtin(
        "fn:uri-collection(xs:string?) as xs:anyURI*",
        collection_uris,
    )
    .optional(1),
    builtin("fn:document(xs:string?) as document-node()?", documents).dialect(),
    builtin("fn:documents(xs:string*) as document-node()*", documents).dialect(),
    builtin("fn:domainName(xs:string?) as xs:string", domain_name).dialect(),
    builtin("fn:currentTime() as xs:integer", current_time).dialect(),
];

fn absolute(cx: &Context, reference: &str, code: &str) -> Result<String> {
    cx.budget.scan(reference.len())?;
    let resolved = cx
        .statics
        .resolve(reference)
        .filter(|_| uri::is_valid(reference));
    resolved.ok_or_else(|| {
        err!(FODC0005, "`{}` is not a valid URI", excerpt(reference)).with_code(code)
    })
}

/// Asks the host, in one batch, for the documents that this run has not asked for yet.
fn fetch(cx: &Context, uris: &[String]) -> Result<()> {
    let mut known = cx.run().documents.borrow_mut();
    let mut asked = HashSet::default();
    let missing: Vec<String> = uris
        .iter()
        .filter(|uri| !known.contains_key(*uri) && asked.insert(*uri))
        .cloned()
        .collect();
    let answers: Vec<Result<Node>> = match &missing[..] {
        [] => return Ok(()),
        [uri] => vec![cx.host().document(uri, cx.budget)],
        _ => cx.host().documents(&missing, cx.budget),
    };
    for (uri, answer) in missing.into_iter().zip(answers) {
        let memory = cx.budget.hold(ANSWER_BYTES + 2 * uri.len())?;
        known.insert(uri, (answer, memory));
    }
    cx.budget.check()
}

fn documents(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let references = args[0].atomics().filter_map(Atomic::as_str);
    let uris = references
        .map(|reference| absolute(cx, reference, "FODC0005"))
        .collect::<Result<Vec<_>>>()?;
    fetch(cx, &uris)?;
    let (known, mut found) = (cx.run().documents.borrow(), SequenceBuilder::new(cx.budget));
    for uri in &uris {
        let (answer, _) = known
            .get(uri)
            .ok_or_else(|| err!(FODC0002, "there was no answer for {uri}"))?;
        found.push(answer.clone()?)?;
    }
    found.finish()
}

fn available(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    match documents(cx, args) {
        Err(error) if error.spent().is_some() => Err(error),
        found => Ok(found.is_ok_and(|found| !found.is_empty()).into()),
    }
}

fn collection_uri(cx: &Context, args: &[Sequence]) -> Result<Option<String>> {
    args.first()
        .filter(|uri| !uri.is_empty())
        .map(|uri| absolute(cx, uri.str(), "FODC0004"))
        .transpose()
}

fn collection(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let uri = collection_uri(cx, args)?;
    let mut known = cx.run().collections.borrow_mut();
    if let Some(items) = known.get(&uri) {
        return Ok(items.clone());
    }
    let items = cx.host().collection(uri.as_deref(), cx.budget)?;
    known.insert(uri, items.clone());
    Ok(items)
}

fn collection_uris(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let uris = cx
        .host()
        .collection_uris(collection_uri(cx, args)?.as_deref(), cx.budget)?;
    Sequence::collect(cx.budget, uris.into_iter().map(Atomic::any_uri))
}

/// A URL's host without its first label. An IP address has no labels, and stays whole.
fn domain_of(url: &str) -> &str {
    let Some((_, rest)) = url.split_once("://") else {
        return "";
    };
    let authority = &rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())];
    let host = authority
        .rsplit_once('@')
        .map_or(authority, |(_, host)| host);
    if let Some(end) = host.find(']') {
        return &host[..=end];
    }
    let host = host
        .split_once(':')
        .map_or(host, |(host, _)| host)
        .trim_end_matches('.');
    match host.parse::<std::net::Ipv4Addr>() {
        Ok(_) => host,
        Err(_) => host.split_once('.').map_or("", |(_, domain)| domain),
    }
}

fn domain_name(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    cx.budget.scan(args[0].str().len())?;
    Ok(
        Atomic::string(smol_str::StrExt::to_ascii_lowercase_smolstr(domain_of(
            args[0].str(),
        )))
        .into(),
    )
}

fn current_time(cx: &Context, _: &[Sequence]) -> Result<Sequence> {
    Ok(i128::from(
        cx.now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs(),
    )
    .into())
}
