//! The child's side of an update: reporting it upwards, and acting on the verdict.
//!
//! A report carries an object's whole state, and only one for each object is under way. So the parent
//! needs no order among reports, and a lost one is simply sent again. Say a leaf gains an address, and
//! loses it before the parent has answered:
//!
//! | The leaf | The parent |
//! | --- | --- |
//! | Insert: sends report 7, `Offer` | Fills its field, and reports to its own parent |
//! | Delete: marks the object as changed, and sends nothing | |
//! | | Has its own verdict, and so gives one for 7 |
//! | Acknowledges the insert, and sends report 8, `Gone` | Empties its field, and so on up |
//! | Acknowledges the delete at the verdict for 8 | |
//!
//! Any number of changes in between fold into that one next report.

use worldtree_mesh::Time;
use worldtree_topology::DomainId;

use super::record::{Content, Placement};
use super::signal::{Down, Report, State, Up, Verdict};
use super::uplink::Sent;
use super::{Directory, RESEND_AFTER};
use crate::values::Handle;

/// Reports under way on one link. The rest wait, so a rebuild cannot flood the parent.
const WINDOW: usize = 512;

impl Directory {
    pub(super) fn send_reports(&mut self, link: usize) {
        while self.uplinks[link].is_attached() && self.uplinks[link].sent.len() < WINDOW {
            let Some(handle) = self.uplinks[link].queue.pop_front() else {
                return;
            };
            let state = self.state_of(&handle);
            self.send_report(link, handle, state);
        }
    }

    pub(super) fn send_report(&mut self, link: usize, handle: Handle, state: State) {
        let uplink = &mut self.uplinks[link];
        uplink.seq += 1;
        let seq = uplink.seq;
        let pending = uplink.pending.entry(handle.clone()).or_default();
        pending.sent = Some(seq);
        let waiters = pending.next.take().unwrap_or_default();
        uplink.sent.insert(
            seq,
            Sent {
                handle,
                state,
                at: self.now,
                waiters,
            },
        );
        uplink.resend_at = uplink.resend_at.min(self.now + RESEND_AFTER);
        self.transmit(link, seq);
    }

    pub(super) fn resend_reports(&mut self, link: usize) {
        let sent = self.uplinks[link].sent.iter();
        let overdue = sent.filter(|(_, sent)| sent.at + RESEND_AFTER <= self.now);
        for seq in overdue.map(|(seq, _)| *seq).collect::<Vec<u64>>() {
            self.transmit(link, seq);
        }
        if self.uplinks[link].sent.is_empty() {
            self.uplinks[link].resend_at = Time::NEVER;
        }
    }

    fn transmit(&mut self, link: usize, seq: u64) {
        let all = &self.uplinks[link].sent;
        if let (Some(sent), Some(&floor)) = (all.get(&seq), all.keys().next()) {
            let report = Report {
                handle: sent.handle.clone(),
                seq,
                floor,
                state: sent.state.clone(),
            };
            self.send_up(link, Up::Report(report));
        }
    }

    pub(super) fn take_verdict(&mut self, link: usize, seq: u64, verdict: Verdict) {
        let uplink = &mut self.uplinks[link];
        let Some(Sent {
            handle,
            state,
            waiters,
            ..
        }) = uplink.sent.remove(&seq)
        else {
            return;
        };
        match uplink.pending.get_mut(&handle) {
            Some(pending) if pending.next.is_some() => {
                pending.sent = None;
                uplink.queue.push_back(handle.clone());
            }
            _ => {
                let done = uplink.pending.remove(&handle);
                uplink.repairs -= usize::from(done.is_some_and(|done| done.repair));
            }
        }
        match (state, verdict) {
            (State::Offer(_), Verdict::Granted) => self.take_back(&handle),
            (State::Offer(_), Verdict::Kept(holder)) => self.leave_above(&handle, holder),
            (State::Reinsert(_), Verdict::Granted) => self.take_over(&handle),
            _ => {}
        }
        // Only now, so that whoever is answered finds the address where the verdict put it.
        for waiter in waiters {
            if let Some(waiter) = self.uplinks[link].unless_held(waiter, self.now) {
                self.answer(waiter);
            }
        }
    }

    fn leave_above(&mut self, handle: &Handle, holder: DomainId) {
        if let Some(record) = self
            .records
            .get_mut(handle)
            .filter(|r| r.placement() != Placement::Here)
        {
            record.place(Placement::Above(holder));
        }
    }

    /// Makes this node responsible for the object in its subtree. Children that are still asking
    /// may store their addresses; those that were refused earlier have them stored here.
    pub(super) fn take_back(&mut self, handle: &Handle) {
        let Some(record) = self.records.get_mut(handle) else {
            return;
        };
        if record.placement() == Placement::Here {
            return;
        }
        record.place(Placement::Here);
        for field in record.fields.iter_mut() {
            if matches!(&field.content, Content::Addresses(held) if held.asking) {
                field.content.point();
            }
        }
        self.index(handle);
        self.announce_holder(handle, self.position.domain());
    }

    pub(super) fn note_holder(&mut self, handle: &Handle, holder: DomainId) {
        let Some(record) = self.records.get_mut(handle) else {
            return;
        };
        if matches!(record.placement(), Placement::Above(_)) {
            record.place(Placement::Above(holder));
            self.announce_holder(handle, holder);
        }
    }

    fn announce_holder(&mut self, handle: &Handle, holder: DomainId) {
        let fields = self
            .records
            .get(handle)
            .into_iter()
            .flat_map(|record| record.fields.iter());
        let passed_up = fields.filter(|field| !field.content.is_pointer());
        for child in passed_up
            .map(|field| field.child)
            .collect::<Vec<DomainId>>()
        {
            self.tell_child(
                child,
                handle,
                Down::StoredAt {
                    handle: handle.clone(),
                    holder,
                },
            );
        }
    }
}
