//! Evaluates FLWOR expressions. A tuple is the current values of the frame's slots.

use std::cmp::Ordering;

use foldhash::HashMap;

use super::{Flow, Focus, Frame, sort, stopped};
use crate::atomic::{Atomic, Key};
use crate::collation::Collation;
use crate::error::Result;
use crate::program::{Clause, Expr, Op, Slot, SortKey, Window};
use crate::value::{Sequence, SequenceBuilder};

/// Runs the rest of the expression for the current tuple.
type Next<'n> = &'n mut dyn FnMut() -> Flow;

/// Bytes that a group takes for each of its variables, before their items.
const GROUP_BYTES: usize = 200;

impl Frame<'_> {
    /// Gives `emit` the return expression once for each tuple.
    pub(super) fn flwor(
        &self,
        args: &[Expr],
        focus: &Focus,
        emit: &mut dyn FnMut(&Expr) -> Flow,
    ) -> Flow {
        let [clauses @ .., result] = args else {
            return Ok(());
        };
        self.tuples(clauses, focus, &mut || emit(result))
    }

    /// Runs clauses that have no loop, and gives the return expression unless a `where` fails.
    #[inline(never)]
    pub(super) fn single_tuple<'e>(
        &self,
        args: &'e [Expr],
        focus: &Focus,
    ) -> Result<Option<&'e Expr>> {
        let [clauses @ .., result] = args else {
            return Ok(None);
        };
        Ok(
            stopped(self.tuples(clauses, focus, &mut || Err(super::Stop::Enough)))?
                .then_some(result),
        )
    }

    fn tuples(&self, clauses: &[Expr], focus: &Focus, next: Next) -> Flow {
        let [earlier @ .., last] = clauses else {
            return next();
        };
        let (Op::Clause(clause), args) = (&last.op, &last.args[..]) else {
            return Ok(());
        };
        let before =
            |visit: Next| self.tuples(earlier, focus, &mut || self.flow(last, &mut *visit));
        self.flow(last, || match clause {
            Clause::For {
                slot,
                position,
                allow_empty,
            } => before(&mut || {
                self.for_clause(*slot, *position, *allow_empty, &args[0], focus, next)
            }),
            Clause::Let(slot) => before(&mut || {
                self.rebind(*slot, self.eval(&args[0], focus)?)?;
                next()
            }),
            Clause::Where => before(&mut || {
                if self.test(&args[0], focus)? {
                    next()
                } else {
                    Ok(())
                }
            }),
            Clause::Count(slot) => {
                let mut count = 0usize;
                before(&mut || {
                    count += 1;
                    self.bind(*slot, count)?;
                    next()
                })
            }
            Clause::Window(window) => before(&mut || self.windows(window, args, focus, next)),
            Clause::OrderBy(keys, slots) => self.order_by(keys, slots, args, focus, &before, next),
            Clause::GroupBy(collations, slots) => {
                self.group_by(collations, slots, args, focus, &before, next)
            }
        })
    }

    /// Binds a variable, unless it has that very value; caches that depend on it then stay valid.
    fn rebind(&self, slot: Slot, value: Sequence) -> Result<()> {
        let unchanged = self.local(slot).is_same(&value);
        if unchanged {
            Ok(())
        } else {
            self.bind(slot, value)
        }
    }

    fn bind_optional(&self, slot: Option<Slot>, value: impl Into<Sequence>) -> Result<()> {
        slot.map_or(Ok(()), |slot| self.bind(slot, value))
    }

    fn for_clause(
        &self,
        slot: Slot,
        position: Option<Slot>,
        allow_empty: bool,
        source: &Expr,
        focus: &Focus,
        next: Next,
    ) -> Flow {
        let mut count = 0usize;
        self.each(source, focus, &mut |item| {
            count += 1;
            self.bind(slot, item)?;
            self.bind_optional(position, count)?;
            next()
        })?;
        if count > 0 || !allow_empty {
            return Ok(());
        }
        self.bind(slot, Sequence::EMPTY)?;
        self.bind_optional(position, count)?;
        next()
    }

    #[inline(never)]
    fn windows(&self, window: &Window, args: &[Expr], focus: &Focus, next: Next) -> Flow {
        let items = self.eval(&args[0], focus)?;
        let stand_at = |[current, position, previous, following]: [Option<Slot>; 4],
                        index: usize| {
            self.bind_optional(current, items.get(index).cloned())?;
            self.bind_optional(position, index + 1)?;
            self.bind_optional(previous, items[..index].last().cloned())?;
            self.bind_optional(following, items.get(index + 1).cloned())
        };
        let find = |edge, when: &Expr, from: usize| -> Result<Option<usize>> {
            for index in from..items.len() {
                stand_at(edge, index)?;
                if self.test(when, focus)? {
                    return Ok(Some(index));
                }
            }
            Ok(None)
        };
        let mut from = 0;
        while let Some(start) = find(window.start, &args[1], from)? {
            let end = match args.get(2) {
                Some(when) => find(window.end, when, start)?,
                None => find(window.start, &args[1], start + 1)?.map(|following| following - 1),
            };
            let last = end.unwrap_or(items.len() - 1);
            if end.is_some() || !window.only_end {
                stand_at(window.start, start)?;
                self.bind(window.slot, items.slice(start..last + 1))?;
                next()?;
            }
            from = 1 + if window.sliding { start } else { last };
        }
        Ok(())
    }

    #[inline(never)]
    fn order_by(
        &self,
        orders: &[SortKey],
        slots: &[Slot],
        keys: &[Expr],
        focus: &Focus,
        before: &dyn Fn(Next) -> Flow,
        next: Next,
    ) -> Flow {
        let (mut cells, mut memory) = (Vec::<Sequence>::new(), self.budget.hold(0)?);
        let width = keys.len() + slots.len();
        before(&mut || {
            for key in keys {
                cells.push(self.atom(key, focus)?.into());
            }
            cells.extend(slots.iter().map(|slot| self.local(*slot).clone()));
            // The vector may have twice the room that it uses.
            let bytes = cells[cells.len() - width..]
                .iter()
                .map(|cell| cell.footprint() + size_of::<Sequence>());
            Ok(memory.grow(bytes.sum())?)
        })?;
        let row = |index: usize| &cells[index * width..][..width];
        let order = sort::permutation(self.budget, cells.len() / width, |a, b| {
            self.order_rows(orders, row(a), row(b))
        })?;
        order.into_iter().try_for_each(|index| {
            self.budget.tick()?;
            slots
                .iter()
                .zip(&row(index)[keys.len()..])
                .try_for_each(|(slot, value)| self.rebind(*slot, value.clone()))?;
            next()
        })
    }

    fn order_rows(&self, orders: &[SortKey], a: &[Sequence], b: &[Sequence]) -> Result<Ordering> {
        for (order, (a, b)) in orders.iter().zip(a.iter().zip(b)) {
            let ascending = match (a.atomic(), b.atomic()) {
                (Some(a), Some(b)) if !a.is_nan() && !b.is_nan() => {
                    sort::order(self.budget, a, b, &order.collation, self.timezone())?
                }
                (a, b) => {
                    let rank = |key: Option<&Atomic>| key.map(|key| !key.is_nan());
                    if order.empty_greatest {
                        rank(b).cmp(&rank(a))
                    } else {
                        rank(a).cmp(&rank(b))
                    }
                }
            };
            if ascending.is_ne() {
                return Ok(if order.descending {
                    ascending.reverse()
                } else {
                    ascending
                });
            }
        }
        Ok(Ordering::Equal)
    }

    #[inline(never)]
    fn group_by(
        &self,
        collations: &[Collation],
        slots: &[Slot],
        args: &[Expr],
        focus: &Focus,
        before: &dyn Fn(Next) -> Flow,
        next: Next,
    ) -> Flow {
        let (keys, others) = args.split_at(collations.len());
        let mut numbers = HashMap::<Vec<Option<Key>>, usize>::default();
        let (mut groups, mut memory) = (Vec::<Vec<SequenceBuilder>>::new(), self.budget.hold(0)?);
        before(&mut || {
            let values = keys
                .iter()
                .map(|key| self.atom(key, focus))
                .collect::<Result<Vec<_>>>()?;
            let bytes: usize = values.iter().flatten().map(Atomic::heap_size).sum();
            self.budget.scan(bytes)?;
            let key = |(value, collation): (&Option<Atomic>, _)| {
                Some(Key::equality(value.as_ref()?, collation, self.timezone()))
            };
            let number = *numbers
                .entry(values.iter().zip(collations).map(key).collect())
                .or_insert(groups.len());
            if number == groups.len() {
                memory.grow(bytes + GROUP_BYTES * args.len())?;
                let mut group: Vec<_> = args
                    .iter()
                    .map(|_| SequenceBuilder::counting(self.budget))
                    .collect();
                group
                    .iter_mut()
                    .zip(values)
                    .try_for_each(|(key, value)| key.extend(&Sequence::from(value)))?;
                groups.push(group);
            }
            let mut gathered = groups[number][keys.len()..].iter_mut().zip(others);
            Ok(gathered
                .try_for_each(|(items, variable)| items.extend(&self.eval(variable, focus)?))?)
        })?;
        groups.into_iter().try_for_each(|group| {
            self.budget.tick()?;
            slots
                .iter()
                .zip(group)
                .try_for_each(|(slot, items)| self.bind(*slot, items.finish()?))?;
            next()
        })
    }
}
