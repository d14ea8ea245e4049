//! The registry as its callers see it.

use std::sync::Arc;
use std::time::Duration;

use futures::Stream;
use tokio::sync::Semaphore;
use worldtree_location::{Caller, Location};
use worldtree_mesh::Mesh;
use worldtree_store::Store;
use worldtree_topology::{DomainId, Role};

use crate::access::Rights;
use crate::api::{Answer, Idle, Listing, Read, RegistryError, Request, Stats};
use crate::input::Publication;
use crate::local::LocalRegistry;
use crate::stamps::{Now, Stamp};
use crate::throttle::Client;
use crate::{Environment, host_tuple, placement, publish, query, watch};

/// Publications under way on one host. Mailboxes have no bound of their own.
const MAX_UNDER_WAY: usize = 16_384;

/// The registry of one host. Any host answers for any domain.
#[derive(Clone)]
pub struct Registry {
    pub(crate) local: Arc<LocalRegistry>,
    publishing: Arc<Semaphore>,
}

impl Registry {
    /// Starts this host's shards. Call it on the actor thread.
    pub fn start(
        mesh: Mesh,
        store: Store,
        location: Location,
        environment: impl Environment + 'static,
    ) -> Self {
        let (served_tables, pulls, queries, feeds, throttle, counters) = Default::default();
        let local = Arc::new(LocalRegistry {
            mesh,
            store,
            location,
            environment: Box::new(environment),
            served_tables,
            pulls,
            queries,
            feeds,
            throttle,
            counters,
        });
        placement::start(local.clone());
        query::remote::start(&local);
        Self {
            local,
            publishing: Arc::new(Semaphore::new(MAX_UNDER_WAY)),
        }
    }

    /// Starts the built-in provider of this host's description and load.
    pub fn describe_host(&self) {
        self.local
            .mesh
            .spawn_send(host_tuple::provide(self.local.clone()));
    }

    /// Whether every shard that this host has been given is loaded.
    pub fn is_ready(&self) -> bool {
        let LocalRegistry {
            mesh,
            store,
            served_tables,
            ..
        } = &*self.local;
        let is_loaded = |leaf| {
            let tenures = store.tenures(Role::Registry, leaf).borrow().clone();
            tenures
                .iter()
                .all(|held| served_tables.find(leaf, |loaded| loaded == held).is_some())
        };
        mesh.view().topology.leaves().all(|leaf| is_loaded(leaf.id))
    }

    /// Waits for the store, and then for [`Self::is_ready`].
    pub async fn ready(&self) {
        self.local.store.ready().await;
        let mut changed = self.local.served_tables.changed.subscribe();
        while !self.is_ready() {
            // A tenure that ends during its load changes no table.
            let _ = tokio::time::timeout(Duration::from_secs(1), changed.changed()).await;
        }
    }

    pub fn stats(&self) -> Stats {
        let counters = &self.local.counters;
        Stats {
            tuples: counters.tuples.get(),
            published: counters.published.get(),
            queries: counters.queries.get(),
            pulls: counters.pulls.get(),
            failed_pulls: counters.failed_pulls.get(),
            gathered: counters.gathered.get(),
            throttled: counters.throttled.get(),
        }
    }

    /// Whether no tuple can be hidden from `caller`, so that it may be told how many there are.
    pub fn shows_all_to(&self, caller: &Caller) -> bool {
        Rights::of(caller, &self.local.mesh.view().topology).sees_all()
    }

    /// Inserts, updates, renews or deletes tuples, and returns how many it took.
    pub async fn publish(
        &self,
        caller: &Caller,
        leaf: DomainId,
        tuples: Vec<Publication>,
    ) -> Result<usize, RegistryError> {
        let _place = self
            .publishing
            .try_acquire()
            .map_err(|_| RegistryError::Busy)?;
        let tuples = publish::vet(tuples, self.now().wall)?;
        let count = tuples.len();
        self.local.publish(caller, leaf, tuples).await?;
        self.local.counters.published.add(count);
        Ok(count)
    }

    /// Books a publication of `bytes` against `refresh_budget`, unless its client keeps ignoring TS4.
    pub fn pace_publication(
        &self,
        client: Client,
        tuples: &[Publication],
        bytes: usize,
    ) -> Result<Idle, RegistryError> {
        let (now, budget) = (
            self.now(),
            self.local.mesh.view().topology.registry().refresh_budget,
        );
        let provider = Client::named((client, tuples.first().map(|tuple| &tuple.key)));
        let idle = {
            let mut pacer = self.local.throttle.publications.lock();
            pacer
                .admit(client, provider, now.time)
                .map_err(|wait| self.throttled(wait))?;
            pacer.book(
                Duration::from_secs_f64(bytes as f64 / budget as f64),
                now.time,
            );
            pacer.advise(client, provider, now.time)
        };
        let earliest = now.wall.plus(idle);
        let expiry = tuples
            .iter()
            .map(|tuple| tuple.expiry(now.wall))
            .filter(|&ts3| ts3 > now.wall)
            .min();
        // Under load a provider gets as long again as it must wait, and should raise its TS3 to that.
        Ok(Idle {
            earliest,
            latest: expiry
                .unwrap_or(Stamp::INFINITY)
                .max(earliest.plus(idle).plus(Duration::from_millis(1))),
        })
    }

    /// Refuses a client that keeps ignoring the TS4 of its queries.
    pub fn admit_query(&self, client: Client) -> Result<(), RegistryError> {
        self.local
            .throttle
            .queries
            .lock()
            .admit(client, client, self.now().time)
            .map_err(|wait| self.throttled(wait))
    }

    /// The TS4 for a client whose query has just been answered.
    pub fn pace_query(&self, client: Client) -> Stamp {
        let now = self.now();
        now.wall.plus(
            self.local
                .throttle
                .queries
                .lock()
                .advise(client, client, now.time),
        )
    }

    pub async fn query(&self, read: Read, request: Request) -> Result<Answer, RegistryError> {
        self.local.query(read, request).await
    }

    /// The paper's `getTuples`, or without content its `getLinks`.
    pub async fn list(&self, read: Read, with_content: bool) -> Result<Listing, RegistryError> {
        self.local.list(read, with_content).await
    }

    /// A listing as a `<tupleset>`, in pieces that are written as they are asked for.
    pub fn write(
        &self,
        listing: Listing,
    ) -> impl Stream<Item = Result<String, RegistryError>> + Send + use<> {
        query::write_listing(self.local.clone(), listing)
    }

    /// The present result of a query, and then each different one.
    pub async fn watch(
        &self,
        read: Read,
        request: Request,
    ) -> Result<impl Stream<Item = Result<Answer, RegistryError>> + Send + use<>, RegistryError>
    {
        watch::watch(self.local.clone(), read, request).await
    }

    fn now(&self) -> Now {
        Now::of(self.local.mesh.clock())
    }

    fn throttled(&self, wait: Duration) -> RegistryError {
        self.local.counters.throttled.add(1);
        RegistryError::Throttled(wait)
    }
}
