//! Writes and deletes a site's files, each in one step: a reader sees the old version or the new.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use futures::TryStreamExt;
use worldtree_mesh::Replacement;

use super::Root;
use super::root::is_served;
use crate::admin::{AdminError, require_puttable};
use crate::body::Body;
use crate::naming::NameError;

fn refused(error: io::Error) -> AdminError {
    use io::ErrorKind::{AlreadyExists, InvalidFilename, IsADirectory, NotADirectory, NotFound};
    match error.kind() {
        NotFound => AdminError::NoSuchFile,
        AlreadyExists | IsADirectory | NotADirectory => AdminError::Obstructed,
        InvalidFilename => AdminError::Name(NameError::NotServed),
        _ => AdminError::Storage(error.to_string()),
    }
}

impl Root {
    /// The names under which a document's file may have been served: its own, and that without links. Blocks.
    pub fn names(&self, document: &str) -> BTreeSet<String> {
        let real = || {
            let (_, path) = self.place(document, false).ok()?;
            let inside = path.strip_prefix(self.path.canonicalize().ok()?).ok()?;
            Some(format!("/{}", inside.to_str()?))
        };
        real().into_iter().chain([document.to_owned()]).collect()
    }

    /// The folder that a document's file is in, and its path. No link is followed out of the site. Blocks.
    fn place(&self, document: &str, create: bool) -> io::Result<(PathBuf, PathBuf)> {
        if create {
            fs::create_dir_all(&self.path)?;
        }
        let root = self.path.canonicalize()?;
        let (parents, name) = document
            .rsplit_once('/')
            .ok_or(io::ErrorKind::InvalidFilename)?;
        let mut folder = root.clone();
        for segment in parents.split('/').filter(|segment| !segment.is_empty()) {
            folder.push(segment);
            if create && !folder.exists() {
                fs::create_dir(&folder)
                    .or_else(|error| if folder.is_dir() { Ok(()) } else { Err(error) })?;
                // Or a power cut could take the new folder, and the file with it.
                File::open(folder.join(".."))?.sync_all()?;
            }
            folder = Some(folder.canonicalize()?)
                .filter(|real| is_served(&root, real))
                .ok_or(io::ErrorKind::NotADirectory)?;
        }
        let path = folder.join(name);
        Ok((folder, path))
    }

    /// With `modified`, the file gets that time in place of the present one.
    pub async fn put(
        &self,
        document: &str,
        body: Body,
        modified: Option<SystemTime>,
    ) -> Result<(), AdminError> {
        let (announced, mut length) = (body.length(), 0);
        announced.map_or(Ok(()), require_puttable)?;
        let (root, document) = (self.clone(), document.to_owned());
        // The draft's name starts with a dot, so it is never served.
        let begin = move || Replacement::begin(&root.place(&document, true)?.1, 0o666);
        let mut draft = self.disk.blocking(begin).await.map_err(refused)?;
        let mut chunks = body.into_chunks();
        while let Some(chunk) = chunks.try_next().await.map_err(|_| AdminError::CutShort)? {
            length += chunk.len() as u64;
            require_puttable(length)?;
            draft = (self.disk)
                .blocking(move || draft.file().write_all(&chunk).map(|()| draft))
                .await
                .map_err(refused)?;
        }
        if announced.is_some_and(|announced| announced != length) {
            return Err(AdminError::CutShort);
        }
        let disk = Arc::clone(&self.disk);
        let finish = move || {
            match modified {
                Some(time) => draft.file().set_modified(time)?,
                None => disk.date(draft.file())?,
            }
            draft.commit()
        };
        self.disk.blocking(finish).await.map_err(refused)
    }

    pub async fn delete(&self, document: &str) -> Result<(), AdminError> {
        let (root, document) = (self.clone(), document.to_owned());
        let remove = move || {
            let (folder, path) = root.place(&document, false)?;
            fs::remove_file(path)?;
            File::open(folder)?.sync_all()
        };
        self.disk.blocking(remove).await.map_err(refused)
    }
}
