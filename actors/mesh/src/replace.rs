//! Replaces a file in one step, so that a reader or a power cut finds the old one or the new one, whole.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Replaces the file at `path`, or the one that a link there leads to, with what `write` writes.
/// A new file is readable by its owner alone.
pub fn replace_file(
    path: &Path,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let mut replacement = Replacement::begin(&path, 0o600)?;
    write(replacement.file())?;
    replacement.commit()
}

/// The next contents of a file, for a writer that takes several steps. Dropping it leaves the old file.
///
/// Until the commit it is a file beside the old one, whose name starts with a dot.
#[derive(Debug)]
pub struct Replacement {
    draft: NamedTempFile,
    folder: PathBuf,
    path: PathBuf,
}

impl Replacement {
    /// It takes the permissions and the owner of the old file, or without one `mode` less the umask.
    /// A link at `path` is itself replaced.
    pub fn begin(path: &Path, mode: u32) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?.to_owned();
        let old = fs::metadata(&path).ok();
        let mode = if old.is_some() { 0o600 } else { mode };
        let draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(&folder)?;
        if let Some(old) = old {
            // Only root may; and root must, or a host that runs as another user could no longer read the file.
            let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
            // New contents do not inherit the right to run as their owner.
            let permissions = Permissions::from_mode(old.mode() & 0o777);
            draft.as_file().set_permissions(permissions)?;
        }
        Ok(Self {
            draft,
            folder,
            path,
        })
    }

    pub fn file(&mut self) -> &mut File {
        self.draft.as_file_mut()
    }

    /// Puts the new file in the old one's place, and returns once the disk has both it and its name.
    pub fn commit(self) -> io::Result<()> {
        self.draft.as_file().sync_all()?;
        self.draft.persist(&self.path)?;
        File::open(&self.folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_replaced_file_keeps_its_mode_and_its_links_and_a_failure_leaves_it_alone() {
        let folder = tempfile::tempdir().unwrap();
        let (path, link) = (folder.path().join("file"), folder.path().join("link"));
        let mode = || fs::metadata(&path).unwrap().mode() & 0o777;
        replace_file(&path, |file| file.write_all(b"one")).unwrap();
        assert_eq!(mode(), 0o600);
        fs::set_permissions(&path, Permissions::from_mode(0o664)).unwrap();
        std::os::unix::fs::symlink(&path, &link).unwrap();
        replace_file(&link, |file| file.write_all(b"two")).unwrap();
        let fail = |file: &mut File| file.write_all(b"th").and(Err(io::Error::other("full")));
        assert!(replace_file(&link, fail).is_err());
        assert_eq!((fs::read(&path).unwrap(), mode()), (b"two".into(), 0o664));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }
}
