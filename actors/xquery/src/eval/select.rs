//! Picks items from a sequence: by condition, by position, or by range.

use std::ops::Range;

use super::{Flow, Focus, Frame, Sink, stop_if, stopped};
use crate::atomic::{Atomic, AtomicType, CompareOp, value_compare};
use crate::collation::Collation;
use crate::error::Result;
use crate::program::{Expr, Op, Selection, Slot};
use crate::types::{Occurrence, SequenceType};
use crate::value::{Item, Sequence, SequenceBuilder};

/// The indexes, from 0, that `fn:subsequence` keeps.
pub(crate) fn subsequence_range(start: f64, length: Option<f64>) -> Range<usize> {
    let round = |value: f64| (value + 0.5).floor();
    let end = length.map_or(f64::INFINITY, |length| round(start) + round(length));
    match start.is_nan() || end.is_nan() {
        true => 0..0,
        false => (round(start) - 1.0) as usize..(end - 1.0) as usize,
    }
}

/// The index, from 0, that a number in a predicate picks.
fn index_of(number: &Atomic) -> Option<usize> {
    let position = match number.as_integer() {
        Some(position) => position,
        None => {
            let whole = number.cast(AtomicType::Integer).ok()?;
            let exact =
                value_compare(CompareOp::Eq, number, &whole, &Collation::Codepoint, 0).ok()?;
            whole.as_integer().filter(|_| exact)?
        }
    };
    usize::try_from(position).ok()?.checked_sub(1)
}

/// Whether the items come one by one, so that reading fewer saves work.
fn is_lazy(e: &Expr) -> bool {
    matches!(
        e.op,
        Op::Sequence
            | Op::Range
            | Op::Step(..)
            | Op::Path { ordered: true, .. }
            | Op::SimpleMap { .. }
            | Op::Filter { .. }
            | Op::Select(_)
            | Op::Flwor
            | Op::If
    )
}

impl Frame<'_> {
    pub(super) fn filter(&self, sized: bool, args: &[Expr], focus: &Focus, sink: Sink) -> Flow {
        self.each_focus(&args[0], sized, focus, &mut |inner| {
            let value = self.eval(&args[1], inner)?;
            let keep = match &*value {
                [Item::Atomic(number)] if number.is_numeric() => {
                    index_of(number) == Some(inner.position - 1)
                }
                _ => value.effective_boolean()?,
            };
            if keep {
                sink(inner.item()?.clone())
            } else {
                Ok(())
            }
        })
    }

    /// Makes `item` what a selection's conditions look at, and gives their focus.
    #[inline]
    pub(super) fn present<'f>(
        &self,
        subject: Option<Slot>,
        item: &'f Item,
        focus: &Focus<'f>,
    ) -> Result<Focus<'f>> {
        match subject {
            Some(slot) => self.bind(slot, item.clone()).map(|()| *focus),
            None => Ok(Focus::on(Some(item))),
        }
    }

    pub(super) fn select(
        &self,
        selection: &Selection,
        args: &[Expr],
        focus: &Focus,
        sink: Sink,
    ) -> Flow {
        let (subject, source, conditions) = (selection.subject, &args[0], &args[1..]);
        let offer = |item: Item, conditions: &mut dyn Iterator<Item = &Expr>, sink: Sink| {
            let inner = self.present(subject, &item, focus)?;
            for condition in conditions {
                if !self.test(condition, &inner)? {
                    return Ok(());
                }
            }
            self.flow(source, || sink(item))
        };
        if let Some(join) = &selection.join
            && let Some((items, positions)) = self.joined_items(join, subject, args, focus)?
        {
            let others = || {
                args[1..join.condition]
                    .iter()
                    .chain(&args[join.condition + 1..])
            };
            return positions
                .into_iter()
                .try_for_each(|position| offer(items[position].clone(), &mut others(), sink));
        }
        if !source.ends_in_step() {
            return self.each(source, focus, &mut |item| {
                offer(item, &mut conditions.iter(), sink)
            });
        }
        // A node that fails a pattern is dropped while it is still only borrowed.
        self.nodes(source, focus, &mut |node| {
            let mut open = conditions;
            while let [first, rest @ ..] = open
                && let Op::Match(on, pattern) = &first.op
                && *on == subject
            {
                match self.match_node(pattern, node) {
                    Some(false) => return Ok(()),
                    Some(true) => open = rest,
                    None => break,
                }
            }
            match open {
                [] => self.flow(source, || sink(node.to_node().into())),
                _ => offer(node.to_node().into(), &mut open.iter(), sink),
            }
        })
    }

    /// The items of `source` at the indexes in `range`. It reads no further.
    fn slice(&self, source: &Expr, range: Range<usize>, focus: &Focus) -> Result<Sequence> {
        if let Op::Range = source.op {
            return self.part_of_range(&source.args, range, focus);
        }
        if !is_lazy(source) || range.is_empty() {
            return Ok(if range.is_empty() {
                Sequence::EMPTY
            } else {
                self.eval(source, focus)?.slice(range)
            });
        }
        let (mut items, mut seen) = (SequenceBuilder::new(self.budget), 0);
        stopped(self.each(source, focus, &mut |item| {
            if seen >= range.start {
                items.push(item)?;
            }
            seen += 1;
            stop_if(seen >= range.end)
        }))?;
        items.finish()
    }

    #[inline(never)]
    pub(super) fn nth(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        let picked = self
            .eval(&args[1], focus)
            .and_then(|predicate| match &*predicate {
                [Item::Atomic(number)] if number.is_numeric() => {
                    Ok(index_of(number).map_or(0..0, |index| index..index.saturating_add(1)))
                }
                _ => Ok(0..if predicate.effective_boolean()? {
                    usize::MAX
                } else {
                    0
                }),
            });
        match picked {
            Ok(range) => self.slice(&args[0], range, focus),
            // Over no items the predicate would never have run.
            Err(error) if error.spent().is_none() && !self.exists(&args[0], focus)? => {
                Ok(Sequence::EMPTY)
            }
            Err(error) => Err(error),
        }
    }

    #[inline(never)]
    pub(super) fn last(&self, source: &Expr, focus: &Focus) -> Result<Sequence> {
        if !is_lazy(source) {
            return Ok(self.eval(source, focus)?.last().cloned().into());
        }
        let mut last = None;
        stopped(self.each(source, focus, &mut |item| {
            last = Some(item);
            Ok(())
        }))?;
        Ok(last.into())
    }

    #[inline(never)]
    pub(super) fn subsequence(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        let double = SequenceType::atomic(AtomicType::Double, Occurrence::One);
        let number = |e| {
            self.coerce(self.eval(e, focus)?, &double, &|| {
                "a bound of subsequence()".to_owned()
            })?
            .double()
        };
        let range = subsequence_range(number(&args[1])?, args.get(2).map(number).transpose()?);
        self.slice(&args[0], range, focus)
    }

    #[inline(never)]
    pub(super) fn count(&self, e: &Expr, focus: &Focus) -> Result<Sequence> {
        if let Op::Range = e.op {
            return self.length_of_range(&e.args, focus).map(Sequence::from);
        }
        if !is_lazy(e) {
            return Ok(self.eval(e, focus)?.len().into());
        }
        let mut count = 0usize;
        let mut add = || {
            count += 1;
            Ok(())
        };
        stopped(match e.ends_in_step() {
            true => self.nodes(e, focus, &mut |_| add()),
            false => self.each(e, focus, &mut |_| add()),
        })?;
        Ok(count.into())
    }
}
