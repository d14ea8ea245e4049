//! The parent's side of a session: taking a child in, and knowing how far to rely on it.

use std::collections::BTreeSet;
use std::ops::{Bound, RangeInclusive};

use worldtree_mesh::Time;
use worldtree_topology::{DomainId, HostName, Slot};

use super::digest::Digests;
use super::signal::{Chunk, Down, Peer, Promise, Report, Session, Span, State, Up, Vouch};
use super::uplink::{Cause, Waiter};
use super::{Directory, Effect, POLL_EVERY, overlapping};
use crate::values::Handle;

/// What a parent knows of one subdomain.
#[derive(Debug, Default)]
pub(super) struct Child {
    /// Of the contact fields for it.
    pub digests: Digests,
    /// One for each of its partitions that has attached. They share no slot.
    links: Vec<Downlink>,
}

#[derive(Debug)]
struct Downlink {
    peer: Peer,
    slots: RangeInclusive<u8>,
    session: Session,
    admission: u64,
    /// The last chunk has arrived.
    synced: bool,
    /// The highest number of a chunk or report so far.
    highest: u64,
    floor: u64,
    /// The reports from `floor` on that have been applied.
    applied: BTreeSet<u64>,
    vouch_number: u64,
    vouched_until: Time,
}

impl Child {
    fn link_for(&self, slot: Slot) -> Option<&Downlink> {
        self.links.iter().find(|link| link.slots.contains(&slot.0))
    }

    fn covers(&self, slots: &RangeInclusive<u8>) -> bool {
        let synced = self.links.iter().filter(|link| link.synced);
        synced.map(|link| link.slots.len()).sum::<usize>() == slots.len()
    }
}

impl Directory {
    /// Whether the field of `child` is sure to hold all that the subtree has acknowledged.
    pub fn is_vouched(&self, child: DomainId, slot: Slot, now: Time) -> bool {
        let link = || {
            self.children
                .get(&child)
                .and_then(|child| child.link_for(slot))
        };
        now < self.complete_until || link().is_some_and(|link| now < link.vouched_until)
    }

    /// The subdomains that may have objects of which this partition knows nothing.
    pub fn unvouched(&self, slot: Slot, now: Time) -> impl Iterator<Item = DomainId> {
        let suspects = if now < self.complete_until {
            &[][..]
        } else {
            &self.position.children
        };
        suspects
            .iter()
            .copied()
            .filter(move |child| !self.is_vouched(*child, slot, now))
    }

    pub(super) fn children_are_synced(&self) -> bool {
        let slots = self.position.key.slice.slots();
        self.children.values().all(|child| child.covers(&slots))
    }

    pub(super) fn greet_children(&mut self, host: &HostName) {
        let children = self
            .position
            .children
            .iter()
            .filter_map(|child| self.topology.domain(*child));
        let keys: Vec<_> = children
            .flat_map(|child| overlapping(child, self.position.key))
            .collect();
        for key in keys {
            self.send_down(
                Peer {
                    host: host.clone(),
                    key,
                },
                Session::default(),
                Down::Hello,
            );
        }
    }

    /// Sends to the partition of `child` that has `handle`, if one is attached.
    pub(super) fn tell_child(&mut self, child: DomainId, handle: &Handle, down: Down) {
        if let Some((peer, session)) = self.session_with(child, handle) {
            self.send_down(peer, session, down);
        }
    }

    pub(super) fn session_with(&self, child: DomainId, handle: &Handle) -> Option<(Peer, Session)> {
        let link = self.children.get(&child)?.link_for(handle.slot())?;
        Some((link.peer.clone(), link.session))
    }

    pub(super) fn poll_children(&mut self) {
        self.next_poll = self.now + POLL_EVERY;
        let wanted = Some(self.promise_to_ask_for());
        let links = self.children.values().flat_map(|child| &child.links);
        let polls: Vec<_> = links
            .map(|link| (link.peer.clone(), link.session, link.vouch_number))
            .collect();
        for (peer, session, answered) in polls {
            self.send_down(
                peer,
                session,
                Down::Poll {
                    at: self.now,
                    answered,
                    wanted,
                },
            );
        }
    }

