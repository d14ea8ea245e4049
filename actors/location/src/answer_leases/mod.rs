//! Address caches under leases, which the Globe paper leaves open in its section 6.
//!
//! A host that keeps asking a leaf elsewhere about a steady object gets a copy of the object's addresses
//! in that leaf, and the leaf's word that it acknowledges no change of them for about a second.
//!
//! `docs/architecture.md` has a worked example.
//!
//! The copy stands in for one message, the last of a search. Which leaf is asked is decided as ever,
//! so a nearer replica is used as soon as it would have been.
//!
//! Leases are only in memory. None outlasts the promise that the leaf makes to its parent, so a
//! successor that waits for that has waited for these too, and a fail-over takes no longer.

mod granted;
mod held;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;
use worldtree_topology::DomainId;

pub(crate) use self::granted::Granted;
pub(crate) use self::held::Held;
use crate::directory::Contact;
use crate::values::Handle;

/// An object is steady once its addresses in a leaf have been the same for this long.
const STEADY_AFTER: Duration = Duration::from_secs(10);
/// Objects that one host holds or counts lookups for, and that one partition leases.
const MAX_OBJECTS: usize = 1 << 16;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Borrow {
    pub handle: Handle,
}

impl Mail for Borrow {
    const KIND: &'static str = "location.borrow";
    const PLENTIFUL: bool = true;
    type Reply = Option<Grant>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Grant {
    /// The enabled ones.
    pub contacts: Vec<Contact>,
    pub lasts: Duration,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Recall {
    pub leaf: DomainId,
    pub handle: Handle,
}

impl Mail for Recall {
    const KIND: &'static str = "location.recall";
    type Reply = ();
}
