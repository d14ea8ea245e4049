//! Writes nodes by the XML, XHTML, HTML and text methods, without recursion.

use super::html::{self, Tag};
use super::output::{Escape, Output};
use super::{Method, Params, flatten};
use crate::atomic::trim_whitespace;
use crate::error::{Result, bail};
use crate::name::{QName, ns, same_text};
use crate::normalization::Form;
use crate::tree::{Children, Cursor, Mark, NodeKind, Scope};
use crate::uri;
use crate::value::Item;

pub(super) struct Markup<'o, 'a> {
    out: &'o mut Output<'a>,
    params: &'a Params,
    scope: Scope,
    seen_element: bool,
    /// The last thing written at the top was text, so no line may be broken after it.
    after_text: bool,
}

/// An element whose children are being written.
struct Open<'n> {
    name: &'n QName,
    children: Children<'n>,
    mark: Mark,
    /// Each child gets a line of its own.
    indented: bool,
    /// No whitespace may be added anywhere inside.
    frozen: bool,
    /// Nothing inside is escaped, as in an HTML `script`.
    raw: bool,
    /// The element is a `head` that has been given its content type.
    has_content_type: bool,
}

fn is_blank(node: Cursor<'_>) -> bool {
    node.kind() == NodeKind::Text && trim_whitespace(node.value()).is_empty()
}

impl<'o, 'a> Markup<'o, 'a> {
    pub fn new(out: &'o mut Output<'a>) -> Self {
        Self {
            params: out.params,
            out,
            scope: Scope::default(),
            seen_element: false,
            after_text: false,
        }
    }

    /// Writes the XML declaration, having checked that `items` make the document it promises.
    pub fn prolog(&mut self, items: &[Item]) -> Result<()> {
        let params = self.params;
        if !matches!(params.method, Method::Xml | Method::Xhtml) {
            return Ok(());
        }
        if params.doctype_system.is_some() || params.standalone.is_some() {
            self.check_single_root(items)?;
        }
        if !params.omit_xml_declaration {
            self.out.push_all(&[
                "<?xml version=\"",
                params.xml_version(),
                "\" encoding=\"",
                &params.encoding,
                "\"",
            ]);
            if let Some(standalone) = params.standalone {
                self.out.push(if standalone {
                    " standalone=\"yes\""
                } else {
                    " standalone=\"no\""
                });
            }
            self.out.push("?>");
        }
        Ok(())
    }

    fn check_single_root(&self, items: &[Item]) -> Result<()> {
        let (mut elements, mut texts) = (0, 0);
        let mut count = |kind| match kind {
            NodeKind::Element => elements += 1,
            NodeKind::Text => texts += 1,
            _ => {}
        };
        flatten(items, self.out.budget, &mut |item| {
            match item {
                Item::Node(node) if node.kind() == NodeKind::Document => node
                    .cursor()
                    .children()
                    .for_each(|child| count(child.kind())),
                Item::Node(node) => count(node.kind()),
                _ => count(NodeKind::Text),
            }
            Ok(())
        })?;
        if elements > 1 || texts > 0 {
            bail!(
                SEPM0004,
                "a DOCTYPE or standalone declaration needs a document with one element and no text"
            );
        }
        Ok(())
    }

    /// Writes text outside any element.
    pub fn top_text(&mut self, text: &str) -> Result<()> {
        self.after_text |= !text.is_empty();
        self.out.text(
            text,
            if self.params.method == Method::Text {
                Escape::None
            } else {
                Escape::Text
            },
        )?;
        self.out.account()
    }

    /// Writes any node but an attribute or a namespace, outside any element.
    pub fn node(&mut self, node: Cursor<'_>) -> Result<()> {
        match node.kind() {
            NodeKind::Document => node.children().try_for_each(|child| self.node(child)),
            NodeKind::Text => self.top_text(node.value()),
            NodeKind::Element if self.params.method == Method::Text => {
                self.top_text(&node.string_value())
            }
            _ if self.params.method == Method::Text => Ok(()),
            _ => {
                if !std::mem::take(&mut self.after_text)
                    && self.params.indent
                    && !self.out.is_empty()
                {
                    self.out.new_line(0);
                }
                self.subtree(node)
            }
        }
    }

    fn subtree(&mut self, root: Cursor<'_>) -> Result<()> {
        let mut open = Vec::from_iter(self.begin(root, None, 0)?);
        while let Some(parent) = open.last_mut() {
            self.out.account()?;
            let child = parent.children.next();
            let (depth, parent) = (open.len(), &open[open.len() - 1]);
            match child {
                Some(child) if parent.indented && is_blank(child) => {}
                Some(child) if parent.has_content_type && html::states_content_type(child) => {}
                Some(child) => {
                    if parent.indented {
                        self.out.new_line(depth);
                    }
                    let element = self.begin(child, Some(parent), depth)?;
                    open.extend(element);
                }
                None => {
                    if parent.indented {
                        self.out.new_line(depth - 1);
                    }
                    self.end_tag(parent.name)?;
                    self.scope.restore(parent.mark);
                    open.pop();
                }
            }
        }
        self.out.account()
    }

