//! Keeps a directory node running for each domain of which this host has a partition.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{AbortHandle, Abortable, FutureExt, pending, select};
use tokio::sync::watch;
use worldtree_mesh::{ActorKey, Supervised, View};
use worldtree_store::Tenure;
use worldtree_topology::{DomainId, HostName, Role};

use crate::Location;
use crate::directory::Position;
use crate::node::{Assign, Assignment, DirectoryNode};
use crate::readiness::{Readiness, Unready};
use crate::router::Router;

/// Service managers soon kill what does not stop. Successors wait out what is left.
const MAX_WIND_DOWN: Duration = Duration::from_secs(3);

/// Follows the topology for as long as the host runs.
pub(crate) async fn follow_tree(router: Router, readiness: Readiness, unready: Unready) {
    let mut views = router.mesh.views();
    let mut followed: BTreeMap<DomainId, AbortHandle> = BTreeMap::new();
    let mut unready = Some(unready);
    loop {
        let view = views.borrow_and_update().clone();
        followed
            .extract_if(.., |id, _| view.topology.domain(*id).is_none())
            .for_each(|(_, task)| task.abort());
        for domain in view.topology.domains() {
            followed.entry(domain.id).or_insert_with(|| {
                let (task, registration) = AbortHandle::new_pair();
                let tenures = domain
                    .is_leaf()
                    .then(|| router.store.tenures(Role::Directory, domain.id));
                let placer = Placer {
                    id: domain.id,
                    router: router.clone(),
                    readiness: readiness.clone(),
                    tenures,
                };
                router
                    .mesh
                    .spawn(Abortable::new(placer.run(readiness.hold()), registration).map(drop));
                task
            });
        }
        drop(unready.take());
        if views.changed().await.is_err() {
            return;
        }
    }
}

impl Location {
    /// Goes on serving until no promise that this host's partitions made or asked for still runs,
    /// so that their successors need not wait. Call it before the host stops.
    pub async fn wind_down(&self) {
        let Router {
            mesh, partitions, ..
        } = self.router();
        let (view, end) = (mesh.view(), partitions.wind_down());
        let may_succeed = |host: &HostName| host != mesh.host() && view.is_up(host);
        if !view.solo() && view.topology.hosts().any(|host| may_succeed(&host.name)) {
            let latest = mesh.clock().now() + MAX_WIND_DOWN;
            mesh.clock().sleep_until(end.min(latest)).await;
        }
    }
}

struct Placer {
    id: DomainId,
    router: Router,
    readiness: Readiness,
    /// For a leaf, the store says which partitions are here. For the others, the view does.
    tenures: Option<watch::Receiver<Vec<Tenure>>>,
}

impl Placer {
    async fn run(mut self, unready: Unready) {
        let mut views = self.router.mesh.views();
        // What a node that has panicked starts again from.
        let assignments = Rc::new(RefCell::new(Vec::new()));
        let mut node: Option<Supervised<DirectoryNode>> = None;
        let mut unready = Some(unready);
        loop {
            let view = views.borrow_and_update().clone();
            let now = self.assignments(&view, &self.router.mesh.host().clone());
            assignments.replace(now.clone());
            match &node {
                _ if now.is_empty() => node = None,
                Some(node) => node.addr().do_send(Assign {
                    assignments: now,
                    _unready: self.readiness.hold(),
                }),
                None => {
                    let (router, readiness, assignments) = (
                        self.router.clone(),
                        self.readiness.clone(),
                        assignments.clone(),
                    );
                    node = Some(self.router.mesh.supervise("directory_node", move |_| {
                        DirectoryNode::new(
                            router.clone(),
                            readiness.clone(),
                            assignments.borrow().clone(),
                        )
                    }));
                }
            }
            // Alone, this host must run every domain; among others it may have no part in this one.
            if node.is_some() || !view.solo() {
                drop(unready.take());
            }
            let tenures = async {
                match &mut self.tenures {
                    Some(tenures) => tenures.changed().await,
                    None => pending().await,
                }
            };
            if select(std::pin::pin!(views.changed()), std::pin::pin!(tenures))
                .await
                .factor_first()
                .0
                .is_err()
            {
                return;
            }
        }
    }

    fn assignments(&mut self, view: &View, own: &HostName) -> Vec<Assignment> {
        let Some(domain) = view.topology.domain(self.id) else {
            return Vec::new();
        };
        let assignment = |slice, tenure| {
            let key = ActorKey {
                domain: domain.id,
                slice,
            };
            Assignment {
                position: Position::new(&view.topology, domain, key, view.solo()),
                tenure,
            }
        };
        match &mut self.tenures {
            Some(tenures) => {
                let tenures = tenures.borrow_and_update();
                tenures
                    .iter()
                    .map(|tenure| assignment(tenure.shard().slice, Some(tenure.clone())))
                    .collect()
            }
            None => {
                let here = domain
                    .slices()
                    .filter(|slice| view.host_of(Role::Directory, domain.id, *slice) == *own);
                here.map(|slice| assignment(slice, None)).collect()
            }
        }
    }
}
