//! An immutable map that keeps its entries in the order they were added.

use std::sync::Arc;

use rpds::HashTrieMapSync;

use super::Sequence;
use crate::atomic::{Atomic, Key};
use crate::budget::{Budget, Held};
use crate::error::Result;
use crate::stack::Deep;

/// Up to this many entries are searched in a row, which beats hashing.
const FEW: usize = 8;

/// Bytes that the trie spends on an entry beside the entry itself.
const ENTRY_OVERHEAD: usize = 128;

/// Bytes of the path through the trie that a changed copy owns.
const TRIE_PATH: usize = 1024;

#[derive(Clone, Debug)]
pub struct Map(Arc<Version>);

#[derive(Debug)]
struct Version {
    entries: Deep<Entries>,
    /// The rank that the next new entry gets.
    next: u64,
    memory: Option<Held>,
}

#[derive(Clone, Debug)]
enum Entries {
    Few(Vec<(Key, Arc<Entry>)>),
    Many(HashTrieMapSync<Key, Arc<Entry>>),
}

/// An entry pays for itself, since maps made from this one share it.
#[derive(Debug)]
struct Entry {
    key: Atomic,
    value: Sequence,
    rank: u64,
    _memory: Held,
}

impl Default for Entries {
    fn default() -> Self {
        Self::Few(Vec::new())
    }
}

impl Clone for Version {
    fn clone(&self) -> Self {
        Self {
            entries: self.entries.clone(),
            next: self.next,
            memory: None,
        }
    }
}

impl Entries {
    fn get(&self, key: &Key) -> Option<&Entry> {
        match self {
            Self::Few(list) => list
                .iter()
                .find(|(k, _)| k == key)
                .map(|(_, entry)| &**entry),
            Self::Many(trie) => trie.get(key).map(|entry| &**entry),
        }
    }

    fn set(&mut self, key: Key, entry: Arc<Entry>) {
        match self {
            Self::Many(trie) => trie.insert_mut(key, entry),
            Self::Few(list) => {
                match list.iter_mut().find(|(k, _)| *k == key) {
                    Some(slot) => slot.1 = entry,
                    None => list.push((key, entry)),
                }
                if list.len() > FEW {
                    *self = Self::Many(list.drain(..).collect());
                }
            }
        }
    }
}

impl Default for Map {
    fn default() -> Self {
        Self(Arc::new(Version {
            entries: Deep::default(),
            next: 0,
            memory: None,
        }))
    }
}

impl Map {
    pub fn len(&self) -> usize {
        match &self.0.entries.0 {
            Entries::Few(list) => list.len(),
            Entries::Many(trie) => trie.size(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, key: &Atomic) -> Option<&Sequence> {
        self.0
            .entries
            .0
            .get(&Key::same_key(key))
            .map(|entry| &entry.value)
    }

    /// The value under a string key, as options are given.
    pub fn option(&self, key: &str) -> Option<&Sequence> {
        self.get(&Atomic::string(key))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Atomic, &Sequence)> {
        let mut entries: Vec<&Entry> = match &self.0.entries.0 {
            Entries::Few(list) => list.iter().map(|(_, entry)| &**entry).collect(),
            Entries::Many(trie) => trie.values().map(|entry| &**entry).collect(),
        };
        entries.sort_unstable_by_key(|entry| entry.rank);
        entries.into_iter().map(|entry| (&entry.key, &entry.value))
    }

    /// This handle's own version, copied first if another handle shares it.
    fn own(&mut self, budget: &Budget) -> Result<&mut Version> {
        budget.ticks(8)?;
        let copied = if self.len() > FEW {
            TRIE_PATH
        } else {
            self.len() * size_of::<Key>()
        };
        let version = Arc::make_mut(&mut self.0);
        if version.memory.is_none() {
            version.memory = Some(budget.hold(size_of::<Version>() + copied)?);
        }
        Ok(version)
    }

    /// Adds or replaces an entry, and says whether it is new. Clones of the map do not change.
    pub fn insert(&mut self, budget: &Budget, key: Atomic, value: Sequence) -> Result<bool> {
        budget.scan(key.heap_size())?;
        let bytes = size_of::<Entry>() + ENTRY_OVERHEAD + key.heap_size() + value.footprint();
        let (memory, same) = (budget.hold(bytes)?, Key::same_key(&key));
        let version = self.own(budget)?;
        let known = version.entries.0.get(&same).map(|entry| entry.rank);
        let rank = known.unwrap_or(version.next);
        version.next += 1;
        version.entries.0.set(
            same,
            Arc::new(Entry {
                key,
                value,
                rank,
                _memory: memory,
            }),
        );
        Ok(known.is_none())
    }

    pub fn remove(&mut self, budget: &Budget, key: &Atomic) -> Result<()> {
        let key = Key::same_key(key);
        match &mut self.own(budget)?.entries.0 {
            Entries::Few(list) => list.retain(|(k, _)| *k != key),
            Entries::Many(trie) => drop(trie.remove_mut(&key)),
        }
        Ok(())
    }
}
