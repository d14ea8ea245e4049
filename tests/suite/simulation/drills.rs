//! Faults in an order that chance seldom brings about, each aimed at one defence.
//!
//! A copy that forgets does harm only if another has missed the same writes, and the two then meet
//! without the third. The dice still pick the hosts, the times and the variations.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};
use worldtree_store::ShardState;

use super::disks::{self, Loss};
use super::load::{self, ALL, HANDLES};
use super::plan::LEAVES;
use super::recovery::{self, Check, SETTLES_WITHIN};
use super::world::World;
use super::{faults, service, tuples};

/// The deadline of a request that the full disk holds up, and a second try. Followers give up on a
/// leader whose Raft is silent no sooner than 7 s after that began, so this shows that it stood down.
const REPLACED_WITHIN: Duration = Duration::from_secs(7);

/// For the last writes to reach every copy.
const AT_REST: Duration = Duration::from_secs(2);

/// For the longest promise of a leaf's history that has lost.
const PROMISES_END: Duration = Duration::from_secs(3);

/// Fills the disk of a leader, in a tree whose time-outs no fault has stretched yet.
pub async fn fill_a_leaders_disk(world: &World) -> Check {
    let leads = |host: &&str| {
        let shards = world.tree.internals(host).unwrap().store.shards();
        (shards.iter()).any(|shard| shard.state == ShardState::Serving && shard.hosts.len() > 1)
    };
    let Some(host) = world.dice.pick_any(world.awake().filter(leads)) else {
        return Ok(());
    };
    world.count("drills: a leader's disk is full");
    world.tell(format_args!("== The disk of {host}, which leads, is full"));
    disks::set_full(world, host, true);
    let began = Instant::now();
    service::demand(world, "beside a leader with a full disk").await?;
    faults::mend_all(world, &[]).await;
    match began.elapsed() {
        waited if waited <= REPLACED_WITHIN => Ok(()),
        waited => Err(format!(
            "a leader with a full disk held up writes for {waited:?}"
        )),
    }
}

/// Runs one of the drills that need a tree at rest, and says what it has been through. Some trees suit none.
pub async fn run_one(world: &World) -> Result<Option<&'static str>, String> {
    let (dice, mut hosts) = (&world.dice, recovery::members(world));
    if !hosts.iter().all(|host| disks::has_spares(world, host)) {
        return Ok(None);
    }
    sleep(AT_REST).await;
    if recovery::is_in_place(world).is_err() {
        return Ok(None);
    }
    disks::all_have_caught_up(world);
    for host in &hosts {
        disks::refresh_file(world, host).await;
    }
    let shuffled = std::iter::from_fn(|| {
        (!hosts.is_empty()).then(|| hosts.swap_remove(dice.below(hosts.len())))
    });
    let hosts = Vec::from_iter(shuffled);
    Ok(Some(match dice.below(6) {
        0 if hosts.len() == 3 => {
            recover_from_one_copy(world, &hosts).await?;
            "after recovery from one copy"
        }
        0 | 1 => {
            start_a_second_history(world, &hosts).await?;
            "after two histories have met"
        }
        _ => {
            let loss = dice.pick(&[
                Loss::FlippedBit,
                Loss::Wiped,
                Loss::RolledBack,
                Loss::RolledBack,
            ]);
            forget_what_another_missed(world, &hosts, loss).await?;
            "after one copy forgot what another had missed"
        }
    }))
}

/// A host that is not ready may fail, but must not say that what was lost never existed.
async fn look_through(world: &World, host: &str) {
    let from = world.dice.pick(&LEAVES);
    join_all(HANDLES.map(|handle| load::lookup(world, host, handle, from, ALL))).await;
}

