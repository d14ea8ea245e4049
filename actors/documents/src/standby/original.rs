//! A primary's side of its folders' history: it numbers the puts, and waits until a standby has each.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use worldtree_topology::DomainId;

use crate::admin::AdminError;
use crate::body::Body;
use crate::cache::Cache;
use crate::disk::saved;
use crate::wire::{Position, Task, administer, host_of};

/// The file that holds the lineage and the epoch.
pub(super) const LINEAGE: &str = "lineage";
/// The puts that each message names. A standby that is further behind compares manifests.
const MAX_RECENT: usize = 64;
/// How long a put that one standby has waits for the others, so that whichever of them leads next has it.
const FOR_THE_OTHERS: Duration = Duration::from_secs(3);

pub(crate) struct Original {
    cache: Arc<Cache>,
    history: Mutex<(Position, VecDeque<String>)>,
}

impl Original {
    pub fn new(cache: Arc<Cache>) -> Self {
        let history = Mutex::default();
        Self { cache, history }
    }

    /// Begins an epoch. Where the last one is unknown, it begins a lineage.
    pub async fn open(&self) {
        let (path, random) = (self.cache.pool.beside(LINEAGE), self.cache.mesh.random());
        let has_standbys = self.standbys().next().is_some();
        let begin = move || {
            let (lineage, last): (u64, u64) =
                saved::load(&path).ok().flatten().unwrap_or((random, 0));
            if has_standbys {
                saved::save(&path, &(lineage, last + 1))?;
            }
            Ok((lineage, last + 1))
        };
        let (lineage, epoch) = (self.cache.pool.disk.blocking(begin).await).unwrap_or((random, 1));
        self.history.lock().0 = Position {
            lineage,
            epoch,
            puts: 0,
        };
    }

    pub fn position(&self) -> Position {
        self.history.lock().0
    }

    fn standbys(&self) -> impl Iterator<Item = DomainId> {
        self.cache.rules.site.leaders().skip(1)
    }

    /// Refuses a change that no standby could confirm, before anything is written.
    pub fn check_standbys(&self) -> Result<(), AdminError> {
        let (mesh, view) = (&self.cache.mesh, self.cache.mesh.view());
        let is_up = |leaf| host_of(&view, mesh.host(), leaf).is_some_and(|host| view.is_up(&host));
        let is_ready = self.standbys().next().is_none() || self.standbys().any(is_up);
        is_ready.then_some(()).ok_or(AdminError::NoStandby)
    }

    /// Has the standbys fetch a file that was just put or deleted.
    pub async fn replicate(&self, name: String) -> Result<(), AdminError> {
        if self.standbys().next().is_none() {
            return Ok(());
        }
        let (position, names) = {
            let (position, recent) = &mut *self.history.lock();
            position.puts += 1;
            recent.push_back(name);
            recent.drain(..recent.len().saturating_sub(MAX_RECENT));
            (*position, Vec::from(recent.clone()))
        };
        let (done, mut outcomes) = mpsc::unbounded_channel();
        for leaf in self.standbys() {
            let (cache, done, task) = (
                Arc::clone(&self.cache),
                done.clone(),
                Task::Replicate(position, names.clone()),
            );
            self.cache.mesh.spawn_bulk(async move {
                let to = (cache.rules.site.name.as_str(), leaf);
                let _ = done.send(administer(&cache.mesh, to, task, Body::EMPTY).await.is_ok());
            });
        }
        drop(done);
        let mut outcomes = pin!(futures::stream::poll_fn(
            |context| outcomes.poll_recv(context)
        ));
        if !outcomes.as_mut().any(std::future::ready).await {
            return Err(AdminError::NotReplicated);
        }
        let _ = tokio::time::timeout(FOR_THE_OTHERS, outcomes.count()).await;
        Ok(())
    }
}
