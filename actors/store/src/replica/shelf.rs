//! One replica's part of the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StoreError;
use crate::disk::{Durability, Engine, Frame, Op, Table};
use crate::layout::GroupId;
use crate::rows::Change;

/// The single records of a replica. The numbers are stored.
#[derive(Clone, Copy)]
pub(crate) enum Note {
    Ledger = 1,
    Applied = 2,
    Vote = 3,
    Purged = 4,
}

#[derive(Clone)]
pub(crate) struct Shelf {
    engine: Engine,
    pub group: GroupId,
    /// Keeps a task that has not yet ended from bringing a deleted table back.
    closed: Arc<AtomicBool>,
}

impl Shelf {
    pub fn new(engine: Engine, group: GroupId) -> Self {
        Self {
            engine,
            group,
            closed: Arc::default(),
        }
    }

    pub async fn commit(&self, ops: Vec<Op>, durability: Durability) -> Result<(), StoreError> {
        self.check_open()?;
        self.engine.commit(ops, durability).await
    }

    pub fn frame(&self) -> Result<Frame, StoreError> {
        self.check_open()?;
        self.engine.frame()
    }

    fn check_open(&self) -> Result<(), StoreError> {
        if self.closed.load(Ordering::SeqCst) {
            Err(StoreError::Ended)
        } else {
            Ok(())
        }
    }

    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
    }

    fn key(&self, note: Note) -> Vec<u8> {
        [&self.group.0.to_be_bytes()[..], &[note as u8]].concat()
    }

    pub fn note(&self, note: Note, value: &impl Serialize) -> Op {
        Op::record(Table::State, self.key(note), value)
    }

    pub fn recall<T: DeserializeOwned>(
        &self,
        frame: &Frame,
        note: Note,
    ) -> Result<Option<T>, StoreError> {
        frame.record(Table::State, &self.key(note))
    }

    /// The steps that delete everything on this shelf.
    pub fn erasure(&self) -> [Op; 4] {
        let notes = [Note::Ledger, Note::Applied, Note::Vote, Note::Purged];
        [
            Op::Change(
                Table::State,
                notes
                    .map(|note| Change::Delete(self.key(note).into()))
                    .into(),
            ),
            Op::Drop(Table::Data(self.group)),
            Op::Drop(Table::Log(self.group)),
            Op::Drop(Table::Staged(self.group)),
        ]
    }
}
