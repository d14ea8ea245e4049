//! Storing addresses downwards once their object has settled (section 3.2.2 of the paper).
//!
//! The parent keeps no note of a take-over that it sent: if nothing comes of it, it sends another.

use std::time::Duration;

use worldtree_mesh::Time;

use super::Directory;
use super::record::{Contact, Field, Placement};
use super::signal::{Down, State};
use crate::values::Handle;

/// The background check runs this many times per `settle_after`.
const CHECKS_PER_SETTLE: u32 = 8;
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Objects handed down by one background check. With more to do, the next check comes soon.
const MAX_PER_CHECK: usize = 512;

impl Directory {
    /// The fields in which the object has stayed long enough to be stored further down.
    pub fn settled_fields(&self, handle: &Handle, now: Time) -> impl Iterator<Item = &Field> {
        let record = (!self.position.is_leaf()).then(|| self.records.get(handle));
        let own = record
            .flatten()
            .filter(|r| r.placement() == Placement::Here);
        let slot = handle.slot();
        let fields = own.into_iter().flat_map(|record| record.fields.iter());
        fields.filter(move |field| {
            !field.content.is_pointer()
                && now.since(field.filled) > self.mobility.settle_after
                && self.is_vouched(field.child, slot, now)
        })
    }

    /// Sends a take-over for each settled field. Returns how many.
    pub fn hand_down_if_settled(&mut self, handle: &Handle) -> usize {
        let settled = self.settled_fields(handle, self.now);
        let settled: Vec<_> = settled
            .map(|field| (field.child, field.content.contacts().to_vec()))
            .collect();
        let count = settled.len();
        for (child, contacts) in settled {
            self.tell_child(
                child,
                handle,
                Down::TakeOver {
                    handle: handle.clone(),
                    contacts,
                },
            );
        }
        count
    }

    pub(super) fn schedule_take_overs(&mut self) {
        let interval = (self.mobility.settle_after / CHECKS_PER_SETTLE).max(MIN_CHECK_INTERVAL);
        self.next_take_over = self.next_take_over.min(self.now + interval);
    }

    pub(super) fn hand_down_settled(&mut self) {
        self.next_take_over = Time::NEVER;
        let lifted = std::mem::take(&mut self.lifted);
        let mut sent = 0;
        for handle in &lifted {
            sent += self.hand_down_if_settled(handle);
            if sent >= MAX_PER_CHECK {
                self.next_take_over = self.now + MIN_CHECK_INTERVAL;
                break;
            }
        }
        self.lifted = lifted;
        if !self.lifted.is_empty() {
            self.schedule_take_overs();
        }
    }

    /// Treats a take-over as an insert, marked so that it cannot bring a deleted address back.
    pub(super) fn reinsert(&mut self, link: usize, handle: Handle, contacts: Vec<Contact>) {
        let uplink = &self.uplinks[link];
        let has_record = self
            .records
            .get(&handle)
            .is_some_and(|r| r.placement() == Placement::Here);
        if uplink.is_attached() && !uplink.pending.contains_key(&handle) && !has_record {
            self.send_report(link, handle, State::Reinsert(contacts));
        }
    }

    /// The re-insert was granted. The object has to settle here too before it goes further down.
    pub(super) fn take_over(&mut self, handle: &Handle) {
        let fields = self
            .records
            .get_mut(handle)
            .into_iter()
            .flat_map(|record| record.fields.iter_mut());
        fields.for_each(|field| field.filled = self.now);
        self.take_back(handle);
    }
}
