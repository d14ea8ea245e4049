//! How long inserts wait when a host ends, whichever leaves and interior partitions it had.

use std::cell::Cell;

use futures::future::join;
use tokio::time::Instant;

use super::*;

const WORLD: &str = "version: 1
hosts:
  a: {api: 127.0.0.1:7400, mesh: 127.0.0.1:7440}
  b: {api: 127.0.0.1:7401, mesh: 127.0.0.1:7441}
  c: {api: 127.0.0.1:7402, mesh: 127.0.0.1:7442}
tree:
  world:
    hosts: [a, b, c]
    partitions: 3
    children:
      europe: {partitions: 2, children: {london: {copies: 3, partitions: 3}}}
      rome: {copies: 3}";

/// Ends each host in turn, and gives the longest that one of eight writers went without a success.
fn longest_wait(end: impl AsyncFn(&Tree, &str)) -> Duration {
    let longest = Cell::new(Duration::ZERO);
    testing::run(async {
        let tree = Tree::spawn_hosts(WORLD, 1).await.unwrap();
        for (victim, other) in [("a", "b"), ("b", "c"), ("c", "a")] {
            tree.advance(seconds(8)).await;
            let (client, done) = (tree.client_of(other).unwrap(), Cell::new(false));
            let write = async |writer: usize| {
                let mut last = Instant::now();
                for number in (0..).take_while(|_| !done.get()) {
                    let handle = format!("{victim}-{writer}-{number}");
                    let is_stored = client.insert(&handle, "here", "london").await.is_ok();
                    longest.set(longest.get().max(last.elapsed()));
                    if is_stored {
                        last = Instant::now();
                    }
                    tree.advance(Duration::from_millis(50)).await;
                }
            };
            let fault = async {
                end(&tree, victim).await;
                tree.advance(seconds(3)).await;
                done.set(true);
            };
            join(fault, futures::future::join_all((0..8).map(write))).await;
            tree.start(victim).await.unwrap();
        }
    });
    longest.get()
}

#[test]
fn after_a_crash_the_election_and_the_promises_run_out_together() {
    let wait = longest_wait(async |tree, host| tree.crash(host).unwrap());
    assert!(wait < Duration::from_millis(1400), "{wait:?}");
}

#[test]
fn a_host_that_is_stopped_leaves_nothing_to_wait_for() {
    let wait = longest_wait(async |tree, host| tree.stop(host).await.unwrap());
    assert!(wait < Duration::from_millis(300), "{wait:?}");
}
