//! How a shard's tuples are stored. It does no I/O.
//!
//! Each tuple is one row. A renewal would have to rewrite that row, at a random place on disk, so
//! renewals go to a renewal log: one row for each slot and flush, with 24 bytes for each renewal.
//! A renewal log that has grown long is replaced by one row with the present deadlines.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use worldtree_store::{Rows, Write};
use worldtree_topology::{Slot, stable_hash};
use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{Origin, Tree};

use crate::content::{describe, parse_element};
use crate::key::Key;
use crate::parallel::in_parts;
use crate::stamps::{Stamp, Stamps};
use crate::tuple::{Step, Tuple, element};

/// The first byte of every value.
const FORMAT: u8 = 1;
/// The second byte of a key, after the slot.
const TUPLE: u8 = 0;
const RENEWALS: u8 = 1;
/// A record's number, TS2 and TS3.
const ENTRY_BYTES: usize = 24;
/// Slots fill at the same pace, and rewriting all their renewal logs at once would stall the shard.
const MAX_REWRITES_PER_FLUSH: usize = 4;
/// Records that are held at one time while a shard is loaded, to be parsed on all cores.
const PARSED_TOGETHER: usize = 32_768;

#[derive(Serialize, Deserialize)]
struct Record {
    number: u64,
    owner: Option<Arc<str>>,
    stamps: Stamps,
    xml: String,
}

impl Record {
    /// With the deadlines of its latest renewal, if it has had one.
    fn element(&self, renewed: Option<[Stamp; 2]>) -> Result<(Tree, Stamps), String> {
        let tree = parse_element(&self.xml).map_err(describe)?;
        let Some([ts2, ts3]) = renewed else {
            return Ok((tree, self.stamps));
        };
        let stamps = Stamps {
            ts2,
            ts3,
            ..self.stamps
        };
        Ok((element::restamp(&tree, stamps), stamps))
    }
}

#[derive(Clone, Default)]
struct RenewalLog {
    /// The numbers of its rows.
    rows: Range<u64>,
    bytes: usize,
    unwritten: Vec<u8>,
    /// The stored tuples of the slot.
    tuples: usize,
}

impl RenewalLog {
    fn is_long(&self) -> bool {
        self.bytes > (2 * self.tuples + 256) * ENTRY_BYTES
            || self.rows.end - self.rows.start > 16 + self.tuples as u64 / 16
    }

    fn erase(&mut self, slot: u8, writes: &mut Vec<Write>) {
        writes.extend(
            self.rows
                .clone()
                .map(|row| Write::Delete(renewals_key(slot, row))),
        );
        (self.rows.start, self.bytes) = (self.rows.end, 0);
        self.unwritten.clear();
    }

    fn note(&mut self, tuple: &Tuple) {
        let numbers = [tuple.record, tuple.stamps.ts2.0, tuple.stamps.ts3.0];
        self.unwritten
            .extend(numbers.into_iter().flat_map(u64::to_le_bytes));
    }
}

fn renewals_key(slot: u8, row: u64) -> Vec<u8> {
    [&[slot, RENEWALS][..], &row.to_be_bytes()].concat()
}

fn tuple_key(key: &Key) -> Vec<u8> {
    [&[key.slot().0, TUPLE], key.as_bytes()].concat()
}

/// Calls `each` with the key, record and latest renewal of every tuple, from the last key to the
/// first. Returns the slots' logs. Fails on any row that this version cannot read.
fn decode(
    rows: Rows,
    mut each: impl FnMut(Vec<u8>, Record, Option<[Stamp; 2]>) -> Result<(), String>,
) -> Result<Vec<RenewalLog>, String> {
    let mut logs = vec![RenewalLog::default(); Slot::COUNT.into()];
    let mut renewed: HashMap<u64, [Stamp; 2]> = HashMap::default();
    // Backwards, a slot's renewal log comes before its tuples, and the latest entry first.
    for (key, value) in rows.into_iter().rev() {
        let (Some((&[slot, kind], name)), Some((&FORMAT, value))) =
            (key.split_first_chunk(), value.split_first())
        else {
            return Err(
                "a row has a format that this version does not know; run a newer worldtree".into(),
            );
        };
        let log = &mut logs[usize::from(slot)];
        if let (RENEWALS, Ok(row)) = (kind, name.try_into().map(u64::from_be_bytes)) {
            log.rows = row..log.rows.end.max(row + 1);
            log.bytes += value.len();
            for entry in value.as_chunks::<8>().0.as_chunks::<3>().0.iter().rev() {
                let [record, ts2, ts3] = entry.map(u64::from_le_bytes);
                renewed.entry(record).or_insert([Stamp(ts2), Stamp(ts3)]);
            }
        } else {
            let record: Record = rmp_serde::from_slice(value).map_err(|error| error.to_string())?;
            let deadlines = renewed.remove(&record.number);
            each(key, record, deadlines)?;
            log.tuples += 1;
        }
    }
    Ok(logs)
}