    pub(super) fn hear_child(&mut self, from: Peer, session: Session, up: Up) {
        if !self.children.contains_key(&from.key.domain)
            || !from.key.slice.overlaps(self.position.key.slice)
        {
            return;
        }
        let known = match up {
            Up::Open => return self.admit(from, session),
            Up::Chunk(chunk) => self.take_chunk(&from, session, chunk),
            Up::Report(report) => self.take_report(&from, session, report),
            Up::Vouch(vouch) => self.take_vouch(&from, session, vouch),
        };
        if known.is_none() {
            self.send_down(from, session, Down::Unknown);
        }
    }

    fn downlink(&mut self, from: &Peer, session: Session) -> Option<&mut Downlink> {
        let links = &mut self.children.get_mut(&from.key.domain)?.links;
        links
            .iter_mut()
            .find(|link| link.session == session && link.peer == *from)
    }

    fn admit(&mut self, from: Peer, session: Session) {
        // The child asks again, until one of the two has caught up with the other's revision.
        if self.position.cover_of(from.key.domain) != Some(session.cover) {
            return;
        }
        let slots = self.position.shared_slots(from.key);
        let Some(child) = self.children.get_mut(&from.key.domain) else {
            return;
        };
        let same_actor = child
            .links
            .iter()
            .find(|link| link.session.instance == session.instance);
        let current = same_actor.map(|link| link.session.number);
        // An `Open` that was overtaken by a later one must not end the later session.
        if current > Some(session.number) {
            return;
        }
        self.admissions = self.admissions.wrapping_add(1);
        // A repeated `Open` gets the same admission, so the chunks that answer the first still count.
        let admission = same_actor
            .filter(|link| link.session.number == session.number)
            .map_or(self.admissions, |link| link.admission);
        let digests = slots.clone().map(|slot| child.digests.slot(slot)).collect();
        if current < Some(session.number) {
            child
                .links
                .retain(|link| !link.peer.key.slice.overlaps(from.key.slice));
            child.links.push(Downlink {
                peer: from.clone(),
                slots: slots.clone(),
                session,
                admission,
                synced: false,
                highest: 0,
                floor: 0,
                applied: BTreeSet::new(),
                vouch_number: 0,
                vouched_until: Time::ZERO,
            });
            self.complete_until = Time::ZERO;
            self.return_addresses(from.key.domain, &slots);
            self.effects.push(Effect::Reattached);
            if !self.position.solo {
                self.next_poll = self.next_poll.min(self.now + POLL_EVERY);
            }
        }
        self.send_once_withdrawn(from, session, Down::Opened { digests, admission });
    }

    fn take_chunk(&mut self, from: &Peer, session: Session, chunk: Chunk) -> Option<()> {
        let link = self.downlink(from, session)?;
        // A late `Open` came here, but the child goes by what an earlier start of this partition had.
        if chunk.admission != link.admission {
            return None;
        }
        if chunk.seq > link.highest {
            link.highest = chunk.seq;
            link.synced = chunk.last;
            let slots = link.slots.clone();
            for span in chunk
                .spans
                .into_iter()
                .filter(|span| slots.contains(&span.slot))
            {
                self.take_span(from.key.domain, span);
            }
        }
        self.send_down(from.clone(), session, Down::ChunkTaken { seq: chunk.seq });
        if chunk.last {
            (0..self.uplinks.len()).for_each(|link| self.begin_transfer(link));
        }
        Some(())
    }

