//! A disk in memory, for tests and replay. Like a real one, it forgets lazy commits in a crash.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Durability, Op, Table};
use crate::StoreError;
use crate::rows::{Change, Page, Row, Span};

type Rows = BTreeMap<Bytes, Bytes>;

#[derive(Default)]
pub(crate) struct Memory(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    /// Shared with frames, and copied only if one of them outlives a commit.
    tables: Arc<BTreeMap<Table, Arc<Rows>>>,
    /// How to take back what has not been synced.
    undo: Vec<Undo>,
    /// Only the latest mount works, so the leftovers of a crashed host cannot write.
    mounts: u64,
}

enum Undo {
    Row(Table, Bytes, Option<Bytes>),
    Table(Table, Option<Arc<Rows>>),
}

impl Contents {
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
    pub fn frame(&self) -> Frame {
        Frame(Arc::clone(&self.0.lock().tables))
    }

    pub fn mount(self: Arc<Self>) -> Mount {
        let mut contents = self.0.lock();
        for undo in std::mem::take(&mut contents.undo).into_iter().rev() {
            match undo {
                Undo::Row(table, key, value) => contents.set_row(table, key, value),
                Undo::Table(table, rows) => contents.set_table(table, rows),
            }
        }
        contents.undo.clear();
        contents.mounts += 1;
        Mount {
            number: contents.mounts,
            memory: Arc::clone(&self),
        }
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

    pub fn commit(&self, ops: Vec<Op>, durability: Durability) -> Result<(), StoreError> {
        let mut contents = self.contents()?;
        for op in ops {
            match op {
                Op::Change(table, changes) => {
                    changes
                        .into_iter()
                        .for_each(|change| contents.change(table, change));
                }
                Op::Drop(table) => contents.set_table(table, None),
                Op::Rename(from, to) => {
                    let rows = contents.tables.get(&from).cloned();
                    contents.set_table(from, None);
                    contents.set_table(to, rows);
                }
            }
        }
        if durability == Durability::Synced {
            contents.undo.clear();
        }
        Ok(())
    }

    pub fn frame(&self) -> Result<Frame, StoreError> {
        Ok(Frame(Arc::clone(&self.contents()?.tables)))
    }

    pub fn close(&self) {
        if let Ok(mut contents) = self.contents() {
            contents.mounts += 1;
        }
    }
}

#[derive(Clone)]
pub(crate) struct Frame(Arc<BTreeMap<Table, Arc<Rows>>>);

impl Frame {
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
