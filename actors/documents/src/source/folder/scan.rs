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
            }
            if found.len() + pending.len() > MAX_FILES {
                return Err(io::Error::other(format!(
                    "it has more than {MAX_FILES} files"
                )));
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
