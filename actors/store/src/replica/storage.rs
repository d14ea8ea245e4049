//! One replica's part of the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StoreError;
use crate::disk::{Durability, Engine, Op, ReadView, Table};
use crate::layout::GroupId;
use crate::rows::Change;

/// The single records of a replica. The numbers are stored.
#[derive(Clone, Copy)]
pub(crate) enum RecordKey {
    GroupState = 1,
    Applied = 2,
    Vote = 3,
    Purged = 4,
    Forgotten = 5,
}

#[derive(Clone)]
pub(crate) struct ReplicaStorage {
    engine: Engine,
    pub group: GroupId,
    /// Keeps a task that has not yet ended from bringing a deleted table back.
    closed: Arc<AtomicBool>,
}

impl ReplicaStorage {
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

    pub fn read_view(&self) -> Result<ReadView, StoreError> {
        self.check_open()?;
        self.engine.read_view()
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

    fn key(&self, record: RecordKey) -> Vec<u8> {
        [&self.group.0.to_be_bytes()[..], &[record as u8]].concat()
    }

    pub fn put_record(&self, record: RecordKey, value: &impl Serialize) -> Op {
        Op::record(Table::State, self.key(record), value)
    }

    pub fn get_record<T: DeserializeOwned>(
        &self,
        read_view: &ReadView,
        record: RecordKey,
    ) -> Result<Option<T>, StoreError> {
        read_view.record(Table::State, &self.key(record))
    }

    /// The steps that delete the replica.
    pub fn erasure(&self) -> [Op; 5] {
        let spec = Change::Delete(self.group.0.to_be_bytes().to_vec().into());
        let records = [
            RecordKey::GroupState,
            RecordKey::Applied,
            RecordKey::Vote,
            RecordKey::Purged,
            RecordKey::Forgotten,
        ];
        [
            Op::Change(
                Table::State,
                records
                    .map(|record| Change::Delete(self.key(record).into()))
                    .into(),
            ),
            Op::Change(Table::Replicas, vec![spec]),
            Op::Drop(Table::Data(self.group)),
            Op::Drop(Table::Log(self.group)),
            Op::Drop(Table::Staged(self.group)),
        ]
    }
}
