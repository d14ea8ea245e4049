//! What a pool holds, and what leaves it when room is needed. Nothing here touches the disk.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Weak;
use std::time::Duration;

use smallvec::SmallVec;
use worldtree_mesh::WallTime;
use worldtree_policies::{Crowding, Lru, Queues};

use super::{Eviction, Pool, SliceId};
use crate::copy::{DocumentKey, FileId, Published};

/// Evictions that wait to be told to the primary. One that is not told costs it a needless invalidation.
const MAX_UNTOLD: usize = 20_000;

/// What is evicted as one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Item {
    /// With all its copies, and their slices.
    Document(DocumentKey),
    Slice(SliceId),
}

#[derive(Default)]
pub(super) struct Index {
    pub items: Queues<Item, Held>,
    /// Those among the items, in order. The head of each is there too.
    pub slices: BTreeSet<SliceId>,
    /// The documents whose copies are known to expire, by when the last does.
    pub expiries: Lru<DocumentKey, ()>,
    /// Promised to bodies that are being written.
    pub reserved: u64,
    /// No longer counted, and removed before anything more is written.
    pub doomed: Vec<PathBuf>,
    /// Counts the drops of copies. No crash can undo the first `synced` of them.
    pub drops: u64,
    pub synced: u64,
    /// Each with the number of its drop.
    pub untold: VecDeque<(Eviction, u64)>,
    pub crowding: Option<Crowding>,
    /// Nothing is stored before the folder has been read, or once another pool may have taken it over.
    pub open: bool,
    pub closed: bool,
    /// The disk was too full for the folder at the start.
    pub lacks_folder: bool,
}

/// The copies of a document. A slice has none.
#[derive(Default)]
pub(super) struct Held {
    /// With the room that each takes.
    pub files: SmallVec<[(FileId, u64); 1]>,
    pub published: Weak<Published>,
}

impl Index {
    pub fn documents(&self) -> usize {
        self.items.len() - self.slices.len()
    }

    pub fn held(&self, key: DocumentKey) -> Option<&Held> {
        Some(&self.items.get(&Item::Document(key))?.value)
    }

    pub fn edit<T>(
        &mut self,
        key: DocumentKey,
        now: WallTime,
        edit: impl FnOnce(&mut Held) -> T,
    ) -> T {
        let entry = self.items.remove(&Item::Document(key));
        let mut held = entry.map(|entry| entry.value).unwrap_or_default();
        let result = edit(&mut held);
        if held.files.is_empty() {
            self.expiries.remove(&key);
        } else {
            let bytes = held.files.iter().map(|(_, room)| room).sum();
            self.items.insert(Item::Document(key), held, bytes, now);
        }
        result
    }

    /// False if its head is gone, or it is there already.
    pub fn add_slice(&mut self, slice: SliceId, room: u64, now: WallTime) -> bool {
        let has_head = (self.held(slice.document))
            .is_some_and(|held| held.files.iter().any(|(file, _)| *file == slice.head));
        let is_new = has_head && self.slices.insert(slice);
        if is_new {
            self.items
                .insert(Item::Slice(slice), Held::default(), room, now);
            self.touch_slice(slice, now);
        }
        is_new
    }

    /// False if there is no such slice. Its head counts as used after it, since that takes all slices with it.
    pub fn touch_slice(&mut self, slice: SliceId, now: WallTime) -> bool {
        let later = now + Duration::from_millis(1);
        self.items.touch(&Item::Slice(slice), now)
            && self.items.touch(&Item::Document(slice.document), later)
    }
}

impl Pool {
    pub(super) fn doom(&self, index: &mut Index, key: DocumentKey, held: &Held) {
        index.expiries.remove(&key);
        for (file, _) in &held.files {
            index.drops += 1;
            index.doomed.push(self.path(key, *file));
            self.doom_slices(index, key, *file);
        }
    }

    pub(super) fn doom_slices(&self, index: &mut Index, document: DocumentKey, head: FileId) {
        let slice = |number| SliceId {
            document,
            head,
            number,
        };
        let all = Vec::from_iter(index.slices.range(slice(0)..=slice(u64::MAX)).copied());
        all.into_iter()
            .for_each(|slice| self.doom_slice(index, slice));
    }

    /// This need not outlast a crash: a slice that comes back is right if its head is there, and is removed if not.
    pub(super) fn doom_slice(&self, index: &mut Index, slice: SliceId) {
        index.items.remove(&Item::Slice(slice));
        if index.slices.remove(&slice) {
            index.doomed.push(slice.path(&self.folder));
        }
    }

    /// For an item that has been taken from the queues.
    pub(super) fn expel(&self, index: &mut Index, item: Item, held: &Held) {
        let key = match item {
            Item::Slice(slice) => return self.doom_slice(index, slice),
            Item::Document(key) => key,
        };
        // The ticket comes first: a fetch with a lower one then finds its era over, and keeps nothing.
        let eviction = (key, self.ticket());
        if let Some(published) = held.published.upgrade() {
            published.invalidate();
        }
        self.doom(index, key, held);
        if index.untold.len() < MAX_UNTOLD {
            index.untold.push_back((eviction, index.drops));
        }
    }

    /// Evicts until `wanted` more bytes fit. False if they cannot.
    pub(super) fn make_room(&self, index: &mut Index, wanted: u64) -> bool {
        let Some(allowed) = self
            .quota
            .checked_sub(index.reserved.saturating_add(wanted))
            .filter(|_| index.open)
        else {
            return false;
        };
        let excess = index.items.bytes().saturating_sub(allowed);
        let expired = self.evict_expired(index, excess);
        self.evict_unused(index, excess.saturating_sub(expired));
        true
    }

    /// Evicts `wanted` bytes of documents, if so many have expired. Returns how many went.
    pub(super) fn evict_expired(&self, index: &mut Index, wanted: u64) -> u64 {
        let (before, now) = (index.items.bytes(), self.clock.wall());
        while before - index.items.bytes() < wanted
            && index.expiries.earliest().is_some_and(|at| at <= now)
            && let Some((key, _)) = index.expiries.pop(|_, ()| None)
            && let Some(entry) = index.items.remove(&Item::Document(key))
        {
            self.expel(index, Item::Document(key), &entry.value);
        }
        before - index.items.bytes()
    }

    /// The same for the items that are least likely to be used again.
    pub(super) fn evict_unused(&self, index: &mut Index, wanted: u64) -> u64 {
        let last_use = |_: &Item, held: &Held| Some(held.published.upgrade()?.used());
        let before = index.items.bytes();
        while before - index.items.bytes() < wanted
            && let Some(mean_size) = index.items.bytes().checked_div(index.items.len() as u64)
            && let Some((item, entry)) = index.items.pop(last_use)
        {
            index.crowding = Some(Crowding {
                retention: self.clock.wall().since(entry.used()),
                mean_size,
            });
            self.expel(index, item, &entry.value);
        }
        before - index.items.bytes()
    }
}
