//! One run: a tree under load and faults, then its recovery, and the story of both.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use worldtree::testing::{Client, Tree};
use worldtree_documents::Documents;
use worldtree_topology::stable_hash;

use super::disks::Disks;
use super::model::Model;
use super::plan::{HOSTS, Plan};
use super::site_model::SiteModel;
use super::tuple_model::TupleModel;
use super::{drills, faults, load, recovery, site, tuples};

/// Longer than an election, a failover and a lease of the tree above, one after the other.
const STORM: Duration = Duration::from_secs(12);

/// What a run reports.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub violations: Vec<String>,
    /// A hash of the story and of every message between hosts, with their times.
    pub trace: u64,
    pub counts: BTreeMap<String, u64>,
    /// Virtual milliseconds.
    pub timings: BTreeMap<String, u64>,
}

pub struct Dice(RefCell<SmallRng>);

impl Dice {
    pub fn below(&self, count: usize) -> usize {
        self.0.borrow_mut().random_range(0..count)
    }

    pub fn chance(&self, chance: f64) -> bool {
        self.0.borrow_mut().random_bool(chance)
    }

    pub fn millis(&self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.0.borrow_mut().random_range(range))
    }

    pub fn pick<T: Copy>(&self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    pub fn pick_any<T: Copy>(&self, items: impl Iterator<Item = T>) -> Option<T> {
        let items: Vec<T> = items.collect();
        (!items.is_empty()).then(|| self.pick(&items))
    }

    /// At least one.
    pub fn some_of<T: Copy>(&self, items: &[T]) -> Vec<T> {
        let mask = 1 + self.below((1 << items.len()) - 1);
        items
            .iter()
            .enumerate()
            .filter(|(index, _)| mask >> index & 1 == 1)
            .map(|(_, item)| *item)
            .collect()
    }
}

pub struct World {
    pub tree: Tree,
    pub dice: Dice,
    pub model: RefCell<Model>,
    pub tuples: RefCell<TupleModel>,
    pub watched: RefCell<Option<tuples::Watched>>,
    pub site: RefCell<SiteModel>,
    /// Of each host's latest start.
    pub documents: RefCell<BTreeMap<&'static str, Documents>>,
    pub paused: RefCell<BTreeSet<&'static str>>,
    /// From which host to which nothing passes.
    pub cuts: RefCell<BTreeSet<(&'static str, &'static str)>>,
    pub disks: RefCell<Disks>,
    pub clock_steps: Cell<u32>,
    outcome: RefCell<Outcome>,
    start: Instant,
}

impl World {
    /// The hosts that run and are not paused.
    pub fn awake(&self) -> impl Iterator<Item = &'static str> {
        HOSTS.into_iter().filter(|host| {
            self.tree.internals(host).is_ok() && !self.paused.borrow().contains(host)
        })
    }

    /// The hosts that a topology has named, and that do not run.
    pub fn stopped(&self) -> impl Iterator<Item = &'static str> {
        HOSTS
            .into_iter()
            .filter(|host| self.tree.client_of(host).is_ok() && self.tree.internals(host).is_err())
    }

    pub fn client(&self, host: &str) -> Client {
        self.tree.client_of(host).unwrap()
    }

    pub fn tell(&self, event: impl Display) {
        let line = format!("{:7.3} {event}", self.start.elapsed().as_secs_f64());
        let trace = &mut self.outcome.borrow_mut().trace;
        *trace = trace.rotate_left(1) ^ stable_hash(line.as_bytes());
        println!("{line}");
    }

    pub fn violate(&self, violation: impl Display) {
        self.tell(format_args!("VIOLATION: {violation}"));
        self.outcome
            .borrow_mut()
            .violations
            .push(violation.to_string());
    }

    pub fn count(&self, what: &str) {
        *self
            .outcome
            .borrow_mut()
            .counts
            .entry(what.to_owned())
            .or_default() += 1;
    }

    pub fn time(&self, what: &str, since: Instant) {
        self.tell(what);
        self.outcome
            .borrow_mut()
            .timings
            .insert(what.to_owned(), since.elapsed().as_millis() as u64);
    }
}

