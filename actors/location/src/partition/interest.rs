//! Which watchers have read a partition's record of an object, and wait for it to change.

use std::collections::BTreeMap;

use worldtree_mesh::Time;

use crate::search::mail::Watcher;
use crate::values::Handle;
use crate::watch::REFRESH_EVERY;

/// A watcher that still lives looks again well within this many of its refreshes.
const KEPT_REFRESHES: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Interest {
    watchers: BTreeMap<Handle, Vec<(Watcher, Time)>>,
    next_purge: Option<Time>,
}

impl Interest {
    pub fn add(&mut self, handle: &Handle, watcher: Watcher, now: Time) {
        let expires = now + REFRESH_EVERY * KEPT_REFRESHES;
        if self.next_purge.is_none_or(|at| at <= now) {
            self.next_purge = Some(expires);
            self.watchers.retain(|_, watchers| {
                watchers.retain(|(_, expires)| now < *expires);
                !watchers.is_empty()
            });
        }
        let watchers = self.watchers.entry(handle.clone()).or_default();
        watchers.retain(|(other, _)| *other != watcher);
        watchers.push((watcher, expires));
    }

    /// Each is told once; its next lookup signs it up again.
    pub fn take(&mut self, handle: &Handle) -> impl Iterator<Item = Watcher> + use<> {
        self.watchers
            .remove(handle)
            .into_iter()
            .flatten()
            .map(|(watcher, _)| watcher)
    }
}
