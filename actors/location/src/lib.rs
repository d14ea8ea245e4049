//! The Globe location service: finds the nearest live address of an object, even one that moves.
//!
//! Internal to worldtree: it has no stable interface.
//!
//! `directory`, `leaf`, `search` and `cache` are state machines without I/O. `partition`,
//! `cache::actor` and `node` are the actors around them, and [`Location`] is the way in.

mod answer_leases;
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
mod survey;
mod values;
mod watch;

pub use api::*;
pub use catalog::{Listed, Listing, MAX_LISTED, Select};
pub use instance::{Check, Health, Instance, MachineState, Test};
pub use narrate::narrate;
pub use probe::{Probe, ProbeOptions, Target, Thresholds};
pub use service::Location;
pub use stats::Stats;
pub use survey::{Census, Sought, Survey, Surveyed};
pub use values::{Address, Filter, Handle, PropertyMap, ValueError, split_endpoint};
