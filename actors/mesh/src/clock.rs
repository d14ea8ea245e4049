//! Monotonic and wall-clock time, both of which tests can move.

use std::ops::{Add, AddAssign, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// A point on one host's monotonic clock. It means nothing on another host or after a restart.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time(u64);

impl Time {
    /// When the clock was made.
    pub const ZERO: Self = Self(0);
    /// Later than every other time.
    pub const NEVER: Self = Self(u64::MAX);

    /// The time that has passed since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

fn saturate(count: u128) -> u64 {
    u64::try_from(count).unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(saturate(span.as_nanos())))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(saturate(span.as_nanos())))
    }
}

/// Milliseconds since the Unix epoch. The wall clock can step in either direction.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct WallTime(pub u64);

impl WallTime {
    /// The time that has passed since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for WallTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(saturate(span.as_millis())))
    }
}

/// A host's clocks. Monotonic time is tokio's, so it stands still and jumps when that is paused.
#[derive(Clone, Debug)]
pub struct Clock {
    origin: Instant,
    /// The wall time at `origin`, in milliseconds. `None` reads the operating system's.
    simulated_wall: Option<Arc<AtomicI64>>,
}

impl Clock {
    /// A clock whose wall time is the operating system's.
    pub fn system() -> Self {
        Self {
            origin: Instant::now(),
            simulated_wall: None,
        }
    }

    /// A clock whose wall time starts at `start` and then follows monotonic time.
    pub fn simulated(start: WallTime) -> Self {
        let start = i64::try_from(start.0).unwrap_or(i64::MAX);
        Self {
            origin: Instant::now(),
            simulated_wall: Some(Arc::new(AtomicI64::new(start))),
        }
    }

    /// Whether time is a test's, which jumps ahead whenever the actor thread is idle.
    pub fn is_simulated(&self) -> bool {
        self.simulated_wall.is_some()
    }

    /// Monotonic time.
    pub fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    /// Wall time.
    pub fn wall(&self) -> WallTime {
        match &self.simulated_wall {
            Some(start) => {
                let now = WallTime::default() + self.origin.elapsed();
                WallTime(now.0.saturating_add_signed(start.load(Ordering::Relaxed)))
            }
            None => {
                WallTime::default()
                    + SystemTime::now()
                        .duration_since(UNIX_EPOCH)
                        .unwrap_or_default()
            }
        }
    }

    /// Steps a simulated wall clock forward or back. The system's clock is left alone.
    pub fn step_wall(&self, millis: i64) {
        if let Some(start) = &self.simulated_wall {
            start.fetch_add(millis, Ordering::Relaxed);
        }
    }

    /// Waits until `time`. [`Time::NEVER`] sets no timer, so a paused clock does not jump to it.
    pub fn sleep_until(&self, time: Time) -> impl Future<Output = ()> + Send + use<> {
        let deadline = (time != Time::NEVER)
            .then(|| self.origin.checked_add(time.since(Time::ZERO)))
            .flatten();
        async move {
            match deadline {
                Some(deadline) => tokio::time::sleep_until(deadline).await,
                None => std::future::pending().await,
            }
        }
    }
}
