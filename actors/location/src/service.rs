//! The service as its callers see it: the front end of Figure 13.

use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use futures::future::{Either, select};
use tokio::sync::{Semaphore, SemaphorePermit};
use worldtree_mesh::{Binding, Mesh, Undelivered};
use worldtree_store::Store;
use worldtree_topology::{DomainId, Role};

use crate::api::{
    Answer, Caller, Inserted, LimitError, LocationError, MAX_LOOKUP_LIMIT, MAX_TTL, MIN_TTL, Place,
    Prefer, Query, RecordView, Registration,
};
use crate::instance::Instance;
use crate::leaf::{Change, Receipt, Update};
use crate::placement::follow_tree;
use crate::readiness::Readiness;
use crate::router::Router;
use crate::search::mail::{Inspect, Lookup, Outcome, Scope, Watcher};
use crate::search::nearness;
use crate::stats::Stats;
use crate::values::Handle;
use crate::watch::Watches;

/// Long enough to wait out an election.
pub(crate) const LOOKUP_WITHIN: Duration = Duration::from_secs(5);
/// Long enough to wait out an election, and then the promises of the old leader.
const UPDATE_WITHIN: Duration = Duration::from_secs(10);
/// How long an insert waits for the first try of its check: well within a client's own patience.
pub(crate) const FIRST_TRY_WITHIN: Duration = Duration::from_secs(20);
/// A move deletes the old address after this long, even if the new one is not inserted yet.
const MOVE_TIMEOUT: Duration = Duration::from_secs(6);
/// How long a lookup waits for hosts to agree on the leaves, and the pause between its tries.
const EDIT_SPREADS_WITHIN: Duration = Duration::from_millis(600);
const EDIT_PAUSE: Duration = Duration::from_millis(200);
/// Lookups under way on one host, and as many updates, and waits for a first try. Mailboxes have no bound of their own.
const MAX_UNDER_WAY: usize = 16_384;

/// The location service of one host. Any host answers for any domain.
#[derive(Clone)]
pub struct Location(Arc<Shared>);

struct Shared {
    router: Router,
    readiness: Readiness,
    watches: Watches,
    _recalls: Binding,
    lookups: Semaphore,
    updates: Semaphore,
    first_tries: Semaphore,
}

impl Location {
    /// Starts this host's directory nodes. Call it on the actor thread.
    pub fn start(mesh: Mesh, store: Store) -> Self {
        let router = Router {
            mesh,
            store,
            counters: Arc::default(),
            partitions: Default::default(),
            backlogs: Default::default(),
            held: Default::default(),
            described: Default::default(),
        };
        let readiness = Readiness::default();
        router.mesh.spawn(follow_tree(
            router.clone(),
            readiness.clone(),
            readiness.hold(),
        ));
        Self(Arc::new(Shared {
            _recalls: router.take_recalls(),
            watches: Watches::start(&router),
            lookups: Semaphore::new(MAX_UNDER_WAY),
            updates: Semaphore::new(MAX_UNDER_WAY),
            first_tries: Semaphore::new(MAX_UNDER_WAY),
            router,
            readiness,
        }))
    }

    /// Whether every partition that this host has been given is able to answer.
    pub fn is_ready(&self) -> bool {
        self.0.readiness.is_ready()
    }

    pub async fn ready(&self) {
        self.0.readiness.ready().await;
    }

    pub fn stats(&self) -> Stats {
        self.0.router.counters.read()
    }

    /// What an operator of this host should know, a sentence each.
    pub fn problems(&self) -> Vec<String> {
        let Router { mesh, backlogs, .. } = &self.0.router;
        backlogs.problems(&mesh.view().topology, mesh.clock().now())
    }

    /// Inserts an address, or renews or changes it. With a new check, it waits for the first try.
    pub async fn insert(
        &self,
        caller: &Caller,
        handle: Handle,
        new: Registration,
    ) -> Result<Inserted, LocationError> {
        self.register(caller, handle, new, false, || ()).await
    }

