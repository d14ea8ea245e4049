//! What a child keeps track of on its link to one partition of its parent.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use worldtree_mesh::Time;
use worldtree_topology::DomainId;

use super::promises::MARGIN;
use super::signal::{Chunk, Peer, Session, State};
use super::{POLL_EVERY, SILENCE};
use crate::values::Handle;

/// Who waits until the nodes above have taken in an update.
#[derive(Debug)]
pub(super) enum Waiter {
    Client(u64),
    Child {
        child: DomainId,
        session: Session,
        handle: Handle,
        seq: u64,
    },
}

/// Why a record changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// An update that is acknowledged only once the parent has it.
    Update,
    /// Catching up with what may be acknowledged already. No promise is made until the parent has it.
    Repair,
}

#[derive(Debug)]
pub(super) enum Phase {
    /// `Open` has been sent.
    Opening,
    /// The parent's digests are here. The children get until `until` to send what they have first.
    Gathering {
        theirs: Vec<u64>,
        until: Time,
    },
    /// `chunk` is under way, and the next one begins at `cursor`.
    Sending {
        theirs: Vec<u64>,
        chunk: Chunk,
        cursor: Cursor,
    },
    Attached,
}

#[derive(Debug, Clone)]
pub(super) struct Cursor {
    /// One past 255 at the end.
    pub slot: u16,
    pub after: Option<Handle>,
}

/// A report that has had no verdict yet.
#[derive(Debug)]
pub(super) struct Sent {
    pub handle: Handle,
    pub state: State,
    pub at: Time,
    pub waiters: Vec<Waiter>,
}

/// An object on which the parent is behind. At most one report per object is under way, so the
/// parent needs no order among reports: it only has to recognise a repeated one.
#[derive(Debug, Default)]
pub(super) struct Pending {
    pub sent: Option<u64>,
    /// Present if the record has changed since the last report, with those who wait for the next.
    pub next: Option<Vec<Waiter>>,
    pub repair: bool,
}

#[derive(Debug)]
pub(super) struct Uplink {
    pub parent: Peer,
    pub slots: RangeInclusive<u8>,
    pub session: Session,
    pub phase: Phase,
    /// As the parent gave it in `Opened`.
    pub admission: u64,
    /// The number of the last chunk or report.
    pub seq: u64,
    pub pending: BTreeMap<Handle, Pending>,
    /// The pending objects that have changed and have no report under way.
    pub queue: VecDeque<Handle>,
    pub sent: BTreeMap<u64, Sent>,
    pub repairs: usize,
    pub resend_at: Time,
    /// When the parent last showed that it hears this child.
    pub heard: Time,
    /// How long it may then be silent.
    pub patience: Duration,
    /// The length of promise that it last asked for.
    pub wanted: Duration,
    pub vouches: u64,
    pub vouches_answered: u64,
    pub standing_promise: bool,
    /// The number of the vouch that withdrew it, until no node above rests on it any more.
    pub withdrawal: Option<u64>,
    pub promised_until: Time,
    /// When the promises of earlier sessions run out. Nothing is acknowledged before.
    pub quiet_at: Time,
    pub held: Vec<Waiter>,
}

impl Uplink {
    pub fn new(parent: Peer, slots: RangeInclusive<u8>, instance: u64) -> Self {
        Self {
            parent,
            slots,
            session: Session {
                instance,
                ..Session::default()
            },
            phase: Phase::Opening,
            admission: 0,
            seq: 0,
            pending: BTreeMap::new(),
            queue: VecDeque::new(),
            sent: BTreeMap::new(),
            repairs: 0,
            resend_at: Time::NEVER,
            heard: Time::ZERO,
            patience: SILENCE,
            wanted: MARGIN + POLL_EVERY,
            vouches: 0,
            vouches_answered: 0,
            standing_promise: false,
            withdrawal: None,
            promised_until: Time::ZERO,
            quiet_at: Time::ZERO,
            held: Vec::new(),
        }
    }

    /// Begins the next session. Those who waited on the old one now wait until `quiet_at`: their
    /// verdicts will never come, and until then the parent may answer from what it had.
    pub fn renew(&mut self, quiet_at: Time) {
        let fresh = Self::new(
            self.parent.clone(),
            self.slots.clone(),
            self.session.instance,
        );
        let old = std::mem::replace(self, fresh);
        self.session = Session {
            number: old.session.number + 1,
            ..old.session
        };
        self.promised_until = old.promised_until;
        self.quiet_at = quiet_at;
        self.held = old.held;
        self.held
            .extend(old.sent.into_values().flat_map(|sent| sent.waiters));
        self.held.extend(
            old.pending
                .into_values()
                .filter_map(|pending| pending.next)
                .flatten(),
        );
    }

    pub fn is_attached(&self) -> bool {
        matches!(self.phase, Phase::Attached)
    }

    /// Whether a node above may still rest on a standing promise that no longer holds.
    pub fn is_withdrawing(&self) -> bool {
        self.withdrawal.is_some() || self.quiet_at == Time::NEVER
    }

    /// Whether the parent has everything that has been acknowledged.
    pub fn is_settled(&self) -> bool {
        self.is_attached() && self.repairs == 0
    }

    /// Notes that the parent's field for `handle` is out of date.
    pub fn mark(&mut self, handle: &Handle, cause: Cause) {
        let repair = match self.phase {
            // The digests are compared later, and show the change.
            Phase::Opening | Phase::Gathering { .. } => return,
            Phase::Sending { .. } => true,
            Phase::Attached => cause == Cause::Repair,
        };
        let pending = self.pending.entry(handle.clone()).or_default();
        if pending.next.is_none() {
            pending.next = Some(Vec::new());
            if pending.sent.is_none() {
                self.queue.push_back(handle.clone());
            }
        }
        if repair && !std::mem::replace(&mut pending.repair, true) {
            self.repairs += 1;
        }
    }

    /// Keeps `waiter` until the parent is up to date on `handle`, or gives it back if it is.
    ///
    /// A parent that is not attached relies on nothing that it knows of this subtree, so then
    /// there is no need to wait for it.
    pub fn wait(&mut self, handle: &Handle, waiter: Waiter, now: Time) -> Option<Waiter> {
        let attached = self.is_attached();
        let waiters = self
            .pending
            .get_mut(handle)
            .filter(|_| attached)
            .and_then(|pending| {
                let sent = pending.sent.and_then(|seq| self.sent.get_mut(&seq));
                pending.next.as_mut().or(sent.map(|sent| &mut sent.waiters))
            });
        match waiters {
            Some(waiters) => waiters.push(waiter),
            None => return self.unless_held(waiter, now),
        }
        None
    }

    pub fn unless_held(&mut self, waiter: Waiter, now: Time) -> Option<Waiter> {
        if self.quiet_at <= now {
            return Some(waiter);
        }
        self.held.push(waiter);
        None
    }

    /// When the session counts as broken unless the parent shows otherwise.
    pub fn silent_at(&self, solo: bool) -> Time {
        if solo || matches!(self.phase, Phase::Opening) {
            Time::NEVER
        } else {
            self.heard + self.patience
        }
    }

    pub fn deadline(&self, solo: bool) -> Time {
        let release = if self.held.is_empty() {
            Time::NEVER
        } else {
            self.quiet_at
        };
        let phase = match self.phase {
            Phase::Gathering { until, .. } => until,
            _ => self.resend_at,
        };
        release.min(phase).min(self.silent_at(solo))
    }
}
