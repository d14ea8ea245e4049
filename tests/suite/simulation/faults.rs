//! The storm. Each run has only some kinds of fault, so that the rare ones get room to do harm.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use worldtree_mesh::memory::Conditions;

use super::plan::Plan;
use super::site;
use super::world::World;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    CrashAll,
    Stop,
    Pause,
    Isolate,
    Cut,
    CutOneWay,
    BadLinks,
    ClockStep,
    Edit,
}

/// Those that have more to break are listed twice.
const FAULTS: [Fault; 12] = {
    use Fault::*;
    [
        Crash, Crash, CrashAll, Stop, Pause, Isolate, Cut, CutOneWay, BadLinks, ClockStep, Edit,
        Edit,
    ]
};

pub async fn run(world: &Rc<World>, mut plan: Plan, end: Instant) {
    let dice = &world.dice;
    let kinds = dice.some_of(&FAULTS);
    let longest_gap = dice.pick(&[600, 1500, 3000]);
    loop {
        sleep(dice.millis(1..longest_gap).min(end - Instant::now())).await;
        if Instant::now() >= end {
            return;
        }
        match dice.pick_any(world.awake()).filter(|_| dice.chance(0.5)) {
            Some(host) => strike(world, &mut plan, dice.pick(&kinds), host).await,
            None => mend_something(world).await,
        }
        site::observe(world);
    }
}

async fn strike(world: &Rc<World>, plan: &mut Plan, fault: Fault, host: &'static str) {
    let (tree, dice) = (&world.tree, &world.dice);
    let other = dice.pick_any(world.awake().filter(|other| *other != host));
    let mut detail = String::new();
    world
        .calm
        .update(|calm| calm && matches!(fault, Fault::Edit));
    match (fault, other) {
        (Fault::Crash, _) => tree.crash(host).unwrap(),
        (Fault::CrashAll, _) => world.awake().for_each(|host| tree.crash(host).unwrap()),
        (Fault::Stop, _) => tree.stop(host).await.unwrap(),
        (Fault::Pause, _) => {
            tree.pause(host).unwrap();
            world.paused.borrow_mut().insert(host);
        }
        (Fault::Isolate, _) => tree.isolate(host).unwrap(),
        (Fault::Cut | Fault::CutOneWay, None) => return,
        (Fault::Cut, Some(other)) => {
            detail = format!("and {other}");
            tree.cut(host, other).unwrap();
        }
        (Fault::CutOneWay, Some(other)) => {
            detail = format!("to {other}");
            tree.cut_one_way(host, other).unwrap();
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
        (Fault::Edit, _) => return edit(world, plan, host).await,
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
    match (dice.pick_any(world.stopped()), paused) {
        (Some(host), _) if dice.chance(0.7) => start(world, host).await,
        (_, Some(host)) if dice.chance(0.7) => resume(world, host),
        _ if dice.chance(0.5) => heal(world),
        _ => {}
    }
}

pub async fn start(world: &World, host: &'static str) {
    let outcome = world.tree.start(host).await;
    site::start(world, host);
    world.tell(format_args!("== Start {host}: {outcome:?}"));
}

pub fn resume(world: &World, host: &str) {
    world.tree.resume(host).unwrap();
    world.paused.borrow_mut().remove(host);
    world.tell(format_args!("== Resume {host}"));
}

pub fn heal(world: &World) {
    world.tree.heal();
    world.tell("== Heal");
}
