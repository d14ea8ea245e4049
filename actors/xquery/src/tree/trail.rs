//! Follows a row of child names straight through a tree's records: the inner loop of a filter.

use super::{Cursor, NodeKind, Record, Tree};
use crate::name::QName;

/// How many tuples ahead memory is requested: far enough for it to arrive in time.
const LOOK_AHEAD: usize = 6;

const CACHE_LINE: usize = 64;

/// Steps to child elements by name, and perhaps a last one to an attribute.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trail {
    pub elements: Vec<QName>,
    pub attribute: Option<QName>,
}

/// Asks the processor to load the first `lines` cache lines of `data`.
///
/// Each tuple is an allocation of its own, and without this a scan spends more than half of its
/// time waiting for memory.
#[inline(always)]
#[allow(unsafe_code, unused_variables)]
fn prefetch<T>(data: &[T], lines: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..lines.min(size_of_val(data) / CACHE_LINE + 1) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        let address = data.as_ptr().cast::<i8>().wrapping_add(line * CACHE_LINE);
        // SAFETY: every x86-64 processor has SSE, and a prefetch is only a hint: it cannot fault.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address) };
    }
}

impl Tree {
    /// Asks for the start of the tree to be loaded, so that a later read need not wait for memory.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.records, 8);
        prefetch(self.text.as_bytes(), 5);
    }
}

impl Trail {
    /// Whether `found` accepts some node at the end of the trail. Gives no answer from the top of
    /// a tuple set, whose children are in other trees.
    #[inline]
    pub fn any<'a>(
        &self,
        start: Cursor<'a>,
        mut found: impl FnMut(Cursor<'a>) -> bool,
    ) -> Option<bool> {
        if start.spans_members() {
            return None;
        }
        if start.index == 0
            && let Some(later) = start.document.tree_after(start.member, LOOK_AHEAD)
        {
            let (records, text) = if self.elements.is_empty() {
                (2, 2)
            } else {
                (8, 4)
            };
            prefetch(&later.records, records);
            prefetch(later.text.as_bytes(), text);
        }
        let (records, mut found) = (&start.tree.records[..], |index| found(start.at(index)));
        Some(match self.elements.is_empty() {
            true => self.arrive(records, start.index, &mut found),
            false => self.descend(records, start.index, &mut found),
        })
    }

    #[inline(always)]
    fn descend(
        &self,
        records: &[Record],
        mut parent: u32,
        found: &mut impl FnMut(u32) -> bool,
    ) -> bool {
        let start = &records[parent as usize];
        let (mut depth, mut index, mut end) = (0, start.body(parent), start.end(parent));
        loop {
            if index >= end {
                if depth == 0 {
                    return false;
                }
                depth -= 1;
                parent = records[parent as usize].parent;
                end = records[parent as usize].offset;
                continue;
            }
            let record = &records[index as usize];
            if record.kind != NodeKind::Element {
                index += 1;
            } else if record.name.as_ref() != Some(&self.elements[depth]) {
                index = record.offset;
            } else if depth + 1 < self.elements.len() {
                (depth, parent, end) = (depth + 1, index, record.offset);
                index += 1 + record.length;
            } else if self.arrive(records, index, found) {
                return true;
            } else {
                index = record.offset;
            }
        }
    }

    #[inline(always)]
    fn arrive(&self, records: &[Record], index: u32, found: &mut impl FnMut(u32) -> bool) -> bool {
        let Some(name) = &self.attribute else {
            return found(index);
        };
        let mut header = index + 1..records[index as usize].body(index);
        let named = |record: &Record| {
            record.name.as_ref() == Some(name) && record.kind == NodeKind::Attribute
        };
        header
            .find(|index| named(&records[*index as usize]))
            .is_some_and(found)
    }
}
