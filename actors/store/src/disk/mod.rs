//! Ordered tables of bytes with atomic commits, in a file or in memory.

mod blocks;
mod directory;
mod faults;
mod file;
mod memory;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use worldtree_topology::DomainId;

use crate::layout::GroupId;
use crate::replica::ReplicaSpec;
use crate::rows::{Change, Page, Row, Span};
use crate::{StoreError, record};

/// Where a host keeps its data.
#[derive(Clone)]
pub struct Disk(Medium);

#[derive(Clone)]
enum Medium {
    File(Arc<file::File>),
    /// A directory that has lost its database or part of it, and what is wrong.
    Damaged(PathBuf, String),
    Memory(Arc<memory::Memory>),
}

impl Disk {
    /// Locks and verifies a data directory, and makes it if it is missing.
    /// One that is in use, or that a newer version wrote, is refused and left as it is.
    /// What becomes of a damaged one is decided when a store is opened on it.
    pub fn directory(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        let path = path.as_ref();
        Ok(Self(match file::File::open(path) {
            Err(StoreError::Damaged(cause)) => Medium::Damaged(path.to_owned(), cause),
            file => Medium::File(file?),
        }))
    }

    /// A disk that needs no thread, so that paused time works. Opening a store on a clone is a
    /// restart after a power cut: what had not been synced is gone.
    pub fn memory() -> Self {
        Self(Medium::Memory(Arc::default()))
    }

    /// Whether this disk has rows of the leaf, in any role. True if it cannot be read.
    pub fn holds(&self, leaf: DomainId) -> bool {
        let search = || {
            let read_view = match &self.0 {
                Medium::File(file) => ReadView::File(file.read_view()?),
                Medium::Damaged(..) => return Ok(true),
                Medium::Memory(memory) => ReadView::Memory(memory.read_view()),
            };
            let specs: Vec<ReplicaSpec> = read_view.records(Table::Replicas)?;
            let mut groups = specs
                .iter()
                .filter(|spec| spec.key.leaf == leaf)
                .map(|spec| spec.group.id);
            Ok::<_, StoreError>(groups.any(|group| read_view.last(Table::Data(group)) != Ok(None)))
        };
        search().unwrap_or(true)
    }

    pub(crate) fn mount(self) -> Result<Engine, StoreError> {
        match self.0 {
            Medium::File(file) => file.start().map(Engine::File),
            Medium::Damaged(directory, cause) => Err(StoreError::DamagedStore { directory, cause }),
            Medium::Memory(memory) => memory.mount().map(Engine::Memory),
        }
    }

    /// Puts an empty store in the place of a damaged one.
    pub(crate) fn set_aside(self, cause: &str) -> Result<Self, StoreError> {
        match &self.0 {
            Medium::File(_) => Ok(self),
            Medium::Damaged(path, _) => {
                directory::set_aside(path, cause)
                    .map_err(|error| directory::failure(path, error))?;
                Self::directory(path)
            }
            Medium::Memory(memory) => {
                memory.set_aside(cause);
                Ok(self)
            }
        }
    }
}

