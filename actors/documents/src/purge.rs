//! Purges: a site's numbered list of them, against which every copy is checked before it is used.
//!
//! A copy carries the number of the last purge before its fetch began. So a purge costs the same for any number of
//! documents, and catches those that are on disk or still on their way.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_caching::Fields;

/// The text of one purge, with [`NAME_OVERHEAD`] for each path or tag.
pub const MAX_PURGE_BYTES: usize = 512 * 1024;
/// The text of the purges that are remembered. A copy that was not checked against a forgotten one is dropped.
const KEPT_BYTES: usize = 2 * MAX_PURGE_BYTES;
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
    pub(crate) fn selects(&self, document: &str, fields: &Fields) -> bool {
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

/// A place in a list of purges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// Names the list. A primary starts a new one when it has lost the old, or serves another source.
    pub list: u64,
    pub count: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Purges {
    mark: Mark,
    /// The latest ones.
    kept: VecDeque<Arc<Purge>>,
}

impl Purges {
    pub fn new(list: u64) -> Self {
        Self {
            mark: Mark { list, count: 0 },
            kept: VecDeque::new(),
        }
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// The purges after `mark`, unless some of them are forgotten.
    fn after(&self, mark: Mark) -> Option<impl Iterator<Item = &Arc<Purge>>> {
        let missed = usize::try_from(self.mark.count.saturating_sub(mark.count)).ok()?;
        let first = self
            .kept
            .len()
            .checked_sub(missed)
            .filter(|_| mark.list == self.mark.list)?;
        Some(self.kept.range(first..))
    }

    /// Whether a copy that was right at `mark` may still be used.
    pub fn spare(&self, mark: Mark, document: &str, fields: &Fields) -> bool {
        self.after(mark)
            .is_some_and(|mut later| !later.any(|purge| purge.selects(document, fields)))
    }

    pub fn with(&self, purge: Purge) -> Self {
        let mark = Mark {
            count: self.mark.count + 1,
            ..self.mark
        };
        self.joined(Self {
            mark,
            kept: [Arc::new(purge)].into(),
        })
    }

    /// What a secondary at `mark` lacks, if anything.
    pub fn since(&self, mark: Mark) -> Option<Self> {
        let kept = || {
            self.after(mark)
                .map_or_else(|| self.kept.clone(), |later| later.cloned().collect())
        };
        (mark != self.mark).then(|| Self {
            mark: self.mark,
            kept: kept(),
        })
    }

    /// This list continued by `later`, or replaced by it if the two do not meet.
    pub fn joined(&self, mut later: Self) -> Self {
        let meets = later.mark.list == self.mark.list
            && later.mark.count.checked_sub(later.kept.len() as u64) == Some(self.mark.count);
        if meets {
            later.kept = self.kept.iter().cloned().chain(later.kept).collect();
        }
        let mut bytes: usize = later.kept.iter().map(|purge| purge.bytes()).sum();
        while bytes > KEPT_BYTES {
            bytes -= later
                .kept
                .pop_front()
                .map_or(bytes, |oldest| oldest.bytes());
        }
        later
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secondary_catches_up_and_spares_the_same_copies() {
        let start = Purges::new(7);
        let one = start.with(Purge::Prefix("/a/".into()));
        let two = one.with(Purge::Tags(["red".into()].into()));
        let secondary = Purges::default().joined(one.since(Mark::default()).unwrap());
        let secondary = secondary.joined(two.since(secondary.mark()).unwrap());
        assert!(two.since(secondary.mark()).is_none());

        let (plain, red) = (Fields::default(), Fields::of([("cache-tag", "blue,red")]));
        assert!(
            !secondary.spare(start.mark(), "/a/x", &plain)
                && secondary.spare(one.mark(), "/a/x", &plain)
        );
        assert!(
            !secondary.spare(one.mark(), "/b", &red) && secondary.spare(two.mark(), "/b", &red)
        );
        assert!(!secondary.spare(Mark { list: 8, count: 2 }, "/b", &plain));
    }

    #[test]
    fn a_copy_older_than_the_remembered_purges_is_dropped() {
        let large = || Purge::Prefix("x".repeat(MAX_PURGE_BYTES - NAME_OVERHEAD));
        let start = Purges::new(1);
        let full = start.with(large()).with(large());
        assert!(full.spare(start.mark(), "/a", &Fields::default()));
        assert!(!full.with(Purge::Prefix("y".into())).spare(
            start.mark(),
            "/a",
            &Fields::default()
        ));
    }
}
