//! The storm. Each run has only some kinds of fault, so that the rare ones get room to do harm.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use worldtree_mesh::memory::Conditions;

use super::disks::{self, Loss};
use super::plan::{HOSTS, Plan};
use super::site;
use super::world::World;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    CrashAll,
    PowerCut,
    Stop,
    Pause,
    Isolate,
    Cut,
    CutOneWay,
    /// The other hosts fall into two sides, and only this one reaches both.
    PartialPartition,
    /// It is heard, and hears nothing.
    Deaf,
    /// It hears, and is not heard.
    Mute,
    FullDisk,
    Disk(Loss),
    BadLinks,
    ClockStep,
    Edit,
}

/// Those that stay until they are mended.
const LASTING: [Fault; 16] = {
    use Fault::*;
    [
        Crash,
        Crash,
        CrashAll,
        PowerCut,
        Stop,
        Pause,
        Isolate,
        Cut,
        CutOneWay,
        PartialPartition,
        Deaf,
        Mute,
        FullDisk,
        Disk(Loss::FlippedBit),
        Disk(Loss::Wiped),
        Disk(Loss::RolledBack),
    ]
};
/// Edits have more to break, so they are listed more often.
const OTHERS: [Fault; 5] = {
    use Fault::*;
    [BadLinks, ClockStep, Edit, Edit, Edit]
};

pub async fn run(world: &Rc<World>, mut plan: Plan, end: Instant) {
    let dice = &world.dice;
    let kinds = dice.some_of(&[&LASTING[..], &OTHERS].concat());
    let longest_gap = dice.pick(&[600, 1500, 3000]);
    loop {
        sleep(dice.millis(1..longest_gap).min(end - Instant::now())).await;
        if Instant::now() >= end {
            return;
        }
        disks::observe(world);
        let victim = dice.pick_any(world.awake()).filter(|_| dice.chance(0.5));
        match (victim, dice.pick(&kinds)) {
            (Some(host), Fault::Edit) => edit(world, &mut plan, host).await,
            (Some(host), fault) => strike(world, fault, host).await,
            (None, _) => mend_something(world).await,
        }
        site::observe(world);
    }
}

