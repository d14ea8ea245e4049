//! Takes threads and the system's time out of disk work, so that a seeded simulation replays exactly.
//!
//! The files are real. Work on them runs on the calling thread after a virtual delay, they are dated by the
//! virtual clock, and a site's folder is polled in place of being watched.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;
use worldtree_mesh::WallTime;

#[derive(Clone, Copy)]
struct Disk {
    delay: Duration,
    began: (Instant, WallTime),
    /// Each reading of the time adds a nanosecond, so that no two files have the same.
    readings: u64,
}

thread_local! {
    static DISK: Cell<Option<Disk>> = const { Cell::new(None) };
}

/// From now on, each piece of this thread's disk work waits `delay` before it runs, and again before it returns.
pub fn simulate_disk(now: WallTime, delay: Duration) {
    DISK.set(Some(Disk {
        delay,
        began: (Instant::now(), now),
        readings: 0,
    }));
}

/// `None` unless the disk is simulated.
pub(crate) fn delay() -> Option<Duration> {
    DISK.get().map(|disk| disk.delay)
}

pub(crate) fn is_on() -> bool {
    delay().is_some()
}

/// The time that a file written now would have.
pub(crate) fn now() -> SystemTime {
    let Some(mut disk) = DISK.get() else {
        return SystemTime::now();
    };
    disk.readings += 1;
    DISK.set(Some(disk));
    let (instant, wall) = disk.began;
    UNIX_EPOCH
        + Duration::from_millis(wall.0)
        + instant.elapsed()
        + Duration::from_nanos(disk.readings)
}

/// Call it after the last write to a file whose time will be read.
pub(crate) fn date(file: &File) -> io::Result<()> {
    match is_on() {
        true => file.set_modified(now()),
        false => Ok(()),
    }
}