/// Stamps log lines as the story is stamped.
struct Since(Instant);

impl FormatTime for Since {
    fn format_time(&self, writer: &mut Writer<'_>) -> std::fmt::Result {
        write!(writer, "{:7.3}", self.0.elapsed().as_secs_f64())
    }
}

pub async fn simulate(seed: u64) -> Outcome {
    static PANICKED: AtomicBool = AtomicBool::new(false);
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICKED.store(true, Ordering::Relaxed);
        print_panic(panic);
    }));
    let start = Instant::now();
    if let Ok(filter) = EnvFilter::try_from_default_env() {
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_timer(Since(start))
            .with_ansi(false)
            .init();
    }

    let dice = Dice(RefCell::new(SmallRng::seed_from_u64(seed)));
    let plan = Plan::random(&dice);
    println!("{}", plan.text());
    let tree = Tree::spawn_hosts(&plan.text(), seed).await.unwrap();
    let world = Rc::new(World {
        tree,
        dice,
        model: RefCell::default(),
        tuples: RefCell::default(),
        watched: RefCell::default(),
        site: RefCell::new(SiteModel::new()),
        documents: RefCell::default(),
        paused: RefCell::default(),
        cuts: RefCell::default(),
        disks: RefCell::default(),
        clock_steps: Cell::new(0),
        outcome: RefCell::default(),
        start,
    });
    storm(&world, plan).await;

    if PANICKED.load(Ordering::Relaxed) {
        world.violate("a task panicked");
    }
    let (mut outcome, traffic) = (
        world.outcome.take(),
        world.tree.network().unwrap().traffic(),
    );
    outcome.trace ^= traffic.hash;
    outcome
        .counts
        .insert("messages between hosts".into(), traffic.messages);
    outcome
}

async fn storm(world: &Rc<World>, plan: Plan) {
    let (dice, first) = (&world.dice, plan.hosts[0]);
    let now = world.tree.internals(first).unwrap().mesh.clock().wall();
    let disk_delay = Duration::from_millis(dice.pick(&[0, 1, 10, 50]));
    site::prepare(world, now, disk_delay);
    world.awake().for_each(|host| site::start(world, host));
    if dice.chance(0.3) {
        tokio::task::spawn_local(tuples::watch(Rc::clone(world), dice.pick(&plan.hosts)));
    }
    if dice.chance(0.1)
        && let Err(violation) = drills::fill_a_leaders_disk(world).await
    {
        world.violate(violation);
    }
    let end = Instant::now() + STORM;
    let (requests, ..) = futures::join!(
        load::run(world, end),
        tuples::run(world, end),
        site::run(world, end),
        faults::run(world, plan, end)
    );
    recovery::run(world, requests).await;
}

/// The totals of many runs, and the spread of their timings.
pub fn summary<'a>(outcomes: impl ExactSizeIterator<Item = &'a Outcome>) -> String {
    let (seeds, mut trace) = (outcomes.len(), 0);
    let (mut counts, mut timings) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, Vec<u64>>::new());
    for outcome in outcomes {
        trace ^= outcome.trace;
        outcome
            .counts
            .iter()
            .for_each(|(what, count)| *counts.entry(what).or_default() += count);
        outcome
            .timings
            .iter()
            .for_each(|(what, millis)| timings.entry(what).or_default().push(*millis));
    }
    let mut text = format!("{seeds} seeds, trace {trace:016x}\n");
    counts
        .iter()
        .for_each(|(what, count)| writeln!(text, "{count:>10} {what}").unwrap());
    for (what, mut all) in timings {
        all.sort_unstable();
        let [median, high, most] =
            [50, 99, 100].map(|percent| all[(all.len() - 1) * percent / 100]);
        writeln!(
            text,
            "{what}: median {median} ms, 99% {high} ms, most {most} ms ({} runs)",
            all.len()
        )
        .unwrap();
    }
    text
}
