//! An immutable array. Appending, replacing and slicing share what does not change.

use std::ops::Range;
use std::sync::Arc;

use rpds::VectorSync;

use super::Sequence;
use crate::budget::{Budget, Held};
use crate::error::{Result, err};
use crate::stack::Deep;

/// Bytes that the vector spends on a member beside the member itself.
const MEMBER_OVERHEAD: usize = 48;

#[derive(Clone, Debug)]
pub struct Array(Arc<Members>);

#[derive(Debug)]
struct Members {
    /// Each member pays for itself, since arrays made from this one share it.
    vector: Deep<Option<VectorSync<(Sequence, Held)>>>,
    range: Range<usize>,
    _memory: Held,
}

fn member(budget: &Budget, value: Sequence) -> Result<(Sequence, Held)> {
    budget.ticks(4)?;
    let memory = budget.hold(value.footprint() + MEMBER_OVERHEAD)?;
    Ok((value, memory))
}

impl Array {
    pub fn new(budget: &Budget, members: impl IntoIterator<Item = Sequence>) -> Result<Self> {
        Self::try_new(budget, members.into_iter().map(Ok))
    }

    /// Builds an array from members whose making can fail.
    pub fn try_new(
        budget: &Budget,
        members: impl IntoIterator<Item = Result<Sequence>>,
    ) -> Result<Self> {
        let mut vector = VectorSync::new_sync();
        for value in members {
            vector.push_back_mut(member(budget, value?)?);
        }
        let range = 0..vector.len();
        Self::from_parts(budget, vector, range)
    }

    fn from_parts(
        budget: &Budget,
        vector: VectorSync<(Sequence, Held)>,
        range: Range<usize>,
    ) -> Result<Self> {
        // A changed copy owns one path through the vector's tree, of 32 pointers a level.
        let path = 8 * vector.len().min(32 * 4);
        let memory = budget.hold(2 * size_of::<Members>() + path)?;
        Ok(Self(Arc::new(Members {
            vector: Deep(Some(vector)),
            range,
            _memory: memory,
        })))
    }

    fn vector(&self) -> VectorSync<(Sequence, Held)> {
        self.0.vector.0.clone().unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.0.range.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The member at `index`, from 0.
    pub fn get(&self, index: usize) -> Option<&Sequence> {
        let vector = self.0.vector.0.as_ref().filter(|_| index < self.len())?;
        vector
            .get(self.0.range.start + index)
            .map(|(value, _)| value)
    }

    /// Turns a position from 1 into an index below `limit`.
    pub fn index(position: i128, limit: usize) -> Result<usize> {
        let index = usize::try_from(position)
            .ok()
            .and_then(|position| position.checked_sub(1));
        index
            .filter(|index| *index < limit)
            .ok_or_else(|| Self::no_position(position))
    }

    fn no_position(position: i128) -> crate::error::Error {
        err!(FOAY0001, "the array has no position {position}")
    }

    /// The member at `position`, from 1.
    pub fn at(&self, position: i128) -> Result<&Sequence> {
        self.get(Self::index(position, self.len())?)
            .ok_or_else(|| Self::no_position(position))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Sequence> {
        (0..self.len()).filter_map(|index| self.get(index))
    }

    /// The array with `value` at `index`, which is at most its length.
    pub fn with(&self, budget: &Budget, index: usize, value: Sequence) -> Result<Self> {
        let (mut vector, Range { start, end }) = (self.vector(), self.0.range.clone());
        let (at, value) = (start + index.min(self.len()), member(budget, value)?);
        if at < vector.len() {
            vector.set_mut(at, value);
        } else {
            vector.push_back_mut(value);
        }
        Self::from_parts(budget, vector, start..end.max(at + 1))
    }

    /// The members in `range`, as far as they exist.
    pub fn slice(&self, budget: &Budget, range: Range<usize>) -> Result<Self> {
        let within = |index: usize| self.0.range.start + index.min(self.len());
        Self::from_parts(
            budget,
            self.vector(),
            within(range.start)..within(range.end),
        )
    }
}
