//! The tree above the leaves is rebuilt, and a subtree that is cut off keeps working.

use std::sync::Arc;

use worldtree::testing::ErrorKind;
use worldtree_mesh::{Fate, Mesh, Seen};

use super::*;
use crate::panics::panic_once;

const TRANSATLANTIC: [&str; 4] = ["paris", "boston", "paris", "boston"];

fn split(test: impl AsyncFn(&Tree)) {
    testing::run(async { test(&spawn(Layout::ThreeHosts, &brisk_world(), 1).await).await });
}

#[test]
fn after_a_crash_of_every_host_the_tree_is_rebuilt_from_the_leaves() {
    in_each_layout(async |tree| {
        let client = tree.client();
        // More than one chunk's worth, so that the rebuild takes several.
        let inserts = (0..2500).map(|n| {
            client
                .insert(&format!("o{n}"), "one", ["paris", "boston"][n % 2])
                .into_future()
        });
        futures::future::try_join_all(inserts).await.unwrap();
        travel(&client, "plane", &TRANSATLANTIC).await;
        client.insert("laptop", "off", "rennes").await.unwrap();
        client.will_move("laptop", "off", "rennes").await.unwrap();
        let hosts: Vec<_> = ["a", "b", "c"]
            .into_iter()
            .filter(|host| tree.crash(host).is_ok())
            .collect();
        for host in hosts {
            tree.start(host).await.unwrap();
        }
        tree.ready().await.unwrap();
        tree.advance(seconds(6)).await;
        for n in 0..2500 {
            assert_eq!(nearest(&client, &format!("o{n}"), "glasgow").await, "one");
        }
        assert_eq!(nearest(&client, "plane", "glasgow").await, "boston");
        assert_eq!(nearest(&client, "laptop", "rennes").await, "");
        let unknown = client.lookup("unknown").from("paris").await.unwrap();
        assert_eq!(path(&unknown), ["paris", "france", "europe", "world"]);
    });
}

/// The next partition of this domain to send a signal panics.
fn arm_a_panic(mesh: &Mesh, domain: &str) {
    let id = mesh.view().topology.resolve(domain).unwrap().id;
    panic_once(mesh, move |seen| {
        seen.kind == "location.signal" && seen.from.is_some_and(|from| from.domain == id)
    });
}

#[test]
fn updates_that_wait_for_a_partition_when_it_ends_go_to_the_next() {
    testing::run(async {
        let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
        let (client, mesh) = (tree.client(), tree.internals("a").unwrap().mesh);
        arm_a_panic(&mesh, "paris");
        let inserts = ["a", "b", "c"].map(|name| client.insert(name, name, "paris").into_future());
        futures::future::try_join_all(inserts).await.unwrap();
        assert_eq!(mesh.census()["partition"].panics, 1);
        assert_eq!(nearest(&client, "c", "boston").await, "c");
    });
}

#[test]
fn a_partition_that_panics_is_started_again_and_rebuilt() {
    for victim in ["london", "uk", "europe", "world"] {
        testing::run(async {
            let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
            let (client, mesh) = (tree.client(), tree.internals("a").unwrap().mesh);
            travel(&client, "van", &["paris", "london", "paris", "london"]).await;
            client.insert("db", "one", "london").await.unwrap();

            arm_a_panic(&mesh, victim);
            let _unsure = client.insert("db", "two", "london").properties("1").await;
            assert_eq!(mesh.census()["partition"].panics, 1);

            assert_eq!(nearest(&client, "db", "boston").await, "one");
            assert_eq!(nearest(&client, "van", "boston").await, "london");
            client.delete("van", "london", "london").await.unwrap();
            assert_eq!(nearest(&client, "van", "boston").await, "");
            assert_eq!(records(&tree, "db").await.len(), 4);
        });
    }
}

#[test]
fn a_cut_off_subtree_finds_its_objects_and_takes_updates() {
    split(async |tree| {
        let (outside, inside) = (tree.client(), tree.client_of("c").unwrap());
        travel(&outside, "plane", &TRANSATLANTIC).await;
        outside.insert("db", "europe", "paris").await.unwrap();
        assert_eq!(stored_at(&outside, "plane").await, "world");

        tree.isolate("c").unwrap();
        assert_eq!(nearest(&inside, "plane", "seattle").await, "boston");
        inside.insert("new", "one", "seattle").await.unwrap();
        assert_eq!(nearest(&inside, "new", "boston").await, "one");
        let unknown_inside = inside.lookup("db").from("boston").await.unwrap_err();
        assert_eq!(unknown_inside.unreachable(), ["world"]);
        let unknown_outside = outside.lookup("new").from("paris").await.unwrap_err();
        assert_eq!(unknown_outside.kind(), ErrorKind::Unavailable);
        assert!(
            unknown_outside
                .unreachable()
                .contains(&"world/america".to_owned())
        );

        tree.heal();
        tree.advance(seconds(10)).await;
        let found = outside.lookup("new").from("paris").await.unwrap();
        assert_eq!(
            path(&found),
            ["paris", "france", "europe", "world", "america", "seattle"]
        );
        assert_eq!(nearest(&outside, "unknown", "paris").await, "");
    });
}

