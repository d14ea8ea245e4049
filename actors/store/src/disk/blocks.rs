//! The file under redb. It checks what is read, and keeps what cannot be written yet.
//!
//! **Reads.** redb verifies its checksums only when it opens a file. A page that rots later would
//! be believed, and the next commit would copy it under a fresh checksum. So the checksum of every
//! block is kept in memory, from when it was written or first read, and each read is held against
//! it. The first read of a live block is the one that redb verifies.
//!
//! **Writes.** After one failed write redb refuses all work, reads included. So it is told of no
//! failure. What it asks for is kept in order, and reads see it. The writer thread acknowledges
//! nothing until [`Blocks::catch_up`] has stored all that. A crash meanwhile leaves the file as a
//! crash at the failed write would have.

use std::io::{self, ErrorKind};
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};
use tokio::sync::watch;

use crate::StoreError;

/// The size of redb's smallest page. Only its header is read or written in smaller pieces.
const BLOCK: u64 = 4096;

/// In the place of a block's checksum until there is one.
const UNKNOWN: u32 = 0;

#[derive(Clone, Debug)]
enum Step {
    Write(u64, Bytes),
    SetLen(u64),
    Sync,
}

#[derive(Clone, Debug)]
pub(super) struct Blocks {
    file: Arc<dyn StorageBackend>,
    state: Arc<Mutex<State>>,
    /// The first failure that only opening the store anew can get past.
    pub broken: watch::Sender<Option<StoreError>>,
}

/// No I/O happens under its lock. redb never reads a page while it changes that page.
#[derive(Debug)]
struct State {
    len: u64,
    checksums: Vec<u32>,
    /// Every step since the last sync that worked. After a failed sync the kernel may have dropped
    /// any of those writes, so all are made again.
    backlog: Vec<Step>,
    /// The file lacks part of the backlog.
    is_behind: bool,
}

impl Blocks {
    /// Nothing is written before the first [`Self::catch_up`], so a store that is refused stays as it was.
    pub fn new(file: Arc<dyn StorageBackend>) -> Result<Self, BackendError> {
        let state = State {
            len: file.len()?,
            checksums: Vec::new(),
            backlog: Vec::new(),
            is_behind: true,
        };
        Ok(Self {
            file,
            state: Arc::new(state.into()),
            broken: watch::Sender::new(None),
        })
    }

    pub fn break_down(&self, error: StoreError) -> StoreError {
        self.broken.send_if_modified(|first| {
            let is_first = first.is_none();
            first.get_or_insert_with(|| error.clone());
            is_first
        });
        self.broken.borrow().clone().unwrap_or(error)
    }

    /// Stores what the file lacks. Call it on the thread that commits.
    pub fn catch_up(&self) -> io::Result<()> {
        let mut done = 0;
        loop {
            let step = {
                let mut state = self.state.lock();
                state.is_behind &= done < state.backlog.len();
                if !state.is_behind {
                    return Ok(());
                }
                state.backlog[done].clone()
            };
            self.carry_out(&step)?;
            done += 1;
            if let Step::Sync = step {
                self.state.lock().backlog.drain(..std::mem::take(&mut done));
            }
        }
    }

    fn carry_out(&self, step: &Step) -> Result<(), BackendError> {
        match step {
            Step::Write(offset, data) => self.file.write(*offset, data),
            Step::SetLen(len) => self.file.set_len(*len),
            Step::Sync => self.file.sync_data(),
        }
    }

    fn take(&self, step: Step) -> Result<(), BackendError> {
        let earlier = {
            let mut state = self.state.lock();
            state.note(&step);
            if state.is_behind {
                state.backlog.push(step);
                return Ok(());
            }
            state.backlog.len()
        };
        let failed = self.carry_out(&step).is_err();
        let mut state = self.state.lock();
        state.is_behind |= failed;
        match step {
            Step::Sync if !failed => drop(state.backlog.drain(..earlier)),
            step => state.backlog.push(step),
        }
        Ok(())
    }