/// Writes each tuple's latest renewal into its own row, so that the rows can join another shard's.
pub(crate) fn flatten(rows: Rows) -> Result<Rows, String> {
    let mut flat = Vec::new();
    decode(rows, |key, record, renewed| {
        let (tree, stamps) = record.element(renewed)?;
        // That shard may once have had this record, and still have older renewals of it.
        let number = stable_hash(&record.number.to_le_bytes());
        flat.push((key, encode(number, record.owner, stamps, tree)));
        Ok(())
    })?;
    flat.reverse();
    Ok(flat)
}

pub(super) struct TupleRows {
    /// By slot.
    logs: Vec<RenewalLog>,
    /// The slots whose logs may have something to write, or be too long.
    due: BTreeSet<u8>,
}

impl TupleRows {
    pub fn read(rows: Rows, step: Step<'_>) -> Result<(Self, Vec<Arc<Tuple>>), String> {
        let (mut tuples, mut unparsed) = (Vec::with_capacity(rows.len()), Vec::new());
        let logs = decode(rows, |_, record, renewed| {
            unparsed.push((record, renewed));
            match unparsed.len() {
                PARSED_TOGETHER => revive(&mut unparsed, step, &mut tuples),
                _ => Ok(()),
            }
        })?;
        revive(&mut unparsed, step, &mut tuples)?;
        let due = (0..=u8::MAX)
            .filter(|slot| logs[usize::from(*slot)].is_long())
            .collect();
        Ok((Self { logs, due }, tuples))
    }

    /// Notes one change. If more than deadlines changed, it adds to `writes`.
    pub fn change(&mut self, old: Option<&Tuple>, new: Option<&Tuple>, writes: &mut Vec<Write>) {
        let Some(key) = new
            .or(old)
            .filter(|tuple| tuple.is_stored())
            .map(|tuple| &tuple.key)
        else {
            return;
        };
        let slot = key.slot().0;
        let log = &mut self.logs[usize::from(slot)];
        match (old, new) {
            (Some(old), Some(new)) if old.record == new.record => {
                if old.stamps != new.stamps {
                    log.note(new);
                    self.due.insert(slot);
                }
            }
            (_, Some(new)) => {
                log.tuples += usize::from(old.is_none());
                let value = encode(
                    new.record,
                    new.owner.clone(),
                    new.stamps,
                    new.element.clone(),
                );
                writes.push(Write::Put(tuple_key(key), value));
            }
            (_, None) => {
                log.tuples -= 1;
                self.due.insert(slot);
                writes.push(Write::Delete(tuple_key(key)));
                if log.tuples == 0 {
                    log.erase(slot, writes);
                }
            }
        }
    }

    /// The writes for the renewals since the last flush. `tuples_in` lists a slot's tuples.
    pub fn flush<'a, I: Iterator<Item = &'a Tuple>>(
        &mut self,
        tuples_in: impl Fn(Slot) -> I,
    ) -> Vec<Vec<Write>> {
        let due = std::mem::take(&mut self.due);
        let log_of = |slot: &u8| &self.logs[usize::from(*slot)];
        let mut long = Vec::from_iter(due.iter().copied().filter(|slot| log_of(slot).is_long()));
        long.sort_by_key(|slot| std::cmp::Reverse(log_of(slot).bytes));
        long.truncate(MAX_REWRITES_PER_FLUSH);
        let flush = |slot: u8| {
            let (log, mut writes) = (&mut self.logs[usize::from(slot)], Vec::new());
            if long.contains(&slot) {
                log.erase(slot, &mut writes);
                tuples_in(Slot(slot))
                    .filter(|tuple| tuple.is_stored())
                    .for_each(|tuple| log.note(tuple));
            }
            if !log.unwritten.is_empty() {
                let entries = std::mem::take(&mut log.unwritten);
                writes.push(Write::Put(
                    renewals_key(slot, log.rows.end),
                    [&[FORMAT], &entries[..]].concat(),
                ));
                log.rows.end += 1;
                log.bytes += entries.len();
            }
            self.due.extend(log.is_long().then_some(slot));
            Some(writes).filter(|writes| !writes.is_empty())
        };
        due.into_iter().filter_map(flush).collect()
    }
}

