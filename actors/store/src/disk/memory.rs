//! A disk in memory, for tests and replay. Like a real one, it forgets lazy commits in a crash.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Commit, Durability, Op, Table};
use crate::StoreError;
use crate::rows::{Change, Page, Row, Span};

type Rows = BTreeMap<Bytes, Bytes>;

#[derive(Default)]
pub(crate) struct Memory(pub(super) Mutex<Contents>);

#[derive(Default)]
pub(super) struct Contents {
    /// Shared with read views, and copied only if one of them outlives a commit.
    pub tables: Arc<BTreeMap<Table, Arc<Rows>>>,
    /// How to take back what has not been synced.
    undo: Vec<Undo>,
    /// Only the latest mount works, so the leftovers of a crashed host cannot write.
    mounts: u64,
    /// What the tables should add up to. It is worked out only when something is about to harm them.
    pub checksum: Option<blake3::Hash>,
    earlier_damage: Option<String>,
    /// The copies that were set aside.
    pub files: BTreeMap<String, Vec<u8>>,
    is_full: bool,
    /// The commits that wait for room.
    waiting: Vec<Commit>,
}

#[derive(Clone)]
enum Undo {
    Row(Table, Bytes, Option<Bytes>),
    Table(Table, Option<Arc<Rows>>),
}

impl Contents {
    /// Ends the present mount, and loses what was not synced.
    pub fn cut_power(&mut self) {
        for undo in std::mem::take(&mut self.undo).into_iter().rev() {
            match undo {
                Undo::Row(table, key, value) => self.set_row(table, key, value),
                Undo::Table(table, rows) => self.set_table(table, rows),
            }
        }
        self.undo.clear();
        self.waiting.clear();
        self.mounts += 1;
    }

    /// What a power cut now would leave.
    pub fn image(&self) -> Self {
        let mut image = Self {
            tables: self.tables.clone(),
            undo: self.undo.clone(),
            checksum: self.checksum,
            earlier_damage: self.earlier_damage.clone(),
            files: self.files.clone(),
            ..Self::default()
        };
        image.cut_power();
        image
    }

    /// Ends the present mount, and takes on what `image` holds.
    pub fn replace_with(&mut self, image: Self) {
        *self = Self {
            mounts: self.mounts + 1,
            is_full: self.is_full,
            ..image
        };
    }

    pub fn set_full(&mut self, is_full: bool) {
        self.is_full = is_full;
        for commit in std::mem::take(&mut self.waiting) {
            self.commit(commit);
        }
    }

    pub fn add_up(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        for (key, value) in self.tables.values().flat_map(|rows| rows.iter()) {
            hasher.update(key).update(value);
        }
        hasher.finalize()
    }

    fn commit(&mut self, commit: Commit) {
        if self.is_full {
            return self.waiting.push(commit);
        }
        for op in commit.ops {
            match op {
                Op::Change(table, changes) => {
                    changes
                        .into_iter()
                        .for_each(|change| self.change(table, change));
                }
                Op::Drop(table) => self.set_table(table, None),
                Op::Rename(from, to) => {
                    let rows = self.tables.get(&from).cloned();
                    self.set_table(from, None);
                    self.set_table(to, rows);
                }
            }
        }
        if commit.durability == Durability::Synced {
            self.undo.clear();
        }
        let _ = commit.done.send(Ok(()));
    }

    fn set_row(&mut self, table: Table, key: Bytes, value: Option<Bytes>) {
        let rows = Arc::make_mut(Arc::make_mut(&mut self.tables).entry(table).or_default());
        let before = match value {
            Some(value) => rows.insert(key.clone(), value),
            None => rows.remove(&key),
        };
        self.undo.push(Undo::Row(table, key, before));
    }

    fn set_table(&mut self, table: Table, rows: Option<Arc<Rows>>) {
        let tables = Arc::make_mut(&mut self.tables);
        let before = match rows {
            Some(rows) => tables.insert(table, rows),
            None => tables.remove(&table),
        };
        self.undo.push(Undo::Table(table, before));
    }

