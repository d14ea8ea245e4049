//! The contact records of one partition, by handle.
//!
//! Most of a lookup's time is spent waiting for memory, and a hash table waits half as often as
//! an ordered map. There is one for each slot, so none takes long to grow or to put in order.

use std::hash::BuildHasher;
use std::ops::{Bound, RangeBounds};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use worldtree_topology::Slot;

use super::record::Record;
use crate::values::Handle;

/// A cache line. It is boxed with its handle, so that the empty buckets stay small.
type Entry = (Handle, Record);

#[derive(Debug, Default)]
pub(super) struct Records {
    /// By slot. Empty until the first record comes.
    tables: Vec<HashTable<Box<Entry>>>,
    hasher: RandomState,
    len: usize,
}

fn place(handle: &Handle) -> usize {
    handle.slot().0.into()
}

impl Records {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, handle: &Handle) -> Option<&Record> {
        let table = self.tables.get(place(handle))?;
        let entry = table.find(self.hasher.hash_one(handle), |entry| entry.0 == *handle)?;
        Some(&entry.1)
    }

    pub fn get_mut(&mut self, handle: &Handle) -> Option<&mut Record> {
        let table = self.tables.get_mut(place(handle))?;
        let entry = table.find_mut(self.hasher.hash_one(handle), |entry| entry.0 == *handle)?;
        Some(&mut entry.1)
    }

    pub fn get_or_insert(&mut self, handle: &Handle, new: impl FnOnce() -> Record) -> &mut Record {
        self.tables.resize_with(Slot::COUNT.into(), HashTable::new);
        let entry = self.tables[place(handle)].entry(
            self.hasher.hash_one(handle),
            |entry| entry.0 == *handle,
            |entry| self.hasher.hash_one(&entry.0),
        );
        let entry = entry.or_insert_with(|| {
            self.len += 1;
            Box::new((handle.clone(), new()))
        });
        &mut entry.into_mut().1
    }

    pub fn remove(&mut self, handle: &Handle) {
        let hash = self.hasher.hash_one(handle);
        if let Some(table) = self.tables.get_mut(place(handle))
            && let Ok(entry) = table.find_entry(hash, |entry| entry.0 == *handle)
        {
            entry.remove();
            self.len -= 1;
            // The memory of deleted objects comes back.
            if table.len() < table.capacity() / 8 {
                table.shrink_to(table.len() * 2, |entry| self.hasher.hash_one(&entry.0));
            }
        }
    }

    /// The records of `slot` whose handles lie `within` the bounds, in their order.
    pub fn range(
        &self,
        slot: u8,
        within: (Bound<Handle>, Bound<Handle>),
    ) -> impl Iterator<Item = (&Handle, &Record)> {
        let table = self.tables.get(usize::from(slot)).into_iter().flatten();
        let mut found: Vec<(&Handle, &Record)> = table
            .map(|entry| (&entry.0, &entry.1))
            .filter(|(handle, _)| within.contains(*handle))
            .collect();
        found.sort_unstable_by_key(|(handle, _)| *handle);
        found.into_iter()
    }

    pub fn handles_in_any_order(&self) -> impl Iterator<Item = &Handle> {
        self.tables.iter().flatten().map(|entry| &entry.0)
    }

    /// In their order.
    pub fn handles(&self) -> impl Iterator<Item = &Handle> {
        let records = |slot| self.range(slot, (Bound::Unbounded, Bound::Unbounded));
        (0..=u8::MAX).flat_map(records).map(|(handle, _)| handle)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::record::{Addresses, Placement};
    use super::*;

    #[test]
    fn a_record_takes_64_bytes_and_its_one_address_48() {
        assert_eq!((size_of::<Entry>(), size_of::<Addresses>()), (64, 48));
    }

    #[test]
    fn it_holds_and_orders_what_an_ordered_set_would() {
        let (mut records, mut model) = (Records::default(), BTreeSet::new());
        let handle = |number: usize| Handle::parse(&number.to_string()).unwrap();
        records.remove(&handle(0));
        for handle in (0..6000).map(|number| handle(number % 5000)) {
            records.get_or_insert(&handle, || Record::new(Placement::Here));
            model.insert(handle);
        }
        for handle in (0..5500).filter(|number| number % 5 != 0).map(handle) {
            records.remove(&handle);
            model.remove(&handle);
        }
        assert_eq!(records.len(), 1000);
        assert!(records.handles().eq(&model));
        for after in &model {
            let slot = after.slot().0;
            let within = (
                Bound::Excluded(after.clone()),
                Handle::bounds(&(slot..=slot)).1,
            );
            let found = records.range(slot, within.clone());
            assert!(found.map(|(handle, _)| handle).eq(model.range(within)));
        }
    }
}
