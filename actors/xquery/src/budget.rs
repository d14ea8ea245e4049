//! What one query may spend: time, memory, depth and output. Also its cancellation.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::error::{Error, Result};

/// Ticks between two looks at the clock. A tick stands for some tens of nanoseconds of work.
const TICKS_PER_CHECK: usize = 2048;
/// Bytes of text that count as one tick.
const BYTES_PER_TICK: usize = 16;
/// Stack that one level may use, such as a built-in that compiles a regular expression.
const STACK_MARGIN: usize = 256 << 10;
/// How much stack is added at a time.
const STACK_SEGMENT: usize = 4 << 20;

/// Something that a query can run out of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Time,
    Memory,
    Depth,
    Output,
    /// The host withdrew the query.
    Cancelled,
}

/// The size of each budget.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub time: Duration,
    /// Bytes that the query's own values may take at one time. Its input is not counted.
    pub memory: usize,
    /// Levels of recursion. The stack grows on the heap as needed, on any thread.
    pub depth: usize,
    /// Bytes of serialized result.
    pub output: usize,
}

impl Default for Limits {
    /// Enough for a join over a million tuples; the depth takes some tens of megabytes.
    fn default() -> Self {
        Self {
            time: Duration::from_secs(30),
            memory: 1 << 30,
            depth: 50_000,
            output: 1 << 30,
        }
    }
}

/// Stops a query from another thread.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// The running account of one query.
#[derive(Debug)]
pub struct Budget {
    limits: Limits,
    deadline: Option<Instant>,
    cancel: Cancel,
    fuel: Cell<usize>,
    memory: Arc<Account>,
    depth: Cell<usize>,
}

#[derive(Debug)]
struct Account {
    used: AtomicUsize,
    limit: usize,
}

impl Account {
    fn fits(&self, bytes: usize) -> Result<()> {
        if self.used.load(Relaxed).saturating_add(bytes) <= self.limit {
            return Ok(());
        }
        let message = format!(
            "the query needs more than its {} bytes of memory",
            self.limit
        );
        Err(Error::budget(Resource::Memory, message))
    }
}

impl Budget {
    /// Starts the clock.
    pub fn new(limits: Limits, cancel: Cancel) -> Self {
        Self {
            limits,
            deadline: Instant::now().checked_add(limits.time),
            cancel,
            fuel: Cell::new(TICKS_PER_CHECK),
            memory: Arc::new(Account {
                used: AtomicUsize::new(0),
                limit: limits.memory,
            }),
            depth: Cell::new(0),
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// The levels of recursion that are open now.
    #[inline]
    pub(crate) fn depth(&self) -> usize {
        self.depth.get()
    }

    /// Counts one small step. Every loop whose length the query controls calls this.
    #[inline]
    pub fn tick(&self) -> Result<()> {
        self.ticks(1)
    }

    /// Counts `steps` small steps.
    #[inline]
    pub fn ticks(&self, steps: usize) -> Result<()> {
        match self.fuel.get().checked_sub(steps) {
            Some(left) => {
                self.fuel.set(left);
                Ok(())
            }
            None => self.check(),
        }
    }

    /// Counts one pass over `bytes` of text.
    #[inline]
    pub fn scan(&self, bytes: usize) -> Result<()> {
        self.ticks(1 + bytes / BYTES_PER_TICK)
    }

    /// Looks at the clock and the cancellation flag now. Once it fails, so does every later tick.
    #[cold]
    pub fn check(&self) -> Result<()> {
        self.fuel.set(0);
        if self.cancel.is_cancelled() {
            return Err(Error::budget(
                Resource::Cancelled,
                "the query was cancelled",
            ));
        }
        self.check_time(Instant::now())?;
        self.fuel.set(TICKS_PER_CHECK);
        Ok(())
    }

    fn check_time(&self, now: Instant) -> Result<()> {
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            let message = format!("the query ran for more than its {:?}", self.limits.time);
            return Err(Error::budget(Resource::Time, message));
        }
        Ok(())
    }

    /// Runs one level of a recursion whose depth the query controls, with stack to spare.
    #[inline]
    pub fn nested<T>(&self, level: impl FnOnce() -> Result<T>) -> Result<T> {
        let depth = self.depth.get();
        if depth >= self.limits.depth {
            return Err(Error::budget(
                Resource::Depth,
                "the query nests or recurses too deeply",
            ));
        }
        self.depth.set(depth + 1);
        let result = stacker::maybe_grow(STACK_MARGIN, STACK_SEGMENT, level);
        self.depth.set(depth);
        result
    }

    /// Checks that a value of `bytes` fits beside what is held, without holding it.
    #[inline]
    pub fn fits(&self, bytes: usize) -> Result<()> {
        self.memory.fits(bytes)
    }

    /// Counts `bytes` as used until the result is dropped. Keep it inside the value it pays for.
    pub fn hold(&self, bytes: usize) -> Result<Held> {
        let mut held = Held {
            account: Arc::clone(&self.memory),
            bytes: 0,
        };
        held.grow(bytes)?;
        Ok(held)
    }

    /// Checks the length of the result that has been serialized so far.
    #[inline]
    pub fn check_output(&self, total_bytes: usize) -> Result<()> {
        if total_bytes <= self.limits.output {
            return Ok(());
        }
        let message = format!("the result is larger than {} bytes", self.limits.output);
        Err(Error::budget(Resource::Output, message))
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(Limits::default(), Cancel::default())
    }
}

/// Memory that counts against a budget for as long as this lives.
#[derive(Debug)]
pub struct Held {
    account: Arc<Account>,
    bytes: usize,
}

impl Held {
    /// Holds `bytes` more.
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.account.fits(bytes)?;
        self.account.used.fetch_add(bytes, Relaxed);
        self.bytes += bytes;
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.account.used.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_returns_when_its_holder_is_dropped() {
        let budget = Budget::new(
            Limits {
                memory: 100,
                ..Limits::default()
            },
            Cancel::default(),
        );
        let held = budget.hold(80).unwrap();
        assert_eq!(budget.hold(30).unwrap_err().spent(), Some(Resource::Memory));
        drop(held);
        assert!(budget.hold(100).is_ok());
    }

    #[test]
    fn cancellation_is_seen_and_stays() {
        let cancel = Cancel::default();
        let budget = Budget::new(Limits::default(), cancel.clone());
        cancel.cancel();
        assert!((0..=TICKS_PER_CHECK).any(|_| budget.tick().is_err()));
        assert_eq!(
            budget.tick().unwrap_err().spent(),
            Some(Resource::Cancelled)
        );
    }

    #[test]
    fn the_usual_time_is_30_seconds() {
        let (before, budget, after) = (Instant::now(), Budget::default(), Instant::now());
        assert!(
            budget
                .check_time(before + Duration::from_millis(29_999))
                .is_ok()
        );
        let late = budget.check_time(after + Duration::from_secs(30));
        assert_eq!(late.unwrap_err().spent(), Some(Resource::Time));
    }

    #[test]
    fn the_usual_depth_is_50_000_levels() {
        fn descend(budget: &Budget, levels: usize) -> Result<()> {
            match levels {
                0 => Ok(()),
                _ => budget.nested(|| descend(budget, levels - 1)),
            }
        }
        let spent = |levels| descend(&Budget::default(), levels).map_err(|error| error.spent());
        assert_eq!(
            [spent(50_000), spent(50_001)],
            [Ok(()), Err(Some(Resource::Depth))]
        );
    }
}
