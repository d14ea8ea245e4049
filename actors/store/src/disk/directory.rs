//! The small files beside the database, which tell a new directory from one that has lost something.

use std::fs;
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::{Path, PathBuf};

use worldtree_mesh::{Replacement, replace_file};

use crate::StoreError;

pub(super) const DATABASE: &str = "store.redb";

/// The format of a data directory. It has a file of its own, so that a newer database is never opened.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "format";

/// How many synced commits the database has at least.
///
/// After a crash redb cannot tell a damaged last commit from one that was never finished, and
/// silently falls back on the one before. This count is written after each sync, and before the
/// commit is acknowledged. It is not synced itself, since being too low does no harm.
pub(super) const COMMITS_FILE: &str = "store.commits";

/// Where a damaged database is kept, with a note of what was wrong.
const DAMAGED: &str = "damaged";
const CAUSE_FILE: &str = "cause";

/// Where copies are kept that their leaves have gone on without.
const SET_ASIDE: &str = "set-aside";

/// With less room than this a disk counts as full, though a small commit may still find a free page.
#[cfg(unix)]
const MIN_ROOM: u64 = 256 << 10;

/// What a data directory says of its database.
pub(super) struct Directory {
    pub path: PathBuf,
    /// It has had a database.
    pub is_used: bool,
    is_marked: bool,
    pub commits: u64,
    commits_file: Option<fs::File>,
}

impl Directory {
    pub fn read(path: &Path) -> Result<Self, StoreError> {
        let read = |name| match fs::read(path.join(name)) {
            Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(failure(path, error)),
        };
        let (format, commits) = (read(FORMAT_FILE)?, read(COMMITS_FILE)?);
        let is_marked = match format.as_deref().map(|text| text.trim().parse()) {
            Some(Ok(FORMAT)) => true,
            Some(Ok(found)) if found > FORMAT => {
                return Err(StoreError::NewerFormat {
                    what: format!("the data directory {}", path.display()),
                    found,
                    known: FORMAT,
                });
            }
            Some(_) if !path.join(DATABASE).exists() => {
                let cause = format!("its file `{FORMAT_FILE}` is not worldtree's");
                return Err(failure(path, cause));
            }
            // No version writes such a file, so it is damaged. The database speaks for itself.
            Some(_) | None => false,
        };
        Ok(Self {
            path: path.to_owned(),
            is_used: format.is_some() || commits.is_some(),
            is_marked,
            commits: commits.as_deref().and_then(parse_count).unwrap_or(0),
            commits_file: None,
        })
    }

    /// Records that the database is on the disk, with this many commits.
    pub fn confirm(&mut self, commits: u64) -> io::Result<()> {
        if !self.is_marked {
            let mut format = Replacement::begin(&self.path.join(FORMAT_FILE), 0o666)?;
            writeln!(format.file(), "{FORMAT}")?;
            // It syncs the folder, which also makes the database's own entry durable.
            format.commit()?;
            self.is_marked = true;
        }
        if commits > self.commits {
            let file = match &mut self.commits_file {
                Some(file) => file,
                none => none.insert(
                    fs::File::options()
                        .write(true)
                        .create(true)
                        .truncate(false)
                        .open(self.path.join(COMMITS_FILE))?,
                ),
            };
            file.rewind()?;
            file.write_all(format!("{commits:020} {commits:020}\n").as_bytes())?;
            self.commits = commits;
        }
        Ok(())
    }

    /// Whether the database is one that a first start began, and never finished.
    pub fn has_stub(&self) -> bool {
        let is_blank = |file: fs::File| {
            let mut bytes = io::BufReader::new(file).bytes();
            let is_zero = |byte: io::Result<u8>| byte.is_ok_and(|byte| byte == 0);
            // redb writes its magic number last. The rest of its header may be there.
            bytes.by_ref().take(8).all(is_zero) && bytes.skip(4096).all(is_zero)
        };
        !self.is_used && fs::File::open(self.path.join(DATABASE)).is_ok_and(is_blank)
    }
}

/// The count stands twice, so that damage to this file is not taken for a loss in the database.
fn parse_count(text: &str) -> Option<u64> {
    let (count, again) = text.lines().next()?.split_once(' ')?;
    count.parse().ok().filter(|_| count == again)
}

pub(super) fn failure(directory: &Path, cause: impl std::fmt::Display) -> StoreError {
    StoreError::Disk(format!("data directory {}: {cause}", directory.display()))
}

fn sync_folder(path: &Path) -> io::Result<()> {
    #[cfg(unix)]
    fs::File::open(path)?.sync_all()?;
    Ok(())
}

/// Moves the database away, in the place of any that was damaged earlier, and leaves a new directory.
/// After a crash halfway, the next start finds damage again.
pub(super) fn set_aside(directory: &Path, cause: &str) -> io::Result<()> {
    let unless_missing = |outcome: io::Result<()>| match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    };
    let (folder, database) = (directory.join(DAMAGED), directory.join(DATABASE));
    fs::create_dir_all(&folder)?;
    // The file is the mark that counts. On a full disk it stays empty.
    fs::File::create(folder.join(CAUSE_FILE))?;
    let _ = replace_file(&folder.join(CAUSE_FILE), |file| {
        file.write_all(cause.as_bytes())
    });
    if fs::metadata(&database).is_ok_and(|file| file.len() > 0) {
        fs::rename(database, folder.join(DATABASE))?;
    }
    sync_folder(&folder)?;
    sync_folder(directory)?;
    for name in [COMMITS_FILE, FORMAT_FILE] {
        unless_missing(fs::remove_file(directory.join(name)))?;
    }
    sync_folder(directory)
}

/// What became of an earlier database, until the operator deletes it.
pub(super) fn earlier_damage(directory: &Path) -> Option<String> {
    let folder = directory.join(DAMAGED);
    let cause = fs::read(folder.join(CAUSE_FILE)).ok()?;
    Some(format!(
        "{}. What was left is in {}; delete that folder when you no longer need it",
        String::from_utf8_lossy(&cause),
        folder.display()
    ))
}

pub(super) fn keep_file(directory: &Path, name: &str, contents: &[u8]) -> io::Result<()> {
    let folder = directory.join(SET_ASIDE);
    fs::create_dir_all(&folder)?;
    sync_folder(directory)?;
    replace_file(&folder.join(name), |file| file.write_all(contents))
}

pub(super) fn kept_files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory.join(SET_ASIDE))
        .into_iter()
        .flatten();
    let mut files = Vec::from_iter(entries.flatten().map(|entry| entry.path()));
    files.retain(|file| file.extension().is_some_and(|ending| ending == "snapshot"));
    files.sort();
    files
}

/// Whether the file system has run out of room.
#[cfg(unix)]
pub(super) fn is_full(directory: &Path) -> bool {
    rustix::fs::statvfs(directory).is_ok_and(|disk| lacks_room(&disk))
}

/// One that gives no size never does.
#[cfg(unix)]
fn lacks_room(disk: &rustix::fs::StatVfs) -> bool {
    disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < MIN_ROOM
}

#[cfg(not(unix))]
pub(super) fn is_full(_: &Path) -> bool {
    false
}

#[cfg(all(test, unix))]
mod tests {
    #[test]
    fn a_disk_is_full_with_less_than_256_kib() {
        let mut disk = rustix::fs::statvfs(".").unwrap();
        for (blocks, free, is_full) in [(1000, 64, false), (1000, 63, true), (0, 0, false)] {
            (disk.f_blocks, disk.f_bavail, disk.f_frsize) = (blocks, free, 4096);
            assert_eq!(super::lacks_room(&disk), is_full);
        }
    }
}
