//! A resource pool: the disk that one site may use at one server, and the copies on it.
//!
//! Each pool has a folder and a quota of its own, so no site can read another's copies, nor evict them while the disk has room.
//! Methods that touch the disk say that they block; the others are safe on any thread.

mod draft;
mod index;
mod layout;
mod slices;
#[cfg(test)]
mod tests;
mod volume;

use std::fs::{self, File};
use std::io;
use std::io::ErrorKind::{InvalidData, QuotaExceeded, StorageFull, UnexpectedEof};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use worldtree_mesh::{Clock, WallTime};
use worldtree_policies::{Crowding, footprint};

use index::{Held, Index, Item};
pub(crate) use layout::SliceId;
pub(crate) use volume::Volume;

use crate::copy::{Content, Damage, Digest, DocumentKey, FileId, Published, Record};
use crate::disk::SharedDisk;

/// Copies that are being written after their clients were answered.
const MAX_WRITES: usize = 64;

/// A document that a secondary no longer has, and the ticket that orders this among its fetches.
pub(crate) type Eviction = (DocumentKey, u64);

pub(crate) struct Pool {
    folder: PathBuf,
    quota: u64,
    clock: Clock,
    pub volume: Arc<Volume>,
    pub damage: Arc<Damage>,
    index: Mutex<Index>,
    pub disk: SharedDisk,
    /// Held while files are removed or put in place, so that the disk follows the index in order.
    renaming: Mutex<()>,
    tickets: AtomicU64,
    writes: Semaphore,
}

impl Pool {
    pub fn new(
        folder: PathBuf,
        quota: u64,
        volume: Arc<Volume>,
        disk: SharedDisk,
        clock: Clock,
    ) -> Arc<Self> {
        // From the clock, so that tickets and file names go on rising after a restart.
        let tickets = AtomicU64::new(clock.wall().0.saturating_mul(1 << 16));
        Arc::new(Self {
            folder,
            quota,
            volume,
            damage: Damage::new(clock.clone()),
            clock,
            index: Mutex::default(),
            disk,
            renaming: Mutex::default(),
            tickets,
            writes: Semaphore::new(MAX_WRITES),
        })
    }

