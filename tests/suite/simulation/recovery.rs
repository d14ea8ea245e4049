//! After the storm: the tree must serve again, finish its handovers, agree with itself, and have everything on disk.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use worldtree_location::Handle;
use worldtree_mesh::View;

use super::load::{self, ALL, HANDLES};
use super::model::State;
use super::plan::{HOSTS, LEAVES};
use super::world::World;
use super::{disks, drills, faults, service, site, tuples};

/// The promise of the architecture page.
pub const SERVES_WITHIN: Duration = Duration::from_secs(10);
/// For handovers one after another, and for leases that each restart has extended.
pub const SETTLES_WITHIN: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_millis(400);

pub type Check = Result<(), String>;

pub async fn run(world: &Rc<World>, requests: Vec<JoinHandle<()>>) {
    let all_phases = async {
        service::demand(world, "as the storm left it").await?;
        faults::mend_all(world, &HOSTS).await;
        recover(world, requests).await?;
        outlast_faults(world).await?;
        if let Some(when) = drills::run_one(world).await? {
            all_serve(world, when).await?;
        }
        if world.dice.chance(0.3) {
            super::leases::delete_under_leases(world).await?;
        }
        Check::Ok(())
    };
    if let Err(violation) = all_phases.await {
        world.violate(violation);
        for host in world.awake() {
            let own = world.tree.internals(host).unwrap();
            println!(
                "{host}: {:?}\n  {:?}\n  {:?}",
                own.mesh.view(),
                own.store.shards(),
                own.store.handovers()
            );
        }
    }
}

async fn recover(world: &Rc<World>, requests: Vec<JoinHandle<()>>) -> Check {
    let healed = Instant::now();
    all_serve(world, "after healing").await?;
    join_all(requests).await;
    until(
        world,
        "settled after healing",
        healed,
        SETTLES_WITHIN,
        async || is_settled(world).await,
    )
    .await?;

    let (members, restart) = (members(world), world.dice.chance(0.3));
    let tuples = async {
        let agree = async || tuples::agree(world, &members).await;
        until(
            world,
            "the same tuples everywhere",
            healed,
            SETTLES_WITHIN,
            agree,
        )
        .await?;
        match restart {
            true => tuples::renew_some(world, &members).await,
            false => Ok(()),
        }
    };
    let converges = async || site::converges(world, &members).await;
    let files = until(
        world,
        "the same files everywhere",
        healed,
        SETTLES_WITHIN,
        converges,
    );
    futures::try_join!(tuples, files)?;

    // The hosts that have handed over go for good. In some runs the others all crash too.
    if !restart && members.len() == world.awake().count() {
        return Ok(());
    }
    world.tell(format_args!("== Only {members:?} remain"));
    Vec::from_iter(
        world
            .awake()
            .filter(|host| restart || !members.contains(host)),
    )
    .iter()
    .for_each(|host| world.tree.crash(host).unwrap());
    for host in members.iter().filter(|_| restart) {
        faults::start(world, host).await;
    }
    let when = if restart {
        "after all restarted"
    } else {
        "without the removed hosts"
    };
    all_serve(world, when).await
}

/// Edits leave many storms with data on the move, and then it is not known who has a majority. Now it is.
async fn outlast_faults(world: &Rc<World>) -> Check {
    if world.dice.chance(0.4) {
        return Ok(());
    }
    let members = members(world);
    disks::observe(world);
    faults::strike_lastingly(world, &members).await;
    service::demand(world, "under lasting faults").await?;
    faults::mend_all(world, &members).await;
    all_serve(world, "after lasting faults").await
}

pub async fn all_serve(world: &Rc<World>, when: &str) -> Check {
    let [addresses, tuples, files] =
        ["addresses", "tuples", "files"].map(|what| format!("serving {what} {when}"));
    let (now, limit) = (Instant::now(), SERVES_WITHIN);
    futures::try_join!(
        until(world, &addresses, now, limit, async || serves(world).await),
        until(world, &tuples, now, limit, async || tuples::serves(
            world,
            &members(world)
        )
        .await),
        until(world, &files, now, limit, async || site::serves(
            world,
            &members(world)
        )
        .await),
    )
    .map(drop)
}

/// Repeats a check until it passes. The last try begins at the limit.
pub async fn until(
    world: &World,
    what: &str,
    since: Instant,
    limit: Duration,
    mut check: impl AsyncFnMut() -> Check,
) -> Check {
    loop {
        let began = Instant::now();
        match check().await {
            Ok(()) => break,
            Err(why) if began >= since + limit => {
                return Err(format!("not {what} within {limit:?}: {why}"));
            }
            Err(_) => {
                sleep(RETRY_AFTER.min((since + limit).saturating_duration_since(Instant::now())))
                    .await
            }
        }
    }
    world.time(what, since);
    Ok(())
}

