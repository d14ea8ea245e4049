//! Results as text: the six output methods of the standard, and the two forms of the registry.

mod adaptive;
mod html;
mod json;
mod markup;
mod output;
mod params;
mod sources;

use std::time::Duration;

pub use params::{Method, Params};
pub(crate) use sources::from_map;

use self::json::Json;
use self::markup::Markup;
use self::output::Output;
use crate::budget::{Budget, Cancel, Limits};
use crate::error::{Result, bail};
use crate::tree::{Cursor, NodeKind};
use crate::value::Item;

/// Serializes as "XSLT and XQuery Serialization 3.1" defines. The encoding only decides which
/// characters are written as references: turning the text into bytes is left to the caller.
pub fn serialize(items: &[Item], params: &Params, budget: &Budget) -> Result<String> {
    params.check()?;
    let mut out = Output::new(params, budget);
    match params.method {
        Method::Json => Json {
            out: &mut out,
            lenient: false,
        }
        .sequence(items, 0)?,
        Method::Adaptive => adaptive::write(
            &mut out,
            items,
            params.item_separator.as_deref().unwrap_or("\n"),
        )?,
        _ => write_document(&mut out, items)?,
    }
    out.finish()
}

/// One item a line: nodes as XML, atomic values as plain text, maps and arrays as JSON.
pub fn serialize_lines(items: &[Item], budget: &Budget) -> Result<String> {
    let params = Params::default();
    let mut out = Output::new(&params, budget);
    for item in items {
        match item {
            Item::Atomic(value) => out.push(&value.to_str()),
            Item::Node(node) => adaptive::write_node(&mut out, node.cursor())?,
            _ => Json {
                out: &mut out,
                lenient: true,
            }
            .item(item, 0)?,
        }
        out.push("\n");
        out.account()?;
    }
    out.finish()
}

/// A JSON array of the items, with nodes as strings of XML.
///
/// What the standard's JSON method refuses still has a form here: a sequence inside a map or an
/// array is an array, and NaN, the infinities and functions are strings.
pub fn serialize_json_array(items: &[Item], budget: &Budget) -> Result<String> {
    let params = Params::default();
    let mut out = Output::new(&params, budget);
    Json {
        out: &mut out,
        lenient: true,
    }
    .list(items, 0)?;
    out.finish()
}

/// A node as XML, outside any query and so with no budget.
pub fn node_to_xml(node: Cursor<'_>) -> Result<String> {
    let limits = Limits {
        time: Duration::MAX,
        memory: usize::MAX,
        output: usize::MAX,
        ..Limits::default()
    };
    let (params, budget) = (Params::default(), Budget::new(limits, Cancel::default()));
    let mut out = Output::new(&params, &budget);
    adaptive::write_node(&mut out, node)?;
    out.finish()
}

/// Passes on each item, with arrays replaced by their members.
fn flatten<'a>(
    items: &'a [Item],
    budget: &Budget,
    visit: &mut dyn FnMut(&'a Item) -> Result<()>,
) -> Result<()> {
    items.iter().try_for_each(|item| match item {
        Item::Array(array) => {
            budget.ticks(1 + array.len())?;
            budget.nested(|| {
                array
                    .iter()
                    .try_for_each(|member| flatten(member, budget, visit))
            })
        }
        _ => visit(item),
    })
}

/// Writes the items as the content of one document, by the XML, HTML, XHTML or text method.
fn write_document(out: &mut Output<'_>, items: &[Item]) -> Result<()> {
    let (params, budget) = (out.params, out.budget);
    let mut markup = Markup::new(out);
    markup.prolog(items)?;
    let mut previous: Option<&Item> = None;
    flatten(items, budget, &mut |item| {
        match (previous.replace(item), item, &params.item_separator) {
            (Some(_), _, Some(separator)) => markup.top_text(separator)?,
            (Some(Item::Atomic(_)), Item::Atomic(_), None) => markup.top_text(" ")?,
            _ => {}
        }
        match item {
            Item::Atomic(value) => markup.top_text(&value.to_str()),
            Item::Node(node)
                if !matches!(node.kind(), NodeKind::Attribute | NodeKind::Namespace) =>
            {
                markup.node(node.cursor())
            }
            _ => bail!(
                SENR0001,
                "{} cannot be serialized by itself with this method",
                item.describe()
            ),
        }
    })
}
