//! The leader's lease, and the followers' promises that it rests on.
//!
//! A follower that hears from its leader neither votes nor campaigns for [`PROMISE`]. The leader
//! counts [`LEASE`] from when it *sent* what a majority has answered, and casts no vote meanwhile.
//! So until the lease ends, no majority can elect another.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use worldtree_mesh::{Clock, Time};

/// Also the least time that a group is without a leader after one dies.
pub(crate) const PROMISE: Duration = Duration::from_millis(1500);

/// Shorter than the promise, so that clocks may differ in rate by a tenth.
const LEASE: Duration = Duration::from_millis(1350);

/// After voting for another, how long a member leaves it to win.
const COURTESY: Duration = Duration::from_millis(500);

pub(crate) struct Lease {
    clock: Clock,
    state: Mutex<State>,
    pub renewed: Notify,
}

#[derive(Default)]
struct State {
    /// The term that `expiries` belong to. Answers from earlier ones count for nothing.
    term: u64,
    /// By seat: until when that member's last answer lets this one lead.
    expiries: Vec<Time>,
    expiry: Time,
    /// Vote requests that Raft is deciding on.
    ballots: usize,
    promised_until: Time,
    quiet_until: Time,
    heard: bool,
}

impl Lease {
    pub fn new(clock: Clock, members: usize, promised: bool) -> Self {
        let until = if promised {
            clock.now() + PROMISE
        } else {
            Time::ZERO
        };
        let expiries = vec![Time::ZERO; members];
        let state = State {
            expiries,
            promised_until: until,
            quiet_until: until,
            ..State::default()
        };
        Self {
            clock,
            state: Mutex::new(state),
            renewed: Notify::new(),
        }
    }

    pub fn holds(&self, term: u64) -> bool {
        let state = self.state.lock();
        state.term == term && state.ballots == 0 && self.clock.now() < state.expiry
    }

    pub fn expiry(&self, term: u64) -> Time {
        let state = self.state.lock();
        if state.term == term {
            state.expiry
        } else {
            Time::ZERO
        }
    }

    /// The member in `seat` accepted a message that this one, leading in `term`, sent at `sent`.
    pub fn confirm(&self, term: u64, seat: usize, sent: Time) {
        let mut state = self.state.lock();
        state.enter(term);
        if state.term == term {
            state.expiries[seat] = state.expiries[seat].max(sent + LEASE);
            let mut expiries = state.expiries.clone();
            expiries.sort_unstable_by(|a, b| b.cmp(a));
            // The leader itself completes the majority.
            state.expiry = expiries[expiries.len() / 2 - 1];
            self.renewed.notify_waiters();
        }
    }

    /// Call this before Raft sees a leader's message.
    pub fn promise(&self) {
        let mut state = self.state.lock();
        state.promised_until = self.clock.now() + PROMISE;
        state.quiet_until = state.promised_until;
        state.heard = true;
    }

    pub fn has_leader(&self) -> bool {
        let state = self.state.lock();
        state.heard && self.clock.now() < state.promised_until
    }

    /// Until when this member neither campaigns nor encourages another to.
    pub fn quiet_until(&self) -> Time {
        let state = self.state.lock();
        state.quiet_until.max(state.expiry)
    }

    /// Lets a vote request through, unless a promise or this member's own lease forbids it.
    pub fn open_ballot(&self) -> Option<Ballot<'_>> {
        let mut state = self.state.lock();
        (self.clock.now() >= state.promised_until.max(state.expiry)).then(|| {
            state.ballots += 1;
            Ballot(self)
        })
    }
}

impl State {
    fn enter(&mut self, term: u64) {
        if term > self.term {
            self.term = term;
            self.expiries.fill(Time::ZERO);
            self.expiry = Time::ZERO;
        }
    }
}

/// Suspends the lease, so that a late answer cannot revive it while a vote is being cast.
pub(crate) struct Ballot<'a>(&'a Lease);

impl Ballot<'_> {
    pub fn granted(self, term: u64) {
        let mut state = self.0.state.lock();
        state.enter(term.saturating_add(1));
        state.quiet_until = state.quiet_until.max(self.0.clock.now() + COURTESY);
    }
}

impl Drop for Ballot<'_> {
    fn drop(&mut self) {
        self.0.state.lock().ballots -= 1;
    }
}

#[cfg(test)]
mod tests {
    use worldtree_mesh::WallTime;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_lease_needs_a_majority_and_runs_from_the_sending() {
        let clock = Clock::simulated(WallTime(0));
        let lease = Lease::new(clock.clone(), 5, false);
        let sent = clock.now();
        tokio::time::advance(Duration::from_secs(1)).await;
        lease.confirm(3, 1, clock.now());
        assert!(!lease.holds(3));
        lease.confirm(3, 2, sent);
        assert!(lease.holds(3) && !lease.holds(2) && lease.open_ballot().is_none());
        tokio::time::advance(LEASE - Duration::from_secs(1)).await;
        assert!(!lease.holds(3));
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_answer_does_not_revive_the_lease_of_one_who_voted() {
        let clock = Clock::simulated(WallTime(0));
        let lease = Lease::new(clock.clone(), 3, false);
        let ballot = lease.open_ballot().unwrap();
        lease.confirm(3, 1, clock.now());
        assert!(!lease.holds(3));
        ballot.granted(4);
        lease.confirm(3, 1, clock.now());
        assert!(!lease.holds(3));
    }

    #[tokio::test(start_paused = true)]
    async fn a_restarted_member_keeps_the_promise_it_may_have_made() {
        let lease = Lease::new(Clock::simulated(WallTime(0)), 3, true);
        assert!(lease.open_ballot().is_none());
        tokio::time::advance(PROMISE).await;
        assert!(lease.open_ballot().is_some());
    }
}
