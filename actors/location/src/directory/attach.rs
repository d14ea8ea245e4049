//! The child's side of a session: opening it, sending what the parent lacks, and vouching.
//!
//! A start, a panic, a healed link and a parent on a new host all take the same steps:
//!
//! | Phase | The child | The parent |
//! | --- | --- | --- |
//! | Opening | Takes back what was stored above it, and sends `Open` | Stops relying on the child, and answers with its digest of each slot |
//! | Gathering | Waits for its own children, or it would send up a gap and then the repair | |
//! | Sending | Sends the slots whose digests differ, one chunk at a time | Makes its pointers for those stretches equal to the chunk |
//! | Attached | Reports what changed meanwhile, and then vouches | Relies on it again while a promise runs |
//!
//! Until the first promise, lookups go down and look, so the subtree need not wait for the parent to
//! acknowledge an update. It only has to wait out the promises of its earlier sessions.

use std::ops::Bound;
use std::time::Duration;

use worldtree_mesh::Time;

use super::signal::{Chunk, Down, Peer, Promise, Session, Span, Up, Vouch};
use super::uplink::{Cursor, Phase};
use super::{Directory, Effect, MIN_SILENCE, RESEND_AFTER};
use crate::values::Handle;

/// Objects in one chunk: enough to rebuild quickly, few enough not to hold up the mailbox.
const CHUNK_OBJECTS: usize = 1024;
/// How long a node waits for its own children before it sends the parent what it has.
const GATHER_FOR: Duration = Duration::from_secs(2);

impl Directory {
    /// Gives up the link's session, if it has one, and begins another.
    pub(super) fn open(&mut self, link: usize) {
        let uplink = &mut self.uplinks[link];
        // A standing promise ends only when the parent has seen the new session.
        uplink.renew(if self.position.solo {
            Time::NEVER
        } else {
            uplink.promised_until
        });
        uplink.resend_at = self.now + RESEND_AFTER;
        // The parent may be out of reach for good, and the subtree must still find its own objects.
        for handle in self.lifted_in(&self.uplinks[link].slots) {
            self.take_back(&handle);
        }
        self.send_up(link, Up::Open);
    }

    pub(super) fn hear_parent(&mut self, from: &Peer, session: Session, down: Down) {
        let Some(link) = self.uplinks.iter().position(|link| link.parent == *from) else {
            return;
        };
        match down {
            Down::Hello if matches!(self.uplinks[link].phase, Phase::Opening) => {
                self.send_up(link, Up::Open)
            }
            Down::Hello => self.open(link),
            // An answer within an earlier session says nothing of what the parent has now.
            _ if session != self.uplinks[link].session => {}
            Down::Opened { digests, admission } => self.opened(link, digests, admission),
            Down::ChunkTaken { seq } => self.chunk_taken(link, seq),
            Down::Verdict { seq, verdict, .. } => self.take_verdict(link, seq, verdict),
            Down::TakeOver { handle, contacts } => self.reinsert(link, handle, contacts),
            Down::StoredAt { handle, holder } => self.note_holder(&handle, holder),
            Down::Poll {
                at,
                answered,
                wanted,
            } => self.vouch(link, at, answered, wanted),
            Down::Withdrawn { vouch } => {
                self.uplinks[link]
                    .withdrawal
                    .take_if(|number| *number <= vouch);
            }
            Down::Unknown => self.open(link),
        }
    }

    pub(super) fn tick_uplink(&mut self, link: usize) {
        if self.uplinks[link].silent_at(self.position.solo) <= self.now {
            self.open(link);
        }
        self.release_held(link);
        self.begin_transfer(link);
        let uplink = &mut self.uplinks[link];
        if uplink.resend_at <= self.now {
            uplink.resend_at = self.now + RESEND_AFTER;
            match &uplink.phase {
                Phase::Opening => self.send_up(link, Up::Open),
                Phase::Gathering { .. } => {}
                Phase::Sending { chunk, .. } => {
                    let chunk = chunk.clone();
                    self.send_up(link, Up::Chunk(chunk));
                }
                Phase::Attached => self.resend_reports(link),
            }
        }
    }

    fn release_held(&mut self, link: usize) {
        if self.uplinks[link].quiet_at <= self.now {
            for waiter in std::mem::take(&mut self.uplinks[link].held) {
                self.answer(waiter);
            }
        }
    }

    fn opened(&mut self, link: usize, theirs: Vec<u64>, admission: u64) {
        let uplink = &mut self.uplinks[link];
        if !matches!(uplink.phase, Phase::Opening) || theirs.len() != uplink.slots.len() {
            return;
        }
        let until = if self.position.solo {
            Time::NEVER
        } else {
            self.now + GATHER_FOR
        };
        uplink.phase = Phase::Gathering { theirs, until };
        uplink.admission = admission;
        uplink.heard = self.now;
        if self.position.solo {
            uplink.quiet_at = self.now;
        }
        self.effects.push(Effect::Reattached);
        self.release_held(link);
        self.begin_transfer(link);
    }

