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
/// Each costs a write to the disk.
const MAX_UNITED: usize = 100;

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

    /// A few purges that select all that `many` do. Past the size of one, that is a purge of everything.
    pub(crate) fn united(many: Vec<Self>) -> Vec<Self> {
        let [mut paths, mut tags, mut prefixes] = [const { BTreeSet::new() }; 3];
        for purge in many {
            match purge {
                Self::Paths(more) => paths.extend(more),
                Self::Tags(more) => tags.extend(more),
                Self::Prefix(prefix) => drop(prefixes.insert(prefix)),
            }
        }
        let mut few = Vec::from_iter(prefixes.into_iter().map(Self::Prefix));
        few.extend([Self::Paths(paths), Self::Tags(tags)]);
        few.retain(|purge| purge.bytes() > 0);
        match few.len() > MAX_UNITED || few.iter().map(Self::bytes).sum::<usize>() > MAX_PURGE_BYTES
        {
            true => vec![Self::EVERYTHING],
            false => few,
        }
    }

    /// A path is purged under all of a site's names, whatever its source.
    pub(crate) fn selects(&self, document: &str, fields: &Fields) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn purges_are_united_by_kind_and_too_many_become_one_of_everything() {
        let paths = |names: &[&str]| Purge::Paths(names.iter().map(|it| it.to_string()).collect());
        let prefixes = |count| Vec::from_iter((0..count).map(|n| Purge::Prefix(format!("/{n}"))));
        let many = [vec![paths(&["/a"]), paths(&["/b"])], prefixes(1)].concat();
        assert_eq!(
            Purge::united(many),
            [prefixes(1), vec![paths(&["/a", "/b"])]].concat()
        );
        assert_eq!(Purge::united(prefixes(100)).len(), 100);
        assert_eq!(Purge::united(prefixes(101)), [Purge::EVERYTHING]);
    }

    #[test]
    fn united_purges_may_have_512_kib() {
        for (bytes, fits) in [(512 << 10, true), ((512 << 10) + 1, false)] {
            let tags = Purge::Tags(["x".repeat(bytes - 16 - 17)].into());
            let many = vec![Purge::Prefix("/".into()), tags];
            let expected = if fits {
                many.clone()
            } else {
                vec![Purge::EVERYTHING]
            };
            assert!(Purge::united(many) == expected, "{bytes}");
        }
    }
}
