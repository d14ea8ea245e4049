//! Keeps a shard running for each tenure that the store gives this host.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{AbortHandle, abortable};
use tokio::sync::watch;
use worldtree_mesh::ActorKey;
use worldtree_store::{ShardId, Tenure};
use worldtree_topology::{DomainId, Role};

use crate::local::LocalRegistry;
use crate::shard::{Shard, stored};

/// Follows the topology's leaves for as long as the host runs. Call it on the actor thread.
pub(crate) fn start(local: Arc<LocalRegistry>) {
    local.store.flatten_with(Role::Registry, stored::flatten);
    let (mesh, mut views) = (local.mesh.clone(), local.mesh.views());
    let mut followed: BTreeMap<DomainId, AbortHandle> = BTreeMap::new();
    let mut follow = move || {
        let view = local.mesh.view();
        followed
            .extract_if(.., |id, _| view.topology.domain(*id).is_none())
            .for_each(|(_, task)| task.abort());
        for leaf in view.topology.leaves() {
            followed.entry(leaf.id).or_insert_with(|| {
                let (task, handle) = abortable(follow_leaf(
                    local.clone(),
                    local.store.tenures(Role::Registry, leaf.id),
                ));
                local.mesh.spawn(task.map(drop));
                handle
            });
        }
    };
    // The store's readiness covers only the roles that it has been asked for, so ask at once.
    follow();
    mesh.spawn(async move {
        while views.changed().await.is_ok() {
            follow();
        }
    });
}

async fn follow_leaf(local: Arc<LocalRegistry>, mut tenures: watch::Receiver<Vec<Tenure>>) {
    let mut shards: Vec<(Tenure, _)> = Vec::new();
    loop {
        let held = tenures.borrow_and_update().clone();
        shards.retain(|(running, _)| held.contains(running));
        for tenure in held {
            if shards.iter().all(|(running, _)| *running != tenure) {
                let (own, served) = (local.clone(), tenure.clone());
                let start = move |ctx: &mut _| Shard::new(own.clone(), served.clone(), ctx);
                let ShardId {
                    leaf: domain,
                    slice,
                    ..
                } = tenure.shard();
                let slot = ActorKey { domain, slice }.first_slot();
                shards.push((
                    tenure,
                    local.mesh.supervise_on(slot, "registry_shard", start),
                ));
            }
        }
        if tenures.changed().await.is_err() {
            return;
        }
    }
}
