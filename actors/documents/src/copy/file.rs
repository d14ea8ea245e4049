//! A body that is in a file, of a pool or of a site's folder, and is read in checked pieces.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};

use super::{Checksums, Readable};
use crate::body::{CHUNK, Chunks};
use crate::disk::{SharedDisk, Stamp, read_range};

/// What shows that the bytes in a file are still those of a body.
#[derive(Clone)]
pub(crate) enum Check {
    /// For a file of a site's folder, which others may write to.
    Stamp(Stamp),
    /// For a file of a pool.
    Checksums(Arc<Checksums>),
}

/// A file that starts with a body.
#[derive(Clone)]
pub(crate) struct FileBody {
    pub path: Arc<PathBuf>,
    pub length: u64,
    pub check: Check,
}

impl FileBody {
    /// Fails if the file is gone or is another version. Blocks.
    pub fn open(self, disk: SharedDisk) -> io::Result<OpenBody> {
        let file = File::open(&*self.path)?;
        let found = file.metadata()?;
        if found.len() < self.length
            || matches!(self.check, Check::Stamp(stamp) if stamp != disk.stamp(&found))
        {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(OpenBody {
            file: Arc::new(file),
            length: self.length,
            check: self.check,
            disk,
        })
    }

    /// The whole body, if it is no more than a chunk, intact, and can be had without waiting.
    pub fn read_cached(&self, disk: &SharedDisk) -> Option<Bytes> {
        let file = (self.length <= CHUNK as u64).then(|| disk.open_cached(&self.path))??;
        let read = |range| {
            disk.read_cached(&file, range)
                .ok_or(io::ErrorKind::WouldBlock.into())
        };
        match &self.check {
            Check::Checksums(checksums) => checksums.read(0..self.length, read).ok(),
            // Unlike a download under way, a new one must not have a file that was only renamed or made private.
            Check::Stamp(stamp) => (read(0..self.length).ok())
                .filter(|_| file.metadata().is_ok_and(|it| disk.stamp(&it) == *stamp)),
        }
    }
}

#[derive(Clone)]
pub(crate) struct OpenBody {
    pub file: Arc<File>,
    pub length: u64,
    pub check: Check,
    pub disk: SharedDisk,
}

impl OpenBody {
    /// Fails if the file was written to or is damaged, so that nobody gets other bytes than the body's. Blocks.
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let read = |range| read_range(&self.file, range);
        let (stamp, bytes) = match &self.check {
            Check::Checksums(checksums) => return checksums.read(range, read),
            Check::Stamp(stamp) => (stamp, read(range)?),
        };
        match stamp.has_same_bytes(self.disk.stamp(&self.file.metadata()?)) {
            true => Ok(bytes),
            false => Err(io::Error::new(
                io::ErrorKind::Interrupted,
                "the file changed while it was being read",
            )),
        }
    }

    /// Reads the start of `range`, up to the next multiple of a chunk, where a block of checksums ends too.
    pub async fn read_chunk(&self, range: Range<u64>) -> io::Result<Bytes> {
        let end = (range.start + 1).next_multiple_of(CHUNK as u64);
        let range = range.start..range.end.min(end);
        let body = self.clone();
        self.disk.blocking(move || body.read(range)).await
    }

    pub fn chunks(self, range: Range<u64>) -> Chunks {
        let next = |(body, range): (Self, Range<u64>)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let chunk = body.read_chunk(range.clone()).await?;
            let rest = range.start + chunk.len() as u64..range.end;
            Ok(Some((chunk, (body, rest))))
        };
        stream::try_unfold((self, range), next).boxed()
    }
}

impl From<OpenBody> for Readable {
    fn from(file: OpenBody) -> Self {
        Self::Ranged {
            length: file.length,
            read: Box::new(move |range| file.clone().chunks(range)),
        }
    }
}
