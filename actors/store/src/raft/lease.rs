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
pub(super) const LEASE: Duration = Duration::from_millis(1350);

/// After voting for another, how long a member leaves it to win.
const COURTESY: Duration = Duration::from_millis(500);

/// Pulses prolong a promise for this long after the leader's last Raft message. So a leader
/// whose Raft hangs on its disk is replaced.
pub(super) const TRUST: Duration = Duration::from_secs(10);

/// A leader's term and seat.
pub(super) type Leader = (u64, u64);

/// One unbroken promise to one leader.
struct Allegiance {
    leader: Leader,
    number: u64,
    last_message: Time,
    /// Raft has accepted a message that came during it, so no vote from before can outdate the leader.
    accepted: bool,
}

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
    allegiance: Option<Allegiance>,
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

    /// Call this before Raft sees a leader's message. Returns the number of the promise.
    pub fn promise(&self, leader: Leader) -> u64 {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let (number, accepted) = match &state.allegiance {
            Some(old) if old.leader == leader && now < state.promised_until => {
                (old.number, old.accepted)
            }
            Some(old) => (old.number + 1, false),
            None => (0, false),
        };
        state.allegiance = Some(Allegiance {
            leader,
            number,
            last_message: now,
            accepted,
        });
        state.promise(now);
        number
    }

    /// Raft has accepted the message that this promise was made for.
    pub fn accept(&self, promise: u64) {
        if let Some(allegiance) = &mut self.state.lock().allegiance {
            allegiance.accepted |= allegiance.number == promise;
        }
    }

    /// Prolongs a promise to `leader` that still runs, and says whether the leader may count on it.
    pub fn prolong(&self, leader: Leader) -> bool {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let is_trusted = |allegiance: &&Allegiance| {
            allegiance.leader == leader
                && now < state.promised_until.min(allegiance.last_message + TRUST)
        };
        let accepted = state
            .allegiance
            .as_ref()
            .filter(is_trusted)
            .map(|allegiance| allegiance.accepted);
        accepted.inspect(|_| state.promise(now)).unwrap_or(false)
    }

    pub fn has_leader(&self) -> bool {
        let state = self.state.lock();
        state.allegiance.is_some() && self.clock.now() < state.promised_until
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
    fn promise(&mut self, now: Time) {
        self.promised_until = now + PROMISE;
        self.quiet_until = self.promised_until;
    }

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
    async fn a_pulse_counts_only_on_an_unbroken_promise_that_raft_accepted() {
        let (lease, leader) = (Lease::new(Clock::simulated(WallTime(0)), 3, false), (3, 1));
        assert!(!lease.prolong(leader));
        let broken = lease.promise(leader);
        tokio::time::advance(PROMISE).await;
        let promise = lease.promise(leader);
        lease.accept(broken);
        assert!(!lease.prolong(leader));
        lease.accept(promise);
        assert!(!lease.prolong((2, 0)));
        for _ in 0..TRUST.as_secs() {
            assert!(lease.prolong(leader) && lease.open_ballot().is_none());
            tokio::time::advance(Duration::from_secs(1)).await;
        }
        assert!(!lease.prolong(leader));
    }

    #[tokio::test(start_paused = true)]
    async fn a_restarted_member_keeps_the_promise_it_may_have_made() {
        let lease = Lease::new(Clock::simulated(WallTime(0)), 3, true);
        assert!(lease.open_ballot().is_none());
        tokio::time::advance(PROMISE).await;
        assert!(lease.open_ballot().is_some());
    }
}
