//! Tuple sets as XML.

use worldtree_xquery::error::Result as XmlResult;
use worldtree_xquery::name::QName;
use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{
    Builder, CopyMode, Cursor, NodeKind, Origin, ReadOptions, parse_xml_str,
};

use super::{Fields, InputError, Publication, Source};
use crate::content::{CONTENT, Fragment, LENIENT, METADATA, describe, is_xml};

pub(super) fn read(text: &str, source: &Source) -> Result<Vec<Publication>, InputError> {
    let tree = parse_xml_str(
        text,
        ReadOptions {
            element_root: true,
            ..LENIENT
        },
    );
    let root = tree
        .map_err(|error| InputError::Malformed(describe(error)))?
        .into_node(Origin::default());
    let numbered =
        |(index, node)| tuple(node, source).map_err(|why| InputError::Tuple(index + 1, why));
    match root.cursor() {
        set if is(set, "tupleset") => significant(set).enumerate().map(numbered).collect(),
        one if is(one, "tuple") => Ok(vec![numbered((0, one))?]),
        _ => Err(InputError::SomethingElse),
    }
}

fn is(node: Cursor<'_>, local: &str) -> bool {
    node.kind() == NodeKind::Element
        && node
            .name()
            .is_some_and(|name| name.local().eq_ignore_ascii_case(local))
}

/// The children, without comments and layout.
fn significant(parent: Cursor<'_>) -> impl Iterator<Item = Cursor<'_>> {
    parent.children().filter(|child| match child.kind() {
        NodeKind::Text => !child.value().trim().is_empty(),
        kind => kind == NodeKind::Element,
    })
}

/// Attributes in a namespace, like `xsi:schemaLocation`, are other programs' business.
fn plain_attributes(element: Cursor<'_>) -> impl Iterator<Item = (&str, &str)> {
    element.attributes().filter_map(|node| {
        Some((
            node.name().filter(|name| name.uri().is_empty())?.local(),
            node.value(),
        ))
    })
}

fn tuple(element: Cursor<'_>, source: &Source) -> Result<Publication, String> {
    if !is(element, "tuple") {
        return Err("a <tupleset> holds only <tuple> elements".into());
    }
    let mut fields = Fields::default();
    plain_attributes(element).try_for_each(|(name, value)| fields.set(name, value))?;
    let (mut metadata, mut content) = (None, None);
    for child in significant(element) {
        let (name, place) = match child {
            _ if is(child, CONTENT) => (CONTENT, &mut content),
            _ if is(child, METADATA) => (METADATA, &mut metadata),
            _ => return Err("what a tuple holds goes inside <content> or <metadata>".into()),
        };
        if place.replace(fragment(name, child, source)?).is_some() {
            return Err(format!("it has <{name}> twice"));
        }
    }
    fields.finish(metadata, content, source)
}

fn fragment(name: &str, element: Cursor<'_>, source: &Source) -> Result<Fragment, String> {
    let (mut media_type, mut encoding) = (None, None);
    for (attribute, value) in plain_attributes(element) {
        match attribute {
            "type" => media_type = Some(value),
            "encoding" => encoding = Some(value),
            "href" if name == CONTENT => return source.parts.content(value),
            _ => {
                return Err(format!(
                    "<{name}> has no attribute `{attribute}`, only `type` and `encoding`"
                ));
            }
        }
    }
    let has_markup = element
        .children()
        .any(|child| child.kind() == NodeKind::Element);
    match (media_type, encoding) {
        (None, None) => Fragment::from_element(name, element),
        (Some(media_type), None) if has_markup && is_xml(media_type) => {
            Fragment::from_element(name, element)
        }
        _ if has_markup => Err(format!(
            "<{name}> holds elements, so leave out its `type` and `encoding`"
        )),
        _ => Fragment::from_labelled(name, &element.string_value(), media_type, encoding),
    }
}

/// The XML that reads as these tuples.
pub fn write_tupleset<'a>(
    tuples: impl IntoIterator<Item = &'a Publication>,
) -> Result<String, String> {
    let write = || {
        let mut builder = Builder::new();
        builder.start_element(QName::plain("tupleset"))?;
        tuples
            .into_iter()
            .try_for_each(|tuple| write_tuple(&mut builder, tuple))?;
        node_to_xml(builder.finish_node(Origin::default())?.cursor())
    };
    write().map_err(describe)
}

fn write_tuple(builder: &mut Builder, tuple: &Publication) -> XmlResult<()> {
    builder.start_element(QName::plain("tuple"))?;
    let ctx = Some(tuple.key.ctx()).filter(|ctx| !ctx.is_empty());
    let stamps = tuple.stamps.map(|when| when.map(|when| when.to_string()));
    let values = [Some(tuple.key.link()), tuple.kind.as_deref(), ctx]
        .into_iter()
        .chain(stamps.iter().map(Option::as_deref));
    for (name, value) in ["link", "type", "ctx", "TS1", "TS2", "TS3"]
        .into_iter()
        .zip(values)
    {
        value
            .map(|value| builder.attribute(QName::plain(name), value))
            .transpose()?;
    }
    for part in [&tuple.content, &tuple.metadata].into_iter().flatten() {
        builder.copy(part.cursor(), CopyMode::default())?;
    }
    builder.end()
}
