//! Evaluates the operators on atomic values.

use std::ops::{Range, RangeInclusive};

use super::join::FEW;
use super::{Flow, Focus, Frame, Sink, stop_if, stopped};
use crate::atomic::{self, ArithOp, Atomic, AtomicType, CompareOp};

use crate::compile::Statics;
use crate::error::{Result, bail, err};
use crate::name::is_xml_space;
use crate::program::{Cast, Comparison, Expr, Op, SimpleType};
use crate::types::SequenceType;
use crate::value::{Item, Sequence};

impl Frame<'_> {
    #[inline(never)]
    pub(super) fn arithmetic(
        &self,
        ops: &[ArithOp],
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Sequence> {
        let mut value = self.atom(&args[0], focus)?;
        for (op, operand) in ops.iter().zip(&args[1..]) {
            let (Some(left), Some(right)) = (&value, self.atom(operand, focus)?) else {
                return Ok(Sequence::EMPTY);
            };
            self.budget.scan(left.heap_size() + right.heap_size())?;
            value = Some(atomic::arithmetic(*op, left, &right, self.timezone())?);
        }
        Ok(value.into())
    }

    #[inline(never)]
    pub(super) fn unary(&self, negate: bool, operand: &Expr, focus: &Focus) -> Result<Sequence> {
        let apply = if negate {
            atomic::negate
        } else {
            atomic::numeric_operand
        };
        Ok(self
            .atom(operand, focus)?
            .as_ref()
            .map(apply)
            .transpose()?
            .into())
    }

    /// The truth of a comparison; none if a value comparison has an empty operand.
    #[inline(never)]
    pub(super) fn compare(
        &self,
        comparison: &Comparison,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<Option<bool>> {
        if comparison.general {
            return self.compare_general(comparison, args, focus).map(Some);
        }
        let (Some(left), Some(right)) = (self.atom(&args[0], focus)?, self.atom(&args[1], focus)?)
        else {
            return Ok(None);
        };
        self.budget.scan(left.heap_size() + right.heap_size())?;
        atomic::value_compare(
            comparison.op,
            &left,
            &right,
            &comparison.statics.collation,
            self.timezone(),
        )
        .map(Some)
    }

    /// Computes one operand, and reads the other only until a pair compares true.
    fn compare_general(
        &self,
        comparison: &Comparison,
        args: &[Expr],
        focus: &Focus,
    ) -> Result<bool> {
        let whole = match &comparison.hashed {
            Some((side, _)) => *side,
            None => usize::from(!matches!(args[1].op, Op::Range)),
        };
        let op = if whole == 1 {
            comparison.op
        } else {
            comparison.op.flipped()
        };
        let (values, read) = (self.eval(&args[whole], focus)?, &args[1 - whole]);
        if op == CompareOp::Eq && values.len() > FEW {
            return self.contained(comparison, &values, read, focus);
        }
        let values = values.atomized(self.budget)?;
        if let (Op::Range, [Item::Atomic(Atomic::Integer(value, _))]) = (&read.op, &*values) {
            // The ends and the value itself stand for every member of the range.
            let range = self.bounds(&read.args, focus)?;
            let telling = [*range.start(), *range.end(), *value]
                .into_iter()
                .filter(|member| range.contains(member));
            return Ok(telling
                .into_iter()
                .any(|member| op.holds(Some(member.cmp(value)))));
        }
        stopped(self.each_atom_unordered(read, focus, &mut |left| {
            self.compare_with_each(op, left, &values, &comparison.statics)
        }))
    }

    /// Stops at the first of `values` with which `left` compares true.
    #[inline]
    pub(super) fn compare_with_each(
        &self,
        op: CompareOp,
        left: &Atomic,
        values: &Sequence,
        statics: &Statics,
    ) -> Flow {
        values.atomics().try_for_each(|right| {
            self.budget.scan(left.heap_size() + right.heap_size())?;
            let holds = |left: &Atomic, right: &Atomic| {
                atomic::general_compare(op, left, right, &statics.collation, self.timezone())
            };
            stop_if(match (left, right) {
                (Atomic::Untyped(_), Atomic::QName(_)) => {
                    holds(&statics.cast(left, AtomicType::QName)?, right)?
                }
                (Atomic::QName(_), Atomic::Untyped(_)) => {
                    holds(left, &statics.cast(right, AtomicType::QName)?)?
                }
                _ => holds(left, right)?,
            })
        })
    }

    fn bounds(&self, args: &[Expr], focus: &Focus) -> Result<RangeInclusive<i128>> {
        let bound = |e| match self.atom(e, focus)? {
            None => Ok(None),
            Some(Atomic::Integer(value, _)) => Ok(Some(value)),
            Some(untyped @ Atomic::Untyped(_)) => {
                Ok(untyped.cast(AtomicType::Integer)?.as_integer())
            }
            Some(other) => bail!(XPTY0004, "`to` takes integers, not {}", other.type_of()),
        };
        let (first, last) = bound(&args[0])?.zip(bound(&args[1])?).unwrap_or((1, 0));
        Ok(first..=last)
    }

    pub(super) fn each_in_range(&self, args: &[Expr], focus: &Focus, sink: Sink) -> Flow {
        self.bounds(args, focus)?.try_for_each(|value| {
            self.budget.tick()?;
            sink(value.into())
        })
    }

    pub(super) fn length_of_range(&self, args: &[Expr], focus: &Focus) -> Result<i128> {
        let range = self.bounds(args, focus)?;
        if range.is_empty() {
            return Ok(0);
        }
        let length = range
            .end()
            .checked_sub(*range.start())
            .and_then(|span| span.checked_add(1));
        length.ok_or_else(|| err!(FOAR0002, "the range is too long to count"))
    }

    #[inline(never)]
    pub(super) fn range(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        self.part_of_range(args, 0..usize::MAX, focus)
    }

    /// Refuses a part that cannot fit before it builds any of it.
    pub(super) fn part_of_range(
        &self,
        args: &[Expr],
        part: Range<usize>,
        focus: &Focus,
    ) -> Result<Sequence> {
        let values = self.bounds(args, focus)?.skip(part.start).take(part.len());
        self.budget
            .fits(values.size_hint().0.saturating_mul(size_of::<Item>()))?;
        Sequence::collect(self.budget, values)
    }

    fn append(&self, text: &mut String, more: &str) -> Result<()> {
        self.budget.scan(more.len())?;
        self.budget.fits(2 * (text.len() + more.len()))?;
        text.push_str(more);
        Ok(())
    }

    #[inline(never)]
    pub(super) fn concat(&self, args: &[Expr], focus: &Focus) -> Result<Sequence> {
        let mut text = PartialText::default();
        for arg in args {
            if let Some(value) = self.atom(arg, focus)? {
                self.append(&mut text.text, &value.to_str())?;
                text.count(self)?;
            }
        }
        Ok(text.text.into())
    }

    /// The text of the parts, with a space between the values of each.
    pub(super) fn joined(&self, parts: &[Expr], focus: &Focus) -> Result<String> {
        let mut text = PartialText::default();
        for part in parts {
            self.append_spaced(&mut text.text, &self.eval(part, focus)?)?;
            text.count(self)?;
        }
        Ok(text.text)
    }

    pub(super) fn append_spaced(&self, text: &mut String, value: &Sequence) -> Result<()> {
        for (index, atom) in value.atomized(self.budget)?.atomics().enumerate() {
            if index > 0 {
                text.push(' ');
            }
            self.append(text, &atom.to_str())?;
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn check(
        &self,
        wanted: &SequenceType,
        code: &str,
        e: &Expr,
        focus: &Focus,
    ) -> Result<Sequence> {
        let value = self.eval(e, focus)?;
        match wanted.matches(&value, self.budget)? {
            true => Ok(value),
            false => Err(super::coercion::mismatch("the value", wanted, &value).with_code(code)),
        }
    }

    #[inline(never)]
    pub(super) fn cast(&self, cast: &Cast, e: &Expr, focus: &Focus) -> Result<Sequence> {
        let result = match &*self.eval(e, focus)?.atomized(self.budget)? {
            [] if cast.optional => Ok(Sequence::EMPTY),
            [Item::Atomic(value)] => self.convert(value, cast.target, &cast.statics),
            values => Err(err!(
                XPTY0004,
                "a cast takes one value, not {}",
                values.len()
            )),
        };
        match result {
            Err(error) if error.spent().is_some() => Err(error),
            _ if cast.test_only => Ok(result.is_ok().into()),
            _ => result,
        }
    }

    pub(super) fn convert(
        &self,
        value: &Atomic,
        target: SimpleType,
        statics: &Statics,
    ) -> Result<Sequence> {
        self.budget.scan(value.heap_size())?;
        if !target.list {
            return statics.cast(value, target.item).map(Sequence::from);
        }
        let (Atomic::String(text, _) | Atomic::Untyped(text)) = value else {
            bail!(
                XPTY0004,
                "only text can be cast to a list, not {}",
                value.type_of()
            );
        };
        let mut list = crate::value::SequenceBuilder::new(self.budget);
        for word in text.split(is_xml_space).filter(|word| !word.is_empty()) {
            list.push(Atomic::string(word).cast(target.item)?)?;
        }
        if list.items().is_empty() {
            bail!(FORG0001, "a list of {} cannot be empty", target.item);
        }
        list.finish()
    }
}

/// Text that stays alive while further operands run, so it has to be counted meanwhile.
#[derive(Default)]
struct PartialText {
    text: String,
    memory: Option<crate::budget::Held>,
}

impl PartialText {
    fn count(&mut self, frame: &Frame) -> Result<()> {
        const SMALL: usize = 1024;
        if self.text.len() > SMALL {
            self.memory = None;
            self.memory = Some(frame.budget.hold(self.text.len())?);
        }
        Ok(())
    }
}
