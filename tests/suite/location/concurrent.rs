//! Concurrent updates and lookups, with every message delayed at random, against a plain map.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use worldtree_mesh::{Fate, Seen};

use super::*;

const OBJECTS: usize = 3;
const STEPS: usize = 25;

/// The life of one address, in ticks of a counter that every start and end of a call advances.
#[derive(Debug, Clone)]
struct Life {
    object: usize,
    leaf: &'static str,
    marked: bool,
    inserted: Option<u64>,
    removal_began: Option<u64>,
    removed: Option<u64>,
    /// Disabled, but not deleted.
    lingers: bool,
}

struct Run {
    client: Client,
    random: RefCell<StdRng>,
    tick: Cell<u64>,
    lives: RefCell<BTreeMap<String, Life>>,
    /// The objects that have a mover, from the tick on which it first had an address.
    moving_since: RefCell<BTreeMap<usize, u64>>,
    writers: Cell<usize>,
}

impl Run {
    fn tick(&self) -> u64 {
        self.tick.replace(self.tick.get() + 1)
    }

    fn draw(&self, below: usize) -> usize {
        self.random.borrow_mut().random_range(0..below)
    }

    async fn rest(&self) {
        // Now and then long enough for a take-over.
        let most = if self.draw(6) == 0 { 700 } else { 20 };
        tokio::time::sleep(Duration::from_millis(self.draw(most) as u64)).await;
    }

