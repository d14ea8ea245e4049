//! The file system that a host's pools share with its store. Copies can be fetched again and the store's data
//! cannot, so the pools together leave it room, whatever their quotas add up to.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use worldtree_mesh::Time;
use worldtree_policies::footprint;

use super::Pool;
use crate::heartbeat::HEARTBEAT;

/// What is left free: a quarter of the file system, and at most this many bytes and files.
const MAX_RESERVE: (u64, u64) = (1 << 30, 10_000);

/// Of a file system's bytes, or of the files that it can hold.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Room {
    pub total: u64,
    pub free: u64,
}

/// Its bytes and its files. One that states no total has no such limit.
type Measure = dyn Fn() -> [Room; 2] + Send + Sync;

pub(crate) struct Volume {
    measure: Box<Measure>,
    /// Held from a measurement until room has been made, so that two writers do not count on the same.
    pools: Mutex<Vec<Weak<Pool>>>,
    /// Bytes that were given room, and that a measurement may not show yet.
    writing: AtomicU64,
    checked: Mutex<Option<Time>>,
    is_short: AtomicBool,
}

/// Room for bytes that are being written.
pub(super) struct Reservation<'a>(&'a Volume, u64);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.writing.fetch_sub(self.1, Ordering::SeqCst);
    }
}

impl Volume {
    /// The one that `folder` is on, or will be on when it is made.
    pub fn of(folder: PathBuf) -> Arc<Self> {
        let folder = std::path::absolute(&folder).unwrap_or(folder);
        Self::measured_by(move || {
            let found = (folder.ancestors()).find_map(|folder| rustix::fs::statvfs(folder).ok());
            found.map_or_else(Default::default, |found| {
                let bytes = Room {
                    total: found.f_blocks.saturating_mul(found.f_frsize),
                    free: found.f_bavail.saturating_mul(found.f_frsize),
                };
                let (total, free) = (found.f_files, found.f_favail);
                [bytes, Room { total, free }]
            })
        })
    }

    pub(super) fn measured_by(
        measure: impl Fn() -> [Room; 2] + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            measure: Box::new(measure),
            pools: Mutex::default(),
            writing: AtomicU64::new(0),
            checked: Mutex::default(),
            is_short: AtomicBool::new(false),
        })
    }

    /// Blocks.
    pub(super) fn enlist(&self, pool: &Arc<Pool>) {
        let mut pools = self.pools.lock();
        pools.retain(|pool| pool.strong_count() > 0);
        pools.push(Arc::downgrade(pool));
    }

    /// The bytes that must go before `wanted` more may be written. Blocks.
    fn shortfall(&self, wanted: u64) -> u64 {
        let wanted = wanted.saturating_add(self.writing.load(Ordering::SeqCst));
        let [bytes, files] = (self.measure)();
        let lacking = |room: Room, most: u64, wanted: u64| match room.total {
            0 => 0,
            total => wanted
                .saturating_add(most.min(total / 4))
                .saturating_sub(room.free),
        };
        let files = lacking(files, MAX_RESERVE.1, wanted.min(1));
        lacking(bytes, MAX_RESERVE.0, wanted).max(files * footprint(1))
    }

    /// Makes room for the next `bytes` of a copy, unless the `rest` after them could never fit. Blocks.
    pub(super) fn reserve(&self, bytes: u64, rest: u64) -> Option<Reservation<'_>> {
        let (pools, bytes) = (self.pools.lock(), footprint(bytes));
        let for_all = self.shortfall(bytes.saturating_add(rest));
        if for_all > 0 {
            let pools = open(&pools);
            if for_all > pools.iter().map(|pool| pool.usage().1).sum::<u64>() {
                return None;
            }
            evict(&pools, self.shortfall(bytes));
            if self.shortfall(bytes) > 0 {
                return None;
            }
        }
        self.writing.fetch_add(bytes, Ordering::SeqCst);
        Some(Reservation(self, bytes))
    }

    /// True once a heartbeat, for whichever server asks first.
    pub fn is_due(&self, now: Time) -> bool {
        let mut checked = self.checked.lock();
        let is_due = checked.is_none_or(|last| now.since(last) >= HEARTBEAT / 2);
        if is_due {
            *checked = Some(now);
        }
        is_due
    }

    /// Gives way to the store and to other programs, as they fill the disk. Blocks.
    pub fn give_way(&self) {
        let pools = self.pools.lock();
        let wanted = self.shortfall(0);
        let is_short = wanted > 0 && evict(&open(&pools), wanted) < wanted;
        self.is_short.store(is_short, Ordering::Relaxed);
    }

    /// Whether the store would lack its room even with every pool empty.
    pub fn is_short(&self) -> bool {
        self.is_short.load(Ordering::Relaxed)
    }
}

fn open(pools: &[Weak<Pool>]) -> Vec<Arc<Pool>> {
    let live = pools.iter().filter_map(Weak::upgrade);
    live.filter(|pool| pool.index.lock().open).collect()
}

/// Removes `wanted` bytes of copies if there are so many, and returns how many went. Blocks.
///
/// The expired go first. Then the largest pool gives way, so that a busy site cannot empty a small one's.
fn evict(pools: &[Arc<Pool>], wanted: u64) -> u64 {
    let mut freed = 0;
    for pool in pools {
        freed += pool.evict_expired(&mut pool.index.lock(), wanted.saturating_sub(freed));
    }
    while freed < wanted
        && let Some(largest) = pools.iter().max_by_key(|pool| pool.usage().1)
    {
        let mut index = largest.index.lock();
        let step = (wanted - freed).min(index.items.bytes() / 8);
        match largest.evict_unused(&mut index, step.max(1)) {
            0 => break,
            more => freed += more,
        }
    }
    pools.iter().for_each(|pool| pool.sweep());
    freed
}