    /// As [`Self::insert`], and calls `stored` before it waits for the first try.
    pub async fn insert_and_tell(
        &self,
        caller: &Caller,
        handle: Handle,
        new: Registration,
        stored: impl FnOnce(),
    ) -> Result<Inserted, LocationError> {
        self.register(caller, handle, new, false, stored).await
    }

    async fn register(
        &self,
        caller: &Caller,
        handle: Handle,
        new: Registration,
        arriving: bool,
        stored: impl FnOnce(),
    ) -> Result<Inserted, LocationError> {
        let change = insertion(&new, arriving)?;
        let checked = (new.check.is_some()).then(|| (handle.clone(), new.place.clone()));
        let inserted = self.update(caller, handle, new.place, change).await?;
        stored();
        let Some((handle, place)) = checked.filter(|_| inserted.untried) else {
            return Ok(inserted);
        };
        // The client must have its answer in time to renew.
        let patience = (new.ttl).map_or(FIRST_TRY_WITHIN, |ttl| FIRST_TRY_WITHIN.min(ttl / 2));
        let tried = async {
            let _place = admit(&self.0.first_tries)?;
            self.send(caller, handle, place, Change::AwaitFirstTry, patience)
                .await
        };
        // The address is stored whatever comes of the wait, and was disabled when last seen.
        Ok(Inserted {
            created: inserted.created,
            ..Box::pin(tried).await.unwrap_or(inserted)
        })
    }

    pub async fn delete(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
    ) -> Result<(), LocationError> {
        self.update(caller, handle, place, Change::Delete)
            .await
            .map(drop)
    }

    /// Disables an address. It keeps its object's history alive, but no lookup returns it.
    pub async fn will_move(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
    ) -> Result<(), LocationError> {
        self.update(caller, handle, place, Change::Disable)
            .await
            .map(drop)
    }

    /// Inserts the new address and then deletes the old one, which need not exist any more.
    ///
    /// If the insertion is refused, the old address stays. If it only takes too long, the old
    /// address is deleted without waiting for it, as in section 5 of the paper.
    pub async fn move_completed(
        &self,
        caller: &Caller,
        handle: Handle,
        old: Place,
        new: Registration,
    ) -> Result<Inserted, LocationError> {
        self.check_leaf(old.leaf)?;
        if old == new.place {
            return self.register(caller, handle, new, true, || ()).await;
        }
        let insert = std::pin::pin!(self.register(caller, handle.clone(), new, true, || ()));
        let delete = self.delete(caller, handle, old);
        let (inserted, deleted) =
            match select(insert, std::pin::pin!(tokio::time::sleep(MOVE_TIMEOUT))).await {
                Either::Left((inserted, _)) => (Ok(inserted?), delete.await),
                Either::Right(((), insert)) => futures::join!(insert, delete),
            };
        match deleted {
            Ok(()) | Err(LocationError::NotFound) => inserted,
            Err(error) => inserted.and(Err(error)),
        }
    }

    pub async fn lookup(&self, query: Query) -> Result<Answer, LocationError> {
        self.search(query, None).await
    }

    /// The enabled addresses in one leaf, the oldest first. No other node is asked, or needs to be up.
    pub async fn addresses_in(
        &self,
        handle: Handle,
        leaf: DomainId,
    ) -> Result<Vec<crate::Found>, LocationError> {
        self.check_leaf(leaf)?;
        let _place = admit(&self.0.lookups)?;
        let lookup = Lookup {
            query: Query {
                limit: MAX_LOOKUP_LIMIT,
                ..Query::new(handle, leaf)
            },
            scope: Scope::Descend,
            caller: None,
            cover: None,
            budget: LOOKUP_WITHIN,
            watcher: None,
        };
        let outcome = self.0.router.look_up(leaf, lookup, LOOKUP_WITHIN).await;
        let whole = outcome.filter(|outcome| outcome.unreachable.is_empty());
        whole
            .map(|outcome| outcome.found)
            .ok_or_else(|| LocationError::Unreachable(vec![leaf]))
    }

    /// The present answer to `query`, and then each different one.
    pub fn watch(
        &self,
        query: Query,
    ) -> Result<impl Stream<Item = Result<Answer, LocationError>> + Send + use<>, LocationError>
    {
        self.check_query(&query)?;
        self.0.watches.subscribe(self, &self.0.router.mesh, query)
    }

