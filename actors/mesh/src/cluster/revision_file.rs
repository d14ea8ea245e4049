//! Where a host's revision of the topology survives restarts.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use worldtree_topology::Topology;

use super::JoinError;
use super::revisions::{FORMAT, Revisions};
use crate::sealed;

const FILE_NAME: &str = "topology.revision";

#[derive(Clone)]
pub(crate) enum RevisionFile {
    Directory(PathBuf),
    Memory(Arc<Mutex<Option<Bytes>>>),
}

/// What a start finds of the topology's revision. It is read once, and any fault is reported by the start.
pub struct StoredRevision {
    pub(super) revision_file: RevisionFile,
    pub(super) found: Result<Option<Revisions>, JoinError>,
}

impl StoredRevision {
    /// Reads the data directory, where later revisions are stored too.
    pub fn read(data: &Path) -> Self {
        RevisionFile::Directory(data.to_owned()).read()
    }

    /// Whether there is one, and a start with `file` would leave it as it is.
    pub fn is_kept_by(&self, file: &Topology) -> bool {
        match &self.found {
            Ok(found) => found
                .as_ref()
                .is_some_and(|revisions| !revisions.starts_with_edit(file)),
            // The start then either fails, or takes the revision of the other hosts.
            Err(_) => true,
        }
    }

    /// Whether this host has run as one among others before.
    pub(crate) fn has_joined(&self) -> bool {
        matches!(&self.found, Ok(Some(revisions)) if !revisions.solo)
    }
}

impl RevisionFile {
    pub fn read(self) -> StoredRevision {
        StoredRevision {
            found: self.load(),
            revision_file: self,
        }
    }

    fn load(&self) -> Result<Option<Revisions>, JoinError> {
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
        loaded.map_err(|cause| JoinError::Unreadable { path, cause })
    }

    pub fn save(&self, revisions: &Revisions) -> io::Result<()> {
        match self {
            Self::Memory(cell) => *cell.lock() = Some(sealed::seal(revisions)?.into()),
            Self::Directory(directory) => sealed::write(&directory.join(FILE_NAME), revisions)?,
        }
        Ok(())
    }
}
