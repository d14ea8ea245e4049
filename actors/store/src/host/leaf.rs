//! What one host knows of one leaf, and the replicas that this makes it keep.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::sync::{MutexGuard, Notify, watch};
use worldtree_topology::{HostName, Slice};

use super::LocalStore;
use super::consent::Consent;
use super::superseded;
use crate::disk::{Durability, Op, Table};
use crate::layout::{DiskId, Group, GroupId, Layout, LeafKey};
use crate::replica::group_state::Phase;
use crate::replica::{Replica, ReplicaSpec};
use crate::{StoreError, Tenure};

pub(crate) struct Leaf {
    pub key: LeafKey,
    pub tenures: watch::Sender<Vec<Tenure>>,
    /// The newest decided layout that this host has stored.
    layout: watch::Sender<Option<Arc<Layout>>>,
    replicas: Mutex<BTreeMap<GroupId, Arc<Replica>>>,
    /// The copies on this disk that the layout has no use for, until they are merged or set aside.
    pub(super) superseded: Mutex<BTreeSet<GroupId>>,
    /// Held while the layout or the set of replicas changes.
    changing: tokio::sync::Mutex<()>,
    pub(super) woken: Notify,
    /// This host is asking whether it may found the leaf.
    pub(super) claiming: AtomicBool,
    /// The operator has been told that the leaf is kept though the topology lacks it.
    pub(super) is_unlisted: AtomicBool,
    /// The operator's word to go on without some copies, and a number for its last renewal.
    pub(super) consent: Mutex<Option<(u64, Arc<Consent>)>>,
    /// The host that last answered for each partition.
    pub(super) hints: Mutex<BTreeMap<Slice, HostName>>,
}

impl Leaf {
    pub fn new(key: LeafKey) -> Self {
        let (tenures, layout, replicas, changing, woken, claiming, is_unlisted, consent, hints) =
            Default::default();
        Self {
            key,
            superseded: Mutex::default(),
            tenures,
            layout,
            replicas,
            changing,
            woken,
            claiming,
            is_unlisted,
            consent,
            hints,
        }
    }