    fn take_span(&mut self, child: DomainId, span: Span) {
        let mut handles = span
            .after
            .iter()
            .chain(span.pointers.iter().map(|(handle, _)| handle));
        if !handles.clone().is_sorted_by(|a, b| a < b)
            || handles.any(|handle| handle.slot().0 != span.slot)
        {
            return;
        }
        // With a digest of zero there is nothing to clear, which spares a rebuild the scan.
        if self
            .children
            .get(&child)
            .is_some_and(|child| child.digests.slot(span.slot) != 0)
        {
            let (start, end) = Handle::bounds(&(span.slot..=span.slot));
            let last = span
                .pointers
                .last()
                .filter(|_| !span.to_end)
                .map(|(last, _)| last.clone());
            let stretch = (
                span.after.map_or(start, Bound::Excluded),
                last.map_or(end, Bound::Included),
            );
            let listed = |handle: &Handle| {
                span.pointers
                    .binary_search_by(|(h, _)| h.cmp(handle))
                    .is_ok()
            };
            let gone = self
                .records
                .range(span.slot, stretch)
                .filter(|(h, record)| record.field(child).is_some() && !listed(h));
            for handle in gone
                .map(|(handle, _)| handle.clone())
                .collect::<Vec<Handle>>()
            {
                self.fill_field(&handle, child, State::Gone, Cause::Repair);
            }
        }
        for (handle, maps) in span.pointers {
            self.fill_field(&handle, child, State::Pointer(maps), Cause::Repair);
        }
    }

    fn take_report(&mut self, from: &Peer, session: Session, report: Report) -> Option<()> {
        let Report {
            handle,
            seq,
            floor,
            state,
        } = report;
        let link = self.downlink(from, session)?;
        // Below the floor it has had its verdict, and the object's next report may be applied already.
        if seq < link.floor || !link.slots.contains(&handle.slot().0) {
            return Some(());
        }
        link.floor = link.floor.max(floor);
        while link
            .applied
            .first()
            .is_some_and(|first| *first < link.floor)
        {
            link.applied.pop_first();
        }
        link.highest = link.highest.max(seq);
        let child = from.key.domain;
        // A repeated report is not applied again, since a take-over may have changed the field meanwhile.
        // It is answered again, since it is repeated for want of its verdict.
        if link.applied.insert(seq) {
            self.fill_field(&handle, child, state, Cause::Update);
        }
        self.confirm(
            &handle,
            Waiter::Child {
                child,
                session,
                handle: handle.clone(),
                seq,
            },
        );
        Some(())
    }

    fn take_vouch(&mut self, from: &Peer, session: Session, vouch: Vouch) -> Option<()> {
        let now = self.now;
        let ours = self
            .children
            .get(&from.key.domain)?
            .digests
            .total(self.position.shared_slots(from.key));
        let link = self.downlink(from, session)?;
        if let Promise::Standing(false) = vouch.promise {
            let vouch = vouch.number.max(link.vouch_number);
            self.send_once_withdrawn(from.clone(), session, Down::Withdrawn { vouch });
        }
        let link = self.downlink(from, session)?;
        if vouch.number <= link.vouch_number {
            return Some(());
        }
        let promises = match vouch.promise {
            Promise::For { lasts, .. } => !lasts.is_zero(),
            Promise::Standing(stands) => stands,
        };
        // The child sent its objects to an earlier start of this partition, and a late `Open` came here.
        if promises && !link.synced {
            return None;
        }
        link.vouch_number = vouch.number;
        let agree = vouch
            .digest
            .is_none_or(|(seq, theirs)| seq != link.highest || theirs == ours);
        link.vouched_until = match vouch.promise {
            _ if !agree => Time::ZERO,
            // An answer to an earlier start of this partition carries a time from another clock.
            Promise::For { polled_at, .. } if !promises || polled_at > now => link.vouched_until,
            Promise::For { polled_at, lasts } => link.vouched_until.max(polled_at + lasts),
            Promise::Standing(true) => Time::NEVER,
            Promise::Standing(false) => Time::ZERO,
        };
        if let Promise::For { polled_at, .. } = vouch.promise {
            let round_trip = now.since(polled_at).min(self.position.promise);
            self.promises.note_round_trip(round_trip);
        }
        if !agree {
            tracing::warn!("a child's digest differs from its parent's; repairing");
        }
        let links = self.children.values().flat_map(|child| &child.links);
        let earliest = links.map(|link| link.vouched_until).min();
        self.complete_until = earliest
            .filter(|_| self.children_are_synced())
            .unwrap_or(Time::ZERO);
        agree.then_some(())
    }
}
