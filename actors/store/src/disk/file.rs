//! A data directory's database: one redb file, and the one thread that writes to it.

use std::io::ErrorKind;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use redb::backends::FileBackend;
use redb::{
    Database, DatabaseError, ReadableDatabase, ReadableTable, StorageBackend, StorageError,
    TableDefinition, TableError,
};
use tokio::sync::{oneshot, watch};

use super::blocks::Blocks;
use super::directory::{self, COMMITS_FILE, DATABASE, Directory};
use super::{Commit, Durability, Op, Table};
use crate::rows::{Change, Page, Row, Span};
use crate::{StoreError, record};

/// Services keep their state in memory, so the cache need only hold the inner pages of the trees.
const CACHE_BYTES: usize = 16 << 20;

/// How often a disk that takes no writes is tried again.
const RETRY: Duration = Duration::from_millis(250);

/// In [`Table::Host`]: the number of synced commits.
const COMMITS: &[u8] = b"commits";

type Raw = &'static [u8];

pub(crate) struct File {
    pub directory: PathBuf,
    database: RwLock<Option<Database>>,
    blocks: Blocks,
    /// What the writer thread takes with it: the directory, and the count of commits.
    unstarted: Mutex<Option<(Directory, u64)>>,
    /// Why commits are waiting, while they are.
    stall: Mutex<Option<StoreError>>,
}

impl File {
    /// Verifies every page. [`StoreError::Damaged`] says that the directory has lost what it had.
    pub fn open(path: &Path) -> Result<Arc<Self>, StoreError> {
        let directory = Directory::read(path)?;
        let is_used = directory.is_used;
        Self::open_in(directory).map_err(|error| match error {
            // It may be someone else's file, so it must not be set aside.
            StoreError::Damaged(cause) if !is_used => directory::failure(path, cause),
            error => error,
        })
    }

    fn open_in(directory: Directory) -> Result<Arc<Self>, StoreError> {
        let path = directory.path.clone();
        let failed = |error| directory::failure(&path, format_args!("{DATABASE}: {error}"));
        let damaged = |what: &str| StoreError::Damaged(format!("{DATABASE} {what}"));
        std::fs::create_dir_all(&path).map_err(|error| directory::failure(&path, error))?;
        let file = std::fs::File::options()
            .read(true)
            .write(true)
            .create(!directory.is_used)
            .open(path.join(DATABASE));
        let file = match file {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(damaged("is missing")),
            file => file.map_err(failed)?,
        };
        if directory.is_used && file.metadata().map_err(failed)?.len() == 0 {
            return Err(damaged("is empty"));
        }
        let blocks = Blocks::new(Arc::new(FileBackend::new(file))).map_err(|e| failed(e.into()))?;
        if directory.has_stub() {
            blocks.set_len(0).map_err(|error| failed(error.into()))?;
        }
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .create_with_backend(blocks.clone())
            .map_err(|error| match error {
                DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch => {
                    StoreError::InUse(path.clone())
                }
                DatabaseError::Storage(StorageError::Io(error))
                    if error.kind() != ErrorKind::InvalidData
                        && blocks.broken.borrow().is_none() =>
                {
                    failed(error)
                }
                error => damaged(&format!("fails its check: {error}")),
            })?;
        let file = Self {
            directory: path,
            database: RwLock::new(Some(database)),
            blocks,
            unstarted: Mutex::default(),
            stall: Mutex::default(),
        };
        let commits = super::ReadView::File(file.read_view()?).record(Table::Host, COMMITS)?;
        let commits = commits.unwrap_or(0);
        if commits < directory.commits {
            return Err(damaged(&format!(
                "is intact, but lacks the last {} of the commits that {COMMITS_FILE} counts (without that file it opens as it is)",
                directory.commits - commits
            )));
        }
        *file.unstarted.lock() = Some((directory, commits));
        Ok(Arc::new(file))
    }

    pub fn read_view(&self) -> Result<ReadView, StoreError> {
        let transaction = self
            .database
            .read()
            .as_ref()
            .ok_or(StoreError::Closed)?
            .begin_read();
        Ok(ReadView(Arc::new(transaction.map_err(StoreError::disk)?)))
    }

    pub fn broken(&self) -> watch::Receiver<Option<StoreError>> {
        self.blocks.broken.subscribe()
    }

    pub fn stall(&self) -> Option<StoreError> {
        self.stall.lock().clone()
    }

