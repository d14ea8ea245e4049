//! How copies are kept up to date and which of them stay: the policies, their costs, and the choice among them.
//!
//! It is pure: time is an argument. Servers and the simulator ask the same objects, so what `replay` measures on a
//! log is what a site would do. Internal to worldtree: no stable interface.

mod access_log;
mod eviction;
mod lru;
mod policy;
mod simulate;

pub use access_log::{AccessLog, LogError};
pub use eviction::Queues;
pub use lru::{Entry, Lru, footprint};
pub use policy::{Action, CopyAge, Keeping, Order, PolicyId, Usage};
pub use simulate::{Chooser, Crowding, History, Replay, ReplayError, ReplayOptions, Tally, Terms};
