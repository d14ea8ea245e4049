//! Which watchers have read a partition's records, and wait for them to change.

use std::collections::BTreeMap;

use worldtree_mesh::Time;

use crate::search::mail::Watcher;
use crate::values::Handle;
use crate::watch::REFRESH_EVERY;

/// A watcher that still lives looks again well within this many of its refreshes.
const KEPT_REFRESHES: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Interest {
    /// By object; without one, those who wait for any.
    watchers: BTreeMap<Option<Handle>, BTreeMap<Watcher, Time>>,
    next_purge: Option<Time>,
}

impl Interest {
    pub fn add(&mut self, handle: Option<&Handle>, watcher: Watcher, now: Time) {
        let expires = now + REFRESH_EVERY * KEPT_REFRESHES;
        if self.next_purge.is_none_or(|at| at <= now) {
            self.next_purge = Some(expires);
            self.watchers.retain(|_, watchers| {
                watchers.retain(|_, expires| now < *expires);
                !watchers.is_empty()
            });
        }
        self.watchers
            .entry(handle.cloned())
            .or_default()
            .insert(watcher, expires);
    }

    /// Each is told once; its next read signs it up again.
    pub fn take(&mut self, handle: &Handle) -> impl Iterator<Item = Watcher> + use<> {
        let interested = [Some(handle.clone()), None].map(|key| self.watchers.remove(&key));
        interested
            .into_iter()
            .flatten()
            .flat_map(BTreeMap::into_keys)
    }
}
