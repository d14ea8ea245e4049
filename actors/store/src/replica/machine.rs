//! Applies commands to a replica's rows and group state, with or without Raft above it.

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::change_log::ChangeLog;
use super::group_state::{Command, GroupState, Phase};
use super::storage::{RecordKey, ReplicaStorage};
use crate::StoreError;
use crate::disk::{Durability, Op, Table};
use crate::rows::Change;

pub(crate) struct StateMachine {
    pub storage: ReplicaStorage,
    pub group_state: watch::Sender<GroupState>,
    pub change_log: Mutex<Option<ChangeLog>>,
    turn: tokio::sync::Mutex<()>,
}

impl StateMachine {
    pub fn open(storage: ReplicaStorage) -> Result<Self, StoreError> {
        let group_state = storage
            .get_record(&storage.read_view()?, RecordKey::GroupState)?
            .unwrap_or_default();
        Ok(Self {
            storage,
            group_state: watch::Sender::new(group_state),
            change_log: Mutex::default(),
            turn: Default::default(),
        })
    }

    pub fn phase(&self) -> Phase {
        self.group_state.borrow().phase
    }

    pub fn table(&self) -> Table {
        Table::Data(self.storage.group)
    }

    /// Commits `commands` together with `ops`, and says which were accepted. A `None` stands for
    /// one that was refused already.
    ///
    /// Callers must let this finish, or the disk would run ahead of the group state and the change log.
    pub async fn apply(
        &self,
        commands: Vec<Option<Command>>,
        mut ops: Vec<Op>,
        durability: Durability,
    ) -> Result<Vec<bool>, StoreError> {
        let _turn = self.turn.lock().await;
        let mut group_state = self.group_state.borrow().clone();
        let mut changes = Vec::new();
        let mut run =
            |command: Option<Command>| group_state.apply(command?).map(|more| changes.extend(more));
        let accepted = commands
            .into_iter()
            .map(|command| run(command).is_some())
            .collect();

        let amended = group_state != *self.group_state.borrow();
        if amended {
            ops.push(self.storage.put_record(RecordKey::GroupState, &group_state));
        }
        // A change log may be started during the commit, so the keys are needed either way.
        let keys = changed_keys(&changes);
        if !changes.is_empty() {
            ops.push(Op::Change(self.table(), changes));
        }
        self.storage.commit(ops, durability).await?;

        // In this order: whoever sees the seal must find every key in the change log.
        self.record(keys);
        if amended {
            self.group_state.send_replace(group_state);
        }
        Ok(accepted)
    }

    /// Puts the staged rows and `group_state` in the place of all this replica had.
    pub async fn install(
        &self,
        group_state: GroupState,
        mut ops: Vec<Op>,
    ) -> Result<(), StoreError> {
        let _turn = self.turn.lock().await;
        ops.push(Op::Rename(Table::Staged(self.storage.group), self.table()));
        ops.push(self.storage.put_record(RecordKey::GroupState, &group_state));
        self.storage.commit(ops, Durability::Synced).await?;
        self.record(None);
        self.group_state.send_replace(group_state);
        Ok(())
    }

    /// Without keys the change log is no longer complete, and its readers start again.
    fn record(&self, keys: Option<Vec<Bytes>>) {
        let mut change_log = self.change_log.lock();
        match (change_log.as_mut(), keys) {
            (Some(change_log), Some(keys)) if !change_log.is_abandoned() => {
                keys.into_iter().for_each(|key| change_log.push(key));
            }
            _ => *change_log = None,
        }
    }
}

fn changed_keys(changes: &[Change]) -> Option<Vec<Bytes>> {
    let key = |change: &Change| match change {
        Change::Put(key, _) | Change::Delete(key) => Some(key.clone()),
        Change::Clear(_) => None,
    };
    changes.iter().map(key).collect()
}
