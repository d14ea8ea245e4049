//! Follows the passing addresses of a service, with their weights, for a site that has it as its origin.

use std::pin::pin;
use std::time::Duration;

use foldhash::HashMap;
use futures::StreamExt;
use futures::future::join_all;
use worldtree_location::{Address, Answer, Handle, Location, Query, Select};
use worldtree_topology::DomainId;

use crate::entries::entries;

/// The nearest so many are used.
const MAX_INSTANCES: usize = 256;
/// A change of weight alone changes no lookup, so weights are read again this often.
const REFRESH: Duration = Duration::from_secs(5);
/// A leaf that takes longer keeps the weights that it had.
const WEIGHTS_WITHIN: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance {
    pub address: Address,
    pub leaf: DomainId,
    pub weight: u32,
}

/// Calls `tell` with the instances nearest to `from`, now and at each change. It never ends.
///
/// Instances outlive the host that has their leaf. So while part of the tree does not answer, those that were last
/// seen there stay on the list.
pub async fn follow_instances(
    location: &Location,
    handle: Handle,
    from: DomainId,
    tell: impl Fn(&[Instance]),
) {
    let query = Query {
        limit: MAX_INSTANCES,
        ..Query::new(handle.clone(), from)
    };
    let mut known = Vec::new();
    loop {
        let Ok(answers) = location.watch(query.clone()) else {
            tokio::time::sleep(REFRESH).await;
            continue;
        };
        let mut answers = pin!(answers);
        loop {
            match tokio::time::timeout(REFRESH, answers.next()).await {
                Ok(Some(Ok(answer))) => known = updated(known, &answer),
                Ok(Some(Err(_))) | Err(_) => {}
                Ok(None) => break tokio::time::sleep(REFRESH).await,
            }
            tell(&known);
            weigh(location, &handle, &mut known).await;
            tell(&known);
        }
    }
}

fn updated(mut known: Vec<Instance>, answer: &Answer) -> Vec<Instance> {
    let mut instances = Vec::new();
    for found in &answer.addresses {
        let is_it = |old: &Instance| (&old.address, old.leaf) == (&found.address, found.leaf);
        instances.push(Instance {
            address: found.address.clone(),
            leaf: found.leaf,
            weight: known
                .iter()
                .find(|old| is_it(old))
                .map_or(1, |old| old.weight),
        });
    }
    let has_answered =
        |leaf| answer.unreachable.is_empty() || instances.iter().any(|new| new.leaf == leaf);
    known.retain(|old| !has_answered(old.leaf));
    instances.append(&mut known);
    instances.truncate(MAX_INSTANCES);
    instances
}

async fn weigh(location: &Location, handle: &Handle, instances: &mut [Instance]) {
    let mut leaves = Vec::from_iter(instances.iter().map(|instance| instance.leaf));
    leaves.sort();
    leaves.dedup();
    let select = &Select::Handle(handle.clone());
    let list = async |leaf| {
        (
            leaf,
            tokio::time::timeout(WEIGHTS_WITHIN, location.list(leaf, select)).await,
        )
    };
    let mut weights = HashMap::default();
    for (leaf, listing) in join_all(leaves.into_iter().map(list)).await {
        let listed = listing
            .ok()
            .and_then(Result::ok)
            .map(|listing| listing.entries);
        for entry in entries(listed.unwrap_or_default()) {
            let weight = weights.entry((leaf, entry.address.clone())).or_insert(0);
            *weight = entry.weight().max(*weight);
        }
    }
    for instance in instances {
        let weight = weights.get(&(instance.leaf, instance.address.clone()));
        instance.weight = weight.copied().unwrap_or(instance.weight);
    }
}

#[cfg(test)]
mod tests {
    use worldtree_location::{Caller, Place, Registration};
    use worldtree_mesh::{Clock, Mesh, WallTime};
    use worldtree_store::{Disk, Store};
    use worldtree_topology::Topology;

    use super::*;

    #[test]
    fn the_nearest_256_are_followed() {
        worldtree_mesh::memory::on_virtual_clock(async {
            let world = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {w: {children: {rome, oslo}}}";
            let topology = Topology::parse(world).unwrap().into();
            let mesh = Mesh::solo(topology, Clock::simulated(WallTime(0)), 1);
            let store = Store::open(mesh.clone(), Disk::memory(), Default::default()).unwrap();
            let location = Location::start(mesh, store);
            location.ready().await;
            let [near, far] = ["rome", "oslo"].map(DomainId::of_leaf);
            let handle = Handle::parse("app").unwrap();
            let caller = Caller {
                identity: None,
                admin: true,
            };
            for (leaf, numbers, expected) in [
                (far, 0..1, (0, 1)),
                (near, 1..256, (255, 1)),
                (near, 256..257, (256, 0)),
            ] {
                for number in numbers {
                    let address = Address::parse(&format!("192.0.2.1:{}", number + 1)).unwrap();
                    let new = Registration {
                        place: Place { leaf, address },
                        properties: Default::default(),
                        ttl: None,
                        check: None,
                        labels: None,
                    };
                    location.insert(&caller, handle.clone(), new).await.unwrap();
                }
                let told = std::cell::Cell::new((0, 0));
                let follow = follow_instances(&location, handle.clone(), near, |all| {
                    let count = |leaf| all.iter().filter(|one| one.leaf == leaf).count();
                    told.set((count(near), count(far)));
                });
                let _ = tokio::time::timeout(Duration::from_secs(1), follow).await;
                assert_eq!(told.get(), expected);
            }
        });
    }
}
