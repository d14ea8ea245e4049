//! One server's list of purges, and how two servers bring theirs into line. Pure.
//!
//! A purge may be made at the primary, or without it at a standby, and must reach everyone from there by any way. So
//! each has a label: its author, and that author's count. A server knows up to which count it has [`Seen`] each author,
//! and appends what it lacks to its own list, in its own order. If some of that is forgotten, it purges everything.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_caching::Fields;

use super::{MAX_PURGE_BYTES, Purge};

/// The text of the purges that are remembered. A copy that was not checked against a forgotten one is dropped.
const KEPT_BYTES: usize = 2 * MAX_PURGE_BYTES;
/// Each start of a leader that then purges is a new author, so that a disk from the past reuses no label.
const MAX_AUTHORS: usize = 32;

/// A place in a list of purges. As a label, the list is that of the purges of one author.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// A server starts a new list when it has lost the old.
    pub list: u64,
    pub count: u64,
}

/// By author, the count of its last purge that has been applied. Later authors have higher numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seen(BTreeMap<u64, u64>);

impl Seen {
    fn has(&self, label: Mark) -> bool {
        let is_forgotten =
            self.0.len() >= MAX_AUTHORS && self.0.keys().all(|known| label.list < *known);
        is_forgotten || label.count <= self.count(label.list)
    }

    fn count(&self, author: u64) -> u64 {
        self.0.get(&author).copied().unwrap_or(0)
    }

    fn labels(&self) -> impl Iterator<Item = Mark> {
        self.0.iter().map(|(&list, &count)| Mark { list, count })
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.labels().all(|label| self.has(label))
    }

    fn add(&mut self, label: Mark) {
        self.0
            .insert(label.list, label.count.max(self.count(label.list)));
        if self.0.len() > MAX_AUTHORS {
            self.0.pop_first();
        }
    }
}

/// What one server has and another lacks, as far as it is remembered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Missing {
    purges: Vec<(Mark, Arc<Purge>)>,
    seen: Seen,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Purges {
    mark: Mark,
    /// The latest ones.
    kept: VecDeque<Arc<Purge>>,
    /// One for each of those. That of a purge which stands in for forgotten ones has the count 0.
    #[serde(default)]
    labels: VecDeque<Mark>,
    #[serde(default)]
    seen: Seen,
}

impl Purges {
    pub fn new(list: u64) -> Self {
        Self {
            mark: Mark { list, count: 0 },
            ..Self::default()
        }
    }

    /// Version 0.1 had no labels: all of a site's servers had the primary's list.
    pub(super) fn migrated(mut self) -> Self {
        if self.labels.len() != self.kept.len() {
            let (list, last) = (self.mark.list >> 32, self.mark.count);
            let counts = (0..self.kept.len() as u64)
                .rev()
                .map(|back| last.saturating_sub(back));
            self.labels = counts.map(|count| Mark { list, count }).collect();
            self.seen.add(Mark { list, count: last });
        }
        self
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    pub fn seen(&self) -> &Seen {
        &self.seen
    }

    /// The purges after `mark`, unless some of them are forgotten.
    fn after(&self, mark: Mark) -> Option<impl Iterator<Item = &Arc<Purge>>> {
        let missed = usize::try_from(self.mark.count.saturating_sub(mark.count)).ok()?;
        let first =
            (self.kept.len().checked_sub(missed)).filter(|_| mark.list == self.mark.list)?;
        Some(self.kept.range(first..))
    }

    /// Whether a copy that was right at `mark` may still be used.
    pub fn spare(&self, mark: Mark, document: &str, fields: &Fields) -> bool {
        self.after(mark)
            .is_some_and(|mut later| !later.any(|purge| purge.selects(document, fields)))
    }

    /// Whether no copy from `mark` or before is left.
    pub fn spare_none(&self, mark: Mark) -> bool {
        self.after(mark)
            .is_none_or(|mut later| later.any(|purge| **purge == Purge::EVERYTHING))
    }

    /// Those that an administrator asked for, as far as they are remembered.
    pub fn asked_for(&self) -> Vec<Purge> {
        let all = self.kept.iter().map(|purge| (**purge).clone());
        all.filter(|purge| *purge != Purge::EVERYTHING).collect()
    }

    fn push(&mut self, label: Mark, purge: Arc<Purge>) {
        self.mark.count += 1;
        self.kept.push_back(purge);
        self.labels.push_back(label);
    }

    fn trimmed(mut self) -> Self {
        let mut bytes: usize = self.kept.iter().map(|purge| purge.bytes()).sum();
        while let Some(oldest) = self.kept.pop_front_if(|_| bytes > KEPT_BYTES) {
            bytes -= oldest.bytes();
            self.labels.pop_front();
        }
        self
    }

    /// With a purge that is made here. `own` is this process's number as an author, and `random` helps make a new one.
    pub fn with(&self, purge: Purge, own: &mut Option<u64>, random: u64) -> Self {
        // Only the latest author is sure not to be forgotten.
        let latest = self.seen.0.keys().next_back().copied();
        let next = ((latest.unwrap_or(0) >> 32) + 1) << 32 | random >> 32;
        let list = *own.insert(own.filter(|own| Some(*own) == latest).unwrap_or(next));
        let (mut purges, count) = (self.clone(), self.seen.count(list) + 1);
        purges.seen.add(Mark { list, count });
        purges.push(Mark { list, count }, Arc::new(purge));
        purges.trimmed()
    }

    /// What a server that has seen `theirs` lacks, if anything.
    pub fn missing_from(&self, theirs: &Seen) -> Option<Missing> {
        (!theirs.covers(&self.seen)).then(|| {
            let all = self.labels.iter().copied().zip(self.kept.iter().cloned());
            Missing {
                purges: all.filter(|(label, _)| !theirs.has(*label)).collect(),
                seen: self.seen.clone(),
            }
        })
    }

    pub fn merged(&self, missing: Missing) -> Self {
        let mut purges = self.clone();
        for (label, purge) in missing.purges {
            if !purges.seen.has(label) && label.count == purges.seen.count(label.list) + 1 {
                purges.seen.add(label);
                purges.push(label, purge);
            }
        }
        if !purges.seen.covers(&missing.seen) {
            missing
                .seen
                .labels()
                .for_each(|label| purges.seen.add(label));
            purges.push(Mark::default(), Arc::new(Purge::EVERYTHING));
        }
        purges.trimmed()
    }
}

#[cfg(test)]
mod tests {
    use super::super::NAME_OVERHEAD;
    use super::*;