impl std::fmt::Debug for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.0 {
            Medium::File(file) => write!(f, "Disk({})", file.directory.display()),
            Medium::Damaged(directory, _) => write!(f, "Disk({}, damaged)", directory.display()),
            Medium::Memory(_) => f.write_str("Disk(memory)"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    /// Whose disk this is.
    Host,
    /// The newest known layout of each leaf.
    Layouts,
    /// The spec of each replica.
    Replicas,
    /// Each replica's group state, and its place in its Raft log.
    State,
    Data(GroupId),
    Log(GroupId),
    /// A Raft snapshot on its way in.
    Staged(GroupId),
}

impl Table {
    pub fn name(self) -> String {
        match self {
            Self::Host => "host".into(),
            Self::Layouts => "layouts".into(),
            Self::Replicas => "replicas".into(),
            Self::State => "state".into(),
            Self::Data(group) => format!("data/{group}"),
            Self::Log(group) => format!("log/{group}"),
            Self::Staged(group) => format!("staged/{group}"),
        }
    }
}

/// One step of a commit. A table that does not exist reads as empty.
#[derive(Debug)]
pub(crate) enum Op {
    Change(Table, Vec<Change>),
    Drop(Table),
    /// Puts the first table in the place of the second.
    Rename(Table, Table),
}

impl Op {
    pub fn record(table: Table, key: impl Into<Bytes>, value: &impl Serialize) -> Self {
        Self::Change(table, vec![Change::Put(key.into(), record::encode(value))])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    Synced,
    /// Readable at once, but safe from a crash only with the next synced commit.
    Lazy,
}

pub(crate) struct Commit {
    ops: Vec<Op>,
    durability: Durability,
    done: oneshot::Sender<Result<(), StoreError>>,
}

/// A disk in use by one store.
#[derive(Clone)]
pub(crate) enum Engine {
    File(file::Writer),
    Memory(memory::Mount),
}

impl Engine {
    /// Commits atomically and in call order, whether or not the result is awaited.
    /// While the disk takes no writes, as when it is full, commits wait.
    pub fn commit(
        &self,
        ops: Vec<Op>,
        durability: Durability,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<> {
        let (done, outcome) = oneshot::channel();
        let commit = Commit {
            ops,
            durability,
            done,
        };
        match self {
            Self::File(writer) => writer.submit(commit),
            Self::Memory(mount) => mount.submit(commit),
        }
        async { outcome.await.unwrap_or(Err(StoreError::Closed)) }
    }

    pub fn directory(&self) -> Option<&Path> {
        match self {
            Self::File(writer) => Some(&writer.file.directory),
            Self::Memory(_) => None,
        }
    }

    /// Whether commits are waiting for a disk that has refused a write. It asks the disk nothing.
    pub fn is_stalled(&self) -> bool {
        match self {
            Self::File(writer) => writer.file.stall().is_some(),
            Self::Memory(mount) => mount.is_stalled(),
        }
    }

    /// Why writes cannot be counted on now.
    pub fn failure(&self) -> Option<StoreError> {
        match self {
            Self::File(file::Writer { file, .. }) => {
                let broken = file.broken().borrow().clone();
                let full = || directory::is_full(&file.directory).then_some(StoreError::Full);
                broken.or_else(|| file.stall()).or_else(full)
            }
            Self::Memory(mount) => mount.is_full().then_some(StoreError::Full),
        }
    }

    /// Waits for a failure that only opening the disk anew can get past.
    pub async fn broken(&self) -> StoreError {
        if let Self::File(writer) = self
            && let Ok(broken) = writer.file.broken().wait_for(Option::is_some).await
            && let Some(error) = &*broken
        {
            return error.clone();
        }
        std::future::pending().await
    }

    /// What was wrong with the store that this one has replaced, if any.
    pub fn earlier_damage(&self) -> Option<String> {
        match self {
            Self::File(writer) => directory::earlier_damage(&writer.file.directory),
            Self::Memory(mount) => mount.earlier_damage(),
        }
    }

    /// Writes a file among the copies that are set aside, whole or not at all.
    pub async fn keep_file(
        &self,
        name: String,
        contents: impl FnOnce() -> Vec<u8> + Send + 'static,
    ) -> Result<(), StoreError> {
        match self {
            Self::File(writer) => {
                let path = writer.file.directory.clone();
                let write = move || directory::keep_file(&path, &name, &contents());
                let written = tokio::task::spawn_blocking(write).await;
                written.map_err(StoreError::disk)?.map_err(StoreError::disk)
            }
            Self::Memory(mount) => mount.keep_file(name, contents()),
        }
    }

    /// Those files, until the operator deletes them.
    pub fn kept_files(&self) -> Vec<PathBuf> {
        match self {
            Self::File(writer) => directory::kept_files(&writer.file.directory),
            Self::Memory(mount) => mount.kept_files(),
        }
    }

    /// All tables as they are now, unaffected by later commits.
    pub fn read_view(&self) -> Result<ReadView, StoreError> {
        match self {
            Self::File(writer) => writer.read_view().map(ReadView::File),
            Self::Memory(mount) => mount.read_view().map(ReadView::Memory),
        }
    }

    /// Finishes the commits made so far and releases the disk.
    pub async fn close(&self) {
        // Not awaited, as the disk may be full. What was acknowledged is on it already.
        drop(self.commit(Vec::new(), Durability::Synced));
        match self {
            Self::File(writer) => writer.close().await,
            Self::Memory(mount) => mount.close(),
        }
    }
}

/// The tables at one instant.
#[derive(Clone)]
pub(crate) enum ReadView {
    File(file::ReadView),
    Memory(memory::ReadView),
}

impl ReadView {
    /// Runs reads where they cannot hold up the actors.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        if let Self::Memory(_) = self {
            return read(self);
        }
        let read_view = self.clone();
        tokio::task::spawn_blocking(move || read(&read_view))
            .await
            .map_err(StoreError::disk)?
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match self {
            Self::File(read_view) => read_view.get(table, key).map_err(StoreError::disk),
            Self::Memory(read_view) => Ok(read_view.get(table, key)),
        }
    }

    pub fn last(&self, table: Table) -> Result<Option<Row>, StoreError> {
        match self {
            Self::File(read_view) => read_view.last(table).map_err(StoreError::disk),
            Self::Memory(read_view) => Ok(read_view.last(table)),
        }
    }

    pub fn page(&self, table: Table, span: &Span, limit: usize) -> Result<Page, StoreError> {
        match self {
            _ if span.is_empty() => Ok(Page::default()),
            Self::File(read_view) => read_view.page(table, span, limit).map_err(StoreError::disk),
            Self::Memory(read_view) => read_view.page(table, span, limit),
        }
    }

    pub fn record<T: DeserializeOwned>(
        &self,
        table: Table,
        key: &[u8],
    ) -> Result<Option<T>, StoreError> {
        self.get(table, key)?
            .map(|bytes| record::decode(&bytes))
            .transpose()
    }

    pub fn records<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<T>, StoreError> {
        let rows = self.page(table, &Span::ALL, usize::MAX)?.rows;
        rows.iter()
            .map(|(_, value)| record::decode(value))
            .collect()
    }
}
