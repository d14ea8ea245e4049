//! The slices in a pool.

use std::io;
use std::sync::Arc;

use worldtree_policies::footprint;

use super::{Pool, SliceId, layout};
use crate::copy::{OpenBody, SLICE};

impl Pool {
    /// The slices of a body of this length that one request may keep, counting those that it finds.
    ///
    /// A download of a file that does not fit would evict each slice before the next download came to it, and all
    /// other documents too. So it keeps what fits in half of the pool, and the next download gets hits on that.
    pub fn slice_allowance(&self, length: u64) -> u64 {
        let (slices, room) = (length.div_ceil(SLICE), footprint(SLICE + 1));
        match slices.saturating_mul(room) < self.quota {
            true => slices,
            false => self.quota / 2 / room,
        }
    }

    /// The number of the first stored slice of the same body, from `slice` on.
    pub fn next_slice(&self, slice: SliceId) -> Option<u64> {
        let last = SliceId {
            number: u64::MAX,
            ..slice
        };
        Some(self.index.lock().slices.range(slice..=last).next()?.number)
    }

    pub fn has_slice(&self, slice: SliceId) -> bool {
        self.index.lock().slices.contains(&slice)
    }

    /// Opens a slice of `length` bytes, and notes its use.
    pub async fn open_slice(self: &Arc<Self>, slice: SliceId, length: u64) -> io::Result<OpenBody> {
        if !self.index.lock().touch_slice(slice, self.clock.wall()) {
            return Err(io::ErrorKind::NotFound.into());
        }
        let pool = Arc::clone(self);
        let open = move || {
            let path = slice.path(&pool.folder);
            layout::open_slice(&path, length, &pool.damage, Arc::clone(&pool.disk))
        };
        self.disk.blocking(open).await
    }

    pub fn remove_slice(&self, slice: SliceId) {
        self.doom_slice(&mut self.index.lock(), slice);
    }
}
