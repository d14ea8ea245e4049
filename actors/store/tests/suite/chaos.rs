//! Seeded runs that mix crashes, pauses, cuts, loss and edits, then heal and demand convergence.
//!
//! `WORLDTREE_SEEDS=FIRST..END` chooses other seeds.

use std::time::Duration;

use worldtree_mesh::memory::Conditions;
use worldtree_store::{ShardState, Store};
use worldtree_topology::stable_hash;

use crate::cluster::{Cluster, name, on_virtual_clock, pass, topology};
use crate::load::Load;

const HOSTS: &str = "abcd";

struct Dice(u64);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        self.0 = stable_hash(&self.0.to_be_bytes());
        choices[(self.0 % choices.len() as u64) as usize]
    }

    fn leaves(&mut self) -> String {
        let (hosts, copies) = self.pick(&[
            ("a", 1),
            ("b, c", 1),
            ("d", 1),
            ("a, b, c", 3),
            ("b, c, d", 3),
            ("a, b, c, d", 3),
        ]);
        format!(
            "london: {{hosts: [{hosts}], copies: {copies}, partitions: {}}}",
            self.pick(&[1, 1, 2, 3])
        )
    }
}

fn disturb(cluster: &Cluster, dice: &mut Dice, frozen: &mut Option<char>) {
    let hosts: Vec<char> = HOSTS.chars().collect();
    let (network, host, other) = (&cluster.network, dice.pick(&hosts), dice.pick(&hosts));
    let is_running = cluster.running().contains_key(&host);
    match dice.pick(&[0, 0, 0, 1, 2, 2, 3, 4, 5, 6, 7, 8]) {
        0 if is_running && *frozen != Some(host) => {
            cluster.edit(host, topology(HOSTS, &dice.leaves()))
        }
        1 if cluster.running().len() > 2 => cluster.crash(host),
        3 if host != other => network.cut(&name(host), &name(other)),
        4 if host != other => network.cut_one_way(&name(host), &name(other)),
        5 => {
            let delay = Duration::from_millis(1)..=Duration::from_millis(dice.pick(&[5, 50, 400]));
            network.set_conditions(Conditions {
                delay,
                loss: dice.pick(&[0.0, 0.02, 0.2]),
                duplication: 0.1,
            });
        }
        6 => match frozen.take() {
            Some(host) => network.resume(&name(host)),
            None => network.pause(&name(*frozen.insert(host))),
        },
        7 | 8 => network.heal(),
        _ => cluster.start(host),
    }
}

async fn run(seed: u64) {
    let (cluster, mut dice, mut frozen) = (Cluster::empty(seed), Dice(seed), None);
    let file = topology(HOSTS, &dice.leaves());
    HOSTS
        .chars()
        .for_each(|host| cluster.start_with(host, file.clone()));
    cluster.settle().await;
    let ballast = cluster
        .add_ballast("london", dice.pick(&[10, 10, 600]), 1)
        .await;
    let load = Load::start(&cluster, "abcda", 0.05);
    pass(0.5).await;
    for _ in 0..24 {
        disturb(&cluster, &mut dice, &mut frozen);
        pass(dice.pick(&[0.01, 0.05, 0.2, 0.4, 1.0, 2.5])).await;
    }
    cluster.network.heal();
    frozen
        .into_iter()
        .for_each(|host| cluster.network.resume(&name(host)));
    HOSTS
        .chars()
        .filter(|host| !cluster.running().contains_key(host))
        .for_each(|host| cluster.start(host));
    pass(3.0).await;
    cluster.settle().await;
    pass(1.0).await;
    load.finish().await;
    cluster.settle().await;
    assert!(cluster.ballast("london").await == ballast);
    let is_tidy = |store: &Store| {
        store
            .shards()
            .iter()
            .all(|shard| matches!(shard.state, ShardState::Serving | ShardState::Following))
    };
    cluster
        .until("no leftover copies", || {
            cluster.running().values().all(is_tidy)
        })
        .await;
}

#[test]
fn nothing_is_lost_or_served_twice() {
    let seeds = std::env::var("WORLDTREE_SEEDS").unwrap_or("0..12".into());
    let (first, end) = seeds
        .split_once("..")
        .expect("WORLDTREE_SEEDS is FIRST..END");
    let fails = |seed: &u64| std::panic::catch_unwind(|| on_virtual_clock(run(*seed))).is_err();
    let failed: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap())
        .filter(fails)
        .collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
