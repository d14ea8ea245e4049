//! Which watchers have read a partition's records, and wait for them to change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use actix::{Context, Handler};
use worldtree_mesh::{Envelope, Time};

use super::Partition;
use crate::search::mail::Watcher;
use crate::values::Handle;
use crate::watch::{ROLL_CALL_EVERY, RollCall};

/// A watcher that still lives is named in a roll call well within this time.
const KEPT_FOR: Duration = ROLL_CALL_EVERY.saturating_mul(3);

#[derive(Debug)]
struct Waiting {
    /// Without one, it waits for any object.
    handle: Option<Handle>,
    /// The value of [`Interest::doubts`] when it read.
    doubts: u64,
    expires: Time,
}

#[derive(Debug, Default)]
pub(super) struct Interest {
    waiting: BTreeMap<Watcher, Waiting>,
    by_object: BTreeMap<Option<Handle>, BTreeSet<Watcher>>,
    doubts: u64,
    next_purge: Option<Time>,
}

impl Interest {
    pub fn add(&mut self, handle: Option<&Handle>, watcher: Watcher, now: Time) {
        self.purge(now);
        let waiting = Waiting {
            handle: handle.cloned(),
            doubts: self.doubts,
            expires: now + KEPT_FOR,
        };
        let watchers = self.by_object.entry(handle.cloned()).or_default();
        watchers.insert(watcher.clone());
        self.waiting.insert(watcher, waiting);
    }

    /// Each is told once; its next read signs it up again.
    pub fn take(&mut self, handle: &Handle) -> Vec<Watcher> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        let interested = [Some(handle.clone()), None].map(|key| self.by_object.remove(&key));
        let watchers = Vec::from_iter(interested.into_iter().flatten().flatten());
        for watcher in &watchers {
            self.waiting.remove(watcher);
        }
        watchers
    }

    /// An answer may differ now although no record does. All are to read again after their next roll call.
    pub fn doubt(&mut self) {
        self.doubts += 1;
    }

    /// Keeps a watcher signed up. False if it must read again.
    fn renew(&mut self, watcher: &Watcher, now: Time) -> bool {
        self.waiting.get_mut(watcher).is_some_and(|waiting| {
            waiting.expires = now + KEPT_FOR;
            waiting.doubts == self.doubts
        })
    }

    fn purge(&mut self, now: Time) {
        if self.next_purge.is_none_or(|at| at <= now) {
            self.next_purge = Some(now + KEPT_FOR);
            self.waiting.retain(|_, waiting| now < waiting.expires);
            self.by_object.retain(|handle, watchers| {
                let is_for_it = |waiting: &Waiting| waiting.handle == *handle;
                watchers.retain(|watcher| self.waiting.get(watcher).is_some_and(is_for_it));
                !watchers.is_empty()
            });
        }
    }
}

impl Handler<Envelope<RollCall>> for Partition {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<RollCall>, _: &mut Context<Self>) {
        let Envelope { mail, reply, from } = envelope;
        if !self.is_current() {
            return reply.decline();
        }
        let now = self.advance().now;
        // A silent child may have changes that no record here shows. So may the slots of another partition.
        if !self.directory.read().is_complete() || mail.slice != self.key().slice {
            self.interest.doubt();
        }
        let (mut absent, mut watcher) = (mail.ids, Watcher { host: from, id: 0 });
        absent.retain(|id| {
            watcher.id = *id;
            !self.interest.renew(&watcher, now)
        });
        self.interest.purge(now);
        reply.send(absent);
    }
}
