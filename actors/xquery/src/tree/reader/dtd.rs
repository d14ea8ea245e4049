//! The internal subset of a DOCTYPE: entities and attribute declarations. Nothing is fetched.

use std::borrow::Cow;
use std::cell::Cell;
use std::rc::Rc;

use foldhash::HashMap;

use super::malformed;
use crate::error::Result;
use crate::name::{is_name_char, is_xml_char, is_xml_space};
use crate::tree::Role;

/// Entities and attribute defaults may add this much text to any document...
const EXPANSION_FLOOR: usize = 1 << 20;
/// ...and this many times the document's own length. Real documents stay far below.
const EXPANSION_FACTOR: usize = 8;
/// Entities inside entities. Real DTDs nest a few deep; this also ends a circular one.
const MAX_ENTITY_DEPTH: usize = 24;
/// Declared attributes of one element. Each is looked at for each such element; SVG has about 100.
const MAX_DECLARED_ATTRIBUTES: usize = 512;

pub(super) struct DeclaredAttribute {
    pub name: String,
    pub role: Role,
    /// Its type is not CDATA, so its spaces collapse.
    pub tokenized: bool,
    pub default: Option<String>,
}

/// Replacement texts by name. An external entity has none.
type Entities = HashMap<String, Option<Rc<str>>>;

#[derive(Default)]
pub(super) struct Dtd {
    general: Entities,
    parameter: Entities,
    attributes: HashMap<String, Vec<DeclaredAttribute>>,
    allowance: Cell<usize>,
}

impl Dtd {
    /// Reads what follows `<!DOCTYPE`, in a document of `document_len` bytes.
    pub fn parse(doctype: &str, document_len: usize) -> Result<Self> {
        let allowance = Cell::new(EXPANSION_FLOOR + document_len.saturating_mul(EXPANSION_FACTOR));
        let mut dtd = Self {
            allowance,
            ..Self::default()
        };
        if let Some(open) = find_unquoted(doctype, '[') {
            let subset = doctype[open + 1..].trim_end().strip_suffix(']');
            dtd.read_subset(
                subset.ok_or_else(|| malformed("the DOCTYPE has no closing ']'"))?,
                0,
            )?;
        }
        Ok(dtd)
    }

    pub fn attributes_of(&self, element: &str) -> &[DeclaredAttribute] {
        self.attributes.get(element).map_or(&[], Vec::as_slice)
    }

    /// Counts text that the DTD adds to the document.
    pub fn spend(&self, bytes: usize) -> Result<()> {
        let left = self.allowance.get().checked_sub(bytes + 1).ok_or_else(|| {
            malformed(format!(
                "the DOCTYPE expands to more than {EXPANSION_FLOOR} bytes plus {EXPANSION_FACTOR} times the document"
            ))
        })?;
        self.allowance.set(left);
        Ok(())
    }

    /// The replacement text of a general entity that is used `depth` entities deep.
    pub fn expand(&self, name: &str, depth: usize) -> Result<Rc<str>> {
        match self.general.get(name) {
            Some(Some(text)) => self.enter(name, text, depth),
            Some(None) => Err(malformed(format!(
                "the entity &{name}; is external, and is never fetched"
            ))),
            None => Err(malformed(format!(
                "the entity &{name}; is not declared in the document"
            ))),
        }
    }

    fn enter(&self, name: &str, text: &Rc<str>, depth: usize) -> Result<Rc<str>> {
        if depth >= MAX_ENTITY_DEPTH {
            let limit = MAX_ENTITY_DEPTH;
            return Err(malformed(format!(
                "the entity '{name}' is circular, or over {limit} deep"
            )));
        }
        self.spend(text.len())?;
        Ok(Rc::clone(text))
    }

