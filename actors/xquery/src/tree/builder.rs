//! Builds a tree from events, with XQuery's rules for content and its namespace fix-up.

use foldhash::HashSet;

use super::{Cursor, Mark, NO_PARENT, Node, NodeKind, Origin, Record, Role, Scope, Tree};
use crate::atomic::collapse_whitespace;
use crate::budget::{Held, Resource};
use crate::error::{Error, Result, bail, err};
use crate::name::{QName, ns};

/// Offsets in a tree are 32 bits wide.
const MAX_TREE_BYTES: usize = u32::MAX as usize - 1;
/// Up to this many attributes, comparing each pair is quicker than hashing.
const FEW_ATTRIBUTES: usize = 12;
/// The budget is charged whenever the tree has grown by this many bytes.
const CHARGE_STEP: usize = 4096;

/// The two halves of `declare copy-namespaces`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CopyMode {
    /// Keep namespaces that no name uses.
    pub preserve: bool,
    /// Let the copy see the namespaces of its new parent.
    pub inherit: bool,
}

impl Default for CopyMode {
    fn default() -> Self {
        Self {
            preserve: true,
            inherit: true,
        }
    }
}

/// A document or element that has not ended. A document inside another node leaves no record,
/// and repeats the index of that node.
struct Open {
    index: u32,
    kind: NodeKind,
    mark: Mark,
}

/// Takes the events of one node and its subtree. Adjacent text is merged, and empty text dropped.
#[derive(Default)]
pub struct Builder {
    records: Vec<Record>,
    text: String,
    open: Vec<Open>,
    scope: Scope,
    /// The innermost element can still take attributes and namespaces.
    in_header: bool,
    made_prefixes: usize,
    /// Names are shared, so only unusually long ones are counted, at each use.
    long_names: usize,
    held: Option<Held>,
}

/// Whether `node` is an element in whose subtree no namespace is used or declared.
fn is_plain_element(node: Cursor<'_>) -> bool {
    let is_plain = |record: &Record| {
        record.kind != NodeKind::Namespace
            && record
                .name
                .as_ref()
                .is_none_or(|name| name.uri().is_empty())
    };
    node.kind() == NodeKind::Element && !node.spans_members() && {
        let end = node.record().end(node.index);
        node.tree.records[node.index as usize..end as usize]
            .iter()
            .all(is_plain)
    }
}

impl Builder {
    pub fn new() -> Self {
        Self::default()
    }

    /// A builder that charges the tree's memory to `held`, as from `budget.hold(0)`.
    pub fn holding(held: Held) -> Self {
        Self {
            held: Some(held),
            ..Self::default()
        }
    }

    /// The bytes of the tree so far.
    pub fn size(&self) -> usize {
        self.records.len() * size_of::<Record>() + self.text.len() + self.long_names
    }

    pub fn start_document(&mut self) -> Result<()> {
        let index = match self.open.last() {
            Some(outer) => outer.index,
            None => self.push(NodeKind::Document, None, "")?,
        };
        self.open.push(Open {
            index,
            kind: NodeKind::Document,
            mark: self.scope.mark(),
        });
        Ok(())
    }

    pub fn start_element(&mut self, name: QName) -> Result<()> {
        self.close_header()?;
        let index = self.push(NodeKind::Element, Some(name), "")?;
        self.open.push(Open {
            index,
            kind: NodeKind::Element,
            mark: self.scope.mark(),
        });
        self.in_header = true;
        Ok(())
    }

    /// Starts an element that inherits no namespaces from its ancestors.
    pub fn start_isolated_element(&mut self, name: QName) -> Result<()> {
        self.start_element(name)?;
        self.scope.isolate();
        if let Some(record) = self.records.last_mut() {
            record.isolated = true;
        }
        Ok(())
    }

