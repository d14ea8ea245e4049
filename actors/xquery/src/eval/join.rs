//! Hash tables that answer an equality which is asked again and again.
//!
//! A table answers only where hashing gives what comparing would. Otherwise, and after any error,
//! it says so, and the caller compares item by item, which also raises the right error.

use std::cell::OnceCell;
use std::rc::Rc;

use foldhash::HashMap;

use super::cache::Kept;
use super::{Focus, Frame, stop_if, stopped};
use crate::atomic::{Atomic, AtomicType, Key};
use crate::budget::Held;
use crate::error::Result;
use crate::program::{Cache, Comparison, Expr, Join, Op, Slot};
use crate::value::{Item, Sequence};

/// Up to this many values, comparing each is quicker than hashing.
pub(super) const FEW: usize = 16;

/// A double keeps any 15 decimal digits apart.
const EXACT_IN_DOUBLE: u128 = 10u128.pow(15);

/// Bytes that a table spends on a key.
const KEY_BYTES: usize = 160;

pub(super) struct Index {
    items: Sequence,
    /// Each key with the position of its item; none if computing them failed.
    keys: Option<Vec<(Atomic, usize)>>,
    /// For the keys as they are, and for untyped keys read as numbers.
    tables: [OnceCell<Option<Table>>; 2],
}

struct Table {
    family: AtomicType,
    positions: HashMap<Key, Vec<usize>>,
    _memory: Held,
}

/// Values of one family compare with each other without conversion or error.
fn family(value: &Atomic) -> AtomicType {
    match value {
        Atomic::Untyped(_) => AtomicType::String,
        // Promotion to a float rounds, so a float equals numbers that hash differently.
        Atomic::Float(_) => AtomicType::Float,
        // One double equals several of these, which differ from each other.
        Atomic::Integer(whole, _) if whole.unsigned_abs() >= EXACT_IN_DOUBLE => AtomicType::Decimal,
        Atomic::Decimal(digits) if digits.mantissa().unsigned_abs() >= EXACT_IN_DOUBLE => {
            AtomicType::Decimal
        }
        _ if value.is_numeric() => AtomicType::Double,
        _ => value.type_of().primitive(),
    }
}

/// Turns an error into "no answer", unless a budget ran out.
fn tolerate<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.spent().is_none() => Ok(None),
        result => result.map(Some),
    }
}