    fn prefix(text: &str) -> Purge {
        Purge::Prefix(text.into())
    }

    fn learn(own: &Purges, other: &Purges) -> Purges {
        own.merged(other.missing_from(own.seen()).unwrap())
    }

    fn spared(purges: &Purges, since: &Purges) -> [bool; 3] {
        ["/a", "x.test#1/b", "/c"].map(|name| purges.spare(since.mark(), name, &Fields::default()))
    }

    #[test]
    fn purges_of_two_leaders_reach_both_through_a_secondary_and_spare_the_rest() {
        let [primary, standby, secondary] = [1, 2, 3].map(Purges::new);
        let at_primary = primary.with(prefix("/a"), &mut None, 7 << 32);
        let at_standby = standby.with(prefix("/b"), &mut None, 9 << 32);
        let both = learn(&learn(&secondary, &at_standby), &at_primary);
        assert_eq!(spared(&both, &secondary), [false, false, true]);
        let caught_up = learn(&at_primary, &both);
        assert_eq!(spared(&caught_up, &at_primary), [true, false, true]);
        assert!(both.missing_from(caught_up.seen()).is_none());
        assert_eq!(
            spared(&both, &primary),
            [false; 3],
            "a mark of another list"
        );

        let tagged = both.with(Purge::Tags(["red".into()].into()), &mut None, 0);
        assert!(!tagged.spare(both.mark(), "/c", &Fields::of([("cache-tag", "blue,red")])));
    }

    #[test]
    fn whoever_missed_a_forgotten_purge_drops_everything() {
        let large = || prefix(&"x".repeat(MAX_PURGE_BYTES - NAME_OVERHEAD));
        let (start, own) = (Purges::new(1), &mut None);
        let full = start.with(large(), own, 0).with(large(), own, 0);
        assert_eq!(spared(&full, &start), [true; 3]);
        let over = full.with(prefix("y"), own, 0);
        assert_eq!(spared(&over, &start), [false; 3]);
        let late = learn(&Purges::new(2), &over);
        assert!(late.spare_none(Purges::new(2).mark()) && late.seen().covers(over.seen()));
        assert!(learn(&Purges::new(3), &late).spare_none(Purges::new(3).mark()));
    }

    #[test]
    fn authors_are_forgotten_without_a_purge_being_lost_or_repeated() {
        let (mut leader, mut follower) = (Purges::new(1), Purges::new(2));
        for start in 0..100 {
            leader = leader.with(prefix("/a"), &mut None, start << 40);
            let next = learn(&follower, &leader);
            assert_eq!(spared(&next, &follower), [false, true, true]);
            assert!(next.missing_from(leader.seen()).is_none() && next.seen.0.len() <= 32);
            follower = next;
        }
    }

    #[test]
    fn lists_of_version_0_1_go_on_where_they_were() {
        let old = |count, kept: &[&str]| Purges {
            mark: Mark {
                list: u64::MAX,
                count,
            },
            kept: kept.iter().map(|text| Arc::new(prefix(text))).collect(),
            ..Purges::default()
        };
        let (primary, secondary) = (old(5, &["/a", "/b"]).migrated(), old(4, &["/a"]).migrated());
        let primary = primary.with(prefix("/d"), &mut None, 0);
        assert_eq!(
            spared(&learn(&secondary, &primary), &secondary),
            [true, false, true]
        );
    }
}
