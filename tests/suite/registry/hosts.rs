//! Queries, copies and handover across three hosts, on a virtual clock.

use std::sync::Arc;
use std::time::Duration;

use worldtree::testing::{self, Client, Tree};
use worldtree_mesh::{Fate, Seen};

use super::{items, simulated, spread_world, tupleset, world};
use crate::panics::panic_once;

const SECOND: Duration = Duration::from_secs(1);

async fn spawn() -> Tree {
    Tree::spawn_hosts(&simulated(&spread_world("")), 5)
        .await
        .unwrap()
}

fn tuple(n: usize, value: usize) -> String {
    format!(
        "<tuple link='a:{n:03}' type='t{}' TS3='infinity'><content><s rack='{}'>{value}</s></content></tuple>",
        n % 2,
        n % 10
    )
}

async fn fill(client: &Client) {
    for (leaf, first) in [("geneva", 0), ("rome", 30), ("chicago", 60)] {
        client
            .publish(tupleset((first..first + 40).map(|n| tuple(n, n))), leaf)
            .await
            .unwrap();
    }
}

fn gathered(tree: &Tree) -> u64 {
    tree.internals("a").unwrap().registry.stats().gathered
}

const PER_TUPLE: [&str; 7] = [
    "/tupleset/tuple/string(@link)",
    "/tupleset/tuple[@link = 'a:035']/content/s",
    "for $t in /tupleset/tuple[content/s/@rack = '3'] return (string($t/@domain), map { 'n': number($t/content) })",
    "count(/tupleset/tuple[@type = 't1'])",
    "exists(/tupleset/tuple[content = '99'])",
    "empty(/tupleset/tuple[content = '99'])",
    "/tupleset/tuple[@type = 'none']",
];
const OVER_ALL: [&str; 4] = [
    "/tupleset/tuple[41]/string(@link), /tupleset/tuple[last()]/string(@link)",
    "/tupleset/tuple[@link = 'a:039']/following-sibling::tuple[1]/string(@link)",
    "for $s in //s group by $rack := $s/@rack order by $rack return avg($s)",
    "for $a in /tupleset/tuple[@type = 't0'], $b in /tupleset/tuple[@link = $a/@link] where $a << $b return string($b/@link)",
];

#[test]
fn three_hosts_answer_as_one_and_only_what_is_needed_travels() {
    testing::run(async {
        let (one, three) = (
            Tree::spawn(&simulated(&world(""))).await.unwrap(),
            spawn().await,
        );
        fill(&one.client()).await;
        fill(&three.client()).await;
        let agree = async |queries: &[&str]| {
            for text in queries {
                let ask = |tree: &Tree| tree.client().query(text).from("rome");
                assert_eq!(
                    ask(&three).await.unwrap(),
                    ask(&one).await.unwrap(),
                    "{text}"
                );
            }
        };
        agree(&PER_TUPLE).await;
        assert_eq!(gathered(&three), 0);
        agree(&["sort(/tupleset/tuple[@link = 'a:099']/string(@link))"]).await;
        assert_eq!(gathered(&three), 1);
        agree(&OVER_ALL).await;
        let all = gathered(&three);
        assert!((80..=120).contains(&all), "{all}");

        // A renewal changes only stamps, which travel with the list.
        let change = format!(
            "<tupleset>{}<tuple link='a:061' TS3='4000000000'/></tupleset>",
            tuple(60, 7000)
        );
        for tree in [&one, &three] {
            tree.client().publish(&change, "chicago").await.unwrap();
        }
        agree(&OVER_ALL).await;
        agree(&["min(/tupleset/tuple/@TS3)"]).await;
        assert_eq!(gathered(&three), all + 1);
    });
}

#[test]
fn answers_larger_than_a_page_arrive_whole() {
    testing::run(async {
        let tree = spawn().await;
        let large = |n| {
            format!(
                "<tuple link='a:{n}'><content>{}</content></tuple>",
                "x".repeat(400_000)
            )
        };
        tree.client()
            .publish(tupleset((0..8).map(large)), "rome")
            .await
            .unwrap();
        for text in [
            "/tupleset/tuple/string(content)",
            "reverse(/tupleset/tuple) ! string(content)",
        ] {
            let lengths: Vec<usize> = items(&tree.client(), text)
                .await
                .iter()
                .map(String::len)
                .collect();
            assert_eq!(lengths, [400_000; 8], "{text}");
        }
    });
}

#[test]
fn with_a_host_down_a_query_fails_or_says_what_is_missing() {
    testing::run(async {
        // With this many partitions, every host has some of Geneva's.
        let topology = simulated(&spread_world("")).replace("partitions: 6", "partitions: 24");
        let tree = Tree::spawn_hosts(&topology, 5).await.unwrap();
        let client = tree.client();
        fill(&client).await;
        let mut watch = client
            .query("count(/tupleset/tuple)")
            .watch()
            .await
            .unwrap();
        assert_eq!(
            watch.next_within(SECOND).await.unwrap().unwrap().items,
            ["120"]
        );
        // The tuples that this host has gathered must not stand in for their leaves.
        items(&client, OVER_ALL[0]).await;
        tree.crash("c").unwrap();
        let missing = ["world/europe/geneva", "world/chicago"];
        for text in [
            "count(/tupleset/tuple)",
            "count(reverse(/tupleset/tuple)[position() > 0])",
        ] {
            let query = client.query(text).from("geneva");
            assert_eq!(query.clone().await.unwrap_err().unreachable(), missing);
            let partial = query.clone().partial().await.unwrap();
            assert_eq!(
                (partial.items, partial.unreachable),
                (vec!["40".into()], missing.map(String::from).into())
            );
            assert_eq!(query.scope("rome").await.unwrap().items, ["40"]);
        }
        assert!(watch.next_within(20 * SECOND).await.unwrap().is_err());
        tree.start("c").await.unwrap();
        tree.advance(10 * SECOND).await;
        client
            .publish("<tuple link='a:060' TS3='0'/>", "chicago")
            .await
            .unwrap();
        assert_eq!(
            watch.next_within(30 * SECOND).await.unwrap().unwrap().items,
            ["119"]
        );
    });
}

