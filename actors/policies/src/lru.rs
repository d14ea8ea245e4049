//! Keeps things of known size in order of last use, for quotas.

use std::collections::BTreeMap;
use std::hash::Hash;

use foldhash::HashMap;
use worldtree_topology::WallTime;

/// A file takes whole blocks of this size, and a quota is about what the disk loses.
const BLOCK: u64 = 4096;

/// The room that a file of `length` bytes takes.
pub fn footprint(length: u64) -> u64 {
    length.div_ceil(BLOCK).saturating_mul(BLOCK)
}

/// The time of last use, then a number that keeps equal times in order.
type Rank = (WallTime, u64);

pub struct Lru<K, V> {
    entries: HashMap<K, Entry<V>>,
    order: BTreeMap<Rank, K>,
    ranked: u64,
    bytes: u64,
}

pub struct Entry<V> {
    pub value: V,
    pub bytes: u64,
    rank: Rank,
}

impl<V> Entry<V> {
    pub fn used(&self) -> WallTime {
        self.rank.0
    }
}

impl<K, V> Default for Lru<K, V> {
    fn default() -> Self {
        Self {
            entries: HashMap::default(),
            order: BTreeMap::new(),
            ranked: 0,
            bytes: 0,
        }
    }
}

impl<K: Clone + Eq + Hash, V> Lru<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The earliest time of use.
    pub fn earliest(&self) -> Option<WallTime> {
        self.order.first_key_value().map(|((used, _), _)| *used)
    }

    pub fn get(&self, key: &K) -> Option<&Entry<V>> {
        self.entries.get(key)
    }

    pub fn insert(&mut self, key: K, value: V, bytes: u64, used: WallTime) {
        self.remove(&key);
        self.ranked += 1;
        let rank = (used, self.ranked);
        self.order.insert(rank, key.clone());
        self.entries.insert(key, Entry { value, bytes, rank });
        self.bytes += bytes;
    }

    pub fn remove(&mut self, key: &K) -> Option<Entry<V>> {
        let entry = self.entries.remove(key)?;
        self.order.remove(&entry.rank);
        self.bytes -= entry.bytes;
        Some(entry)
    }

    /// Removes the entry that was used longest ago.
    ///
    /// Hits do not report each use, so `last_use` may know of a later one than this list does.
    pub fn pop(&mut self, last_use: impl Fn(&K, &V) -> Option<WallTime>) -> Option<(K, Entry<V>)> {
        // Bounded, because under load every entry may have been used again by the time it comes up.
        let mut second_chances = self.len();
        loop {
            let key = self.order.first_key_value()?.1.clone();
            let entry = self.remove(&key)?;
            match last_use(&key, &entry.value) {
                Some(used) if used > entry.used() && second_chances > 0 => {
                    self.insert(key, entry.value, entry.bytes, used)
                }
                _ => return Some((key, entry)),
            }
            second_chances -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unreported_uses_count() {
        let mut lru = Lru::default();
        for key in ["a", "b", "c", "d"] {
            lru.insert(key, (), 10, WallTime(1));
        }
        lru.insert("b", (), 10, WallTime(2));
        let mut pop = || {
            lru.pop(|key, ()| (*key == "a").then_some(WallTime(3)))
                .map(|(key, _)| key)
        };
        assert_eq!(
            [pop(), pop(), pop(), pop(), pop()],
            [Some("c"), Some("d"), Some("b"), Some("a"), None]
        );
        assert_eq!(lru.bytes(), 0);
    }
}
