//! Ordered tables of bytes with atomic commits, in a file or in memory.

mod file;
mod memory;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use worldtree_topology::DomainId;

use crate::layout::GroupId;
use crate::replica::Charter;
use crate::rows::{Change, Page, Row, Span};
use crate::{StoreError, record};

/// Where a host keeps its data.
#[derive(Clone)]
pub struct Disk(Medium);

#[derive(Clone)]
enum Medium {
    File(Arc<file::File>),
    Memory(Arc<memory::Memory>),
}

impl Disk {
    /// Locks a data directory, and makes it if it is missing.
    /// One that is in use, or that a newer version wrote, is refused and left as it is.
    pub fn directory(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        Ok(Self(Medium::File(file::File::open(path.as_ref())?)))
    }

    /// A disk that needs no thread, so that paused time works. Opening a store on a clone is a
    /// restart after a power cut: what had not been synced is gone.
    pub fn memory() -> Self {
        Self(Medium::Memory(Arc::default()))
    }

    /// Whether this disk has rows of the leaf, in any role. True if it cannot be read.
    pub fn holds(&self, leaf: DomainId) -> bool {
        let search = || {
            let frame = match &self.0 {
                Medium::File(file) => Frame::File(file.frame()?),
                Medium::Memory(memory) => Frame::Memory(memory.frame()),
            };
            let charters: Vec<Charter> = frame.records(Table::Replicas)?;
            let mut groups = charters
                .iter()
                .filter(|charter| charter.key.leaf == leaf)
                .map(|charter| charter.group.id);
            Ok::<_, StoreError>(groups.any(|group| frame.last(Table::Data(group)) != Ok(None)))
        };
        search().unwrap_or(true)
    }

    pub(crate) fn mount(self) -> Result<Engine, StoreError> {
        match self.0 {
            Medium::File(file) => file.start().map(Engine::File),
            Medium::Memory(memory) => Ok(Engine::Memory(memory.mount())),
        }
    }
}

impl std::fmt::Debug for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.0 {
            Medium::File(file) => write!(f, "Disk({})", file.directory.display()),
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
    /// The charter of each replica.
    Replicas,
    /// Each replica's ledger, and its place in its Raft log.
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

/// A disk in use by one store.
#[derive(Clone)]
pub(crate) enum Engine {
    File(file::Writer),
    Memory(memory::Mount),
}

impl Engine {
    /// Commits atomically and in call order, whether or not the result is awaited.
    pub fn commit(
        &self,
        ops: Vec<Op>,
        durability: Durability,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<> {
        let (done, outcome) = oneshot::channel();
        match self {
            Self::File(writer) => writer.submit(ops, durability, done),
            Self::Memory(mount) => drop(done.send(mount.commit(ops, durability))),
        }
        async { outcome.await.unwrap_or(Err(StoreError::Closed)) }
    }

    pub fn directory(&self) -> Option<&Path> {
        match self {
            Self::File(writer) => Some(&writer.file.directory),
            Self::Memory(_) => None,
        }
    }

    pub fn failure(&self) -> Option<&StoreError> {
        match self {
            Self::File(writer) => writer.file.failure.get(),
            Self::Memory(_) => None,
        }
    }

    /// All tables as they are now, unaffected by later commits.
    pub fn frame(&self) -> Result<Frame, StoreError> {
        match self {
            Self::File(writer) => writer.frame().map(Frame::File),
            Self::Memory(mount) => mount.frame().map(Frame::Memory),
        }
    }

    /// Finishes the commits made so far and releases the disk.
    pub async fn close(&self) {
        // A failure has been logged, and what was acknowledged is on the disk already.
        let _ = self.commit(Vec::new(), Durability::Synced).await;
        match self {
            Self::File(writer) => writer.close().await,
            Self::Memory(mount) => mount.close(),
        }
    }
}

/// The tables at one instant.
#[derive(Clone)]
pub(crate) enum Frame {
    File(file::Frame),
    Memory(memory::Frame),
}

impl Frame {
    /// Runs reads where they cannot hold up the actors.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        if let Self::Memory(_) = self {
            return read(self);
        }
        let frame = self.clone();
        tokio::task::spawn_blocking(move || read(&frame))
            .await
            .map_err(StoreError::disk)?
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        match self {
            Self::File(frame) => frame.get(table, key).map_err(StoreError::disk),
            Self::Memory(frame) => Ok(frame.get(table, key)),
        }
    }

    pub fn last(&self, table: Table) -> Result<Option<Row>, StoreError> {
        match self {
            Self::File(frame) => frame.last(table).map_err(StoreError::disk),
            Self::Memory(frame) => Ok(frame.last(table)),
        }
    }

    pub fn page(&self, table: Table, span: &Span, limit: usize) -> Result<Page, StoreError> {
        match self {
            _ if span.is_empty() => Ok(Page::default()),
            Self::File(frame) => frame.page(table, span, limit).map_err(StoreError::disk),
            Self::Memory(frame) => frame.page(table, span, limit),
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
