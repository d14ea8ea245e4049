//! Functions between text and XML or JSON.

use super::resources::fetch;
use super::strings::text;
use super::{Builtin, builtin};
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::json::{self, Duplicates, JsonOptions};
use crate::serialize::{self, Params};
use crate::tree::{Builder, NodeKind, Origin, ReadOptions, read_into};
use crate::value::{Item, Sequence};

pub(super) const TABLE: &[Builtin] = &[
    builtin(
        "fn:parse-xml(xs:string?) as document-node(element(*))?",
        |cx, args| parse_xml(cx, args, false),
    )
    .impure(),
    builtin(
        "fn:parse-xml-fragment(xs:string?) as document-node()?",
        |cx, args| parse_xml(cx, args, true),
    )
    .impure(),
    builtin("fn:serialize(item()*, item()?) as xs:string", serialize).optional(1),
    builtin(
        "fn:parse-json(xs:string?, map(*)) as item()?",
        |cx, args| to_items(cx, args, || Ok(args[0].str().to_owned())),
    )
    .optional(1),
    builtin("fn:json-doc(xs:string?, map(*)) as item()?", |cx, args| {
        to_items(cx, args, || fetch(cx, args[0].str(), None))
    })
    .optional(1),
    builtin(
        "fn:json-to-xml(xs:string?, map(*)) as document-node()?",
        json_to_xml,
    )
    .optional(1)
    .impure(),
    builtin("fn:xml-to-json(node()?, map(*)) as xs:string?", xml_to_json).optional(1),
];

/// The document that `fill` builds from the first argument, if there is one.
fn document(
    cx: &Context,
    args: &[Sequence],
    fill: impl FnOnce(&mut Builder, &str) -> Result<()>,
) -> Result<Sequence> {
    if args[0].is_empty() {
        return Ok(Sequence::EMPTY);
    }
    let mut builder = Builder::holding(cx.budget.hold(0)?);
    fill(&mut builder, args[0].str())?;
    let origin = Origin {
        base_uri: cx.statics.base_uri.as_deref().map(Into::into),
        document_uri: None,
    };
    Ok(builder.finish_node(origin)?.into())
}

fn parse_xml(cx: &Context, args: &[Sequence], fragment: bool) -> Result<Sequence> {
    let options = ReadOptions {
        fragment,
        ..ReadOptions::default()
    };
    document(cx, args, |builder, text| {
        cx.budget.scan(text.len())?;
        read_into(builder, text, options, Some(cx.budget))
            .map_err(|error| error.with_code("FODC0006"))
    })
}

fn serialize(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let params = match args.get(1).and_then(|argument| argument.first()) {
        None => Params::default(),
        Some(Item::Node(node)) if node.kind() == NodeKind::Element => {
            Params::from_document(node.cursor())?
        }
        Some(other) => serialize::from_map(cx, other.map()?)?,
    };
    text(cx, serialize::serialize(&args[0], &params, cx.budget)?)
}

/// An entry of the map of options in the second argument, converted to its type.
fn option(cx: &Context, args: &[Sequence], name: &str, wanted: &str) -> Result<Option<Sequence>> {
    let Some(options) = args.get(1) else {
        return Ok(None);
    };
    options
        .one()?
        .map()?
        .option(name)
        .map(|value| cx.coerce(value.clone(), wanted))
        .transpose()
}

fn switch(cx: &Context, args: &[Sequence], name: &str) -> Result<bool> {
    option(cx, args, name, "xs:boolean")?.map_or(Ok(false), |value| value.effective_boolean())
}

/// Reads the options of the functions that parse JSON. `keep` is their word for keeping a repeated key.
fn with_json_options(
    cx: &Context,
    args: &[Sequence],
    (keep, default): (&str, Duplicates),
    parse: impl FnOnce(&JsonOptions<'_>) -> Result<Sequence>,
) -> Result<Sequence> {
    // The standard lets a liberal parser be as strict as any other.
    switch(cx, args, "liberal")?;
    let duplicates = match option(cx, args, "duplicates", "xs:string")?
        .as_ref()
        .map(Sequence::str)
    {
        None => default,
        Some("reject") => Duplicates::Reject,
        Some("use-first") => Duplicates::UseFirst,
        Some(word) if word == keep => Duplicates::Retain,
        Some(_) => bail!(
            FOJS0005,
            "the option 'duplicates' must be reject, use-first or {keep}"
        ),
    };
    let (escape, function) = (
        switch(cx, args, "escape")?,
        option(cx, args, "fallback", "function(xs:string) as xs:string")?,
    );
    if escape && function.is_some() {
        bail!(
            FOJS0005,
            "the options 'escape' and 'fallback' exclude each other"
        );
    }
    let fallback = function.as_ref().map(|function| {
        |escape: &str| {
            Ok(cx
                .call(function.one()?, vec![escape.into()])?
                .str()
                .to_owned())
        }
    });
    parse(&JsonOptions {
        duplicates,
        escape,
        fallback: fallback.as_ref().map(|call| call as _),
    })
}

fn to_items(
    cx: &Context,
    args: &[Sequence],
    source: impl FnOnce() -> Result<String>,
) -> Result<Sequence> {
    with_json_options(cx, args, ("use-last", Duplicates::UseFirst), |options| {
        if args[0].is_empty() {
            Ok(Sequence::EMPTY)
        } else {
            json::to_items(&source()?, options, cx.budget)
        }
    })
}

fn json_to_xml(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    if switch(cx, args, "validate")? {
        bail!(
            FOJS0004,
            "validation needs schemas, which this engine does not have"
        );
    }
    with_json_options(cx, args, ("retain", Duplicates::Retain), |options| {
        document(cx, args, |builder, text| {
            builder.start_document()?;
            json::to_xml(builder, text, options, cx.budget)
        })
    })
}

fn xml_to_json(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let indent = switch(cx, args, "indent")?;
    match args[0].first() {
        Some(item) => text(
            cx,
            json::from_xml(item.node()?.cursor(), indent, cx.budget)?,
        ),
        None => Ok(Sequence::EMPTY),
    }
}
