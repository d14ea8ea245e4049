//! Turns the round trips of probes into one figure for the distance of a host, which jitter does not move.
//!
//! Queues and busy cores only ever add to a round trip. So the figure is the least of the last half
//! minute or more, and changes only when that is clearly another.

use std::time::Duration;

use crate::clock::Time;

const WINDOW: Duration = Duration::from_secs(30);
/// Answers before the first figure, and in each window. A host that is seldom heard keeps its figure.
const MIN_SAMPLES: u32 = 15;
/// A change counts if it is above both.
const TOLERANCE: (f64, Duration) = (0.25, Duration::from_millis(3));

#[derive(Default)]
pub(super) struct Floor {
    /// The least of the window before, and of this one.
    least: [Option<Duration>; 2],
    samples: u32,
    window_began: Time,
    pub figure: Option<Duration>,
}

impl Floor {
    pub fn note(&mut self, round_trip: Duration, now: Time) {
        self.least[1] = self.least[1].into_iter().chain([round_trip]).min();
        self.samples += 1;
        if self.samples < MIN_SAMPLES {
            return;
        }
        let least = self
            .least
            .into_iter()
            .flatten()
            .fold(round_trip, Duration::min);
        let is_other =
            |old: Duration| old.abs_diff(least) > old.mul_f64(TOLERANCE.0).max(TOLERANCE.1);
        if self.figure.is_none_or(is_other) {
            self.figure = Some(least);
        }
        if now.since(self.window_began) >= WINDOW {
            (self.least, self.samples, self.window_began) = ([self.least[1], None], 0, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jitter_and_a_slow_spell_move_nothing_and_a_new_route_does() {
        let (mut floor, mut now) = (Floor::default(), Time::ZERO);
        let mut after = |seconds: u64, base: u64, jitter: u64| {
            for step in 0..seconds * 5 {
                now += Duration::from_millis(200);
                floor.note(Duration::from_millis(base + step * 37 % jitter), now);
            }
            floor.figure.map(|figure| figure.as_millis())
        };
        assert_eq!(after(2, 100, 80), None);
        assert_eq!(after(300, 90, 200), Some(90));
        assert_eq!(after(25, 900, 1), Some(90));
        assert_eq!(after(300, 105, 200), Some(90));
        assert_eq!(after(65, 160, 1), Some(160));
        assert_eq!(after(4, 40, 1), Some(40));
    }
}