/// Strikes once or twice, and may start some of the `members` that this stopped.
pub async fn strike_lastingly(world: &World, members: &[&'static str]) {
    let dice = &world.dice;
    for _ in 0..=dice.below(2) {
        if let Some(host) = dice.pick_any(world.awake()) {
            strike(world, dice.pick(&LASTING), host).await;
            site::observe(world);
            sleep(dice.millis(0..1000)).await;
        }
    }
    for host in Vec::from_iter(world.stopped()) {
        if members.contains(&host) && dice.chance(0.5) {
            start(world, host).await;
        }
    }
}

fn cut(world: &World, from: &'static str, to: &'static str) {
    let network = world.tree.network().unwrap();
    network.cut_one_way(&from.into(), &to.into());
    world.cuts.borrow_mut().insert((from, to));
}

pub fn isolate(world: &World, host: &'static str) {
    for other in HOSTS.into_iter().filter(|other| *other != host) {
        cut(world, host, other);
        cut(world, other, host);
    }
}

/// Cuts each link between two sides of `hosts`, in one direction or both.
fn split(world: &World, hosts: &[&'static str]) -> String {
    let dice = &world.dice;
    let (first, rest) = hosts.split_first().unwrap();
    let far = dice.some_of(rest);
    let near = rest
        .iter()
        .filter(|host| !far.contains(host))
        .chain([first]);
    for a in near {
        for b in &far {
            for (from, to) in dice.some_of(&[(*a, *b), (*b, *a)]) {
                cut(world, from, to);
            }
        }
    }
    format!("alone reaches both sides: {:?}", world.cuts.borrow())
}

async fn strike(world: &World, fault: Fault, host: &'static str) {
    let (tree, dice) = (&world.tree, &world.dice);
    let others = Vec::from_iter(world.awake().filter(|other| *other != host));
    let other = dice.pick_any(others.iter().copied());
    // With those that an edit may yet add.
    let all_others = HOSTS.into_iter().filter(|other| *other != host);
    let mut detail = String::new();
    match (fault, other) {
        (Fault::Crash, _) => tree.crash(host).unwrap(),
        (Fault::CrashAll, _) => world.awake().for_each(|host| tree.crash(host).unwrap()),
        (Fault::PowerCut, _) => {
            let mut hosts = Vec::from_iter(others.into_iter().filter(|_| dice.chance(0.6)));
            detail = format!("and {hosts:?}");
            hosts.push(host);
            disks::cut_power(world, &hosts).await;
        }
        (Fault::Stop, _) => tree.stop(host).await.unwrap(),
        (Fault::Pause, _) => {
            tree.pause(host).unwrap();
            world.paused.borrow_mut().insert(host);
        }
        (Fault::Isolate, _) => isolate(world, host),
        (Fault::Deaf, _) => all_others.for_each(|other| cut(world, other, host)),
        (Fault::Mute, _) => all_others.for_each(|other| cut(world, host, other)),
        (Fault::PartialPartition, _) if others.len() < 2 => return,
        (Fault::PartialPartition, _) => detail = split(world, &others),
        (Fault::FullDisk, _) => disks::set_full(world, host, true),
        (Fault::Disk(loss), _) => {
            if !disks::lose(world, host, loss).await {
                return;
            }
        }
        (Fault::Cut | Fault::CutOneWay, None) => return,
        (Fault::Cut, Some(other)) => {
            detail = format!("and {other}");
            cut(world, host, other);
            cut(world, other, host);
        }
        (Fault::CutOneWay, Some(other)) => {
            detail = format!("to {other}");
            cut(world, host, other);
        }
        (Fault::BadLinks, _) => {
            let longest = Duration::from_millis(dice.pick(&[5, 50, 200, 1500]));
            let conditions = Conditions {
                delay: Duration::ZERO..=longest,
                loss: dice.pick(&[0.0, 0.03, 0.2]),
                duplication: 0.2,
            };
            detail = format!("and all others: {conditions:?}");
            tree.network().unwrap().set_conditions(conditions);
        }
        (Fault::ClockStep, _) => {
            let seconds = dice.pick(&[-3600, -2, 2, 3600]);
            detail = format!("by {seconds} s");
            world.clock_steps.update(|steps| steps + 1);
            tree.step_wall_clock(host, seconds).unwrap();
        }
        (Fault::Edit, _) => unreachable!("an edit needs the plan"),
    }
    world.count(&format!("faults: {fault:?}"));
    world.tell(format_args!("== {fault:?} {host} {detail}"));
}

/// Saves the next plan on `host`, whatever revision that has, so edits on the two sides of a cut compete.
async fn edit(world: &World, plan: &mut Plan, host: &str) {
    let view = world.tree.internals(host).unwrap().mesh.view();
    // A removed host may have been forgotten, and then nobody takes its edits.
    if view.topology.host(&host.into()).is_none() {
        return;
    }
    let mut next = plan.clone();
    (0..=world.dice.below(2)).for_each(|_| next.edit(&world.dice));
    match world.tree.edit(host, &next.text()).await {
        Ok(()) => {
            world.count("edits");
            let saved = world.tree.internals(host).unwrap().mesh.view().revision;
            world.disks.borrow_mut().edited(saved);
            world.tell(format_args!("== Edit on {host}\n{}", next.text()));
            *plan = next;
        }
        Err(refusal) => {
            world.count("edits refused");
            return world.tell(format_args!("== Edit refused on {host}: {refusal}"));
        }
    }
    let waiting: Vec<_> = world
        .stopped()
        .filter(|host| plan.hosts.contains(host) && world.dice.chance(0.7))
        .collect();
    for host in waiting {
        start(world, host).await;
    }
}

async fn mend_something(world: &World) {
    let dice = &world.dice;
    let paused = dice.pick_any(world.paused.borrow().iter().copied());
    let full = dice.pick_any(world.disks.borrow().full.iter().copied());
    if let Some(host) = full.filter(|_| dice.chance(0.4)) {
        return make_room(world, host);
    }
    match (dice.pick_any(world.stopped()), paused) {
        (Some(host), _) if dice.chance(0.7) => start(world, host).await,
        (_, Some(host)) if dice.chance(0.7) => resume(world, host),
        _ if dice.chance(0.5) => heal(world),
        _ => {}
    }
}

/// Ends every fault, and starts those of `hosts` that have stopped.
pub async fn mend_all(world: &World, hosts: &[&str]) {
    heal(world);
    for host in world.paused.take() {
        resume(world, host);
    }
    let full = world.disks.borrow().full.clone();
    full.into_iter().for_each(|host| make_room(world, host));
    for host in Vec::from_iter(world.stopped().filter(|host| hosts.contains(host))) {
        start(world, host).await;
    }
}

fn make_room(world: &World, host: &'static str) {
    disks::set_full(world, host, false);
    world.tell(format_args!("== Room on {host}"));
}

pub async fn start(world: &World, host: &'static str) {
    let outcome = world.tree.start(host).await;
    site::start(world, host);
    world.tell(format_args!("== Start {host}: {outcome:?}"));
}

fn resume(world: &World, host: &str) {
    world.tree.resume(host).unwrap();
    world.paused.borrow_mut().remove(host);
    world.tell(format_args!("== Resume {host}"));
}

pub fn heal(world: &World) {
    world.tree.heal();
    world.cuts.take();
    world.tell("== Heal");
}
