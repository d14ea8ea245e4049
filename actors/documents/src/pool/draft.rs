//! A copy that is being written. Room is made before each write, so the quota holds at every moment.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use tempfile::TempPath;

use super::layout::{self, DRAFT_PREFIX};
use super::{Checksums, FileId, Pool};
use crate::files::{Check, OpenBody};
use crate::lru::footprint;
use crate::replica::{Content, MAX_RESIDENT_BODY, Record, Slot};

/// Dropping it removes the file and gives back the room.
pub(crate) struct Draft {
    pool: Arc<Pool>,
    announced: Option<u64>,
    file: Option<(Arc<File>, TempPath)>,
    checksums: Arc<Checksums>,
    written: u64,
    reserved: u64,
}

impl Pool {
    /// A draft for a body of the announced length, unless that can never fit.
    pub fn draft(self: &Arc<Self>, announced: Option<u64>) -> Option<Draft> {
        let fits = announced.is_none_or(|length| footprint(length.saturating_add(1)) <= self.quota);
        fits.then(|| Draft {
            pool: Arc::clone(self),
            announced,
            file: None,
            checksums: Checksums::new(&self.damage),
            written: 0,
            reserved: 0,
        })
    }
}

impl Draft {
    /// Writes more of the body, and returns the file to read it from. Blocks.
    pub fn append(&mut self, chunks: &[Bytes]) -> io::Result<OpenBody> {
        let file = self.append_with_trailer(chunks, 0)?;
        chunks.iter().for_each(|chunk| self.checksums.append(chunk));
        Ok(OpenBody {
            file,
            length: self.written,
            check: Check::Checksums(Arc::clone(&self.checksums)),
        })
    }

    /// The last `trailer` bytes are no part of the body.
    fn append_with_trailer(&mut self, chunks: &[Bytes], trailer: u64) -> io::Result<Arc<File>> {
        let length = self.written + chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        // A body of unknown length may be endless, and must not push out everything else before that shows.
        let endless = self.announced.is_none()
            && length - trailer > MAX_RESIDENT_BODY.max(self.pool.quota / 2);
        if endless || !self.reserve(footprint(length.max(self.announced.unwrap_or(0)))) {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let (volume, rest) = (
            Arc::clone(&self.pool.volume),
            self.announced.unwrap_or(0).saturating_sub(length),
        );
        let _room =
            (volume.grant(length - self.written, rest)).ok_or(io::ErrorKind::StorageFull)?;
        self.write(chunks).inspect_err(|error| {
            tracing::warn!(folder = %self.pool.folder.display(), %error, "cannot store a copy; it is served without being kept");
        })
    }

    fn reserve(&mut self, total: u64) -> bool {
        let Some(more) = total.checked_sub(self.reserved).filter(|more| *more > 0) else {
            return true;
        };
        let mut index = self.pool.index.lock();
        if !self.pool.make_room(&mut index, more) {
            return false;
        }
        index.reserved += more;
        self.reserved = total;
        drop(index);
        self.pool.sweep();
        true
    }

    fn write(&mut self, chunks: &[Bytes]) -> io::Result<Arc<File>> {
        let (file, _) = match &mut self.file {
            Some(open) => open,
            none => {
                if self.pool.index.lock().lacks_folder {
                    fs::create_dir_all(&self.pool.folder)?;
                }
                let (file, path) = tempfile::Builder::new()
                    .prefix(DRAFT_PREFIX)
                    .tempfile_in(&self.pool.folder)?
                    .into_parts();
                none.insert((Arc::new(file), path))
            }
        };
        for chunk in chunks {
            (&**file).write_all(chunk)?;
            self.written += chunk.len() as u64;
        }
        Ok(Arc::clone(file))
    }

    /// Writes the rest and makes it a copy of `slot`'s document, unless that was invalidated after `era`. Blocks.
    pub fn commit(
        mut self,
        mut rest: Vec<Bytes>,
        record: Record,
        slot: &Arc<Slot>,
        era: u64,
    ) -> io::Result<(FileId, Content)> {
        let outdated = || io::Error::other("the document changed while it was being fetched");
        if slot.era() != era {
            return Err(outdated());
        }
        // A small body is written in one piece with its trailer, and is never read but whole.
        let length = self.written + rest.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        if length > MAX_RESIDENT_BODY {
            self.append(&std::mem::take(&mut rest))?;
        }
        let trailer = layout::trailer(record, Some(&self.checksums))?;
        let trailer_bytes = trailer.len() as u64;
        rest.push(trailer.into());
        let file = self.append_with_trailer(&rest, trailer_bytes)?;
        crate::simulated_disk::date(&file)?;
        // A small body is checked against its digest when it is loaded. A large one must not outrun its data.
        if self.written > MAX_RESIDENT_BODY {
            file.sync_data()?;
        }
        let (pool, id) = (Arc::clone(&self.pool), FileId(self.pool.ticket()));
        let _disk = pool.disk.lock();
        {
            let mut index = pool.index.lock();
            if slot.era() != era || !index.open {
                return Err(outdated());
            }
            index.reserved -= std::mem::take(&mut self.reserved);
            index.edit(slot.key, pool.clock.wall(), |held| {
                held.files.push((id, footprint(self.written)));
                held.slot = Arc::downgrade(slot);
            });
        }
        let path = pool.path(slot.key, id);
        if let Some((_, draft)) = self.file.take() {
            draft
                .persist(&path)
                .inspect_err(|_| pool.remove_file(slot.key, id))?;
        }
        let content = Content::File {
            path: Arc::new(path),
            length,
            check: Check::Checksums(Arc::clone(&self.checksums)),
        };
        Ok((id, content))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.file = None;
        self.pool.index.lock().reserved -= self.reserved;
    }
}
