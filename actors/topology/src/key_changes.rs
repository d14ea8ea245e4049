//! Compares the texts of topologies key by key: what an edit changes, and what a stale file would undo.

use std::fmt;

use foldhash::{HashMap, HashSet};

use crate::keys::{self, Keys, Shape};
use crate::yaml::{self, Node};

/// A value in a change is cut to this many bytes. The texts have the rest.
const MAX_SHOWN_BYTES: usize = 120;

/// One key that differs between two texts.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyChange {
    /// Such as `dns.ttl`. In the tree it starts with the domain's full name: `world/paris.copies`.
    key: String,
    what: What,
}

#[derive(Clone, Debug, PartialEq)]
enum What {
    Added(String),
    Removed,
    Replaced { from: String, to: String },
    ItemAdded(String),
    ItemRemoved(String),
    Reordered,
}

/// The changes from one text to the next. A text that is not YAML counts as empty.
pub fn key_changes(old: &str, new: &str) -> Vec<KeyChange> {
    // Going back to the old text undoes exactly the changes that were made to it.
    let (old, new) = (yaml::parse(old).ok(), yaml::parse(new).ok());
    Comparison::of(old.as_ref(), new.as_ref(), old.as_ref())
}

/// The changes from `base` to `present` that `file`, an edit of `base`, would undo.
///
/// A key that the file sets to a third value is its author's own choice, and undoes nothing:
///
/// | `base` | `present` | `file` | Undone |
/// | --- | --- | --- | --- |
/// | `ttl: 5s` | `ttl: 10s` | `ttl: 5s` | `ttl` goes from 5s to 10s |
/// | `ttl: 5s` | `ttl: 10s` | `ttl: 20s` | Nothing |
/// | `aliases: [a]` | `aliases: [a, b]` | `aliases: [a, c]` | `aliases` gains b |
pub fn undone_changes(base: &str, present: &str, file: &str) -> Vec<KeyChange> {
    let [base, present, file] = [base, present, file].map(|text| yaml::parse(text).ok());
    Comparison::of(base.as_ref(), present.as_ref(), file.as_ref())
}

/// One key in the base, in the present text and in the file. `None` where a text lacks it.
type Versions<'a> = [Option<&'a Node>; 3];

/// Where a key stands, and what the format allows there.
struct Place {
    key: String,
    form: Form,
    /// It only holds other keys, so leaving it out is the same as leaving it empty.
    is_section: bool,
}

/// As much of a key's [`Shape`] as decides how its values are compared.
#[derive(Clone, Copy)]
enum Form {
    Whole,
    /// Item by item. One value alone is a list of one.
    List,
    Fields(Keys),
    Named(Keys),
    Domains,
}

#[derive(Default)]
struct Comparison {
    undone: Vec<KeyChange>,
}

impl Comparison {
    fn of(base: Option<&Node>, present: Option<&Node>, file: Option<&Node>) -> Vec<KeyChange> {
        let top = Place {
            key: String::new(),
            form: Form::Fields(keys::FILE),
            is_section: true,
        };
        let mut comparison = Self::default();
        comparison.value(&top, [base, present, file]);
        comparison.undone
    }

    fn value(&mut self, place: &Place, versions: Versions) {
        let [was, is, saved] = versions.map(|node| node.map(Node::fingerprint));
        if was == is || is == saved {
            return;
        }
        let [base, present, file] = versions;
        let are_maps =
            |nodes: &[Option<&Node>]| nodes.iter().flatten().all(|node| node.entries().is_ok());
        if matches!(place.form, Form::List) {
            return self.list(place, versions);
        }
        if are_maps(&[present, file]) && (place.is_section || present.and(file).is_some()) {
            return self.map(place, versions);
        }
        let has_keys = |node: Option<&Node>| node.is_some_and(Node::is_map);
        // One plain value in place of another is the file's own choice. Nothing else goes with it.
        let is_chosen = was != saved && !versions.into_iter().any(has_keys);
        let what = match (base, present) {
            _ if is_chosen => return,
            // The file removes something that has been changed, without knowing of the change.
            (Some(_), Some(_)) if file.is_none() && are_maps(&[base, present]) => {
                return self.map(place, versions);
            }
            (Some(base), Some(present)) => What::Replaced {
                from: show(base),
                to: show(present),
            },
            (None, Some(present)) => What::Added(show(present)),
            (_, None) => What::Removed,
        };
        self.note(place, what);
    }

    fn map(&mut self, place: &Place, versions: Versions) {
        let entries = versions.map(|node| {
            let entries = node
                .and_then(|node| node.entries().ok())
                .unwrap_or_default();
            let named = entries
                .iter()
                .map(|(key, value)| (key.text().unwrap_or_default().to_ascii_lowercase(), value));
            named.collect::<Vec<_>>()
        });
        let by_name = entries.each_ref().map(|entries| {
            let entries = entries.iter().map(|(name, value)| (name.as_str(), *value));
            entries.collect::<HashMap<_, _>>()
        });
        let removed = entries[0]
            .iter()
            .filter(|(name, _)| !by_name[1].contains_key(&**name));
        for (name, _) in removed.chain(&entries[1]) {
            let inner = by_name
                .each_ref()
                .map(|entries| entries.get(&**name).copied());
            self.value(&place.inner(name), inner);
        }
        // The first host and the first leaf are defaults. Elsewhere the order of keys means nothing.
        if place.key == "hosts" || matches!(place.form, Form::Domains) {
            let names = entries
                .each_ref()
                .map(|entries| entries.iter().map(|(name, _)| name).collect());
            self.order(place, names);
        }
    }