    /// Reads what the file will hold once it has caught up.
    fn read_ahead(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let end = offset + out.len() as u64;
        let (len, missing): (_, Vec<_>) = {
            let state = self.state.lock();
            let touches = |step: &&Step| match step {
                Step::Write(at, data) => *at < end && offset < at + data.len() as u64,
                Step::SetLen(_) => true,
                Step::Sync => false,
            };
            let backlog = state.backlog.iter().take_while(|_| state.is_behind);
            (state.len, backlog.filter(touches).cloned().collect())
        };
        if end > len {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        if missing.is_empty() {
            return self.file.read(offset, out);
        }
        let place = |at: u64| (at.clamp(offset, end) - offset) as usize;
        let (stored, beyond) = out.split_at_mut(place(self.file.len()?));
        beyond.fill(0);
        if !stored.is_empty() {
            self.file.read(offset, stored)?;
        }
        for step in missing {
            match step {
                Step::Write(at, data) => {
                    let part = &mut out[place(at)..place(at + data.len() as u64)];
                    part.copy_from_slice(&data[offset.saturating_sub(at) as usize..][..part.len()]);
                }
                Step::SetLen(len) => out[place(len)..].fill(0),
                Step::Sync => {}
            }
        }
        Ok(())
    }

    fn check(&self, offset: u64, data: &[u8]) -> Result<(), String> {
        for (block, checksum) in checksums(offset, data) {
            let mut state = self.state.lock();
            match state.checksum(block) {
                known @ &mut UNKNOWN => *known = checksum,
                known if *known == checksum => {}
                _ => {
                    let at = block * BLOCK;
                    return Err(format!("the block at byte {at} is not what was written"));
                }
            }
        }
        Ok(())
    }
}

/// The number and checksum of each block that `data` covers whole.
fn checksums(offset: u64, data: &[u8]) -> impl Iterator<Item = (u64, u32)> {
    let first = offset.div_ceil(BLOCK);
    let aligned = data.get((first * BLOCK - offset) as usize..);
    let blocks = aligned.unwrap_or_default().chunks_exact(BLOCK as usize);
    (first..).zip(blocks.map(|block| crc32fast::hash(block).max(UNKNOWN + 1)))
}

impl State {
    fn checksum(&mut self, block: u64) -> &mut u32 {
        let block = block as usize;
        if block >= self.checksums.len() {
            self.checksums.resize(block + 1, UNKNOWN);
        }
        &mut self.checksums[block]
    }

    fn forget(&mut self, bytes: Range<u64>) {
        for block in bytes.start / BLOCK..bytes.end.div_ceil(BLOCK) {
            *self.checksum(block) = UNKNOWN;
        }
    }

