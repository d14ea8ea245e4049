//! An immutable sequence of items, cheap to clone and to slice.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::Item;
use crate::atomic::Atomic;
use crate::budget::{Budget, Held};
use crate::error::{Result, bail};

/// A lone value larger than this is counted against the budget while a variable holds it.
const LARGE_VALUE: usize = 1024;

/// Bytes that a builder gathers before it counts them, so that it seldom touches the account.
const UNCOUNTED: usize = 2 << 10;

#[derive(Clone, Debug, Default)]
pub struct Sequence(Shape);

#[derive(Clone, Debug, Default)]
enum Shape {
    #[default]
    Empty,
    One(Item),
    Many(Arc<Buffer>, Range<usize>),
}

#[derive(Debug)]
struct Buffer {
    items: Vec<Item>,
    _memory: Option<Held>,
}

impl Deref for Sequence {
    type Target = [Item];

    #[inline]
    fn deref(&self) -> &[Item] {
        match &self.0 {
            Shape::Empty => &[],
            Shape::One(item) => std::slice::from_ref(item),
            Shape::Many(buffer, range) => &buffer.items[range.clone()],
        }
    }
}

impl From<Item> for Sequence {
    #[inline]
    fn from(item: Item) -> Self {
        Self(Shape::One(item))
    }
}

impl<T: Into<Sequence>> From<Option<T>> for Sequence {
    #[inline]
    fn from(value: Option<T>) -> Self {
        value.map(Into::into).unwrap_or_default()
    }
}

/// For input from the host, which no budget counts. The engine uses [`Sequence::collect`].
impl From<Vec<Item>> for Sequence {
    fn from(items: Vec<Item>) -> Self {
        Self::shared(items, None)
    }
}

impl Sequence {
    pub const EMPTY: Self = Self(Shape::Empty);

    fn shared(items: Vec<Item>, memory: Option<Held>) -> Self {
        let range = 0..items.len();
        Self(Shape::Many(
            Arc::new(Buffer {
                items,
                _memory: memory,
            }),
            range,
        ))
    }

    /// Gathers items, counting their time and memory.
    pub fn collect<T: Into<Item>>(
        budget: &Budget,
        items: impl IntoIterator<Item = T>,
    ) -> Result<Self> {
        let mut builder = SequenceBuilder::new(budget);
        items.into_iter().try_for_each(|item| builder.push(item))?;
        builder.finish()
    }

    /// Puts sequences one after another.
    pub fn concat<'a>(budget: &Budget, parts: impl IntoIterator<Item = &'a Self>) -> Result<Self> {
        let mut builder = SequenceBuilder::new(budget);
        parts
            .into_iter()
            .try_for_each(|part| builder.extend(part))?;
        builder.finish()
    }

    /// The items in `range`, as far as they exist, without a copy.
    pub fn slice(&self, range: Range<usize>) -> Self {
        let (start, end) = (range.start, range.end.min(self.len()));
        match &self.0 {
            _ if start >= end => Self::EMPTY,
            Shape::Many(buffer, within) if end - start > 1 => Self(Shape::Many(
                Arc::clone(buffer),
                within.start + start..within.start + end,
            )),
            _ => self[start].clone().into(),
        }
    }

    /// The same sequence, counted for as long as it is kept.
    #[inline]
    pub(crate) fn kept(self, budget: &Budget) -> Result<Self> {
        match self.0 {
            Shape::One(item) if item.heap_size() > LARGE_VALUE => {
                let memory = budget.hold(item.heap_size())?;
                Ok(Self::shared(vec![item], Some(memory)))
            }
            shape => Ok(Self(shape)),
        }
    }

    /// Whether both are known, at a glance, to be the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Shape::Empty, Shape::Empty) => true,
            (Shape::One(Item::Node(a)), Shape::One(Item::Node(b))) => a == b,
            (Shape::One(Item::Atomic(a)), Shape::One(Item::Atomic(b)))
                if a.heap_size() <= LARGE_VALUE =>
            {
                let exact = a.as_str().is_some() || a.as_integer().is_some();
                exact
                    && a.type_of() == b.type_of()
                    && a.as_str() == b.as_str()
                    && a.as_integer() == b.as_integer()
            }
            (Shape::Many(a, a_range), Shape::Many(b, b_range)) => {
                Arc::ptr_eq(a, b) && a_range == b_range
            }
            _ => false,
        }
    }

    /// Bytes that a container of this sequence has to count for it.
    pub fn footprint(&self) -> usize {
        size_of::<Self>()
            + if let Shape::One(item) = &self.0 {
                item.heap_size()
            } else {
                0
            }
    }

    pub fn effective_boolean(&self) -> Result<bool> {
        match &**self {
            [] => Ok(false),
            [Item::Node(_), ..] => Ok(true),
            [Item::Atomic(value)] => value.effective_boolean(),
            [item] => bail!(FORG0006, "{} is neither true nor false", item.describe()),
            _ => bail!(
                FORG0006,
                "a sequence of several values is neither true nor false"
            ),
        }
    }

    pub fn atomized(&self, budget: &Budget) -> Result<Self> {
        budget.ticks(self.len())?;
        if self.iter().all(|item| matches!(item, Item::Atomic(_))) {
            return Ok(self.clone());
        }
        let mut builder = SequenceBuilder::new(budget);
        for item in self.iter() {
            item.atomize(budget, &mut |value| builder.push(value))?;
        }
        builder.finish()
    }

    /// The atomic items; all of them, in an argument that is declared atomic.
    pub fn atomics(&self) -> impl Iterator<Item = &Atomic> {
        self.iter().filter_map(|item| match item {
            Item::Atomic(value) => Some(value),
            _ => None,
        })
    }

    /// The value of an argument that is declared as one optional atomic value.
    #[inline]
    pub fn atomic(&self) -> Option<&Atomic> {
        self.atomics().next()
    }

    /// The text of an argument that is declared `xs:string?`; none gives the empty string.
    #[inline]
    pub fn str(&self) -> &str {
        self.atomic().and_then(Atomic::as_str).unwrap_or("")
    }

    /// The item of an argument that is declared as exactly one.
    #[inline]
    pub fn one(&self) -> Result<&Item> {
        match &**self {
            [item] => Ok(item),
            items => bail!(XPTY0004, "expected one item, found {}", items.len()),
        }
    }

    /// The value of an argument that is declared `xs:integer`.
    pub fn integer(&self) -> Result<i128> {
        match self.one()? {
            Item::Atomic(Atomic::Integer(value, _)) => Ok(*value),
            other => bail!(XPTY0004, "expected an integer, found {}", other.describe()),
        }
    }

    /// The value of an argument that is declared `xs:double`.
    pub fn double(&self) -> Result<f64> {
        match self.one()? {
            Item::Atomic(Atomic::Double(value)) => Ok(*value),
            other => bail!(XPTY0004, "expected a double, found {}", other.describe()),
        }
    }
}

