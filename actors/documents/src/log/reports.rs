//! Collects a server's requests in batches, so that a hit costs no message and no allocation.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytes::Bytes;
use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::Access;

/// A batch is handed on when it is this full.
const BATCH: usize = 128 * 1024;
/// Full batches that wait, about 300,000 requests. Beyond them the oldest are dropped and counted.
const MAX_BATCHES: usize = 256;
/// Threads write to different buffers, so that they do not wait for each other.
const STRIPES: usize = 8;

pub(crate) struct Reports {
    filling: [CachePadded<Mutex<Vec<u8>>>; STRIPES],
    full: ArrayQueue<Bytes>,
    dropped: AtomicU64,
}

impl Default for Reports {
    fn default() -> Self {
        Self {
            filling: Default::default(),
            full: ArrayQueue::new(MAX_BATCHES),
            dropped: AtomicU64::new(0),
        }
    }
}

impl Reports {
    pub fn push(&self, access: &Access<'_>) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % STRIPES);
        let mut batch = self.filling[STRIPE.with(|stripe| *stripe)].lock();
        access.pack(&mut batch);
        if batch.len() >= BATCH {
            let next = Vec::with_capacity(BATCH + BATCH / 8);
            self.enqueue(std::mem::replace(&mut *batch, next).into());
        }
    }

    /// Queues a batch, or one again that could not be delivered.
    pub fn enqueue(&self, batch: Bytes) {
        if let Some(oldest) = self.full.force_push(batch) {
            (self.dropped).fetch_add(Access::all(&oldest).count() as u64, Ordering::Relaxed);
        }
    }

    /// Everything that was reported so far.
    pub fn take(&self) -> Vec<Bytes> {
        let full = std::iter::from_fn(|| self.full.pop()).take(MAX_BATCHES);
        let begun = self
            .filling
            .iter()
            .map(|batch| Bytes::from(std::mem::take(&mut *batch.lock())));
        full.chain(begun)
            .filter(|batch| !batch.is_empty())
            .collect()
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }
}
