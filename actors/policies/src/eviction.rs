//! Decides which document leaves a full pool, so that a scan of one-time URLs cannot flush those that are in use.
//!
//! It has the three queues of S3-FIFO. A new document is on probation, and moves to the main queue if it is used
//! again. Those on probation go first, for as long as they take more than their share. One that left from there and
//! is fetched again soon was wanted after all, and goes straight to the main queue. That is kept in order of use,
//! since loaded replicas know the time of their last use anyway.

use std::hash::Hash;

use hashlink::LinkedHashSet;
use worldtree_topology::WallTime;

use crate::lru::{Entry, Lru};

/// Documents on probation may keep one part in this many of the bytes.
const PROBATION_SHARE: u64 = 10;

pub struct Queues<K, V> {
    probation: Lru<K, V>,
    main: Lru<K, V>,
    /// The keys that belong in the main queue if they come back. There are at most as many as documents.
    ghosts: LinkedHashSet<K>,
}

impl<K: Eq + Hash, V> Default for Queues<K, V> {
    fn default() -> Self {
        Self {
            probation: Lru::default(),
            main: Lru::default(),
            ghosts: LinkedHashSet::new(),
        }
    }
}

impl<K: Clone + Eq + Hash, V> Queues<K, V> {
    pub fn len(&self) -> usize {
        self.probation.len() + self.main.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn bytes(&self) -> u64 {
        self.probation.bytes() + self.main.bytes()
    }

    pub fn get(&self, key: &K) -> Option<&Entry<V>> {
        self.main.get(key).or_else(|| self.probation.get(key))
    }

    /// For a key that is not there.
    pub fn insert(&mut self, key: K, value: V, bytes: u64, used: WallTime) {
        match self.ghosts.remove(&key) {
            true => self.main.insert(key, value, bytes, used),
            false => self.probation.insert(key, value, bytes, used),
        }
    }

    /// A document keeps its place in the main queue for its next version.
    pub fn remove(&mut self, key: &K) -> Option<Entry<V>> {
        let proven = self.main.remove(key).inspect(|_| self.remember(key));
        proven.or_else(|| self.probation.remove(key))
    }

    fn remember(&mut self, key: &K) {
        while self.ghosts.len() > self.len() {
            self.ghosts.pop_front();
        }
        self.ghosts.insert(key.clone());
    }

    /// Notes a use, if it is later than the last that is known. False if there is no such entry.
    pub fn touch(&mut self, key: &K, used: WallTime) -> bool {
        let Some(known) = self.get(key).map(Entry::used) else {
            return false;
        };
        if used > known
            && let Some(entry) = self.main.remove(key).or_else(|| self.probation.remove(key))
        {
            self.main
                .insert(key.clone(), entry.value, entry.bytes, used);
        }
        true
    }

    /// Removes the entry that is least likely to be used again. `last_use` is as for [`Lru::pop`].
    pub fn pop(&mut self, last_use: impl Fn(&K, &V) -> Option<WallTime>) -> Option<(K, Entry<V>)> {
        while (self.main.is_empty() || self.probation.bytes() > self.bytes() / PROBATION_SHARE)
            && let Some((key, entry)) = self.probation.pop(|_, _| None)
        {
            match last_use(&key, &entry.value).filter(|used| *used > entry.used()) {
                Some(used) => self.main.insert(key, entry.value, entry.bytes, used),
                None => {
                    self.remember(&key);
                    return Some((key, entry));
                }
            }
        }
        self.main.pop(last_use)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A cache of 100 documents, with a clock that each request advances.
    #[derive(Default)]
    struct Cache(Queues<u32, ()>, u64);

    impl Cache {
        fn hits(&mut self, keys: std::ops::Range<u32>) -> usize {
            let is_hit = |key: &u32| {
                self.1 += 1;
                let is_hit = self.0.touch(key, WallTime(self.1));
                if !is_hit {
                    if self.0.len() == 100 {
                        self.0.pop(|_, ()| None);
                    }
                    self.0.insert(*key, (), 10, WallTime(self.1));
                }
                assert!(self.0.ghosts.len() <= 101);
                is_hit
            };
            keys.filter(is_hit).count()
        }
    }

    #[test]
    fn a_scan_flushes_nothing_that_is_in_use_and_a_new_working_set_gets_in() {
        let mut cache = Cache::default();
        assert_eq!([cache.hits(0..80), cache.hits(0..80)], [0, 80]);
        cache.hits(1000..9000);
        assert_eq!(cache.hits(0..80), 80);
        let rounds = [(); 4].map(|()| cache.hits(100..180));
        assert_eq!(rounds[3], 80, "{rounds:?}");
    }

    #[test]
    fn a_new_version_keeps_the_place_of_the_old() {
        let mut cache = Cache::default();
        assert_eq!([cache.hits(0..1), cache.hits(0..1)], [0, 1]);
        cache.0.remove(&0);
        cache.hits(0..1);
        cache.hits(1000..2000);
        assert_eq!(cache.hits(0..1), 1);
    }
}
