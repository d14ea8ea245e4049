//! The location service, through the test library. Most tests run on one host and split over three.

mod answer_leases;
mod caches;
mod concurrent;
mod deadlines;
mod fail_over;
mod faults;
mod leases;
mod lookups;
mod nearness;
mod scaling;
mod scenarios;
mod stable;
mod watches;
mod world;

use std::time::Duration;

use worldtree::testing::{self, Answer, Client, Tree};
use worldtree_location::RecordView;

/// The paper's Europe and a little more. No subtree lies on one host alone, except America.
const WORLD: &str = "
version: 1
hosts:
  a: {api: 127.0.0.1:7400, mesh: 127.0.0.1:7447}
  b: {api: 127.0.0.1:7401, mesh: 127.0.0.1:7448}
  c: {api: 127.0.0.1:7402, mesh: 127.0.0.1:7449}
tree:
  world:
    hosts: [a, b]
    partitions: 3
    mobility: MOBILITY
    children:
      europe:
        hosts: [a]
        partitions: 2
        children:
          france:
            hosts: [b]
            children:
              paris: {at: [48.86, 2.35], hosts: [a]}
              rennes: {at: [48.11, -1.68]}
          uk:
            hosts: [b]
            children:
              london: {at: [51.51, -0.13], hosts: [c], partitions: 2}
              glasgow: {at: [55.86, -4.25]}
          netherlands:
            children:
              amsterdam: {at: [52.37, 4.90]}
              utrecht: {at: [52.09, 5.12], hosts: [b]}
      america:
        hosts: [c]
        children:
          boston: {at: [42.36, -71.06]}
          seattle: {at: [47.61, -122.33]}
";

const LEAVES: [&str; 8] = [
    "paris",
    "rennes",
    "london",
    "glasgow",
    "amsterdam",
    "utrecht",
    "boston",
    "seattle",
];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Layout {
    OneHost,
    ThreeHosts,
}

fn world(mobility: &str) -> String {
    WORLD.replace("MOBILITY", mobility)
}

fn brisk_world() -> String {
    world("{threshold: 10s, settle_after: 30s}")
}

async fn spawn(layout: Layout, topology: &str, seed: u64) -> Tree {
    if layout == Layout::OneHost {
        return Tree::spawn(topology).await.unwrap();
    }
    let tree = Tree::spawn_hosts(topology, seed).await.unwrap();
    // Until every subtree has vouched, lookups are right but take longer paths.
    tree.advance(seconds(6)).await;
    tree
}

fn in_each_layout_of(topology: &str, test: impl AsyncFn(&Tree)) {
    for layout in [Layout::OneHost, Layout::ThreeHosts] {
        println!("{layout:?}");
        testing::run(async { test(&spawn(layout, topology, 1).await).await });
    }
}

fn in_each_layout(test: impl AsyncFn(&Tree)) {
    in_each_layout_of(&brisk_world(), test);
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap()
}

fn addresses(answer: &Answer) -> Vec<&str> {
    answer
        .addresses
        .iter()
        .map(|found| found.address.as_str())
        .collect()
}

fn path(answer: &Answer) -> Vec<&str> {
    answer
        .visited
        .iter()
        .map(|domain| last_name(domain))
        .collect()
}

/// The one address that a lookup from `leaf` gives, or "" for none.
async fn nearest(client: &Client, handle: &str, leaf: &str) -> String {
    addresses(&client.lookup(handle).from(leaf).await.unwrap()).concat()
}

async fn stored_at(client: &Client, handle: &str) -> String {
    let answer = client.lookup(handle).from("seattle").await.unwrap();
    last_name(&answer.addresses[0].stored_at).to_owned()
}

/// Inserts the object at the first leaf and moves it along the others. Each address is its leaf's name.
async fn travel(client: &Client, handle: &str, route: &[&str]) {
    client.insert(handle, route[0], route[0]).await.unwrap();
    for hop in route.windows(2) {
        client
            .move_completed(handle, (hop[0], hop[0]), (hop[1], hop[1]))
            .await
            .unwrap();
    }
}

async fn records(tree: &Tree, handle: &str) -> Vec<RecordView> {
    tree.internals("a")
        .unwrap()
        .location
        .records(handle.parse().unwrap())
        .await
        .unwrap()
}
