//! The leader's lease, and the followers' promises that it rests on.
//!
//! A follower that hears from its leader neither votes nor campaigns for as long as the message
//! asks. The leader counts a little less from when it *sent* what a majority has answered, and
//! casts no vote meanwhile. So until the lease ends, no majority can elect another.
//!
//! For example, `a` sends a pulse at 0 s that asks for 0.75 s, and `b` gets it at 0.1 s. `b` is
//! bound until 0.85 s, but `a` counts on it only until 0.675 s. It cannot know how long the pulse
//! travelled, and the tenth that it leaves out covers a clock at `b` that runs faster. If `a` is
//! frozen meanwhile, its clock runs on, so it finds its lease gone before it answers another read.
//!
//! A service makes promises too, which its successor must wait out. Each message names a
//! *horizon* for them, and the leader lets its service promise nothing past a horizon that a
//! majority has answered. Every vote says how much of the voter's horizons is left. One of a new
//! leader's voters is in that majority, so the new leader knows when the last promise ends.
//!
//! Say a leader pulses at 0 s with a promise of 0.75 s and a horizon of 0.8 s, and dies.
//! Its successor is elected at 0.77 s, and its service waits for the remaining 0.03 s.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use worldtree_mesh::{Clock, Time};

use super::Seat;
use super::timing::{Gap, MAX_PROMISE, MAX_SERVICE_PROMISE, PULSE, Timing};

/// After voting for another, how long a member leaves it to win, besides two round trips.
const COURTESY: Duration = Duration::from_millis(500);

/// Pulses prolong a promise for this long after the leader's last Raft message. So a leader
/// whose Raft hangs on its disk is replaced.
pub(super) const TRUST: Duration = Duration::from_secs(10);

/// A leader's term and seat.
pub(super) type Leader = (u64, Seat);

/// A time in which this member followed one leader, and took part in no election.
struct Allegiance {
    leader: Leader,
    number: u64,
    last_message: Time,
    /// Raft has accepted a message that came during it, so no vote from before can outdate the leader.
    accepted: bool,
}

/// What one member's answers give the leader, or those of a majority.
#[derive(Clone, Copy, Default)]
struct Backing {
    sent: Option<Time>,
    expiry: Time,
    horizon: Time,
}

pub(crate) struct LeaderLease {
    clock: Clock,
    state: Mutex<LeaseState>,
    pub(super) renewed: Notify,
    /// A promise has ended early.
    pub(super) released: Notify,
}

#[derive(Default)]
struct LeaseState {
    /// The term that `answers` belong to. Those from earlier ones count for nothing.
    term: u64,
    /// By seat.
    answers: Vec<Backing>,
    majority: Backing,
    gap: Gap,
    /// The length of the promises that this member's service makes when it leads.
    service: Duration,
    /// No promise that this member's service made, or that it has a horizon for, runs past this.
    horizon: Time,
    /// Vote requests that Raft is deciding on.
    ballots: usize,
    /// What the last leader asked for.
    timing: Timing,
    promised_until: Time,
    election_due: Time,
    courteous_until: Time,
    allegiance: Option<Allegiance>,
    allegiances: u64,
    /// The last leader that resigned, and the turn to campaign that it gave this member.
    resigned: Option<Leader>,
    turn: Option<u32>,
}

impl LeaderLease {
    /// A member that has `voted` before may have answered a leader just before this process began.
    pub(super) fn new(clock: Clock, members: usize, voted: bool) -> Self {
        let state = LeaseState {
            answers: vec![Backing::default(); members],
            timing: Timing::new(PULSE, Duration::ZERO),
            ..LeaseState::default()
        };
        let lease = Self {
            clock,
            state: Mutex::new(state),
            renewed: Notify::new(),
            released: Notify::new(),
        };
        if voted {
            lease.assume_promises();
        }
        lease
    }

    /// Keeps the longest promise and horizon that this member can have forgotten.
    pub(super) fn assume_promises(&self) {
        let until = self.clock.now() + MAX_PROMISE;
        let mut state = self.state.lock();
        state.promised_until = state.promised_until.max(until);
        state.horizon = state.horizon.max(until + MAX_SERVICE_PROMISE);
    }

