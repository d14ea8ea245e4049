//! A pool on disk: one file for each copy, which holds the body, then its record, then a footer.
//! A copy that is kept in slices has no body there. Each slice has a file of its own, with its checksums at the end.
//!
//! A file gets its name only when it is whole, so a crash leaves drafts and never a damaged copy.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use worldtree_mesh::WallTime;
use worldtree_policies::footprint;
use worldtree_topology::stable_hash;

use crate::body::CHUNK;
use crate::copy::{
    Check, Checksums, Content, Damage, Digest, DocumentKey, FileBody, FileId, MAX_RESIDENT_BODY,
    MAX_WHOLE, OpenBody, Record, Slices,
};
use crate::disk::{Disk, SharedDisk, read_range, saved};

/// The length and the hash of the record.
const FOOTER: u64 = 16;
/// Far above the fields that any response may have, with the checksums of a body of some terabytes.
const MAX_RECORD: u64 = 64 * 1024 * 1024;
/// A body up to this size is checked whole when it is loaded, so that damage costs no client its download.
/// In a larger one that would delay the first byte too long.
const MAX_CHECKED_AHEAD: u64 = MAX_WHOLE;
pub(super) const DRAFT_PREFIX: &str = "draft-";

pub(super) fn path(folder: &Path, key: DocumentKey, id: FileId) -> PathBuf {
    folder.join(format!("{:016x}-{:016x}-{:x}", key.0, key.1, id.0))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SliceId {
    pub document: DocumentKey,
    /// The file with the copy's record.
    pub head: FileId,
    pub number: u64,
}

impl SliceId {
    pub(super) fn path(self, folder: &Path) -> PathBuf {
        let mut path = path(folder, self.document, self.head).into_os_string();
        path.push(format!("-{:x}", self.number));
        path.into()
    }
}

pub(super) struct Found {
    pub key: DocumentKey,
    pub id: FileId,
    pub slice: Option<SliceId>,
    pub length: u64,
    pub written: WallTime,
}

/// Lists the copies in a folder, and removes the drafts.
pub(super) fn scan(folder: &Path) -> io::Result<Vec<Found>> {
    fs::create_dir_all(folder)?;
    let describe = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        if name.starts_with(DRAFT_PREFIX) {
            return fs::remove_file(entry.path()).ok().and(None);
        }
        let mut numbers = name
            .split('-')
            .map(|part| u64::from_str_radix(part, 16).ok());
        let (key, id) = (
            DocumentKey(numbers.next()??, numbers.next()??),
            FileId(numbers.next()??),
        );
        let file = entry.metadata().ok()?;
        let written = WallTime::default()
            + file
                .modified()
                .ok()?
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
        Some(Found {
            key,
            id,
            slice: numbers.next().flatten().map(|number| SliceId {
                document: key,
                head: id,
                number,
            }),
            length: file.len(),
            written,
        })
    };
    fs::read_dir(folder)?
        .filter_map(|entry| entry.map(describe).transpose())
        .collect()
}

/// What follows the body.
pub(super) fn trailer(mut record: Record, checksums: Option<&Checksums>) -> io::Result<Vec<u8>> {
    record.checksums = checksums.map(Checksums::to_bytes).unwrap_or_default();
    let mut bytes = saved::encode(&record)?;
    let footer = [bytes.len() as u64, stable_hash(&bytes)];
    bytes.extend(footer.map(u64::to_le_bytes).as_flattened());
    Ok(bytes)
}

/// Reads a copy. Damage fails it with `InvalidData`, now or, in a large body, when that block is read.
pub(super) fn read(
    path: PathBuf,
    id: FileId,
    damage: &Arc<Damage>,
) -> io::Result<(Record, Content)> {
    let damaged = || io::Error::from(io::ErrorKind::InvalidData);
    let file = File::open(&path)?;
    let size = file.metadata()?.len();
    let record_end = size.checked_sub(FOOTER).ok_or_else(damaged)?;
    let footer = read_range(&file, record_end..size)?;
    let (words, _) = footer.as_chunks();
    let (record_length, hash) = (u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1]));
    let length = record_end
        .checked_sub(record_length)
        .filter(|_| record_length <= MAX_RECORD)
        .ok_or_else(damaged)?;
    let encoded = Some(read_range(&file, length..record_end)?)
        .filter(|bytes| stable_hash(bytes) == hash)
        .ok_or_else(damaged)?;
    let mut record: Record = saved::decode(&encoded)?;
    let sums = std::mem::take(&mut record.checksums);
    if let Some(length) = record.sliced {
        let slices = Slices::new(length);
        let _ = slices.head.set(Some(id));
        return Ok((record, Content::Sliced(slices)));
    }
    let on_disk = |checksums| FileBody {
        path: Arc::new(path),
        length,
        check: Check::Checksums(checksums),
    };
    if length <= MAX_RESIDENT_BODY {
        let body = Some(read_range(&file, 0..length)?)
            .filter(|body| record.digest == Some(Digest::of(body)))
            .ok_or_else(damaged)?;
        let checksums = Checksums::new(damage);
        checksums.append(&body);
        return Ok((record, Content::Memory(body, on_disk(checksums))));
    }
    let checksums = match Checksums::from_bytes(&sums, length, damage) {
        Some(saved) if length > MAX_CHECKED_AHEAD => saved,
        // Also for a copy of version 0.1, which saved no checksums.
        _ => {
            let (checksums, mut hasher) = (Checksums::new(damage), blake3::Hasher::new());
            for start in (0..length).step_by(CHUNK) {
                let chunk = read_range(&file, start..length.min(start + CHUNK as u64))?;
                hasher.update(&chunk);
                checksums.append(&chunk);
            }
            Some(checksums)
                .filter(|_| record.digest == Some(hasher.finalize().into()))
                .ok_or_else(damaged)?
        }
    };
    Ok((record, Content::File(on_disk(checksums))))
}

/// Opens a slice of `length` bytes. It is not synced when it is written, so a crash may have cut it short.
pub(super) fn open_slice(
    path: &Path,
    length: u64,
    damage: &Arc<Damage>,
    disk: SharedDisk,
) -> io::Result<OpenBody> {
    let file = File::open(path)?;
    let end = file.metadata()?.len().clamp(length, length + CHUNK as u64);
    let checksums = Checksums::from_bytes(&read_range(&file, length..end)?, length, damage);
    Ok(OpenBody {
        file: Arc::new(file),
        length,
        check: Check::Checksums(checksums.ok_or(io::ErrorKind::InvalidData)?),
        disk,
    })
}

/// Fails if the new record would need more room than the pool counted. A torn one fails its hash.
pub(super) fn rewrite_record(
    path: &Path,
    content: &Content,
    record: Record,
    disk: &dyn Disk,
) -> io::Result<()> {
    let length = match content {
        Content::Sliced(_) => 0,
        whole => whole.length().ok_or(io::ErrorKind::InvalidInput)?,
    };
    let trailer = trailer(record, content.checksums())?;
    let file = File::options().write(true).open(path)?;
    let size = length + trailer.len() as u64;
    if footprint(size) > footprint(file.metadata()?.len()) {
        return Err(io::ErrorKind::QuotaExceeded.into());
    }
    file.write_all_at(&trailer, length)?;
    file.set_len(size)?;
    disk.date(&file)
}
