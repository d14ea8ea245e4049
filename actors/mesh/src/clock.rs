//! Monotonic and wall-clock time, both of which tests can move.

use std::ops::{Add, AddAssign, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
pub use worldtree_topology::WallTime;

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

/// The time since the machine started, with the time for which it was suspended.
///
/// [`Instant`] leaves that out, so on waking a lease would seem to hold that ended long ago.
fn uptime() -> Duration {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    const CLOCK: ClockId = ClockId::Boottime;
    // On macOS and the BSDs this one runs on during sleep.
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    const CLOCK: ClockId = ClockId::Monotonic;
    clock_gettime(CLOCK).try_into().unwrap_or_default()
}

/// A host's clocks.
#[derive(Clone, Debug)]
pub struct Clock(Source);

#[derive(Clone, Debug)]
enum Source {
    System {
        /// The machine's uptime at [`Time::ZERO`].
        origin: Duration,
    },
    /// Monotonic time is tokio's, so it stands still and jumps when that is paused.
    Simulated {
        origin: Instant,
        /// The wall time at `origin`, in milliseconds.
        wall: Arc<AtomicI64>,
    },
}

impl Clock {
    /// The operating system's clocks.
    pub fn system() -> Self {
        Self(Source::System { origin: uptime() })
    }

    /// A clock whose wall time starts at `start` and then follows monotonic time.
    pub fn simulated(start: WallTime) -> Self {
        let start = i64::try_from(start.0).unwrap_or(i64::MAX);
        Self(Source::Simulated {
            origin: Instant::now(),
            wall: Arc::new(AtomicI64::new(start)),
        })
    }

    /// Monotonic time. It runs on while the process is stopped or the machine is suspended.
    pub fn now(&self) -> Time {
        Time::ZERO
            + match &self.0 {
                Source::System { origin } => uptime().saturating_sub(*origin),
                Source::Simulated { origin, .. } => origin.elapsed(),
            }
    }

    /// Wall time.
    pub fn wall(&self) -> WallTime {
        match &self.0 {
            Source::Simulated { origin, wall } => {
                let now = WallTime::default() + origin.elapsed();
                WallTime(now.0.saturating_add_signed(wall.load(Ordering::Relaxed)))
            }
            Source::System { .. } => {
                WallTime::default()
                    + SystemTime::now()
                        .duration_since(UNIX_EPOCH)
                        .unwrap_or_default()
            }
        }
    }

    /// Steps a simulated wall clock forward or back. The system's clock is left alone.
    pub fn step_wall(&self, millis: i64) {
        if let Source::Simulated { wall, .. } = &self.0 {
            wall.fetch_add(millis, Ordering::Relaxed);
        }
    }

    /// Waits until `time`. [`Time::NEVER`] sets no timer, so a paused clock does not jump to it.
    /// Timers stand still while the machine is suspended, so this may end late, but never early.
    pub fn sleep_until(&self, time: Time) -> impl Future<Output = ()> + Send + use<> {
        let deadline = (time != Time::NEVER)
            .then(|| {
                let wait = time.since(self.now());
                Instant::now().checked_add(wait)
            })
            .flatten();
        async move {
            match deadline {
                Some(deadline) => tokio::time::sleep_until(deadline).await,
                None => std::future::pending().await,
            }
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    /// The two kinds of clock differ after a suspension, or under `unshare --time --boottime 1000`.
    #[test]
    fn monotonic_time_is_the_kernels_uptime_which_counts_suspension() {
        let before = uptime().as_secs_f64();
        let text = std::fs::read_to_string("/proc/uptime").unwrap();
        let kernels: f64 = text.split(' ').next().unwrap().parse().unwrap();
        // The file has hundredths.
        assert!((before - 0.02..=uptime().as_secs_f64()).contains(&kernels));
    }
}
