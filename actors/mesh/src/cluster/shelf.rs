//! Where a host's revision of the topology survives restarts.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::JoinError;
use super::ledger::{FORMAT, Ledger};
use crate::sealed;

const FILE_NAME: &str = "topology.revision";

#[derive(Clone)]
pub(crate) enum Shelf {
    Directory(PathBuf),
    Memory(Arc<Mutex<Option<Bytes>>>),
}

impl Shelf {
    pub fn load(&self) -> Result<Option<Ledger>, JoinError> {
        let (path, loaded) = match self {
            Self::Directory(directory) => {
                let path = directory.join(FILE_NAME);
                let loaded = sealed::read(&path, FORMAT);
                (path, loaded)
            }
            Self::Memory(cell) => {
                let loaded = cell
                    .lock()
                    .as_ref()
                    .map(|bytes| sealed::open(bytes, FORMAT));
                (FILE_NAME.into(), loaded.transpose())
            }
        };
        loaded.map_err(|cause| JoinError::Ledger { path, cause })
    }

    pub fn save(&self, ledger: &Ledger) -> io::Result<()> {
        match self {
            Self::Memory(cell) => *cell.lock() = Some(sealed::seal(ledger)?.into()),
            Self::Directory(directory) => sealed::write(&directory.join(FILE_NAME), ledger)?,
        }
        Ok(())
    }
}
