//! A resource pool: the disk that one site may use at one server, and the copies on it.
//!
//! Each pool has a folder and a quota of its own, so no site can read another's copies, nor evict them while the disk has room.
//! Methods that touch the disk say that they block; the others are safe on any thread.

mod checksums;
mod draft;
mod layout;
#[cfg(test)]
mod tests;
mod volume;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::io::ErrorKind::{InvalidData, QuotaExceeded, StorageFull, UnexpectedEof};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Semaphore;
use worldtree_mesh::{Clock, WallTime};

pub(crate) use checksums::{Checksums, Damage};
pub(crate) use draft::Draft;
pub(crate) use layout::{DocumentKey, FileId};
pub(crate) use volume::Volume;

use crate::eviction::Queues;
use crate::files::blocking;
use crate::lru::{Lru, footprint};
use crate::replica::{Content, Digest, Record, Slot};
use crate::simulate::Crowding;

/// Evictions that wait to be told to the primary. One that is not told costs it a needless invalidation.
const MAX_UNTOLD: usize = 20_000;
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
    /// Held while files are removed or put in place, so that the disk follows the index in order.
    disk: Mutex<()>,
    tickets: AtomicU64,
    writes: Semaphore,
}

#[derive(Default)]
struct Index {
    documents: Queues<DocumentKey, Held>,
    /// The documents whose copies are known to expire, by when the last does.
    expiries: Lru<DocumentKey, ()>,
    /// Promised to bodies that are being written.
    reserved: u64,
    /// No longer counted, and removed before anything more is written.
    doomed: Vec<PathBuf>,
    /// Counts the drops of files. No crash can undo the first `synced` of them.
    drops: u64,
    synced: u64,
    /// Each with the number of its drop.
    untold: VecDeque<(Eviction, u64)>,
    crowding: Option<Crowding>,
    /// Nothing is stored before the folder has been read, or once another pool may have taken it over.
    open: bool,
    closed: bool,
    /// The disk was too full for the folder at the start.
    lacks_folder: bool,
}

#[derive(Default)]
struct Held {
    /// With the room that each takes.
    files: SmallVec<[(FileId, u64); 1]>,
    slot: Weak<Slot>,
}

impl Index {
    fn edit<T>(&mut self, key: DocumentKey, now: WallTime, edit: impl FnOnce(&mut Held) -> T) -> T {
        let mut held = self
            .documents
            .remove(&key)
            .map(|entry| entry.value)
            .unwrap_or_default();
        let result = edit(&mut held);
        if held.files.is_empty() {
            self.expiries.remove(&key);
        } else {
            let bytes = held.files.iter().map(|(_, room)| room).sum();
            self.documents.insert(key, held, bytes, now);
        }
        result
    }
}

