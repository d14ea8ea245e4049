//! A server's purges, in memory and on its disk.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::{Missing, Purge, Purges};
use crate::disk::{SharedDisk, saved};

/// What the file holds.
#[derive(Serialize, Deserialize)]
struct Stored {
    /// The site's own source, as it was when the list began or a primary last purged everything.
    source: String,
    purges: Purges,
}

#[derive(Default)]
struct Writer {
    source: String,
    author: Option<u64>,
}

pub(crate) struct SavedPurges {
    current: ArcSwap<Purges>,
    /// Held while a change is made and saved.
    writer: Mutex<Writer>,
    path: PathBuf,
    disk: SharedDisk,
}

impl SavedPurges {
    pub fn new(path: PathBuf, disk: SharedDisk) -> Arc<Self> {
        Arc::new(Self {
            current: ArcSwap::default(),
            writer: Mutex::default(),
            path,
            disk,
        })
    }

    pub fn load(&self) -> Guard<Arc<Purges>> {
        self.current.load()
    }

    /// Reads the file. Gives the source that its copies came from, or `None` if there is no list.
    pub async fn read(&self) -> io::Result<Option<String>> {
        let path = self.path.clone();
        let stored = self
            .disk
            .blocking(move || saved::load::<Stored>(&path))
            .await?;
        let Some(Stored { source, purges }) = stored else {
            return Ok(None);
        };
        self.current.store(Arc::new(purges.migrated()));
        self.writer.lock().await.source = source.clone();
        Ok(Some(source))
    }

    /// Takes another list, or with `None` notes another source.
    pub async fn begin(&self, purges: Option<Purges>, source: String) {
        let mut writer = self.writer.lock().await;
        writer.source = source;
        let purges = purges.map_or_else(|| self.current.load_full(), |it| Arc::new(it.migrated()));
        self.take(&writer, purges).await;
    }

    async fn save(&self, writer: &Writer, purges: &Purges) -> io::Result<()> {
        let (path, source, purges) = (self.path.clone(), writer.source.clone(), purges.clone());
        (self
            .disk
            .blocking(move || saved::save(&path, &Stored { source, purges })))
        .await
    }

    /// Applies a list whether or not it can be saved.
    async fn take(&self, writer: &Writer, purges: Arc<Purges>) {
        self.current.store(Arc::clone(&purges));
        if let Err(error) = self.save(writer, &purges).await {
            tracing::warn!(path = %self.path.display(), %error, "cannot save a server's purges; a restart will start it empty");
            // Without its list a server trusts none of its copies, and a full disk still lets a file be removed.
            let path = self.path.clone();
            drop(self.disk.blocking(move || std::fs::remove_file(path)).await);
        }
    }

    /// Makes a purge here. It holds only if it could be saved.
    pub async fn add(&self, purge: Purge, random: u64) -> io::Result<()> {
        let writer = &mut *self.writer.lock().await;
        let purges = self.load().with(purge, &mut writer.author, random);
        // After a failure the label may be on disk all the same, so it is not given to another purge.
        self.save(writer, &purges)
            .await
            .inspect_err(|_| writer.author = None)?;
        self.current.store(Arc::new(purges));
        Ok(())
    }

    /// Makes a purge of everything here, and applies it whether or not it can be saved.
    pub async fn add_everything(&self, random: u64) {
        let writer = &mut *self.writer.lock().await;
        let purges = self
            .load()
            .with(Purge::EVERYTHING, &mut writer.author, random);
        self.take(writer, Arc::new(purges)).await;
    }

    /// Takes on another server's purges.
    pub async fn merge(&self, missing: Missing) {
        let writer = self.writer.lock().await;
        let purges = self.load().merged(missing);
        if purges.mark() != self.load().mark() {
            self.take(&writer, Arc::new(purges)).await;
        }
    }
}
