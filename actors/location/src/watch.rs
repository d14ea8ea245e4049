//! Watches: lookups that are repeated whenever a record that they read has changed.
//!
//! A watcher is sent whole answers and has no cursor, so a lost notice only delays it until the
//! next refresh. Equal watches on one host share one lookup.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use futures::Stream;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail, Mesh};

use crate::api::{Answer, LocationError, Query};
use crate::search::mail::Watcher;
use crate::service::Location;

/// A watch looks again this often even if it hears nothing.
pub(crate) const REFRESH_EVERY: Duration = Duration::from_secs(5);
/// And this often while part of the tree does not answer.
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// The least time between two lookups of one watch, however fast its object changes.
pub(crate) const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// Open watches on one host.
const MAX_WATCHERS: usize = 100_000;

type Finding = Result<Answer, LocationError>;
/// The last finding, and how many subscribers had joined when its lookup began.
type Latest = Option<(u64, Finding)>;

/// A record that the watch with this id has read is different now.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Changed {
    pub id: u64,
}

impl Mail for Changed {
    const KIND: &'static str = "location.changed";
    type Reply = ();
}

/// What the subscribers to one query share.
#[derive(Default)]
struct Shared {
    latest: watch::Sender<Latest>,
    joined: AtomicU64,
    wake: Notify,
}

#[derive(Default)]
struct Running {
    by_query: HashMap<Query, Arc<Shared>>,
    by_id: HashMap<u64, Arc<Shared>>,
}

impl Running {
    fn enlist(&mut self, mesh: &Mesh) -> (Watcher, Arc<Shared>) {
        let watcher = Watcher {
            host: mesh.host().clone(),
            id: mesh.random(),
        };
        let shared = self.by_id.entry(watcher.id).or_default().clone();
        (watcher, shared)
    }
}

pub(crate) struct Subscription {
    watcher: Watcher,
    shared: Arc<Shared>,
    running: Arc<Mutex<Running>>,
    _place: OwnedSemaphorePermit,
}

impl Subscription {
    pub fn watcher(&self) -> Watcher {
        self.watcher.clone()
    }

    pub async fn woken(&self) {
        self.shared.wake.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.running.lock().by_id.remove(&self.watcher.id);
    }
}

#[derive(Clone)]
pub(crate) struct Watches {
    running: Arc<Mutex<Running>>,
    places: Arc<Semaphore>,
}

impl Watches {
    pub fn start(mesh: &Mesh) -> Self {
        let watches = Self {
            running: Arc::default(),
            places: Arc::new(Semaphore::new(MAX_WATCHERS)),
        };
        let (running, own_mesh) = (watches.running.clone(), mesh.clone());
        let listener = mesh.supervise("watch_listener", move |ctx| Listener {
            running: running.clone(),
            _binding: own_mesh.bind::<Changed>(ActorKey::HOST, ctx.address().recipient()),
        });
        mesh.spawn(async move {
            let _listener = listener;
            std::future::pending::<()>().await;
        });
        watches
    }

    /// Something that partitions can ring, for a caller that does its own reading.
    pub fn subscription(&self, mesh: &Mesh) -> Result<Subscription, LocationError> {
        let _place = self
            .places
            .clone()
            .try_acquire_owned()
            .map_err(|_| LocationError::Busy)?;
        let (watcher, shared) = self.running.lock().enlist(mesh);
        Ok(Subscription {
            watcher,
            shared,
            running: self.running.clone(),
            _place,
        })
    }

    pub fn subscribe(
        &self,
        location: &Location,
        mesh: &Mesh,
        query: Query,
    ) -> Result<impl Stream<Item = Result<Answer, LocationError>> + Send + use<>, LocationError>
    {
        let place = self
            .places
            .clone()
            .try_acquire_owned()
            .map_err(|_| LocationError::Busy)?;
        let mut running = self.running.lock();
        let shared = running.by_query.get(&query).cloned().unwrap_or_else(|| {
            let (watcher, shared) = running.enlist(mesh);
            running.by_query.insert(query.clone(), shared.clone());
            mesh.spawn_send(
                self.clone()
                    .drive(location.clone(), query, watcher, shared.clone()),
            );
            shared
        });
        let number = shared.joined.fetch_add(1, Ordering::SeqCst) + 1;
        shared.wake.notify_one();
        let subscriber = Subscriber {
            latest: shared.latest.subscribe(),
            number,
            last: None,
            _place: place,
        };
        Ok(futures::stream::unfold(subscriber, Subscriber::next))
    }

    async fn drive(self, location: Location, query: Query, watcher: Watcher, shared: Arc<Shared>) {
        loop {
            let joined = shared.joined.load(Ordering::SeqCst);
            let finding = location.search(query.clone(), Some(watcher.clone())).await;
            let is_whole = finding
                .as_ref()
                .is_ok_and(|answer| answer.unreachable.is_empty());
            shared.latest.send_if_modified(|latest| {
                let is_news = latest
                    .as_ref()
                    .is_none_or(|(then, old)| *then != joined || !is_same(old, &finding));
                *latest = Some((joined, finding));
                is_news
            });
            tokio::time::sleep(MIN_INTERVAL).await;
            let patience = if is_whole { REFRESH_EVERY } else { RETRY_EVERY };
            let _ = tokio::time::timeout(patience, shared.wake.notified()).await;
            let mut running = self.running.lock();
            if shared.latest.is_closed() {
                running.by_query.remove(&query);
                running.by_id.remove(&watcher.id);
                return;
            }
        }
    }
}

struct Subscriber {
    latest: watch::Receiver<Latest>,
    /// A lookup that began before this subscriber joined may miss an update that it has seen.
    number: u64,
    last: Option<Finding>,
    _place: OwnedSemaphorePermit,
}

impl Subscriber {
    async fn next(mut self) -> Option<(Finding, Self)> {
        let is_news = |latest: &Latest| {
            latest.as_ref().is_some_and(|(joined, finding)| {
                *joined >= self.number
                    && self
                        .last
                        .as_ref()
                        .is_none_or(|last| !is_same(last, finding))
            })
        };
        let (_, finding) = self.latest.wait_for(is_news).await.ok()?.clone()?;
        self.last = Some(finding.clone());
        Some((finding, self))
    }
}

/// Ages, paths and stable locations change all the time, and are no news to a watcher.
fn is_same(a: &Finding, b: &Finding) -> bool {
    match (a, b) {
        (Ok(a), Ok(b)) => {
            let essence = |answer: &Answer| {
                let all = answer
                    .addresses
                    .iter()
                    .map(|found| (found.leaf, found.address.clone(), found.properties));
                all.collect::<std::collections::BTreeSet<_>>()
            };
            essence(a) == essence(b)
        }
        (Err(a), Err(b)) => std::mem::discriminant(a) == std::mem::discriminant(b),
        _ => false,
    }
}

/// Passes the partitions' notices on to the watches of this host.
struct Listener {
    running: Arc<Mutex<Running>>,
    _binding: Binding,
}

impl Actor for Listener {
    type Context = Context<Self>;
}

impl Handler<Envelope<Changed>> for Listener {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<Changed>, _: &mut Context<Self>) {
        if let Some(shared) = self.running.lock().by_id.get(&envelope.mail.id) {
            shared.wake.notify_one();
        }
    }
}