/// Builds a sequence within a budget. One of a single item allocates nothing.
pub struct SequenceBuilder<'a> {
    budget: &'a Budget,
    first: Option<Item>,
    items: Vec<Item>,
    uncounted: usize,
    slack: usize,
    memory: Option<Held>,
}

impl<'a> SequenceBuilder<'a> {
    #[inline]
    pub fn new(budget: &'a Budget) -> Self {
        Self {
            budget,
            first: None,
            items: Vec::new(),
            uncounted: 0,
            slack: UNCOUNTED,
            memory: None,
        }
    }

    /// A builder that counts each item at once, for when very many are open together.
    pub fn counting(budget: &'a Budget) -> Self {
        Self {
            slack: 0,
            ..Self::new(budget)
        }
    }

    #[inline]
    pub fn push(&mut self, item: impl Into<Item>) -> Result<()> {
        let item = item.into();
        if self.first.is_none() && self.items.is_empty() && item.heap_size() <= LARGE_VALUE {
            self.first = Some(item);
            return Ok(());
        }
        if let Some(first) = self.first.take() {
            self.append(first)?;
        }
        self.append(item)
    }

    fn append(&mut self, item: Item) -> Result<()> {
        self.budget.tick()?;
        self.uncounted += item.heap_size();
        if self.items.len() == self.items.capacity() {
            let more = (self.items.len() / 2).max(4);
            self.uncounted += more * size_of::<Item>();
            self.count_above(self.slack)?;
            self.items.reserve_exact(more);
        }
        self.items.push(item);
        self.count_above(self.slack)
    }

    #[inline]
    fn count_above(&mut self, threshold: usize) -> Result<()> {
        if self.uncounted > threshold {
            let bytes = std::mem::take(&mut self.uncounted);
            match &mut self.memory {
                Some(memory) => memory.grow(bytes)?,
                None => self.memory = Some(self.budget.hold(bytes)?),
            }
        }
        Ok(())
    }

    pub fn extend(&mut self, items: &[Item]) -> Result<()> {
        items.iter().try_for_each(|item| self.push(item.clone()))
    }

    /// The items so far.
    pub fn items(&self) -> &[Item] {
        if self.items.is_empty() {
            self.first.as_slice()
        } else {
            &self.items
        }
    }

    /// Sorts nodes into document order and drops repeats.
    pub fn sort_nodes(&mut self) -> Result<()> {
        let order = |a: &Item, b: &Item| match (a, b) {
            (Item::Node(a), Item::Node(b)) => a.cmp(b),
            _ => std::cmp::Ordering::Equal,
        };
        self.budget.ticks(self.items.len())?;
        if !self.items.is_sorted_by(|a, b| order(a, b).is_lt()) {
            self.items.sort_by(order);
            self.items.dedup_by(|a, b| order(a, b).is_eq());
        }
        Ok(())
    }

    #[inline]
    pub fn finish(mut self) -> Result<Sequence> {
        if self.items.is_empty() {
            return Ok(self.first.into());
        }
        self.uncounted += size_of::<Buffer>();
        self.count_above(0)?;
        Ok(Sequence::shared(self.items, self.memory))
    }
}
