//! What real disks suffer, done to one in memory. For tests.
//!
//! A power cut needs nothing here: each store that is opened finds only what was synced.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::memory::{Contents, Memory};
use super::{Disk, Medium};

/// Each of these panics unless the disk is from [`Disk::memory`].
impl Disk {
    /// A second disk, with what a power cut now would leave on this one.
    pub fn image(&self) -> Self {
        let image = self.contents().image();
        Self(Medium::Memory(Arc::new(Memory(image.into()))))
    }

    /// Makes this disk hold what `image` does. Crash its host first.
    pub fn roll_back(&self, image: &Self) {
        let image = image.contents().image();
        self.contents().replace_with(image);
    }

    /// Flips the stored bit that `choice` picks, and says whether there was one. Crash the host first.
    pub fn flip_bit(&self, choice: u64) -> bool {
        let mut contents = self.contents();
        contents.cut_power();
        let checksum = contents.add_up();
        contents.checksum.get_or_insert(checksum);
        let tables = Arc::make_mut(&mut contents.tables).values_mut();
        let values = tables.flat_map(|rows| Arc::make_mut(rows).values_mut());
        let mut values: Vec<_> = values.filter(|value| !value.is_empty()).collect();
        let count = values.len().max(1) as u64;
        let Some(value) = values.get_mut((choice % count) as usize) else {
            return false;
        };
        let mut bytes = value.to_vec();
        let bit = choice / count % (8 * bytes.len() as u64);
        bytes[(bit / 8) as usize] ^= 1 << (bit % 8);
        **value = bytes.into();
        true
    }

    /// While a disk is full its commits wait, and a crash loses them. It stays full across restarts.
    pub fn set_full(&self, is_full: bool) {
        self.contents().set_full(is_full);
    }

    /// Deletes the files of the copies that were set aside, and returns what was in them.
    pub fn take_set_aside(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.contents().files)
            .into_values()
            .collect()
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        match &self.0 {
            Medium::Memory(memory) => memory.0.lock(),
            _ => panic!("only a disk in memory takes faults"),
        }
    }
}