    /// Binds a prefix on the open element, or makes a namespace node if nothing is open.
    pub fn namespace(&mut self, prefix: &str, uri: &str) -> Result<()> {
        let Some(mark) = self.header_mark("a namespace")? else {
            return self.push_namespace(prefix, uri);
        };
        match self.scope.bound_since(mark, prefix) {
            Some(bound) if bound != uri => {
                bail!(
                    XQDY0102,
                    "the prefix '{prefix}' is bound to both '{bound}' and '{uri}'"
                )
            }
            None if prefix != "xml" => self.scope.bind(prefix, uri),
            _ => {}
        }
        Ok(())
    }

    pub fn attribute(&mut self, name: QName, value: &str) -> Result<()> {
        self.attribute_with_role(name, value, Role::Plain)
    }

    pub(super) fn attribute_with_role(
        &mut self,
        name: QName,
        value: &str,
        role: Role,
    ) -> Result<()> {
        self.header_mark("an attribute")?;
        let (value, role) = match name.is(ns::XML, "id") {
            true => (collapse_whitespace(value), Role::Id),
            false => (value.into(), role),
        };
        let index = self.push(NodeKind::Attribute, Some(name), &value)?;
        self.records[index as usize].role = role;
        Ok(())
    }

    pub fn text(&mut self, text: &str) -> Result<()> {
        let parent = self.parent();
        if text.is_empty() && parent != NO_PARENT {
            return Ok(());
        }
        self.close_header()?;
        self.make_room(text.len())?;
        match self.records.last_mut() {
            Some(last) if last.kind == NodeKind::Text && last.parent == parent => {
                last.length += text.len() as u32;
                self.text.push_str(text);
                Ok(())
            }
            _ => self.push(NodeKind::Text, None, text).map(drop),
        }
    }

    pub fn comment(&mut self, text: &str) -> Result<()> {
        self.close_header()?;
        self.push(NodeKind::Comment, None, text).map(drop)
    }

    pub fn processing_instruction(&mut self, target: &str, text: &str) -> Result<()> {
        self.close_header()?;
        self.push(
            NodeKind::ProcessingInstruction,
            Some(QName::plain(target)),
            text,
        )
        .map(drop)
    }

    /// Ends the innermost document or element.
    pub fn end(&mut self) -> Result<()> {
        if self
            .open
            .last()
            .is_some_and(|open| open.kind == NodeKind::Element)
        {
            self.close_header()?;
        }
        if let Some(open) = self.open.pop() {
            self.records[open.index as usize].offset = self.records.len() as u32;
            if open.kind == NodeKind::Element {
                self.scope.restore(open.mark);
            }
        }
        Ok(())
    }

    /// Copies a node and all below it. Of a document inside another node, only the children stay.
    pub fn copy(&mut self, source: Cursor<'_>, mode: CopyMode) -> Result<()> {
        if mode.preserve && is_plain_element(source) {
            self.copy_start_tag(source, true, mode)?;
            self.copy_plain_children(source)?;
            return self.end();
        }
        let mut inside = Vec::new();
        for node in source.axis(super::Axis::DescendantOrSelf) {
            while inside
                .pop_if(|outer| node.parent() != Some(*outer))
                .is_some()
            {
                self.end()?;
            }
            match node.kind() {
                NodeKind::Document => self.start_document()?,
                NodeKind::Element => {
                    let top = node == source || node.parent().is_some_and(|p| p.name().is_none());
                    self.copy_start_tag(node, top, mode)?;
                }
                _ => self.copy_leaf(node)?,
            }
            if node.record().is_container() {
                inside.push(node);
            }
        }
        inside.iter().try_for_each(|_| self.end())
    }

    /// Without namespaces to bind, the records stay as they are and only move.
    fn copy_plain_children(&mut self, element: Cursor<'_>) -> Result<()> {
        self.close_header()?;
        let (own, tree) = (element.record(), element.tree);
        let (first, end) = (own.body(element.index), own.end(element.index));
        let shift = (self.records.len() as u32).wrapping_sub(first);
        self.records.reserve((end - first) as usize);
        for record in &tree.records[first as usize..end as usize] {
            let text = if record.is_container() {
                ""
            } else {
                tree.text_of(record)
            };
            let index = self.push(record.kind, record.name.clone(), text)?;
            let copy = &mut self.records[index as usize];
            (copy.length, copy.role, copy.isolated) = (record.length, record.role, record.isolated);
            if record.parent != element.index {
                copy.parent = record.parent.wrapping_add(shift);
            }
            if record.is_container() {
                copy.offset = record.offset.wrapping_add(shift);
            }
        }
        Ok(())
    }

