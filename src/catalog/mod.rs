//! Services and the machines that they run on, for our own API and for Consul's.
//!
//! A registration is an instance behind an address of the location service, which holds the truth.
//! A machine is an instance too, of a reserved object: its checks are the agent's heartbeat and the
//! node checks, and its maintenance is a drain. Each of its services has a copy of that state, which
//! `machines` keeps up to date. `mirror` keeps a tuple for each service.

mod definition;
mod health;
mod machines;
mod mirror;
pub(crate) mod reports;

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use worldtree_location::{Caller, Location, LocationError, Select};
use worldtree_mesh::Mesh;
use worldtree_redirect::entries::{Entry, entries};
use worldtree_registry::Registry;
use worldtree_topology::DomainId;

pub(crate) use definition::{Definition, Labelled, machine_name, scoped, unscoped};
pub(crate) use health::{CheckState, HEARTBEAT_CHECK, Node, Verdict, kind_of};

use crate::http::Services;

/// Longer than any real reason for maintenance.
pub(crate) const MAX_REASON_BYTES: usize = 4096;
/// The least time between two passes over a leaf.
const PAUSE: Duration = Duration::from_millis(500);
/// How often a pass covers everything, changed or not.
const FULL_PASS: Duration = Duration::from_secs(90);

/// The services and machines of one leaf.
#[derive(Clone)]
pub(crate) struct Catalog {
    pub location: Location,
    registry: Registry,
    pub leaf: DomainId,
}

impl Services {
    pub(crate) fn catalog(&self, leaf: DomainId) -> Catalog {
        Catalog {
            location: self.location.clone(),
            registry: self.registry.clone(),
            leaf,
        }
    }
}

impl Catalog {
    /// Only the instances that `select` means, and not the others at their addresses.
    pub(crate) async fn entries(&self, select: &Select) -> Result<Vec<Entry>, LocationError> {
        Ok(selected(
            self.location.list(self.leaf, select).await?.entries,
            select,
        ))
    }

    /// Adds or replaces a service. `earlier` is what has its id now.
    pub(crate) async fn register(
        &self,
        caller: &Caller,
        mut entry: Entry,
        earlier: Vec<Entry>,
    ) -> Result<(), LocationError> {
        let name = entry.details.node.clone();
        let owner = (earlier.iter().find(|old| old.address == entry.address))
            .map_or(&caller.identity, |old| &old.owner);
        let state = async || {
            Ok::<_, LocationError>(machines::state_for(
                self.machine(&name).await?.as_ref(),
                owner,
            ))
        };
        entry.instance.machine = state().await?;
        self.enrol(caller, &entry, &earlier).await?;
        // Whoever changed the machine meanwhile may have missed this service.
        if state().await? != entry.instance.machine {
            self.spread(&name).await?;
        }
        self.show(&entry).await;
        Ok(())
    }

    /// Stores the entry, and withdraws those of `earlier` that were at another address.
    async fn enrol(
        &self,
        caller: &Caller,
        entry: &Entry,
        earlier: &[Entry],
    ) -> Result<(), LocationError> {
        let (handle, place) = (entry.handle.clone(), entry.place(self.leaf));
        (self
            .location
            .enrol(caller, handle, place, entry.instance.clone()))
        .await?;
        for moved in earlier
            .iter()
            .filter(|old| (&old.handle, &old.address) != (&entry.handle, &entry.address))
        {
            self.withdraw(caller, moved).await?;
        }
        Ok(())
    }

    pub(crate) async fn deregister(
        &self,
        caller: &Caller,
        entry: &Entry,
    ) -> Result<(), LocationError> {
        self.withdraw(caller, entry).await?;
        self.retract(entry).await;
        Ok(())
    }

    async fn withdraw(&self, caller: &Caller, entry: &Entry) -> Result<(), LocationError> {
        let (handle, id) = (entry.handle.clone(), entry.instance.id.clone());
        unless_gone(
            self.location
                .withdraw(caller, handle, entry.place(self.leaf), id)
                .await,
        )
    }

    pub(crate) async fn maintain(
        &self,
        caller: &Caller,
        entry: &Entry,
        reason: Option<String>,
    ) -> Result<(), LocationError> {
        let (handle, id) = (entry.handle.clone(), entry.instance.id.clone());
        (self
            .location
            .maintain(caller, handle, entry.place(self.leaf), id, reason))
        .await
    }

    /// Runs `pass` after each change of what `select` lists, until `kept` ends. It is told when to cover
    /// everything, and says whether it worked.
    async fn follow(
        &self,
        select: Select,
        mut kept: watch::Receiver<()>,
        mut pass: impl AsyncFnMut(Vec<Entry>, bool) -> bool,
    ) {
        let mut full_at = Instant::now();
        loop {
            let (is_last, began) = (kept.has_changed().is_err(), Instant::now());
            let mut index = None;
            if let Ok(listing) = self.location.list(self.leaf, &select).await {
                let count = listing.entries.len() as u32;
                index = pass(entries(listing.entries), full_at <= began)
                    .await
                    .then_some((listing.index, count));
            }
            if is_last {
                return;
            }
            // A pass costs in proportion to the leaf. That of machines cannot wait, and is small.
            let count = index
                .filter(|_| select != Select::Machines)
                .map_or(0, |(_, count)| count);
            tokio::time::sleep(PAUSE + Duration::from_micros(250) * count).await;
            if let Some((index, _)) = index {
                if full_at <= began {
                    full_at = Instant::now() + FULL_PASS;
                }
                let changed = self.location.listing_changed(self.leaf, &select, index);
                tokio::select! {
                    biased;
                    _ = kept.changed() => {}
                    _ = tokio::time::timeout_at(full_at, changed) => {}
                }
            }
        }
    }
}

pub(crate) fn selected(listed: Vec<worldtree_location::Listed>, select: &Select) -> Vec<Entry> {
    let mut found = entries(listed);
    found.retain(|entry| select.takes(&entry.handle, std::slice::from_ref(&entry.instance)));
    found
}

fn unless_gone(outcome: Result<(), LocationError>) -> Result<(), LocationError> {
    match outcome {
        Err(LocationError::NotFound) => Ok(()),
        outcome => outcome,
    }
}

/// Looks after each leaf of which this host serves registrations, for as long as the host runs.
pub(crate) fn start(mesh: &Mesh, location: &Location, registry: &Registry) {
    let (location, registry, spawner) = (location.clone(), registry.clone(), mesh.clone());
    mesh.spawn(async move {
        let mut here = location.described_here();
        // Dropping a sender tells its tasks to make a last pass.
        let mut tasks: BTreeMap<DomainId, watch::Sender<()>> = BTreeMap::new();
        loop {
            let leaves = Vec::from_iter(here.borrow_and_update().iter().map(|key| key.domain));
            tasks.retain(|leaf, _| leaves.contains(leaf));
            for leaf in leaves {
                tasks.entry(leaf).or_insert_with(|| {
                    let (keep, kept) = watch::channel(());
                    let (location, registry) = (location.clone(), registry.clone());
                    let catalog = Catalog {
                        location,
                        registry,
                        leaf,
                    };
                    spawner.spawn(async move {
                        futures::join!(catalog.follow_machines(kept.clone()), catalog.mirror(kept));
                    });
                    keep
                });
            }
            if here.changed().await.is_err() {
                return;
            }
        }
    });
}
