//! Watches: lookups that are repeated whenever a record that they read has changed.
//!
//! A watcher is sent whole answers and has no cursor, so a lost notice only delays it until the
//! next roll call. Equal watches on one host share one lookup.

mod roll_call;

use std::collections::{BTreeMap, HashMap};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use futures::Stream;
use futures::future::select;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail, Mesh};
use worldtree_topology::{DomainId, Slice, Slot};

pub(crate) use self::roll_call::{ROLL_CALL_EVERY, RollCall};
use crate::api::{Answer, LocationError, Query};
use crate::router::Router;
use crate::search::mail::Watcher;
use crate::service::Location;

/// A watch looks again this often while part of the tree does not answer.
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
    /// The partitions that each idle watch has read.
    waiting: BTreeMap<u64, Vec<ActorKey>>,
}

impl Running {
    fn wake(&self, id: u64) {
        if let Some(shared) = self.by_id.get(&id) {
            shared.wake.notify_one();
        }
    }

    fn end(&mut self, id: u64) {
        self.by_id.remove(&id);
        self.waiting.remove(&id);
    }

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
    watches: Watches,
    _place: OwnedSemaphorePermit,
}

impl Subscription {
    pub fn watcher(&self) -> Watcher {
        self.watcher.clone()
    }

    /// Returns when one of the partitions that it has read may have changed.
    pub async fn woken(&self, partitions: Vec<ActorKey>) {
        let woken = self.shared.wake.notified();
        self.watches.wait(self.watcher.id, partitions, woken).await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.watches.running.lock().end(self.watcher.id);
    }
}

#[derive(Clone)]
pub(crate) struct Watches {
    running: Arc<Mutex<Running>>,
    places: Arc<Semaphore>,
    first_waits: Arc<Notify>,
}

impl Watches {
    pub fn start(router: &Router) -> Self {
        let mesh = &router.mesh;
        let watches = Self {
            running: Arc::default(),
            places: Arc::new(Semaphore::new(MAX_WATCHERS)),
            first_waits: Arc::default(),
        };
        let (running, own_mesh) = (watches.running.clone(), mesh.clone());
        let listener = mesh.supervise("watch_listener", move |ctx| Listener {
            running: running.clone(),
            _binding: own_mesh.bind::<Changed>(ActorKey::HOST, ctx.address().recipient()),
        });
        let (own, router) = (watches.clone(), router.clone());
        mesh.spawn(async move {
            let _listener = listener;
            own.call_rolls(&router).await;
        });
        watches
    }

    /// Has the watch in the roll calls of `partitions` until `woken` is ready.
    async fn wait(&self, id: u64, partitions: Vec<ActorKey>, woken: impl Future) {
        {
            let waiting = &mut self.running.lock().waiting;
            if waiting.is_empty() {
                self.first_waits.notify_one();
            }
            waiting.insert(id, partitions);
        }
        woken.await;
        self.running.lock().waiting.remove(&id);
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
            watches: self.clone(),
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
            let traced = Query {
                trace: true,
                ..query.clone()
            };
            let mut finding = location.search(traced, Some(watcher.clone())).await;
            let whole = finding.as_ref().ok().filter(|it| it.unreachable.is_empty());
            let mesh = &location.router().mesh;
            let read = whole.and_then(|it| partitions(mesh, &it.visited, query.handle.slot()));
            if let Some(answer) = finding.as_mut().ok().filter(|_| !query.trace) {
                answer.visited.clear();
            }
            shared.latest.send_if_modified(|latest| {
                let is_news = latest
                    .as_ref()
                    .is_none_or(|(then, old)| *then != joined || !is_same(old, &finding));
                *latest = Some((joined, finding));
                is_news
            });
            tokio::time::sleep(MIN_INTERVAL).await;
            let (woken, left) = (pin!(shared.wake.notified()), pin!(shared.latest.closed()));
            let woken = select(woken, left);
            match read {
                Some(partitions) => self.wait(watcher.id, partitions, woken).await,
                None => drop(tokio::time::timeout(RETRY_EVERY, woken).await),
            }
            let mut running = self.running.lock();
            if shared.latest.is_closed() {
                running.by_query.remove(&query);
                running.end(watcher.id);
                return;
            }
        }
    }
}

/// Those of `nodes` that have `slot`. `None` if an edit has removed one of the nodes.
fn partitions(mesh: &Mesh, nodes: &[DomainId], slot: Slot) -> Option<Vec<ActorKey>> {
    let view = mesh.view();
    let key = |&domain: &DomainId| {
        let slice = Slice::holding(slot, view.topology.domain(domain)?.partitions);
        Some(ActorKey { domain, slice })
    };
    nodes.iter().map(key).collect()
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
        self.running.lock().wake(envelope.mail.id);
    }
}
