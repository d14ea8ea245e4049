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
use worldtree_mesh::WallTime;

use crate::message::{CHUNK, Chunks};
use crate::pool::Checksums;
use crate::simulated_disk;

/// The version of everything that this crate stores.
const FORMAT: u32 = 1;
/// A saved value is followed by its BLAKE3 hash, which version 0.1 did not write and does not read.
const SEAL: usize = blake3::OUT_LEN;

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

    /// The `Last-Modified` of this version, if it has a date that tells it from the version served `before`.
    ///
    /// A client that has one version must not be told that another is not modified. Without a date it asks by `ETag`.
    pub fn date_after(self, before: Option<Self>) -> Option<WallTime> {
        /// Reproducible builds give every version one time from before the web: Nix 1970, zip 1980, npm 1985.
        const YEAR_1990: i128 = 631_152_000;
        let seconds =
            |stamp: Self| [stamp.modified, stamp.changed].map(|time| time / 1_000_000_000);
        let taken = before.map(seconds).unwrap_or_default();
        let date = seconds(self).into_iter().find(|time| !taken.contains(time));
        let date = date.filter(|_| seconds(self)[0] >= YEAR_1990)?;
        u64::try_from(date * 1000).ok().map(WallTime)
    }

    /// For an open file. Renaming another over it touches `changed`, but leaves these bytes whole.
    fn has_same_bytes(self, later: Self) -> bool {
        (self.length, self.modified) == (later.length, later.modified)
    }
}

/// Blocks.
pub(crate) fn read_range(file: &File, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; usize::try_from(range.end - range.start).map_err(io::Error::other)?];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes.into())
}

/// What shows that the bytes in a file are still those of a body.
#[derive(Clone)]
pub(crate) enum Check {
    /// For a file of a site's folder, which others may write to.
    Stamp(Stamp),
    /// For a file of a pool.
    Checksums(Arc<Checksums>),
}

/// An open file that starts with a body.
#[derive(Clone)]
pub(crate) struct OpenBody {
    pub file: Arc<File>,
    pub length: u64,
    pub check: Check,
}

impl OpenBody {
    /// Fails if the file was written to or is damaged, so that nobody gets other bytes than the body's. Blocks.
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let stamp = match &self.check {
            Check::Checksums(checksums) => return checksums.read(&self.file, range),
            Check::Stamp(stamp) => stamp,
        };
        let bytes = read_range(&self.file, range)?;
        match stamp.has_same_bytes(Stamp::of(&self.file.metadata()?)) {
            true => Ok(bytes),
            false => Err(io::Error::new(
                io::ErrorKind::Interrupted,
                "the file changed while it was being read",
            )),
        }
    }

    /// Reads the start of `range`, up to the next multiple of a chunk, where a block of checksums ends too.
    pub async fn read_chunk(self, range: Range<u64>) -> io::Result<Bytes> {
        let end = (range.start + 1).next_multiple_of(CHUNK as u64);
        blocking(move || self.read(range.start..range.end.min(end))).await
    }

    pub fn chunks(self, range: Range<u64>) -> Chunks {
        let next = |(body, range): (Self, Range<u64>)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let chunk = body.clone().read_chunk(range.clone()).await?;
            let rest = range.start + chunk.len() as u64..range.end;
            Ok(Some((chunk, (body, rest))))
        };
        stream::try_unfold((self, range), next).boxed()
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
    let encoded = encode(value)?;
    draft.write_all(&encoded)?;
    draft.write_all(blake3::hash(&encoded).as_bytes())?;
    draft.as_file().sync_data()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

/// What [`save`] wrote, or `None` if there is no such file. Fails as [`decode`] does.
pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    // The seal comes before the format, so that a flipped bit does not pass for a newer version.
    let is_sealed = (bytes.split_last_chunk::<SEAL>())
        .is_some_and(|(encoded, seal)| blake3::hash(encoded) == *seal);
    let is_only_a_value = || {
        let mut rest = &bytes[..];
        rmp_serde::from_read::<_, serde::de::IgnoredAny>(&mut rest).is_ok() && rest.is_empty()
    };
    match is_sealed || is_only_a_value() {
        true => decode(&bytes).map(Some),
        false => Err(io::ErrorKind::InvalidData.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_found_in_any_bit_and_is_told_from_an_older_and_a_newer_version() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let loaded = |bytes: &[u8]| {
            fs::write(&path, bytes).unwrap();
            load::<String>(&path).map_err(|error| error.kind())
        };
        save(&path, &"/purged").unwrap();
        let saved = fs::read(&path).unwrap();
        for intact in [&saved, &encode(&"/purged").unwrap()] {
            assert_eq!(loaded(intact), Ok(Some("/purged".into())));
        }
        for bit in 0..saved.len() * 8 {
            let mut flipped = saved.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(loaded(&flipped), Err(io::ErrorKind::InvalidData), "{bit}");
        }
        assert_eq!(loaded(b""), Err(io::ErrorKind::InvalidData));
        let newer = rmp_serde::to_vec_named(&Versioned {
            format: FORMAT + 1,
            value: "new",
        });
        assert_eq!(loaded(&newer.unwrap()), Err(io::ErrorKind::Unsupported));
    }
}
