//! Pins the randomness that libraries draw for themselves: chitchat's choice of peers, openraft's
//! timeouts, the branch order of `select!` and the order of a `HashMap`.
//!
//! All of it starts at libc's `getrandom`, which the test binary therefore supplies.

use std::cell::RefCell;

use rand::SeedableRng;
use rand::rngs::SmallRng;

thread_local! {
    static PINNED: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
}

/// Makes the seed decide all that this thread draws from the system. Other threads are left alone.
pub fn pin(seed: u64) {
    PINNED.set(Some(SmallRng::seed_from_u64(!seed)));
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the libraries have no way to take a seed")]
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, length: usize, flags: u32) -> isize {
    use rand::RngExt;
    PINNED.with_borrow_mut(|pinned| match pinned {
        Some(rng) => {
            // SAFETY: the caller passes room for `length` bytes.
            (0..length).for_each(|index| unsafe { buffer.add(index).write(rng.random()) });
            length as isize
        }
        // SAFETY: this is the call that libc's own function makes.
        None => unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) as isize },
    })
}
