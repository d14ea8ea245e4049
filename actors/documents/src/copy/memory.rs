//! The memory that one server's bodies take, so that a storm of misses goes through the disk and cannot exhaust it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// A loaded replica keeps a body up to this size in memory. Larger ones are read for each request.
pub(crate) const MAX_RESIDENT_BODY: u64 = 1024 * 1024;
/// The memory that the copies of loaded replicas may take. With more, bodies are left to their files.
pub(crate) const MAX_RESIDENT: u64 = 64 * 1024 * 1024;
/// A busy server is always at its limit, and makes room only now and then, so a quarter more is allowed meanwhile.
pub(crate) const PEAK_RESIDENT: u64 = MAX_RESIDENT + MAX_RESIDENT / 4;
/// The memory for bodies on their way in. Further ones are written to disk as they arrive.
const MAX_ARRIVING: u64 = 16 * 1024 * 1024;

#[derive(Default)]
pub(crate) struct Memory {
    pub(super) resident: AtomicU64,
    arriving: AtomicU64,
}

/// Memory for one arriving body, until it is dropped.
pub(super) struct Loan(Arc<Memory>, u64);

impl Memory {
    pub fn resident(&self) -> u64 {
        self.resident.load(Ordering::Relaxed)
    }

    /// Whether another body may stay in memory.
    pub fn has_room(&self, length: u64) -> bool {
        length <= MAX_RESIDENT_BODY && self.resident() + length <= PEAK_RESIDENT
    }

    pub(super) fn lend(self: &Arc<Self>, bytes: u64) -> Option<Loan> {
        let more = |lent: u64| Some(lent + bytes).filter(|lent| *lent <= MAX_ARRIVING);
        let lent = (self.arriving).fetch_update(Ordering::Relaxed, Ordering::Relaxed, more);
        lent.is_ok().then(|| Loan(Arc::clone(self), bytes))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.0.arriving.fetch_sub(self.1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arriving_bodies_share_16_mib_and_give_it_back() {
        let memory = Arc::<Memory>::default();
        let mut loans = Vec::from_iter((0..16).map(|_| memory.lend(1 << 20).unwrap()));
        assert!(memory.lend(1).is_none());
        loans.pop();
        assert!(memory.lend(1 << 20).is_some());
    }
}
