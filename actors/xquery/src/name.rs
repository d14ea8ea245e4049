//! Qualified names, interned so that they compare fast across trees and queries.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// Namespaces that the standards fix.
pub mod ns {
    pub const XML: &str = "http://www.w3.org/XML/1998/namespace";
    pub const XMLNS: &str = "http://www.w3.org/2000/xmlns/";
    pub const XS: &str = "http://www.w3.org/2001/XMLSchema";
    pub const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";
    pub const FN: &str = "http://www.w3.org/2005/xpath-functions";
    pub const MATH: &str = "http://www.w3.org/2005/xpath-functions/math";
    pub const MAP: &str = "http://www.w3.org/2005/xpath-functions/map";
    pub const ARRAY: &str = "http://www.w3.org/2005/xpath-functions/array";
    pub const ERR: &str = "http://www.w3.org/2005/xqt-errors";
    pub const LOCAL: &str = "http://www.w3.org/2005/xquery-local-functions";
    pub const OUTPUT: &str = "http://www.w3.org/2010/xslt-xquery-serialization";
    pub const XQUERY: &str = "http://www.w3.org/2012/xquery";
    pub const XHTML: &str = "http://www.w3.org/1999/xhtml";
}

/// Independent locks on the table, so that threads which parse at once seldom meet.
const SHARDS: usize = 16;
/// A shard smaller than this is not swept.
const SWEEP_FLOOR: usize = 256;
/// A shard is also swept once this much text in long names has entered it, so that few huge names cannot linger.
const SWEEP_BYTES: usize = 1 << 20;
/// Bytes of namespace, prefix and local name that real names stay within.
const USUAL_SIZE: usize = 256;

/// A namespace, a prefix and a local name. An absent namespace or prefix is the empty string.
///
/// Equality, order and hash ignore the prefix.
#[derive(Clone)]
pub struct QName(Arc<Parts>);

struct Parts {
    hash: u64,
    uri: Arc<str>,
    prefix: Box<str>,
    local: Box<str>,
}

#[derive(Default)]
struct Shard {
    names: HashTable<(u64, QName)>,
    kept: usize,
    new_bytes: usize,
}

#[derive(Default)]
struct Table {
    hasher: RandomState,
    shards: [Mutex<Shard>; SHARDS],
}

static TABLE: LazyLock<Table> = LazyLock::new(Table::default);

/// `==` for texts that are often empty, as prefixes and namespaces are.
///
/// An empty text points at no memory, and on processors with AVX-512 glibc's `memcmp` then takes
/// a slow path. That was an eighth of the time of writing XML.
#[inline]
pub(crate) fn same_text(a: &str, b: &str) -> bool {
    if a.is_empty() { b.is_empty() } else { a == b }
}

impl Shard {
    /// Forgets the names that nobody else holds, whenever the shard has doubled.
    fn sweep_if_due(&mut self) {
        if self.names.len() < SWEEP_FLOOR.max(self.kept * 2) && self.new_bytes < SWEEP_BYTES {
            return;
        }
        self.names
            .retain(|(_, name)| Arc::strong_count(&name.0) > 1);
        self.kept = self.names.len();
        self.new_bytes = 0;
        self.names.shrink_to(self.kept * 2, |(key, _)| *key);
    }
}

impl QName {
    /// Interns a name. The parts are not checked: see [`is_ncname`].
    pub fn new(uri: &str, prefix: &str, local: &str) -> Self {
        let hash = TABLE.hasher.hash_one((uri, local));
        let key = TABLE.hasher.hash_one((hash, prefix));
        let shard = &TABLE.shards[(key >> 32) as usize % SHARDS];
        let lock = || shard.lock().unwrap_or_else(PoisonError::into_inner);
        let same =
            |(_, name): &(u64, QName)| name.is(uri, local) && same_text(name.prefix(), prefix);
        if let Some((_, name)) = lock().names.find(key, same) {
            return name.clone();
        }
        // The names of a namespace share its text, through an entry that has no local name.
        let uri = match local {
            "" => uri.into(),
            _ => Arc::clone(&Self::new(uri, "", "").0.uri),
        };
        let name = Self(Arc::new(Parts {
            hash,
            uri,
            prefix: prefix.into(),
            local: local.into(),
        }));
        let mut shard = lock();
        shard.sweep_if_due();
        shard.new_bytes += name.unusual_size();
        let entry = shard.names.entry(key, same, |(key, _)| *key);
        entry.or_insert((key, name)).get().1.clone()
    }

    /// The length of a name that is long enough for a budget to count it; otherwise zero.
    #[inline]
    pub fn unusual_size(&self) -> usize {
        let size = self.uri().len() + self.prefix().len() + self.local().len();
        if size > USUAL_SIZE { size } else { 0 }
    }

    /// A name in no namespace.
    pub fn plain(local: &str) -> Self {
        Self::new("", "", local)
    }

