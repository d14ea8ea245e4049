//! Functions that tell about a node, or find nodes near it.

use std::fmt::Write;

use foldhash::HashSet;

use super::{Body, Builtin, builtin};
use crate::atomic::Atomic;
use crate::error::{Result, bail};
use crate::eval::Context;
use crate::name::{QName, is_ncname, is_xml_space, ns};
use crate::tree::{Axis, Cursor, NodeKind};
use crate::types::kind_keyword;
use crate::value::{Item, Sequence, SequenceBuilder};

/// A function whose last argument defaults to the context node.
const fn on_node(signature: &'static str, body: Body) -> Builtin {
    builtin(signature, body).optional(1).focus()
}

pub(super) const TABLE: &[Builtin] = &[
    on_node("fn:node-name(node()?) as xs:QName?", |cx, args| {
        Ok(name(cx, args)?.cloned().map(Atomic::QName).into())
    }),
    on_node("fn:name(node()?) as xs:string", |cx, args| {
        Ok(name(cx, args)?
            .map(QName::to_string)
            .unwrap_or_default()
            .into())
    }),
    on_node("fn:local-name(node()?) as xs:string", |cx, args| {
        Ok(name(cx, args)?.map_or("", QName::local).into())
    }),
    on_node("fn:namespace-uri(node()?) as xs:anyURI", |cx, args| {
        Ok(Atomic::any_uri(name(cx, args)?.map_or("", QName::uri)).into())
    }),
    on_node("fn:nilled(node()?) as xs:boolean?", |cx, args| {
        Ok(node(cx, args)?
            .filter(|node| node.kind() == NodeKind::Element)
            .map(|_| false)
            .into())
    }),
    on_node("fn:base-uri(node()?) as xs:anyURI?", |cx, args| {
        Ok(climbing(cx, args)?
            .and_then(Cursor::base_uri)
            .map(Atomic::any_uri)
            .into())
    }),
    on_node("fn:document-uri(node()?) as xs:anyURI?", |cx, args| {
        Ok(node(cx, args)?
            .and_then(Cursor::document_uri)
            .map(Atomic::any_uri)
            .into())
    }),
    on_node("fn:root(node()?) as node()?", |cx, args| {
        Ok(node(cx, args)?.map(|node| node.root().to_node()).into())
    }),
    on_node("fn:has-children(node()?) as xs:boolean", |cx, args| {
        Ok(node(cx, args)?
            .is_some_and(|node| node.children().next().is_some())
            .into())
    }),
    on_node("fn:generate-id(node()?) as xs:string", generate_id),
    on_node("fn:path(node()?) as xs:string?", path),
    on_node("fn:lang(xs:string?, node()) as xs:boolean", lang),
    on_node("fn:id(xs:string*, node()) as element()*", id),
    on_node("fn:element-with-id(xs:string*, node()) as element()*", id),
    on_node("fn:idref(xs:string*, node()) as node()*", idref),
    builtin("fn:innermost(node()*) as node()*", innermost),
    builtin("fn:outermost(node()*) as node()*", outermost),
];

/// The node in the first argument, or else the context node.
fn node<'a>(cx: &Context<'a>, args: &'a [Sequence]) -> Result<Option<Cursor<'a>>> {
    let item = match args.first() {
        Some(argument) => argument.first(),
        None => Some(cx.item()?),
    };
    item.map(|item| Ok(item.node()?.cursor())).transpose()
}

/// Like [`node`], for a function that will visit all of the node's ancestors.
fn climbing<'a>(cx: &Context<'a>, args: &'a [Sequence]) -> Result<Option<Cursor<'a>>> {
    let node = node(cx, args)?;
    cx.budget
        .ticks(node.map_or(0, |node| node.axis(Axis::Ancestor).count()))?;
    Ok(node)
}

fn name<'a>(cx: &Context<'a>, args: &'a [Sequence]) -> Result<Option<&'a QName>> {
    Ok(node(cx, args)?.and_then(Cursor::name))
}

fn generate_id(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let position = node(cx, args)?.map(Cursor::position);
    Ok(position
        .map(|(document, tree, node)| format!("d{document}t{tree}n{node}"))
        .unwrap_or_default()
        .into())
}

