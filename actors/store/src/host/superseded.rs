//! Saves what is in a copy that the leaf has gone on without, and then deletes the copy.
//!
//! Such a copy may hold writes that were acknowledged and that no other has. It comes about in two ways.
//!
//! - **The leaf was founded twice.** Say a cut parts `a` from `b`, and an edit on each adds `rome`.
//!   `a` takes the key x and `b`, a moment later, y. At the heal the older history wins, which is
//!   `a`'s. Both began empty, so nothing in `b`'s can be something that `a`'s has deleted. Its rows
//!   are *merged*: `rome` ends with x and y, and where both have a key it keeps the older history's value.
//! - **The leaf was recovered without this copy.** Then both have the rows from before, and a key
//!   that only this copy has may be new here or deleted there. Only the operator can tell, so the
//!   rows are *set aside* in a snapshot file, and `status` names it.
//!
//! The copy stays in the store until that is done, so after a crash it is done again.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use worldtree_mesh::Mail;

use super::LocalStore;
use super::leaf::Leaf;
use super::rpc::Rpc;
use super::survey::TIMEOUT;
use crate::backup::encode_copy;
use crate::disk::Durability;
use crate::layout::{GroupId, LeafKey};
use crate::replica::group_state::Phase;
use crate::replica::storage::ReplicaStorage;
use crate::replica::{ReplicaSpec, RestoreMode, tail};
use crate::rows::{Row, Span, paginate};
use crate::{StoreError, raft};

/// Every wait here is for another host or for room on the disk, and the lookups for these rows fail meanwhile.
const RETRY: Duration = Duration::from_millis(250);

/// Asks a member of a group whose history has lost how far its copy got. It declines until it has stopped that.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct CompareCopies {
    key: LeafKey,
    origin: u64,
    group: GroupId,
}

impl Mail for CompareCopies {
    const KIND: &'static str = "store.compare_copies";
    /// The term and index of its last entry, or `None` if it has no copy.
    type Reply = Option<(u64, u64)>;
}

impl Rpc for CompareCopies {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Self::Reply> {
        let layout = local.leaf(self.key).layout()?;
        let storage = ReplicaStorage::new(local.engine.clone(), self.group);
        (layout.origin < self.origin).then(|| raft::log::last(&storage))
    }
}

pub(super) async fn dispose_of(local: Arc<LocalStore>, leaf: Arc<Leaf>, spec: ReplicaSpec) {
    let storage = ReplicaStorage::new(local.engine.clone(), spec.group.id);
    let copy = SupersededCopy {
        local,
        leaf,
        spec,
        storage,
    };
    // Until its service has started, it is not known how to read the rows.
    while !copy.local.roles().contains(&copy.spec.key.role) {
        sleep(RETRY).await;
    }
    while let Err(error) = copy.save_and_delete().await {
        tracing::debug!(leaf = copy.name(), "a superseded copy waits: {error}");
        sleep(RETRY).await;
    }
    copy.leaf.superseded.lock().remove(&copy.spec.group.id);
    copy.local.progress.send_replace(());
}

struct SupersededCopy {
    local: Arc<LocalStore>,
    leaf: Arc<Leaf>,
    spec: ReplicaSpec,
    storage: ReplicaStorage,
}

impl SupersededCopy {
    fn name(&self) -> String {
        self.local.name_of(self.spec.key)
    }

    async fn save_and_delete(&self) -> Result<(), StoreError> {
        let has_lost = (self.leaf.layout()).is_some_and(|layout| layout.origin != self.spec.origin);
        let is_wanted = !self.local.desired(self.spec.key).0.is_empty();
        let merges = has_lost && self.spec.began_empty && is_wanted;
        if !merges || self.is_best().await? {
            match self.rows().await? {
                // One that was still filling has nothing that its sources lack.
                (rows, phase) if rows.is_empty() || phase == Phase::Filling => {}
                // The successor of a sealed one may have deleted rows since.
                (rows, Phase::Serving) if merges => self.merge(rows).await?,
                (rows, _) => self.set_aside(rows).await?,
            }
        }
        self.storage
            .commit(self.storage.erasure().into(), Durability::Synced)
            .await
    }

