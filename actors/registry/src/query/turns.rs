//! Lets queries in, first come first served, so that a flood waits at the door and costs nothing there.
//!
//! A refused client asks again at once, and refusing many thousands takes the cores from the queries. So the queue is
//! long. The pool has room for four jobs of each query that is let in, so only
//! those over more partitions can be refused half done.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::api::RegistryError;

/// Far more than there are threads, since most of a query's time may be spent waiting for other hosts.
const MAX_UNDER_WAY: usize = 1024;
/// The memory of those that wait: their texts, and this much more for each.
const MAX_WAITING_BYTES: usize = 128 << 20;
const BYTES_EACH: usize = 4 << 10;

pub(super) struct Turns {
    under_way: Semaphore,
    waiting_bytes: Semaphore,
}

impl Default for Turns {
    fn default() -> Self {
        Self {
            under_way: Semaphore::new(MAX_UNDER_WAY),
            waiting_bytes: Semaphore::new(MAX_WAITING_BYTES),
        }
    }
}

impl Turns {
    /// For a query of so many bytes. It waits half of its `time` at most, so that the rest is worth beginning.
    pub async fn take(
        &self,
        bytes: usize,
        time: Duration,
    ) -> Result<SemaphorePermit<'_>, RegistryError> {
        if let Ok(turn) = self.under_way.try_acquire() {
            return Ok(turn);
        }
        let room = u32::try_from(bytes + BYTES_EACH).ok();
        let room = room.and_then(|room| self.waiting_bytes.try_acquire_many(room).ok());
        let _room = room.ok_or(RegistryError::Busy)?;
        let turn = timeout(time / 2, self.under_way.acquire()).await;
        turn.ok().and_then(Result::ok).ok_or(RegistryError::Busy)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::task::unconstrained;
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn beyond_1024_they_wait_in_order_within_128_mib_and_half_their_time() {
        let turns = Turns::default();
        let ask = |bytes| Box::pin(unconstrained(turns.take(bytes, Duration::from_secs(30))));
        let mut running = Vec::from_iter((0..1024).map(|_| ask(0).now_or_never().unwrap()));
        assert!(running.iter().all(Result::is_ok));
        let (began, mut waiting) = (Instant::now(), [0, (128 << 20) - 2 * 4096].map(ask));
        assert!(waiting.iter_mut().all(|it| it.now_or_never().is_none()));
        assert!(ask(0).now_or_never().unwrap().is_err());

        running.pop();
        let [first, second] = waiting;
        let (second, first) = (second.await, first.await);
        assert!(first.is_ok() && second.is_err());
        assert_eq!(began.elapsed().as_secs(), 15);
    }
}
