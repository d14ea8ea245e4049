//! The pauses between attempts at something that keeps failing.

use std::time::Duration;

/// Pauses that double from a first one up to a longest one. It reads no clock, so pure state machines use it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    failures: u32,
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            failures: 0,
        }
    }

    /// Counts a failure, and gives the pause that is to follow it.
    pub fn next_pause(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        self.pause_after(self.failures)
    }

    /// The pause after this many failures in a row, for a caller that keeps the count itself.
    pub fn pause_after(&self, failures: u32) -> Duration {
        let Some(doublings) = failures.checked_sub(1) else {
            return Duration::ZERO;
        };
        let pause = self.first.saturating_mul(2u32.saturating_pow(doublings));
        pause.min(self.longest)
    }

    /// Forgets the failures, as after a success.
    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_start_over_after_a_reset() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        let pauses = [(); 5].map(|()| backoff.next_pause().as_secs());
        assert_eq!(pauses, [1, 2, 4, 5, 5]);
        backoff.reset();
        assert_eq!(backoff.next_pause().as_secs(), 1);
        let pauses = [0, 3, u32::MAX].map(|failures| backoff.pause_after(failures).as_secs());
        assert_eq!(pauses, [0, 4, 5]);
    }
}
