//! Keys and values, ranges of keys, and changes to them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_topology::{Slice, Slot};

/// Rows travel in pages of about this size: enough to keep a link full, and little enough
/// that a lookup does not wait long behind one.
pub(crate) const PAGE_BYTES: usize = 256 << 10;

/// What a row costs beyond its bytes, so that a flood of tiny rows meets the limits too.
const ROW_OVERHEAD: usize = 32;

/// One change that a service makes. A key's first byte is its slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
}

impl Write {
    pub(crate) fn key(&self) -> &[u8] {
        match self {
            Self::Put(key, _) | Self::Delete(key) => key,
        }
    }

    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Put(key, value) => weight(key, value),
            Self::Delete(key) => weight(key, &[]),
        }
    }
}

pub(crate) fn weight(key: &[u8], value: &[u8]) -> usize {
    key.len() + value.len() + ROW_OVERHEAD
}

/// Keys and values, in key order.
pub type Rows = Vec<(Vec<u8>, Vec<u8>)>;

pub(crate) type Row = (Bytes, Bytes);

/// One change to a table. Logs store these.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Put(Bytes, Bytes),
    Delete(Bytes),
    Clear(Span),
}

impl From<Write> for Change {
    fn from(write: Write) -> Self {
        match write {
            Write::Put(key, value) => Self::Put(key.into(), value.into()),
            Write::Delete(key) => Self::Delete(key.into()),
        }
    }
}

impl Change {
    pub fn weight(&self) -> usize {
        match self {
            Self::Put(key, value) => weight(key, value),
            Self::Delete(key) => weight(key, &[]),
            Self::Clear(_) => 0,
        }
    }

    /// What it does to the keys in `span`, if anything.
    pub fn within(self, span: &Span) -> Option<Self> {
        match &self {
            Self::Put(key, _) | Self::Delete(key) => span.contains(key).then_some(self),
            Self::Clear(cleared) => Some(Self::Clear(cleared.intersect(span))),
        }
    }

    /// The changes that leave exactly `rows` in `span`.
    pub fn replacing(span: Span, rows: Vec<Row>) -> impl Iterator<Item = Self> {
        let puts = rows.into_iter().map(|(key, value)| Self::Put(key, value));
        std::iter::once(Self::Clear(span)).chain(puts)
    }
}

/// The keys from `from` up to, but not including, `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub from: Bytes,
    pub to: Option<Bytes>,
}

impl Span {
    pub const ALL: Self = Self {
        from: Bytes::new(),
        to: None,
    };

    pub fn of(slice: Slice) -> Self {
        let (first, last) = slice.slots().into_inner();
        let key = |slot| Bytes::from(vec![slot]);
        Self {
            from: key(first),
            to: last.checked_add(1).map(key),
        }
    }

    pub fn first_slot(&self) -> Slot {
        Slot(self.from.first().copied().unwrap_or(0))
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *key >= *self.from && self.to.as_deref().is_none_or(|to| key < to)
    }

    pub fn is_empty(&self) -> bool {
        !self.contains(&self.from)
    }

    pub fn intersect(&self, other: &Self) -> Self {
        let from = (&self.from).max(&other.from).clone();
        Self {
            from,
            to: self.to.iter().chain(&other.to).min().cloned(),
        }
    }

    /// The part before `key`, and the rest if there is any. `None` stands for the end.
    pub fn split(self, key: Option<Bytes>) -> (Self, Option<Self>) {
        match key {
            Some(key) if self.contains(&key) => (
                Self {
                    from: self.from,
                    to: Some(key.clone()),
                },
                Some(Self {
                    from: key,
                    to: self.to,
                }),
            ),
            _ => (self, None),
        }
    }
}

/// Cuts `rows`, which are in key order, into pages whose spans together cover `span`.
pub(crate) fn paginate(span: Span, rows: Vec<Row>) -> impl Iterator<Item = (Span, Vec<Row>)> {
    let (mut rows, mut rest) = (rows.into_iter().peekable(), Some(span));
    std::iter::from_fn(move || {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while let Some(row) =
            rows.next_if(|(key, value)| bytes == 0 || bytes + weight(key, value) <= PAGE_BYTES)
        {
            bytes += weight(&row.0, &row.1);
            page.push(row);
        }
        let covered;
        (covered, rest) = rest.take()?.split(rows.peek().map(|(key, _)| key.clone()));
        Some((covered, page))
    })
}

/// The first rows of a span.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Page {
    pub rows: Vec<Row>,
    /// The first key that did not fit.
    pub next: Option<Bytes>,
}

impl Page {
    /// Takes rows until they weigh `limit`, and always at least one.
    pub fn collect<E>(rows: impl Iterator<Item = Result<Row, E>>, limit: usize) -> Result<Self, E> {
        let mut page = Self::default();
        let mut total = 0;
        for row in rows {
            let (key, value) = row?;
            total += weight(&key, &value);
            if total > limit && !page.rows.is_empty() {
                page.next = Some(key);
                break;
            }
            page.rows.push((key, value));
        }
        Ok(page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_lies_in_the_span_of_its_slice_alone() {
        for count in [1, 2, 3, 7, 256] {
            for slice in Slice::all(count) {
                for slot in 0..=255 {
                    let expected = slice.contains(Slot(slot));
                    assert_eq!(Span::of(slice).contains(&[slot]), expected);
                    assert_eq!(Span::of(slice).contains(&[slot, 255, 255]), expected);
                }
            }
        }
    }

    #[test]
    fn spans_intersect_as_their_slices_overlap() {
        for a in Slice::all(3) {
            for b in Slice::all(4) {
                assert_eq!(
                    !Span::of(a).intersect(&Span::of(b)).is_empty(),
                    a.overlaps(b)
                );
            }
        }
    }
}
