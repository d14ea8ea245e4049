//! A stable sort whose comparisons can fail and can be stopped by the budget.

use std::cmp::Ordering;

use crate::atomic::{self, Atomic, Timezone};
use crate::budget::Budget;
use crate::collation::Collation;
use crate::error::Result;

/// The indexes below `count`, in the order that `compare` gives them.
pub fn permutation(
    budget: &Budget,
    count: usize,
    compare: impl Fn(usize, usize) -> Result<Ordering>,
) -> Result<Vec<usize>> {
    budget.fits(2 * count * size_of::<usize>())?;
    let (mut order, mut merged) = ((0..count).collect::<Vec<_>>(), Vec::with_capacity(count));
    let mut width = 1;
    while width < count {
        for pair in order.chunks(2 * width) {
            let (mut left, mut right) = pair.split_at(width.min(pair.len()));
            while let ([a, left_rest @ ..], [b, right_rest @ ..]) = (left, right) {
                budget.tick()?;
                if compare(*a, *b)?.is_gt() {
                    merged.push(*b);
                    right = right_rest;
                } else {
                    merged.push(*a);
                    left = left_rest;
                }
            }
            merged.extend(left.iter().chain(right));
        }
        std::mem::swap(&mut order, &mut merged);
        merged.clear();
        width *= 2;
    }
    Ok(order)
}

/// The order of two sort keys, in which NaN comes first.
pub fn order(
    budget: &Budget,
    a: &Atomic,
    b: &Atomic,
    collation: &Collation,
    timezone: Timezone,
) -> Result<Ordering> {
    budget.scan(a.heap_size().min(b.heap_size()))?;
    Ok(atomic::order(a, b, collation, timezone)?.unwrap_or_else(|| b.is_nan().cmp(&a.is_nan())))
}
