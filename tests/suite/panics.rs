//! Makes an actor panic at a chosen message.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use worldtree_mesh::{Fate, Mesh, Seen};

/// The first actor to send such mail or reply panics, since a tap runs inside the actor that sends.
pub fn panic_once(mesh: &Mesh, at: impl Fn(&Seen<'_>) -> bool + Send + Sync + 'static) {
    let armed = AtomicBool::new(true);
    mesh.tap(Arc::new(move |seen: Seen<'_>| {
        let strikes = at(&seen) && armed.swap(false, Ordering::SeqCst);
        assert!(!strikes, "a planned panic");
        Fate::Deliver
    }));
}
