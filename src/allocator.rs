//! The program's allocator: mimalloc, with each thread tidying its heap once a second.
//!
//! Every thread has pages of its own, and only it can take back the blocks that other threads free.
//! mimalloc does that after 10,000 slow allocations, for which a thread of a pool may need hours.
//! Meanwhile each keeps the most that it ever had of every size, and a host grows by a megabyte a minute.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::time::{Duration, Instant};

use mimalloc::MiMalloc;

/// Smaller blocks are too many to read the clock for, and too small to matter.
const LARGE: usize = 4096;
const TIDY_EVERY: Duration = Duration::from_secs(1);

thread_local! {
    static TIDIED: Cell<Option<Instant>> = const { Cell::new(None) };
}

pub(crate) struct Allocator;

#[inline]
fn before_allocating(bytes: usize) {
    if bytes >= LARGE {
        tidy_if_due();
    }
}

#[cold]
#[allow(unsafe_code, reason = "mimalloc has no safe call for it")]
fn tidy_if_due() {
    let now = Instant::now();
    if TIDIED.get().is_none_or(|last| now - last >= TIDY_EVERY) {
        TIDIED.set(Some(now));
        // SAFETY: It touches only blocks that are free, and this thread is not inside mimalloc.
        unsafe { libmimalloc_sys::mi_collect(false) };
    }
}

// SAFETY: Each call is passed on unchanged. What comes before it neither allocates nor panics.
#[allow(unsafe_code, reason = "every allocator is")]
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        before_allocating(layout.size());
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        before_allocating(layout.size());
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        before_allocating(new_size);
        unsafe { MiMalloc.realloc(block, layout, new_size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}
