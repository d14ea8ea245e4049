//! Turns the XML form of JSON back into text, for `fn:xml-to-json`.

use foldhash::HashSet;

use super::scanner::escape_at;
use super::{needs_escape, push_escaped};
use crate::atomic::{Atomic, AtomicType, excerpt, parse_double, trim_whitespace};
use crate::budget::Budget;
use crate::error::{Error, Result, err};
use crate::name::ns;
use crate::tree::{Cursor, NodeKind};

struct Writer<'a> {
    out: String,
    indent: bool,
    budget: &'a Budget,
}

fn invalid(node: Cursor<'_>, problem: &str) -> Error {
    let name = node
        .name()
        .map_or_else(|| "the input".to_owned(), |name| format!("<{name}>"));
    err!(FOJS0006, "{name} is not the XML form of JSON: {problem}")
}

pub(crate) fn from_xml(node: Cursor<'_>, indent: bool, budget: &Budget) -> Result<String> {
    let root = match node.kind() {
        NodeKind::Element => node,
        _ => match elements_of(node)?[..] {
            [root] => root,
            _ => return Err(invalid(node, "it must be one element")),
        },
    };
    let mut writer = Writer {
        out: String::new(),
        indent,
        budget,
    };
    writer.value(root, 0)?;
    Ok(writer.out)
}

fn elements_of(node: Cursor<'_>) -> Result<Vec<Cursor<'_>>> {
    if node
        .children()
        .any(|child| child.kind() == NodeKind::Text && !trim_whitespace(child.value()).is_empty())
    {
        return Err(invalid(node, "it cannot contain text"));
    }
    Ok(node
        .children()
        .filter(|child| child.kind() == NodeKind::Element)
        .collect())
}

fn boolean(node: Cursor<'_>, text: &str) -> Result<bool> {
    let value = Atomic::untyped(text)
        .cast(AtomicType::Boolean)
        .and_then(|value| value.effective_boolean());
    value.map_err(|error| invalid(node, error.message()))
}

fn flag(node: Cursor<'_>, name: &str) -> Result<bool> {
    node.attribute_value("", name)
        .map_or(Ok(false), |text| boolean(node, text))
}

impl Writer<'_> {
    fn value(&mut self, node: Cursor<'_>, depth: usize) -> Result<()> {
        self.budget.ticks(4)?;
        self.budget.fits(self.out.len())?;
        let kind = node
            .name()
            .filter(|name| name.uri() == ns::FN)
            .map_or("", |name| name.local());
        for name in node.attributes().filter_map(Cursor::name) {
            let known = matches!(name.local(), "key" | "escaped-key" | "escaped");
            if name.uri() == ns::FN || (name.uri().is_empty() && !known) {
                return Err(invalid(
                    node,
                    &format!("it cannot have the attribute {name}"),
                ));
            }
        }
        match kind {
            "map" | "array" => {
                return self
                    .budget
                    .nested(|| self.container(node, kind == "map", depth));
            }
            _ if node
                .children()
                .any(|child| child.kind() == NodeKind::Element) =>
            {
                return Err(invalid(node, "it cannot contain elements"));
            }
            "null" => elements_of(node).map(|_| self.out.push_str("null"))?,
            "boolean" => self
                .out
                .push_str(&boolean(node, &node.string_value())?.to_string()),
            "string" => drop(self.string(&node.string_value(), flag(node, "escaped")?)?),
            "number" => {
                let number = parse_double(&node.string_value()).filter(|number| number.is_finite());
                self.out.push_str(
                    &Atomic::Double(
                        number.ok_or_else(|| invalid(node, "it is not a finite number"))?,
                    )
                    .to_str(),
                );
            }
            _ => return Err(invalid(node, "there is no such element")),
        }
        Ok(())
    }

    fn container(&mut self, node: Cursor<'_>, is_map: bool, depth: usize) -> Result<()> {
        let (members, mut keys) = (elements_of(node)?, HashSet::default());
        self.out.push(if is_map { '{' } else { '[' });
        for (at, &member) in members.iter().enumerate() {
            self.out.extend((at > 0).then_some(','));
            self.new_line(depth + 1)?;
            if is_map {
                let key = member
                    .attribute_value("", "key")
                    .ok_or_else(|| invalid(member, "it needs a key"))?;
                if !keys.insert(self.string(key, flag(member, "escaped-key")?)?) {
                    return Err(invalid(
                        node,
                        &format!("it has the key \"{}\" twice", excerpt(key)),
                    ));
                }
                self.out.push_str(if self.indent { ": " } else { ":" });
            }
            self.value(member, depth + 1)?;
        }
        if !members.is_empty() {
            self.new_line(depth)?;
        }
        self.out.push(if is_map { '}' } else { ']' });
        Ok(())
    }

    fn new_line(&mut self, depth: usize) -> Result<()> {
        if self.indent {
            self.out.push('\n');
            self.out.push_str(&"  ".repeat(depth));
            self.budget.fits(self.out.len())?;
        }
        Ok(())
    }

    /// Writes a string whose backslashes start escapes if `escaped`. Returns what it stands for.
    fn string(&mut self, text: &str, escaped: bool) -> Result<Vec<u16>> {
        self.budget.scan(text.len())?;
        let (mut units, mut chars) = (Vec::new(), text.chars());
        self.out.push('"');
        while let Some(c) = chars.next() {
            if escaped && c == '\\' {
                let rest = chars.as_str();
                let (unit, length) = escape_at(rest)
                    .ok_or_else(|| err!(FOJS0007, "\"{}\" has a bad escape", excerpt(text)))?;
                self.out.extend(["\\", &rest[..length]]);
                units.push(unit);
                chars = rest[length..].chars();
                continue;
            }
            units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
            if needs_escape(c) {
                push_escaped(&mut self.out, c)
            } else {
                self.out.push(c)
            }
        }
        self.out.push('"');
        Ok(units)
    }
}