    fn copy_start_tag(&mut self, element: Cursor<'_>, top: bool, mode: CopyMode) -> Result<()> {
        let Some(name) = element.name().cloned() else {
            return Ok(());
        };
        let isolated = if top {
            !mode.inherit
        } else {
            element.record().isolated
        };
        if isolated || (!mode.preserve && !mode.inherit) {
            self.start_isolated_element(name)?;
        } else {
            self.start_element(name)?;
        }
        if mode.preserve && top {
            element
                .namespaces()
                .into_iter()
                .try_for_each(|(p, uri)| self.namespace(p, uri))?;
        } else if mode.preserve {
            element
                .declared_namespaces()
                .try_for_each(|(p, uri)| self.namespace(p, uri))?;
        }
        element
            .attributes()
            .try_for_each(|attribute| self.copy_leaf(attribute))
    }

    fn copy_leaf(&mut self, node: Cursor<'_>) -> Result<()> {
        let (name, value) = (node.name(), node.value());
        match (node.kind(), name) {
            (NodeKind::Attribute, Some(name)) => {
                self.attribute_with_role(name.clone(), value, node.record().role)
            }
            (NodeKind::Namespace, _) => self.namespace(name.map_or("", QName::local), value),
            (NodeKind::Text, _) => self.text(value),
            (kind, _) => {
                self.close_header()?;
                self.push(kind, name.cloned(), value).map(drop)
            }
        }
    }

    /// Ends whatever is open. With no events at all, the tree is an empty document.
    pub fn finish(mut self) -> Result<Tree> {
        self.take_tree()
    }

    /// Like [`Self::finish`], but returns the root, which holds the tree's memory until dropped.
    pub fn finish_node(mut self, origin: Origin) -> Result<Node> {
        let tree = self.take_tree()?;
        Ok(Node::root_of(tree, origin, self.held))
    }

    fn take_tree(&mut self) -> Result<Tree> {
        if self.records.is_empty() {
            self.start_document()?;
        }
        while !self.open.is_empty() {
            self.end()?;
        }
        let size = self.size();
        if let Some(held) = &mut self.held {
            held.grow(size.saturating_sub(held.bytes()))?;
        }
        Ok(Tree {
            records: std::mem::take(&mut self.records).into(),
            text: self.text.as_str().into(),
        })
    }

    fn parent(&self) -> u32 {
        self.open.last().map_or(NO_PARENT, |open| open.index)
    }

    /// Checks that an attribute or namespace may come now. `None` means that it is the root.
    fn header_mark(&self, what: &str) -> Result<Option<Mark>> {
        match self.open.last() {
            None => Ok(None),
            Some(open) if open.kind == NodeKind::Document => {
                bail!(XPTY0004, "a document cannot contain {what} node")
            }
            Some(open) if self.in_header => Ok(Some(open.mark)),
            Some(_) => bail!(
                XQTY0024,
                "{what} node comes after other content of its element"
            ),
        }
    }

    #[inline]
    fn make_room(&mut self, text: usize) -> Result<()> {
        let size = self.size() + size_of::<Record>() + text;
        if size > MAX_TREE_BYTES {
            return Err(Error::budget(
                Resource::Memory,
                "one XML tree cannot exceed 4 GiB",
            ));
        }
        match &mut self.held {
            Some(held) if size > held.bytes() + CHARGE_STEP => held.grow(size - held.bytes()),
            _ => Ok(()),
        }
    }

