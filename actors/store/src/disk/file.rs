//! A data directory: one redb file, and the one thread that writes to it.

use std::io::{ErrorKind, Write};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use bytes::Bytes;
use parking_lot::RwLock;
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use tokio::sync::oneshot;

use super::{Durability, Op, Table};
use crate::StoreError;
use crate::rows::{Change, Page, Row, Span};

/// The format of a data directory. It has a file of its own, because merely opening a database
/// can change it.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "format";
const DATABASE_FILE: &str = "store.redb";

/// Services keep their state in memory, so the cache need only hold the inner pages of the trees.
const CACHE_BYTES: usize = 32 << 20;

type Done = oneshot::Sender<Result<(), StoreError>>;
type Raw = &'static [u8];

pub(crate) struct File {
    pub directory: PathBuf,
    database: RwLock<Option<Database>>,
    started: AtomicBool,
    /// The first commit that failed. redb takes no other after an I/O error.
    pub failure: OnceLock<StoreError>,
}

impl File {
    pub fn open(directory: &Path) -> Result<Arc<Self>, StoreError> {
        let failed = |error: &dyn std::fmt::Display| {
            StoreError::Disk(format!("data directory {}: {error}", directory.display()))
        };
        let marked = match std::fs::read(directory.join(FORMAT_FILE)) {
            Ok(text) => check_format(directory, &text).map(|()| true)?,
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            Err(error) => return Err(failed(&error)),
        };
        std::fs::create_dir_all(directory).map_err(|error| failed(&error))?;
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create(directory.join(DATABASE_FILE))
            .map_err(|error| match error {
                DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch => {
                    StoreError::InUse(directory.to_owned())
                }
                error => failed(&format_args!("{DATABASE_FILE}: {error}")),
            })?;
        if !marked {
            mark_format(directory).map_err(|error| failed(&error))?;
        }
        let database = RwLock::new(Some(database));
        Ok(Arc::new(Self {
            directory: directory.to_owned(),
            database,
            started: false.into(),
            failure: OnceLock::new(),
        }))
    }

    pub fn frame(&self) -> Result<Frame, StoreError> {
        let transaction = self
            .database
            .read()
            .as_ref()
            .ok_or(StoreError::Closed)?
            .begin_read();
        Ok(Frame(Arc::new(transaction.map_err(StoreError::disk)?)))
    }

    pub fn start(self: Arc<Self>) -> Result<Writer, StoreError> {
        if self.started.swap(true, Ordering::SeqCst) {
            return Err(StoreError::InUse(self.directory.clone()));
        }
        // Each replica and each leaf waits for one commit before it makes the next, which bounds this queue.
        let (jobs, queue) = mpsc::channel();
        let file = Arc::clone(&self);
        let thread = std::thread::Builder::new().name("store-writer".into());
        thread
            .spawn(move || file.write_until_closed(&queue))
            .map_err(StoreError::disk)?;
        Ok(Writer { file: self, jobs })
    }

    /// Everything that queued up during one sync goes into the next.
    fn write_until_closed(&self, queue: &mpsc::Receiver<Job>) {
        let mut closers = Vec::new();
        while closers.is_empty()
            && let Ok(first) = queue.recv()
        {
            let (mut ops, mut waiting, mut synced) = (Vec::new(), Vec::new(), false);
            for job in std::iter::once(first).chain(queue.try_iter()) {
                match job {
                    Job::Commit(more, durability, done) => {
                        ops.extend(more);
                        waiting.push(done);
                        synced |= durability == Durability::Synced;
                    }
                    Job::Close(done) => closers.push(done),
                }
            }
            let outcome = match &*self.database.read() {
                Some(database) => commit(database, ops, synced).map_err(StoreError::disk),
                None => Err(StoreError::Closed),
            };
            if let Err(error) = &outcome
                && self.failure.set(error.clone()).is_ok()
            {
                tracing::error!(directory = %self.directory.display(), "{error}; mend that, then restart");
            }
            for done in waiting {
                let _ = done.send(outcome.clone());
            }
        }
        // The lock is released before the closers hear of it, by being dropped.
        self.database.write().take();
    }
}

