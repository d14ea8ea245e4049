//! The registry's clients: they publish, renew, delete and query through random hosts, and each result is checked.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use worldtree::testing::{Error, ErrorKind, Items};

use super::plan::LEAVES;
use super::recovery::Check;
use super::tuple_model::{Change, Shape, TupleModel};
use super::world::World;

/// The host that has a watch on the tuples, and its last result.
pub type Watched = (&'static str, Option<BTreeSet<String>>);

/// Starts requests until `end`, without waiting for earlier ones.
pub async fn run(world: &Rc<World>, end: Instant) {
    while Instant::now() < end {
        let (world, pause) = (Rc::clone(world), world.dice.millis(0..600));
        spawn_local(async move {
            let (dice, leaf) = (&world.dice, world.dice.pick(&LEAVES));
            if let Some(host) = dice.pick_any(world.awake()).filter(|_| dice.chance(0.8)) {
                let changes = (0..dice.pick(&[1, 1, 3])).map(|_| choose(&world, leaf));
                let _ = publish(&world, host, leaf, changes.collect()).await;
            }
            if let Some(host) = dice.pick_any(world.awake()) {
                let scope = dice.chance(0.3).then_some(leaf);
                let _ = query(
                    &world,
                    host,
                    dice.pick(&Shape::ALL),
                    scope,
                    dice.chance(0.5),
                )
                .await;
            }
        });
        sleep(pause).await;
    }
}

/// Begins a change of a tuple that no other request is changing.
fn choose(world: &World, leaf: &'static str) -> (usize, Change) {
    let (dice, mut model) = (&world.dice, world.tuples.borrow_mut());
    let idle = dice.pick_any(model.idle(leaf)).filter(|_| dice.chance(0.9));
    let index = idle.unwrap_or_else(|| model.add(leaf));
    let change = match (model.is_present(index), dice.below(12)) {
        (_, 0) => Change::Lease,
        (true, 1..5) => Change::Renew,
        (true, 5..9) => Change::Delete,
        _ => Change::Publish,
    };
    model.begin(index, change);
    (index, change)
}

/// Sends a set, and after a failure once more through another host, as a provider would.
async fn publish(world: &World, host: &str, leaf: &str, changes: Vec<(usize, Change)>) -> Check {
    let xml = |&(index, change): &(usize, Change)| world.tuples.borrow().xml(index, change);
    let set: String = changes.iter().map(xml).collect();
    let send = async |host: &str| {
        world.tell(format_args!("{host}: publish in {leaf} {set} ..."));
        let (client, body) = (world.client(host), format!("<tupleset>{set}</tupleset>"));
        let result = client.publish(body, leaf).await;
        world.tell(format_args!("   {set}: {result:?}"));
        expect_only_unavailable(world, result.as_ref().err());
        world.count(match result {
            Ok(_) => "publications acknowledged",
            Err(_) => "publications unavailable",
        });
        result.map(drop).map_err(|error| format!("{host}: {error}"))
    };
    let mut result = send(host).await;
    let failed = result.is_err();
    if let Some(other) = world.dice.pick_any(world.awake()).filter(|_| failed) {
        result = send(other).await;
    }
    for (index, _) in changes {
        let mut tuples = world.tuples.borrow_mut();
        tuples.finish(index, result.is_ok(), failed);
    }
    result
}

fn expect_only_unavailable(world: &World, error: Option<&Error>) {
    if let Some(error) = error.filter(|error| error.kind() != ErrorKind::Unavailable) {
        world.violate(format_args!("a sound request is refused: {error}"));
    }
}

async fn query(
    world: &World,
    host: &str,
    shape: Shape,
    scope: Option<&'static str>,
    partial: bool,
) -> Result<Items, String> {
    let (mark, began) = (world.tuples.borrow().mark(), Instant::now());
    let query = world.client(host).query(shape.text());
    let query = query.scope(scope.unwrap_or("world"));
    let result = if partial { query.partial() } else { query }.await;
    world.tell(format_args!(
        "{host}: query {shape:?} in {scope:?}, after {:?}: {result:?}",
        began.elapsed()
    ));
    expect_only_unavailable(world, result.as_ref().err());
    let answer = result.map_err(|error| {
        world.count("queries unavailable");
        format!("{host}: {error}")
    })?;
    world.count("queries answered");
    let is_read = |leaf: &str| {
        scope.is_none_or(|scope| scope == leaf)
            && !(partial && answer.unreachable.iter().any(|name| name.ends_with(leaf)))
    };
    let clocks_agree = world.clock_steps.get() == 0;
    let verdict = world
        .tuples
        .borrow()
        .judge(&mark, shape, is_read, clocks_agree, &answer.items);
    verdict.unwrap_or_else(|violation| world.violate(violation));
    Ok(answer)
}

/// Every host reads every leaf, and every leaf takes a publication.
pub async fn serves(world: &World, members: &[&'static str]) -> Check {
    let read = async |host| {
        let shape = world.dice.pick(&[Shape::Each, Shape::Gathered]);
        query(world, host, shape, None, false).await.map(drop)
    };
    let write = async |leaf| {
        publish(
            world,
            world.dice.pick(members),
            leaf,
            vec![choose(world, leaf)],
        )
        .await
    };
    let (reads, writes) = futures::join!(
        join_all(members.iter().copied().map(read)),
        join_all(LEAVES.map(write))
    );
    reads.into_iter().chain(writes).collect()
}

/// Publishes a new tuple and renews it, which is stored apart from the tuple.
pub async fn publish_new(world: &World, host: &str, leaf: &'static str) -> Check {
    let index = world.tuples.borrow_mut().add(leaf);
    for change in [Change::Publish, Change::Renew] {
        world.tuples.borrow_mut().begin(index, change);
        publish(world, host, leaf, vec![(index, change)]).await?;
    }
    Ok(())
}

/// The leaf takes a publication and answers a query, through this host.
pub async fn leaf_serves(world: &World, host: &str, leaf: &'static str) -> Check {
    let index = world.tuples.borrow_mut().add(leaf);
    world.tuples.borrow_mut().begin(index, Change::Publish);
    publish(world, host, leaf, vec![(index, Change::Publish)]).await?;
    query(world, host, Shape::Each, Some(leaf), false)
        .await
        .map(drop)
}

/// Every host and every watch has the same tuples, also those whose publications failed.
pub async fn agree(world: &World, members: &[&'static str]) -> Check {
    let mut lists = BTreeSet::new();
    for host in members {
        for shape in [Shape::Each, Shape::Gathered] {
            let answer = query(world, host, shape, None, false).await?;
            lists.insert(BTreeSet::from_iter(answer.items));
        }
        if let Some((_, latest)) = world.watched.borrow().as_ref().filter(|(at, _)| at == host) {
            lists.insert(latest.clone().ok_or("the watch has no result")?);
        }
    }
    match lists.len() {
        1 => Ok(()),
        _ => Err(format!(
            "the hosts or the watch disagree on the tuples: {lists:?}"
        )),
    }
}

/// Renews a tuple in each leaf that has one.
pub async fn renew_some(world: &World, members: &[&'static str]) -> Check {
    let renew = async |leaf| {
        let present = |model: &TupleModel| model.idle(leaf).find(|index| model.is_present(*index));
        let Some(index) = present(&world.tuples.borrow()) else {
            return Ok(());
        };
        world.tuples.borrow_mut().begin(index, Change::Renew);
        publish(
            world,
            world.dice.pick(members),
            leaf,
            vec![(index, Change::Renew)],
        )
        .await
    };
    join_all(LEAVES.map(renew)).await.into_iter().collect()
}

/// Keeps the latest result of a watch in `world.watched`, for as long as its host lives.
pub async fn watch(world: Rc<World>, host: &'static str) {
    let Ok(mut watch) = world.client(host).query(Shape::Each.text()).watch().await else {
        return;
    };
    let mesh = world.tree.internals(host).map(|own| own.mesh);
    while mesh.as_ref().is_ok_and(|mesh| !mesh.is_stopped()) {
        if let Some(result) = watch.next_within(Duration::from_secs(60)).await {
            world.count("results of watches");
            let latest = result.ok().map(|answer| BTreeSet::from_iter(answer.items));
            world.watched.replace(Some((host, latest)));
        }
    }
    world.watched.take();
}
