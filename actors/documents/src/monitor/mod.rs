//! Monitors: the sources of events that are not requests.

mod file_update;
mod heartbeat;
mod watches;
mod watchlist;

pub(crate) use file_update::FileMonitor;
pub(crate) use heartbeat::{HEARTBEAT, heartbeats};
pub(crate) use watchlist::{Change, Watchlist};
