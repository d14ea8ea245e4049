//! Answers a lookup or a short listing on the caller's thread, by reading the partitions on this host without a message.
//!
//! It runs the same [`Search`] as the actors. It gives up, and leaves the lookup to them, as soon as
//! a node is being written, or is elsewhere and has not leased its answer, or the search would change a cache or a record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use parking_lot::RwLock;
use worldtree_mesh::{ActorKey, Time, View};
use worldtree_store::Tenure;
use worldtree_topology::{DomainId, Slice, Slot};

use super::mail::{Lookup, Outcome};
use super::{NodeView, Search};
use crate::api::LimitError;
use crate::cache::Cache;
use crate::directory::Directory;
use crate::leaf::{Leaf, List, Moment, Page};
use crate::published::Published;
use crate::router::Router;

/// A search holds each node that it is still in, so a wide one would keep their writers waiting.
const MAX_NODES: usize = 24;

/// What a partition shows to other threads.
pub(crate) struct SharedPartition {
    pub directory: Published<Directory>,
    pub leaf: Option<Published<Leaf>>,
    pub cache: Published<Cache>,
    pub tenure: Option<Tenure>,
    pub retired: Arc<AtomicBool>,
    pub leaving: Arc<AtomicBool>,
}

/// Whether what a partition holds is still the truth.
pub(crate) fn is_current(retired: &AtomicBool, tenure: Option<&Tenure>) -> bool {
    !retired.load(Ordering::Relaxed) && tenure.is_none_or(Tenure::is_valid)
}

impl SharedPartition {
    fn is_current(&self) -> bool {
        is_current(&self.retired, self.tenure.as_ref())
    }
}

/// The partitions that serve on this host.
#[derive(Clone, Default)]
pub(crate) struct SharedPartitions(Arc<RwLock<HashMap<ActorKey, Arc<SharedPartition>>>>);

/// Withdraws a partition when it is dropped, unless a later one has replaced that.
pub(crate) struct Sharing {
    partitions: SharedPartitions,
    key: ActorKey,
    shared: Arc<SharedPartition>,
}

impl SharedPartitions {
    /// Has every partition stop promising, and says when the last of their promises ends.
    pub fn wind_down(&self) -> Time {
        let end = |shared: &Arc<SharedPartition>| {
            shared.leaving.store(true, Ordering::Relaxed);
            shared.directory.read().promises_end()
        };
        self.0.read().values().map(end).max().unwrap_or(Time::ZERO)
    }

    pub fn has(&self, key: ActorKey) -> bool {
        self.0.read().contains_key(&key)
    }

    pub fn share(&self, key: ActorKey, shared: SharedPartition) -> Sharing {
        let shared = Arc::new(shared);
        self.0.write().insert(key, Arc::clone(&shared));
        Sharing {
            partitions: self.clone(),
            key,
            shared,
        }
    }
}

impl Drop for Sharing {
    fn drop(&mut self) {
        let mut open = self.partitions.0.write();
        if open
            .get(&self.key)
            .is_some_and(|shared| Arc::ptr_eq(shared, &self.shared))
        {
            open.remove(&self.key);
        }
    }
}

struct DirectRead<'a> {
    partitions: &'a HashMap<ActorKey, Arc<SharedPartition>>,
    router: &'a Router,
    view: &'a View,
    /// Whatever was acknowledged before the lookup began is covered by a promise that held then.
    began: Moment,
    nodes: usize,
    hits: usize,
}

impl DirectRead<'_> {
    fn visit(&mut self, domain: DomainId, lookup: Lookup) -> Option<Outcome> {
        self.nodes += 1;
        let handle = &lookup.query.handle;
        let slice = Slice::holding(handle.slot(), self.view.topology.domain(domain)?.partitions);
        let Some(shared) = self.partitions.get(&ActorKey { domain, slice }) else {
            return self.router.read_leased(domain, &lookup);
        };
        let (directory, cache) = (shared.directory.try_read()?, shared.cache.try_read()?);
        let Moment { now, wall } = self.began;
        if self.nodes > MAX_NODES
            || !shared.is_current()
            || !lookup.fits(directory.position())
            || directory.settled_fields(handle, now).next().is_some()
        {
            return None;
        }
        let node = NodeView {
            directory: &directory,
            cache: &cache,
            distances: &self.view.distances,
            now,
            wall,
        };
        let mut search = Search::new(lookup, &node);
        while let Some(question) = search.next(&node) {
            search.absorb(Some(self.visit(question.node, question.lookup)?), &node);
        }
        let (outcome, cache_update) = search.finish(&node, false);
        self.hits += cache_update.hits;
        let changes_cache = cache_update.changes_cache() && self.view.topology.cache().entries > 0;
        (!changes_cache).then_some(outcome)
    }
}

impl Router {
    /// What the node `domain` would answer, if that can be read off at once.
    pub(crate) fn read_directly(&self, domain: DomainId, lookup: Lookup) -> Option<Outcome> {
        if lookup.watcher.is_some() || !self.mesh.allows_reads_without_mail() {
            return None;
        }
        let (clock, view) = (self.mesh.clock(), self.mesh.view());
        let mut read = DirectRead {
            partitions: &*self.partitions.0.try_read()?,
            router: self,
            view: &view,
            began: Moment {
                now: clock.now(),
                wall: clock.wall(),
            },
            nodes: 0,
            hits: 0,
        };
        let outcome = read.visit(domain, lookup)?;
        self.counters.cache_hits.add(read.hits);
        Some(outcome)
    }

    /// The same for the partition of a leaf that has `slot`.
    pub(crate) fn list_directly(
        &self,
        domain: DomainId,
        slot: Slot,
        list: &List,
    ) -> Option<Result<Page, LimitError>> {
        // A pass over a whole leaf would hold up the caller's other requests.
        if list.watcher.is_some()
            || !list.select.is_indexed()
            || !self.mesh.allows_reads_without_mail()
        {
            return None;
        }
        let slice = Slice::holding(slot, self.mesh.view().topology.domain(domain)?.partitions);
        let partitions = self.partitions.0.try_read()?;
        let shared = partitions.get(&ActorKey { domain, slice })?;
        let (leaf, directory) = (
            shared.leaf.as_ref()?.try_read()?,
            shared.directory.try_read()?,
        );
        (shared.is_current()).then(|| leaf.page(&directory, list, self.mesh.clock().now()))
    }
}