    /// Has the leaf's reconciler look at it again.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    pub fn layout(&self) -> Option<Arc<Layout>> {
        self.layout.borrow().clone()
    }

    pub fn is_founded(&self) -> bool {
        self.layout().is_some_and(|layout| layout.head().is_some())
    }

    /// Waits until the layout passes `test`.
    pub async fn until(&self, test: impl Fn(&Layout) -> bool) {
        // The sender is in `self`, so this cannot fail.
        let _ = self
            .layout
            .subscribe()
            .wait_for(move |layout| layout.as_deref().is_some_and(&test))
            .await;
    }

    pub fn replica(&self, group: GroupId) -> Option<Arc<Replica>> {
        self.replicas.lock().get(&group).cloned()
    }

    /// Whether this host has no copy of the leaf, not even one that it has yet to merge.
    pub fn is_empty(&self) -> bool {
        self.replicas.lock().is_empty() && self.superseded.lock().is_empty()
    }

    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.lock().values().cloned().collect()
    }

    /// Takes in a decided layout, if it is newer, and makes and deletes replicas to suit it.
    pub async fn learn(
        self: &Arc<Self>,
        local: &Arc<LocalStore>,
        layout: &Layout,
    ) -> Result<(), StoreError> {
        let is_news = || self.layout().is_none_or(|known| layout.supersedes(&known));
        if layout.key != self.key || !is_news() {
            return Ok(());
        }
        let _changing = self.begin_change(local).await?;
        if !is_news() {
            return Ok(());
        }
        let mut ops = vec![Op::record(Table::Layouts, self.key.to_bytes(), layout)];
        let mut obsolete = self.replicas();
        obsolete.retain(|replica| !replica.spec.belongs_with(layout));
        let mut kept = Vec::new();
        for replica in obsolete {
            let id = replica.group().id;
            if is_superfluous(&replica, layout, local.disk) {
                ops.extend(replica.machine.storage.erasure());
            } else {
                self.superseded.lock().insert(id);
                kept.push(replica.spec.clone());
            }
            self.replicas.lock().remove(&id);
            replica.stop();
        }
        let mut specs = self.missing(local, layout, layout.all_groups());
        ops.extend(specs.iter().flat_map(ReplicaSpec::creation));
        local.engine.commit(ops, Durability::Synced).await?;
        specs.extend(kept);
        self.resume(local, layout.clone(), specs)
    }

    /// Makes this host's replicas for a proposed layout, so that they can start copying.
    pub async fn prepare(
        self: &Arc<Self>,
        local: &Arc<LocalStore>,
        proposal: &Layout,
    ) -> Result<(), StoreError> {
        let _changing = self.begin_change(local).await?;
        // A replica is deleted only under a layout of its own epoch or a later one. So this check
        // keeps a late message from making it anew, without the votes that it had cast.
        let is_open =
            |known: Arc<Layout>| known.origin == proposal.origin && known.epoch < proposal.epoch;
        let specs = self.missing(local, proposal, proposal.newcomers());
        if specs.is_empty() || proposal.key != self.key || !self.layout().is_some_and(is_open) {
            return Ok(());
        }
        let ops = specs.iter().flat_map(ReplicaSpec::creation).collect();
        local.engine.commit(ops, Durability::Synced).await?;
        specs
            .into_iter()
            .try_for_each(|spec| self.start(local, spec))
    }

    /// Other hosts keep asking, and their requests must not pile up behind a disk that is full.
    async fn begin_change(&self, local: &LocalStore) -> Result<MutexGuard<'_, ()>, StoreError> {
        if local.engine.is_stalled() {
            return Err(StoreError::Busy);
        }
        Ok(self.changing.lock().await)
    }

    /// Puts a stored layout into effect.
    pub fn resume(
        self: &Arc<Self>,
        local: &Arc<LocalStore>,
        layout: Layout,
        specs: Vec<ReplicaSpec>,
    ) -> Result<(), StoreError> {
        let layout = Arc::new(layout);
        let before = self.layout.send_replace(Some(layout.clone()));
        local.digests.lock().replace(before.as_deref(), &layout);
        for spec in specs {
            if spec.belongs_with(&layout) {
                self.start(local, spec)?;
            } else {
                self.superseded.lock().insert(spec.group.id);
                local.spawn(superseded::dispose_of(local.clone(), self.clone(), spec));
            }
        }
        self.hints
            .lock()
            .retain(|slice, _| layout.all_groups().any(|group| group.slice == *slice));
        self.wake();
        local.progress.send_replace(());
        Ok(())
    }

    fn missing<'a>(
        &self,
        local: &LocalStore,
        layout: &Layout,
        groups: impl Iterator<Item = &'a Group>,
    ) -> Vec<ReplicaSpec> {
        let missing = groups.filter(|group| {
            group.seat_of(local.disk).is_some() && self.replica(group.id).is_none()
        });
        missing
            .map(|group| ReplicaSpec::new(layout, group))
            .collect()
    }

    fn start(
        self: &Arc<Self>,
        local: &Arc<LocalStore>,
        spec: ReplicaSpec,
    ) -> Result<(), StoreError> {
        let (replica, driver) = Replica::open(local, self, spec)?;
        self.replicas.lock().insert(replica.group().id, replica);
        // Not tied to the store's stop, which it follows by itself, so that it can shut Raft down.
        local.mesh.spawn_consensus(driver);
        Ok(())
    }
}

/// Whether a replica that `layout` has no use for can be deleted. One that was never handed over
/// may hold the only copy of something: its host was cut off, or its volume was not mounted for a while.
fn is_superfluous(replica: &Replica, layout: &Layout, disk: DiskId) -> bool {
    let is_unsealed_sole = replica.is_sole() && replica.machine.phase() == Phase::Serving;
    let is_passed_over = is_unsealed_sole || layout.has_passed_over(replica.group(), disk);
    replica.spec.origin == layout.origin && !(is_passed_over && layout.head().is_some())
}
