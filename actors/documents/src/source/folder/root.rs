//! Finds a document's file, and never one outside the site's folder.

use std::io;
use std::path::{Path, PathBuf};

use crate::disk::{SharedDisk, Stamp};
use crate::naming::INDEX;

/// A site's folder. The path may be a link that a deployment swaps, so it is resolved each time.
#[derive(Clone)]
pub(crate) struct Root {
    pub path: PathBuf,
    pub disk: SharedDisk,
}

pub(crate) enum Entry {
    /// `linked` if it is reached through a link, so that events about it come under another name.
    File {
        path: PathBuf,
        stamp: Stamp,
        linked: bool,
    },
    Folder,
    Missing,
}

impl Root {
    #[cfg(test)]
    pub fn on_system_disk(path: &Path) -> Self {
        let disk = std::sync::Arc::new(crate::disk::SystemDisk);
        let path = path.into();
        Self { path, disk }
    }

    /// Blocks.
    pub fn find(&self, document: &str) -> io::Result<Entry> {
        match self.find_exactly(document)? {
            Entry::Missing if document.rsplit('/').next() == Some(INDEX) => {
                self.find_exactly(document.trim_end_matches('l'))
            }
            entry => Ok(entry),
        }
    }

    /// The version of the file that a document now stands for. Blocks.
    pub fn stamp(&self, document: &str) -> Option<Stamp> {
        match self.find(document) {
            Ok(Entry::File { stamp, .. }) => Some(stamp),
            _ => None,
        }
    }

    pub(super) fn find_exactly(&self, document: &str) -> io::Result<Entry> {
        let look = || -> io::Result<Entry> {
            let root = self.path.canonicalize()?;
            let named = root.join(document.trim_start_matches('/'));
            let path = named.canonicalize()?;
            let metadata = path.metadata()?;
            Ok(match () {
                () if !is_served(&root, &path) => Entry::Missing,
                () if metadata.is_dir() => Entry::Folder,
                () if metadata.is_file() => Entry::File {
                    linked: path != named,
                    path,
                    stamp: self.disk.stamp(&metadata),
                },
                () => Entry::Missing,
            })
        };
        look().or_else(|error| {
            if is_absence(&error) {
                Ok(Entry::Missing)
            } else {
                Err(error)
            }
        })
    }
}

/// Whether a resolved path is in the folder, and is not a hidden file that a link points at.
pub(super) fn is_served(root: &Path, path: &Path) -> bool {
    // Kubernetes mounts a volume's files as links into `..data`, so those names do not count as hidden.
    let is_hidden =
        |name: &[u8]| name.starts_with(b".") && !name.starts_with(b"..") && name != b".well-known";
    path.strip_prefix(root)
        .is_ok_and(|inside| !inside.iter().any(|name| is_hidden(name.as_encoded_bytes())))
}

fn is_absence(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidFilename, NotADirectory, NotFound};
    /// A circle of links, which has no stable kind of its own.
    const ELOOP: i32 = if cfg!(target_os = "linux") { 40 } else { 62 };
    matches!(error.kind(), NotFound | NotADirectory | InvalidFilename)
        || error.raw_os_error() == Some(ELOOP)
}
