//! The earlier revisions that travel with the present one, so that every host can show and restore them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_topology::HostName;

use crate::clock::WallTime;
use crate::view::Revision;

/// How many earlier revisions are kept, and named as a revision's ancestors.
pub(super) const MAX_REVISIONS: usize = 64;
/// Their texts together. They cross the mesh in one message with the present one.
const MAX_BYTES: usize = 16 << 20;

/// One revision of the topology, with its text.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedRevision {
    pub revision: Revision,
    /// The digest of the revision that was edited. A first start has none.
    pub parent: Option<u64>,
    pub author: HostName,
    /// Version 0.1 did not note it.
    pub at: Option<WallTime>,
    pub text: Arc<str>,
}

impl SavedRevision {
    /// Whether this is the revision that `child` was made from.
    pub fn is_parent_of(&self, child: &Self) -> bool {
        child.parent == Some(self.revision.digest)
            && child.revision.number.checked_sub(1) == Some(self.revision.number)
    }
}

/// Each of the revisions once, the latest first, as far as the limits allow.
pub(super) fn merge(revisions: impl Iterator<Item = SavedRevision>) -> Vec<SavedRevision> {
    let identity = |saved: &SavedRevision| (saved.revision.number, saved.revision.digest);
    let mut history: Vec<_> = revisions.collect();
    history.sort_by_key(|saved| std::cmp::Reverse(identity(saved)));
    history.dedup_by_key(|saved| identity(saved));
    history.truncate(MAX_REVISIONS);
    let mut bytes = 0;
    history.retain(|saved| {
        bytes += saved.text.len();
        bytes <= MAX_BYTES
    });
    history
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(count: u64, size: usize) -> Vec<u64> {
        let text: Arc<str> = "x".repeat(size).into();
        let saved = |number| SavedRevision {
            revision: Revision {
                number,
                ..Revision::default()
            },
            parent: None,
            author: "a".into(),
            at: None,
            text: text.clone(),
        };
        let history = merge((1..=count).chain(1..=count).map(saved));
        history.iter().map(|saved| saved.revision.number).collect()
    }

    #[test]
    fn the_oldest_revisions_go_past_either_limit() {
        assert!(kept(64, 1).into_iter().eq((1..=64).rev()));
        assert!(kept(65, 1).into_iter().eq((2..=65).rev()));
        assert_eq!(kept(2, 8 << 20), [2, 1]);
        assert_eq!(kept(2, (8 << 20) + 1), [2]);
    }
}
