//! The key of a tuple: its content link and its context.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_topology::{Slot, stable_hash};
use worldtree_xquery::name::is_xml_char;

use crate::tuple::RESERVED;

/// Longer URLs are refused by most servers.
const MAX_LINK_BYTES: usize = 8 << 10;
/// Types and contexts are short labels, or at most URIs.
const MAX_LABEL_BYTES: usize = 1 << 10;

/// Sorts by link, then by context: the two are joined by a NUL, which neither may contain.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(Arc<str>);

impl Key {
    /// An empty context is the same as none. Spaces around either part do not count.
    pub fn new(link: &str, ctx: &str) -> Result<Self, String> {
        let (link, ctx) = (link.trim(), ctx.trim());
        if link.is_empty() {
            return Err("it has no `link`".into());
        }
        check("link", link, MAX_LINK_BYTES)?;
        check_label("ctx", ctx)?;
        Ok(Self([link, "\0", ctx].concat().into()))
    }

    /// The least key with this link.
    pub(crate) fn first_of(link: &str) -> Self {
        Self([link, "\0"].concat().into())
    }

    pub fn link(&self) -> &str {
        self.parts().0
    }

    pub fn ctx(&self) -> &str {
        self.parts().1
    }

    fn parts(&self) -> (&str, &str) {
        match memchr::memchr(0, self.as_bytes()) {
            Some(at) => (&self.0[..at], &self.0[at + 1..]),
            None => (&self.0, ""),
        }
    }

    /// Whether the link is one of the product's own.
    pub(crate) fn is_reserved(&self) -> bool {
        self.0.starts_with(RESERVED)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(crate) fn slot(&self) -> Slot {
        slot_of(self.link())
    }
}

/// The context plays no part, so one shard can refresh all of a leaf's tuples with one link.
pub(crate) fn slot_of(link: &str) -> Slot {
    Slot::of(stable_hash(link.as_bytes()))
}

pub(crate) fn check_label(name: &str, text: &str) -> Result<(), String> {
    check(name, text, MAX_LABEL_BYTES)
}

fn check(name: &str, text: &str, limit: usize) -> Result<(), String> {
    if text.len() > limit {
        return Err(format!("`{name}` is longer than {limit} bytes"));
    }
    match text.chars().find(|&c| c.is_control() || !is_xml_char(c)) {
        Some(odd) => Err(format!(
            "`{name}` holds the unprintable character U+{:04X}",
            u32::from(odd)
        )),
        None => Ok(()),
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            (link, "") => write!(f, "`{link}`"),
            (link, ctx) => write!(f, "`{link}` (ctx `{ctx}`)"),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
