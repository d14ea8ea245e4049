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

use super::log::{Mark, Roll};
use super::{Failure, Seat, Types, failure};
use crate::StoreError;
use crate::disk::{Durability, Frame, Op, Table};
use crate::replica::ledger::{Command, Ledger};
use crate::replica::machine::Machine;
use crate::replica::shelf::{Note, Shelf};
use crate::rows::{Change, Page, Span};

type Meta = SnapshotMeta<Seat, EmptyNode>;

/// How much of the log the rows reflect.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Applied {
    pub last: Option<Mark>,
    roll_at: Option<Mark>,
    roll: Roll,
}

impl Applied {
    pub fn of(shelf: &Shelf, frame: &Frame) -> Result<Self, StoreError> {
        Ok(shelf.recall(frame, Note::Applied)?.unwrap_or_default())
    }

    fn into_meta(self) -> Meta {
        let last_log_id = self.last.map(LogId::from);
        let last_membership =
            StoredMembership::new(self.roll_at.map(LogId::from), self.roll.into());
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
pub(crate) struct Image {
    pub ledger: Ledger,
    /// `None` if the rows are in the receiver's staging table.
    rows: Option<(Frame, Table)>,
}

impl Image {
    pub fn staged(ledger: Ledger) -> Self {
        Self { ledger, rows: None }
    }

    pub async fn page(&self, span: Span, limit: usize) -> Result<Page, StoreError> {
        let &(ref frame, table) = self.rows.as_ref().ok_or(StoreError::Closed)?;
        frame
            .read(move |frame| frame.page(table, &span, limit))
            .await
    }
}

#[derive(Clone)]
pub(super) struct State {
    machine: Arc<Machine>,
    /// The index of the last entry that the rows reflect.
    pub reached: watch::Sender<u64>,
}

impl State {
    pub fn open(machine: Arc<Machine>) -> Result<Self, StoreError> {
        let state = Self {
            machine,
            reached: watch::Sender::new(0),
        };
        state.reach(&state.applied(&state.machine.shelf.frame()?)?);
        Ok(state)
    }

    fn reach(&self, applied: &Applied) {
        self.reached
            .send_replace(applied.last.map_or(0, |mark| LogId::from(mark).index));
    }

    fn applied(&self, frame: &Frame) -> Result<Applied, StoreError> {
        Applied::of(&self.machine.shelf, frame)
    }

    fn snapshot(&self) -> Result<Snapshot<Types>, StoreError> {
        let frame = self.machine.shelf.frame()?;
        let meta = self.applied(&frame)?.into_meta();
        let ledger = self
            .machine
            .shelf
            .recall(&frame, Note::Ledger)?
            .unwrap_or_default();
        Ok(Snapshot {
            meta,
            snapshot: Box::new(Image {
                ledger,
                rows: Some((frame, self.machine.table())),
            }),
        })
    }

    async fn run(&self, entries: Vec<Entry<Types>>) -> Result<Vec<bool>, StoreError> {
        let mut applied = self.applied(&self.machine.shelf.frame()?)?;
        let mut commands = Vec::new();
        for entry in entries {
            applied.last = Some(entry.log_id.into());
            if let EntryPayload::Membership(membership) = &entry.payload {
                (applied.roll_at, applied.roll) = (applied.last, membership.into());
            }
            commands.push(command_in(entry));
        }
        // The log is synced and can bring these back, so they need not be.
        let note = self.machine.shelf.note(Note::Applied, &applied);
        let accepted = self
            .machine
            .apply(commands, vec![note], Durability::Lazy)
            .await?;
        self.reach(&applied);
        Ok(accepted)
    }

    async fn install(&self, meta: &Meta, image: Image) -> Result<(), StoreError> {
        let membership = &meta.last_membership;
        let applied = Applied {
            last: meta.last_log_id.map(Mark::from),
            roll_at: membership.log_id().map(Mark::from),
            roll: membership.membership().into(),
        };
        let mut ops = vec![self.machine.shelf.note(Note::Applied, &applied)];
        if image.rows.is_some() {
            let rows = image.page(Span::ALL, usize::MAX).await?.rows;
            ops.push(Op::Change(
                Table::Staged(self.machine.shelf.group),
                Change::replacing(Span::ALL, rows).collect(),
            ));
        }
        self.machine.install(image.ledger, ops).await?;
        self.reach(&applied);
        Ok(())
    }
}

impl RaftSnapshotBuilder<Types> for State {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, Failure> {
        self.snapshot().map_err(failure)
    }
}

impl RaftStateMachine<Types> for State {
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

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<Image>, Failure> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, image: Box<Image>) -> Result<(), Failure> {
        self.install(meta, *image).await.map_err(failure)
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, Failure> {
        Ok(Some(self.snapshot().map_err(failure)?)
            .filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