    /// Ends the gathering, if the children have all reported or their time is up.
    pub(super) fn begin_transfer(&mut self, link: usize) {
        let Phase::Gathering { theirs, until } = &self.uplinks[link].phase else {
            return;
        };
        if *until <= self.now || self.children_are_synced() {
            let start = Cursor {
                slot: u16::from(*self.uplinks[link].slots.start()),
                after: None,
            };
            self.send_chunk(link, theirs.clone(), start);
        }
    }

    fn chunk_taken(&mut self, link: usize, seq: u64) {
        let uplink = &mut self.uplinks[link];
        let Phase::Sending {
            theirs,
            chunk,
            cursor,
        } = &mut uplink.phase
        else {
            return;
        };
        if chunk.seq != seq {
            return;
        }
        uplink.heard = self.now;
        if chunk.last {
            uplink.phase = Phase::Attached;
            uplink.resend_at = Time::NEVER;
        } else {
            let (theirs, cursor) = (std::mem::take(theirs), cursor.clone());
            self.send_chunk(link, theirs, cursor);
        }
    }

    fn send_chunk(&mut self, link: usize, theirs: Vec<u64>, mut cursor: Cursor) {
        let slots = self.uplinks[link].slots.clone();
        let (mut spans, mut room) = (Vec::new(), CHUNK_OBJECTS);
        while room > 0 && cursor.slot <= u16::from(*slots.end()) {
            let slot = cursor.slot as u8;
            let after = cursor.after.take();
            if after.is_some()
                || self.digests.slot(slot) != theirs[usize::from(slot - slots.start())]
            {
                let span = self.span(slot, after, room);
                room -= span.pointers.len();
                cursor.after = span
                    .pointers
                    .last()
                    .filter(|_| !span.to_end)
                    .map(|(last, _)| last.clone());
                spans.push(span);
            }
            cursor.slot += u16::from(cursor.after.is_none());
        }
        let uplink = &mut self.uplinks[link];
        uplink.seq += 1;
        uplink.resend_at = self.now + RESEND_AFTER;
        let chunk = Chunk {
            admission: uplink.admission,
            seq: uplink.seq,
            spans,
            last: cursor.slot > u16::from(*slots.end()),
        };
        uplink.phase = Phase::Sending {
            theirs,
            chunk: chunk.clone(),
            cursor,
        };
        self.send_up(link, Up::Chunk(chunk));
    }

    fn span(&self, slot: u8, after: Option<Handle>, room: usize) -> Span {
        let (start, end) = Handle::bounds(&(slot..=slot));
        let mut records = self
            .records
            .range(slot, (after.clone().map_or(start, Bound::Excluded), end));
        let pointers = records
            .by_ref()
            .take(room)
            .map(|(handle, record)| (handle.clone(), record.maps()));
        Span {
            slot,
            after,
            pointers: pointers.collect(),
            to_end: records.next().is_none(),
        }
    }

    /// Answers a poll. A node promises no more than its own children have promised it.
    fn vouch(&mut self, link: usize, polled_at: Time, answered: u64, wanted: Option<Duration>) {
        let (uplink, longest) = (&mut self.uplinks[link], self.position.promise);
        uplink.wanted = wanted.map_or(longest, |wanted| wanted.min(longest));
        // A poll alone shows only that the way down works. The parent must show that it hears us.
        if answered > uplink.vouches_answered {
            uplink.vouches_answered = answered;
            uplink.heard = self.now;
            // Giving up sooner would gain nothing, since updates wait for the promise anyway.
            uplink.patience = uplink.wanted.max(MIN_SILENCE);
        }
        let backed = self.complete_until.min(self.promises.limit).since(self.now);
        let lasts = if uplink.is_settled() && !self.promises.winding_down {
            backed.min(uplink.wanted)
        } else {
            Duration::ZERO
        };
        uplink.promised_until = uplink.promised_until.max(self.now + lasts);
        self.promises.end = self.promises.end.max(self.now + lasts);
        self.send_vouch(link, Promise::For { polled_at, lasts });
    }

    /// Where nobody polls, tells the parent whenever the promise begins or ends.
    pub(super) fn keep_standing_promise(&mut self, link: usize) {
        let uplink = &mut self.uplinks[link];
        let stands = uplink.is_settled() && self.now < self.complete_until;
        if self.position.solo && stands != std::mem::replace(&mut uplink.standing_promise, stands) {
            self.send_vouch(link, Promise::Standing(stands));
            let uplink = &mut self.uplinks[link];
            if !stands {
                uplink.withdrawal = Some(uplink.vouches);
            }
        }
    }

    fn send_vouch(&mut self, link: usize, promise: Promise) {
        let uplink = &mut self.uplinks[link];
        uplink.vouches += 1;
        // With a report under way the two sides rightly differ, and a comparison would start a needless repair.
        let at_rest = uplink.is_attached() && uplink.pending.is_empty();
        let digest = at_rest.then(|| (uplink.seq, self.digests.total(uplink.slots.clone())));
        let vouch = Vouch {
            number: uplink.vouches,
            promise,
            digest,
        };
        self.send_up(link, Up::Vouch(vouch));
    }
}