impl Pool {
    pub fn new(folder: PathBuf, quota: u64, volume: Arc<Volume>, clock: Clock) -> Arc<Self> {
        // From the clock, so that tickets and file names go on rising after a restart.
        let tickets = AtomicU64::new(clock.wall().0.saturating_mul(1 << 16));
        Arc::new(Self {
            folder,
            quota,
            volume,
            damage: Damage::new(clock.clone()),
            clock,
            index: Mutex::default(),
            disk: Mutex::default(),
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
        blocking(work).await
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
        for file in found {
            self.tickets
                .fetch_max(file.id.0.saturating_add(1), Ordering::Relaxed);
            index.edit(file.key, file.written.min(now), |held| {
                held.files.push((file.id, footprint(file.length)))
            });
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
        (index.documents.len(), index.documents.bytes())
    }

    pub fn crowding(&self) -> Option<Crowding> {
        let mut index = self.index.lock();
        // A purge or a deployment can empty a pool that was full.
        if index.documents.bytes() + index.reserved < self.quota / 4 {
            index.crowding = None;
        }
        index.crowding
    }

    pub fn has_room(&self, length: u64) -> bool {
        let index = self.index.lock();
        footprint(length)
            <= self
                .quota
                .saturating_sub(index.documents.bytes() + index.reserved)
    }

    pub fn holds(&self, key: DocumentKey) -> bool {
        self.index.lock().documents.get(&key).is_some()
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

    /// Drops a document's files. Invalidate its slot first, or a fetch under way may store another.
    pub fn remove(&self, key: DocumentKey) {
        let mut index = self.index.lock();
        if let Some(entry) = index.documents.remove(&key) {
            self.doom(&mut index, key, &entry.value);
        }
    }

    /// Drops a document, and has the primary told.
    pub fn evict(&self, slot: &Arc<Slot>) {
        let mut index = self.index.lock();
        let files = index
            .documents
            .remove(&slot.key)
            .map(|entry| entry.value.files)
            .unwrap_or_default();
        self.expel(
            &mut index,
            slot.key,
            &Held {
                files,
                slot: Arc::downgrade(slot),
            },
        );
    }

    /// Drops everything.
    pub fn clear(&self) {
        let mut index = self.index.lock();
        while let Some((key, entry)) = index.documents.pop(|_, _| None) {
            self.expel(&mut index, key, &entry.value);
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
    }

    fn doom(&self, index: &mut Index, key: DocumentKey, held: &Held) {
        index.expiries.remove(&key);
        index.drops += held.files.len() as u64;
        index
            .doomed
            .extend(held.files.iter().map(|(id, _)| self.path(key, *id)));
    }

    fn expel(&self, index: &mut Index, key: DocumentKey, held: &Held) {
        // The ticket comes first: a fetch with a lower one then finds its era over, and keeps nothing.
        let eviction = (key, self.ticket());
        if let Some(slot) = held.slot.upgrade() {
            slot.invalidate();
        }
        self.doom(index, key, held);
        if index.untold.len() < MAX_UNTOLD {
            index.untold.push_back((eviction, index.drops));
        }
    }

    /// Evicts documents until `wanted` more bytes fit. False if they cannot.
    fn make_room(&self, index: &mut Index, wanted: u64) -> bool {
        let Some(allowed) = self
            .quota
            .checked_sub(index.reserved.saturating_add(wanted))
            .filter(|_| index.open)
        else {
            return false;
        };
        let excess = index.documents.bytes().saturating_sub(allowed);
        let expired = self.evict_expired(index, excess);
        self.evict_unused(index, excess.saturating_sub(expired));
        true
    }

    /// Evicts `wanted` bytes of documents, if so many have expired. Returns how many went.
    fn evict_expired(&self, index: &mut Index, wanted: u64) -> u64 {
        let (mut freed, now) = (0, self.clock.wall());
        while freed < wanted
            && index.expiries.earliest().is_some_and(|at| at <= now)
            && let Some((key, _)) = index.expiries.pop(|_, ()| None)
            && let Some(entry) = index.documents.remove(&key)
        {
            freed += entry.bytes;
            self.expel(index, key, &entry.value);
        }
        freed
    }

    /// The same for those that are least likely to be used again.
    fn evict_unused(&self, index: &mut Index, wanted: u64) -> u64 {
        let last_use = |_: &DocumentKey, held: &Held| held.slot.upgrade().map(|slot| slot.used());
        let mut freed = 0;
        while freed < wanted
            && let Some(mean_size) =
                (index.documents.bytes()).checked_div(index.documents.len() as u64)
            && let Some((key, entry)) = index.documents.pop(last_use)
        {
            index.crowding = Some(Crowding {
                retention: self.clock.wall().since(entry.used()),
                mean_size,
            });
            freed += entry.bytes;
            self.expel(index, key, &entry.value);
        }
        freed
    }

    /// Whether a crash could bring a dropped copy back.
    pub fn needs_sweeping(&self) -> bool {
        let index = self.index.lock();
        index.synced < index.drops
    }

    /// Removes the files that were dropped. Blocks.
    pub fn sweep(&self) {
        let _disk = self.disk.lock();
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
    pub fn load(&self, slot: &Arc<Slot>) -> Vec<(FileId, Record, Content)> {
        let files = {
            let (mut index, now) = (self.index.lock(), self.clock.wall());
            index.documents.touch(&slot.key, now);
            index.edit(slot.key, now, |held| {
                held.slot = Arc::downgrade(slot);
                held.files.clone()
            })
        };
        let read = |(id, _)| match layout::read(self.path(slot.key, id), &self.damage) {
            Ok((record, content)) if record.document == slot.document => {
                Some((id, record, content))
            }
            other => {
                if other.is_err_and(|error| matches!(error.kind(), InvalidData | UnexpectedEof)) {
                    self.damage
                        .note(format_args!("the copy of {:?}", slot.document));
                }
                self.remove_file(slot.key, id);
                None
            }
        };
        files.into_iter().filter_map(read).collect()
    }

    /// Reads a body without loading its replica. Blocks.
    pub fn peek(&self, key: DocumentKey, digest: Digest) -> Option<Content> {
        let files = self.index.lock().documents.get(&key)?.value.files.clone();
        let mut copies = files
            .into_iter()
            .filter_map(|(id, _)| layout::read(self.path(key, id), &self.damage).ok());
        copies
            .find(|(record, _)| record.digest == Some(digest))
            .map(|(_, content)| content)
    }

    /// Notes the last use of a replica that is being unloaded.
    pub fn touch(&self, key: DocumentKey, used: WallTime) {
        self.index.lock().documents.touch(&key, used);
    }

    /// Notes when the last of a document's copies expires. After a start that is unknown until it is loaded.
    pub fn expires(&self, key: DocumentKey, at: WallTime) {
        let mut index = self.index.lock();
        if index.documents.get(&key).is_some() {
            index.expiries.insert(key, (), 0, at);
        }
    }

    /// Saves the state of a copy over what was stored with its body. Blocks.
    pub fn save(&self, key: DocumentKey, id: FileId, content: &Content, record: Record) {
        let _disk = self.disk.lock();
        if self.index.lock().closed {
            return;
        }
        if layout::rewrite_record(&self.path(key, id), content, record).is_err() {
            self.remove_file(key, id);
        }
    }
}