    #[inline]
    pub fn uri(&self) -> &str {
        &self.0.uri
    }

    #[inline]
    pub fn prefix(&self) -> &str {
        &self.0.prefix
    }

    #[inline]
    pub fn local(&self) -> &str {
        &self.0.local
    }

    #[inline]
    pub fn is(&self, uri: &str, local: &str) -> bool {
        same_text(self.local(), local) && same_text(self.uri(), uri)
    }

    /// The name as `Q{uri}local`.
    pub fn expanded(&self) -> String {
        format!("Q{{{}}}{}", self.uri(), self.local())
    }
}

impl PartialEq for QName {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (self.0.hash == other.0.hash && self.is_spelled_like(other))
    }
}

impl QName {
    /// Needed only between different prefixes, so it is kept out of the loops that compare names.
    #[cold]
    #[inline(never)]
    fn is_spelled_like(&self, other: &Self) -> bool {
        self.is(other.uri(), other.local())
    }
}

impl Eq for QName {}

impl Hash for QName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl Ord for QName {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.uri(), self.local()).cmp(&(other.uri(), other.local()))
    }
}

impl PartialOrd for QName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The lexical form, `prefix:local` or `local`.
impl fmt::Display for QName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.prefix().is_empty() {
            write!(f, "{}:", self.prefix())?;
        }
        f.write_str(self.local())
    }
}

impl fmt::Debug for QName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.expanded())
    }
}

/// The characters that may start an NCName (XML 1.0, fifth edition).
pub const NAME_START: &[(char, char)] = &[
    ('a', 'z'),
    ('A', 'Z'),
    ('_', '_'),
    ('\u{C0}', '\u{D6}'),
    ('\u{D8}', '\u{F6}'),
    ('\u{F8}', '\u{2FF}'),
    ('\u{370}', '\u{37D}'),
    ('\u{37F}', '\u{1FFF}'),
    ('\u{200C}', '\u{200D}'),
    ('\u{2070}', '\u{218F}'),
    ('\u{2C00}', '\u{2FEF}'),
    ('\u{3001}', '\u{D7FF}'),
    ('\u{F900}', '\u{FDCF}'),
    ('\u{FDF0}', '\u{FFFD}'),
    ('\u{10000}', '\u{EFFFF}'),
];

/// The further characters that may continue one.
pub const NAME_REST: &[(char, char)] = &[
    ('0', '9'),
    ('-', '.'),
    ('\u{B7}', '\u{B7}'),
    ('\u{300}', '\u{36F}'),
    ('\u{203F}', '\u{2040}'),
];

fn within(ranges: &[(char, char)], c: char) -> bool {
    ranges.iter().any(|&(low, high)| low <= c && c <= high)
}

/// Whether `c` may start an NCName. A colon may not.
#[inline]
pub fn is_name_start(c: char) -> bool {
    c.is_ascii_alphabetic() || within(NAME_START, c)
}

/// Whether `c` may continue an NCName. A colon may not.
#[inline]
pub fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || within(NAME_REST, c) || within(NAME_START, c)
}

/// Whether XML 1.0 allows `c` at all.
#[inline]
pub fn is_xml_char(c: char) -> bool {
    matches!(c, ' '..='\u{FFFD}' | '\t' | '\n' | '\r' | '\u{10000}'..)
}

/// Whether `c` is one of XML's four whitespace characters.
#[inline]
pub fn is_xml_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | '\r')
}

pub fn is_ncname(text: &str) -> bool {
    let mut chars = text.chars();
    chars.next().is_some_and(is_name_start) && chars.all(is_name_char)
}

/// Splits a lexical QName into its prefix, which may be empty, and its local name.
pub fn split_qname(text: &str) -> Option<(&str, &str)> {
    match text.split_once(':') {
        Some((prefix, local)) => (is_ncname(prefix) && is_ncname(local)).then_some((prefix, local)),
        None => is_ncname(text).then_some(("", text)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prefix_is_kept_but_not_compared() {
        let (a, b) = (QName::new("urn:x", "a", "n"), QName::new("urn:x", "b", "n"));
        assert_eq!(a, b);
        assert_eq!((a.to_string(), b.to_string()), ("a:n".into(), "b:n".into()));
        assert_ne!(a, QName::plain("n"));
    }

    #[test]
    fn names_share_the_text_of_their_namespace() {
        let _kept = QName::new("urn:shared", "", "");
        let (a, b) = (
            QName::new("urn:shared", "", "a"),
            QName::new("urn:shared", "p", "b"),
        );
        assert!(std::ptr::eq(a.uri(), b.uri()));
    }

    #[test]
    fn unused_names_are_forgotten() {
        for i in 0..100_000 {
            QName::plain(&format!("n{i}"));
        }
        let kept: usize = TABLE
            .shards
            .iter()
            .map(|s| s.lock().unwrap().names.len())
            .sum();
        assert!(kept < 20_000, "{kept} names are still interned");
    }
}
