//! How a server stands with its primary: which copies it may call fresh, and until when.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use worldtree_mesh::{Time, WallTime};
use worldtree_topology::DomainId;

/// A primary holds a lease without end on a session of its own.
#[derive(Default)]
pub(crate) struct Standing {
    session: AtomicU64,
    /// Milliseconds on the monotonic clock.
    lease: AtomicU64,
    lost: AtomicBool,
    /// When the primary was last heard. On the wall clock, because it is remembered over a restart.
    heard: AtomicU64,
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
    pub fn renew(&self, session: u64, until: Time, heard: WallTime) {
        self.session.store(session, Ordering::Release);
        self.heard.store(heard.0, Ordering::Relaxed);
        self.lease.store(millis(until), Ordering::Release);
        self.lost.store(false, Ordering::Release);
    }

    pub fn lose(&self) {
        self.lease.store(0, Ordering::Release);
        self.lost.store(true, Ordering::Release);
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Acquire)
    }

    /// Whether a copy that was granted in `session` is still as the primary thinks.
    pub fn vouches_for(&self, session: u64, now: Time) -> bool {
        millis(now) < self.lease.load(Ordering::Acquire) && session == self.session()
    }

    pub fn heard(&self) -> WallTime {
        WallTime(self.heard.load(Ordering::Relaxed))
    }

    pub fn silence(&self, now: WallTime) -> Duration {
        now.since(self.heard())
    }
}
