//! Digests, by which a parent and a child find the slots on which they disagree.

use std::ops::RangeInclusive;

use worldtree_topology::stable_hash;

use crate::values::{Handle, Maps};

/// For each slot, the sum of a hash of each object with its property maps.
///
/// Where an address is stored is left out, so a take-over changes no digest.
#[derive(Debug)]
pub(super) struct Digests(Box<[u64; 256]>);

impl Digests {
    pub fn replace(&mut self, handle: &Handle, old: Option<&Maps>, new: Option<&Maps>) {
        if old != new {
            let hash = |maps: Option<&Maps>| maps.map_or(0, |maps| hash_of(handle, maps));
            let sum = &mut self.0[usize::from(handle.slot().0)];
            *sum = sum.wrapping_sub(hash(old)).wrapping_add(hash(new));
        }
    }

    pub fn slot(&self, slot: u8) -> u64 {
        self.0[usize::from(slot)]
    }

    pub fn total(&self, slots: RangeInclusive<u8>) -> u64 {
        slots.fold(0, |sum, slot| sum.wrapping_add(self.slot(slot)))
    }
}

impl Default for Digests {
    fn default() -> Self {
        Self(Box::new([0; 256]))
    }
}

fn hash_of(handle: &Handle, maps: &Maps) -> u64 {
    let mix = |hash: u64, word: u64| {
        stable_hash(&(u128::from(hash) << 64 | u128::from(word)).to_le_bytes())
    };
    match maps.listed() {
        Some(maps) => maps
            .iter()
            .map(|map| map.bits())
            .fold(handle.stable_hash(), mix),
        None => !handle.stable_hash(),
    }
}
