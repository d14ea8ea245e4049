//! How long promises last: no longer than the tree above needs, since a successor must wait them out.
//!
//! A promise has to bridge the time until the next one arrives, with enough left for the promises
//! that rest on it. So each node asks its children for what its own parent asks, one poll interval
//! and two of the round trips that it has measured. Among near hosts the root asks for 0.7 s, its
//! children for 1 s, and so on. A shorter promise is never wrong: lookups then go down and look.
//!
//! Within one process nobody polls, and a promise stands until it is withdrawn. No clock then ends it,
//! and the nodes above may run on other threads, so a withdrawal is confirmed from the root down. A child
//! that opens a session gets its answer, and with it leave to acknowledge updates, only after that.

use std::time::Duration;

use worldtree_mesh::Time;

use super::signal::{Down, Peer, Session};
use super::uplink::Uplink;
use super::{Directory, POLL_EVERY};

/// What should be left of a promise at the root when the next arrives, so that a poll may be lost.
pub(super) const MARGIN: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub(super) struct Promises {
    /// The longest recent time from a poll to its answer.
    round_trip: Duration,
    /// A leaf's tenure allows none past this.
    pub limit: Time,
    /// When the last one ends that this partition may have made, or has asked for.
    pub end: Time,
    /// The host is being stopped, so none is made or asked for.
    pub winding_down: bool,
}

impl Default for Promises {
    fn default() -> Self {
        Self {
            round_trip: Duration::ZERO,
            limit: Time::NEVER,
            end: Time::ZERO,
            winding_down: false,
        }
    }
}

impl Promises {
    pub fn note_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = self.round_trip.max(round_trip);
    }
}

impl Directory {
    /// The length of the promises that this partition means to make.
    pub fn promise_wanted(&self) -> Duration {
        let asked = self.uplinks.iter().map(|link| link.wanted);
        let asked = asked.max().filter(|_| !self.promises.winding_down);
        asked.unwrap_or_default().min(self.position.promise)
    }

    /// Lets a leaf promise up to `limit`, and no further.
    pub fn limit_promises(&mut self, limit: Time) {
        self.promises.limit = limit;
        let end = limit.min(self.now + self.promise_wanted());
        self.promises.end = self.promises.end.max(end);
    }

    /// From now on the partition neither makes promises nor asks for any.
    pub fn wind_down(&mut self) {
        self.promises.winding_down = true;
    }

    /// When nothing rests on this partition any more, if it winds down now.
    pub fn promises_end(&self) -> Time {
        self.promises.end
    }

    /// Tells a child something on which it will act as if no node above relied on it any more.
    pub(super) fn send_once_withdrawn(&mut self, to: Peer, session: Session, down: Down) {
        if self.position.solo {
            self.deferred.insert(to.key, (to, session, down));
        } else {
            // The child waits out its own promises, and none above lasts longer than those.
            self.send_down(to, session, down);
        }
    }

    pub(super) fn send_deferred(&mut self) {
        if !self.deferred.is_empty() && !self.uplinks.iter().any(Uplink::is_withdrawing) {
            for (to, session, down) in std::mem::take(&mut self.deferred).into_values() {
                self.send_down(to, session, down);
            }
        }
    }

    /// What to ask of the children in this round of polls.
    pub(super) fn promise_to_ask_for(&mut self) -> Duration {
        if self.promises.winding_down {
            return Duration::ZERO;
        }
        let round_trip = self.promises.round_trip;
        // It halves in about three seconds.
        self.promises.round_trip = round_trip * 15 / 16;
        let wanted = self.promise_wanted().max(MARGIN) + POLL_EVERY + 2 * round_trip;
        let wanted = wanted.min(self.position.promise);
        // A child counts from when the poll reaches it.
        self.promises.end = self.promises.end.max(self.now + round_trip + wanted);
        wanted
    }
}
