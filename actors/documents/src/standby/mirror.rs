//! A standby's copy of the site's folders, kept in step with the primary's, or without that with another standby's.
//!
//! It deletes a file only on the word of the history that it has followed. If the primary is a new one, or has lost
//! its disk, or its folder was empty for a while as when a volume is not mounted, what differs is set aside.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use worldtree_topology::{DomainId, HostName};

use super::{Inventory, Layout, Manifest, find, folders};
use crate::admin::AdminError;
use crate::body::Body;
use crate::cache::Cache;
use crate::disk::saved;
use crate::heartbeat::heartbeats;
use crate::server::Server;
use crate::wire::{Done, Position, Task, administer, host_of};

/// Files that are fetched at one time.
const PARALLEL: usize = 16;
/// Far above the manifest of as many files as a primary lists.
const MAX_MANIFEST: u64 = 1 << 30;
/// How long after its start a standby tries to catch up before it leads with what it has.
const FIRST_CONTACT: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Saved {
    position: Position,
    /// Of the primary.
    pub host: Option<HostName>,
}

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error("the server did not answer")]
    Unreachable,
    #[error("{0}")]
    Other(String),
}

impl From<AdminError> for Trouble {
    fn from(error: AdminError) -> Self {
        match error {
            AdminError::PrimaryUnreachable | AdminError::CutShort => Self::Unreachable,
            AdminError::Storage(cause) => Self::Other(cause),
            AdminError::NoSuchFile => {
                Self::Other("the primary's `root` is not a folder on its host".to_owned())
            }
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

pub(crate) struct Mirror {
    /// Of the hidden server.
    cache: Arc<Cache>,
    inventory: Arc<Inventory>,
    layout: Layout,
    leaf: DomainId,
    /// `None` until it has had all files once.
    position: parking_lot::Mutex<Option<Position>>,
    /// Held during an update. It says whether one of the primary's folders was empty at the last.
    turn: tokio::sync::Mutex<bool>,
    has_tried: AtomicBool,
}

impl Mirror {
    pub fn new(
        cache: Arc<Cache>,
        inventory: Arc<Inventory>,
        layout: Layout,
        leaf: DomainId,
    ) -> Self {
        Self {
            cache,
            inventory,
            layout,
            leaf,
            position: Default::default(),
            turn: Default::default(),
            has_tried: AtomicBool::new(false),
        }
    }

    pub async fn open(&self) -> io::Result<()> {
        let (cache, path) = (Arc::clone(&self.cache), self.layout.position());
        let open = move || {
            folders(&cache).try_for_each(|(_, folder)| fs::create_dir_all(&folder.root().path))?;
            Ok(saved::load::<Saved>(&path).ok().flatten())
        };
        let saved = self.cache.pool.disk.blocking(open).await?;
        *self.position.lock() = saved.map(|saved| saved.position);
        Ok(())
    }

    pub fn position(&self) -> Option<Position> {
        *self.position.lock()
    }

    /// Whether it could answer for every file.
    pub fn can_lead(&self) -> bool {
        folders(&self.cache).next().is_none()
            || self.position().is_some() && self.has_tried.load(Ordering::Relaxed)
    }

    /// Stays in step for as long as it is awaited. `server` lists what goes wrong.
    pub async fn follow(&self, server: &Server) {
        let (site, clock, mut beats) = (
            &self.cache.rules.site,
            self.cache.mesh.clock(),
            heartbeats(),
        );
        let started = clock.now();
        while folders(&self.cache).next().is_some() {
            beats.tick().await;
            let was_emptied = &mut *self.turn.lock().await;
            let outcome = self.compare(site.primary, false, was_emptied).await;
            if outcome.is_err() {
                for other in site.leaders().skip(1).filter(|other| *other != self.leaf) {
                    drop(self.compare(other, true, was_emptied).await);
                }
            }
            let has_tried = outcome.is_ok() || clock.now().since(started) >= FIRST_CONTACT;
            self.has_tried.fetch_or(has_tried, Ordering::Relaxed);
            let problem = match outcome {
                Err(Trouble::Other(cause)) => Some(format!("cannot bring its copy of the site's files up to date: {cause}")),
                Ok(()) if *was_emptied => Some("keeps its files, although the primary's folder is empty".to_owned()),
                Err(Trouble::Unreachable) if has_tried && self.position().is_none() => {
                    Some("cannot stand in for the primary, because it has not had all the site's files yet".to_owned())
                }
                _ => None,
            };
            server.set_problem("standby", problem);
        }
    }

    /// Gets every put up to `position`. `names` are the files of the last of them.
    pub async fn replicate(&self, position: Position, names: &[String]) -> Result<(), AdminError> {
        let (was_emptied, primary) = (&mut *self.turn.lock().await, self.cache.rules.site.primary);
        let own = (self.position())
            .filter(|own| (own.lineage, own.epoch) == (position.lineage, position.epoch));
        let behind = own.map(|own| position.puts.saturating_sub(own.puts) as usize);
        let fetch = async |names: &[String]| {
            let names = BTreeSet::from_iter(names.iter().cloned());
            self.fetch_all((primary, position.lineage), names, None)
                .await?;
            self.reach(position).await
        };
        if let Some(first) = behind.and_then(|behind| names.len().checked_sub(behind))
            && fetch(&names[first..]).await.is_ok()
        {
            return Ok(());
        }
        let outcome = async {
            self.compare(primary, true, was_emptied).await?;
            // A comparison leaves out the deletion of a folder's last file.
            fetch(&names[names.len().saturating_sub(1)..]).await
        };
        outcome
            .await
            .map_err(|trouble| AdminError::Storage(trouble.to_string()))
    }

    async fn ask(&self, leaf: DomainId, task: Task) -> Result<(Done, Body), AdminError> {
        administer(
            &self.cache.mesh,
            (&self.cache.rules.site.name, leaf),
            task,
            Body::EMPTY,
        )
        .await
    }

    /// Fetches all that differs from the server at `leaf`, unless that is a standby which is no further.
    async fn compare(
        &self,
        leaf: DomainId,
        is_exact: bool,
        was_emptied: &mut bool,
    ) -> Result<(), Trouble> {
        let own = self.inventory.list(Position::default(), true).await?;
        let known = Some(own.digest);
        let (Done::Files(position, digest), body) =
            self.ask(leaf, Task::ListFiles { known, is_exact }).await?
        else {
            return Err(Trouble::Unreachable);
        };
        let before = self.position();
        let is_further = before.is_none_or(|own| own.lineage == position.lineage && own < position);
        if leaf != self.cache.rules.site.primary && !is_further {
            return Ok(());
        }
        if digest == own.digest {
            *was_emptied = false;
            return self.reach(position).await;
        }
        let encoded = body
            .collect(MAX_MANIFEST)
            .await
            .map_err(|_| Trouble::Unreachable)?;
        let theirs: Manifest = rmp_serde::from_slice(&encoded).map_err(io::Error::other)?;
        let foreign =
            before.filter(|own| own.lineage != position.lineage || position.epoch < own.epoch);
        let has_any = |name: &str| {
            let start = &name[..=name.find('/').unwrap_or(0)];
            let mut later = theirs
                .range::<str, _>((std::ops::Bound::Included(start), std::ops::Bound::Unbounded));
            later
                .next()
                .is_some_and(|(next, _)| next.starts_with(start))
        };
        let extra = own
            .manifest
            .keys()
            .filter(|name| !theirs.contains_key(*name));
        let (gone, kept): (BTreeSet<_>, BTreeSet<_>) =
            extra.cloned().partition(|name| has_any(name));
        if foreign.is_some() && !kept.is_empty() {
            return Err(Trouble::Other(
                "the primary's folder is empty, so this standby keeps its own files".to_owned(),
            ));
        }
        let aside = match foreign {
            Some(own) => Some(
                self.layout
                    .set_aside()
                    .join(format!("{:016x}-{}", own.lineage, own.epoch)),
            ),
            None => was_emptied.then(|| self.layout.0.join("before-it-was-empty")),
        };
        let differing = theirs
            .iter()
            .filter(|(name, file)| own.manifest.get(*name) != Some(file));
        let differing = differing
            .map(|(name, _)| name.clone())
            .filter(|name| find(&self.cache, name).is_some());
        // First, since a file may be in the way of a new folder.
        for names in [gone, differing.collect()] {
            self.fetch_all((leaf, position.lineage), names, aside.as_deref())
                .await?;
        }
        *was_emptied = !kept.is_empty();
        self.reach(position).await
    }

    async fn reach(&self, position: Position) -> Result<(), Trouble> {
        let is_there = |own: Position| {
            (own.lineage, own.epoch) == (position.lineage, position.epoch) && own >= position
        };
        if self.position().is_some_and(is_there) {
            return Ok(());
        }
        let (mesh, path) = (&self.cache.mesh, self.layout.position());
        let host = host_of(&mesh.view(), mesh.host(), self.cache.rules.site.primary);
        (self
            .cache
            .pool
            .disk
            .blocking(move || saved::save(&path, &Saved { position, host })))
        .await?;
        *self.position.lock() = Some(position);
        Ok(())
    }

    async fn fetch_all(
        &self,
        from: (DomainId, u64),
        names: BTreeSet<String>,
        aside: Option<&Path>,
    ) -> Result<(), Trouble> {
        let names = stream::iter(names).map(Ok);
        names
            .try_for_each_concurrent(PARALLEL, |name| self.fetch(from, name, aside))
            .await
    }

    /// Makes one file what it is now at the server at `leaf`.
    async fn fetch(
        &self,
        (leaf, expected): (DomainId, u64),
        name: String,
        aside: Option<&Path>,
    ) -> Result<(), Trouble> {
        let unknown =
            || Trouble::Other("its topology has other folders than the primary's".to_owned());
        let (mount, folder, file) = find(&self.cache, &name).ok_or_else(unknown)?;
        let (modified, body) = match self.ask(leaf, Task::ReadFile(name.clone())).await? {
            (Done::File { lineage, modified }, body) if lineage == expected => (modified, body),
            _ => return Err(Trouble::Unreachable),
        };
        let (root, disk) = (folder.root(), &self.cache.pool.disk);
        let path = root.path.join(&file[1..]);
        if let Some(aside) = aside {
            let (path, aside) = (
                path.clone(),
                aside
                    .join(root.path.file_name().unwrap_or_default())
                    .join(&file[1..]),
            );
            disk.blocking(move || keep(&path, aside)).await?;
        }
        match modified {
            Some(_) if self.cache.pool.volume.is_short() => {
                return Err(Trouble::Other(
                    "this host's disk is nearly full, and the store comes first".to_owned(),
                ));
            }
            Some(_) => root.put(file, body, modified).await?,
            None => match root.delete(file).await {
                Ok(()) | Err(AdminError::NoSuchFile | AdminError::Obstructed) => {
                    let top = root.path.clone();
                    // An empty folder may be in the way of a new file.
                    let prune = move || {
                        Ok(path
                            .ancestors()
                            .skip(1)
                            .take_while(|up| *up != top)
                            .all(|up| fs::remove_dir(up).is_ok()))
                    };
                    disk.blocking(prune).await?;
                }
                Err(error) => return Err(error.into()),
            },
        }
        Ok(self.cache.look_at(mount, file).await?)
    }
}

/// Gives a file a second name, under which it outlasts being replaced. Blocks.
fn keep(path: &Path, aside: PathBuf) -> io::Result<()> {
    if !path.is_file() || aside.exists() {
        return Ok(());
    }
    let folder = aside.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    fs::hard_link(path, &aside)?;
    fs::File::open(folder)?.sync_all()
}