#[test]
fn a_leaf_that_falls_silent_within_its_answer_is_unreachable() {
    testing::run(async {
        let tree = spawn().await;
        let client = tree.client();
        let large = |n| {
            let text = "x".repeat(400_000);
            format!("<tuple link='a:{n}' TS3='infinity'><content>{text}</content></tuple>")
        };
        let tuples = tupleset((0..8).map(large));
        client.publish(tuples, "rome").await.unwrap();
        let hold_draws = |seen: Seen<'_>| match seen.kind {
            "registry.draw" => Fate::Delay(3600 * SECOND),
            _ => Fate::Deliver,
        };
        tree.internals("a").unwrap().mesh.tap(Arc::new(hold_draws));
        for text in [
            "/tupleset/tuple/string(content)",
            "reverse(/tupleset/tuple) ! string(content)",
        ] {
            let (query, rome) = (client.query(text), ["world/europe/rome"]);
            assert_eq!(query.clone().await.unwrap_err().unreachable(), rome);
            assert_eq!(query.partial().await.unwrap().unreachable, rome);
        }
    });
}

#[test]
fn a_publication_that_waits_for_a_shard_when_it_ends_goes_to_the_next() {
    testing::run(async {
        let tree = spawn().await;
        let (client, mesh) = (
            tree.client_of("b").unwrap(),
            tree.internals("b").unwrap().mesh,
        );
        let publish = |n| {
            client
                .publish(tupleset([tuple(n, n)]), "rome")
                .into_future()
        };
        publish(0).await.unwrap();
        tree.advance(10 * SECOND).await;
        // Deleting what is not there is answered at once, so the tap runs inside the shard.
        panic_once(&mesh, |seen| {
            seen.kind == "registry.publish" && seen.is_reply
        });
        let deletion = client.publish(
            tupleset(["<tuple link='a:gone' TS3='-1s'/>".to_owned()]),
            "rome",
        );
        let (deleted, published) = futures::join!(deletion.into_future(), publish(1));
        assert_eq!(deleted.unwrap_err().unreachable(), ["world/europe/rome"]);
        assert_eq!(mesh.census()["registry_shard"].panics, 1);
        published.unwrap();
        assert_eq!(
            items(&client, "count(/tupleset/tuple[@link = 'a:001'])").await,
            ["1"]
        );
    });
}

#[test]
fn three_copies_outlive_the_loss_of_any_host() {
    testing::run(async {
        let copied =
            simulated(&spread_world("")).replace("partitions: 6", "partitions: 2, copies: 3");
        let tree = Tree::spawn_hosts(&copied, 6).await.unwrap();
        for (round, (victim, witness)) in
            [("a", "b"), ("b", "c"), ("c", "a")].into_iter().enumerate()
        {
            let client = tree.client_of(witness).unwrap();
            client
                .publish(
                    tupleset((0..10).map(|n| tuple(10 * round + n, 1))),
                    "geneva",
                )
                .await
                .unwrap();
            tree.wipe(victim).unwrap();
            tree.advance(10 * SECOND).await;
            let count = client
                .query("count(/tupleset/tuple/content)")
                .scope("geneva")
                .await
                .unwrap();
            assert_eq!(count.items, [(10 * round + 10).to_string()]);
            tree.start(victim).await.unwrap();
            tree.advance(30 * SECOND).await;
        }
    });
}

#[test]
fn a_handover_to_other_hosts_and_partitions_loses_no_tuple_and_no_renewal() {
    testing::run(async {
        let tree = spawn().await;
        let client = tree.client();
        client
            .publish(tupleset((0..300).map(|n| tuple(n, n))), "rome")
            .await
            .unwrap();
        tree.advance(10 * SECOND).await;
        let moved = simulated(&spread_world(""))
            .replace("hosts: [b]}", "hosts: [a, c], partitions: 3}")
            .replace("partitions: 6", "partitions: 1");
        tree.edit("a", &moved).await.unwrap();
        for n in 0..150 {
            let renewals =
                [n, n + 150].map(|n| format!("<tuple link='a:{n:03}' TS3='4000000000'/>"));
            client.publish(tupleset(renewals), "rome").await.unwrap();
            assert_eq!(
                items(&client, "count(/tupleset/tuple[@TS3 = 'INF'])").await,
                [(298 - 2 * n).to_string()]
            );
            tree.advance(SECOND / 50).await;
        }
        tree.advance(10 * SECOND).await;
        tree.crash("b").unwrap();
        let total = client
            .query("sum(/tupleset/tuple[@TS3 = 4000000000]/content)")
            .scope("rome");
        assert_eq!(total.await.unwrap().items, [(299 * 300 / 2).to_string()]);
    });
}
