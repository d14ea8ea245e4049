//! The time for a lookup and for an update, each just within and just past.

use std::sync::Arc;

use tokio::time::Instant;
use worldtree::testing::ErrorKind;
use worldtree_mesh::{Fate, Seen};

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
