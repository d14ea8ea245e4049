//! Reads XML into a tree. quick-xml finds the markup; well-formedness and namespaces are checked here.

mod decode;
mod dtd;

use std::borrow::Cow;
use std::rc::Rc;

use quick_xml::events::{BytesDecl, BytesStart, Event};

pub use self::decode::{decode_text, decode_xml};
use self::dtd::{Dtd, character_reference};
use super::{Builder, Mark, Role, Scope, Tree};
use crate::atomic::collapse_whitespace;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::name::{QName, is_ncname, is_xml_char, is_xml_space, ns, split_qname};

/// With [`ReadOptions::bind_undeclared_prefixes`], a prefix's namespace is this and the prefix.
pub const UNDECLARED_PREFIX_BASE: &str = "urn:worldtree:prefix:";

/// Each name costs the length of its namespace to read. Real ones are about a hundred bytes at most.
const MAX_NAMESPACE_BYTES: usize = 2048;

#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    /// Accept a prefix that has no declaration: see [`UNDECLARED_PREFIX_BASE`].
    pub bind_undeclared_prefixes: bool,
    /// Accept any content at the top, not just one element, and no DOCTYPE.
    pub fragment: bool,
    /// Make the outermost element the root, with no document node, as a tuple set needs.
    pub element_root: bool,
}

/// Reads XML in any encoding that it marks or declares. Errors have the code FODC0002.
pub fn parse_xml(bytes: &[u8], options: ReadOptions) -> Result<Tree> {
    parse_xml_str(&decode_xml(bytes)?, options)
}

/// Reads XML that is already text, so that a declared encoding means nothing.
pub fn parse_xml_str(text: &str, options: ReadOptions) -> Result<Tree> {
    let mut builder = Builder::new();
    read_into(&mut builder, text, options, None)?;
    builder.finish()
}

/// Sends a document to `builder`, at the cost of `budget` if there is one.
pub(crate) fn read_into(
    builder: &mut Builder,
    text: &str,
    options: ReadOptions,
    budget: Option<&Budget>,
) -> Result<()> {
    let text = text.strip_prefix('\u{FEFF}').unwrap_or(text);
    let text = worldtree_text::with_plain_line_ends(text);
    let (scope, open, dtd, stage) = (Scope::default(), Vec::new(), None, Stage::Start);
    let mut reader = Reader {
        builder,
        options,
        budget,
        scope,
        open,
        dtd,
        stage,
        at: 0,
        len: text.len(),
    };
    reader.document(&text).map_err(|error| {
        if error.spent().is_some() {
            return error;
        }
        let before = &text[..text.floor_char_boundary(reader.at)];
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        malformed(format!(
            "bad XML at line {line}, column {column}: {}",
            error.message()
        ))
    })
}

fn malformed(message: impl Into<String>) -> Error {
    Error::new("FODC0002", message)
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Start,
    Prolog,
    /// The outermost element has begun.
    Body,
}

struct Reader<'a> {
    builder: &'a mut Builder,
    options: ReadOptions,
    budget: Option<&'a Budget>,
    scope: Scope,
    open: Vec<(QName, Mark)>,
    dtd: Option<Rc<Dtd>>,
    stage: Stage,
    /// Where in the document the markup being read starts.
    at: usize,
    len: usize,
}

