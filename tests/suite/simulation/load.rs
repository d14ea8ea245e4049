//! The clients: updates and lookups through random hosts, each checked against the model.

use std::rc::Rc;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep};
use worldtree::testing::{Answer, Error, ErrorKind};

use super::model::{Entry, State};
use super::plan::{LEAVES, SPARE_LEAF};
use super::world::World;

/// Few, so that requests meet.
pub const HANDLES: [&str; 4] = ["ant", "bee", "cat", "dog"];
/// More than any object has.
pub const ALL: usize = 1000;
const TTL: Duration = Duration::from_secs(3);

/// Starts requests until `end`, without waiting for earlier ones. Returns them all.
pub async fn run(world: &Rc<World>, end: Instant) -> Vec<JoinHandle<()>> {
    let mut requests = Vec::new();
    while Instant::now() < end {
        let (world, handle) = (Rc::clone(world), world.dice.pick(&HANDLES));
        let pause = world.dice.millis(0..160);
        requests.push(spawn_local(async move {
            if let Some(host) = world
                .dice
                .pick_any(world.awake())
                .filter(|_| world.dice.chance(0.65))
            {
                update(&world, host, handle).await;
            }
            // Right after an acknowledgement is when a stale answer is most likely.
            if let Some(host) = world.dice.pick_any(world.awake()) {
                let _ = lookup(
                    &world,
                    host,
                    handle,
                    world.dice.pick(&LEAVES),
                    world.dice.pick(&[1, 1, ALL]),
                )
                .await;
            }
        }));
        sleep(pause).await;
    }
    requests
}

pub async fn lookup(
    world: &World,
    host: &str,
    handle: &str,
    from: &str,
    limit: usize,
) -> Result<Answer, Error> {
    let (mark, began) = (world.model.borrow().mark(), Instant::now());
    let result = world
        .client(host)
        .lookup(handle)
        .from(from)
        .limit(limit)
        .await;
    let request = format!(
        "{host}: lookup {handle} from {from} limit {limit}, after {:?}",
        began.elapsed()
    );
    match &result {
        Ok(answer) => {
            let found: Vec<_> = answer
                .addresses
                .iter()
                .map(|found| &found.address)
                .collect();
            world.tell(format_args!(
                "{request}: {found:?} via {:?} without {:?}",
                answer.visited, answer.unreachable
            ));
            world.count("lookups answered");
            world
                .model
                .borrow()
                .judge(&mark, handle, limit, answer)
                .unwrap_or_else(|violation| world.violate(violation));
        }
        Err(error) => {
            world.tell(format_args!("{request}: {error}"));
            world.count("lookups unavailable");
        }
    }
    result
}

/// Keeps an object near one address, often at none, since a second would hide a missing first.
async fn update(world: &World, host: &str, handle: &'static str) {
    let dice = &world.dice;
    let choose = |wanted: fn(&Entry) -> bool| {
        let model = world.model.borrow();
        let entries = model.entries().iter().enumerate();
        dice.pick_any(
            entries
                .filter(|(_, entry)| entry.handle == handle && wanted(entry))
                .map(|(index, _)| index),
        )
    };
    let vacant = || {
        let reusable = choose(|entry| entry.state == State::Absent && !entry.haunted)
            .filter(|_| dice.chance(0.5));
        let leaf = if dice.chance(0.1) {
            SPARE_LEAF
        } else {
            dice.pick(&LEAVES)
        };
        reusable.unwrap_or_else(|| world.model.borrow_mut().add(handle, leaf))
    };
    let present =
        choose(|entry| matches!(entry.state, State::Live | State::Disabled) && !entry.haunted);
    match (
        choose(|entry| entry.state == State::Doomed),
        present,
        dice.below(20),
    ) {
        (Some(doomed), _, 0..10) => drop(delete(world, host, doomed).await),
        (_, Some(old), 0..9) => relocate(world, host, old, vacant()).await,
        (_, Some(old), 9..11) => disable(world, host, old).await,
        (_, Some(old), 11..17) => drop(delete(world, host, old).await),
        (.., roll) => drop(insert(world, host, vacant(), (roll == 19).then_some(TTL)).await),
    }
}

/// Marks an address as changing. Gives it as it was.
fn begin(world: &World, host: &str, verb: &str, index: usize) -> Entry {
    let entry = world.model.borrow().entries()[index].clone();
    world.model.borrow_mut().set(index, State::Changing);
    world.tell(format_args!("{host}: {verb} {entry} ..."));
    entry
}

fn finish(world: &World, index: usize, result: &Result<(), Error>, done: State, failed: State) {
    let state = if result.is_ok() { done } else { failed };
    world.model.borrow_mut().set(index, state);
    world.count(if result.is_ok() {
        "updates acknowledged"
    } else {
        "updates unavailable"
    });
    let entry = world.model.borrow().entries()[index].clone();
    match (result, state) {
        (Ok(()), State::Leased(_)) => world.tell(format_args!("   {entry} is Leased")),
        (Ok(()), _) => world.tell(format_args!("   {entry} is {state:?}")),
        (Err(error), _) => world.tell(format_args!("   {entry} is {state:?}: {error}")),
    }
}

/// An address that must be there is not allowed to be unknown to its leaf.
fn excuse_absence(world: &World, entry: &Entry, result: Result<(), Error>) -> Result<(), Error> {
    match result {
        // Both sides of a cut may have founded the spare leaf, and the address comes back when they merge.
        Err(error) if error.kind() == ErrorKind::NotFound && entry.is_durable() => {
            if entry.state != State::Doomed {
                world.violate(format_args!("an acknowledged insert is lost: {entry}"));
            }
            Ok(())
        }
        other => other,
    }
}

pub async fn insert(
    world: &World,
    host: &str,
    index: usize,
    ttl: Option<Duration>,
) -> Result<(), Error> {
    let entry = begin(world, host, "insert", index);
    let request = world
        .client(host)
        .insert(entry.handle, &entry.address, entry.leaf);
    let (request, done) = match ttl {
        Some(ttl) => (request.ttl(ttl), State::Leased(Instant::now() + ttl)),
        None => (request, State::Live),
    };
    let result = request.await;
    finish(world, index, &result, done, State::Abandoned);
    result
}

pub async fn delete(world: &World, host: &str, index: usize) -> Result<(), Error> {
    let entry = begin(world, host, "delete", index);
    let result = world
        .client(host)
        .delete(entry.handle, &entry.address, entry.leaf)
        .await;
    let result = excuse_absence(world, &entry, result);
    finish(world, index, &result, State::Absent, State::Doomed);
    result
}

async fn disable(world: &World, host: &str, index: usize) {
    let entry = begin(world, host, "will-move", index);
    let result = world
        .client(host)
        .will_move(entry.handle, &entry.address, entry.leaf)
        .await;
    let result = excuse_absence(world, &entry, result);
    finish(world, index, &result, State::Disabled, State::Doomed);
}

async fn relocate(world: &World, host: &str, from: usize, to: usize) {
    let (old, new) = (
        begin(world, host, "move", from),
        begin(world, host, "  to", to),
    );
    let result = world
        .client(host)
        .move_completed(
            old.handle,
            (&old.address, old.leaf),
            (&new.address, new.leaf),
        )
        .await;
    finish(world, from, &result, State::Absent, State::Doomed);
    finish(world, to, &result, State::Live, State::Abandoned);
}
