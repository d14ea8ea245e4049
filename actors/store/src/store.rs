//! The store as the services and the host's wiring see it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::watch;
use tokio::time::timeout;
use worldtree_mesh::{ActorKey, Mail, Mesh, Undelivered};
use worldtree_topology::{DomainId, Role, Slot};

use crate::host::LocalStore;
use crate::layout::LeafKey;
use crate::{Disk, Rows, StoreError, Tenure};

/// How long a clean stop waits for queued writes, which a lost majority would hold up for ever.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// Hearing from a leader signals nothing, so readiness is looked at this often until it is reached.
const READY_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
pub struct Options {
    /// [`Store::restore_if_new`] will be called. Until it has returned, no leaf starts empty.
    pub restore: bool,
    /// How many applied Raft entries to keep. A copy that is further behind gets all rows anew.
    pub log_entries: u64,
}

impl Default for Options {
    fn default() -> Self {
        // Half a minute or more of the heaviest load, which is time enough to send a large shard.
        Self {
            restore: false,
            log_entries: 8192,
        }
    }
}

/// Rewrites a shard's rows so that each stands by itself, and can be added to another shard's.
pub type Flatten = fn(Rows) -> Result<Rows, String>;

/// One host's store.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<LocalStore>);

impl Store {
    /// Starts the store on `disk`. It runs until it is closed or the mesh stops.
    pub fn open(mesh: Mesh, disk: Disk, options: Options) -> Result<Self, StoreError> {
        LocalStore::start(mesh, disk, options).map(Self)
    }

    /// The shards of this leaf that this host serves now. Nothing is kept for a role that nobody asks for.
    ///
    /// Until a handover ends, they may differ from what the topology says, in host and in slice.
    pub fn tenures(&self, role: Role, leaf: DomainId) -> watch::Receiver<Vec<Tenure>> {
        self.0.use_role(role);
        self.0.leaf(LeafKey { role, leaf }).tenures.subscribe()
    }

    /// For a service whose rows refer to each other. Call it before [`Store::tenures`].
    pub fn flatten_with(&self, role: Role, flatten: Flatten) {
        self.0.flatteners.lock().insert(role, flatten);
    }

    /// Asks the actor of the shard that holds `slot`, on whichever host serves it.
    ///
    /// It keeps trying through elections and handovers, but never once the mail may have been
    /// handled. It fails at once when too few copies are up.
    pub async fn ask<M: Mail + Clone>(
        &self,
        role: Role,
        leaf: DomainId,
        slot: Slot,
        sent_by: Option<ActorKey>,
        mail: M,
        timeout: Duration,
    ) -> Result<M::Reply, Undelivered> {
        let mesh = &self.0.mesh;
        let send = move |host, slice, left| {
            mesh.address(
                &host,
                ActorKey {
                    domain: leaf,
                    slice,
                },
            )
            .sent_by(sent_by)
            .ask(mail.clone(), left)
        };
        self.0
            .route(LeafKey { role, leaf }, slot, timeout, send)
            .await
    }

    /// Whether every copy that belongs here serves, or follows a leader.
    /// It covers the roles that have been asked for. A host whose disk takes no writes is not ready.
    pub fn is_ready(&self) -> bool {
        self.0.is_ready() && self.failure().is_none()
    }

    /// Waits until every copy that belongs here serves or follows a leader, if only for reads.
    pub async fn ready(&self) {
        let mut progress = self.0.progress.subscribe();
        while !self.0.is_ready() {
            let _ = timeout(READY_POLL, progress.changed()).await;
        }
    }

    /// The data directory, unless the disk is in memory.
    pub fn directory(&self) -> Option<&Path> {
        self.0.engine.directory()
    }

    /// Why this host cannot count on storing anything now. It goes on by itself when the disk does.
    pub fn failure(&self) -> Option<StoreError> {
        self.0.engine.failure()
    }

    /// Waits until damage shows while the store runs. It then stores nothing, and must be opened anew.
    pub async fn broken(&self) -> StoreError {
        self.0.engine.broken().await
    }

    /// What an operator should know about this host's data, or mend.
    pub fn problems(&self) -> Vec<String> {
        let failure = self.failure().map(|failure| {
            format!(
                "{failure}; writes on this host wait, and go on by themselves once that is mended"
            )
        });
        let damage = self.0.engine.earlier_damage().map(|damage| {
            format!(
                "this host found its store damaged, and started again with an empty one: {damage}"
            )
        });
        let known = failure.into_iter().chain(damage);
        let known = known.chain(self.0.superseded_copies());
        known.chain(self.0.awaited_decisions()).collect()
    }

    /// Stores the writes that are queued, ends every tenure and releases the disk.
    pub async fn close(&self) {
        let leaves = self.0.leaves();
        let tenures: Vec<Tenure> = leaves
            .iter()
            .flat_map(|leaf| leaf.tenures.borrow().clone())
            .collect();
        let _ = timeout(
            CLOSE_PATIENCE,
            join_all(tenures.iter().map(|tenure| tenure.write(Vec::new()))),
        )
        .await;
        tenures.iter().for_each(Tenure::end);
        self.0.stop().await;
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Store({})", self.0.mesh.host())
    }
}
