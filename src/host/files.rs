//! Notices that files were saved.
//!
//! Files are polled. Unlike notifications, that also works through swapped symbolic links,
//! bind mounts and network file systems, and it costs a few `stat` calls a second.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// A save takes effect after one to two of these.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// What changes when a file is saved. `None` stands for a file that is not there.
type Stamp = Option<(u64, Option<SystemTime>, [i64; 3])>;

/// Follows a group of files that are read together.
#[derive(Default)]
pub(super) struct Saves {
    read: Vec<Stamp>,
    last_seen: Vec<Stamp>,
}

impl Saves {
    /// Call this just before reading the files.
    pub(super) async fn mark_read(&mut self, paths: Vec<PathBuf>) {
        self.read = stamps(paths).await;
    }

    /// Whether they differ from what was read, and have held still since the last call,
    /// so that a file is not read halfway through being written.
    pub(super) async fn settled(&mut self, paths: Vec<PathBuf>) -> bool {
        let before = std::mem::replace(&mut self.last_seen, stamps(paths).await);
        self.last_seen == before && self.last_seen != self.read
    }
}

async fn stamps(paths: Vec<PathBuf>) -> Vec<Stamp> {
    if paths.is_empty() {
        return Vec::new();
    }
    off_thread(move || paths.iter().map(|path| stamp(path)).collect()).await
}

fn stamp(path: &Path) -> Stamp {
    let file = fs::metadata(path).ok()?;
    // Copying tools keep the time of modification, but cannot keep these.
    #[cfg(unix)]
    let identity = {
        use std::os::unix::fs::MetadataExt;
        [file.ino().cast_signed(), file.ctime(), file.ctime_nsec()]
    };
    #[cfg(not(unix))]
    let identity = [0; 3];
    Some((file.len(), file.modified().ok(), identity))
}

/// Runs disk work away from the actors' thread.
pub(super) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| error.try_into_panic())
    {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