    fn change(&mut self, table: Table, change: Change) {
        match change {
            Change::Put(key, value) => self.set_row(table, key, Some(value)),
            Change::Delete(key) => self.set_row(table, key, None),
            Change::Clear(span) => {
                let rows = self
                    .tables
                    .get(&table)
                    .into_iter()
                    .flat_map(|rows| within(rows, &span));
                let keys: Vec<Bytes> = rows.map(|(key, _)| key).collect();
                keys.into_iter()
                    .for_each(|key| self.set_row(table, key, None));
            }
        }
    }
}

fn within<'a>(rows: &'a Rows, span: &'a Span) -> impl Iterator<Item = Row> + 'a {
    let rows = rows
        .range(span.from.clone()..)
        .take_while(|(key, _)| span.contains(key));
    rows.map(|(key, value)| (key.clone(), value.clone()))
}

impl Memory {
    pub fn read_view(&self) -> ReadView {
        ReadView(Arc::clone(&self.0.lock().tables))
    }

    pub fn mount(self: Arc<Self>) -> Result<Mount, StoreError> {
        let mut contents = self.0.lock();
        contents.cut_power();
        if contents
            .checksum
            .is_some_and(|sum| sum != contents.add_up())
        {
            return Err(StoreError::DamagedStore {
                directory: "memory".into(),
                cause: "its checksum does not match".into(),
            });
        }
        contents.checksum = None;
        Ok(Mount {
            number: contents.mounts,
            memory: Arc::clone(&self),
        })
    }

    pub fn set_aside(&self, cause: &str) {
        self.0.lock().replace_with(Contents {
            earlier_damage: Some(cause.to_owned()),
            ..Contents::default()
        });
    }
}

#[derive(Clone)]
pub(crate) struct Mount {
    memory: Arc<Memory>,
    number: u64,
}

impl Mount {
    fn contents(&self) -> Result<parking_lot::MutexGuard<'_, Contents>, StoreError> {
        Some(self.memory.0.lock())
            .filter(|contents| contents.mounts == self.number)
            .ok_or(StoreError::Closed)
    }

    pub fn submit(&self, commit: Commit) {
        // Otherwise dropping the commit tells its caller that the store is closed.
        if let Ok(mut contents) = self.contents() {
            contents.commit(commit);
        }
    }

    pub fn keep_file(&self, name: String, file: Vec<u8>) -> Result<(), StoreError> {
        let mut contents = self.contents()?;
        if contents.is_full {
            return Err(StoreError::Full);
        }
        contents.files.insert(name, file);
        Ok(())
    }

    pub fn kept_files(&self) -> Vec<PathBuf> {
        self.memory
            .0
            .lock()
            .files
            .keys()
            .map(PathBuf::from)
            .collect()
    }

    pub fn is_full(&self) -> bool {
        self.memory.0.lock().is_full
    }

    pub fn is_stalled(&self) -> bool {
        !self.memory.0.lock().waiting.is_empty()
    }

    pub fn earlier_damage(&self) -> Option<String> {
        self.memory.0.lock().earlier_damage.clone()
    }

    pub fn read_view(&self) -> Result<ReadView, StoreError> {
        Ok(ReadView(Arc::clone(&self.contents()?.tables)))
    }

    pub fn close(&self) {
        if let Ok(mut contents) = self.contents() {
            contents.cut_power();
        }
    }
}

#[derive(Clone)]
pub(crate) struct ReadView(Arc<BTreeMap<Table, Arc<Rows>>>);

impl ReadView {
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Bytes> {
        self.0.get(&table)?.get(key).cloned()
    }

    pub fn last(&self, table: Table) -> Option<Row> {
        let (key, value) = self.0.get(&table)?.last_key_value()?;
        Some((key.clone(), value.clone()))
    }

    pub fn page(&self, table: Table, span: &Span, limit: usize) -> Result<Page, StoreError> {
        Page::collect(
            self.0
                .get(&table)
                .into_iter()
                .flat_map(|rows| within(rows, span))
                .map(Ok),
            limit,
        )
    }
}
