//! The Globe location service: finds the nearest live address of an object, even one that moves.
//!
//! Internal to worldtree: it has no stable interface.
//!
//! `directory`, `leaf`, `search` and `cache` are state machines without I/O. `partition`,
//! `cache::actor` and `node` are the actors around them, and [`Location`] is the way in.

mod api;
mod backlog;
mod cache;
mod catalog;
mod confined;
mod directory;
mod instance;
mod leaf;
mod narrate;
mod node;
mod partition;
mod placement;
mod probe;
mod published;
mod readiness;
mod router;
mod search;
mod service;
mod stats;
mod values;
mod watch;

pub use api::*;
pub use catalog::{Listed, Listing, MAX_LISTED, Select};
pub use instance::{Check, Health, Instance, Probe, Target, Test};
pub use narrate::narrate;
pub use service::Location;
pub use stats::Stats;
pub use values::{Address, Filter, Handle, PropertyMap, ValueError, split_endpoint};
