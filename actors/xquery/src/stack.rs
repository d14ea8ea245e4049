//! Gives recursive code room on the stack, whatever thread it runs on.
//!
//! This only prevents overflow. How deep a query may go is limited by its budget.

/// More than any code uses between two calls of `with_room`, in an unoptimised build too.
const RED_ZONE: usize = 512 << 10;

/// The size of each further piece of stack; large, so that few loops straddle a boundary.
const SEGMENT: usize = 8 << 20;

#[inline]
pub fn with_room<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(RED_ZONE, SEGMENT, work)
}

/// Owns a value that may hold more of its kind to any depth, and drops it without overflow.
#[derive(Debug, Clone, Default)]
pub struct Deep<T: Default>(pub T);

impl<T: Default> Drop for Deep<T> {
    fn drop(&mut self) {
        with_room(|| drop(std::mem::take(&mut self.0)));
    }
}