    /// Writes a whole node, or only the start tag of an element with content.
    fn begin<'n>(
        &mut self,
        node: Cursor<'n>,
        parent: Option<&Open<'n>>,
        depth: usize,
    ) -> Result<Option<Open<'n>>> {
        match (node.kind(), node.name()) {
            (NodeKind::Element, Some(name)) => return self.element(node, name, parent, depth),
            (NodeKind::ProcessingInstruction, Some(target)) => {
                let (is_html, text) = (self.params.method == Method::Html, node.value());
                if is_html && text.contains('>') {
                    bail!(
                        SERE0015,
                        "a processing instruction in HTML cannot contain '>'"
                    );
                }
                let (space, end) = (
                    if text.is_empty() { "" } else { " " },
                    if is_html { ">" } else { "?>" },
                );
                self.out
                    .verbatim(&["<?", target.local(), space, text, end].concat())?;
            }
            (NodeKind::Comment, _) => self.out.verbatim(&["<!--", node.value(), "-->"].concat())?,
            _ => self.text(node.value(), parent)?,
        }
        Ok(None)
    }

    fn html_tag<'n>(&self, name: &'n QName) -> Option<Tag<'n>> {
        Tag::of(name, self.params).filter(|_| self.params.method == Method::Html)
    }

    fn text(&mut self, text: &str, parent: Option<&Open<'_>>) -> Result<()> {
        let is_cdata =
            |name| self.params.cdata_elements.contains(name) && self.html_tag(name).is_none();
        match parent {
            Some(parent) if parent.raw => self.out.text(text, Escape::None),
            Some(parent) if is_cdata(parent.name) => {
                self.out.cdata(text);
                Ok(())
            }
            _ => self.out.text(text, Escape::Text),
        }
    }

    fn element<'n>(
        &mut self,
        node: Cursor<'n>,
        name: &'n QName,
        parent: Option<&Open<'n>>,
        depth: usize,
    ) -> Result<Option<Open<'n>>> {
        let (params, mark, tag) = (self.params, self.scope.mark(), Tag::of(name, self.params));
        if !std::mem::replace(&mut self.seen_element, true) {
            self.doctype(name, tag)?;
        }
        self.out.push("<");
        self.name(self.prefix_of(name), name.local())?;
        self.namespaces(node, name, parent.is_none())?;
        let in_raw = parent.is_some_and(|parent| parent.raw);
        node.attributes()
            .try_for_each(|attribute| self.attribute(attribute, tag, in_raw))?;
        let has_content_type = params.include_content_type && tag.is_some_and(|tag| tag.is("head"));
        if node.children().next().is_none() && !has_content_type {
            self.close_empty(name, tag)?;
            self.scope.restore(mark);
            return Ok(None);
        }
        self.out.push(">");
        let frozen = !params.indent
            || parent.is_some_and(|parent| parent.frozen)
            || self.keeps_spacing(node, name, tag);

        let is_inline = |node: Cursor<'_>| {
            node.name()
                .and_then(|name| Tag::of(name, params))
                .is_some_and(Tag::is_inline)
        };
        let indented = !frozen && !is_inline(node) && !node.children().any(is_inline);
        if has_content_type {
            self.content_type(name, indented.then_some(depth + 1))?;
        }
        Ok(Some(Open {
            name,
            children: node.children(),
            mark,
            indented,
            frozen,
            raw: in_raw
                || self
                    .html_tag(name)
                    .is_some_and(|tag| tag.is("script style")),
            has_content_type,
        }))
    }

    /// Whether added whitespace could change what the element says.
    fn keeps_spacing(&self, node: Cursor<'_>, name: &QName, tag: Option<Tag<'_>>) -> bool {
        let named = |listed: &QName| {
            listed == name
                || (listed.uri().is_empty() && tag.is_some_and(|tag| tag.is(listed.local())))
        };
        let is_text = |child: &Cursor<'_>| child.kind() == NodeKind::Text;
        self.params.unindented_elements.iter().any(named)
            || tag.is_some_and(|tag| tag.is("pre script style textarea title"))
            || node.attribute_value(ns::XML, "space") == Some("preserve")
            || node
                .children()
                .any(|child| is_text(&child) && !is_blank(child))
            || node
                .children()
                .all(|child| child.kind() != NodeKind::Element)
    }

    fn doctype(&mut self, root: &QName, tag: Option<Tag<'_>>) -> Result<()> {
        let (params, is_html) = (self.params, self.params.method == Method::Html);
        let quoted = |id: &str| {
            if id.contains('"') {
                format!(" '{id}'")
            } else {
                format!(" \"{id}\"")
            }
        };
        let ids = match (&params.doctype_public, &params.doctype_system) {
            (Some(public), Some(system)) => format!(" PUBLIC{}{}", quoted(public), quoted(system)),
            (None, Some(system)) => format!(" SYSTEM{}", quoted(system)),
            (Some(public), None) if is_html => format!(" PUBLIC{}", quoted(public)),
            _ if params.is_html5() && tag.is_some_and(|tag| tag.is("html")) => String::new(),
            _ => return Ok(()),
        };
        self.out.push("<!DOCTYPE ");
        self.name(
            self.prefix_of(root),
            if is_html { "html" } else { root.local() },
        )?;
        self.out.verbatim(&ids)?;
        self.out.push(if params.indent { ">\n" } else { ">" });
        Ok(())
    }

    fn content_type(&mut self, head: &QName, indent: Option<usize>) -> Result<()> {
        if let Some(depth) = indent {
            self.out.new_line(depth);
        }
        self.out.push("<");
        self.name(self.prefix_of(head), "meta")?;
        self.out.push(" http-equiv=\"Content-Type\" content=\"");
        let media_type = self.params.media_type.as_deref().unwrap_or("text/html");
        self.out.escaped(
            &format!("{media_type}; charset={}", self.params.encoding),
            Escape::Attribute,
        )?;
        self.out.push(if self.params.method == Method::Html {
            "\">"
        } else {
            "\" />"
        });
        Ok(())
    }

    fn prefix_of<'n>(&self, element: &'n QName) -> &'n str {
        if self.params.is_html5() && html::is_unprefixed(element.uri()) {
            ""
        } else {
            element.prefix()
        }
    }

    fn name(&mut self, prefix: &str, local: &str) -> Result<()> {
        if !prefix.is_empty() {
            self.out.verbatim(prefix)?;
            self.out.push(":");
        }
        self.out.verbatim(local)
    }

    fn namespaces(&mut self, element: Cursor<'_>, name: &QName, outermost: bool) -> Result<()> {
        let (own, html5) = (self.prefix_of(name), self.params.is_html5());
        self.declare(own, name.uri())?;
        let bindings = if outermost {
            element.namespaces()
        } else {
            element.declared_namespaces().collect()
        };
        for (prefix, uri) in bindings {
            if prefix != own && !(html5 && html::is_unprefixed(uri)) {
                self.declare(prefix, uri)?;
            }
        }
        let mut prefixed = element
            .attributes()
            .filter_map(Cursor::name)
            .filter(|name| !name.prefix().is_empty());
        prefixed.try_for_each(|name| self.declare(name.prefix(), name.uri()))
    }

    fn declare(&mut self, prefix: &str, uri: &str) -> Result<()> {
        if same_text(self.scope.get(prefix), uri) || prefix == "xml" {
            return Ok(());
        }
        self.scope.bind(prefix, uri);
        self.out.push(if prefix.is_empty() {
            " xmlns"
        } else {
            " xmlns:"
        });
        self.out.verbatim(prefix)?;
        self.out.push("=\"");
        self.out.escaped(uri, Escape::Attribute)?;
        self.out.push("\"");
        Ok(())
    }

    fn attribute(&mut self, attribute: Cursor<'_>, tag: Option<Tag<'_>>, raw: bool) -> Result<()> {
        let (Some(name), value) = (attribute.name(), attribute.value()) else {
            return Ok(());
        };
        let in_html = tag.is_some() && self.params.method == Method::Html;
        self.out.push(" ");
        self.name(name.prefix(), name.local())?;
        if in_html && html::is_minimized(name, value) {
            return Ok(());
        }
        self.out.push("=\"");
        let escape = if raw {
            Escape::None
        } else if in_html {
            Escape::HtmlAttribute
        } else {
            Escape::Attribute
        };
        if self.params.escape_uri_attributes && tag.is_some_and(|tag| tag.has_uri_in(name)) {
            self.out.escaped(
                &uri::escape(&Form::Nfc.apply(value), |byte| !byte.is_ascii_control()),
                escape,
            )?;
        } else {
            self.out.text(value, escape)?;
        }
        self.out.push("\"");
        Ok(())
    }

    fn close_empty(&mut self, name: &QName, tag: Option<Tag<'_>>) -> Result<()> {
        let is_xhtml = self.params.method == Method::Xhtml;
        if is_xhtml && tag.is_some_and(|tag| tag.is_void(self.params)) {
            self.out.push(" />");
        } else if is_xhtml || tag.is_some() {
            self.out.push(">");
            self.end_tag(name)?;
        } else {
            self.out.push("/>");
        }
        Ok(())
    }

    fn end_tag(&mut self, name: &QName) -> Result<()> {
        if !self
            .html_tag(name)
            .is_some_and(|tag| tag.is_void(self.params))
        {
            self.out.push("</");
            self.name(self.prefix_of(name), name.local())?;
            self.out.push(">");
        }
        Ok(())
    }
}
