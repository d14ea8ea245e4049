//! The registry's limits, each at its value and one past it.

use std::sync::Arc;
use std::time::Duration;

use worldtree::testing::{self, ErrorKind, Tree};
use worldtree_mesh::{Fate, Seen};
use worldtree_registry::{Read, RegistryError, read_tuples};
use worldtree_topology::DomainId;

use super::provider::Provider;
use super::*;
use crate::limits::{announce, check, send, status_of, x};
use crate::process::eventually;

const RELATED: &str = "multipart/related; boundary=b";

/// The limit, a tuple set of a given size, and a part of the refusal.
type Case = (usize, fn(usize) -> String, &'static str);

fn multipart(set: &str, parts: &[&str]) -> String {
    let part = |body| format!("--b\r\nContent-Type: text/plain\r\n\r\n{body}\r\n");
    [&[set], parts]
        .concat()
        .into_iter()
        .map(part)
        .collect::<String>()
        + "--b--\r\n"
}

/// A tuple with an element that takes `size` bytes, tags included.
fn holding(name: &str, size: usize) -> String {
    let text = x(size - 2 * name.len() - 5);
    format!("<tuple link='a'><{name}>{text}</{name}></tuple>")
}

#[test]
fn of_a_tuple_set() {
    let repeats = |n| {
        let tuples = "<tuple link='a'><content href='1'/></tuple>".repeat(n);
        multipart(&tupleset([tuples]), &[&x(1 << 20)])
    };
    let cases: [Case; 7] = [
        (
            8 << 10,
            |n| format!("<tuple link='{}'/>", x(n)),
            "`link` is longer",
        ),
        (
            1 << 10,
            |n| format!("<tuple link='a' ctx='{}'/>", x(n)),
            "`ctx` is longer",
        ),
        (
            1 << 10,
            |n| format!("<tuple link='a' type='{}'/>", x(n)),
            "`type` is longer",
        ),
        (8 << 20, |n| holding("content", n), "more than 8 MiB"),
        (1 << 20, |n| holding("metadata", n), "more than 1 MiB"),
        (
            10_000,
            |n| multipart("<tupleset/>", &vec!["1"; n - 1]),
            "more than 10000 parts",
        ),
        (32 + 4, repeats, "smaller sets"),
    ];
    for (limit, body, words) in cases {
        let refusal = |size| {
            let body = body(size);
            let media = body.starts_with("--").then_some(RELATED);
            read_tuples(&body.into(), media)
                .err()
                .map(|error| error.to_string())
        };
        assert_eq!(refusal(limit), None, "{words}");
        let refusal = refusal(limit + 1).unwrap_or_default();
        assert!(refusal.contains(words), "{words}: {refusal}");
    }
}

fn asking(parameters: &str, text: &str) -> (String, String) {
    (
        format!("POST /api/v1/registry/query?{parameters}"),
        text.to_owned(),
    )
}

#[tokio::test]
async fn of_requests() {
    let provider = Provider::start();
    let (_cluster, api) = start(&provider.allowed()).await;
    let variables = |n| (0..n).map(|i| format!("var.v{i}=1&")).collect::<String>();
    let redirected = |n| {
        let end = provider.serve("/0", "<a/>");
        let link = (1..=n).fold(end, |next, hop| provider.serve(&format!("/{hop}"), &next));
        asking("", &format!("doc('{link}')"))
    };
    let wishes = |n| asking("", &format!("wt:refresh((1 to {n}) ! ('urn:' || .))"));
    check(
        &api,
        &[
            (256, &|n| asking(&variables(n), "1"), 400),
            (300_000, &|n| asking(&format!("timeout={n}ms"), "1"), 400),
            (5, &redirected, 400),
            (10_000, &wishes, 422),
        ],
    )
    .await;

    let longest = " ".repeat((1 << 20) - 1) + "1";
    assert_eq!(send(&api, asking("", &longest)).await, (200, "1\n".into()));
    let mut largest = multipart("<tuple link='a'/>", &[]);
    largest += &x((64 << 20) - largest.len());
    let request = post(&api, "publish?domain=rome", largest).header("content-type", RELATED);
    assert_eq!(answer(request).await.1["published"], 1);
    for (route, limit) in [("query", 1 << 20), ("publish?domain=rome", 64 << 20)] {
        let upload = announce(&api, &format!("POST /api/v1/registry/{route}"), limit + 1).await;
        assert_eq!(status_of(upload).await, "413");
    }
}

#[tokio::test]
async fn of_fetches_from_one_origin() {
    let provider = Provider::start();
    let (_cluster, api) = start(&provider.allowed()).await;
    provider.hold(true);
    let paths = Vec::from_iter((0..17).map(|n| format!("/{n}")));
    let tuple = |path: &String| format!("<tuple link='{}'/>", provider.serve(path, "1"));
    let began = std::time::Instant::now();
    publish(&api, "rome", tupleset(paths.iter().map(tuple))).await;
    let asked = || {
        paths
            .iter()
            .filter(|path| !provider.statuses(path).is_empty())
            .count()
    };
    eventually("16 are asked for", async || (asked() >= 16).then_some(())).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    // On a very slow machine, a fetch may have given up and made room.
    assert!(asked() == 16 || began.elapsed().as_secs() >= 10);
    provider.hold(false);
    eventually("the last is asked for", async || {
        (asked() == 17).then_some(())
    })
    .await;
}

#[test]
fn of_watches() {
    testing::run(async {
        let tree = Tree::spawn(&simulated(&world(""))).await.unwrap();
        let (client, mut watches) = (tree.client(), Vec::new());
        let watch = || client.query("1").scope("rome").watch();
        for _ in 0..2000 {
            watches.push(watch().await.unwrap());
        }
        let refusal = watch().await.err().map(|error| error.kind());
        assert_eq!(refusal, Some(ErrorKind::Unavailable));
    });
}

#[test]
fn of_the_time_for_a_leaf_to_begin_its_answer() {
    testing::run(async {
        let tree = Tree::spawn_hosts(&simulated(&spread_world("")), 1)
            .await
            .unwrap();
        let (host, rome) = (tree.internals("a").unwrap(), DomainId::of_leaf("rome"));
        for (timeout, limit) in [(30_000, 5000), (4000, 3000), (800, 750)] {
            let late = Some(RegistryError::Unreachable(vec![rome]));
            for (delay, refusal) in [(limit - 10, None), (limit + 10, late)] {
                host.mesh.tap(Arc::new(move |seen: Seen<'_>| {
                    match (seen.kind, seen.is_reply) {
                        ("registry.open", false) => Fate::Delay(Duration::from_millis(delay)),
                        _ => Fate::Deliver,
                    }
                }));
                let read = Read {
                    caller: Default::default(),
                    scope: rome,
                    from: rome,
                    confined: false,
                    domains: Vec::new(),
                    partial: false,
                    fresh: None,
                    timeout: Duration::from_millis(timeout),
                };
                assert_eq!(
                    host.registry.list(read, false).await.err(),
                    refusal,
                    "{delay} ms"
                );
            }
        }
    });
}

#[test]
fn of_tuples_that_a_query_pulls_by_touching_them() {
    testing::run(async {
        // On a virtual clock a pull is counted, and fails without a connection.
        let more = "registry: {mode: pull, pull: on_query}\noutbound: {allow: ['127.0.0.1:7399']}";
        let tree = Tree::spawn(&simulated(&world(more))).await.unwrap();
        let (client, host) = (tree.client(), tree.internals("solo").unwrap());
        let tuples = (0..=1000).map(|n| format!("<tuple link='http://127.0.0.1:7399/{n}'/>"));
        client.publish(tupleset(tuples), "rome").await.unwrap();
        for pulls in [1000, 1001] {
            let bare = client
                .query("count(/tupleset/tuple[not(content)])")
                .scope("rome");
            assert_eq!(bare.await.unwrap().items, ["1001"]);
            assert_eq!(host.registry.stats().pulls, pulls);
        }
    });
}
