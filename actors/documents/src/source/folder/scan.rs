//! Lists the files of a folder that can be served, and reads one for another server.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use super::{Entry, Root};
use crate::copy::{Check, FileBody, OpenBody};
use crate::disk::Stamp;
use crate::naming::Naming;

/// As many as a primary watches.
const MAX_FILES: usize = 1_000_000;

pub(crate) struct Found {
    /// With a slash in front.
    pub name: String,
    pub stamp: Stamp,
}

impl Root {
    /// Whether a request could name this file. Hidden files cannot be named.
    pub fn is_name(name: &str) -> bool {
        (Naming::Files.document(&Naming::Files.target(name))).is_ok_and(|same| same == name)
    }

    /// In order of name. It fails if the folder is missing, so that nobody takes that for an empty one. Blocks.
    pub fn scan(&self) -> io::Result<Vec<Found>> {
        self.scan_at_most(MAX_FILES)
    }

    /// Folders that have yet to be read count as files.
    fn scan_at_most(&self, limit: usize) -> io::Result<Vec<Found>> {
        let (mut found, top) = (Vec::new(), self.path.canonicalize()?);
        let mut pending = vec![(String::new(), vec![top])];
        while let Some((folder, way)) = pending.pop() {
            let entries = match way.last().map(|path| path.read_dir()) {
                // Nothing in it can be served, or it has just been removed.
                Some(Err(error)) if way.len() > 1 && is_unservable(&error) => continue,
                entries => entries.ok_or(io::ErrorKind::NotFound)??,
            };
            for entry in entries {
                let entry = entry?;
                let name = entry
                    .file_name()
                    .into_string()
                    .map(|name| format!("{folder}/{name}"));
                let Some(name) = name.ok().filter(|name| Self::is_name(name)) else {
                    continue;
                };
                match self.find_exactly(&name) {
                    Ok(Entry::File { stamp, .. }) => found.push(Found { name, stamp }),
                    // A link may lead back to a folder on the way here.
                    Ok(Entry::Folder) => pending.extend(
                        (entry
                            .path()
                            .canonicalize()
                            .ok()
                            .filter(|real| !way.contains(real)))
                        .map(|real| (name, [&way[..], &[real]].concat())),
                    ),
                    Err(error) if !is_unservable(&error) => return Err(error),
                    Ok(Entry::Missing) | Err(_) => {}
                }
                if found.len() + pending.len() > limit {
                    return Err(io::Error::other(format!("it has more than {limit} files")));
                }
            }
        }
        found.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(found)
    }

    /// A file and its time, or `None` if there is no such file. It fails if the whole folder is missing. Blocks.
    pub fn read(&self, name: &str) -> io::Result<Option<(OpenBody, SystemTime)>> {
        let Entry::File { path, stamp, .. } = self.find_exactly(name)? else {
            return self.path.metadata().map(|_| None);
        };
        let body = FileBody {
            path: Arc::<PathBuf>::new(path),
            length: stamp.length,
            check: Check::Stamp(stamp),
        };
        match body.open(Arc::clone(&self.disk)) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(None),
            Err(error) => Err(error),
            Ok(body) => Ok(Some((body.clone(), body.file.metadata()?.modified()?))),
        }
    }
}

fn is_unservable(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::PermissionDenied | io::ErrorKind::NotFound
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_with_too_many_files_is_not_listed() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("deep")).unwrap();
        for name in ["a", "deep/b", "deep/c", ".hidden"] {
            std::fs::write(folder.path().join(name), "").unwrap();
        }
        let root = Root::on_system_disk(folder.path());
        assert_eq!(root.scan_at_most(3).unwrap().len(), 3);
        let refusal = root.scan_at_most(2).err().unwrap();
        assert_eq!(refusal.to_string(), "it has more than 2 files");
    }
}