    fn note(&mut self, step: &Step) {
        match step {
            Step::Write(offset, data) => {
                self.forget(*offset..offset + data.len() as u64);
                for (block, checksum) in checksums(*offset, data) {
                    *self.checksum(block) = checksum;
                }
            }
            Step::SetLen(len) => {
                self.len = *len;
                self.checksums.truncate((len / BLOCK) as usize);
            }
            Step::Sync => {}
        }
    }
}

type Locked<T> = Result<T, BackendError>;

impl StorageBackend for Blocks {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let read = self.read_ahead(offset, out);
        read.map_err(|error| format!("byte {offset} cannot be read: {error}"))
            .and_then(|()| self.check(offset, out))
            .map_err(|cause| io::Error::other(self.break_down(StoreError::Damaged(cause))).into())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.take(Step::SetLen(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.take(Step::Sync)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.take(Step::Write(offset, Bytes::copy_from_slice(data)))
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Locked<bool> {
        self.file.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Locked<bool> {
        self.file.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Locked<()> {
        self.file.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Locked<()> {
        self.file.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Locked<()> {
        self.file.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Locked<bool> {
        self.file.query_lock_range(start, end)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use redb::backends::InMemoryBackend;

    use super::*;

    /// Takes `room` more steps. A failed sync forgets the writes before it, as Linux may.
    #[derive(Debug, Default)]
    struct Scarce {
        synced: InMemoryBackend,
        unsynced: Mutex<Vec<(u64, Vec<u8>)>>,
        room: AtomicU32,
    }

    impl Scarce {
        fn spend(&self) -> io::Result<()> {
            let less = |room: u32| room.checked_sub(1);
            let spent = self
                .room
                .try_update(Ordering::SeqCst, Ordering::SeqCst, less);
            spent.map(drop).map_err(|_| ErrorKind::StorageFull.into())
        }
    }

    impl StorageBackend for Scarce {
        fn len(&self) -> Result<u64, BackendError> {
            self.synced.len()
        }

        fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
            let mut all = contents(&self.synced);
            for (at, data) in &*self.unsynced.lock() {
                all[*at as usize..][..data.len()].copy_from_slice(data);
            }
            out.copy_from_slice(&all[offset as usize..][..out.len()]);
            Ok(())
        }

        fn set_len(&self, len: u64) -> Result<(), BackendError> {
            self.spend()?;
            self.synced.set_len(len)
        }

        fn sync_data(&self) -> Result<(), BackendError> {
            let writes = std::mem::take(&mut *self.unsynced.lock());
            self.spend()?;
            (writes.iter()).try_for_each(|(at, data)| self.synced.write(*at, data))
        }

        fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
            self.spend()?;
            self.unsynced.lock().push((offset, data.to_vec()));
            Ok(())
        }
    }

    fn contents(file: &impl StorageBackend) -> Vec<u8> {
        let mut all = vec![0; file.len().unwrap() as usize];
        file.read(0, &mut all).unwrap();
        all
    }

    fn work(file: &impl StorageBackend) {
        file.set_len(3 * BLOCK).unwrap();
        file.write(BLOCK, &[1; 8192]).unwrap();
        file.write(0, &[2; 320]).unwrap();
        file.sync_data().unwrap();
        file.set_len(2 * BLOCK).unwrap();
        file.set_len(5 * BLOCK).unwrap();
        file.write(3 * BLOCK, &[3; 4096]).unwrap();
        file.write(100, &[4; 5000]).unwrap();
        file.sync_data().unwrap();
    }

    #[test]
    fn wherever_the_disk_fills_up_reads_go_on_and_all_is_stored_later() {
        let model = InMemoryBackend::new();
        work(&model);
        for room in 0..=9 {
            let file = Arc::new(Scarce::default());
            let blocks = Blocks::new(file.clone()).unwrap();
            blocks.catch_up().unwrap();
            file.room.store(room, Ordering::SeqCst);
            work(&blocks);
            assert_eq!(blocks.catch_up().is_ok(), room == 9);
            assert!(contents(&blocks) == contents(&model), "room for {room}");
            file.room.store(100, Ordering::SeqCst);
            blocks.catch_up().unwrap();
            assert!(
                contents(&file.synced) == contents(&model),
                "room for {room}"
            );
            assert!(blocks.state.lock().backlog.is_empty());
        }
    }

    #[test]
    fn a_block_that_changes_after_it_was_written_or_read_is_damage() {
        for was_written in [true, false] {
            let file = Arc::new(InMemoryBackend::new());
            file.set_len(2 * BLOCK).unwrap();
            let blocks = Blocks::new(file.clone()).unwrap();
            blocks.catch_up().unwrap();
            match was_written {
                true => blocks.write(BLOCK, &[0; 4096]).unwrap(),
                false => drop(contents(&blocks)),
            }
            file.write(BLOCK + 7, &[1]).unwrap();
            assert!(blocks.read(BLOCK, &mut [0; 4096]).is_err());
            let found = blocks.broken.borrow().clone();
            assert!(matches!(found, Some(StoreError::Damaged(_))));
        }
    }
}