    /// The object's contact records, from the root down. Empty for an object without addresses.
    pub async fn records(&self, handle: Handle) -> Result<Vec<RecordView>, LocationError> {
        Ok(self.walk_records(handle, false).await?.0)
    }

    /// With `partial`, it goes on past the nodes that do not answer, and gives those too.
    pub async fn walk_records(
        &self,
        handle: Handle,
        partial: bool,
    ) -> Result<(Vec<RecordView>, Vec<DomainId>), LocationError> {
        let _place = self.admit_read()?;
        let (router, view) = (&self.0.router, self.0.router.mesh.view());
        let (mut records, mut silent) = (Vec::new(), Vec::new());
        let mut next = vec![view.topology.root().id];
        while let Some(domain) = next.pop() {
            let inspect = Inspect {
                handle: handle.clone(),
                with_lifted: false,
            };
            let reply = router
                .read(None, domain, handle.slot(), inspect, LOOKUP_WITHIN)
                .await;
            match reply {
                Some(inspection) => {
                    next.extend(inspection.below.into_iter().rev());
                    records.extend(inspection.record);
                }
                None if partial => {
                    silent.push(domain);
                    let children = view.topology.domain(domain).map(|one| &one.children);
                    next.extend(children.into_iter().flatten().rev());
                }
                None => return Err(LocationError::Unreachable(vec![domain])),
            }
        }
        Ok((records, silent))
    }

    pub(crate) async fn search(
        &self,
        query: Query,
        watcher: Option<Watcher>,
    ) -> Result<Answer, LocationError> {
        self.check_query(&query)?;
        let _place = self.admit_read()?;
        let Outcome {
            found: mut addresses,
            mut visited,
            unreachable,
            ..
        } = self.climb_to_known_leaves(&query, watcher).await;
        let counters = &self.0.router.counters;
        counters.lookups.add(1);
        counters.nodes_visited.add(visited.len());
        if addresses.is_empty() && !unreachable.is_empty() {
            return Err(LocationError::Unreachable(unreachable));
        }
        if addresses.len() > 1 && query.prefer == Prefer::Nearest {
            let view = self.0.router.mesh.view();
            addresses.sort_by_cached_key(|found| nearness(&view.distances, &query, found.leaf));
        }
        if !query.trace {
            visited.clear();
        }
        Ok(Answer {
            addresses,
            visited,
            unreachable,
        })
    }

    /// During an edit, another host may return an address in a leaf that this one cannot name.
    /// Either host is about to catch up, so the lookup is repeated. It never passes for a full answer.
    async fn climb_to_known_leaves(&self, query: &Query, watcher: Option<Watcher>) -> Outcome {
        let mut patience = EDIT_SPREADS_WITHIN;
        loop {
            let mut outcome = self.climb(query, watcher.clone()).await;
            let (topology, all) = (&self.0.router.mesh.view().topology, outcome.found.len());
            outcome
                .found
                .retain(|found| topology.domain(found.leaf).is_some());
            if outcome.found.len() == all {
                return outcome;
            }
            if patience.is_zero() || !outcome.unreachable.is_empty() {
                outcome.unreachable.push(topology.root().id);
                return outcome;
            }
            patience = patience.saturating_sub(EDIT_PAUSE);
            tokio::time::sleep(EDIT_PAUSE).await;
        }
    }

    /// Begins at the client's leaf or, if that is down, at the first node above it that answers.
    async fn climb(&self, query: &Query, watcher: Option<Watcher>) -> Outcome {
        let router = &self.0.router;
        if let Some(within) = &query.within {
            return Box::pin(router.climb_within(query, within, watcher)).await;
        }
        let deadline = router.mesh.clock().now() + LOOKUP_WITHIN * 2;
        let (mut next, mut silent) = (Some(query.from), Vec::new());
        while let Some(node) = next {
            let timeout = deadline.since(router.mesh.clock().now()).min(LOOKUP_WITHIN);
            let lookup = Lookup {
                query: query.clone(),
                scope: Scope::Climb { widening: false },
                caller: None,
                cover: None,
                budget: timeout * 19 / 20,
                watcher: watcher.clone(),
            };
            if let Some(mut outcome) = router.look_up(node, lookup, timeout).await {
                silent.retain(|domain| !outcome.unreachable.contains(domain));
                outcome.unreachable.append(&mut silent);
                return outcome;
            }
            silent.push(node);
            next = router
                .mesh
                .view()
                .topology
                .domain(node)
                .and_then(|domain| domain.parent);
        }
        Outcome {
            unreachable: silent,
            ..Outcome::default()
        }
    }

