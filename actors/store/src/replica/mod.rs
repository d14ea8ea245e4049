//! This host's copy of one group's rows.

mod change_log;
pub mod copy;
pub mod group_state;
mod lead;
pub mod machine;
pub mod storage;
pub mod tail;
pub mod tenure;

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};
use worldtree_topology::HostName;

use self::group_state::Command;
use self::machine::StateMachine;
use self::storage::ReplicaStorage;
use crate::StoreError;
use crate::disk::{Durability, Op, Table};
use crate::host::LocalStore;
use crate::host::leaf::Leaf;
use crate::layout::{Group, Layout, LeafKey};
use crate::raft::{self, Consensus};
use crate::rows::{Row, Span};

/// What a replica is, fixed when it is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ReplicaSpec {
    pub key: LeafKey,
    pub origin: u64,
    /// As in its [`Layout`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub began_empty: bool,
    pub group: Group,
    /// The groups that it copies from.
    pub sources: Vec<Group>,
}

impl ReplicaSpec {
    pub fn new(layout: &Layout, group: &Group) -> Self {
        let sources = layout
            .sources
            .iter()
            .filter(|source| source.slice.overlaps(group.slice));
        Self {
            key: layout.key,
            origin: layout.origin,
            began_empty: layout.began_empty,
            group: group.clone(),
            sources: sources.cloned().collect(),
        }
    }

    /// Whether `layout` has this replica's group, or a later layout may have it.
    pub fn belongs_with(&self, layout: &Layout) -> bool {
        self.origin == layout.origin
            && (self.group.born > layout.epoch
                || layout.all_groups().any(|group| group.id == self.group.id))
    }

    pub fn record(&self) -> Op {
        Op::record(
            Table::Replicas,
            self.group.id.0.to_be_bytes().to_vec(),
            self,
        )
    }

    /// The steps that make a new, empty replica.
    pub fn creation(&self) -> impl Iterator<Item = Op> {
        let first_entry =
            (self.group.members.len() > 1).then(|| raft::log::first_entry(&self.group));
        std::iter::once(self.record()).chain(first_entry)
    }
}

/// What becomes of the rows that a shard has where others are put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RestoreMode {
    Replace,
    /// They stay, and only the keys that it lacks are added.
    Merge,
}

/// Rows from a snapshot or another history, for the keys in `span`.
pub(crate) struct RestorePage {
    pub mode: RestoreMode,
    pub span: Span,
    pub rows: Vec<Row>,
    pub done: oneshot::Sender<()>,
}

pub(crate) struct Replica {
    pub spec: ReplicaSpec,
    pub machine: Arc<StateMachine>,
    /// Set once Raft runs, and never in a sole copy.
    pub consensus: OnceLock<Consensus>,
    /// The term in which this replica leads and has applied all that came before.
    leading: Mutex<Option<u64>>,
    /// Filling, and nothing but the latest changes is left to copy.
    pub caught_up: AtomicBool,
    pub copied_bytes: AtomicU64,
    pub overwrites: mpsc::Sender<RestorePage>,
    stopped: watch::Sender<bool>,
}

impl Replica {
    /// Opens a stored replica. It does nothing until the returned future runs.
    pub fn open(
        local: &Arc<LocalStore>,
        leaf: &Arc<Leaf>,
        spec: ReplicaSpec,
    ) -> Result<(Arc<Self>, impl Future<Output = ()> + Send + use<>), StoreError> {
        let (overwrites, inbox) = mpsc::channel(1);
        let replica = Arc::new(Self {
            machine: Arc::new(StateMachine::open(ReplicaStorage::new(
                local.engine.clone(),
                spec.group.id,
            ))?),
            spec,
            consensus: OnceLock::new(),
            leading: Mutex::default(),
            caught_up: false.into(),
            copied_bytes: 0.into(),
            overwrites,
            stopped: watch::Sender::new(false),
        });
        let driver = lead::Driver {
            local: local.clone(),
            leaf: leaf.clone(),
            replica: replica.clone(),
        };
        Ok((replica, driver.run(inbox)))
    }

    pub fn group(&self) -> &Group {
        &self.spec.group
    }

    pub fn is_sole(&self) -> bool {
        self.group().members.len() == 1
    }

    /// The term in which this replica leads, if no other can be leading now.
    pub fn term(&self) -> Option<u64> {
        let term = *self.leading.lock();
        term.filter(|&term| {
            self.consensus
                .get()
                .is_none_or(|consensus| consensus.lease.holds(term))
        })
    }

    /// The other host that this replica has lately heard from as its leader.
    pub fn leader(&self) -> Option<&HostName> {
        Some(
            &self
                .group()
                .members
                .get(self.consensus.get()?.followed()?)?
                .host,
        )
    }

    /// Has the group carry out `command`, unless this replica has stopped leading since `term`.
    pub async fn commit(&self, term: u64, command: Command) -> Result<(), StoreError> {
        let accepted = match self.consensus.get() {
            Some(consensus) => consensus.commit(term, command).await,
            None => {
                self.machine
                    .apply(vec![Some(command)], Vec::new(), Durability::Synced)
                    .await?
                    == [true]
            }
        };
        if accepted {
            Ok(())
        } else {
            Err(StoreError::Ended)
        }
    }

    pub fn stop(&self) {
        self.machine.storage.close();
        self.stopped.send_replace(true);
    }
}