    /// Drops the promise that was assumed, once every other member has said that it does not lead.
    pub(super) fn drop_assumed_promise(&self) {
        let mut state = self.state.lock();
        if state.allegiances == 0 && state.promised_until != Time::ZERO {
            state.promised_until = Time::ZERO;
            self.released.notify_waiters();
        }
    }
}

/// The leader's side.
impl LeaderLease {
    pub fn holds(&self, term: u64) -> bool {
        self.state.lock().holds(term, self.clock.now())
    }

    pub(super) fn expiry(&self, term: u64) -> Time {
        let state = self.state.lock();
        if state.term == term {
            state.majority.expiry
        } else {
            Time::ZERO
        }
    }

    /// Whether this member has a lease in any term.
    pub(super) fn is_running(&self) -> bool {
        self.clock.now() < self.state.lock().majority.expiry
    }

    /// What to ask of the followers now.
    pub(super) fn timing(&self) -> Timing {
        let state = self.state.lock();
        Timing::new(state.gap.get(self.clock.now()), state.service)
    }

    /// The member in `seat` accepted a message that this one, leading in `term`, sent at `sent`.
    pub(super) fn confirm(&self, term: u64, seat: Seat, sent: Time, timing: Timing) {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        state.enter(term);
        if state.term != term {
            return;
        }
        let answer = &mut state.answers[seat as usize];
        answer.sent = answer.sent.max(Some(sent));
        answer.expiry = answer.expiry.max(sent + timing.lease());
        answer.horizon = answer.horizon.max(sent + timing.horizon());
        let majority = Backing {
            sent: state.of_majority(|answer| answer.sent),
            expiry: state.of_majority(|answer| answer.expiry),
            horizon: state.of_majority(|answer| answer.horizon),
        };
        let before = std::mem::replace(&mut state.majority, majority).sent;
        if majority.sent > before {
            state
                .gap
                .note(now.since(before.unwrap_or(sent - PULSE)), now);
        }
        self.renewed.notify_waiters();
    }

    /// Ends the lease of `term` for good.
    pub(super) fn resign(&self, term: u64) {
        self.state.lock().enter(term.saturating_add(1));
    }

    /// Until when the service that leads in `term` may promise, if it wants to for `length`.
    pub fn grant(&self, term: u64, length: Duration) -> Time {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        if !state.holds(term, now) {
            return now;
        }
        state.service = length.min(MAX_SERVICE_PROMISE);
        let until = state.majority.horizon.min(now + state.service);
        state.horizon = state.horizon.max(until);
        until
    }

    /// In a leader, when the last promise ends that any service has made for this group.
    pub fn horizon(&self) -> Time {
        self.state.lock().horizon
    }

    pub(super) fn horizon_left(&self) -> Duration {
        self.horizon().since(self.clock.now())
    }

    /// Promises may run for `left` from now or, if that is not known, for as long as any can.
    pub fn extend_horizon(&self, left: Option<Duration>) {
        let until = self.clock.now() + left.unwrap_or(MAX_SERVICE_PROMISE);
        let mut state = self.state.lock();
        state.horizon = state.horizon.max(until);
    }
}

/// The follower's side.
impl LeaderLease {
    /// Call this before Raft sees a leader's message. Returns the number of the allegiance.
    pub(super) fn promise(&self, leader: Leader, timing: Timing) -> Option<u64> {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        // Its lease has ended for good, so its late messages need no promise.
        if state.resigned == Some(leader) {
            return None;
        }
        state.promise(now, timing);
        if let Some(same) = state.allegiance_to(leader) {
            same.last_message = now;
            return Some(same.number);
        }
        state.allegiances += 1;
        state.allegiance = Some(Allegiance {
            leader,
            number: state.allegiances,
            last_message: now,
            accepted: false,
        });
        Some(state.allegiances)
    }

    /// Raft has accepted a message that came in this allegiance.
    pub(super) fn accept(&self, number: Option<u64>) {
        if let Some(allegiance) = &mut self.state.lock().allegiance {
            allegiance.accepted |= Some(allegiance.number) == number;
        }
    }

    /// Renews the promise to the `leader` that is followed, and says whether it may count on that.
    pub(super) fn prolong(&self, leader: Leader, timing: Timing) -> bool {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let accepted = state
            .allegiance_to(leader)
            .filter(|allegiance| now < allegiance.last_message + TRUST)
            .map(|allegiance| allegiance.accepted);
        accepted
            .inspect(|_| state.promise(now, timing))
            .unwrap_or(false)
    }

