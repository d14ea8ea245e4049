//! The contact records of one partition, by handle.
//!
//! Most of a lookup's time is spent waiting for memory, and a hash table waits half as often as
//! an ordered map. There is one for each slot, so none takes long to grow or to put in order.

use std::ops::{Bound, RangeBounds};

use foldhash::HashMap;
use worldtree_topology::Slot;

use super::record::Record;
use crate::values::Handle;

/// Boxed, so that the empty buckets stay small.
type Table = HashMap<Handle, Box<Record>>;

#[derive(Debug, Default)]
pub(super) struct Records {
    /// By slot. Empty until the first record comes.
    tables: Vec<Table>,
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
        Some(self.tables.get(place(handle))?.get(handle)?)
    }

    pub fn get_mut(&mut self, handle: &Handle) -> Option<&mut Record> {
        Some(self.tables.get_mut(place(handle))?.get_mut(handle)?)
    }

    pub fn get_or_insert(&mut self, handle: &Handle, new: impl FnOnce() -> Record) -> &mut Record {
        self.tables.resize_with(Slot::COUNT.into(), Table::default);
        let entry = self.tables[place(handle)].entry(handle.clone());
        entry.or_insert_with(|| {
            self.len += 1;
            Box::new(new())
        })
    }

    pub fn remove(&mut self, handle: &Handle) {
        if let Some(table) = self.tables.get_mut(place(handle))
            && table.remove(handle).is_some()
        {
            self.len -= 1;
            // The memory of deleted objects comes back.
            if table.len() < table.capacity() / 8 {
                table.shrink_to(table.len() * 2);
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
            .filter(|(handle, _)| within.contains(*handle))
            .map(|(handle, record)| (handle, &**record))
            .collect();
        found.sort_unstable_by_key(|(handle, _)| *handle);
        found.into_iter()
    }

    pub fn handles_in_any_order(&self) -> impl Iterator<Item = &Handle> {
        self.tables.iter().flat_map(Table::keys)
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

    use super::super::record::Placement;
    use super::*;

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