    /// Runs disk work that no client waits for, in its turn.
    pub async fn write_behind<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let _turn = self.writes.acquire().await;
        self.disk.blocking(work).await
    }

    /// Waits until all such work so far has begun. Otherwise misses would fill memory faster than a slow disk empties it.
    pub async fn caught_up(&self) {
        drop(self.writes.acquire().await);
    }

    /// Finds what an earlier run left, without opening any of it. Blocks.
    pub fn open(self: &Arc<Self>) -> io::Result<()> {
        let (mut found, lacks_folder) = match layout::scan(&self.folder) {
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => (Vec::new(), true),
            found => (found?, false),
        };
        found.sort_unstable_by_key(|file| file.written);
        let (mut index, now) = (
            Index {
                open: true,
                lacks_folder,
                ..Index::default()
            },
            self.clock.wall(),
        );
        let (copies, slices): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|file| file.slice.is_none());
        for file in copies.into_iter().chain(slices) {
            self.tickets
                .fetch_max(file.id.0.saturating_add(1), Ordering::Relaxed);
            let (room, written) = (footprint(file.length), file.written.min(now));
            match file.slice {
                None => index.edit(file.key, written, |held| held.files.push((file.id, room))),
                Some(slice) if index.add_slice(slice, room, written) => {}
                Some(slice) => index.doomed.push(slice.path(&self.folder)),
            }
        }
        self.make_room(&mut index, 0);
        {
            let mut present = self.index.lock();
            if !present.closed {
                *present = index;
            }
        }
        self.sweep();
        self.volume.enlist(self);
        Ok(())
    }

    /// Stores nothing from now on.
    pub fn close(&self) {
        let mut index = self.index.lock();
        (index.open, index.closed) = (false, true);
    }

    /// A number above all earlier ones.
    pub fn ticket(&self) -> u64 {
        self.tickets.fetch_add(1, Ordering::SeqCst)
    }

    /// The documents on disk, and the room that they take.
    pub fn usage(&self) -> (usize, u64) {
        let index = self.index.lock();
        (index.documents(), index.items.bytes())
    }

    pub fn crowding(&self) -> Option<Crowding> {
        let mut index = self.index.lock();
        // A purge or a deployment can empty a pool that was full.
        if index.items.bytes() + index.reserved < self.quota / 4 {
            index.crowding = None;
        }
        index.crowding
    }

    /// A file in the server's folder, which holds its pool and its other state.
    pub fn beside(&self, name: &str) -> PathBuf {
        self.folder.with_file_name(name)
    }

    pub fn quota(&self) -> u64 {
        self.quota
    }

    pub fn has_room(&self, length: u64) -> bool {
        let index = self.index.lock();
        footprint(length)
            <= self
                .quota
                .saturating_sub(index.items.bytes() + index.reserved)
    }

    pub fn holds(&self, key: DocumentKey) -> bool {
        self.index.lock().held(key).is_some()
    }

    /// Those that are final. The primary must go on telling of the changes of a copy that a crash could bring back.
    pub fn take_evictions(&self) -> Vec<Eviction> {
        let index = &mut *self.index.lock();
        let count = index
            .untold
            .partition_point(|(_, drop)| *drop <= index.synced);
        index
            .untold
            .drain(..count)
            .map(|(eviction, _)| eviction)
            .collect()
    }

    fn path(&self, key: DocumentKey, id: FileId) -> PathBuf {
        layout::path(&self.folder, key, id)
    }

    /// Drops a document's files. Invalidate its published copies first, or a fetch under way may store another.
    pub fn remove(&self, key: DocumentKey) {
        let mut index = self.index.lock();
        if let Some(entry) = index.items.remove(&Item::Document(key)) {
            self.doom(&mut index, key, &entry.value);
        }
    }

    /// Drops a document, and has the primary told.
    pub fn evict(&self, published: &Arc<Published>) {
        let mut index = self.index.lock();
        let files = index
            .items
            .remove(&Item::Document(published.key))
            .map(|entry| entry.value.files)
            .unwrap_or_default();
        self.expel(
            &mut index,
            Item::Document(published.key),
            &Held {
                files,
                published: Arc::downgrade(published),
            },
        );
    }

    /// Drops everything.
    pub fn clear(&self) {
        let mut index = self.index.lock();
        while let Some((item, entry)) = index.items.pop(|_, _| None) {
            self.expel(&mut index, item, &entry.value);
        }
    }

    /// Drops one of a document's copies.
    pub fn remove_file(&self, key: DocumentKey, id: FileId) {
        let mut index = self.index.lock();
        index.edit(key, self.clock.wall(), |held| {
            held.files.retain(|(other, _)| *other != id)
        });
        index.drops += 1;
        index.doomed.push(self.path(key, id));
        self.doom_slices(&mut index, key, id);
    }

    /// Whether a crash could bring a dropped copy back.
    pub fn needs_sweeping(&self) -> bool {
        let index = self.index.lock();
        index.synced < index.drops
    }

    /// Removes the files that were dropped. Blocks.
    pub fn sweep(&self) {
        let _in_order = self.renaming.lock();
        let doomed = std::mem::take(&mut self.index.lock().doomed);
        for path in doomed {
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != io::ErrorKind::NotFound
            {
                tracing::warn!(path = %path.display(), %error, "cannot remove a copy");
            }
        }
    }

    /// Sweeps, and makes sure that no crash brings a dropped copy back. Blocks.
    pub fn sweep_durably(&self) -> io::Result<()> {
        let drops = self.index.lock().drops;
        self.sweep();
        match File::open(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            folder => folder?.sync_all()?,
        }
        let mut index = self.index.lock();
        index.synced = index.synced.max(drops);
        Ok(())
    }

    /// Reads the copies of a replica that is being loaded, and drops the damaged ones. Blocks.
    pub fn load(&self, published: &Arc<Published>) -> Vec<(FileId, Record, Content)> {
        let files = {
            let (mut index, now) = (self.index.lock(), self.clock.wall());
            index.items.touch(&Item::Document(published.key), now);
            index.edit(published.key, now, |held| {
                held.published = Arc::downgrade(published);
                held.files.clone()
            })
        };
        let read = |(id, _)| match layout::read(self.path(published.key, id), id, &self.damage) {
            Ok((record, content)) if record.document == published.document => {
                Some((id, record, content))
            }
            other => {
                if other.is_err_and(|error| matches!(error.kind(), InvalidData | UnexpectedEof)) {
                    self.damage
                        .note(format_args!("the copy of {:?}", published.document));
                }
                self.remove_file(published.key, id);
                None
            }
        };
        files.into_iter().filter_map(read).collect()
    }

    /// Reads a body without loading its replica. Blocks.
    pub fn peek(&self, key: DocumentKey, digest: Digest) -> Option<Content> {
        let files = self.index.lock().held(key)?.files.clone();
        let mut copies = files
            .into_iter()
            .filter_map(|(id, _)| layout::read(self.path(key, id), id, &self.damage).ok());
        copies
            .find(|(record, _)| record.digest == Some(digest))
            .map(|(_, content)| content)
    }

    /// Notes the last use of a replica that is being unloaded.
    pub fn touch(&self, key: DocumentKey, used: WallTime) {
        self.index.lock().items.touch(&Item::Document(key), used);
    }

    /// Notes when the last of a document's copies expires. After a start that is unknown until it is loaded.
    pub fn expires(&self, key: DocumentKey, at: WallTime) {
        let mut index = self.index.lock();
        if index.held(key).is_some() {
            index.expiries.insert(key, (), 0, at);
        }
    }

    /// Saves the state of a copy over what was stored with its body. Blocks.
    pub fn save(&self, key: DocumentKey, id: FileId, content: &Content, record: Record) {
        let _in_order = self.renaming.lock();
        if self.index.lock().closed {
            return;
        }
        if layout::rewrite_record(&self.path(key, id), content, record, &*self.disk).is_err() {
            self.remove_file(key, id);
        }
    }
}
