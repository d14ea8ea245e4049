//! Monitors: the sources of events that are not requests.

mod file_update;
mod heartbeat;
mod watchlist;

pub(crate) use file_update::watch_files;
pub(crate) use heartbeat::{HEARTBEAT, heartbeats};
pub(crate) use watchlist::{Change, Watchlist};
