//! Faults of the store's disks. Only as much is destroyed as the promises cover: one copy of three at a time,
//! or two if an operator then recovers from the third.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::sleep;
use worldtree_mesh::Revision;
use worldtree_store::Disk;
use worldtree_topology::Role;

use super::world::World;
use super::{faults, recovery};

/// For a host that has gone back in time to reach the others, which is when they notice.
const NOTICED_WITHIN: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    FlippedBit,
    Wiped,
    RolledBack,
}

#[derive(Default)]
pub struct Disks {
    pub full: BTreeSet<&'static str>,
    /// The host whose copies cannot be counted on.
    pub lost: Option<(&'static str, Loss)>,
    /// An edit may have put data elsewhere than the topology says.
    pub moving: bool,
    /// The greatest that was saved. A host that removed itself and crashed may be the only one to have it.
    revision: Revision,
    /// Taken since the last edit, so that they hold no copy that has moved away.
    images: BTreeMap<&'static str, Disk>,
}

impl Disks {
    pub fn edited(&mut self, revision: Revision) {
        self.revision = self.revision.max(revision);
        self.moving = true;
        self.images.clear();
    }
}

/// Notes that data is back in its place, and now and then takes an image of a disk.
pub fn observe(world: &World) {
    let mut disks = world.disks.borrow_mut();
    if recovery::is_in_place(world).is_ok() && recovery::newest(world).revision >= disks.revision {
        disks.moving = false;
        // No status says that a copy has caught up, so one that was rolled back stays in doubt.
        disks.lost.take_if(|(_, loss)| *loss != Loss::RolledBack);
    }
    for host in world.awake() {
        if !disks.moving && (!disks.images.contains_key(host) || world.dice.chance(0.1)) {
            let image = world.tree.disk(host).unwrap().image();
            disks.images.insert(host, image);
        }
    }
}

/// For a tree that has been at rest, with its data in place.
pub fn all_have_caught_up(world: &World) {
    let mut disks = world.disks.borrow_mut();
    (disks.lost, disks.moving) = (None, false);
}

pub fn set_full(world: &World, host: &'static str, is_full: bool) {
    world.tree.disk(host).unwrap().set_full(is_full);
    let full = &mut world.disks.borrow_mut().full;
    match is_full {
        true => full.insert(host),
        false => full.remove(host),
    };
}

/// Any crash loses what was not synced. Here the last writes also never reach the disks, while their hosts run on.
pub async fn cut_power(world: &World, hosts: &[&'static str]) {
    let disk = |host| world.tree.disk(host).unwrap();
    hosts.iter().for_each(|host| disk(host).set_full(true));
    sleep(world.dice.millis(1..200)).await;
    for host in hosts {
        world.tree.crash(host).unwrap();
        // The writes that wait go with the power. Room made first would let them through.
        disk(host).roll_back(&disk(host).image());
        disk(host).set_full(world.disks.borrow().full.contains(host));
    }
}

/// Whether `host` is a member, and each copy that it should hold has two more.
pub fn has_spares(world: &World, host: &str) -> bool {
    let topology = &recovery::newest(world).topology;
    let mut groups = topology.leaves().flat_map(|leaf| {
        let of_role = move |role| leaf.slices().map(move |slice| leaf.holders(role, slice));
        [Role::Directory, Role::Registry]
            .into_iter()
            .flat_map(of_role)
    });
    topology.hosts().len() >= 3
        && topology.host(&host.into()).is_some()
        && groups.all(|group| group.len() >= 3 || !group.contains(&host.into()))
}

/// Whether those two are sure to be good.
fn is_covered(world: &World, host: &str) -> bool {
    let disks = world.disks.borrow();
    !disks.moving && disks.lost.is_none_or(|(lost, _)| lost == host) && has_spares(world, host)
}

/// A stored revision may go with its disk, and an operator would give that host the present file.
pub async fn refresh_file(world: &World, host: &str) {
    let file = recovery::newest(world).topology.source().to_owned();
    world.tree.edit(host, &file).await.unwrap();
}

/// Crashes a host and harms its disk. False if the promises would not cover that, and nothing was done.
pub async fn lose(world: &World, host: &'static str, loss: Loss) -> bool {
    let tree = &world.tree;
    let image = world.disks.borrow().images.get(host).cloned();
    let all_awake = recovery::members(world)
        .iter()
        .all(|member| world.awake().any(|awake| awake == *member));
    if !is_covered(world, host) || loss == Loss::RolledBack && !(all_awake && image.is_some()) {
        return false;
    }
    refresh_file(world, host).await;
    tree.crash(host).unwrap();
    world.disks.borrow_mut().lost = Some((host, loss));
    world.tell(format_args!("== The disk of {host} is {loss:?}"));
    let disk = tree.disk(host).unwrap();
    match (loss, image) {
        (Loss::FlippedBit, _) => drop(disk.flip_bit(world.dice.below(1 << 30) as u64)),
        (Loss::Wiped, _) => {
            tree.wipe(host).unwrap();
            set_full(world, host, false);
        }
        (Loss::RolledBack, image) => {
            disk.roll_back(&image.unwrap());
            faults::heal(world);
            faults::start(world, host).await;
            sleep(NOTICED_WITHIN).await;
        }
    }
    true
}
