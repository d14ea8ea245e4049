//! The time for a lookup and for an update, each just within and just past.

use std::sync::Arc;

use tokio::time::Instant;
use worldtree::testing::ErrorKind;
use worldtree_location::{Address, Caller, Location, Place, Probe, Registration, Target};
use worldtree_mesh::{Fate, Seen};
use worldtree_topology::DomainId;

use super::*;

/// Runs this tree with one object in Rome. The mail of one kind takes the milliseconds that `delay` gives its domain.
async fn slowed(
    tree: &str,
    kind: &'static str,
    delay: impl Fn(&str) -> u64 + Send + Sync + 'static,
) -> Tree {
    let text = format!("version: 1\nhosts: {{a: {{api: 127.0.0.1:7400}}}}\ntree: {tree}");
    let tree = Tree::spawn(&text).await.unwrap();
    tree.client().insert("db", "one", "rome").await.unwrap();
    let mesh = tree.internals("a").unwrap().mesh;
    let topology = mesh.view().topology.clone();
    mesh.tap(Arc::new(move |seen: Seen<'_>| {
        match topology.domain(seen.to.domain) {
            Some(to) if seen.kind == kind && !seen.is_reply => {
                Fate::Delay(Duration::from_millis(delay(&to.name)))
            }
            _ => Fate::Deliver,
        }
    }));
    tree
}

#[test]
fn a_lookup_has_five_seconds_and_ten_if_the_clients_leaf_is_silent() {
    let deep = "{world: {children: {europe: {children: {paris, rome}}}}}";
    for (tree, from, slow, limit) in [("{rome}", "rome", "rome", 5), (deep, "paris", "europe", 10)]
    {
        for (delay, refusal) in [(4990, None), (5010, Some(ErrorKind::Unavailable))] {
            testing::run(async {
                let delay = move |domain: &str| match domain {
                    _ if domain == slow => delay,
                    "rome" => 0,
                    _ => 60_000,
                };
                let tree = slowed(tree, "location.lookup", delay).await;
                let began = Instant::now();
                let answer = tree.client().lookup("db").from(from).await;
                let found = answer.map(|answer| addresses(&answer).concat());
                assert_eq!(
                    found.map_err(|error| error.kind()),
                    refusal.map_or(Ok("one".into()), Err)
                );
                assert!(began.elapsed().abs_diff(seconds(limit)) <= Duration::from_millis(10));
            });
        }
    }
}

#[test]
fn an_update_has_ten_seconds_and_may_take_effect_later() {
    for (delay, refusal) in [(9990, None), (10_010, Some(ErrorKind::Unavailable))] {
        testing::run(async {
            let tree = slowed("{rome}", "location.update", move |_| delay).await;
            let inserted = tree.client().insert("web", "two", "rome").await;
            assert_eq!(inserted.err().map(|error| error.kind()), refusal);
            tree.advance(seconds(1)).await;
            assert_eq!(nearest(&tree.client(), "web", "rome").await, "two");
        });
    }
}

#[test]
fn the_search_for_a_nearer_address_has_one_second() {
    let world = "{world: {children: {
  cairo: {at: [30.0, 31.2]},
  asia: {children: {haifa: {at: [32.8, 35.0]}, delhi: {at: [28.6, 77.2]}}},
  europe: {children: {rome: {at: [41.9, 12.5]}, oslo: {at: [59.9, 10.8]}}}}}}";
    for (delay, expected) in [(990, "one"), (1010, "far")] {
        testing::run(async {
            let delay = move |domain: &str| if domain == "europe" { delay } else { 0 };
            let tree = slowed(world, "location.lookup", delay).await;
            tree.client().insert("db", "far", "delhi").await.unwrap();
            assert_eq!(nearest(&tree.client(), "db", "cairo").await, expected);
        });
    }
}

/// Runs a test on a virtual clock, with a check whose server never answers.
fn with_hanging_check(test: impl AsyncFnOnce(Location, Probe)) {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    worldtree_mesh::memory::on_virtual_clock_with_sockets(async {
        let world = format!(
            "version: 1\nhosts: {{a: {{api: 127.0.0.1:7400}}}}\ntree: {{rome}}\noutbound: {{allow: ['{address}']}}"
        );
        let tree = Tree::spawn(&world).await.unwrap();
        let check = Probe {
            target: Target::Http(format!("http://{address}/")),
            interval: seconds(3600),
            timeout: seconds(3600),
            options: Default::default(),
        };
        test(tree.internals("a").unwrap().location, check).await;
    });
}

/// Gives the seconds after which the insert says that its address is disabled.
async fn insert_waits(location: Location, check: Probe, object: usize, ttl: Option<u64>) -> u64 {
    let new = Registration {
        place: Place {
            leaf: DomainId::of_leaf("rome"),
            address: Address::parse("a").unwrap(),
        },
        properties: Default::default(),
        ttl: ttl.map(seconds),
        check: Some(check),
        labels: None,
    };
    let caller = Caller {
        identity: None,
        admin: true,
    };
    let (handle, began) = (object.to_string().parse().unwrap(), Instant::now());
    assert!(
        location
            .insert(&caller, handle, new)
            .await
            .unwrap()
            .disabled
    );
    began.elapsed().as_secs()
}

#[test]
fn an_insert_waits_for_its_first_try_20_seconds_or_half_its_ttl() {
    with_hanging_check(async |location, check| {
        for (object, ttl, wait) in [(0, None, 20), (1, Some(42), 20), (2, Some(38), 19)] {
            assert_eq!(
                insert_waits(location.clone(), check.clone(), object, ttl).await,
                wait
            );
        }
    });
}

#[test]
fn no_more_than_16_384_inserts_wait_for_a_first_try() {
    with_hanging_check(async |location, check| {
        let insert =
            |n: usize| actix::spawn(insert_waits(location.clone(), check.clone(), n % 128, None));
        let waiting = Vec::from_iter((0..16_384).map(insert));
        tokio::time::sleep(seconds(2)).await;
        assert_eq!(insert(0).await.unwrap(), 0);
        assert!(waiting.iter().all(|insert| !insert.is_finished()));
    });
}
