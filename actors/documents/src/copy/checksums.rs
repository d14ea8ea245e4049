//! Finds damage in a body that is read from a pool, before any byte of the damaged block is handed on.
//!
//! A digest of the whole body would show it only at the end, and never in a range.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use worldtree_mesh::{Clock, Time};

/// The bytes under one checksum, and so the least that a reader holds. It is part of the pool's format.
pub(super) const BLOCK: u64 = 64 * 1024;

/// The damaged files that a server has come upon.
pub(crate) struct Damage {
    clock: Clock,
    found: Mutex<Option<(u64, Time)>>,
}

impl Damage {
    pub fn new(clock: Clock) -> Arc<Self> {
        let found = Mutex::default();
        Arc::new(Self { clock, found })
    }

    pub fn note(&self, what: impl std::fmt::Display) {
        tracing::error!("{what} is damaged and is dropped; the documents are fetched again");
        let mut found = self.found.lock();
        *found = Some((found.map_or(1, |(count, _)| count + 1), self.clock.now()));
    }

    /// How many there were, and when the last was found.
    pub fn found(&self) -> Option<(u64, Time)> {
        *self.found.lock()
    }
}

/// The CRC-32 of each block of a body, which may still be growing.
pub(crate) struct Checksums {
    /// The bytes that are covered, and their sums. The last block may be short.
    covered: RwLock<(u64, Vec<u32>)>,
    is_damaged: AtomicBool,
    damage: Arc<Damage>,
}

impl Checksums {
    pub fn new(damage: &Arc<Damage>) -> Arc<Self> {
        Arc::new(Self {
            covered: RwLock::default(),
            is_damaged: AtomicBool::new(false),
            damage: Arc::clone(damage),
        })
    }

    /// From what [`Checksums::to_bytes`] gave for a body of this length.
    pub fn from_bytes(bytes: &[u8], length: u64, damage: &Arc<Damage>) -> Option<Arc<Self>> {
        let sums = Vec::from_iter(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|sum| u32::from_le_bytes(*sum)),
        );
        (sums.len() as u64 == length.div_ceil(BLOCK)).then(|| {
            let checksums = Self::new(damage);
            *checksums.covered.write() = (length, sums);
            checksums
        })
    }

    pub fn to_bytes(&self) -> Bytes {
        let (_, sums) = &*self.covered.read();
        sums.iter().flat_map(|sum| sum.to_le_bytes()).collect()
    }

    /// Covers further bytes, which must be in the file by now.
    pub fn append(&self, mut bytes: &[u8]) {
        let (length, sums) = &mut *self.covered.write();
        while !bytes.is_empty() {
            let filled = *length % BLOCK;
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min((BLOCK - filled) as usize));
            let so_far = sums.pop_if(|_| filled > 0).unwrap_or(0);
            let mut hasher = crc32fast::Hasher::new_with_initial(so_far);
            hasher.update(piece);
            sums.push(hasher.finalize());
            *length += piece.len() as u64;
        }
    }

    /// Whether a read has failed. The copy answers no further request then.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Ordering::Relaxed)
    }

    /// Reads the whole blocks that `range` touches, and returns the range if they are intact.
    /// Any failure of `read` but `WouldBlock` is damage.
    pub fn read(
        &self,
        range: Range<u64>,
        read: impl FnOnce(Range<u64>) -> io::Result<Bytes>,
    ) -> io::Result<Bytes> {
        let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
        let (end, expected) = {
            let (length, sums) = &*self.covered.read();
            let expected = sums.get(blocks.start as usize..blocks.end as usize);
            let Some(expected) = expected.filter(|_| range.end <= *length) else {
                return Err(io::ErrorKind::UnexpectedEof.into());
            };
            ((blocks.end * BLOCK).min(*length), expected.to_vec())
        };
        let start = blocks.start * BLOCK;
        match read(start..end) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            Ok(bytes)
                if bytes
                    .chunks(BLOCK as usize)
                    .map(crc32fast::hash)
                    .eq(expected) =>
            {
                Ok(bytes.slice((range.start - start) as usize..(range.end - start) as usize))
            }
            _ => {
                if !self.is_damaged.swap(true, Ordering::Relaxed) {
                    self.damage.note("the body of a copy");
                }
                Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "the copy is damaged",
                ))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::disk::read_range;

    #[tokio::test]
    async fn a_flipped_bit_fails_the_ranges_that_touch_its_block_and_no_other() {
        let damage = Damage::new(Clock::simulated(Default::default()));
        let body = Vec::from_iter((0..2 * BLOCK + 9).map(|place| (place % 251) as u8));
        let (file, written) = (tempfile::tempfile().unwrap(), Checksums::new(&damage));
        file.write_all_at(&body, 0).unwrap();
        body.chunks(100_001).for_each(|piece| written.append(piece));
        let length = body.len() as u64;
        let checksums = Checksums::from_bytes(&written.to_bytes(), length, &damage).unwrap();
        let is_right = |range: Range<u64>| {
            let read = checksums.read(range.clone(), |blocks| read_range(&file, blocks));
            read.map(|bytes| assert!(bytes == body[range.start as usize..range.end as usize]))
                .is_ok()
        };
        let uncached = checksums.read(0..1, |_| Err(io::ErrorKind::WouldBlock.into()));
        assert!(uncached.is_err());
        assert!(is_right(0..length) && is_right(BLOCK - 1..BLOCK + 1) && !checksums.is_damaged());

        file.write_all_at(&[body[BLOCK as usize] ^ 1], BLOCK)
            .unwrap();
        assert!(is_right(7..BLOCK) && is_right(2 * BLOCK..length));
        assert!(!is_right(0..BLOCK + 1) && !is_right(2 * BLOCK - 1..2 * BLOCK));
        assert!(checksums.is_damaged() && damage.found().unwrap().0 == 1);
    }
}
