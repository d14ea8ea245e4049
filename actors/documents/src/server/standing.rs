//! How a server stands with its primary: which copies it may call fresh, and until when.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use worldtree_mesh::Time;
use worldtree_topology::DomainId;

/// A primary holds a lease without end on a session of its own.
#[derive(Default)]
pub(crate) struct Standing {
    session: AtomicU64,
    /// Milliseconds on the monotonic clock.
    lease: AtomicU64,
    lost: AtomicBool,
    /// When the primary was last heard, on the same clock. Negative if that was before this start.
    heard: AtomicI64,
    /// The servers that failed an audit, as far as this one knows.
    pub distrusted: Mutex<Vec<DomainId>>,
    /// Its host is stopping: it still serves, but wants no new clients.
    pub draining: AtomicBool,
}

fn millis(time: Time) -> u64 {
    u64::try_from(time.since(Time::ZERO).as_millis()).unwrap_or(u64::MAX)
}

impl Standing {
    pub fn session(&self) -> u64 {
        self.session.load(Ordering::Acquire)
    }

    /// Every change in `session` has been applied, and any other will be heard of before `until`.
    pub fn renew(&self, session: u64, until: Time) {
        self.session.store(session, Ordering::Release);
        self.lease.store(millis(until), Ordering::Release);
        self.lost.store(false, Ordering::Release);
    }

    pub fn lose(&self) {
        self.lease.store(0, Ordering::Release);
        self.lost.store(true, Ordering::Release);
    }

    /// For a server that only finishes what it has begun. What was fresh when those requests came is right for them,
    /// so a lease that holds lasts. Nothing is served stale for lack of a primary: it is asked.
    pub fn retire(&self, now: Time) {
        let session = self.session();
        let holds = self.vouches_for(session, now);
        self.renew(session, if holds { Time::NEVER } else { Time::ZERO });
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Acquire)
    }

    /// Whether a copy that was granted in `session` is still as the primary thinks.
    pub fn vouches_for(&self, session: u64, now: Time) -> bool {
        millis(now) < self.lease.load(Ordering::Acquire) && session == self.session()
    }

    /// The primary was last heard `ago` before `now`.
    pub fn note_heard(&self, now: Time, ago: Duration) {
        let ago = u64::try_from(ago.as_millis()).unwrap_or(u64::MAX);
        let heard = 0_i64.saturating_add_unsigned(millis(now));
        self.heard
            .store(heard.saturating_sub_unsigned(ago), Ordering::Relaxed);
    }

    pub fn silence(&self, now: Time) -> Duration {
        Duration::from_millis(millis(now).saturating_sub_signed(self.heard.load(Ordering::Relaxed)))
    }
}