fn check_format(directory: &Path, text: &[u8]) -> Result<(), StoreError> {
    let what = format!("the data directory {}", directory.display());
    match String::from_utf8_lossy(text).trim().parse() {
        Ok(FORMAT) => Ok(()),
        Ok(found) if found > FORMAT => Err(StoreError::NewerFormat {
            what,
            found,
            known: FORMAT,
        }),
        _ => Err(StoreError::Damaged(format!(
            "the file `{FORMAT_FILE}` in {what} holds no format number"
        ))),
    }
}

fn mark_format(directory: &Path) -> std::io::Result<()> {
    let draft = directory.join("format.new");
    let mut file = std::fs::File::create(&draft)?;
    writeln!(file, "{FORMAT}")?;
    file.sync_all()?;
    std::fs::rename(draft, directory.join(FORMAT_FILE))?;
    // This also makes the database's own directory entry durable.
    #[cfg(unix)]
    std::fs::File::open(directory)?.sync_all()?;
    Ok(())
}

fn definition(name: &str) -> TableDefinition<'_, Raw, Raw> {
    TableDefinition::new(name)
}

fn bounds(span: &Span) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (
        Bound::Included(&span.from),
        span.to.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
    )
}

fn commit(database: &Database, ops: Vec<Op>, synced: bool) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    transaction.set_durability(if synced {
        redb::Durability::Immediate
    } else {
        redb::Durability::None
    })?;
    for op in ops {
        match op {
            Op::Change(table, changes) => {
                let mut table = transaction.open_table(definition(&table.name()))?;
                for change in changes {
                    match change {
                        Change::Put(key, value) => drop(table.insert(&*key, &*value)?),
                        Change::Delete(key) => drop(table.remove(&*key)?),
                        Change::Clear(span) if span.is_empty() => {}
                        Change::Clear(span) => table.retain_in(bounds(&span), |_, _| false)?,
                    }
                }
            }
            Op::Drop(table) => drop(transaction.delete_table(definition(&table.name()))?),
            Op::Rename(from, to) => {
                let (from, to) = (from.name(), to.name());
                drop(transaction.open_table(definition(&from))?);
                transaction.delete_table(definition(&to))?;
                transaction.rename_table(definition(&from), definition(&to))?;
            }
        }
    }
    Ok(transaction.commit()?)
}

enum Job {
    Commit(Vec<Op>, Durability, Done),
    Close(Done),
}

#[derive(Clone)]
pub(crate) struct Writer {
    pub file: Arc<File>,
    jobs: mpsc::Sender<Job>,
}

impl Writer {
    pub fn submit(&self, ops: Vec<Op>, durability: Durability, done: Done) {
        // Once the thread has ended, dropping `done` tells the caller so.
        let _ = self.jobs.send(Job::Commit(ops, durability, done));
    }

    pub fn frame(&self) -> Result<Frame, StoreError> {
        self.file.frame()
    }

    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        let _ = self.jobs.send(Job::Close(done));
        let _ = closed.await;
    }
}

#[derive(Clone)]
pub(crate) struct Frame(Arc<redb::ReadTransaction>);

fn row((key, value): (redb::AccessGuard<'_, Raw>, redb::AccessGuard<'_, Raw>)) -> Row {
    (
        Bytes::copy_from_slice(key.value()),
        Bytes::copy_from_slice(value.value()),
    )
}

impl Frame {
    fn with<T: Default>(
        &self,
        table: Table,
        read: impl FnOnce(&redb::ReadOnlyTable<Raw, Raw>) -> redb::Result<T>,
    ) -> Result<T, redb::Error> {
        match self.0.open_table(definition(&table.name())) {
            Ok(table) => Ok(read(&table)?),
            Err(TableError::TableDoesNotExist(_)) => Ok(T::default()),
            Err(error) => Err(error.into()),
        }
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, redb::Error> {
        self.with(table, |table| {
            Ok(table
                .get(key)?
                .map(|value| Bytes::copy_from_slice(value.value())))
        })
    }

    pub fn last(&self, table: Table) -> Result<Option<Row>, redb::Error> {
        self.with(table, |table| Ok(table.last()?.map(row)))
    }

    pub fn page(&self, table: Table, span: &Span, limit: usize) -> Result<Page, redb::Error> {
        self.with(table, |table| {
            Page::collect(
                table.range(bounds(span))?.map(|found| found.map(row)),
                limit,
            )
        })
    }
}
