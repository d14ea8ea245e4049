//! Applies commands to a replica's rows and ledger, with or without Raft above it.

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::journal::Journal;
use super::ledger::{Command, Ledger, Phase};
use super::shelf::{Note, Shelf};
use crate::StoreError;
use crate::disk::{Durability, Op, Table};
use crate::rows::Change;

pub(crate) struct Machine {
    pub shelf: Shelf,
    pub ledger: watch::Sender<Ledger>,
    pub journal: Mutex<Option<Journal>>,
    turn: tokio::sync::Mutex<()>,
}

impl Machine {
    pub fn open(shelf: Shelf) -> Result<Self, StoreError> {
        let ledger = shelf
            .recall(&shelf.frame()?, Note::Ledger)?
            .unwrap_or_default();
        Ok(Self {
            shelf,
            ledger: watch::Sender::new(ledger),
            journal: Mutex::default(),
            turn: Default::default(),
        })
    }

    pub fn phase(&self) -> Phase {
        self.ledger.borrow().phase
    }

    pub fn table(&self) -> Table {
        Table::Data(self.shelf.group)
    }

    /// Commits `commands` together with `ops`, and says which were accepted. A `None` stands for
    /// one that was refused already.
    ///
    /// Callers must let this finish, or the disk would run ahead of the ledger and the journal.
    pub async fn apply(
        &self,
        commands: Vec<Option<Command>>,
        mut ops: Vec<Op>,
        durability: Durability,
    ) -> Result<Vec<bool>, StoreError> {
        let _turn = self.turn.lock().await;
        let mut ledger = self.ledger.borrow().clone();
        let mut changes = Vec::new();
        let mut run =
            |command: Option<Command>| ledger.apply(command?).map(|more| changes.extend(more));
        let accepted = commands
            .into_iter()
            .map(|command| run(command).is_some())
            .collect();

        let amended = ledger != *self.ledger.borrow();
        if amended {
            ops.push(self.shelf.note(Note::Ledger, &ledger));
        }
        // A journal may be started during the commit, so the keys are needed either way.
        let keys = changed_keys(&changes);
        if !changes.is_empty() {
            ops.push(Op::Change(self.table(), changes));
        }
        self.shelf.commit(ops, durability).await?;

        // In this order: whoever sees the seal must find every key in the journal.
        self.record(keys);
        if amended {
            self.ledger.send_replace(ledger);
        }
        Ok(accepted)
    }

    /// Puts the staged rows and `ledger` in the place of all this replica had.
    pub async fn install(&self, ledger: Ledger, mut ops: Vec<Op>) -> Result<(), StoreError> {
        let _turn = self.turn.lock().await;
        ops.push(Op::Rename(Table::Staged(self.shelf.group), self.table()));
        ops.push(self.shelf.note(Note::Ledger, &ledger));
        self.shelf.commit(ops, Durability::Synced).await?;
        self.record(None);
        self.ledger.send_replace(ledger);
        Ok(())
    }

    /// Without keys the journal is no longer complete, and its readers start again.
    fn record(&self, keys: Option<Vec<Bytes>>) {
        let mut journal = self.journal.lock();
        match (journal.as_mut(), keys) {
            (Some(journal), Some(keys)) if !journal.is_abandoned() => {
                keys.into_iter().for_each(|key| journal.push(key));
            }
            _ => *journal = None,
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
