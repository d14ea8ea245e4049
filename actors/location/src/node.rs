//! The actor of a directory node. It starts and stops the partitions and caches that this host
//! runs for one domain; requests go straight to those.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use actix::{Actor, Context, Handler, Message};
use worldtree_mesh::{ActorKey, Supervised};
use worldtree_store::Tenure;

use crate::cache::actor::CacheActor;
use crate::directory::Position;
use crate::partition::{Charter, Partition, ViewChanged};
use crate::published::Published;
use crate::readiness::{Readiness, Unready};
use crate::router::Router;

/// A partition that this host should run.
#[derive(Clone)]
pub(crate) struct Duty {
    pub position: Position,
    pub tenure: Option<Tenure>,
}

/// All of the node's duties on this host. Also sent when only the view has changed.
pub(crate) struct Assign {
    pub duties: Vec<Duty>,
    /// Held until the partitions have taken over the wait.
    pub _unready: Unready,
}

impl Message for Assign {
    type Result = ();
}

struct Running {
    charter: Charter,
    partition: Supervised<Partition>,
    _cache: Supervised<CacheActor>,
}

impl Running {
    fn fulfils(&self, duty: &Duty) -> bool {
        self.charter.position == duty.position && self.charter.tenure == duty.tenure
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.charter.retired.store(true, Ordering::Relaxed);
    }
}

pub(crate) struct DirectoryNode {
    router: Router,
    readiness: Readiness,
    running: BTreeMap<ActorKey, Running>,
}

impl DirectoryNode {
    pub fn new(router: Router, readiness: Readiness, duties: Vec<Duty>) -> Self {
        let mut node = Self {
            router,
            readiness,
            running: BTreeMap::new(),
        };
        node.assign(duties);
        node
    }

    fn assign(&mut self, duties: Vec<Duty>) {
        self.running
            .retain(|_, running| duties.iter().any(|duty| running.fulfils(duty)));
        for duty in duties {
            let key = duty.position.key;
            match self.running.get(&key) {
                Some(running) => running.partition.addr().do_send(ViewChanged),
                None => drop(self.running.insert(key, self.launch(duty))),
            }
        }
    }

    fn launch(&self, Duty { position, tenure }: Duty) -> Running {
        let key = position.key;
        let charter = Charter {
            position,
            tenure,
            cache: Published::default(),
            retired: Default::default(),
        };
        let (router, published) = (self.router.clone(), charter.cache.clone());
        let _cache = self.router.mesh.supervise("cache", move |ctx| {
            CacheActor::new(key, router.clone(), published.clone(), ctx)
        });
        let (router, readiness, own) =
            (self.router.clone(), self.readiness.clone(), charter.clone());
        let partition = self.router.mesh.supervise("partition", move |ctx| {
            Partition::new(router.clone(), own.clone(), readiness.hold(), ctx)
        });
        Running {
            charter,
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
        self.assign(assign.duties);
    }
}