    /// Ends the promise to a leader that has resigned. False if this member did not follow it.
    ///
    /// No later leader counts on this member, or that one would be followed. No earlier one has a
    /// lease, or this one had not been elected. Its word on the horizon covers theirs too.
    pub(super) fn release(&self, leader: Leader, horizon_left: Duration, turn: u32) -> bool {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let follows = state
            .allegiance_to(leader)
            .is_some_and(|allegiance| allegiance.accepted);
        if follows {
            (state.allegiance, state.resigned, state.turn) = (None, Some(leader), Some(turn));
            (state.promised_until, state.election_due) = (now, now);
            state.courteous_until = now;
            state.horizon = now + horizon_left;
            self.released.notify_waiters();
        }
        follows
    }

    /// The seat of the leader that is followed, until the election time-out.
    pub(super) fn leader(&self) -> Option<Seat> {
        let state = self.state.lock();
        let leader = state.allegiance.as_ref()?.leader.1;
        (self.clock.now() < state.election_due).then_some(leader)
    }

    /// What the last leader asked for.
    pub(super) fn asked(&self) -> Timing {
        self.state.lock().timing
    }

    /// How many members should try to be elected before the one in `seat`.
    pub(super) fn turn(&self, seat: Seat) -> u32 {
        let state = self.state.lock();
        let lost_before = |allegiance: &Allegiance| allegiance.leader.1 < seat;
        let skipped = state.allegiance.as_ref().is_some_and(lost_before);
        state.turn.unwrap_or(seat as u32 - u32::from(skipped))
    }

    /// For how long this member neither campaigns nor encourages another to.
    /// A leader that is known to be gone gets what it was promised, and no more.
    pub(super) fn silence_left(&self, leader_is_gone: bool) -> Duration {
        let state = self.state.lock();
        let mut until = state.bound_until().max(state.courteous_until);
        if !leader_is_gone {
            until = until.max(state.election_due);
        }
        until.since(self.clock.now())
    }

    /// Lets a vote through, unless a promise or this member's own lease forbids it.
    pub(super) fn open_ballot(&self) -> Option<Ballot<'_>> {
        let mut state = self.state.lock();
        (self.clock.now() >= state.bound_until()).then(|| {
            state.ballots += 1;
            // The vote may outdate the leader, which a pulse would not notice.
            state.allegiance = None;
            Ballot(self)
        })
    }
}

impl LeaseState {
    fn holds(&self, term: u64, now: Time) -> bool {
        self.term == term && self.ballots == 0 && now < self.majority.expiry
    }

    /// The most that a majority has given. The leader itself completes it.
    fn of_majority<T: Ord + Copy>(&self, part: fn(&Backing) -> T) -> T {
        let mut parts: Vec<T> = self.answers.iter().map(part).collect();
        parts.sort_unstable_by(|a, b| b.cmp(a));
        parts[parts.len() / 2 - 1]
    }

    fn bound_until(&self) -> Time {
        self.promised_until.max(self.majority.expiry)
    }

    fn allegiance_to(&mut self, leader: Leader) -> Option<&mut Allegiance> {
        self.allegiance.as_mut().filter(|old| old.leader == leader)
    }

    /// A message that asks for less takes nothing back, since the leader counts on the earlier one.
    fn promise(&mut self, now: Time, timing: Timing) {
        self.promised_until = self.promised_until.max(now + timing.promise());
        self.horizon = self.horizon.max(now + timing.horizon());
        self.election_due = now + timing.election_timeout();
        (self.timing, self.turn) = (timing, None);
    }

    fn enter(&mut self, term: u64) {
        if term > self.term {
            self.term = term;
            self.answers.fill(Backing::default());
            self.majority = Backing::default();
        }
    }
}

/// Suspends the lease, so that a late answer cannot revive it while a vote is being cast.
pub(super) struct Ballot<'a>(&'a LeaderLease);

impl Ballot<'_> {
    pub fn granted(self, term: u64) {
        let mut state = self.0.state.lock();
        state.enter(term.saturating_add(1));
        state.courteous_until = self.0.clock.now() + COURTESY + 2 * state.timing.round_trip();
    }
}

