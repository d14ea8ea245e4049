//! Runs a query again whenever a leaf that it reads has changed, and passes on each new result.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::{select, select_all};
use futures::{FutureExt, Stream, stream};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};
use worldtree_mesh::{Undelivered, View};
use worldtree_topology::{DomainId, Slot, stable_hash};

use crate::api::{Answer, Read, RegistryError, Request};
use crate::local::LocalRegistry;
use crate::shard::mail::{AwaitChange, Version};

/// Each may run its query on every change.
const MAX_WATCHES: usize = 2_000;
/// Changes closer together than this are taken as one.
const MIN_PAUSE: Duration = Duration::from_millis(50);
/// A watch rests this many times as long as its query took, so that none keeps a core busy.
const REST: u32 = 4;
/// How often a query is run that has failed, or that reads the clock, providers or addresses.
const POLL: Duration = Duration::from_secs(1);
/// A question that a shard leaves open this long is asked anew, in case it was lost.
const LONG_POLL: Duration = Duration::from_secs(5);

/// For each watched leaf, one task that hears of its changes on behalf of all this host's watches.
pub(crate) struct Feeds {
    by_leaf: Mutex<HashMap<DomainId, Weak<watch::Receiver<()>>>>,
    places: Arc<Semaphore>,
}

impl Default for Feeds {
    fn default() -> Self {
        Self {
            by_leaf: Mutex::default(),
            places: Arc::new(Semaphore::new(MAX_WATCHES)),
        }
    }
}

/// The task ends when the last of these is dropped.
struct Feed {
    _shared: Arc<watch::Receiver<()>>,
    changes: watch::Receiver<()>,
}

impl Feed {
    fn of(local: &Arc<LocalRegistry>, leaf: DomainId) -> Self {
        let mut feeds = local.feeds.by_leaf.lock();
        let shared = feeds.get(&leaf).and_then(Weak::upgrade).unwrap_or_else(|| {
            let ((sender, receiver), own) = (watch::channel(()), local.clone());
            local.mesh.spawn_send(async move {
                drop(select(follow(&own, leaf, &sender).boxed(), sender.closed().boxed()).await)
            });
            Arc::new(receiver)
        });
        feeds.insert(leaf, Arc::downgrade(&shared));
        Self {
            changes: (*shared).clone(),
            _shared: shared,
        }
    }
}

async fn follow(local: &LocalRegistry, leaf: DomainId, changes: &watch::Sender<()>) {
    loop {
        let versions = versions_of(local, leaf).await;
        // Anything may have happened before the versions were known.
        changes.send_replace(());
        if let Some(versions) = versions {
            select_all(
                versions
                    .into_iter()
                    .map(|version| follow_shard(local, leaf, version, changes).boxed()),
            )
            .await;
            changes.send_replace(());
        }
        sleep(POLL / 4).await;
    }
}

/// Walks the slots, since during a handover the shards are not those of the topology.
async fn versions_of(local: &LocalRegistry, leaf: DomainId) -> Option<Vec<Version>> {
    let (mut versions, mut next) = (Vec::new(), Some(0));
    while let Some(slot) = next {
        let version = local
            .ask(leaf, Slot(slot), AwaitChange { since: None }, LONG_POLL)
            .await
            .ok()?;
        next = version.slice.slots().end().max(&slot).checked_add(1);
        versions.push(version);
    }
    Some(versions)
}

/// Returns when the shard is no longer there.
async fn follow_shard(
    local: &LocalRegistry,
    leaf: DomainId,
    mut known: Version,
    changes: &watch::Sender<()>,
) {
    let slot = Slot(*known.slice.slots().start());
    loop {
        match local
            .ask(
                leaf,
                slot,
                AwaitChange {
                    since: Some(known.number),
                },
                LONG_POLL,
            )
            .await
        {
            Ok(version) if version.slice == known.slice => {
                known = version;
                changes.send_replace(());
                sleep(MIN_PAUSE / 2).await;
            }
            Err(Undelivered::Timeout) => {}
            _ => return,
        }
    }
}

struct Watch {
    local: Arc<LocalRegistry>,
    read: Read,
    request: Request,
    volatile: bool,
    feeds: Vec<Feed>,
    views: watch::Receiver<Arc<View>>,
    /// A digest of the last result, whether it was whole, and when the query may run again.
    last: Option<(u64, bool, Instant)>,
    _place: OwnedSemaphorePermit,
}

impl Watch {
    async fn next(&mut self) -> Result<Answer, RegistryError> {
        loop {
            if let Some((_, whole, rested)) = self.last {
                sleep_until(rested).await;
                if whole && !self.volatile {
                    let feeds = self
                        .feeds
                        .iter_mut()
                        .map(|feed| feed.changes.changed().boxed());
                    let _ = select_all(feeds.chain([self.views.changed().boxed()])).await;
                }
            }
            self.subscribe();
            let began = Instant::now();
            let outcome = self
                .local
                .query(self.read.clone(), self.request.clone())
                .await;
            let (digest, whole) = match &outcome {
                Ok(answer) => {
                    let missing = answer.unreachable.iter().fold(0, |all, leaf| all ^ leaf.0);
                    (
                        stable_hash(answer.body.as_bytes()) ^ missing,
                        answer.unreachable.is_empty(),
                    )
                }
                Err(error) => (stable_hash(format!("{error:?}").as_bytes()), false),
            };
            let pause = (began.elapsed() * REST).max(if whole && !self.volatile {
                MIN_PAUSE
            } else {
                POLL
            });
            let before = self.last.replace((
                digest,
                whole,
                Instant::now() + pause.min(self.read.timeout.max(POLL)),
            ));
            if before.is_none_or(|(earlier, ..)| earlier != digest) {
                return outcome;
            }
        }
    }

    /// Marks all changes so far as seen. It comes before the query, so none can be missed.
    fn subscribe(&mut self) {
        let view = self.views.borrow_and_update().clone();
        self.feeds = view
            .topology
            .leaves_under(self.read.scope)
            .map(|leaf| Feed::of(&self.local, leaf.id))
            .collect();
        self.feeds
            .iter_mut()
            .for_each(|feed| feed.changes.mark_unchanged());
    }
}

/// The present result, and then each different one. A query that cannot be compiled fails at once.
pub(crate) async fn watch(
    local: Arc<LocalRegistry>,
    read: Read,
    request: Request,
) -> Result<impl Stream<Item = Result<Answer, RegistryError>> + Send, RegistryError> {
    let _place = local
        .feeds
        .places
        .clone()
        .try_acquire_owned()
        .map_err(|_| RegistryError::Busy)?;
    let volatile = local
        .compile(&request, Instant::now() + read.timeout)
        .await?
        .is_volatile()
        || read.fresh.is_some();
    let watch = Watch {
        views: local.mesh.views(),
        local,
        read,
        request,
        volatile,
        feeds: Vec::new(),
        last: None,
        _place,
    };
    Ok(stream::unfold(watch, |mut watch| async move {
        let outcome = watch.next().await;
        (!watch.local.mesh.is_stopped()).then_some((outcome, watch))
    }))
}