    pub(crate) async fn update(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        change: Change,
    ) -> Result<Inserted, LocationError> {
        self.check_leaf(place.leaf)?;
        let _place = admit(&self.0.updates)?;
        self.send(caller, handle, place, change, UPDATE_WITHIN)
            .await
    }

    async fn send(
        &self,
        caller: &Caller,
        handle: Handle,
        place: Place,
        change: Change,
        within: Duration,
    ) -> Result<Inserted, LocationError> {
        let slot = handle.slot();
        let update = Update {
            caller: caller.clone(),
            handle,
            address: place.address,
            change,
        };
        let Router { mesh, store, .. } = &self.0.router;
        let deadline = mesh.clock().now() + within;
        let mut interrupted = false;
        loop {
            let left = deadline.since(mesh.clock().now());
            match store
                .ask(
                    Role::Directory,
                    place.leaf,
                    slot,
                    None,
                    update.clone(),
                    left,
                )
                .await
            {
                // The attempt that was interrupted may have deleted it.
                Ok(Receipt::Done(Err(LocationError::NotFound)))
                    if interrupted && matches!(update.change, Change::Delete) =>
                {
                    return Ok(Inserted {
                        created: false,
                        disabled: false,
                        untried: false,
                        stored_at: place.leaf,
                    });
                }
                Ok(Receipt::Done(result)) => return result,
                Ok(Receipt::Interrupted) if !left.is_zero() => interrupted = true,
                Err(Undelivered::Busy) if !interrupted => return Err(LocationError::Busy),
                Ok(Receipt::Interrupted) | Err(_) => {
                    return Err(LocationError::Unreachable(vec![place.leaf]));
                }
            }
        }
    }

    pub(crate) fn router(&self) -> &Router {
        &self.0.router
    }

    pub(crate) fn watches(&self) -> &Watches {
        &self.0.watches
    }

    pub(crate) fn admit_read(&self) -> Result<SemaphorePermit<'_>, LocationError> {
        admit(&self.0.lookups)
    }

    fn check_query(&self, query: &Query) -> Result<(), LocationError> {
        if !(1..=MAX_LOOKUP_LIMIT).contains(&query.limit) {
            return Err(LimitError::LookupLimit.into());
        }
        self.0
            .router
            .mesh
            .view()
            .topology
            .domain(query.from)
            .map(drop)
            .ok_or(LocationError::NotALeaf)
    }

    fn check_leaf(&self, id: DomainId) -> Result<(), LocationError> {
        let is_leaf = self
            .0
            .router
            .mesh
            .view()
            .topology
            .domain(id)
            .is_some_and(|domain| domain.is_leaf());
        is_leaf.then_some(()).ok_or(LocationError::NotALeaf)
    }
}

fn admit(places: &Semaphore) -> Result<SemaphorePermit<'_>, LocationError> {
    places.try_acquire().map_err(|_| LocationError::Busy)
}

fn insertion(new: &Registration, arriving: bool) -> Result<Change, LimitError> {
    if new
        .ttl
        .is_some_and(|ttl| !(MIN_TTL..=MAX_TTL).contains(&ttl))
    {
        return Err(LimitError::Ttl);
    }
    Instance::of_insert(new.check.as_ref(), None).map_or(Ok(()), |it| it.check_limits())?;
    // The store keeps whole milliseconds, and a renewal must compare equal to what it reads back.
    let ttl = new
        .ttl
        .map(|ttl| Duration::from_millis(ttl.as_millis() as u64));
    Ok(Change::Insert {
        properties: new.properties,
        ttl,
        check: new.check.clone(),
        arriving,
        labels: new.labels.clone(),
    })
}
