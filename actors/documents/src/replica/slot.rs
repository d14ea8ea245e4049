//! Where a loaded replica publishes its copies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::RwLock;
use worldtree_mesh::WallTime;

use super::StoredCopy;
use crate::pool::DocumentKey;

pub(crate) struct Slot {
    pub document: Arc<str>,
    pub key: DocumentKey,
    published: RwLock<Published>,
    used: AtomicU64,
    /// Requests and fetches under way. A busy replica is not unloaded.
    busy: AtomicUsize,
    /// The memory that all the copies of the server take.
    resident: Arc<AtomicU64>,
}

#[derive(Default)]
struct Published {
    /// Counts invalidations. What was fetched in an earlier era is never published or stored.
    era: u64,
    /// The newest first.
    copies: Vec<Arc<StoredCopy>>,
}

impl Slot {
    pub fn new(document: Arc<str>, resident: Arc<AtomicU64>) -> Self {
        let (published, used, busy) = Default::default();
        Self {
            key: DocumentKey::of(&document),
            document,
            published,
            used,
            busy,
            resident,
        }
    }

    pub fn era(&self) -> u64 {
        self.published.read().era
    }

    pub fn find(&self, fits: impl Fn(&StoredCopy) -> bool) -> Option<Arc<StoredCopy>> {
        self.published
            .read()
            .copies
            .iter()
            .find(|copy| fits(copy))
            .cloned()
    }

    pub fn copies(&self) -> Vec<Arc<StoredCopy>> {
        self.published.read().copies.clone()
    }

    /// Changes the copies, unless the document was invalidated after `era` began.
    pub fn publish<T>(
        &self,
        era: u64,
        change: impl FnOnce(&mut Vec<Arc<StoredCopy>>) -> T,
    ) -> Option<T> {
        let mut published = self.published.write();
        (published.era == era).then(|| self.accounted(&mut published.copies, change))
    }

    /// Takes effect at once, from any thread, whatever mail the actor has yet to read.
    pub fn invalidate(&self) {
        let mut published = self.published.write();
        published.era += 1;
        self.accounted(&mut published.copies, Vec::clear);
    }

    fn accounted<T>(
        &self,
        copies: &mut Vec<Arc<StoredCopy>>,
        change: impl FnOnce(&mut Vec<Arc<StoredCopy>>) -> T,
    ) -> T {
        let resident = |copies: &[Arc<StoredCopy>]| copies.iter().map(|copy| copy.resident()).sum();
        self.resident.fetch_sub(resident(copies), Ordering::Relaxed);
        let result = change(copies);
        self.resident.fetch_add(resident(copies), Ordering::Relaxed);
        result
    }

    pub fn touch(&self, now: WallTime) {
        // Written once a millisecond at most, so that threads do not fight over a popular document.
        if self.used.load(Ordering::Relaxed) != now.0 {
            self.used.store(now.0, Ordering::Relaxed);
        }
    }

    pub fn used(&self) -> WallTime {
        WallTime(self.used.load(Ordering::Relaxed))
    }

    pub fn is_busy(&self) -> bool {
        self.busy.load(Ordering::Relaxed) > 0
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        self.busy.fetch_add(1, Ordering::Relaxed);
        Hold(Arc::clone(self))
    }
}

/// Keeps a replica loaded.
pub(crate) struct Hold(Arc<Slot>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Ordering::Relaxed);
    }
}