    fn conceive(&self, object: usize, leaves: &[&'static str]) -> (String, Life) {
        let leaf = *leaves.choose(&mut *self.random.borrow_mut()).unwrap();
        let marked = self.draw(2) == 0;
        let life = Life {
            object,
            leaf,
            marked,
            inserted: None,
            removal_began: None,
            removed: None,
            lingers: false,
        };
        let address = format!("address{}", self.tick());
        self.lives
            .borrow_mut()
            .insert(address.clone(), life.clone());
        (address, life)
    }

    fn note(&self, address: &str, change: impl FnOnce(&mut Life, u64)) {
        change(
            self.lives.borrow_mut().get_mut(address).unwrap(),
            self.tick(),
        );
    }

    async fn insert(&self, object: usize, leaves: &[&'static str]) -> (String, Life) {
        let (address, life) = self.conceive(object, leaves);
        self.client
            .insert(&object.to_string(), &address, life.leaf)
            .properties(map(&life))
            .await
            .unwrap();
        self.note(&address, |life, now| life.inserted = Some(now));
        (address, life)
    }

    /// Has a live address at all times.
    async fn mover(&self, object: usize) {
        let leaves = &LEAVES[..[2, 4, 8][self.draw(3)]];
        let mut old = self.insert(object, leaves).await;
        self.moving_since.borrow_mut().insert(object, self.tick());
        for _ in 0..STEPS {
            self.rest().await;
            let new = self.conceive(object, leaves);
            self.note(&old.0, |life, now| life.removal_began = Some(now));
            let moving = self.client.move_completed(
                &object.to_string(),
                (&old.0, old.1.leaf),
                (&new.0, new.1.leaf),
            );
            moving.properties(map(&new.1)).await.unwrap();
            self.note(&old.0, |life, now| life.removed = Some(now));
            self.note(&new.0, |life, now| life.inserted = Some(now));
            old = new;
        }
        self.writers.set(self.writers.get() - 1);
    }

    /// Comes and goes, sometimes by way of being disabled.
    async fn replica(&self, object: usize) {
        for _ in 0..STEPS / 2 {
            let (address, Life { leaf, .. }) = self.insert(object, &LEAVES).await;
            self.rest().await;
            self.note(&address, |life, now| life.removal_began = Some(now));
            let fate = self.draw(12);
            if fate < 4 {
                self.client
                    .will_move(&object.to_string(), &address, leaf)
                    .await
                    .unwrap();
                self.note(&address, |life, now| {
                    (life.removed, life.lingers) = (Some(now), fate == 0)
                });
                self.rest().await;
            }
            if fate > 0 {
                self.client
                    .delete(&object.to_string(), &address, leaf)
                    .await
                    .unwrap();
                self.note(&address, |life, now| {
                    life.removed = life.removed.or(Some(now))
                });
            }
            self.rest().await;
        }
        self.writers.set(self.writers.get() - 1);
    }

    async fn reader(&self) {
        while self.writers.get() > 0 {
            let (object, only_marked, all) =
                (self.draw(OBJECTS), self.draw(3) == 0, self.draw(3) == 0);
            let lookup = self
                .client
                .lookup(&object.to_string())
                .from(LEAVES[self.draw(LEAVES.len())]);
            let lookup = if only_marked {
                lookup.matching("1", "1")
            } else {
                lookup
            };
            let began = self.tick();
            let answer = lookup.limit(if all { 100 } else { 1 }).await.unwrap();
            self.judge(object, only_marked, all, began, &answer);
            tokio::time::sleep(Duration::from_millis(self.draw(60) as u64)).await;
        }
    }

    fn judge(&self, object: usize, only_marked: bool, all: bool, began: u64, answer: &Answer) {
        let (lives, found) = (self.lives.borrow(), addresses(answer));
        let wanted = |life: &Life| life.object == object && (life.marked || !only_marked);
        for address in &found {
            let life = &lives[*address];
            assert!(wanted(life), "{address} does not match: {life:?}");
            assert!(
                life.removed.is_none_or(|at| at > began),
                "{address} was gone: {life:?} {answer:?}"
            );
        }
        let stayed = |life: &Life| {
            life.inserted.is_some_and(|at| at < began) && life.removal_began.is_none()
        };
        for (address, life) in lives
            .iter()
            .filter(|(_, life)| wanted(life) && stayed(life))
        {
            let is_met = if all {
                found.contains(&address.as_str())
            } else {
                !found.is_empty()
            };
            assert!(
                is_met,
                "{address} stayed live but was missed: {life:?} {answer:?}"
            );
        }
        let moves = self
            .moving_since
            .borrow()
            .get(&object)
            .is_some_and(|since| *since < began);
        assert!(
            !moves || only_marked || !found.is_empty(),
            "the mover was missed: {answer:?}"
        );
    }

    /// Each pointer leads to a record, and the records hold each remaining address once.
    async fn check_at_rest(&self, tree: &Tree, hosts: &[&str]) {
        let topology = tree.internals("a").unwrap().mesh.view().topology.clone();
        let mut nodes_that_know = 0;
        for object in 0..OBJECTS {
            let records = records(tree, &object.to_string()).await;
            let fields = || records.iter().flat_map(|record| &record.fields);
            for field in fields().filter(|field| field.pointer) {
                assert!(
                    records
                        .iter()
                        .any(|record| record.domain == field.subdomain),
                    "a pointer dangles: {records:?}"
                );
            }
            let mut stored: Vec<_> = fields()
                .flat_map(|field| &field.addresses)
                .map(|a| a.address.to_string())
                .collect();
            stored.sort();
            let lives = self.lives.borrow();
            let left = || {
                lives.iter().filter(|(_, life)| {
                    life.object == object && (life.removed.is_none() || life.lingers)
                })
            };
            assert_eq!(
                stored,
                left()
                    .map(|(address, _)| address.clone())
                    .collect::<Vec<_>>()
            );
            let above = left()
                .flat_map(|(_, life)| topology.ancestry(topology.resolve(life.leaf).unwrap().id));
            nodes_that_know += above.map(|domain| domain.id).collect::<BTreeSet<_>>().len() as u64;
        }
        let kept: u64 = hosts
            .iter()
            .map(|host| tree.internals(host).unwrap().location.stats().records)
            .sum();
        assert_eq!(
            kept, nodes_that_know,
            "a node keeps a record that nothing leads to"
        );
    }
}

fn map(life: &Life) -> &'static str {
    if life.marked { "1" } else { "0" }
}

/// Returns how many take-overs there were.
fn run(layout: Layout, seed: u64) -> u64 {
    println!("{layout:?}, seed {seed}");
    testing::run(async {
        let tree = spawn(layout, &world("{threshold: 2s, settle_after: 300ms}"), seed).await;
        let hosts = if layout == Layout::OneHost {
            &["a"][..]
        } else {
            &["a", "b", "c"]
        };
        for host in hosts {
            let random = Mutex::new(StdRng::seed_from_u64(!seed));
            tree.internals(host)
                .unwrap()
                .mesh
                .tap(Arc::new(move |seen: Seen<'_>| {
                    let mut random = random.lock().unwrap();
                    let most = if random.random_range(0..8) == 0 {
                        60
                    } else {
                        3
                    };
                    let delay = Duration::from_millis(random.random_range(0..most));
                    if seen.kind.starts_with("location.") {
                        Fate::Delay(delay)
                    } else {
                        Fate::Deliver
                    }
                }));
        }
        let run = Run {
            client: tree.client(),
            random: RefCell::new(StdRng::seed_from_u64(seed)),
            tick: Cell::new(0),
            lives: RefCell::default(),
            moving_since: RefCell::default(),
            writers: Cell::new(6),
        };
        // Object 0 only moves, object 1 moves among replicas, and object 2 only has replicas.
        futures::join!(
            join_all([0, 1].map(|object| run.mover(object))),
            join_all([1, 1, 2, 2].map(|object| run.replica(object))),
            join_all((0..6).map(|_| run.reader())),
        );
        tree.advance(seconds(3)).await;
        run.check_at_rest(&tree, hosts).await;
        hosts
            .iter()
            .map(|host| tree.internals(host).unwrap().location.stats().take_overs)
            .sum()
    })
}

/// `WORLDTREE_CONCURRENT_SEEDS` runs more of them.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("WORLDTREE_CONCURRENT_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

#[test]
fn on_one_host() {
    assert!(
        seeds(16)
            .map(|seed| run(Layout::OneHost, seed))
            .sum::<u64>()
            > 0,
        "no take-over was exercised"
    );
}

#[test]
fn on_three_hosts() {
    assert!(
        seeds(4)
            .map(|seed| run(Layout::ThreeHosts, seed))
            .sum::<u64>()
            > 0,
        "no take-over was exercised"
    );
}
