//! The seeded simulation: crashes, pauses, cuts, loss, duplication, delay, clock steps, bad disks and edits,
//! against location, registry and documents together.
//!
//! `WORLDTREE_SEEDS=0..200` picks the seeds, and `WORLDTREE_SEEDS=17` replays one with its story.
//! Each runs in a process of its own, because tokio keeps a counter per process that decides
//! which branch of a `select!` goes first.

mod disks;
mod drills;
mod entropy;
mod faults;
mod findings;
mod leases;
mod load;
mod model;
mod plan;
mod recovery;
mod service;
mod site;
mod site_model;
mod tuple_model;
mod tuples;
mod world;

use std::io::{Read, Seek};
use std::ops::Range;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::world::Outcome;

const SEEDS: &str = "WORLDTREE_SEEDS";
const DEFAULT_SEEDS: Range<u64> = 0..16;
/// Set for the process that runs one seed.
const CHILD: &str = "WORLDTREE_SIMULATED_SEED";
/// Starts the line on which that process reports.
const MARK: &str = "outcome: ";
/// A seed takes about a second, so one that takes this long spins without letting time pass.
const STUCK_AFTER: Duration = Duration::from_secs(180);

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var(SEEDS) else {
        return DEFAULT_SEEDS;
    };
    let number = |text: &str| {
        text.trim()
            .parse()
            .unwrap_or_else(|_| panic!("{SEEDS} is one seed or a range such as 0..200"))
    };
    match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Runs one seed in a new process. Gives its outcome and all that it printed.
fn run_apart(seed: u64) -> (Outcome, String) {
    let mut output = tempfile::tempfile().unwrap();
    // The site's files. In memory, where the system has such a place, they are synced at no cost.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let folder = folder.unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args([
            "--exact",
            "simulation::faults_and_edits_lose_nothing",
            "--nocapture",
        ])
        .env(CHILD, seed.to_string())
        .env("TMPDIR", folder.path())
        .stdout(output.try_clone().unwrap())
        .stderr(output.try_clone().unwrap())
        .spawn()
        .unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > STUCK_AFTER {
            child.kill().unwrap();
        }
        std::thread::sleep(Duration::from_millis(2) + start.elapsed() / 50);
    }
    let mut printed = String::new();
    output
        .rewind()
        .and_then(|()| output.read_to_string(&mut printed))
        .unwrap();
    let reported = printed
        .lines()
        .find_map(|line| serde_json::from_str(line.split_once(MARK)?.1).ok());
    let unfinished = || Outcome {
        violations: vec!["the run crashed or hung".into()],
        ..Outcome::default()
    };
    (reported.unwrap_or_else(unfinished), printed)
}

fn run_here(seed: u64) {
    let thread = std::thread::Builder::new()
        .stack_size(8 << 20)
        .spawn(move || {
            entropy::pin(seed);
            worldtree::testing::run(world::simulate(seed))
        });
    let outcome = thread.unwrap().join().unwrap();
    println!("{MARK}{}", serde_json::to_string(&outcome).unwrap());
}

#[test]
fn faults_and_edits_lose_nothing() {
    if let Ok(seed) = std::env::var(CHILD) {
        return run_here(seed.parse().unwrap());
    }
    let seeds = seeds();
    let (next, outcomes) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|seed| *seed < seeds.end)
        {
            let (outcome, printed) = run_apart(seed);
            if seeds.end - seeds.start == 1 {
                println!("{printed}");
            }
            if let Some(violation) = outcome.violations.first() {
                println!("{SEEDS}={seed} fails: {violation}");
            }
            outcomes.lock().push((seed, outcome));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let outcomes = outcomes.into_inner();
    assert!(!outcomes.is_empty(), "{SEEDS} names no seed");
    println!(
        "{}",
        world::summary(outcomes.iter().map(|(_, outcome)| outcome))
    );
    let failed: Vec<_> = outcomes
        .iter()
        .filter(|(_, outcome)| !outcome.violations.is_empty())
        .map(|(seed, _)| seed)
        .collect();
    assert!(
        failed.is_empty(),
        "these seeds fail; replay one with {SEEDS}=SEED: {failed:?}"
    );
}

#[test]
#[cfg_attr(
    not(target_os = "linux"),
    ignore = "the libraries' randomness is pinned only on Linux"
)]
fn a_seed_replays_message_for_message() {
    let [first, again, other] = [1, 1, 2].map(|seed| run_apart(seed).0.trace);
    assert_eq!(first, again);
    assert_ne!(first, other);
}
