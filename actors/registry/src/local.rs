//! What all parts of one host's registry share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use worldtree_location::Location;
use worldtree_mesh::{Mail, Mesh, Undelivered};
use worldtree_store::{Store, Tenure};
use worldtree_topology::{DomainId, Role, Slot};

use crate::Environment;
use crate::api::RegistryError;
use crate::pull::Pulls;
use crate::query::Queries;
use crate::table::Table;
use crate::throttle::Throttle;
use crate::watch::Feeds;

pub(crate) struct LocalRegistry {
    pub mesh: Mesh,
    pub store: Store,
    pub location: Location,
    pub environment: Box<dyn Environment>,
    pub served_tables: ServedTables,
    pub pulls: Pulls,
    pub queries: Queries,
    pub feeds: Feeds,
    pub throttle: Throttle,
    pub counters: Counters,
}

impl LocalRegistry {
    /// Asks the shard that holds `slot` of `leaf`, wherever it is.
    pub async fn ask<M: Mail + Clone>(
        &self,
        leaf: DomainId,
        slot: Slot,
        mail: M,
        timeout: Duration,
    ) -> Result<M::Reply, Undelivered> {
        self.store
            .ask(Role::Registry, leaf, slot, None, mail, timeout)
            .await
    }
}

/// Where a shard of this host keeps its table for queries.
pub(crate) struct ServedTable {
    pub tenure: Tenure,
    /// Readers hold the lock only to clone.
    pub table: Mutex<Table>,
}

impl ServedTable {
    pub fn snapshot_or_unreachable(&self) -> Result<Table, RegistryError> {
        let unreachable = || RegistryError::Unreachable(vec![self.tenure.shard().leaf]);
        self.snapshot().ok_or_else(unreachable)
    }

    /// `None` if another host may have taken the shard over.
    pub fn snapshot(&self) -> Option<Table> {
        let table = self.table.lock().clone();
        self.tenure.is_valid().then_some(table)
    }
}

/// The shards that this host serves now.
#[derive(Default)]
pub(crate) struct ServedTables {
    by_leaf: RwLock<HashMap<DomainId, Vec<Arc<ServedTable>>>>,
    pub changed: watch::Sender<()>,
}

impl ServedTables {
    pub fn add(&self, served: Arc<ServedTable>) {
        self.by_leaf
            .write()
            .entry(served.tenure.shard().leaf)
            .or_default()
            .push(served);
        self.changed.send_replace(());
    }

    pub fn remove(&self, served: &Arc<ServedTable>) {
        if let Some(served_tables) = self.by_leaf.write().get_mut(&served.tenure.shard().leaf) {
            served_tables.retain(|other| !Arc::ptr_eq(other, served));
        }
    }

    pub fn find(
        &self,
        leaf: DomainId,
        wanted: impl Fn(&Tenure) -> bool,
    ) -> Option<Arc<ServedTable>> {
        self.by_leaf
            .read()
            .get(&leaf)?
            .iter()
            .rfind(|served| wanted(&served.tenure))
            .cloned()
    }
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub fn subtract(&self, count: usize) {
        self.0.fetch_sub(count as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// See [`crate::Stats`].
#[derive(Default)]
pub(crate) struct Counters {
    pub tuples: Counter,
    pub published: Counter,
    pub queries: Counter,
    pub pulls: Counter,
    pub failed_pulls: Counter,
    pub gathered: Counter,
    pub throttled: Counter,
}
