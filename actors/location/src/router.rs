//! Gets mail to the partition of a domain that has a slot, wherever it runs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use worldtree_mesh::{ActorKey, Mail, Mesh, Undelivered};
use worldtree_store::Store;
use worldtree_topology::{DomainId, Role, Slice, Slot};

use crate::answer_leases::Held;
use crate::backlog::Backlogs;
use crate::search::direct::SharedPartitions;
use crate::search::mail::{Lookup, Outcome};
use crate::stats::Counters;

/// The pause before asking again for a partition that is between hosts.
const RETRY_AFTER: Duration = Duration::from_millis(20);
/// How long mail that needs no reply may look for its leaf.
const TELL_WITHIN: Duration = Duration::from_secs(2);

/// What every actor of the service needs of its host.
#[derive(Clone)]
pub(crate) struct Router {
    pub mesh: Mesh,
    pub store: Store,
    pub counters: Arc<Counters>,
    pub partitions: SharedPartitions,
    pub backlogs: Backlogs,
    pub held: Arc<Mutex<Held>>,
    /// The leaf partitions here that have instances.
    pub described: watch::Sender<BTreeSet<ActorKey>>,
}

impl Router {
    /// Puts a client's lookup to a node: without a message if that can be done.
    pub async fn look_up(
        &self,
        to: DomainId,
        lookup: Lookup,
        timeout: Duration,
    ) -> Option<Outcome> {
        if let Some(outcome) = self.read_directly(to, lookup.clone()) {
            return Some(outcome);
        }
        // Boxed, so that the futures of the callers stay small.
        Box::pin(self.ask_node(None, to, lookup, timeout, || true)).await
    }

    /// Puts a lookup to a node, unless that is a leaf which has leased its answer to this host.
    pub async fn ask_node(
        &self,
        from: Option<ActorKey>,
        to: DomainId,
        lookup: Lookup,
        timeout: Duration,
        is_wanted: impl Fn() -> bool,
    ) -> Option<Outcome> {
        if let Some(outcome) = self.read_leased(to, &lookup) {
            return Some(outcome);
        }
        let handle = lookup.query.handle.clone();
        let may_lease = lookup.watcher.is_none();
        let outcome = self
            .read_while(from, (to, handle.slot()), lookup, timeout, is_wanted)
            .await?;
        if may_lease {
            self.note_answer(to, handle, &outcome.found);
        }
        Some(outcome)
    }

    /// Asks something that is harmless to repeat, and keeps trying while the partition moves.
    pub async fn read<M: Mail + Clone>(
        &self,
        from: Option<ActorKey>,
        to: DomainId,
        slot: Slot,
        mail: M,
        timeout: Duration,
    ) -> Option<M::Reply> {
        self.read_while(from, (to, slot), mail, timeout, || true)
            .await
    }

    /// As [`Self::read`], for an asker that may lose interest between two tries.
    async fn read_while<M: Mail + Clone>(
        &self,
        from: Option<ActorKey>,
        (to, slot): (DomainId, Slot),
        mail: M,
        timeout: Duration,
        is_wanted: impl Fn() -> bool,
    ) -> Option<M::Reply> {
        let clock = self.mesh.clock();
        let deadline = clock.now() + timeout;
        loop {
            let view = self.mesh.view();
            let domain = view.topology.domain(to)?;
            let left = deadline.since(clock.now());
            let (result, may_come_up) = if domain.is_leaf() {
                (
                    self.store
                        .ask(Role::Directory, to, slot, from, mail.clone(), left)
                        .await,
                    false,
                )
            } else {
                let key = ActorKey {
                    domain: to,
                    slice: Slice::holding(slot, domain.partitions),
                };
                let host = view.host_of(Role::Directory, to, key.slice);
                let result = self
                    .mesh
                    .address(&host, key)
                    .sent_by(from)
                    .ask(mail.clone(), left)
                    .await;
                // A dead host still counts as up for a moment; then another takes its partitions.
                (result, view.is_up(&host))
            };
            match result {
                Ok(reply) => return Some(reply),
                Err(Undelivered::NoActor | Undelivered::Lost) => {}
                Err(Undelivered::Down) if may_come_up => {}
                Err(_) => return None,
            }
            if clock.now() + RETRY_AFTER >= deadline || !is_wanted() {
                return None;
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    /// Sends mail that needs no reply.
    pub fn tell<M: Mail + Clone>(&self, from: ActorKey, to: DomainId, slot: Slot, mail: M) {
        let view = self.mesh.view();
        let Some(domain) = view.topology.domain(to) else {
            return;
        };
        if domain.is_leaf() && !view.solo() {
            // Only the store knows which copy leads.
            let store = self.store.clone();
            self.mesh.spawn(async move {
                let _ = store
                    .ask(Role::Directory, to, slot, Some(from), mail, TELL_WITHIN)
                    .await;
            });
        } else {
            let key = ActorKey {
                domain: to,
                slice: Slice::holding(slot, domain.partitions),
            };
            let host = view.host_of(Role::Directory, to, key.slice);
            self.mesh.address(&host, key).sent_by(from).tell(mail);
        }
    }

    /// Tells each partition of `to` that shares slots with `from`.
    pub fn tell_overlapping<M: Mail + Clone>(&self, from: ActorKey, to: DomainId, mail: &M) {
        let view = self.mesh.view();
        let slices = view
            .topology
            .domain(to)
            .into_iter()
            .flat_map(|domain| domain.slices());
        for slice in slices.filter(|slice| slice.overlaps(from.slice)) {
            self.tell(from, to, Slot(*slice.slots().start()), mail.clone());
        }
    }
}