fn path(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let Some(node) = climbing(cx, args)? else {
        return Ok(Sequence::EMPTY);
    };
    let steps: Vec<_> = node
        .axis(Axis::AncestorOrSelf)
        .filter(|step| step.parent().is_some())
        .collect();
    let mut path = match node.root().kind() {
        NodeKind::Document if steps.is_empty() => "/".to_owned(),
        NodeKind::Document => String::new(),
        _ => format!("Q{{{}}}root()", ns::FN),
    };
    for step in steps.into_iter().rev() {
        let mut position = 1;
        for sibling in step.axis(Axis::PrecedingSibling) {
            cx.budget.tick()?;
            position += usize::from(sibling.kind() == step.kind() && sibling.name() == step.name());
        }
        let _infallible = match (step.kind(), step.name()) {
            (NodeKind::Element, Some(name)) => write!(path, "/{}[{position}]", name.expanded()),
            (NodeKind::Attribute, Some(name)) if name.uri().is_empty() => write!(path, "/@{name}"),
            (NodeKind::Attribute, Some(name)) => write!(path, "/@{}", name.expanded()),
            (kind, name) => write!(
                path,
                "/{}({})[{position}]",
                kind_keyword(kind),
                name.map_or("", QName::local)
            ),
        };
        cx.budget.fits(path.len())?;
    }
    Ok(path.into())
}

fn lang(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut outwards = climbing(cx, &args[1..])?
        .into_iter()
        .flat_map(|node| node.axis(Axis::AncestorOrSelf));
    let Some(language) = outwards.find_map(|node| node.attribute_value(ns::XML, "lang")) else {
        return Ok(false.into());
    };
    cx.budget.scan(language.len() + args[0].str().len())?;
    let language = language.to_lowercase();
    let rest = language.strip_prefix(&args[0].str().to_lowercase());
    Ok(rest
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
        .into())
}

/// Visits each attribute in the document of the second argument.
fn each_attribute<'a>(
    cx: &Context<'a>,
    args: &'a [Sequence],
    mut visit: impl FnMut(Cursor<'a>) -> Result<()>,
) -> Result<()> {
    let Some(root) = node(cx, &args[1..])?
        .map(Cursor::root)
        .filter(|root| root.kind() == NodeKind::Document)
    else {
        bail!(FODC0001, "the node is not in a document");
    };
    root.descendants().try_for_each(|element| {
        cx.budget.tick()?;
        element.attributes().try_for_each(&mut visit)
    })
}

fn id(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut wanted = HashSet::default();
    for word in args[0]
        .atomics()
        .filter_map(Atomic::as_str)
        .flat_map(|list| list.split(is_xml_space))
    {
        cx.budget.scan(word.len())?;
        wanted.extend(is_ncname(word).then_some(word));
    }
    let mut found = SequenceBuilder::new(cx.budget);
    each_attribute(cx, args, |attribute| match attribute.parent() {
        Some(element) if attribute.is_id() && wanted.remove(attribute.value()) => {
            found.push(element.to_node())
        }
        _ => Ok(()),
    })?;
    found.sort_nodes()?;
    found.finish()
}

fn idref(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let ids = args[0]
        .atomics()
        .filter_map(Atomic::as_str)
        .map(crate::atomic::trim_whitespace);
    let wanted: HashSet<_> = ids.filter(|id| is_ncname(id)).collect();
    let mut found = SequenceBuilder::new(cx.budget);
    each_attribute(cx, args, |attribute| {
        let refers = attribute.is_idrefs()
            && attribute
                .value()
                .split(is_xml_space)
                .any(|id| wanted.contains(id));
        if refers {
            found.push(attribute.to_node())
        } else {
            Ok(())
        }
    })?;
    found.finish()
}

fn in_document_order(cx: &Context, nodes: &Sequence) -> Result<Sequence> {
    let mut sorted = SequenceBuilder::new(cx.budget);
    sorted.extend(nodes)?;
    sorted.sort_nodes()?;
    sorted.finish()
}

fn encloses(outer: Option<&Item>, inner: Option<&Item>) -> bool {
    matches!((outer, inner), (Some(Item::Node(a)), Some(Item::Node(b))) if a.cursor().is_ancestor_of(b.cursor()))
}

fn innermost(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let nodes = in_document_order(cx, &args[0])?;
    let kept = nodes
        .iter()
        .enumerate()
        .filter(|(index, node)| !encloses(Some(node), nodes.get(index + 1)));
    Sequence::collect(cx.budget, kept.map(|(_, node)| node.clone()))
}

fn outermost(cx: &Context, args: &[Sequence]) -> Result<Sequence> {
    let mut kept = SequenceBuilder::new(cx.budget);
    for node in in_document_order(cx, &args[0])?.iter() {
        if !encloses(kept.items().last(), Some(node)) {
            kept.push(node.clone())?;
        }
    }
    kept.finish()
}
