//! Purges: each server has a numbered list of them, against which every copy is checked before it is used.
//!
//! A copy carries the number of the last purge before its fetch began. So a purge costs the same for any number of
//! documents, and catches those that are on disk or still on their way.

mod list;
mod saved;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use worldtree_caching::Fields;

pub(crate) use list::{Mark, Missing, Purges, Seen};
pub(crate) use saved::SavedPurges;

/// The text of one purge, with [`NAME_OVERHEAD`] for each path or tag.
pub const MAX_PURGE_BYTES: usize = 512 * 1024;
const NAME_OVERHEAD: usize = 16;

/// The documents that a purge selects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purge {
    Paths(BTreeSet<String>),
    Prefix(String),
    /// By `Cache-Tag` or `Surrogate-Key`.
    Tags(BTreeSet<String>),
}

impl Purge {
    pub(crate) const EVERYTHING: Self = Self::Prefix(String::new());

    /// A path is purged under all of a site's names, whatever its source.
    fn selects(&self, document: &str, fields: &Fields) -> bool {
        let document = crate::naming::path_of(document);
        match self {
            Self::Paths(paths) => paths.contains(document),
            Self::Prefix(prefix) => document.starts_with(prefix),
            Self::Tags(tags) => fields.tags().any(|tag| tags.contains(tag)),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Paths(names) | Self::Tags(names) => {
                names.iter().map(|name| name.len() + NAME_OVERHEAD).sum()
            }
            Self::Prefix(prefix) => prefix.len() + NAME_OVERHEAD,
        }
    }
}
