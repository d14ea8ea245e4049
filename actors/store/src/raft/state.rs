//! Presents a replica's rows to openraft as its state machine.
//!
//! The rows on disk are their own snapshot, so taking one copies nothing.

use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta,
    StoredMembership,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::log::{StoredLogId, StoredMembers};
use super::{Failure, Seat, Types, failure};
use crate::StoreError;
use crate::disk::{Durability, Op, ReadView, Table};
use crate::replica::group_state::{Command, GroupState};
use crate::replica::machine::StateMachine;
use crate::replica::storage::{RecordKey, ReplicaStorage};
use crate::rows::{Change, Page, Span};

type Meta = SnapshotMeta<Seat, EmptyNode>;

/// How much of the log the rows reflect.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Applied {
    pub last: Option<StoredLogId>,
    #[serde(rename = "roll_at")]
    members_at: Option<StoredLogId>,
    #[serde(rename = "roll")]
    members: StoredMembers,
}

impl Applied {
    pub fn of(storage: &ReplicaStorage, read_view: &ReadView) -> Result<Self, StoreError> {
        Ok(storage
            .get_record(read_view, RecordKey::Applied)?
            .unwrap_or_default())
    }

    fn into_meta(self) -> Meta {
        let last_log_id = self.last.map(LogId::from);
        let last_membership =
            StoredMembership::new(self.members_at.map(LogId::from), self.members.into());
        Meta {
            last_log_id,
            last_membership,
            snapshot_id: last_log_id.map(|id| id.to_string()).unwrap_or_default(),
        }
    }
}

pub(super) fn command_in(Entry { log_id, payload }: Entry<Types>) -> Option<Command> {
    match payload {
        // One that was issued under an earlier lead may build on what is no longer so.
        EntryPayload::Normal(order) if order.term == log_id.leader_id.term => Some(order.command),
        _ => None,
    }
}

/// A replica's state at one entry of its log.
#[derive(Default)]
pub(crate) struct SnapshotImage {
    pub group_state: GroupState,
    /// `None` if the rows are in the receiver's staging table.
    rows: Option<(ReadView, Table)>,
}

impl SnapshotImage {
    pub fn staged(group_state: GroupState) -> Self {
        Self {
            group_state,
            rows: None,
        }
    }

    pub async fn page(&self, span: Span, limit: usize) -> Result<Page, StoreError> {
        let &(ref read_view, table) = self.rows.as_ref().ok_or(StoreError::Closed)?;
        read_view
            .read(move |read_view| read_view.page(table, &span, limit))
            .await
    }
}

#[derive(Clone)]
pub(super) struct RaftAdapter {
    machine: Arc<StateMachine>,
    /// The index of the last entry that the rows reflect.
    pub reached: watch::Sender<u64>,
}

impl RaftAdapter {
    pub fn open(machine: Arc<StateMachine>) -> Result<Self, StoreError> {
        let state = Self {
            machine,
            reached: watch::Sender::new(0),
        };
        state.reach(&state.applied(&state.machine.storage.read_view()?)?);
        Ok(state)
    }

    fn reach(&self, applied: &Applied) {
        self.reached
            .send_replace(applied.last.map_or(0, |id| LogId::from(id).index));
    }

    fn applied(&self, read_view: &ReadView) -> Result<Applied, StoreError> {
        Applied::of(&self.machine.storage, read_view)
    }

    fn snapshot(&self) -> Result<Snapshot<Types>, StoreError> {
        let read_view = self.machine.storage.read_view()?;
        let meta = self.applied(&read_view)?.into_meta();
        let group_state = self
            .machine
            .storage
            .get_record(&read_view, RecordKey::GroupState)?
            .unwrap_or_default();
        Ok(Snapshot {
            meta,
            snapshot: Box::new(SnapshotImage {
                group_state,
                rows: Some((read_view, self.machine.table())),
            }),
        })
    }

    async fn run(&self, entries: Vec<Entry<Types>>) -> Result<Vec<bool>, StoreError> {
        let mut applied = self.applied(&self.machine.storage.read_view()?)?;
        let mut commands = Vec::new();
        for entry in entries {
            applied.last = Some(entry.log_id.into());
            if let EntryPayload::Membership(membership) = &entry.payload {
                (applied.members_at, applied.members) = (applied.last, membership.into());
            }
            commands.push(command_in(entry));
        }
        // The log is synced and can bring these back, so they need not be.
        let note = self
            .machine
            .storage
            .put_record(RecordKey::Applied, &applied);
        let accepted = self
            .machine
            .apply(commands, vec![note], Durability::Lazy)
            .await?;
        self.reach(&applied);
        Ok(accepted)
    }

    async fn install(&self, meta: &Meta, image: SnapshotImage) -> Result<(), StoreError> {
        let membership = &meta.last_membership;
        let applied = Applied {
            last: meta.last_log_id.map(StoredLogId::from),
            members_at: membership.log_id().map(StoredLogId::from),
            members: membership.membership().into(),
        };
        let mut ops = vec![
            self.machine
                .storage
                .put_record(RecordKey::Applied, &applied),
        ];
        if image.rows.is_some() {
            let rows = image.page(Span::ALL, usize::MAX).await?.rows;
            ops.push(Op::Change(
                Table::Staged(self.machine.storage.group),
                Change::replacing(Span::ALL, rows).collect(),
            ));
        }
        self.machine.install(image.group_state, ops).await?;
        self.reach(&applied);
        Ok(())
    }
}

impl RaftSnapshotBuilder<Types> for RaftAdapter {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, Failure> {
        self.snapshot().map_err(failure)
    }
}

impl RaftStateMachine<Types> for RaftAdapter {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogId<Seat>>, StoredMembership<Seat, EmptyNode>), Failure> {
        let meta = self.snapshot().map_err(failure)?.meta;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<bool>, Failure>
    where
        I: IntoIterator<Item = Entry<Types>, IntoIter: Send> + Send,
    {
        self.run(entries.into_iter().collect())
            .await
            .map_err(failure)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<SnapshotImage>, Failure> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &Meta,
        image: Box<SnapshotImage>,
    ) -> Result<(), Failure> {
        self.install(meta, *image).await.map_err(failure)
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, Failure> {
        Ok(Some(self.snapshot().map_err(failure)?)
            .filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
