//! Disk work, kept off the threads that serve. The disk is given to the servers, so a simulation can give its own.

#[cfg(target_os = "linux")]
mod cached;
pub(crate) mod saved;
mod stamp;

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::oneshot;

pub(crate) use stamp::Stamp;

/// Where work on files runs, and what time it is for them.
pub(crate) trait Disk: Send + Sync {
    /// Runs work that blocks. Once it has begun, it runs to its end.
    fn run(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;

    /// The time that a file written now would have.
    fn now(&self) -> SystemTime;

    /// Call it after the last write to a file whose time will be read.
    fn date(&self, file: &File) -> io::Result<()>;

    fn stamp(&self, file: &Metadata) -> Stamp;

    /// Opens a file if that needs no waiting, on any thread.
    fn open_cached(&self, _path: &Path) -> Option<File> {
        None
    }

    /// Reads a range if all of it is in the system's cache, on any thread.
    fn read_cached(&self, _file: &File, _range: Range<u64>) -> Option<Bytes> {
        None
    }
}

pub(crate) type SharedDisk = Arc<dyn Disk>;

impl dyn Disk {
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (done, mut outcome) = oneshot::channel();
        self.run(Box::new(move || drop(done.send(work())))).await;
        outcome.try_recv().map_err(io::Error::other)?
    }
}

/// The operating system's files, on tokio's threads for blocking work.
pub(crate) struct SystemDisk;

impl Disk for SystemDisk {
    fn run(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        tokio::task::spawn_blocking(work).map(drop).boxed()
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn date(&self, _: &File) -> io::Result<()> {
        Ok(())
    }

    fn stamp(&self, file: &Metadata) -> Stamp {
        Stamp::of(file)
    }

    #[cfg(target_os = "linux")]
    fn open_cached(&self, path: &Path) -> Option<File> {
        cached::open(path)
    }

    #[cfg(target_os = "linux")]
    fn read_cached(&self, file: &File, range: Range<u64>) -> Option<Bytes> {
        cached::read(file, range)
    }
}

/// Blocks.
pub(crate) fn read_range(file: &File, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; usize::try_from(range.end - range.start).map_err(io::Error::other)?];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes.into())
}
