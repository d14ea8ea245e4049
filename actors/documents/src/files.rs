//! Disk work, kept off the threads that serve: reading a body in pieces, and saving small state safely.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::message::{CHUNK, Chunks};
use crate::simulated_disk;

/// The version of everything that this crate stores.
const FORMAT: u32 = 1;

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if let Some(delay) = simulated_disk::delay() {
        tokio::time::sleep(delay).await;
        let outcome = work();
        tokio::time::sleep(delay).await;
        return outcome;
    }
    tokio::task::spawn_blocking(work)
        .await
        .map_err(io::Error::other)?
}

/// Tells one version of a file from another without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    inode: u64,
    pub length: u64,
    /// In nanoseconds. Tools can set the first back, but not the second.
    modified: i128,
    pub changed: i128,
}

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        let nanos =
            |seconds: i64, nanos: i64| i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
        let (modified, changed) = (
            nanos(file.mtime(), file.mtime_nsec()),
            nanos(file.ctime(), file.ctime_nsec()),
        );
        let (inode, changed) = match simulated_disk::is_on() {
            true => (0, modified),
            false => (file.ino(), changed),
        };
        Self {
            inode,
            length: file.len(),
            modified,
            changed,
        }
    }

    pub fn hash(self) -> u64 {
        let parts = [
            self.inode.into(),
            self.length.into(),
            self.modified,
            self.changed,
        ];
        worldtree_topology::stable_hash(parts.map(i128::to_le_bytes).as_flattened())
    }

    /// For an open file. Renaming another over it touches `changed`, but leaves these bytes whole.
    fn has_same_bytes(self, later: Self) -> bool {
        (self.length, self.modified) == (later.length, later.modified)
    }
}

/// An open file that starts with a body.
#[derive(Clone, Debug)]
pub(crate) struct OpenBody {
    pub file: Arc<File>,
    pub length: u64,
    /// For a file that others may write to.
    pub expected: Option<Stamp>,
}

impl OpenBody {
    /// Fails if the file was written to, so that nobody gets a mixture of two versions.
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let mut bytes =
            vec![0; usize::try_from(range.end - range.start).map_err(io::Error::other)?];
        self.file.read_exact_at(&mut bytes, range.start)?;
        match self.expected {
            Some(stamp) if !stamp.has_same_bytes(Stamp::of(&self.file.metadata()?)) => {
                Err(io::Error::new(
                    io::ErrorKind::Interrupted,
                    "the file changed while it was being read",
                ))
            }
            _ => Ok(bytes.into()),
        }
    }

    /// Reads the start of `range`, a chunk at most.
    pub async fn read_chunk(self, range: Range<u64>) -> io::Result<Bytes> {
        blocking(move || self.read(range.start..range.end.min(range.start + CHUNK as u64))).await
    }

    pub fn chunks(self, range: Range<u64>) -> Chunks {
        let end = range.end;
        stream::iter(range.step_by(CHUNK))
            .then(move |start| self.clone().read_chunk(start..end))
            .boxed()
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    value: T,
}

pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    rmp_serde::to_vec_named(&Versioned {
        format: FORMAT,
        value,
    })
    .map_err(io::Error::other)
}

/// Fails with `Unsupported` for a newer format, and with `InvalidData` for damage.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let damaged = |error| io::Error::new(io::ErrorKind::InvalidData, error);
    let Versioned { format, .. } =
        rmp_serde::from_slice::<Versioned<serde::de::IgnoredAny>>(bytes).map_err(damaged)?;
    if format > FORMAT {
        return Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("a newer version wrote this, in format {format}"),
        ));
    }
    Ok(rmp_serde::from_slice::<Versioned<T>>(bytes)
        .map_err(damaged)?
        .value)
}

/// Replaces a file with a value, all at once and durably.
pub(crate) fn save(path: &Path, value: &impl Serialize) -> io::Result<()> {
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(&encode(value)?)?;
    draft.as_file().sync_data()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

/// What [`save`] wrote, or `None` if it is missing or damaged. Only a newer format is an error.
pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    match fs::read(path).and_then(|bytes| decode(&bytes)) {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Err(error),
        loaded => Ok(loaded.ok()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_format_is_refused_and_damage_is_forgotten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        save(&path, &7).unwrap();
        assert_eq!(load(&path).unwrap(), Some(7));
        fs::write(
            &path,
            rmp_serde::to_vec_named(&Versioned {
                format: FORMAT + 1,
                value: "new",
            })
            .unwrap(),
        )
        .unwrap();
        assert!(load::<u32>(&path).is_err());
        fs::write(&path, "rubbish").unwrap();
        assert_eq!(load::<u32>(&path).unwrap(), None);
    }
}