/// Wipes two of three hosts, and recovers from the third, which has everything.
async fn recover_from_one_copy(world: &World, hosts: &[&'static str]) -> Check {
    let (tree, dice) = (&world.tree, &world.dice);
    let (survivor, asked) = (dice.pick(hosts), dice.pick(hosts));
    world.count("drills: recovery from one copy");
    world.tell(format_args!(
        "== All crash, and only the disk of {survivor} is left"
    ));
    for host in Vec::from_iter(world.awake()) {
        match host == survivor {
            true => tree.crash(host).unwrap(),
            false => tree.wipe(host).unwrap(),
        }
    }
    for host in hosts {
        faults::start(world, host).await;
        sleep(dice.millis(100..3000)).await;
        look_through(world, host).await;
    }
    recover(world, asked).await
}

async fn recover(world: &World, host: &str) -> Check {
    world.tell(format_args!("== Recover on {host}"));
    let recovered = world.tree.recover(host).await;
    recovered.map_err(|error| format!("recover: {error}"))
}

/// One host misses some writes, and a second loses them. The others then have the only copies.
async fn forget_what_another_missed(world: &World, hosts: &[&'static str], loss: Loss) -> Check {
    let (dice, lagging, victim, keepers) = (&world.dice, hosts[0], hosts[1], &hosts[2..]);
    world.count(&format!("drills: {loss:?} beside a copy that lags"));
    world.tell(format_args!("== {lagging} lags, and {victim} will forget"));
    disks::observe(world);
    faults::isolate(world, lagging);
    service::demand(world, "without the copy that is to lag").await?;
    let crash_keepers = || {
        keepers
            .iter()
            .for_each(|host| world.tree.crash(host).unwrap())
    };
    // Nothing is promised for a rollback that no other host can notice.
    if loss != Loss::RolledBack {
        crash_keepers();
    }
    assert!(disks::lose(world, victim, loss).await);
    if loss != Loss::RolledBack {
        faults::heal(world);
        faults::start(world, victim).await;
    } else if dice.chance(0.7) {
        crash_keepers();
    }
    // Time for the two to elect a leader, which they must not.
    sleep(dice.millis(3000..6000)).await;
    look_through(world, dice.pick(&hosts[..2])).await;
    faults::mend_all(world, hosts).await;
    Ok(())
}

/// An empty host is told to `recover` while the hosts that hold the leaves are down or cut off, and takes writes.
/// When they meet it again, every write of both sides must be found, without a restart.
async fn start_a_second_history(world: &World, hosts: &[&'static str]) -> Check {
    let (tree, dice, empty, others) = (&world.tree, &world.dice, hosts[0], &hosts[1..]);
    world.count("drills: a second history");
    world.tell(format_args!("== {empty} is wiped, and starts alone"));
    for host in Vec::from_iter(world.awake()) {
        if !hosts.contains(&host) || dice.chance(0.5) {
            tree.crash(host).unwrap();
        }
    }
    tree.wipe(empty).unwrap();
    faults::isolate(world, empty);
    faults::start(world, empty).await;
    sleep(dice.millis(3000..5000)).await;
    recover(world, empty).await?;
    // Until the histories have met, each lacks what the other has, so nothing is looked up.
    let write = async |leaf| {
        let index = world.model.borrow_mut().add(dice.pick(&HANDLES), leaf);
        let inserted = load::insert(world, empty, index, None).await;
        inserted.map_err(|error| format!("a leaf that was recovered takes no address: {error}"))?;
        tuples::publish_new(world, empty, leaf).await
    };
    let writes = async || join_all(LEAVES.map(write)).await.into_iter().collect();
    recovery::until(
        world,
        "serving a second history",
        Instant::now(),
        recovery::SERVES_WITHIN,
        writes,
    )
    .await?;
    faults::heal(world);
    for host in Vec::from_iter(world.stopped().filter(|host| others.contains(host))) {
        sleep(dice.millis(0..1500)).await;
        faults::start(world, host).await;
    }
    let has_merged = async || {
        let store = tree.internals(empty).unwrap().store;
        let is_alone = store.shards().iter().any(|shard| shard.hosts.len() == 1);
        match store.problems().pop() {
            Some(problem) => Err(problem),
            None if is_alone => Err(format!("{empty} still has its own history")),
            None => recovery::is_in_place(world),
        }
    };
    recovery::until(
        world,
        "down to one history",
        Instant::now(),
        SETTLES_WITHIN,
        has_merged,
    )
    .await?;
    sleep(PROMISES_END).await;
    Ok(())
}