fn encode(number: u64, owner: Option<Arc<str>>, stamps: Stamps, element: Tree) -> Vec<u8> {
    let node = element.into_node(Origin::default());
    let xml =
        node_to_xml(node.cursor()).expect("an element that was read as XML can be written as XML");
    let mut value = Vec::with_capacity(xml.len() + 64);
    value.push(FORMAT);
    let record = Record {
        number,
        owner,
        stamps,
        xml,
    };
    rmp_serde::encode::write(&mut value, &record).expect("a vector takes any bytes");
    value
}

/// Turns all of `records`, each with its latest renewal, into further `tuples`.
fn revive(
    records: &mut Vec<(Record, Option<[Stamp; 2]>)>,
    step: Step<'_>,
    tuples: &mut Vec<Arc<Tuple>>,
) -> Result<(), String> {
    let parse = |(record, renewed): &(Record, _)| {
        let (tree, stamps) = record.element(*renewed)?;
        let key = Key::new(
            element::attribute(&tree, "link"),
            element::attribute(&tree, "ctx"),
        )?;
        Ok::<_, String>((key, tree, stamps))
    };
    let parsed = in_parts(records, |_, part| Vec::from_iter(part.iter().map(parse)));
    for ((record, _), parsed) in records.drain(..).zip(parsed.into_iter().flatten()) {
        let (key, tree, stamps) = parsed?;
        let tuple = Tuple {
            record: record.number,
            ..Tuple::new(key, record.owner, stamps, tree, step)
        };
        tuples.push(Arc::new(tuple.planned(step)));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use worldtree_topology::RegistryMode;

    use super::*;
    use crate::tuple::tests::Bench;

    #[test]
    fn what_is_read_back_is_the_last_flush_and_the_log_stays_short() {
        let (mut bench, mut disk) = (Bench::new(RegistryMode::Push), BTreeMap::new());
        let (mut stored, _) = TupleRows::read(Vec::new(), bench.step()).unwrap();
        for round in 0..=200 {
            let content = if round % 70 == 0 {
                "<content>a&#13;<b:c d='&#10;'/></content>"
            } else {
                ""
            };
            let (old, mut writes) = (bench.tuple.clone(), Vec::new());
            let ts3 = if round == 200 { 1 } else { 2000 + round };
            bench.publish_xml(format!(
                "<tuple link='a:1' TS1='{}' TS3='{ts3}'>{content}</tuple>",
                round / 70
            ));
            stored.change(old.as_ref(), bench.tuple.as_ref(), &mut writes);
            assert_eq!(!writes.is_empty(), round % 70 == 0 || round == 200);
            for write in writes
                .into_iter()
                .chain(stored.flush(|_| bench.tuple.iter()).into_iter().flatten())
            {
                match write {
                    Write::Put(key, value) => disk.insert(key, value),
                    Write::Delete(key) => disk.remove(&key),
                };
            }
            let (reread, tuples) =
                TupleRows::read(disk.clone().into_iter().collect(), bench.step()).unwrap();
            let visible = |tuple: &Tuple| (tuple.stamps, tuple.element.clone());
            assert_eq!(
                tuples.first().map(|tuple| visible(tuple)),
                bench.tuple.as_ref().map(visible)
            );
            assert!(disk.len() <= 18);
            let flat = flatten(disk.clone().into_iter().collect()).unwrap();
            assert_eq!(flat.len(), tuples.len());
            let flat = TupleRows::read(flat, bench.step()).unwrap().1;
            assert_eq!(
                flat.first().map(|tuple| visible(tuple)),
                bench.tuple.as_ref().map(visible)
            );
            if round % 50 == 0 {
                stored = reread;
            }
        }
        assert!(disk.is_empty());
    }

    #[test]
    fn a_newer_format_is_refused() {
        let rows = vec![(vec![0, TUPLE, b'a'], vec![FORMAT + 1])];
        assert!(
            TupleRows::read(rows, Bench::new(RegistryMode::Push).step())
                .is_err_and(|why| why.contains("newer"))
        );
    }
}
