//! The actor of a directory node. It starts and stops the partitions and caches that this host
//! runs for one domain; requests go straight to those.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use actix::{Actor, Context, Handler, Message};
use worldtree_mesh::{ActorKey, Supervised};
use worldtree_store::Tenure;

use crate::cache::actor::CacheActor;
use crate::directory::Position;
use crate::partition::{Partition, PartitionSpec, ViewChanged};
use crate::published::Published;
use crate::readiness::{Readiness, Unready};
use crate::router::Router;

/// A partition that this host should run.
#[derive(Clone)]
pub(crate) struct Assignment {
    pub position: Position,
    pub tenure: Option<Tenure>,
}

/// All of the node's assignments on this host. Also sent when only the view has changed.
pub(crate) struct Assign {
    pub assignments: Vec<Assignment>,
    /// Held until the partitions have taken over the wait.
    pub _unready: Unready,
}

impl Message for Assign {
    type Result = ();
}

struct Running {
    spec: PartitionSpec,
    partition: Supervised<Partition>,
    _cache: Supervised<CacheActor>,
}

impl Running {
    fn fulfils(&self, assignment: &Assignment) -> bool {
        self.spec.position == assignment.position && self.spec.tenure == assignment.tenure
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.spec.retired.store(true, Ordering::Relaxed);
    }
}

pub(crate) struct DirectoryNode {
    router: Router,
    readiness: Readiness,
    running: BTreeMap<ActorKey, Running>,
}

impl DirectoryNode {
    pub fn new(router: Router, readiness: Readiness, assignments: Vec<Assignment>) -> Self {
        let mut node = Self {
            router,
            readiness,
            running: BTreeMap::new(),
        };
        node.assign(assignments);
        node
    }

    fn assign(&mut self, assignments: Vec<Assignment>) {
        self.running.retain(|_, running| {
            assignments
                .iter()
                .any(|assignment| running.fulfils(assignment))
        });
        for assignment in assignments {
            let key = assignment.position.key;
            match self.running.get(&key) {
                Some(running) => running.partition.addr().do_send(ViewChanged),
                None => drop(self.running.insert(key, self.launch(assignment))),
            }
        }
    }

    /// A partition and its cache go to the arbiter of their slots, where the other levels' partitions
    /// for those slots are too. A report or a lookup then climbs the tree without changing threads.
    fn launch(&self, Assignment { position, tenure }: Assignment) -> Running {
        let key = position.key;
        let spec = PartitionSpec {
            position,
            tenure,
            cache: Published::default(),
            retired: Default::default(),
        };
        let (router, published) = (self.router.clone(), spec.cache.clone());
        let _cache = self
            .router
            .mesh
            .supervise_on(key.first_slot(), "cache", move |ctx| {
                CacheActor::new(key, router.clone(), published.clone(), ctx)
            });
        let (router, readiness, own) = (self.router.clone(), self.readiness.clone(), spec.clone());
        // Taken here, or the host could pass for ready until the arbiter has made the partition.
        let mut first = Some(readiness.hold());
        let partition = self
            .router
            .mesh
            .supervise_on(key.first_slot(), "partition", move |ctx| {
                let unready = first.take().unwrap_or_else(|| readiness.hold());
                Partition::new(router.clone(), own.clone(), unready, ctx)
            });
        Running {
            spec,
            partition,
            _cache,
        }
    }
}

impl Actor for DirectoryNode {
    type Context = Context<Self>;
}

impl Handler<Assign> for DirectoryNode {
    type Result = ();

    fn handle(&mut self, assign: Assign, _: &mut Context<Self>) {
        self.assign(assign.assignments);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::Arc;

    use parking_lot::Mutex;
    use worldtree_mesh::{Clock, Fate, Mesh, Seen, StoredRevision};
    use worldtree_store::{Disk, Options, Store};
    use worldtree_topology::Topology;

    use crate::{Caller, Handle, Location, Place, Query, Registration};

    #[test]
    fn partitions_spread_over_the_arbiters_and_the_nodes_of_a_handle_share_one() {
        let text = "version: 1\nhosts: {a: {api: 127.0.0.1:1}}
tree: {top: {partitions: 8, children: {east: {partitions: 8}, west: {partitions: 8}}}}";
        let (topology, data) = (
            Arc::new(Topology::parse(text).unwrap()),
            tempfile::tempdir().unwrap(),
        );
        let [east, west] = ["east", "west"].map(|leaf| topology.resolve(leaf).unwrap().id);
        actix::System::new().block_on(async {
            let stored = StoredRevision::read(data.path());
            let mesh = Mesh::solo_in(stored, topology, Clock::system(), 1).unwrap();
            let store = Store::open(mesh.clone(), Disk::memory(), Options::default()).unwrap();
            let location = Location::start(mesh.clone(), store);
            location.ready().await;
            let senders = Arc::new(Mutex::new(BTreeSet::new()));
            let seen = Arc::clone(&senders);
            mesh.tap(Arc::new(move |mail: Seen<'_>| {
                if let Some(from) = mail.from {
                    let thread = std::thread::current().name().unwrap().to_owned();
                    seen.lock().insert((from.slice, thread));
                }
                Fate::Deliver
            }));
            for number in 0..200 {
                let handle: Handle = format!("object-{number}").parse().unwrap();
                let new = Registration {
                    place: Place {
                        leaf: east,
                        address: "here".parse().unwrap(),
                    },
                    properties: Default::default(),
                    ttl: None,
                    check: None,
                    labels: None,
                };
                location
                    .insert(&Caller::default(), handle.clone(), new)
                    .await
                    .unwrap();
                let answer = location.lookup(Query::new(handle, west)).await.unwrap();
                assert_eq!(answer.addresses[0].leaf, east);
            }
            mesh.stop();
            let senders = senders.lock();
            assert_eq!(senders.len(), 8, "each slice has one thread: {senders:?}");
            let threads = BTreeSet::from_iter(senders.iter().map(|(_, thread)| thread));
            let cores = std::thread::available_parallelism().unwrap().get();
            assert_eq!(threads.len(), cores.min(8));
        });
    }
}