impl Drop for Ballot<'_> {
    fn drop(&mut self) {
        self.0.state.lock().ballots -= 1;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;
    use worldtree_mesh::WallTime;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const LEADER: Leader = (3, 1);

    fn member_of(members: usize) -> (LeaderLease, Clock) {
        let clock = Clock::simulated(WallTime(0));
        (LeaderLease::new(clock.clone(), members, false), clock)
    }

    fn near() -> Timing {
        Timing::new(PULSE, Duration::ZERO)
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_needs_a_majority_and_runs_from_the_sending() {
        let (lease, clock) = member_of(5);
        let sent = clock.now();
        advance(SECOND / 2).await;
        lease.confirm(3, 1, clock.now(), near());
        assert!(!lease.holds(3));
        lease.confirm(3, 2, sent, near());
        assert!(lease.holds(3) && !lease.holds(2) && lease.open_ballot().is_none());
        advance(near().lease() - SECOND / 2).await;
        assert!(!lease.holds(3));
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_answer_does_not_revive_the_lease_of_one_who_voted_or_resigned() {
        let (lease, clock) = member_of(3);
        let ballot = lease.open_ballot().unwrap();
        lease.confirm(3, 1, clock.now(), near());
        assert!(!lease.holds(3));
        ballot.granted(4);
        lease.confirm(3, 1, clock.now(), near());
        assert!(!lease.holds(3));
        lease.resign(5);
        lease.confirm(5, 1, clock.now(), near());
        assert!(!lease.holds(5));
    }

    #[tokio::test(start_paused = true)]
    async fn a_pulse_counts_only_if_raft_accepted_the_leader_since_the_last_ballot() {
        let (lease, _) = member_of(3);
        assert!(!lease.prolong(LEADER, near()));
        let broken = lease.promise(LEADER, near());
        advance(near().promise()).await;
        drop(lease.open_ballot().unwrap());
        let promise = lease.promise(LEADER, near());
        lease.accept(broken);
        assert!(!lease.prolong(LEADER, near()));
        lease.accept(promise);
        assert!(!lease.prolong((2, 0), near()));
        for _ in 0..TRUST.as_secs() {
            assert!(lease.prolong(LEADER, near()) && lease.open_ballot().is_none());
            advance(SECOND).await;
        }
        assert!(!lease.prolong(LEADER, near()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_message_that_asks_for_less_shortens_nothing() {
        let (lease, _) = member_of(3);
        lease.promise(LEADER, Timing::default());
        lease.promise(LEADER, near());
        assert_eq!(lease.silence_left(true), MAX_PROMISE);
        assert_eq!(lease.horizon_left(), MAX_PROMISE + MAX_SERVICE_PROMISE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_service_promises_only_up_to_a_horizon_that_a_majority_has() {
        let (lease, clock) = member_of(3);
        assert_eq!(lease.grant(3, 2 * SECOND), clock.now());
        lease.confirm(3, 1, clock.now(), lease.timing());
        assert_eq!(lease.grant(3, 2 * SECOND), clock.now() + near().horizon());
        lease.confirm(3, 1, clock.now(), lease.timing());
        assert_eq!(lease.grant(3, 2 * SECOND), clock.now() + 2 * SECOND);
        assert_eq!(lease.horizon_left(), 2 * SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_leader_that_is_followed_can_release_a_member() {
        let (lease, _) = member_of(3);
        lease.accept(lease.promise(LEADER, near()));
        assert!(!lease.release((2, 0), Duration::ZERO, 0) && lease.open_ballot().is_none());
        assert!(lease.release(LEADER, Duration::ZERO, 0));
        lease.promise(LEADER, near());
        assert!(lease.open_ballot().is_some() && lease.horizon_left().is_zero());
    }

    #[tokio::test(start_paused = true)]
    async fn a_restarted_member_keeps_the_promise_it_may_have_made() {
        let lease = LeaderLease::new(Clock::simulated(WallTime(0)), 3, true);
        assert!(lease.open_ballot().is_none());
        advance(MAX_PROMISE).await;
        assert!(lease.open_ballot().is_some());
        assert_eq!(lease.horizon_left(), MAX_SERVICE_PROMISE);
    }
}
