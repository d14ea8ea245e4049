//! A group's time-outs, which follow how long its leader has lately waited for a majority. Pure.
//!
//! | Round trip | Gap    | Promise | Election time-out |
//! | ---------- | ------ | ------- | ----------------- |
//! | 1 ms       | 0.1 s  | 0.75 s  | 1.2 s             |
//! | 300 ms     | 0.4 s  | 1.35 s  | 2.4 s             |
//! | 1 s        | 1.05 s | 1.5 s   | 5 s               |

use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::Time;

/// How often a leader renews its lease. Several fit into the shortest, so some may be lost.
pub(super) const PULSE: Duration = Duration::from_millis(100);

/// The longest promise of a follower. One that restarts has forgotten what it was asked for, and
/// keeps this one. Version 0.1 always makes and counts on it.
pub(super) const MAX_PROMISE: Duration = Duration::from_millis(1500);

/// The longest promise that a service may make on the strength of a tenure.
pub(crate) const MAX_SERVICE_PROMISE: Duration = Duration::from_secs(5);

/// It keeps the election time-out within 5 s.
const MAX_GAP: Duration = Duration::from_millis(1050);

/// The gap shrinks this many times more slowly than time passes, so a stall counts for half a minute.
const DECAY: u32 = 32;

/// The longest recent time from sending one message that a majority answered until the next was
/// answered. Distance, loss, slow disks and busy threads at either end all show in it.
#[derive(Clone, Copy, Default)]
pub(super) struct Gap {
    peak: Duration,
    at: Time,
}

impl Gap {
    pub fn note(&mut self, sample: Duration, now: Time) {
        if sample > self.get(now) {
            (self.peak, self.at) = (sample.min(MAX_GAP), now);
        }
    }

    pub fn get(self, now: Time) -> Duration {
        self.peak
            .saturating_sub(now.since(self.at) / DECAY)
            .max(PULSE)
    }
}

/// What a leader asks of a follower with each message. In milliseconds, since a pulse has hundreds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Timing {
    gap: u16,
    promise: u16,
    horizon: u16,
}

/// What a leader of version 0.1, which sends none, counts on.
impl Default for Timing {
    fn default() -> Self {
        Self {
            gap: millis(Duration::from_millis(250)),
            promise: millis(MAX_PROMISE),
            horizon: millis(MAX_PROMISE + MAX_SERVICE_PROMISE),
        }
    }
}

fn millis(duration: Duration) -> u16 {
    u16::try_from(duration.as_millis()).unwrap_or(u16::MAX)
}

impl Timing {
    /// For a leader whose service makes promises of length `service`.
    pub fn new(gap: Duration, service: Duration) -> Self {
        let promise = (Duration::from_millis(550) + 2 * gap).min(MAX_PROMISE);
        Self {
            gap: millis(gap),
            promise: millis(promise),
            // Up to the promise it costs nothing, since no successor comes sooner.
            horizon: millis(promise.max(service + gap)),
        }
    }

    /// How long the follower votes for nobody else.
    pub fn promise(self) -> Duration {
        Duration::from_millis(self.promise.into())
    }

    /// Shorter than the promise, so that clocks may differ in rate by a tenth.
    pub fn lease(self) -> Duration {
        self.promise() * 9 / 10
    }

    /// How long after this message the promises of the leader's service may still run.
    pub fn horizon(self) -> Duration {
        Duration::from_millis(self.horizon.into())
    }

    /// How long the follower waits for a leader that is silent, but may be alive. Safety does not rest on it.
    pub fn election_timeout(self) -> Duration {
        Duration::from_millis(800) + 4 * self.gap()
    }

    /// About the time to ask a majority something.
    pub fn round_trip(self) -> Duration {
        self.gap().saturating_sub(PULSE)
    }

    fn gap(self) -> Duration {
        Duration::from_millis(self.gap.into()).min(MAX_GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_outs_grow_with_the_gap_up_to_their_limits_and_shrink_again() {
        let (mut gap, start) = (Gap::default(), Time::ZERO);
        let times = |gap: Gap, now| {
            let timing = Timing::new(gap.get(now), Duration::ZERO);
            [timing.promise(), timing.election_timeout()].map(millis)
        };
        assert_eq!(times(gap, start), [750, 1200]);
        gap.note(Duration::from_millis(400), start);
        gap.note(PULSE, start);
        assert_eq!(times(gap, start), [1350, 2400]);
        gap.note(Duration::from_secs(60), start);
        assert_eq!(times(gap, start), [1500, 5000]);
        assert_eq!(times(gap, start + Duration::from_secs(31)), [750, 1200]);
    }
}
