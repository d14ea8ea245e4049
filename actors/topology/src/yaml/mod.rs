//! YAML as a tree that remembers where each value stands and leaves every scalar as text.
//!
//! The reader of each key decides what its text means, so `no` and `010` stay names.

mod parse;
mod text;

use std::fmt::Display;
use std::rc::Rc;
use std::str::FromStr;

pub use parse::parse;
pub use text::{decode, normalize, read_text};

use crate::error::{did_you_mean, listed, nearest, quoted};
use crate::{Position, TopologyError, stable_hash};

pub type Result<T> = std::result::Result<T, TopologyError>;

/// A value of the file. Cloning is cheap, which is how aliases share it.
#[derive(Clone, Debug)]
pub struct Node {
    pub position: Position,
    value: Value,
}

#[derive(Clone, Debug)]
enum Value {
    Scalar { text: Rc<str>, plain: bool },
    List(Rc<[Node]>),
    Map(Rc<[(Node, Node)]>),
}

/// A mapping whose keys are all known.
pub struct Fields<'a> {
    node: &'a Node,
    entries: &'a [(Node, Node)],
}

impl Node {
    pub fn error(&self, message: impl Display) -> TopologyError {
        TopologyError::at(self.position, message.to_string())
    }

    /// Whether nothing, `~` or `null` was written.
    pub fn is_null(&self) -> bool {
        matches!(&self.value, Value::Scalar { text, plain: true } if ["", "~", "null", "Null", "NULL"].contains(&&**text))
    }

    pub fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    pub fn is_list(&self) -> bool {
        matches!(self.value, Value::List(_))
    }

    /// The scalar as written, without surrounding space.
    pub fn text(&self) -> Result<&str> {
        match &self.value {
            Value::Scalar { text, plain } if text.trim().is_empty() || *plain && &**text == "~" => {
                Err(self.error("a value is missing here"))
            }
            Value::Scalar { text, .. } => Ok(text.trim()),
            Value::List(_) => Err(self.error("expected one value, not a list")),
            Value::Map(_) => Err(self.error("expected one value, not `key: value` pairs")),
        }
    }

    /// The scalar as a `T`; `what` completes "is not ...".
    pub fn parse<T: FromStr>(&self, what: &str) -> Result<T> {
        self.parse_if(what, |_| true)
    }

    pub fn parse_if<T: FromStr>(&self, what: &str, valid: impl Fn(&T) -> bool) -> Result<T> {
        let text = self.text()?;
        text.parse()
            .ok()
            .filter(valid)
            .ok_or_else(|| self.error(format!("{} is not {what}", quoted(text))))
    }

    /// The meaning of one of a few words, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        let found = choices
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(text));
        found.map(|(_, meaning)| *meaning).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            self.unknown("value", text, &words)
        })
    }

    /// The items of a list. One value by itself counts as a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ if self.is_null() => &[],
            _ => std::slice::from_ref(self),
        }
    }

    /// Reads each of [`Node::items`].
    pub fn list<T>(&self, read: impl FnMut(&Node) -> Result<T>) -> Result<Vec<T>> {
        self.items().iter().map(read).collect()
    }

    /// The keys and values of a mapping, in order.
    pub fn entries(&self) -> Result<&[(Node, Node)]> {
        match &self.value {
            Value::Map(entries) => Ok(entries),
            _ if self.is_null() => Ok(&[]),
            Value::List(_) => Err(self.error("expected `key: value` pairs, not a list")),
            Value::Scalar { text, .. } => Err(self.error(format!(
                "expected `key: value` pairs, not {}; is a colon, or the space after it, missing?",
                quoted(text)
            ))),
        }
    }

    /// The same value in JSON, which reads back alike: every scalar is a string, as it was written.
    pub fn to_json(&self) -> Result<serde_json::Value> {
        let field = |(key, value): &(Node, Node)| Ok((key.text()?.to_owned(), value.to_json()?));
        match &self.value {
            _ if self.is_null() => Ok(serde_json::Value::Null),
            Value::Scalar { text, .. } => Ok((**text).into()),
            Value::List(items) => items.iter().map(Node::to_json).collect(),
            Value::Map(entries) => entries.iter().map(field).collect(),
        }
    }

    /// A mapping that may have only the keys `known`.
    pub fn fields<K: AsRef<str>>(&self, known: &[K]) -> Result<Fields<'_>> {
        let entries = self.entries()?;
        for (key, _) in entries {
            let name = key.text()?;
            if !known.iter().any(|known| known.as_ref() == name) {
                return Err(key.unknown("key", name, known));
            }
        }
        Ok(Fields {
            node: self,
            entries,
        })
    }

    /// An error for a word that is none of `known`, with the one that was probably meant.
    pub(crate) fn unknown(
        &self,
        noun: &str,
        word: &str,
        known: &[impl AsRef<str>],
    ) -> TopologyError {
        let mend = match nearest(word, known.iter().map(AsRef::as_ref)) {
            None => format!("; expected {}", listed(known, "or")),
            meant => did_you_mean(meant),
        };
        self.error(format!("unknown {noun} {}{mend}", quoted(word)))
    }

    /// A hash of the content alone.
    pub(crate) fn fingerprint(&self) -> u64 {
        let (mut bytes, children): (_, Vec<&Node>) = match &self.value {
            _ if self.is_null() => (vec![b'{'], Vec::new()),
            Value::Scalar { text, .. } => return stable_hash(text.trim().as_bytes()),
            Value::List(items) => (vec![b'['], items.iter().collect()),
            Value::Map(entries) => (
                vec![b'{'],
                entries
                    .iter()
                    .flat_map(|(key, value)| [key, value])
                    .collect(),
            ),
        };
        bytes.extend(
            children
                .iter()
                .flat_map(|child| child.fingerprint().to_le_bytes()),
        );
        stable_hash(&bytes)
    }
}

impl<'a> Fields<'a> {
    /// The key and its value.
    pub fn entry(&self, name: &str) -> Option<&'a (Node, Node)> {
        self.entries.iter().find(|(key, _)| key.text() == Ok(name))
    }

    pub fn get(&self, name: &str) -> Option<&'a Node> {
        self.entry(name).map(|(_, value)| value)
    }

    pub fn require(&self, name: &str) -> Result<&'a Node> {
        self.get(name)
            .ok_or_else(|| self.node.error(format!("the key `{name}` is missing")))
    }

    /// Reads a key that may be absent.
    pub fn read<T>(
        &self,
        name: &str,
        read: impl FnOnce(&'a Node) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(name).map(read).transpose()
    }

    /// Reads a list that may be absent.
    pub fn list<T>(&self, name: &str, read: impl FnMut(&Node) -> Result<T>) -> Result<Vec<T>> {
        self.get(name)
            .map_or(Ok(Vec::new()), |node| node.list(read))
    }
}