    fn list(&mut self, place: &Place, versions: Versions) {
        let items = versions.map(|node| node.map(Node::items).unwrap_or_default());
        let prints: [Vec<u64>; 3] =
            items.map(|items| items.iter().map(Node::fingerprint).collect());
        let [was, is, saved] = prints
            .each_ref()
            .map(|prints| prints.iter().collect::<HashSet<_>>());
        for (item, print) in items[0].iter().zip(&prints[0]) {
            if !is.contains(print) && saved.contains(print) {
                self.note(place, What::ItemRemoved(show(item)));
            }
        }
        for (item, print) in items[1].iter().zip(&prints[1]) {
            if !was.contains(print) && !saved.contains(print) {
                self.note(place, What::ItemAdded(show(item)));
            }
        }
        self.order(place, prints);
    }

    /// Compares the order of what all three have.
    fn order<T: Eq + std::hash::Hash>(&mut self, place: &Place, versions: [Vec<T>; 3]) {
        let sets = versions
            .each_ref()
            .map(|items| items.iter().collect::<HashSet<_>>());
        let [was, is, saved] = versions.each_ref().map(|items| {
            let common = items
                .iter()
                .filter(|item| sets.iter().all(|set| set.contains(item)));
            common.collect::<Vec<_>>()
        });
        if was != is && was == saved {
            self.note(place, What::Reordered);
        }
    }

    fn note(&mut self, place: &Place, what: What) {
        self.undone.push(KeyChange {
            key: place.key.clone(),
            what,
        });
    }
}

impl Place {
    fn inner(&self, name: &str) -> Place {
        let key = match (self.form, self.key.strip_suffix(".children")) {
            (Form::Domains, Some(parent)) => format!("{parent}/{name}"),
            (Form::Domains, None) => name.to_owned(),
            _ if self.key.is_empty() => name.to_owned(),
            _ => format!("{}.{name}", self.key),
        };
        let form = match self.form {
            Form::Domains => Form::Fields(keys::DOMAIN),
            Form::Named(keys) => Form::Fields(keys),
            Form::Fields(keys) => {
                let known = keys.iter().find(|key| key.name == name);
                known.map_or(Form::Whole, |key| Form::of(&key.shape))
            }
            Form::Whole | Form::List => Form::Whole,
        };
        Place {
            key,
            form,
            is_section: self.key.is_empty() || matches!(form, Form::Domains | Form::Named(_)),
        }
    }
}

impl Form {
    fn of(shape: &Shape) -> Form {
        match shape {
            Shape::Texts | Shape::List(_) => Form::List,
            Shape::Fields(keys) => Form::Fields(keys),
            Shape::Named(keys) => Form::Named(keys),
            Shape::Domains => Form::Domains,
            Shape::Either(_, long_form) => Form::of(long_form),
            _ => Form::Whole,
        }
    }
}

/// A value on one line, in YAML's flow style.
fn show(node: &Node) -> String {
    fn write(node: &Node, out: &mut String) {
        if let Ok(text) = node.text() {
            return out.push_str(text);
        }
        let entries = node.entries().unwrap_or_default().iter();
        let (parts, open, close): (Vec<_>, _, _) = match node.entries() {
            Ok(_) => (
                entries.map(|(key, value)| (Some(key), value)).collect(),
                '{',
                '}',
            ),
            Err(_) if node.is_list() => (
                node.items().iter().map(|item| (None, item)).collect(),
                '[',
                ']',
            ),
            Err(_) => return out.push_str("\"\""),
        };
        out.push(open);
        for (index, (key, value)) in parts.into_iter().enumerate() {
            if out.len() > MAX_SHOWN_BYTES {
                return;
            }
            out.push_str(if index > 0 { ", " } else { "" });
            if let Some(key) = key {
                write(key, out);
                out.push_str(": ");
            }
            write(value, out);
        }
        out.push(close);
    }
    let mut shown = String::new();
    write(node, &mut shown);
    if shown.len() > MAX_SHOWN_BYTES {
        shown.truncate(shown.floor_char_boundary(MAX_SHOWN_BYTES));
        shown.push('…');
    }
    shown
}

impl fmt::Display for KeyChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = &self.key;
        match &self.what {
            What::Added(value) if value == "{}" => write!(f, "{key} is added"),
            What::Added(value) => write!(f, "{key} is added: {value}"),
            What::Removed => write!(f, "{key} is removed"),
            What::Replaced { from, to } => write!(f, "{key} goes from {from} to {to}"),
            What::ItemAdded(item) => write!(f, "{key} gains {item}"),
            What::ItemRemoved(item) => write!(f, "{key} loses {item}"),
            What::Reordered => write!(f, "{key} is in another order"),
        }
    }
}
