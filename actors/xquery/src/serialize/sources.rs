//! Serialization parameters given as an XML element or as a map.

use foldhash::HashSet;

use super::Params;
use super::params::SWITCHES;
use crate::atomic::Atomic;
use crate::budget::Budget;
use crate::error::{Error, Result, bail, err};
use crate::eval::Context;
use crate::host::Host;
use crate::name::{QName, is_xml_space, ns, split_qname};
use crate::tree::{Cursor, NodeKind};
use crate::value::{Item, Map, Sequence};

fn invalid(problem: impl std::fmt::Display) -> Error {
    err!(
        SEPM0017,
        "the serialization parameters are not valid: {problem}"
    )
}

fn elements(parent: Cursor<'_>) -> impl Iterator<Item = (Cursor<'_>, &QName)> {
    parent
        .children()
        .filter(|child| child.kind() == NodeKind::Element)
        .filter_map(|child| Some((child, child.name()?)))
}

/// The values of the attributes that `element` must have. It may have no others in no namespace.
fn attributes<'a, const N: usize>(element: Cursor<'a>, names: [&str; N]) -> Result<[&'a str; N]> {
    let values = names.map(|name| element.attribute_value("", name));
    let present = element
        .attributes()
        .filter_map(Cursor::name)
        .filter(|name| ["", ns::OUTPUT].contains(&name.uri()));
    if present.count() != N || values.contains(&None) {
        return Err(invalid(format!(
            "{element:?} must have just the attributes {names:?}"
        )));
    }
    Ok(values.map(Option::unwrap_or_default))
}

fn only_char(text: &str) -> Option<char> {
    text.chars().next().filter(|c| c.len_utf8() == text.len())
}

/// Rewrites a list of lexical names as `Q{uri}local`.
fn expand_names(element: Cursor<'_>, list: &str) -> String {
    let expand = |word: &str| match split_qname(word)
        .and_then(|(prefix, local)| Some((element.namespace_for(prefix)?, local)))
    {
        Some((uri, local)) => format!("Q{{{uri}}}{local} "),
        None => format!("{word} "),
    };
    list.split(is_xml_space).map(expand).collect()
}

impl Params {
    /// Like [`Self::from_pairs`], but starts from the `parameter-document`, which `host` reads.
    pub fn declared(pairs: &[(String, String)], host: &dyn Host, budget: &Budget) -> Result<Self> {
        let mut params = Self::default();
        if let Some((_, uri)) = pairs.iter().find(|(name, _)| name == "parameter-document") {
            let document = host
                .document(uri, budget)
                .map_err(|error| error.with_code("XQST0119"))?;
            params = Self::from_document(document.cursor())?;
        }
        params.declare(pairs)?;
        Ok(params)
    }

    /// Reads an `output:serialization-parameters` element, or a document that has one as its root.
    pub fn from_document(node: Cursor<'_>) -> Result<Self> {
        let root = if node.kind() == NodeKind::Document {
            elements(node).next().map_or(node, |(root, _)| root)
        } else {
            node
        };
        if !root
            .name()
            .is_some_and(|name| name.is(ns::OUTPUT, "serialization-parameters"))
        {
            bail!(
                XPTY0004,
                "serialization parameters must be a map or an output:serialization-parameters element"
            );
        }
        attributes(root, [])?;
        let (mut params, mut seen) = (Self::default(), HashSet::default());
        for (element, name) in elements(root) {
            if !seen.insert(name) {
                bail!(
                    SEPM0019,
                    "the serialization parameter {name} is given twice"
                );
            }
            match (name.uri(), name.local()) {
                ("", _) | (ns::OUTPUT, "parameter-document") => {
                    return Err(invalid(format!("<{name}> is not one")));
                }
                (ns::OUTPUT, "use-character-maps") => params.read_character_maps(element)?,
                (ns::OUTPUT, local) => {
                    let [value] = attributes(element, ["value"])?;
                    let is_list =
                        matches!(local, "cdata-section-elements" | "suppress-indentation");
                    let value = if is_list {
                        expand_names(element, value)
                    } else {
                        value.to_owned()
                    };
                    let unsupported = |error: &Error| error.code() == "SESU0011";
                    params.set(local, &value).map_err(|e| {
                        if unsupported(&e) {
                            e
                        } else {
                            invalid(e.message())
                        }
                    })?;
                }
                _ => {}
            }
        }
        Ok(params)
    }

    fn read_character_maps(&mut self, parent: Cursor<'_>) -> Result<()> {
        attributes(parent, [])?;
        for (element, name) in
            elements(parent).filter(|(_, name)| ["", ns::OUTPUT].contains(&name.uri()))
        {
            let [from, to] = attributes(element, ["character", "map-string"])?;
            let from = only_char(from).filter(|_| name.is(ns::OUTPUT, "character-map"));
            let from =
                from.ok_or_else(|| invalid("each output:character-map must map one character"))?;
            if self.character_map.insert(from, to.to_owned()).is_some() {
                bail!(SEPM0018, "the character '{from}' is mapped twice");
            }
        }
        Ok(())
    }
}

/// Reads the map form of the second argument of `fn:serialize`.
pub(crate) fn from_map(cx: &Context, map: &Map) -> Result<Params> {
    let mut params = Params::default();
    for (key, value) in map.iter() {
        let Some(name) = key.as_str() else { continue };
        let wanted = match name {
            _ if SWITCHES.contains(&name) => "xs:boolean?",
            "standalone" => "xs:boolean?",
            "cdata-section-elements" | "suppress-indentation" => "xs:QName*",
            "method" | "json-node-output-method" => "xs:anyAtomicType?",
            "html-version" => "xs:decimal?",
            "use-character-maps" => "map(xs:string, xs:string)?",
            "doctype-public" | "doctype-system" | "encoding" | "item-separator" | "media-type"
            | "normalization-form" | "version" => "xs:string?",
            _ => continue,
        };
        let value = cx.coerce(value.clone(), wanted)?;
        match value.first() {
            Some(Item::Map(characters)) => params.character_map.extend(character_map(characters)?),
            Some(_) => params.set(name, &as_text(&value))?,
            None => {}
        }
    }
    Ok(params)
}

fn as_text(value: &Sequence) -> String {
    let word = |value: &Atomic| {
        if let Atomic::QName(name) = value {
            name.expanded()
        } else {
            value.to_string()
        }
    };
    value.atomics().map(word).collect::<Vec<_>>().join(" ")
}

fn character_map(map: &Map) -> Result<Vec<(char, String)>> {
    let entry = |(from, to): (&Atomic, &Sequence)| match from.as_str().and_then(only_char) {
        Some(from) => Ok((from, to.str().to_owned())),
        None => bail!(
            SEPM0016,
            "each key of a character map must be one character"
        ),
    };
    map.iter().map(entry).collect()
}