impl Reader<'_> {
    fn document(&mut self, text: &str) -> Result<()> {
        let suspect = |byte: u8| (byte < b' ' && byte != b'\n' && byte != b'\t') | (byte == 0xEF);
        if text
            .bytes()
            .fold(false, |found, byte| found | suspect(byte))
            && let Some((at, c)) = text.char_indices().find(|&(_, c)| !is_xml_char(c))
        {
            self.at = at;
            return Err(malformed(format!(
                "XML does not allow the character U+{:04X}",
                c as u32
            )));
        }
        if !self.options.element_root {
            self.builder.start_document()?;
        }
        self.content(text, 0)?;
        if self.stage != Stage::Body && !self.options.fragment {
            return Err(malformed("there is no element"));
        }
        if self.options.element_root {
            Ok(())
        } else {
            self.builder.end()
        }
    }

    /// Reads the document, or the text of an entity that is `depth` entities deep.
    fn content(&mut self, text: &str, depth: usize) -> Result<()> {
        let mut tokens = quick_xml::Reader::from_str(text);
        tokens.config_mut().check_comments = true;
        let outer = self.open.len();
        loop {
            if depth == 0 {
                self.at = tokens.buffer_position() as usize;
            }
            if let Some(budget) = self.budget {
                budget.ticks(8)?;
            }
            match tokens
                .read_event()
                .map_err(|error| malformed(error.to_string()))?
            {
                Event::Eof => break,
                event => self.event(event, depth)?,
            }
        }
        match self.open[outer..].last() {
            Some((name, _)) => Err(malformed(format!("<{name}> is never closed"))),
            None => Ok(()),
        }
    }

    fn event(&mut self, event: Event<'_>, depth: usize) -> Result<()> {
        let outside = self.open.is_empty() && !self.options.fragment;
        let dropped = self.open.is_empty() && self.options.element_root;
        match event {
            Event::Start(tag) => self.start(&tag)?,
            Event::Empty(tag) => self.start(&tag).and_then(|()| self.end())?,
            Event::End(_) => self.end()?,
            Event::Text(text) if outside && text.chars().all(is_xml_space) => return Ok(()),
            Event::Text(_) | Event::CData(_) | Event::GeneralRef(_) if outside => {
                return Err(malformed("there is text outside the outermost element"));
            }
            Event::Text(text) if text.contains("]]>") => {
                return Err(malformed("text contains ']]>'; write ]]&gt;"));
            }
            Event::Text(text) => self.builder.text(&text)?,
            Event::CData(text) => self.builder.text(&text)?,
            Event::GeneralRef(name) => match character_reference(&name)? {
                Some(c) => self.builder.text(c.encode_utf8(&mut [0; 4]))?,
                None => {
                    let text = self.dtd.get_or_insert_default().expand(&name, depth)?;
                    self.content(&text, depth + 1)?;
                }
            },
            Event::Comment(_) | Event::PI(_) if dropped => {}
            Event::Comment(text) => self.builder.comment(&text)?,
            Event::PI(instruction) => {
                let target = instruction.target();
                if !is_ncname(target) || target.eq_ignore_ascii_case("xml") {
                    return Err(malformed(format!(
                        "'{target}' cannot name a processing instruction"
                    )));
                }
                let text = instruction.content().trim_start_matches(is_xml_space);
                self.builder.processing_instruction(target, text)?;
            }
            Event::Decl(declaration) => self.declaration(&declaration)?,
            Event::DocType(text) if outside && self.stage < Stage::Body && self.dtd.is_none() => {
                self.dtd = Some(Rc::new(Dtd::parse(&text, self.len)?));
            }
            Event::DocType(_) => return Err(malformed("a DOCTYPE cannot stand here")),
            Event::Eof => {}
        }
        if self.stage == Stage::Start {
            self.stage = Stage::Prolog;
        }
        Ok(())
    }

    fn declaration(&self, declaration: &BytesDecl<'_>) -> Result<()> {
        if self.stage != Stage::Start {
            return Err(malformed("the XML declaration must come first"));
        }
        let complete = match self.options.fragment {
            true => declaration.encoding().is_some() && declaration.standalone().is_none(),
            false => declaration
                .version()
                .is_ok_and(|version| version.starts_with("1.")),
        };
        if complete {
            Ok(())
        } else {
            Err(malformed("the XML declaration is malformed"))
        }
    }

    fn start(&mut self, tag: &BytesStart<'_>) -> Result<()> {
        if self.open.is_empty() && self.stage == Stage::Body && !self.options.fragment {
            return Err(malformed("there is a second outermost element"));
        }
        self.stage = Stage::Body;
        let dtd = Rc::clone(self.dtd.get_or_insert_default());
        let mut attributes = attributes_of(tag, &dtd)?;
        let mark = self.scope.mark();
        for (name, value, _) in
            attributes.extract_if(.., |(name, ..)| declared_prefix(name).is_some())
        {
            self.declare(declared_prefix(name).unwrap_or(""), &value, mark)?;
        }
        let name = self.resolve(tag.name().0, true)?;
        self.builder.start_element(name.clone())?;
        for (prefix, uri, _) in self.scope.since(mark) {
            self.builder.namespace(prefix, uri)?;
        }
        for (name, value, role) in attributes {
            self.builder
                .attribute_with_role(self.resolve(name, false)?, &value, role)?;
        }
        self.open.push((name, mark));
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        if let Some((_, mark)) = self.open.pop() {
            self.scope.restore(mark);
        }
        self.builder.end()
    }

    fn declare(&mut self, prefix: &str, uri: &str, mark: Mark) -> Result<()> {
        let reserved =
            (prefix == "xml") != (uri == ns::XML) || prefix == "xmlns" || uri == ns::XMLNS;
        if reserved || (!prefix.is_empty() && (uri.is_empty() || !is_ncname(prefix))) {
            return Err(malformed(format!(
                "the prefix '{prefix}' cannot be bound to '{uri}'"
            )));
        }
        if uri.len() > MAX_NAMESPACE_BYTES {
            return Err(malformed(format!(
                "a namespace is over {MAX_NAMESPACE_BYTES} bytes long"
            )));
        }
        if self.scope.bound_since(mark, prefix).is_some() {
            return Err(malformed(format!(
                "the prefix '{prefix}' is declared twice"
            )));
        }
        self.scope.bind(prefix, uri);
        Ok(())
    }

    fn resolve(&self, name: &str, is_element: bool) -> Result<QName> {
        let Some((prefix, local)) = split_qname(name).filter(|(prefix, _)| *prefix != "xmlns")
        else {
            return Err(malformed(format!("'{name}' is not a valid name")));
        };
        match (prefix, self.scope.get(prefix)) {
            ("", _) if !is_element => Ok(QName::plain(local)),
            ("xml", _) => Ok(QName::new(ns::XML, prefix, local)),
            (_, uri) if prefix.is_empty() || !uri.is_empty() => Ok(QName::new(uri, prefix, local)),
            _ if self.options.bind_undeclared_prefixes => Ok(QName::new(
                &format!("{UNDECLARED_PREFIX_BASE}{prefix}"),
                prefix,
                local,
            )),
            _ => Err(malformed(format!("the prefix of '{name}' is not declared"))),
        }
    }
}

