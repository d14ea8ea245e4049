//! Where a loaded replica publishes its copies, so that any thread can answer from them without a message.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytes::Bytes;
use parking_lot::{RwLock, RwLockReadGuard};
use worldtree_caching::{Credentials, Unstored};
use worldtree_mesh::WallTime;

use super::{Content, DocumentKey, Memory, StoredCopy};

pub(crate) struct Published {
    pub document: Arc<str>,
    pub key: DocumentKey,
    copies: RwLock<Copies>,
    used: AtomicU64,
    /// Requests and fetches under way. A busy replica is not unloaded.
    busy: AtomicUsize,
    memory: Arc<Memory>,
}

#[derive(Default)]
pub(crate) struct Copies {
    /// Counts invalidations. What was fetched in an earlier era is never published or stored.
    pub era: u64,
    /// The newest first.
    pub all: Vec<Arc<StoredCopy>>,
    /// Why the origin's last response could not be shared, if it could not.
    pub unshared: Option<Unstored>,
}

impl Copies {
    pub fn find(&self, fits: impl Fn(&StoredCopy) -> bool) -> Option<Arc<StoredCopy>> {
        self.all.iter().find(|copy| fits(copy)).cloned()
    }

    /// Whether the response to a request with these credentials is expected to be for that client alone.
    pub fn is_unshared_with(&self, credentials: Credentials) -> bool {
        self.unshared.is_some_and(|reason| match reason {
            Unstored::Authorization => credentials.authorization,
            Unstored::Cookie => credentials.cookie || credentials.authorization,
            _ => true,
        })
    }

    fn resident(&self) -> u64 {
        self.all.iter().map(|copy| copy.resident()).sum()
    }
}

impl Published {
    pub fn new(document: Arc<str>, memory: Arc<Memory>) -> Self {
        let (copies, used, busy) = Default::default();
        Self {
            key: DocumentKey::of(&document),
            document,
            copies,
            used,
            busy,
            memory,
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Copies> {
        self.copies.read()
    }

    pub fn era(&self) -> u64 {
        self.read().era
    }

    /// `change` must not call the pool, which invalidates under its own lock.
    pub fn change<T>(&self, change: impl FnOnce(&mut Copies) -> T) -> T {
        let (mut copies, resident) = (self.copies.write(), &self.memory.resident);
        let before = copies.resident();
        let result = change(&mut copies);
        resident.fetch_add(copies.resident().wrapping_sub(before), Ordering::Relaxed);
        result
    }

    /// Puts the body of `copy` in memory, unless that has been replaced meanwhile.
    pub fn keep_in_memory(&self, copy: &Arc<StoredCopy>, bytes: &Bytes) {
        let Content::File(file) = &copy.content else {
            return;
        };
        self.change(|copies| {
            if let Some(old) = copies.all.iter_mut().find(|old| Arc::ptr_eq(old, copy)) {
                let content = Content::Memory(bytes.clone(), file.clone());
                *old = Arc::new(copy.moved_to(content, copy.file));
            }
        });
    }

    /// Whether it has no copy, or only word that there is no such document.
    pub fn has_nothing_to_serve(&self) -> bool {
        (self.read().all.iter()).all(|copy| copy.record.status == 404)
    }

    pub fn has_body_in_memory(&self) -> bool {
        (self.read().all.iter()).any(|copy| matches!(copy.content, Content::Memory(..)))
    }

    /// Frees the bodies that are in memory. They are read from their files from now on.
    pub fn shed_bodies(&self) {
        self.change(|copies| {
            for copy in &mut copies.all {
                if let Content::Memory(_, file) = &copy.content {
                    *copy = Arc::new(copy.moved_to(Content::File(file.clone()), copy.file));
                }
            }
        });
    }

    /// Takes effect at once, from any thread, whatever mail the actor has yet to read.
    pub fn invalidate(&self) {
        self.change(|copies| {
            *copies = Copies {
                era: copies.era + 1,
                ..Copies::default()
            };
        });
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
pub(crate) struct Hold(Arc<Published>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Ordering::Relaxed);
    }
}
