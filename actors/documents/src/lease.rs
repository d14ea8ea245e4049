//! A server's lease from its primary: which copies it may call fresh, and until when.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use worldtree_mesh::Time;

/// How long after asking for news a secondary may call its copies fresh. Two heartbeats pass before the next reply.
pub(crate) const LEASE: Duration = Duration::from_secs(5);

/// A primary holds a lease without end on a session of its own.
#[derive(Default)]
pub(crate) struct Lease {
    session: AtomicU64,
    /// Milliseconds on the monotonic clock.
    until: AtomicU64,
    lost: AtomicBool,
    /// When the primary was last heard, on the same clock. Negative if that was before this start.
    heard: AtomicI64,
}

/// A lease at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LeaseState {
    /// The session whose copies are still as the primary thinks, while the lease holds.
    pub vouched: Option<u64>,
    pub is_lost: bool,
    /// Since the primary was last heard.
    pub silence: Duration,
}

fn millis(time: Time) -> u64 {
    u64::try_from(time.since(Time::ZERO).as_millis()).unwrap_or(u64::MAX)
}

impl Lease {
    pub fn session(&self) -> u64 {
        self.session.load(Ordering::Acquire)
    }

    /// Every change in `session` has been applied, and any other will be heard of before `until`.
    pub fn renew(&self, session: u64, until: Time) {
        self.session.store(session, Ordering::Release);
        self.until.store(millis(until), Ordering::Release);
        self.lost.store(false, Ordering::Release);
    }

    pub fn lose(&self) {
        self.until.store(0, Ordering::Release);
        self.lost.store(true, Ordering::Release);
    }

    /// For a server that only finishes what it has begun. What was fresh when those requests came is right for them,
    /// so a lease that holds lasts. Nothing is served stale for lack of a primary: it is asked.
    pub fn retire(&self, now: Time) {
        let holds = self.at(now).vouched.is_some();
        self.renew(self.session(), if holds { Time::NEVER } else { Time::ZERO });
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Acquire)
    }

    pub fn at(&self, now: Time) -> LeaseState {
        let heard = self.heard.load(Ordering::Relaxed);
        LeaseState {
            // The end is read before the session, and written after it, so no old session gets a new end.
            vouched: (millis(now) < self.until.load(Ordering::Acquire)).then(|| self.session()),
            is_lost: self.is_lost(),
            silence: Duration::from_millis(millis(now).saturating_sub_signed(heard)),
        }
    }

    /// The primary was last heard `ago` before `now`.
    pub fn note_heard(&self, now: Time, ago: Duration) {
        let ago = u64::try_from(ago.as_millis()).unwrap_or(u64::MAX);
        let heard = 0_i64.saturating_add_unsigned(millis(now));
        self.heard
            .store(heard.saturating_sub_unsigned(ago), Ordering::Relaxed);
    }
}
