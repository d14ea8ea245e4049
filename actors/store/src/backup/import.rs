//! Starts a new cluster from a snapshot, so that it never serves without it.
//!
//! The host that has the file vetoes the founding of every leaf. Once all hosts have said that they
//! know of none, it writes each leaf's rows into a group of its own. One commit then founds all
//! those leaves, as handovers from these groups to where the topology puts them. So a crash leaves
//! either a cluster that is still new, or one that has the whole snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncSeek, AsyncSeekExt};
use tokio::time::sleep;
use worldtree_mesh::Mail;
use worldtree_topology::{Slice, stable_hash};

use super::format::{Decoder, Part};
use super::{SnapshotError, SnapshotSummary};
use crate::disk::{Durability, Op, Table};
use crate::host::rpc::Rpc;
use crate::host::{LocalStore, new_origin};
use crate::layout::{DiskId, Disks, Group, GroupId, Layout, LeafKey, Member};
use crate::replica::ReplicaSpec;
use crate::replica::group_state::{GroupState, Phase};
use crate::replica::storage::{RecordKey, ReplicaStorage};
use crate::rows::Change;
use crate::{Store, record};

const TIMEOUT: Duration = Duration::from_secs(2);

/// The longest pause before the hosts are asked again.
const PAUSE_MILLIS: u64 = 400;

/// How far this host is with [`Options::restore`](crate::Options::restore).
pub(crate) struct Restoration {
    is_pending: AtomicBool,
    /// Raised before the others are asked, so that of two hosts with a file at most one goes on.
    is_claiming: AtomicBool,
}

impl Restoration {
    pub fn new(is_pending: bool) -> Self {
        Self {
            is_pending: is_pending.into(),
            is_claiming: false.into(),
        }
    }

    pub fn is_pending(&self) -> bool {
        self.is_pending.load(Ordering::SeqCst)
    }
}

/// Asks whether a host knows of any leaf.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Vacancy {}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Occupancy {
    disk: DiskId,
    is_new: bool,
    is_claiming: bool,
}

impl Mail for Vacancy {
    const KIND: &'static str = "store.vacancy";
    type Reply = Occupancy;
}

impl Rpc for Vacancy {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Occupancy> {
        Some(Occupancy {
            disk: local.disk,
            is_claiming: local.restoration.is_claiming.load(Ordering::SeqCst),
            is_new: local.is_new(),
        })
    }
}

impl Store {
    /// Gives a cluster that has never served the data of a snapshot, which is opened only then.
    /// For any other it returns `None`. After an error, the cluster still waits for its snapshot.
    pub async fn restore_if_new<R: AsyncRead + AsyncSeek + Unpin>(
        &self,
        open: impl AsyncFnOnce() -> std::io::Result<R>,
    ) -> Result<Option<SnapshotSummary>, SnapshotError> {
        let local = &self.0;
        let outcome = match local.claim_new_cluster().await {
            Some(disks) => async { self.import(open().await?, &disks).await.map(Some) }.await,
            None => Ok(None),
        };
        let restoration = &local.restoration;
        restoration.is_claiming.store(false, Ordering::SeqCst);
        (restoration.is_pending).store(outcome.is_err(), Ordering::SeqCst);
        local.wake_all();
        outcome
    }

    async fn import(
        &self,
        mut input: impl AsyncRead + AsyncSeek + Unpin,
        disks: &Disks,
    ) -> Result<SnapshotSummary, SnapshotError> {
        let local = &self.0;
        self.inspect(&mut input, &local.mesh.view().topology)
            .await?;
        input.rewind().await?;
        let mut decoder = Decoder::open(input).await?;
        let (mut groups, mut current) = (BTreeMap::new(), None);
        loop {
            match (decoder.next().await?, current) {
                (Part::Rows(rows), Some(key)) => {
                    let group = local.import_group(key);
                    let table = Table::Data(group.id);
                    let leftovers = groups
                        .insert(key, group)
                        .is_none()
                        .then_some(Op::Drop(table));
                    let puts = rows.into_iter().map(|(key, value)| Change::Put(key, value));
                    let ops = leftovers
                        .into_iter()
                        .chain([Op::Change(table, puts.collect())]);
                    local
                        .engine
                        .commit(ops.collect(), Durability::Synced)
                        .await?;
                }
                (Part::Rows(_), None) => {}
                (Part::End, _) => break,
                (part, _) => current = part.target().map(|(key, ..)| key),
            }
        }
        let (mut layouts, mut ops) = (Vec::new(), Vec::new());
        for (key, group) in groups {
            let filled = GroupState {
                phase: Phase::Serving,
                ..GroupState::default()
            };
            ops.push(
                ReplicaStorage::new(local.engine.clone(), group.id)
                    .put_record(RecordKey::GroupState, &filled),
            );
            layouts.push(local.first_layout(key, group, disks));
        }
        for layout in &layouts {
            ops.push(Op::record(Table::Layouts, layout.key.to_bytes(), layout));
            let own = (layout.all_groups()).filter(|group| group.seat_of(local.disk).is_some());
            ops.extend(own.flat_map(|group| {
                ReplicaSpec::new(layout, group)
                    .creation()
                    .collect::<Vec<_>>()
            }));
        }
        local.engine.commit(ops, Durability::Synced).await?;
        let learn = async |layout: &Layout| local.leaf(layout.key).learn(local, layout).await;
        for learned in join_all(layouts.iter().map(learn)).await {
            learned?;
        }
        Ok(decoder.summary)
    }
}

impl LocalStore {
    /// Waits until it is known whether the cluster is new. If so, returns the disks of its hosts.
    async fn claim_new_cluster(&self) -> Option<Disks> {
        let is_claiming = &self.restoration.is_claiming;
        while self.is_new() {
            is_claiming.store(true, Ordering::SeqCst);
            let mut hosts = self.everyone();
            let keys = self.keys();
            hosts.retain(|host| !keys.iter().any(|key| self.is_excused(*key, host)));
            let ask = async |host| (host, self.ask(host, Vacancy {}, TIMEOUT).await);
            let mut disks = Disks::new();
            for (host, answer) in join_all(hosts.iter().map(ask)).await {
                match answer {
                    Ok(answer) if !answer.is_new => return None,
                    Ok(answer) if !answer.is_claiming || host == self.mesh.host() => {
                        disks.insert(host.clone(), answer.disk);
                    }
                    _ => {}
                }
            }
            if disks.len() == hosts.len() {
                return Some(disks);
            }
            is_claiming.store(false, Ordering::SeqCst);
            sleep(Duration::from_millis(
                20 + self.mesh.random() % PAUSE_MILLIS,
            ))
            .await;
        }
        None
    }

    /// The group that a leaf's rows are written into. An attempt that broke off had the same one.
    fn import_group(&self, key: LeafKey) -> Group {
        Group {
            id: GroupId(stable_hash(&record::encode(&(self.disk, key)))),
            born: 1,
            slice: Slice::WHOLE,
            members: vec![Member {
                host: self.mesh.host().clone(),
                disk: self.disk,
            }],
        }
    }

    fn first_layout(&self, key: LeafKey, group: Group, disks: &Disks) -> Layout {
        let here = Layout {
            groups: vec![group],
            ..Layout::unfounded(key, new_origin(&self.mesh)).repeat()
        };
        let placed = here.towards(&self.desired(key), disks, || self.mesh.random());
        placed.unwrap_or(here)
    }
}
