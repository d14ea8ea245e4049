//! Decides how far a stream's sender may run ahead of its reader. This bounds the receiving host's memory.
//!
//! A window must cover what the reader takes in a round trip, or the stream waits for credit. But all of
//! it is in memory if the reader then stalls. So it starts small, follows the reader's speed, and takes
//! what it grows by from one budget for the whole host.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

/// Both sides know it, so most bodies cross without any credit. It is also the least.
pub(super) const FIRST_WINDOW: u64 = 256 << 10;
/// What all the windows of a host may have above their first size.
const BUDGET: u64 = 64 << 20;
/// No window grows past this many times what is left of the budget, so stalled streams cannot hold it all.
const SHARE: u64 = 2;
/// Added to the round trip, for the turns that tasks wait at both ends.
const SLACK: Duration = Duration::from_millis(4);

/// How much of [`BUDGET`] is in use.
#[derive(Default)]
pub(super) struct Budget(AtomicU64);

impl Budget {
    /// Takes up to `wanted` more for a window that has `held`.
    fn take(&self, held: u64, wanted: u64) -> u64 {
        let mut granted = 0;
        let add = |used: u64| {
            let most = (BUDGET - used + held) / SHARE;
            granted = wanted.min(most.saturating_sub(held));
            Some(used + granted)
        };
        let _ = (self.0).fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
        granted
    }

    fn give_back(&self, held: u64) {
        self.0.fetch_sub(held, Ordering::Relaxed);
    }
}

pub(super) struct Window {
    budget: Arc<Budget>,
    /// Its size above [`FIRST_WINDOW`].
    growth: u64,
    /// What the reader had taken at the last credit, and when that was.
    taken: u64,
    credited: Instant,
}

impl Window {
    pub fn new(budget: Arc<Budget>, now: Instant) -> Self {
        Self {
            budget,
            growth: 0,
            taken: 0,
            credited: now,
        }
    }

    fn size(&self) -> u64 {
        FIRST_WINDOW + self.growth
    }

    pub fn has_grown(&self) -> bool {
        self.growth > 0
    }

    /// The weight up to which the sender may send. It never falls.
    pub fn limit(&self) -> u64 {
        self.taken + self.size()
    }

    /// What the reader must have taken for the next credit: a quarter of the window more.
    pub fn next_credit_at(&self) -> u64 {
        self.taken + self.size() / 4
    }

    /// Moves the limit on, now that the reader has `taken` this much in all.
    ///
    /// The window grows while the reader would use it up in two round trips, and shrinks while that would take eight.
    pub fn advance(&mut self, taken: u64, round_trip: Duration, now: Instant) {
        let (step, round_trip) = (taken - self.taken, round_trip + SLACK);
        let lasts = (now - self.credited).mul_f64(self.size() as f64 / step as f64);
        if lasts < 2 * round_trip {
            self.growth += self.budget.take(self.growth, 2 * step);
        } else if lasts > 8 * round_trip {
            let spare = self.growth.min(step / 2);
            self.growth -= spare;
            self.budget.give_back(spare);
        }
        (self.taken, self.credited) = (taken, now);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.budget.give_back(self.growth);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(100);

    /// Lets the reader take a hundred credits' worth at this many bytes a second.
    fn read(window: &mut Window, rate: f64) {
        for _ in 0..100 {
            let (taken, limit) = (window.next_credit_at(), window.limit());
            let time = Duration::from_secs_f64((taken - window.taken) as f64 / rate);
            window.advance(taken, ROUND_TRIP, window.credited + time);
            assert!(window.limit() > limit);
        }
    }

    #[test]
    fn a_window_follows_its_reader_up_and_down() {
        let mut window = Window::new(Arc::default(), Instant::now());
        read(&mut window, 20e6);
        assert!((4_000_000..7_000_000).contains(&window.size()));
        read(&mut window, 1e5);
        assert_eq!(window.size(), 256 << 10);
    }

    #[test]
    fn windows_share_one_budget_and_give_it_back() {
        let budget = Arc::new(Budget::default());
        let windows = [(); 3].map(|()| {
            let mut window = Window::new(Arc::clone(&budget), Instant::now());
            read(&mut window, 1e10);
            window
        });
        assert_eq!(windows.each_ref().map(|it| it.growth >> 20), [32, 16, 8]);
        drop(windows);
        assert_eq!(budget.0.load(Ordering::Relaxed), 0);
    }
}