/// The prefix that an attribute of this name declares, if it is a namespace declaration.
fn declared_prefix(name: &str) -> Option<&str> {
    let rest = name.strip_prefix("xmlns")?;
    if rest.is_empty() {
        Some("")
    } else {
        rest.strip_prefix(':').filter(|p| !p.is_empty())
    }
}

/// The attributes of a tag with their normalized values, and those that the DTD adds.
fn attributes_of<'a>(
    tag: &'a BytesStart<'_>,
    dtd: &'a Dtd,
) -> Result<Vec<(&'a str, Cow<'a, str>, Role)>> {
    let mut attributes = Vec::new();
    // The builder finds repeated names, in linear time and with namespaces in mind.
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.map_err(|error| malformed(error.to_string()))?;
        let value = match attribute.value {
            Cow::Borrowed(raw) => dtd.attribute_value(raw)?,
            Cow::Owned(raw) => dtd.attribute_value(&raw)?.into_owned().into(),
        };
        attributes.push((attribute.key.0, value, Role::Plain));
    }
    let written = attributes.len();
    for declared in dtd.attributes_of(tag.name().0) {
        let found = attributes[..written]
            .iter()
            .position(|(name, ..)| *name == declared.name);
        let at = match (found, &declared.default) {
            (Some(at), _) => at,
            (None, Some(default)) => {
                dtd.spend(declared.name.len() + default.len())?;
                attributes.push((&declared.name, default.into(), Role::Plain));
                attributes.len() - 1
            }
            (None, None) => continue,
        };
        let (_, value, role) = &mut attributes[at];
        *role = declared.role;
        if declared.tokenized {
            *value = collapse_whitespace(value).into_owned().into();
        }
    }
    Ok(attributes)
}