#[test]
fn a_stable_location_never_serves_what_a_cut_off_leaf_has_deleted() {
    let cuts: [fn(&Tree); 3] = [
        |tree| tree.isolate("c").unwrap(),
        |tree| {
            ["a", "b"]
                .iter()
                .for_each(|host| tree.cut_one_way("c", host).unwrap())
        },
        |tree| {
            ["a", "b"]
                .iter()
                .for_each(|host| tree.cut_one_way(host, "c").unwrap())
        },
    ];
    for cut in cuts {
        split(async |tree| {
            let outside = tree.client();
            travel(&outside, "plane", &TRANSATLANTIC).await;
            cut(tree);
            let began = tokio::time::Instant::now();
            tree.client_of("c")
                .unwrap()
                .delete("plane", "boston", "boston")
                .await
                .unwrap();
            assert!(began.elapsed() <= seconds(5));
            let stale = outside.lookup("plane").from("paris").await;
            assert_eq!(stale.unwrap_err().kind(), ErrorKind::Unavailable);
            tree.heal();
            tree.advance(seconds(10)).await;
            assert_eq!(records(tree, "plane").await, []);
        });
    }
}

#[test]
fn a_delete_during_a_cut_is_gone_everywhere_and_never_returns() {
    split(async |tree| {
        let third = tree.client_of("c").unwrap();
        tree.client().insert("db", "one", "rennes").await.unwrap();
        assert_eq!(nearest(&third, "db", "boston").await, "one");
        tree.isolate("c").unwrap();
        tree.client_of("b")
            .unwrap()
            .delete("db", "one", "rennes")
            .await
            .unwrap();
        tree.advance(seconds(10)).await;
        tree.heal();
        tree.advance(seconds(10)).await;
        for leaf in LEAVES {
            assert_eq!(nearest(&third, "db", leaf).await, "");
        }
    });
}

#[test]
fn a_frozen_host_delays_only_the_requests_that_need_it() {
    split(async |tree| {
        let client = tree.client();
        client.insert("db", "one", "rennes").await.unwrap();
        tree.pause("c").unwrap();
        for round in 0..10 {
            let began = tokio::time::Instant::now();
            client
                .insert(&format!("o{round}"), "two", "glasgow")
                .await
                .unwrap();
            assert_eq!(
                nearest(&client, &format!("o{round}"), "amsterdam").await,
                "two"
            );
            assert!(began.elapsed() < Duration::from_millis(100));
            tree.advance(Duration::from_millis(500)).await;
        }
        assert_eq!(
            nearest(&client, "db", "boston").await,
            "one",
            "a client whose own leaf is down"
        );
    });
}

#[test]
fn a_move_to_a_leaf_that_does_not_answer_still_deletes_the_old_address() {
    testing::run(async {
        let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
        let (client, mesh) = (tree.client(), tree.internals("a").unwrap().mesh);
        client.insert("laptop", "old", "paris").await.unwrap();
        let slow = mesh.view().topology.resolve("boston").unwrap().id;
        mesh.tap(Arc::new(move |seen: Seen<'_>| {
            let is_slow =
                seen.kind == "location.update" && seen.to.domain == slow && !seen.is_reply;
            if is_slow {
                Fate::Delay(seconds(8))
            } else {
                Fate::Deliver
            }
        }));
        let moving = client
            .move_completed("laptop", ("old", "paris"), ("new", "boston"))
            .into_future();
        let (moved, ()) = futures::join!(moving, async {
            tree.advance(seconds(5)).await;
            assert_eq!(nearest(&client, "laptop", "paris").await, "old");
            tree.advance(seconds(2)).await;
            assert_eq!(nearest(&client, "laptop", "paris").await, "");
        });
        moved.unwrap();
        assert_eq!(nearest(&client, "laptop", "paris").await, "new");
    });
}