    /// Normalizes an attribute value: references are replaced, and line ends and tabs become spaces.
    pub fn attribute_value<'a>(&self, raw: &'a str) -> Result<Cow<'a, str>> {
        if !raw
            .bytes()
            .any(|byte| matches!(byte, b'&' | b'<' | b'\t' | b'\n' | b'\r'))
        {
            return Ok(raw.into());
        }
        let mut value = String::with_capacity(raw.len());
        self.append_value(raw, 0, &mut value)?;
        Ok(value.into())
    }

    fn append_value(&self, mut raw: &str, depth: usize, value: &mut String) -> Result<()> {
        while let Some(at) = raw.find(['&', '<', '\t', '\n', '\r']) {
            value.push_str(&raw[..at]);
            let mark = raw.as_bytes()[at];
            raw = &raw[at + 1..];
            match mark {
                b'<' => return Err(malformed("an attribute value contains '<'; write &lt;")),
                b'&' => {
                    let name;
                    (name, raw) = split_reference(raw)?;
                    match character_reference(name)? {
                        Some(c) => value.push(c),
                        None => self.append_value(&self.expand(name, depth)?, depth + 1, value)?,
                    }
                }
                _ => value.push(' '),
            }
        }
        value.push_str(raw);
        Ok(())
    }

    fn read_subset(&mut self, mut rest: &str, depth: usize) -> Result<()> {
        let unclosed = || malformed("a declaration in the DOCTYPE is not closed");
        loop {
            rest = rest.trim_start_matches(is_xml_space);
            if rest.is_empty() {
                return Ok(());
            } else if let Some(comment) = rest.strip_prefix("<!--") {
                rest = comment.split_once("-->").ok_or_else(unclosed)?.1;
            } else if let Some(instruction) = rest.strip_prefix("<?") {
                rest = instruction.split_once("?>").ok_or_else(unclosed)?.1;
            } else if let Some(reference) = rest.strip_prefix('%') {
                let name;
                (name, rest) = split_reference(reference)?;
                if let Some(Some(text)) = self.parameter.get(name) {
                    self.read_subset(&self.enter(name, text, depth)?, depth + 1)?;
                }
            } else if let Some(declaration) = rest.strip_prefix("<!") {
                let end = find_unquoted(declaration, '>').ok_or_else(unclosed)?;
                self.declare(&words(&declaration[..end]))?;
                rest = &declaration[end + 1..];
            } else {
                return Err(malformed(
                    "the DOCTYPE contains something that is not a declaration",
                ));
            }
        }
    }

    fn declare(&mut self, words: &[&str]) -> Result<()> {
        match words {
            ["ENTITY", "%", name, value, ..] => declare_entity(&mut self.parameter, name, value),
            ["ENTITY", name, value, ..] => declare_entity(&mut self.general, name, value),
            ["ATTLIST", element, rest @ ..] => self.declare_attributes(element, rest),
            ["ELEMENT" | "NOTATION", ..] => Ok(()),
            _ => Err(malformed("the DOCTYPE contains a malformed declaration")),
        }
    }

    fn declare_attributes(&mut self, element: &str, words: &[&str]) -> Result<()> {
        let mut words = words
            .iter()
            .copied()
            .filter(|word| !matches!(*word, "NOTATION" | "#FIXED"));
        while let Some(name) = words.next() {
            let (Some(kind), Some(default)) = (words.next(), words.next()) else {
                return Err(malformed(format!(
                    "the ATTLIST of '{element}' is incomplete"
                )));
            };
            let role = match kind {
                "ID" => Role::Id,
                "IDREF" | "IDREFS" => Role::IdRefs,
                _ => Role::Plain,
            };
            let default = unquote(default)
                .map(|raw| self.attribute_value(raw))
                .transpose()?;
            let (default, tokenized) = (default.map(Cow::into_owned), kind != "CDATA");
            let declared = self.attributes.entry(element.to_owned()).or_default();
            if declared.len() >= MAX_DECLARED_ATTRIBUTES {
                let limit = MAX_DECLARED_ATTRIBUTES;
                return Err(malformed(format!(
                    "'{element}' has over {limit} declared attributes"
                )));
            }
            if declared.iter().all(|earlier| earlier.name != name) {
                declared.push(DeclaredAttribute {
                    name: name.to_owned(),
                    role,
                    tokenized,
                    default,
                });
            }
        }
        Ok(())
    }
}

/// The first declaration of a name binds. Character references are replaced now, others on use.
fn declare_entity(entities: &mut Entities, name: &str, value: &str) -> Result<()> {
    let mut text = None;
    if let Some(mut rest) = unquote(value) {
        let mut replaced = String::new();
        while let Some(at) = rest.find("&#") {
            let (reference, after) = split_reference(&rest[at + 1..])?;
            replaced.push_str(&rest[..at]);
            replaced.extend(character_reference(reference)?);
            rest = after;
        }
        text = Some((replaced + rest).into());
    }
    entities.entry(name.to_owned()).or_insert(text);
    Ok(())
}

/// Splits what follows `&` or `%` at the `;`.
fn split_reference(text: &str) -> Result<(&str, &str)> {
    let end = text
        .find(|c| !is_name_char(c) && c != '#' && c != ':')
        .unwrap_or(text.len());
    match text[end..].strip_prefix(';') {
        Some(rest) => Ok((&text[..end], rest)),
        None => Err(malformed("a '&' starts no reference; write &amp;")),
    }
}

/// The character that a numeric or predefined reference stands for.
pub(super) fn character_reference(name: &str) -> Result<Option<char>> {
    let (digits, radix) = match name {
        "lt" => return Ok(Some('<')),
        "gt" => return Ok(Some('>')),
        "amp" => return Ok(Some('&')),
        "quot" => return Ok(Some('"')),
        "apos" => return Ok(Some('\'')),
        _ if name.starts_with("#x") => (&name[2..], 16),
        _ if name.starts_with('#') => (&name[1..], 10),
        _ => return Ok(None),
    };
    let code = u32::from_str_radix(digits, radix)
        .ok()
        .filter(|_| !digits.starts_with('+'));
    match code.and_then(char::from_u32).filter(|&c| is_xml_char(c)) {
        Some(c) => Ok(Some(c)),
        None => Err(malformed(format!(
            "&{name}; is not a character that XML allows"
        ))),
    }
}

fn unquote(word: &str) -> Option<&str> {
    ['"', '\'']
        .into_iter()
        .find_map(|quote| word.strip_prefix(quote)?.strip_suffix(quote))
}

fn find_unquoted(text: &str, wanted: char) -> Option<usize> {
    let mut quote = None;
    text.find(|c| {
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        quote.is_none() && c == wanted
    })
}

/// Splits a declaration at spaces. A quoted string or a bracketed list is one word.
fn words(declaration: &str) -> Vec<&str> {
    let (mut words, mut rest) = (Vec::new(), declaration.trim_start_matches(is_xml_space));
    while let Some(first) = rest.chars().next() {
        let end = match first {
            '"' | '\'' => rest[1..].find(first).map(|at| at + 2),
            '(' => rest.find(')').map(|at| at + 1),
            _ => rest.find(is_xml_space),
        };
        let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
        words.push(word);
        rest = after.trim_start_matches(is_xml_space);
    }
    words
}
