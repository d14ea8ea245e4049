//! An [`Io`] without threads, sockets or the system's time, so that a seeded simulation replays exactly.
//!
//! The files are real. Work on them runs on the calling thread after a virtual delay, they are dated by the
//! virtual clock, and a site's folder is polled in place of being watched. An origin is a function.

use std::collections::BTreeSet;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use worldtree_mesh::WallTime;
use worldtree_outbound::origins::{Options, Origin, OriginError};

use crate::body::Body;
use crate::disk::{Disk, Stamp, read_range};
use crate::io::Io;
use crate::source::{Monitor, OriginClient, Report, Root, Watchlist};

const POLL: Duration = Duration::from_millis(200);

impl Io {
    /// Each piece of disk work waits `delay` before it runs, and again before it returns. `origin` answers for
    /// every origin, with `None` if that is down.
    pub fn simulated<F: Future<Output = Option<http::Response<Body>>> + Send + 'static>(
        now: WallTime,
        delay: Duration,
        origin: impl Fn(http::Request<Body>) -> F + Send + Sync + 'static,
    ) -> Self {
        Self {
            disk: Arc::new(SimulatedDisk::new(now, delay)),
            monitor: Arc::new(Polling),
            origins: Arc::new(Function(origin)),
        }
    }
}

pub(crate) struct SimulatedDisk {
    pub delay: Mutex<Duration>,
    began: (Instant, WallTime),
    /// Each reading of the time adds a nanosecond, so that no two files have the same.
    readings: AtomicU64,
}

impl SimulatedDisk {
    pub fn new(now: WallTime, delay: Duration) -> Self {
        Self {
            delay: delay.into(),
            began: (Instant::now(), now),
            readings: AtomicU64::new(1),
        }
    }
}

impl Disk for SimulatedDisk {
    fn run(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let delay = *self.delay.lock();
        Box::pin(async move {
            sleep(delay).await;
            work();
            sleep(delay).await;
        })
    }

    fn now(&self) -> SystemTime {
        let ((instant, wall), readings) =
            (self.began, self.readings.fetch_add(1, Ordering::Relaxed));
        UNIX_EPOCH
            + Duration::from_millis(wall.0)
            + instant.elapsed()
            + Duration::from_nanos(readings)
    }

    fn date(&self, file: &File) -> io::Result<()> {
        file.set_modified(self.now())
    }

    fn open_cached(&self, path: &Path) -> Option<File> {
        File::open(path).ok()
    }

    fn read_cached(&self, file: &File, range: Range<u64>) -> Option<Bytes> {
        read_range(file, range).ok()
    }

    /// Without what the system chooses.
    fn stamp(&self, file: &Metadata) -> Stamp {
        let stamp = Stamp::of(file);
        Stamp {
            inode: 0,
            changed: stamp.modified,
            ..stamp
        }
    }
}

struct Polling;

impl Monitor for Polling {
    fn watch(
        &self,
        root: Root,
        watchlist: Arc<Watchlist>,
        report: Report,
    ) -> io::Result<BoxFuture<'static, ()>> {
        Ok(Box::pin(async move {
            loop {
                sleep(POLL).await;
                watchlist.note_root(root.path.is_dir());
                watchlist.check(&root, &BTreeSet::from([String::new()]), &report);
            }
        }))
    }
}

struct Function<O>(O);

impl<O, F> OriginClient for Function<O>
where
    O: Fn(http::Request<Body>) -> F + Send + Sync,
    F: Future<Output = Option<http::Response<Body>>> + Send + 'static,
{
    fn send<'a>(
        &'a self,
        _: &'a Origin,
        request: http::Request<Body>,
        _: Options,
    ) -> BoxFuture<'a, Result<http::Response<Body>, OriginError>> {
        let down = || OriginError::Connect("it is down".to_owned());
        (self.0)(request)
            .map(move |response| response.ok_or_else(down))
            .boxed()
    }
}