impl Frame<'_> {
    fn table(
        &self,
        keys: &[(Atomic, usize)],
        numeric: bool,
        comparison: &Comparison,
    ) -> Result<Option<Table>> {
        let mut table = Table {
            family: keys
                .first()
                .filter(|_| !numeric)
                .map_or(AtomicType::Double, |(key, _)| family(key)),
            positions: HashMap::default(),
            _memory: self.budget.hold(
                keys.iter()
                    .map(|(key, _)| KEY_BYTES + key.heap_size())
                    .sum(),
            )?,
        };
        for (key, position) in keys {
            self.budget.scan(64 + key.heap_size())?;
            let Some(key) = as_member(key, table.family, comparison) else {
                return Ok(None);
            };
            if !key.is_nan() {
                let key = Key::equality(&key, &comparison.statics.collation, self.timezone());
                table.positions.entry(key).or_default().push(*position);
            }
        }
        Ok(Some(table))
    }

    /// The positions of the items that have a key equal to `probe`.
    fn probe<'i>(
        &self,
        index: &'i Index,
        probe: &Atomic,
        comparison: &Comparison,
    ) -> Result<Option<&'i [usize]>> {
        let Some(keys) = &index.keys else {
            return Ok(None);
        };
        let numeric = family(probe) == AtomicType::Double;
        let cell = &index.tables[usize::from(numeric)];
        if cell.get().is_none() {
            let _ = cell.set(self.table(keys, numeric, comparison)?);
        }
        let Some(Some(table)) = cell.get() else {
            return Ok(None);
        };
        let Some(probe) = as_member(probe, table.family, comparison) else {
            return Ok(None);
        };
        self.budget.scan(probe.heap_size())?;
        let key = Key::equality(&probe, &comparison.statics.collation, self.timezone());
        Ok(Some(table.positions.get(&key).map_or(&[], Vec::as_slice)))
    }

    /// The index for `cache`, from its second use on.
    fn index(
        &self,
        cache: &Cache,
        focus: &Focus,
        build: impl FnOnce() -> Result<Index>,
    ) -> Result<Option<Rc<Index>>> {
        let kept = match self.kept(cache, focus) {
            Some(Kept::Index(index)) => return Ok(Some(index)),
            Some(_) => Some(Rc::new(build()?)),
            None => None,
        };
        self.keep(cache, focus, kept.clone().map_or(Kept::Seen, Kept::Index));
        Ok(kept)
    }

    fn keys_of(
        &self,
        items: &[Item],
        subject: Option<Slot>,
        key: &Expr,
        general: bool,
        focus: &Focus,
    ) -> Result<Vec<(Atomic, usize)>> {
        let (mut keys, mut memory) = (Vec::new(), self.budget.hold(0)?);
        for (position, item) in items.iter().enumerate() {
            let focus = self.present(subject, item, focus)?;
            for key in self.operand_atoms(key, general, &focus)?.atomics() {
                memory.grow(KEY_BYTES + key.heap_size())?;
                keys.push((key.clone(), position));
            }
        }
        Ok(keys)
    }

    fn operand_atoms(&self, e: &Expr, general: bool, focus: &Focus) -> Result<Sequence> {
        match general {
            true => self.eval(e, focus)?.atomized(self.budget),
            false => self.atom(e, focus).map(Sequence::from),
        }
    }

    /// The source of a selection and the positions in it that meet the join's condition.
    pub(super) fn joined_items(
        &self,
        join: &Join,
        subject: Option<Slot>,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Option<(Sequence, Vec<usize>)>> {
        let condition = &args[join.condition];
        let Op::Compare(comparison) = &condition.op else {
            return Ok(None);
        };
        let (key, probe) = (&condition.args[join.key], &condition.args[1 - join.key]);
        let index = self.index(&join.cache, focus, || {
            let items = self.eval(&args[0], focus)?;
            let keys = tolerate(self.keys_of(&items, subject, key, comparison.general, focus))?;
            Ok(Index {
                items,
                keys,
                tables: Default::default(),
            })
        })?;
        let Some(index) = index.filter(|index| index.keys.is_some()) else {
            return Ok(None);
        };
        let Some(probes) = tolerate(self.operand_atoms(probe, comparison.general, focus))? else {
            return Ok(None);
        };
        let mut positions = Vec::new();
        for probe in probes.atomics() {
            let Some(found) = self.probe(&index, probe, comparison)? else {
                return Ok(None);
            };
            self.budget.ticks(found.len())?;
            positions.extend(found);
            if positions.len() > 2 * index.items.len() {
                positions.sort_unstable();
                positions.dedup();
            }
        }
        positions.sort();
        positions.dedup();
        Ok(Some((index.items.clone(), positions)))
    }

    fn index_of_values(&self, values: &Sequence) -> Result<Index> {
        let items = values.atomized(self.budget)?;
        let keys = Some(items.atomics().map(|atom| (atom.clone(), 0)).collect());
        Ok(Index {
            items,
            keys,
            tables: Default::default(),
        })
    }

    /// Answers `probes = values` for many values. They are hashed once they have been searched
    /// a few times, in this comparison or, if they stay the same, in earlier ones.
    pub(super) fn contained(
        &self,
        comparison: &Comparison,
        values: &Sequence,
        probes: &Expr,
        focus: &Focus,
    ) -> Result<bool> {
        let kept = comparison
            .hashed
            .as_ref()
            .map(|(_, cache)| self.index(cache, focus, || self.index_of_values(values)));
        let (index, mut searches) = match kept.transpose()?.flatten() {
            Some(index) => (index, FEW),
            None => (Rc::new(self.index_of_values(values)?), 0),
        };
        stopped(self.each_atom_unordered(probes, focus, &mut |probe| {
            searches += 1;
            let hashed = if searches > FEW {
                self.probe(&index, probe, comparison)?
            } else {
                None
            };
            match hashed {
                Some(found) => stop_if(!found.is_empty()),
                None => {
                    self.compare_with_each(comparison.op, probe, &index.items, &comparison.statics)
                }
            }
        }))
    }
}

/// The value as a member of `wanted`, if the comparison would convert it so.
fn as_member(value: &Atomic, wanted: AtomicType, comparison: &Comparison) -> Option<Atomic> {
    match value {
        _ if family(value) == wanted => Some(value.clone()),
        Atomic::Untyped(_) if comparison.general && wanted == AtomicType::Double => {
            value.cast(wanted).ok()
        }
        _ => None,
    }
}
