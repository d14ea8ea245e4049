//! openraft's own storage test suite, run on both kinds of disk.

use std::sync::Arc;

use openraft::testing::{StoreBuilder, Suite};
use tempfile::TempDir;
use tokio::sync::watch;

use super::log::Log;
use super::state::State;
use super::{Failure, Types};
use crate::Disk;
use crate::layout::GroupId;
use crate::replica::machine::Machine;
use crate::replica::shelf::Shelf;

struct Builder(fn(&TempDir) -> Disk);

impl StoreBuilder<Types, Log, State, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, State), Failure> {
        let directory = TempDir::new().unwrap();
        let shelf = Shelf::new(self.0(&directory).mount().unwrap(), GroupId(1));
        let state = State::open(Arc::new(Machine::open(shelf.clone()).unwrap())).unwrap();
        // The suite purges entries that it never applied, which the log would wait for.
        let log = Log {
            shelf,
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
