//! Service while faults last: what a healthy majority could answer must not keep failing.

use std::collections::BTreeSet;

use futures::future::join_all;
use tokio::time::Instant;
use worldtree_topology::{Domain, Role, Topology};

use super::load::{self, HANDLES};
use super::plan::LEAVES;
use super::recovery::{self, Check, SERVES_WITHIN};
use super::tuples;
use super::world::World;

type Hosts = BTreeSet<&'static str>;

/// The groups of hosts in which each two have a link that works both ways, or a third with such links to both.
/// Nothing is promised to a longer chain.
fn sides(world: &World) -> BTreeSet<Hosts> {
    let cuts = world.cuts.borrow();
    let linked = |a, b| a == b || !(cuts.contains(&(a, b)) || cuts.contains(&(b, a)));
    let awake: Hosts = world.awake().collect();
    let reached_by = |from| -> Hosts {
        let reaches = |to| {
            awake
                .iter()
                .any(|via| linked(from, *via) && linked(*via, to))
        };
        awake.iter().copied().filter(|to| reaches(*to)).collect()
    };
    let is_closed = |side: &Hosts| side.iter().all(|host| reached_by(host) == *side);
    awake
        .iter()
        .copied()
        .map(reached_by)
        .filter(is_closed)
        .collect()
}

/// Whether `hosts` have most copies of every partition of this leaf.
fn have_majority(hosts: &Hosts, leaf: &Domain, role: Role) -> bool {
    leaf.slices().all(|slice| {
        let holders = leaf.holders(role, slice);
        let good = holders.iter().filter(|host| hosts.contains(host.as_str()));
        2 * good.count() > holders.len()
    })
}

/// Leaves the faults as they are, and demands that each side serves the leaves of which it has a majority.
pub async fn demand(world: &World, when: &str) -> Check {
    if world.disks.borrow().moving || world.awake().next().is_none() {
        return Ok(());
    }
    // A removed host relays until it is forgotten, so it is not known who reaches whom.
    let members = recovery::members(world);
    if world.awake().any(|host| !members.contains(&host)) {
        return Ok(());
    }
    world.tree.network().unwrap().set_conditions(<_>::default());
    let topology = &recovery::newest(world).topology;
    let mut wanted = Vec::new();
    for mut side in sides(world) {
        let disks = world.disks.borrow();
        side.retain(|host| !disks.full.contains(host));
        side.retain(|host| disks.lost.is_none_or(|(lost, _)| lost != *host));
        for role in [Role::Directory, Role::Registry] {
            let leaves = served(topology, &side, role);
            for host in &side {
                wanted.extend(leaves.iter().map(|leaf| (*host, *leaf, role)));
            }
        }
    }
    if wanted.is_empty() {
        return Ok(());
    }
    world.tell(format_args!("== The faults last; wanted: {wanted:?}"));
    let serves = async |&(host, leaf, role): &(&str, &'static str, Role)| match role {
        Role::Directory => takes_an_address(world, host, leaf).await,
        _ => tuples::leaf_serves(world, host, leaf).await,
    };
    let all_serve = async || {
        join_all(wanted.iter().map(serves))
            .await
            .into_iter()
            .collect()
    };
    let what = format!("serving where a majority is healthy, {when}");
    recovery::until(world, &what, Instant::now(), SERVES_WITHIN, all_serve).await
}

fn served(topology: &Topology, side: &Hosts, role: Role) -> Vec<&'static str> {
    let is_served = |name: &&str| {
        let leaf = topology.leaves().find(|leaf| leaf.name == *name).unwrap();
        have_majority(side, leaf, role)
    };
    LEAVES.into_iter().filter(is_served).collect()
}

/// An insert is acknowledged, and a lookup from its leaf finds the object.
async fn takes_an_address(world: &World, host: &str, leaf: &'static str) -> Check {
    let handle = world.dice.pick(&HANDLES);
    let index = world.model.borrow_mut().add(handle, leaf);
    let outcome = async {
        load::insert(world, host, index, None).await?;
        load::lookup(world, host, handle, leaf, 1).await
    };
    match outcome.await {
        Ok(answer) if answer.addresses.is_empty() => Err(format!("{host} finds nothing in {leaf}")),
        Ok(_) => Ok(()),
        Err(error) => Err(format!("{host}, in {leaf}: {error}")),
    }
}