/// The view with the greatest revision. A host that removed itself may be the only one to have it yet.
pub fn newest(world: &World) -> Arc<View> {
    let views = world
        .awake()
        .map(|host| world.tree.internals(host).unwrap().mesh.view());
    views.max_by_key(|view| view.revision).unwrap()
}

pub fn members(world: &World) -> Vec<&'static str> {
    let newest = newest(world);
    HOSTS
        .into_iter()
        .filter(|host| newest.topology.host(&(*host).into()).is_some())
        .collect()
}

/// Every host lists every object in full, and every leaf takes an update.
async fn serves(world: &World) -> Check {
    let members = members(world);
    let list = async |(host, handle)| match load::lookup(
        world,
        host,
        handle,
        world.dice.pick(&LEAVES),
        ALL,
    )
    .await
    {
        Ok(answer) if answer.unreachable.is_empty() => Ok(()),
        Ok(answer) => Err(format!("{host} cannot reach {:?}", answer.unreachable)),
        Err(error) => Err(format!("{host}: {error}")),
    };
    let write = async |leaf| {
        let (host, index) = (
            world.dice.pick(&members),
            world
                .model
                .borrow_mut()
                .add(world.dice.pick(&HANDLES), leaf),
        );
        load::insert(world, host, index, None)
            .await
            .map_err(|error| format!("{host}: {error}"))
    };
    let lists = join_all(
        members
            .iter()
            .flat_map(|host| HANDLES.map(|handle| (*host, handle)))
            .map(list),
    );
    let (lists, writes) = futures::join!(lists, join_all(LEAVES.map(write)));
    lists.into_iter().chain(writes).collect()
}

/// Every member is awake and has the newest revision, and no host knows of a handover.
pub fn is_in_place(world: &World) -> Check {
    let awake = Vec::from_iter(world.awake());
    if awake.is_empty() || !members(world).iter().all(|host| awake.contains(host)) {
        return Err("a host is away".into());
    }
    let members = members(world);
    for host in awake {
        let own = world.tree.internals(host).unwrap();
        if members.contains(&host) && own.mesh.view().revision != newest(world).revision {
            return Err(format!("{host} has another revision"));
        }
        // A removed host that holds nothing may be forgotten, and then hears of no further handover.
        let left = match members.contains(&host) {
            true => own.store.handovers().len(),
            false => own.store.shards().len(),
        };
        if left > 0 {
            return Err(format!("{host} is still handing over"));
        }
    }
    Ok(())
}

async fn is_settled(world: &World) -> Check {
    is_in_place(world)?;
    let members = members(world);
    let first = world
        .tree
        .internals(members[0])
        .map_err(|error| error.to_string())?;
    for handle in HANDLES {
        agrees(world, &members, handle).await?;
        let records = first
            .location
            .records(Handle::parse(handle).unwrap())
            .await
            .map_err(|error| error.to_string())?;
        let mut pointers = records
            .iter()
            .flat_map(|record| &record.fields)
            .filter(|field| field.pointer);
        if pointers.any(|pointer| {
            records
                .iter()
                .all(|record| record.domain != pointer.subdomain)
        }) {
            return Err(format!("a pointer of {handle} dangles"));
        }
    }
    Ok(())
}

/// From every leaf the object has the same addresses, also those whose updates failed, and none whose lease is over.
async fn agrees(world: &World, members: &[&str], handle: &str) -> Check {
    let mut lists = BTreeSet::new();
    for (from, host) in LEAVES.iter().zip(members.iter().cycle()) {
        let answer = load::lookup(world, host, handle, from, ALL)
            .await
            .map_err(|error| error.to_string())?;
        lists.insert(BTreeSet::from_iter(
            answer.addresses.into_iter().map(|found| found.address),
        ));
    }
    let model = world.model.borrow();
    let mut leased = model
        .entries()
        .iter()
        .filter(|entry| matches!(entry.state, State::Leased(_)));
    match (
        lists.len(),
        leased.find(|entry| lists.iter().any(|list| list.contains(&entry.address))),
    ) {
        (1, None) => Ok(()),
        (1, Some(entry)) => Err(format!("the lease of {entry} has not ended")),
        _ => Err(format!("the leaves disagree on {handle}: {lists:?}")),
    }
}