    pub fn start(self: Arc<Self>) -> Result<Writer, StoreError> {
        let unstarted = self.unstarted.lock().take();
        let (directory, commits) =
            unstarted.ok_or_else(|| StoreError::InUse(self.directory.clone()))?;
        // Each replica and each leaf waits for one commit before it makes the next, which bounds this queue.
        let (jobs, queue) = mpsc::channel();
        let thread = WriterThread {
            file: Arc::clone(&self),
            directory,
            commits,
            queue,
            waiting: Vec::new(),
            closers: Vec::new(),
        };
        std::thread::Builder::new()
            .name("store-writer".into())
            .spawn(move || thread.run())
            .map_err(StoreError::disk)?;
        Ok(Writer { file: self, jobs })
    }
}

struct WriterThread {
    file: Arc<File>,
    directory: Directory,
    commits: u64,
    queue: mpsc::Receiver<Job>,
    waiting: Vec<Commit>,
    closers: Vec<Closer>,
}

impl WriterThread {
    fn run(mut self) {
        // Opening the database has left writes in the backlog.
        let mut is_open = self.store().is_ok();
        while is_open {
            if self.waiting.is_empty() {
                match self.closers.is_empty().then(|| self.queue.recv()) {
                    Some(Ok(job)) => self.take(job),
                    _ => break,
                }
            }
            // Everything that queued up during one sync goes into the next.
            while let Ok(job) = self.queue.try_recv() {
                self.take(job);
            }
            is_open = self.commit_waiting() != Err(StoreError::Closed);
        }
        // The lock is released before the closers hear of it, by being dropped.
        self.file.database.write().take();
    }

    fn take(&mut self, job: Job) {
        match job {
            Job::Commit(commit) => self.waiting.push(commit),
            Job::Close(closer) => self.closers.push(closer),
        }
    }

    fn commit_waiting(&mut self) -> Result<(), StoreError> {
        let (mut ops, mut waiting, mut synced) = (Vec::new(), Vec::new(), false);
        for commit in self.waiting.drain(..) {
            ops.extend(commit.ops);
            waiting.push(commit.done);
            synced |= commit.durability == Durability::Synced;
        }
        if waiting.is_empty() {
            return Ok(());
        }
        if let Some(error) = self.file.broken().borrow().clone() {
            waiting
                .into_iter()
                .for_each(|done| drop(done.send(Err(error.clone()))));
            return Err(error);
        }
        if synced {
            self.commits += 1;
            let count = Change::Put(COMMITS.into(), record::encode(&self.commits));
            ops.push(Op::Change(Table::Host, vec![count]));
        }
        let committed = match &*self.file.database.read() {
            Some(database) => commit(database, ops, synced)
                .map_err(|error| self.file.blocks.break_down(StoreError::disk(error))),
            None => Err(StoreError::Closed),
        };
        let outcome = committed.and_then(|()| self.store());
        for done in waiting {
            let _ = done.send(outcome.clone());
        }
        outcome
    }

    /// Returns once what was committed is on the disk, however long that takes, or the store is closed.
    fn store(&mut self) -> Result<(), StoreError> {
        while let Err(error) =
            (self.file.blocks.catch_up()).and_then(|()| self.directory.confirm(self.commits))
        {
            let error = match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StoreError::Full,
                _ => StoreError::disk(error),
            };
            if self.file.stall.lock().replace(error.clone()).is_none() {
                let directory = self.file.directory.display();
                tracing::error!(%directory, "{error}; writes wait until it takes them");
            }
            if !self.closers.is_empty() {
                return Err(StoreError::Closed);
            }
            match self.queue.recv_timeout(RETRY) {
                Ok(job) => self.take(job),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return Err(StoreError::Closed),
            }
        }
        if self.file.stall.lock().take().is_some() {
            tracing::info!("the disk takes writes again");
        }
        Ok(())
    }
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

/// Dropped once the database is closed.
type Closer = oneshot::Sender<()>;

enum Job {
    Commit(Commit),
    Close(Closer),
}

#[derive(Clone)]
pub(crate) struct Writer {
    pub file: Arc<File>,
    jobs: mpsc::Sender<Job>,
}

impl Writer {
    pub fn submit(&self, commit: Commit) {
        // Once the thread has ended, dropping the commit tells the caller so.
        let _ = self.jobs.send(Job::Commit(commit));
    }

    pub fn read_view(&self) -> Result<ReadView, StoreError> {
        self.file.read_view()
    }

    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        let _ = self.jobs.send(Job::Close(done));
        let _ = closed.await;
    }
}

#[derive(Clone)]
pub(crate) struct ReadView(Arc<redb::ReadTransaction>);

fn row((key, value): (redb::AccessGuard<'_, Raw>, redb::AccessGuard<'_, Raw>)) -> Row {
    (
        Bytes::copy_from_slice(key.value()),
        Bytes::copy_from_slice(value.value()),
    )
}

impl ReadView {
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
