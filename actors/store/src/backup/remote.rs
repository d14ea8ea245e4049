//! Reads and replaces a shard's rows from any host, beneath the service that uses them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use worldtree_mesh::{ActorKey, Mail};
use worldtree_topology::{HostName, Slice, Slot};

use crate::StoreError;
use crate::disk::{ReadView, Table};
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::layout::LeafKey;
use crate::replica::group_state::Phase;
use crate::replica::{Replica, RestoreMode, RestorePage};
use crate::rows::{PAGE_BYTES, Page, Row, Span};

/// Long enough for an election, and for a page on a slow link.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// A pin keeps the disk from reusing space, so those of a save that has stalled this long are dropped.
pub(super) const PIN_LIFE: Duration = Duration::from_secs(60);

/// The saves that one host serves at a time.
const MAX_SAVES: usize = 16;

/// Shards as they were when a save began, by the number of that save.
#[derive(Default)]
pub(crate) struct Pins(Mutex<BTreeMap<u64, Save>>);

struct Save {
    used: Instant,
    shards: BTreeMap<(LeafKey, Slice), (ReadView, Table)>,
}

impl Pins {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    fn add(
        local: &Arc<LocalStore>,
        save: u64,
        shard: (LeafKey, Slice),
        rows: (ReadView, Table),
    ) -> Option<()> {
        let mut saves = local.pins.0.lock();
        if !saves.contains_key(&save) {
            if saves.len() >= MAX_SAVES {
                return None;
            }
            saves.insert(
                save,
                Save {
                    used: Instant::now(),
                    shards: BTreeMap::new(),
                },
            );
            local.spawn(Self::expire(local.clone(), save));
        }
        saves.get_mut(&save)?.shards.insert(shard, rows);
        Some(())
    }

    async fn expire(local: Arc<LocalStore>, save: u64) {
        while local
            .pins
            .0
            .lock()
            .get(&save)
            .is_some_and(|save| save.used.elapsed() < PIN_LIFE)
        {
            sleep(PIN_LIFE / 4).await;
        }
        local.pins.0.lock().remove(&save);
    }
}

/// The replica that serves `slot` here.
fn server(local: &Arc<LocalStore>, key: LeafKey, slot: Slot) -> Option<Arc<Replica>> {
    local.leaf(key).replicas().into_iter().find(|replica| {
        replica.group().slice.contains(slot)
            && replica.machine.phase() == Phase::Serving
            && replica.term().is_some()
    })
}

/// Asks about the shard that holds `slot`. With `save`, it also keeps its present rows readable.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pin {
    key: LeafKey,
    slot: Slot,
    save: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pinned {
    pub host: HostName,
    pub slice: Slice,
    pub has_rows: bool,
}

impl Mail for Pin {
    const KIND: &'static str = "store.pin";
    type Reply = Pinned;
}

impl Rpc for Pin {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Pinned> {
        let replica = server(&local, self.key, self.slot)?;
        let (read_view, table) = (
            replica.machine.storage.read_view().ok()?,
            replica.machine.table(),
        );
        let (slice, has_rows) = (replica.group().slice, read_view.last(table).ok()?.is_some());
        if let (Some(save), true) = (self.save, has_rows) {
            Pins::add(&local, save, (self.key, slice), (read_view, table))?;
        }
        Some(Pinned {
            host: local.mesh.host().clone(),
            slice,
            has_rows,
        })
    }
}

/// Something to do with the pins of one save.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Read {
    Page {
        save: u64,
        key: LeafKey,
        slice: Slice,
        span: Span,
    },
    Keep {
        save: u64,
    },
    Release {
        save: u64,
    },
}

impl Mail for Read {
    const KIND: &'static str = "store.read";
    const BULK: bool = true;
    type Reply = Page;
}

