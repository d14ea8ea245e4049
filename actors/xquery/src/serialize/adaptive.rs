//! The adaptive output method, which has a form for every item.

use super::markup::Markup;
use super::output::{Escape, Output};
use crate::atomic::Atomic;
use crate::error::Result;
use crate::name::{QName, ns};
use crate::tree::{Cursor, NodeKind};
use crate::value::Item;

pub(super) fn write(out: &mut Output<'_>, items: &[Item], separator: &str) -> Result<()> {
    joined(out, items, separator, write_item)
}

fn joined<T>(
    out: &mut Output<'_>,
    parts: impl IntoIterator<Item = T>,
    separator: &str,
    write: impl Fn(&mut Output<'_>, T) -> Result<()>,
) -> Result<()> {
    let budget = out.budget;
    for (at, part) in parts.into_iter().enumerate() {
        out.push(if at > 0 { separator } else { "" });
        budget.nested(|| write(out, part))?;
        out.account()?;
    }
    Ok(())
}

fn write_item(out: &mut Output<'_>, item: &Item) -> Result<()> {
    match item {
        Item::Atomic(value) => write_atomic(out, value)?,
        Item::Node(node) => {
            if !matches!(node.kind(), NodeKind::Attribute | NodeKind::Namespace) {
                let params = super::Params {
                    method: super::Method::Xml,
                    ..out.params.clone()
                };
                let mut inner = Output::new(&params, out.budget);
                super::write_document(&mut inner, std::slice::from_ref(item))?;
                out.push(&inner.finish()?);
            } else {
                write_node(out, node.cursor())?;
            }
        }
        Item::Map(map) => {
            out.push("map{");
            joined(out, map.iter(), ",", |out, (key, value)| {
                write_atomic(out, key)?;
                out.push(":");
                write_member(out, value)
            })?;
            out.push("}");
        }
        Item::Array(array) => {
            out.push("[");
            joined(out, array.iter(), ",", |out, member| {
                write_member(out, member)
            })?;
            out.push("]");
        }
        Item::Function(function) => {
            let name = function
                .name()
                .map_or_else(|| "(anonymous-function)".to_owned(), function_name);
            out.push(&format!("{name}#{}", function.arity()));
        }
    }
    Ok(())
}

fn write_member(out: &mut Output<'_>, items: &[Item]) -> Result<()> {
    let (open, close) = if items.len() == 1 {
        ("", "")
    } else {
        ("(", ")")
    };
    out.push(open);
    write(out, items, ",")?;
    out.push(close);
    Ok(())
}

fn function_name(name: &QName) -> String {
    let prefixes = [
        (ns::FN, "fn"),
        (ns::MATH, "math"),
        (ns::MAP, "map"),
        (ns::ARRAY, "array"),
        (ns::XS, "xs"),
    ];
    let known = prefixes.iter().find(|(uri, _)| *uri == name.uri());
    known.map_or_else(
        || name.expanded(),
        |(_, prefix)| format!("{prefix}:{}", name.local()),
    )
}

/// Writes any node as XML. An attribute or a namespace looks as it would in a start tag.
pub(super) fn write_node(out: &mut Output<'_>, node: Cursor<'_>) -> Result<()> {
    match (node.kind(), node.name()) {
        (NodeKind::Attribute, Some(name)) => out.push(&name.to_string()),
        (NodeKind::Namespace, Some(prefix)) => out.push_all(&["xmlns:", prefix.local()]),
        (NodeKind::Namespace, None) => out.push("xmlns"),
        _ => return Markup::new(out).node(node),
    }
    out.push("=\"");
    out.text(node.value(), Escape::Attribute)?;
    out.push("\"");
    Ok(())
}

fn write_atomic(out: &mut Output<'_>, value: &Atomic) -> Result<()> {
    let text = match value {
        Atomic::Untyped(text) | Atomic::String(text, _) | Atomic::AnyUri(text) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        Atomic::Boolean(value) => format!("{value}()"),
        Atomic::Double(number) if number.is_finite() => {
            let text = format!("{number:e}");
            if text.contains('.') {
                text
            } else {
                text.replace('e', ".0e")
            }
        }
        Atomic::Integer(..) | Atomic::Decimal(_) | Atomic::Double(_) => value.to_string(),
        Atomic::QName(name) => name.expanded(),
        _ => format!("{}(\"{value}\")", value.type_of().primitive()),
    };
    out.text(&text, Escape::None)
}
