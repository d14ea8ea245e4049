//! openraft's own storage test suite, run on both kinds of disk.

use std::sync::Arc;

use openraft::testing::{StoreBuilder, Suite};
use tempfile::TempDir;
use tokio::sync::watch;

use super::log::Log;
use super::state::RaftAdapter;
use super::{Failure, Types};
use crate::Disk;
use crate::layout::GroupId;
use crate::replica::machine::StateMachine;
use crate::replica::storage::ReplicaStorage;

struct Builder(fn(&TempDir) -> Disk);

impl StoreBuilder<Types, Log, RaftAdapter, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, RaftAdapter), Failure> {
        let directory = TempDir::new().unwrap();
        let storage = ReplicaStorage::new(self.0(&directory).mount().unwrap(), GroupId(1));
        let state =
            RaftAdapter::open(Arc::new(StateMachine::open(storage.clone()).unwrap())).unwrap();
        // The suite purges entries that it never applied, which the log would wait for.
        let log = Log {
            storage,
            applied: watch::channel(u64::MAX).1,
        };
        Ok((directory, log, state))
    }
}

#[test]
fn passes_on_a_file() {
    Suite::test_all(Builder(|directory| Disk::directory(directory).unwrap())).unwrap();
}

#[test]
fn passes_in_memory() {
    Suite::test_all(Builder(|_| Disk::memory())).unwrap();
}
