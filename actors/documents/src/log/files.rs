//! A server's log on its disk, in two files that take turns.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use tokio::sync::{mpsc, oneshot};
use worldtree_topology::stable_hash;

use super::Access;
use crate::pool::Pool;

/// The size at which a file is set aside, and the one before it goes. Each holds about half a million requests.
const FILE_BYTES: u64 = 64 * 1024 * 1024;
/// Batches that wait for the disk. A sender of more is told to try again.
const MAX_QUEUED: usize = 512;
/// Starts each batch in a file, and names its format. After a torn write, reading goes on at the next one.
const MARKER: &[u8; 8] = b"wt-log-1";

enum Job {
    Append(Bytes),
    Read(oneshot::Sender<io::Result<Vec<Bytes>>>),
}

pub(super) struct LogFiles(mpsc::Sender<Job>);

impl LogFiles {
    /// The log, and the task that writes it.
    pub fn beside(pool: &Pool) -> (Self, impl Future<Output = ()> + use<>) {
        let files = ["log.old", "log"].map(|name| pool.beside(name));
        let (volume, disk) = (Arc::clone(&pool.volume), Arc::clone(&pool.disk));
        let (sender, mut jobs) = mpsc::channel(MAX_QUEUED);
        let writer = async move {
            let mut failing = false;
            while let Some(job) = jobs.recv().await {
                let files = files.clone();
                match job {
                    Job::Read(reply) => drop(reply.send(disk.blocking(move || read(&files)).await)),
                    Job::Append(batch) => {
                        let result = match volume.is_short() {
                            true => Err(io::ErrorKind::StorageFull.into()),
                            false => disk.blocking(move || append(&files, &batch)).await,
                        };
                        if let (Err(error), false) = (&result, failing) {
                            tracing::warn!(%error, "cannot write a site's access log");
                        }
                        failing = result.is_err();
                    }
                }
            }
        };
        (Self(sender), writer)
    }

    /// False if the disk is too far behind.
    pub fn append(&self, batch: Bytes) -> bool {
        self.0.try_send(Job::Append(batch)).is_ok()
    }

    /// Every request, packed, in order of time.
    pub async fn records(&self) -> io::Result<Vec<Bytes>> {
        let (reply, replied) = oneshot::channel();
        let asked = self.0.send(Job::Read(reply)).await;
        asked.map_err(|_| io::ErrorKind::BrokenPipe)?;
        replied.await.map_err(io::Error::other)?
    }
}

fn append([old, current]: &[PathBuf; 2], batch: &[u8]) -> io::Result<()> {
    if fs::metadata(current).is_ok_and(|file| file.len() >= FILE_BYTES) {
        fs::rename(current, old)?;
    }
    let frame = [
        MARKER,
        &(batch.len() as u64).to_le_bytes(),
        &stable_hash(batch).to_le_bytes(),
        batch,
    ]
    .concat();
    // At the start the disk may have been too full for the folder.
    current.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::options()
        .create(true)
        .append(true)
        .open(current)?
        .write_all(&frame)
}

/// The packed requests of both files, sorted.
fn read(files: &[PathBuf; 2]) -> io::Result<Vec<Bytes>> {
    let mut records = Vec::new();
    for path in files.iter().filter(|path| path.exists()) {
        let file = Bytes::from(fs::read(path)?);
        let mut rest = &file[..];
        while !rest.is_empty() {
            let Some((mut batch, after)) = frame(rest) else {
                rest = &rest[1..];
                continue;
            };
            let mut whole = batch;
            while Access::unpack(&mut batch).is_some() {
                records.push(file.slice_ref(&whole[..whole.len() - batch.len()]));
                whole = batch;
            }
            rest = after;
        }
    }
    records.sort_by_key(|record| Access::unpack(&mut &record[..]).map(|access| access.time));
    Ok(records)
}

/// The batch that `bytes` start with, and what follows it.
fn frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut rest = bytes.strip_prefix(MARKER)?;
    let (length, hash) = (rest.try_get_u64_le().ok()?, rest.try_get_u64_le().ok()?);
    rest.split_at_checked(usize::try_from(length).ok()?)
        .filter(|(batch, _)| stable_hash(batch) == hash)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_64_mib_is_set_aside() {
        let folder = tempfile::tempdir().unwrap();
        let files = ["old", "current"].map(|name| folder.path().join(name));
        for (length, is_set_aside) in [((64 << 20) - 1, false), (64 << 20, true)] {
            File::create(&files[1]).unwrap().set_len(length).unwrap();
            append(&files, b"batch").unwrap();
            assert_eq!(files[0].exists(), is_set_aside);
        }
    }
}