    /// Whether this is the copy of its group to merge. One that lags would bring back deleted rows.
    ///
    /// By Raft's rule, the most advanced log has all that the group committed. The other copies
    /// are deleted first, so that none of them is ever left as the best.
    async fn is_best(&self) -> Result<bool, StoreError> {
        let ReplicaSpec {
            key,
            origin,
            ref group,
            ..
        } = self.spec;
        let others = group
            .members
            .iter()
            .filter(|member| member.disk != self.local.disk);
        let others = others.filter(|member| !self.local.is_written_off(&member.host));
        let answers = join_all(others.map(async |member| {
            let mail = CompareCopies {
                key,
                origin,
                group: group.id,
            };
            let last = self.local.ask(&member.host, mail, TIMEOUT).await;
            last.map(|last| last.map(|last| (last, &member.host)))
        }));
        let waiting = || StoreError::Unreachable(self.name());
        let answers: Result<Vec<_>, _> = answers.await.into_iter().collect();
        let own = raft::log::last(&self.storage).map(|last| (last, self.local.mesh.host()));
        match answers.map_err(|_| waiting())?.into_iter().max().flatten() {
            None => Ok(true),
            best if best > own => Ok(false),
            _ => Err(waiting()),
        }
    }

    async fn rows(&self) -> Result<(Vec<Row>, Phase), StoreError> {
        let flatten = self
            .local
            .flatteners
            .lock()
            .get(&self.spec.key.role)
            .copied();
        let (view, storage) = (self.storage.read_view()?, self.storage.clone());
        view.read(move |view| {
            let (rows, phase) = tail::final_rows(&storage, view)?;
            let Some(flatten) = flatten else {
                return Ok((rows, phase));
            };
            let rows = rows
                .into_iter()
                .map(|(key, value)| (key.into(), value.into()));
            let rows = flatten(rows.collect()).map_err(StoreError::Damaged)?;
            let rows = rows
                .into_iter()
                .map(|(key, value)| (key.into(), value.into()));
            Ok((rows.collect(), phase))
        })
        .await
    }

    async fn merge(&self, rows: Vec<Row>) -> Result<(), StoreError> {
        let (key, records) = (self.spec.key, rows.len());
        // The span is open to the end, which tells every shard that it reaches that no page follows.
        let span = Span {
            to: None,
            ..Span::of(self.spec.group.slice)
        };
        for (span, rows) in paginate(span, rows) {
            (self.local)
                .restore_rows((key, RestoreMode::Merge), span, rows)
                .await?;
        }
        tracing::warn!(
            leaf = self.name(),
            role = %key.role,
            records,
            "the leaf was founded twice while hosts were apart; what this host held has been added to it"
        );
        Ok(())
    }

    async fn set_aside(&self, rows: Vec<Row>) -> Result<(), StoreError> {
        let (key, view) = (self.spec.key, self.local.mesh.view());
        let leaf = view.topology.domain(key.leaf);
        let name = leaf.map_or_else(|| key.leaf.to_string(), |leaf| leaf.name.clone());
        let file = format!("{name}-{}-{}.snapshot", key.role, self.spec.group.id);
        let contents = move || encode_copy(key, name, rows);
        self.local.engine.keep_file(file.clone(), contents).await?;
        tracing::warn!(
            leaf = self.name(),
            role = %key.role,
            file,
            "the leaf has gone on without the copy on this host, which is set aside; see `status`"
        );
        Ok(())
    }
}

impl LocalStore {
    /// What `status` says of such copies.
    pub(crate) fn superseded_copies(&self) -> Vec<String> {
        let mut leaves = self.leaves();
        leaves.retain(|leaf| !leaf.superseded.lock().is_empty());
        let waiting = leaves.iter().map(|leaf| {
            format!(
                "a copy of {} ({}) on this host has records that the leaf may lack; they are saved once the leaf serves, its other hosts run and this disk has room",
                self.name_of(leaf.key),
                leaf.key.role
            )
        });
        let kept = self.engine.kept_files().into_iter().map(|file| {
            format!(
                "a leaf went on without its copy on this host, which may have had later writes. `worldtree snapshot restore {}` adds the records that the leaf lacks; delete that file when you no longer need it",
                file.display()
            )
        });
        waiting.chain(kept).collect()
    }
}
