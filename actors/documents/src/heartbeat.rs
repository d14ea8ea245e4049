//! The heartbeat monitor: a steady beat for leases, logs and upkeep.

use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior};

pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);

/// The first beat comes at once. Those missed while the subscriber was busy are not made up for.
pub(crate) fn heartbeats() -> Interval {
    let mut beats = tokio::time::interval(HEARTBEAT);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    beats
}
