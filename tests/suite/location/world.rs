//! How near the answers are, by round trips measured between 244 cities.

use std::collections::HashMap;
use std::fs::{File, read_to_string};
use std::path::PathBuf;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use worldtree_topology::Topology;

use super::*;

const OBJECTS: usize = 100;
const REPLICAS: usize = 10;

fn folder() -> PathBuf {
    PathBuf::from(std::env::var_os("WORLDTREE_TEST_DATA").expect("WORLDTREE_TEST_DATA is set"))
        .join("world")
}

fn load() -> (String, Vec<String>, HashMap<(String, String), f64>) {
    let folder = folder();
    let topology = read_to_string(folder.join("topology.yaml")).unwrap();
    let cities = Topology::parse(&topology)
        .unwrap()
        .leaves()
        .map(|leaf| leaf.name.clone())
        .collect();
    let mut table = csv::Reader::from_reader(flate2::read::GzDecoder::new(
        File::open(folder.join("rtt.csv.gz")).unwrap(),
    ));
    let rows = table
        .deserialize::<(String, String, f64)>()
        .map(Result::unwrap);
    (
        topology,
        cities,
        rows.map(|(from, to, ms)| ((from, to), ms)).collect(),
    )
}

#[test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
fn answers_are_nearly_as_near_as_the_best_replica() {
    assert!(
        detour_with(&format!(
            "location: {{round_trips: {:?}}}",
            folder().join("rtt.csv.gz")
        )) <= 1.2
    );
    assert!(detour_with("") <= 1.35);
}

fn detour_with(settings: &str) -> f64 {
    let (topology, cities, round_trips) = load();
    let topology = format!("{topology}\n{settings}");
    testing::run(async {
        let tree = Tree::spawn(&topology).await.unwrap();
        let (client, mut random) = (tree.client(), StdRng::seed_from_u64(1));
        let (mut best, mut by_distance, mut by_age) = (0.0, 0.0, 0.0);
        for handle in (0..OBJECTS).map(|number| number.to_string()) {
            let replicas: Vec<&String> = cities.sample(&mut random, REPLICAS).collect();
            for city in &replicas {
                client.insert(&handle, city, city).await.unwrap();
            }
            for from in &cities {
                let ms = |to: &str| round_trips.get(&(from.clone(), to.to_owned())).copied();
                let Some(all) = replicas
                    .iter()
                    .map(|to| ms(to))
                    .collect::<Option<Vec<f64>>>()
                else {
                    continue;
                };
                best += all.into_iter().fold(f64::INFINITY, f64::min);
                by_distance += ms(&nearest(&client, &handle, from).await).unwrap();
                by_age += ms(addresses(
                    &client
                        .lookup(&handle)
                        .from(from)
                        .prefer_stable()
                        .await
                        .unwrap(),
                )[0])
                .unwrap();
            }
        }
        println!(
            "round trip over the best: nearest {:.3}, stable {:.3}",
            by_distance / best,
            by_age / best
        );
        assert!(by_distance < by_age);
        by_distance / best
    })
}

#[test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
fn warm_caches_give_what_a_search_without_them_gives_after_each_new_replica() {
    let (topology, cities, _) = load();
    testing::run(async {
        let tree = Tree::spawn(&topology).await.unwrap();
        let bare = Tree::spawn(&(topology.clone() + "\nlocation: {cache: {entries: 0}}"))
            .await
            .unwrap();
        let mut random = StdRng::seed_from_u64(2);
        for handle in (0..5).map(|number| number.to_string()) {
            for city in cities.sample(&mut random, 2 * REPLICAS) {
                tree.client().insert(&handle, city, city).await.unwrap();
                bare.client().insert(&handle, city, city).await.unwrap();
                tree.advance(seconds(2)).await;
                for from in &cities {
                    let expected = nearest(&bare.client(), &handle, from).await;
                    assert_eq!(
                        nearest(&tree.client(), &handle, from).await,
                        expected,
                        "from {from}, after {city}"
                    );
                }
            }
        }
        assert!(tree.internals("local").unwrap().location.stats().cache_hits > 10_000);
    });
}