    fn push(&mut self, kind: NodeKind, name: Option<QName>, text: &str) -> Result<u32> {
        let (index, parent) = (self.records.len() as u32, self.parent());
        if parent == NO_PARENT && index > 0 {
            bail!(XPTY0004, "a tree can have only one root");
        }
        self.long_names += name.as_ref().map_or(0, QName::unusual_size);
        self.make_room(text.len())?;
        let (offset, length) = (self.text.len() as u32, text.len() as u32);
        self.text.push_str(text);
        let (role, isolated) = (Role::Plain, false);
        self.records.push(Record {
            name,
            parent,
            offset,
            length,
            kind,
            role,
            isolated,
        });
        Ok(index)
    }

    fn push_namespace(&mut self, prefix: &str, uri: &str) -> Result<()> {
        let name = (!prefix.is_empty()).then(|| QName::plain(prefix));
        self.push(NodeKind::Namespace, name, uri).map(drop)
    }

    #[inline]
    fn close_header(&mut self) -> Result<()> {
        if std::mem::take(&mut self.in_header) {
            self.write_header()
        } else {
            Ok(())
        }
    }

    /// Checks the attributes, binds the prefixes that the names need, and records the bindings.
    fn write_header(&mut self) -> Result<()> {
        let Some(open) = self
            .open
            .iter()
            .rfind(|open| open.kind == NodeKind::Element)
        else {
            return Ok(());
        };
        let (element, mark) = (open.index as usize, open.mark);
        if let Some(name) = repeated_name(&self.records[element + 1..]) {
            bail!(
                XQDY0025,
                "the attribute '{name}' appears twice on one element"
            );
        }
        for index in element..self.records.len() {
            self.bind_name(index, mark)?;
        }
        let scope = std::mem::take(&mut self.scope);
        let written = scope
            .since(mark)
            .filter(|&(_, _, changes)| changes)
            .try_for_each(|(prefix, uri, _)| self.push_namespace(prefix, uri));
        self.scope = scope;
        self.records[element].length = (self.records.len() - element - 1) as u32;
        written
    }

    /// Makes the prefix of a name mean its namespace, choosing another if that one is taken.
    fn bind_name(&mut self, index: usize, mark: Mark) -> Result<()> {
        let record = &mut self.records[index];
        let Some(name) = &mut record.name else {
            return Ok(());
        };
        let is_attribute = record.kind == NodeKind::Attribute;
        if name.uri().is_empty() && (is_attribute || self.scope.get("").is_empty()) {
            return Ok(());
        }
        if name.uri() == ns::XML {
            *name = QName::new(ns::XML, "xml", name.local());
            return Ok(());
        }
        let usable = !(is_attribute && name.prefix().is_empty());
        match self.scope.bound_since(mark, name.prefix()) {
            Some(bound) if usable && bound == name.uri() => return Ok(()),
            None if usable => {}
            _ if name.uri().is_empty() => {
                return Err(err!(
                    XQDY0102,
                    "<{name}> is in no namespace, so it can have no default"
                ));
            }
            _ => loop {
                let prefix = format!("ns{}", self.made_prefixes);
                self.made_prefixes += 1;
                if self.scope.get(&prefix).is_empty() {
                    *name = QName::new(name.uri(), &prefix, name.local());
                    break;
                }
            },
        }
        self.scope.bind(name.prefix(), name.uri());
        Ok(())
    }
}

fn repeated_name(attributes: &[Record]) -> Option<&QName> {
    if attributes.len() > FEW_ATTRIBUTES {
        let mut seen = HashSet::default();
        return attributes
            .iter()
            .filter_map(|a| a.name.as_ref())
            .find(|&name| !seen.insert(name));
    }
    let repeats = |&(at, a): &(usize, &Record)| attributes[..at].iter().any(|b| a.name == b.name);
    attributes.iter().enumerate().find(repeats)?.1.name.as_ref()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_ends_just_short_of_4_gib() {
        let mut builder = Builder::new();
        builder.start_element(QName::plain("a")).unwrap();
        let room = (4 << 30) - 2 - builder.size() - size_of::<Record>();
        assert!(builder.make_room(room).is_ok());
        let refusal = builder.make_room(room + 1).unwrap_err();
        assert_eq!(refusal.spent(), Some(Resource::Memory));
    }
}
