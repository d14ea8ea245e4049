//! A copy that is being written. Room is made before each write, so the quota holds at every moment.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tempfile::TempPath;
use worldtree_policies::footprint;

use super::layout::{self, DRAFT_PREFIX};
use super::{Pool, SliceId};
use crate::copy::{
    Check, Checksums, FileBody, FileId, MAX_RESIDENT_BODY, OpenBody, Published, Record, Spool,
};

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

impl Spool for Draft {
    async fn spool(mut self, chunks: Vec<Bytes>) -> io::Result<(Self, OpenBody)> {
        let pool = Arc::clone(&self.pool);
        let append = move || self.append(&chunks).map(|file| (self, file));
        pool.write_behind(append).await
    }
}

impl Draft {
    /// Writes more of the body, and returns the file to read it from. Blocks.
    fn append(&mut self, chunks: &[Bytes]) -> io::Result<OpenBody> {
        let file = self.append_with_trailer(chunks, 0)?;
        chunks.iter().for_each(|chunk| self.checksums.append(chunk));
        Ok(OpenBody {
            file,
            length: self.written,
            check: Check::Checksums(Arc::clone(&self.checksums)),
            disk: Arc::clone(&self.pool.disk),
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
            (volume.reserve(length - self.written, rest)).ok_or(io::ErrorKind::StorageFull)?;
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

    /// Writes the rest of the body, and what `trailer` makes of its checksums. Returns the body's length. Blocks.
    fn finish(
        &mut self,
        mut rest: Vec<Bytes>,
        trailer: impl FnOnce(&Checksums) -> io::Result<Bytes>,
    ) -> io::Result<u64> {
        let length = self.written + rest.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        if self.written > 0 {
            // Readers use the checksums already, so those must not run ahead of the file.
            self.append(&std::mem::take(&mut rest))?;
        }
        rest.iter().for_each(|chunk| self.checksums.append(chunk));
        let trailer = trailer(&self.checksums)?;
        let trailer_bytes = trailer.len() as u64;
        rest.push(trailer);
        let file = self.append_with_trailer(&rest, trailer_bytes)?;
        self.pool.disk.date(&file)?;
        // A small body is checked whole when it is loaded. A large one must not outrun its data.
        if length > MAX_RESIDENT_BODY {
            file.sync_data()?;
        }
        Ok(length)
    }

    fn persist(&mut self, path: &Path) -> io::Result<()> {
        let (_, draft) = self.file.take().ok_or(io::ErrorKind::NotFound)?;
        Ok(draft.persist(path)?)
    }

    /// Writes the rest and makes it a copy of a document, unless that was invalidated after `era`. Blocks.
    pub fn commit(
        mut self,
        rest: Vec<Bytes>,
        record: Record,
        published: &Arc<Published>,
        era: u64,
    ) -> io::Result<(FileId, FileBody)> {
        if published.era() != era {
            return Err(outdated());
        }
        let length = self.finish(rest, |sums| Ok(layout::trailer(record, Some(sums))?.into()))?;
        let (pool, id) = (Arc::clone(&self.pool), FileId(self.pool.ticket()));
        let _in_order = pool.renaming.lock();
        {
            let mut index = pool.index.lock();
            if published.era() != era || !index.open {
                return Err(outdated());
            }
            index.reserved -= std::mem::take(&mut self.reserved);
            index.edit(published.key, pool.clock.wall(), |held| {
                held.files.push((id, footprint(self.written)));
                held.published = Arc::downgrade(published);
            });
        }
        let path = pool.path(published.key, id);
        self.persist(&path)
            .inspect_err(|_| pool.remove_file(published.key, id))?;
        let body = FileBody {
            path: Arc::new(path),
            length,
            check: Check::Checksums(Arc::clone(&self.checksums)),
        };
        Ok((id, body))
    }

    /// Writes the rest and makes it a slice, unless its head is gone. Blocks.
    pub fn commit_slice(mut self, rest: Vec<Bytes>, slice: SliceId) -> io::Result<()> {
        self.finish(rest, |sums| Ok(sums.to_bytes()))?;
        let pool = Arc::clone(&self.pool);
        let (_in_order, path) = (pool.renaming.lock(), slice.path(&pool.folder));
        {
            let mut index = pool.index.lock();
            if !index.open || !index.add_slice(slice, footprint(self.written), pool.clock.wall()) {
                return Err(outdated());
            }
            index.reserved -= std::mem::take(&mut self.reserved);
            // A slice comes back under its old name, and takes the place of a file that is still to be removed.
            index.doomed.retain(|doomed| *doomed != path);
        }
        self.persist(&path)
            .inspect_err(|_| pool.remove_slice(slice))
    }
}

fn outdated() -> io::Error {
    io::Error::other("the document changed while it was being fetched")
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.file = None;
        self.pool.index.lock().reserved -= self.reserved;
    }
}
