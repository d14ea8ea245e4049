//! The keys that changed while a successor copies a replica, so that it can catch up.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::rows::weight;

/// A successor that falls further behind than this starts its copy again.
const MAX_BYTES: usize = 64 << 20;

/// A change log that nobody has read for this long belongs to a handover that was given up.
const ABANDONED: Duration = Duration::from_secs(60);

/// Keys handed out at a time; their values fill a page or more.
const BATCH: usize = 4096;

pub(crate) struct ChangeLog {
    pub id: u64,
    /// The position of the first of `keys`.
    start: u64,
    keys: VecDeque<Bytes>,
    bytes: usize,
    last_read: Instant,
}

impl ChangeLog {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            start: 0,
            keys: VecDeque::new(),
            bytes: 0,
            last_read: Instant::now(),
        }
    }

    pub fn end(&self) -> u64 {
        self.start + self.keys.len() as u64
    }

    pub fn is_abandoned(&self) -> bool {
        self.last_read.elapsed() > ABANDONED
    }

    pub fn push(&mut self, key: Bytes) {
        self.bytes += weight(&key, &[]);
        self.keys.push_back(key);
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.keys.pop_front()
        {
            self.bytes -= weight(&oldest, &[]);
            self.start += 1;
        }
    }

    /// The next keys from `position`, or `None` if they are forgotten.
    pub fn since(&mut self, position: u64) -> Option<Vec<Bytes>> {
        self.last_read = Instant::now();
        let skipped = usize::try_from(position.checked_sub(self.start)?).ok()?;
        (skipped <= self.keys.len())
            .then(|| self.keys.range(skipped..).take(BATCH).cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_forgets_its_oldest_key_past_64_mib() {
        let (mut change_log, key) = (ChangeLog::new(1), Bytes::from(vec![0; (64 << 10) - 32]));
        (0..1024).for_each(|_| change_log.push(key.clone()));
        assert!(change_log.since(0).is_some());
        change_log.push(Bytes::new());
        assert!(change_log.since(0).is_none() && change_log.since(1).is_some());
    }
}