impl Rpc for Read {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Page> {
        let (read_view, table, span) = {
            let mut saves = local.pins.0.lock();
            let (Self::Page { save, .. } | Self::Keep { save } | Self::Release { save }) = self;
            saves.get_mut(&save)?.used = Instant::now();
            match self {
                Self::Page {
                    key, slice, span, ..
                } => {
                    let (read_view, table) = saves.get(&save)?.shards.get(&(key, slice))?.clone();
                    (read_view, table, span)
                }
                Self::Keep { .. } => return Some(Page::default()),
                Self::Release { .. } => return saves.remove(&save).map(|_| Page::default()),
            }
        };
        read_view
            .read(move |read_view| read_view.page(table, &span, PAGE_BYTES))
            .await
            .ok()
    }
}

/// Replaces the rows in as much of `span` as lies in the shard where it starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Overwrite {
    key: LeafKey,
    span: Span,
    rows: Vec<Row>,
}

impl Mail for Overwrite {
    const KIND: &'static str = "store.overwrite";
    const BULK: bool = true;
    /// That shard's slice.
    type Reply = Slice;
}

impl Rpc for Overwrite {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Slice> {
        self.apply(local, RestoreMode::Replace).await
    }
}

/// Adds the rows that the shard lacks. It is a kind of its own, because version 0.1 would skip a flag and replace.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Merge(Overwrite);

impl Mail for Merge {
    const KIND: &'static str = "store.merge";
    const BULK: bool = true;
    type Reply = Slice;
}

impl Rpc for Merge {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Slice> {
        self.0.apply(local, RestoreMode::Merge).await
    }
}

impl Overwrite {
    async fn apply(mut self, local: Arc<LocalStore>, mode: RestoreMode) -> Option<Slice> {
        let replica = server(&local, self.key, self.span.first_slot())?;
        let slice = replica.group().slice;
        let span = self.span.intersect(&Span::of(slice));
        self.rows.retain(|(key, _)| span.contains(key));
        let (done, stored) = oneshot::channel();
        let store = async {
            replica
                .overwrites
                .send(RestorePage {
                    mode,
                    span,
                    rows: self.rows,
                    done,
                })
                .await
                .ok()?;
            stored.await.ok()
        };
        // Doing it twice does no harm, so the sender may try again, here or at the next leader.
        timeout(TIMEOUT / 2, store).await.ok()?.map(|()| slice)
    }
}

impl LocalStore {
    async fn ask_leader<M: Mail + Clone>(
        &self,
        key: LeafKey,
        slot: Slot,
        mail: M,
    ) -> Result<M::Reply, StoreError> {
        let send = move |host, _, left| {
            self.mesh
                .address(&host, ActorKey::HOST)
                .ask(mail.clone(), left)
        };
        self.route(key, slot, TIMEOUT, send)
            .await
            .map_err(|_| StoreError::Unreachable(self.name_of(key)))
    }

    /// Visits each shard of a leaf, and says which keys it stands for: fewer than its slice has,
    /// if `partitions` changed along the way.
    pub async fn pin(
        self: Arc<Self>,
        key: LeafKey,
        save: Option<u64>,
    ) -> Result<Vec<(Span, Pinned)>, StoreError> {
        let (mut shards, mut unvisited) = (Vec::new(), Some(Span::ALL));
        while let Some(span) = unvisited {
            let slot = span.first_slot();
            let pinned = self.ask_leader(key, slot, Pin { key, slot, save }).await?;
            let (visited, rest) = span.split(Span::of(pinned.slice).to);
            shards.push((visited, pinned));
            unvisited = rest;
        }
        Ok(shards)
    }

    /// Puts `rows` into `span`, in however many shards that takes.
    pub(crate) async fn restore_rows(
        &self,
        (key, mode): (LeafKey, RestoreMode),
        span: Span,
        mut rows: Vec<Row>,
    ) -> Result<(), StoreError> {
        let mut unwritten = Some(span);
        while let Some(span) = unwritten {
            rows.retain(|(key, _)| span.contains(key));
            let mail = Overwrite {
                key,
                span: span.clone(),
                rows: rows.clone(),
            };
            let slot = span.first_slot();
            let slice = match mode {
                RestoreMode::Replace => self.ask_leader(key, slot, mail).await?,
                RestoreMode::Merge => self.ask_leader(key, slot, Merge(mail)).await?,
            };
            unwritten = span.split(Span::of(slice).to).1;
        }
        Ok(())
    }
}
