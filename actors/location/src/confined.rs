//! Lookups for a caller who may learn nothing of the tree outside some domains.
//!
//! Filtering an ordinary lookup would not do. It may stop at a nearer address outside, and its
//! trace and its failures would show where else the object is. So the climb is made from here, and
//! each node on the way is asked about its own domain alone, which it never leaves.

use worldtree_topology::{Distances, DomainId};

use crate::api::Query;
use crate::router::Router;
use crate::search::mail::{Lookup, Outcome, Scope, Watcher};
use crate::search::nearness;
use crate::service::LOOKUP_WITHIN;

/// The nodes to ask, in order: from the client upwards while that is allowed, and then the other
/// domains, the nearest first.
fn route(distances: &Distances, query: &Query, within: &[DomainId]) -> Vec<DomainId> {
    let topology = distances.topology();
    let is_allowed = |id: &DomainId| within.iter().any(|outer| topology.contains(*outer, *id));
    let ancestry = topology.ancestry(query.from).map(|domain| domain.id);
    let mut route: Vec<DomainId> = ancestry.take_while(is_allowed).collect();
    let mut others = within.to_vec();
    others.sort_by_cached_key(|domain| nearness(distances, query, *domain));
    for domain in others {
        if !route.iter().any(|asked| topology.contains(*asked, domain)) {
            route.push(domain);
        }
    }
    route
}

impl Router {
    pub(crate) async fn climb_within(
        &self,
        query: &Query,
        within: &[DomainId],
        watcher: Option<Watcher>,
    ) -> Outcome {
        let (clock, view) = (self.mesh.clock(), self.mesh.view());
        let (topology, deadline) = (&view.topology, clock.now() + LOOKUP_WITHIN * 2);
        let mut all = Outcome::default();
        for node in route(&view.distances, query, within) {
            if all.found.len() >= query.limit {
                break;
            }
            let timeout = deadline.since(clock.now()).min(LOOKUP_WITHIN);
            let lookup = Lookup {
                query: query.clone(),
                scope: Scope::Descend,
                caller: None,
                cover: None,
                budget: timeout * 19 / 20,
                watcher: watcher.clone(),
            };
            let Some(mut outcome) = self.look_up(node, lookup, timeout).await else {
                all.unreachable.push(node);
                continue;
            };
            // This node knows best what is unreachable below it.
            all.unreachable
                .retain(|silent| !topology.contains(node, *silent));
            all.unreachable.append(&mut outcome.unreachable);
            // During an edit, its host may take the domain to hold a leaf that this one puts elsewhere.
            outcome.found.retain(|new| {
                let is_known = (all.found.iter())
                    .any(|old| old.leaf == new.leaf && old.address == new.address);
                topology.contains(node, new.leaf) && !is_known
            });
            outcome.found.truncate(query.limit - all.found.len());
            all.found.append(&mut outcome.found);
            all.visited.append(&mut outcome.visited);
        }
        all
    }
}
