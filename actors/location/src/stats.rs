//! Counters of the service's work on this host.

use std::sync::atomic::{AtomicU64, Ordering};

/// A reading of the counters. The first three are levels; the rest only grow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stats {
    /// Addresses registered at this host's leaves.
    pub addresses: u64,
    /// Objects known to this host's partitions, each counted once per partition.
    pub records: u64,
    pub cache_entries: u64,
    /// Lookups that began on this host.
    pub lookups: u64,
    pub nodes_visited: u64,
    pub cache_hits: u64,
    /// Cached references that led to no address.
    pub cache_misses: u64,
    /// Lookups at a leaf of another host that were answered here, under a lease.
    pub leased_answers: u64,
    /// Messages between directory nodes that carry an update, answer one, or tell a cache of one.
    pub update_messages: u64,
    pub take_overs: u64,
    pub expired: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Ordering::Relaxed);
    }

    /// Changes one owner's share of a level from `share` to `now`.
    pub fn level(&self, share: &mut usize, now: usize) {
        if *share != now {
            self.add(now.wrapping_sub(*share));
            *share = now;
        }
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub addresses: Counter,
    pub records: Counter,
    pub cache_entries: Counter,
    pub lookups: Counter,
    pub nodes_visited: Counter,
    pub cache_hits: Counter,
    pub cache_misses: Counter,
    pub leased_answers: Counter,
    pub update_messages: Counter,
    pub take_overs: Counter,
    pub expired: Counter,
}

impl Counters {
    pub fn read(&self) -> Stats {
        Stats {
            addresses: self.addresses.get(),
            records: self.records.get(),
            cache_entries: self.cache_entries.get(),
            lookups: self.lookups.get(),
            nodes_visited: self.nodes_visited.get(),
            cache_hits: self.cache_hits.get(),
            cache_misses: self.cache_misses.get(),
            leased_answers: self.leased_answers.get(),
            update_messages: self.update_messages.get(),
            take_overs: self.take_overs.get(),
            expired: self.expired.get(),
        }
    }
}
