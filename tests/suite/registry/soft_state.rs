//! Expiry, ownership, storage, watches and query functions on one host, on a virtual clock.

use std::time::Duration;

use worldtree::testing::{self, ErrorKind, Tree};

use super::{items, simulated, tupleset, world};

const SECOND: Duration = Duration::from_secs(1);
const COUNT: &str = "count(/tupleset/tuple)";

async fn spawn() -> Tree {
    Tree::spawn(&simulated(&world(""))).await.unwrap()
}

fn actors(tree: &Tree) -> u64 {
    tree.internals("solo").unwrap().registry.stats().tuples
}

#[test]
fn each_tuple_is_an_actor_that_ends_at_ts3_whatever_the_wall_clock_does() {
    testing::run(async {
        let tree = spawn().await;
        let (client, set) = (tree.client(), |count| {
            tupleset((0..count).map(|n| format!("<tuple link='a:{n}' TS3='+60s'/>")))
        });
        client.publish(set(3000), "geneva").await.unwrap();
        client
            .publish("<tuple link='a:never-was' TS3='1'/>", "geneva")
            .await
            .unwrap();
        tree.step_wall_clock("solo", 3600).unwrap();
        tree.advance(30 * SECOND).await;
        assert_eq!(actors(&tree), 3000);
        tree.step_wall_clock("solo", -7200).unwrap();
        client.publish(set(1000), "geneva").await.unwrap();
        tree.advance(29 * SECOND).await;
        assert_eq!(items(&client, COUNT).await, ["3000"]);
        tree.advance(2 * SECOND).await;
        assert_eq!(
            (items(&client, COUNT).await, actors(&tree)),
            (vec!["1000".into()], 1000)
        );
        tree.advance(30 * SECOND).await;
        assert_eq!(actors(&tree), 0);
    });
}

#[test]
fn a_key_is_link_and_context_within_a_leaf_and_the_nearest_leaf_comes_first() {
    testing::run(async {
        let tree = spawn().await;
        let client = tree.client();
        for leaf in ["geneva", "rome", "chicago"] {
            client.publish(r#"[{"link": "b", "ctx": "x"}, {"link": "b"}, {"link": "a"}, {"link": "b", "TS3": "+2h"}]"#, leaf).await.unwrap();
        }
        let keys = client.query("string-join(/tupleset/tuple ! (substring(tokenize(@domain, '/')[last()], 1, 1) || ':' || @link || @ctx), ' ')");
        assert_eq!(
            keys.clone().from("chicago").await.unwrap().items,
            ["c:a c:b c:bx g:a g:b g:bx r:a r:b r:bx"]
        );
        assert_eq!(
            keys.from("rome").scope("europe").await.unwrap().items,
            ["r:a r:b r:bx g:a g:b g:bx"]
        );
    });
}

#[test]
fn a_set_with_one_bad_or_foreign_tuple_is_refused_whole() {
    testing::run(async {
        let tree = spawn().await;
        let (ada, bob) = (
            tree.client().with_identity("ada"),
            tree.client().with_identity("bob"),
        );
        ada.publish("<tuple link='a:ada' TS3='+10s'/>", "geneva")
            .await
            .unwrap();
        let with = |last: &str| {
            tupleset(
                (0..3000)
                    .map(|n| format!("<tuple link='a:{n}'/>"))
                    .chain([last.to_owned()]),
            )
        };
        for (last, kind) in [
            ("<tuple link='a:ada' TS3='1'/>", ErrorKind::Forbidden),
            (
                "<tuple link='a:x' TS2='+2h' TS3='+1h'/>",
                ErrorKind::Invalid,
            ),
            (
                "<tuple link='a:x' type='worldtree:host'/>",
                ErrorKind::Invalid,
            ),
        ] {
            assert_eq!(
                bob.publish(with(last), "geneva").await.unwrap_err().kind(),
                kind
            );
            assert_eq!(items(&bob, COUNT).await, ["1"]);
        }
        // An administrator's change leaves the owner as it is.
        tree.client()
            .publish("<tuple link='a:ada' TS3='+20s'/>", "geneva")
            .await
            .unwrap();
        assert!(
            bob.publish("<tuple link='a:ada'/>", "geneva")
                .await
                .is_err()
        );
        tree.advance(21 * SECOND).await;
        assert_eq!(
            bob.publish(with("<tuple link='a:ada'/>"), "geneva").await,
            Ok(3001)
        );
    });
}

#[test]
fn a_crash_keeps_content_owners_deletions_and_every_acknowledged_renewal() {
    testing::run(async {
        let tree = spawn().await;
        let (ada, all) = (tree.client().with_identity("ada"), "/tupleset/tuple");
        let tuple = |n| {
            format!(
                "<tuple link='a:{n}' TS3='+10s'><content><p:n>{n}</p:n></content><metadata>m</metadata></tuple>"
            )
        };
        ada.publish(tupleset((0..50).map(tuple)), "geneva")
            .await
            .unwrap();
        for _ in 0..40 {
            ada.publish(
                tupleset((0..40).map(|n| format!("<tuple link='a:{n}' TS3='+10s'/>"))),
                "geneva",
            )
            .await
            .unwrap();
            tree.advance(SECOND).await;
        }
        ada.publish(
            format!(
                "<tupleset><tuple link='a:0' TS3='-1s'/>{}</tupleset>",
                tuple(77)
            ),
            "geneva",
        )
        .await
        .unwrap();
        ada.publish("<tuple link='a:1' TS3='+1h'/>", "geneva")
            .await
            .unwrap();
        let before = items(&ada, all).await;
        assert_eq!(before.len(), 40);
        tree.crash("solo").unwrap();
        tree.start("solo").await.unwrap();
        tree.ready().await.unwrap();
        assert_eq!(items(&ada, all).await, before);
        assert!(
            tree.client()
                .with_identity("bob")
                .publish("<tuple link='a:1'/>", "geneva")
                .await
                .is_err()
        );

        ada.publish("<tuple link='a:1' TS3='+1h'/>", "geneva")
            .await
            .unwrap();
        tree.stop("solo").await.unwrap();
        tree.advance(60 * SECOND).await;
        tree.start("solo").await.unwrap();
        tree.ready().await.unwrap();
        assert_eq!(items(&ada, "/tupleset/tuple/string(content)").await, ["1"]);
    });
}

#[test]
fn a_watch_hears_changes_and_expiry_but_no_renewal() {
    testing::run(async {
        let tree = spawn().await;
        let client = tree.client();
        let mut watch = client
            .query("/tupleset/tuple[@type = 'load']/string(content)")
            .from("rome")
            .watch()
            .await
            .unwrap();
        let mut hears = async |within| {
            watch
                .next_within(within)
                .await
                .map(|result| result.unwrap().items.join(" "))
        };
        assert_eq!(hears(SECOND).await.unwrap(), "");
        for (leaf, tuple, expected) in [
            (
                "chicago",
                "<tuple link='a' type='load'><content>1</content></tuple>",
                Some("1"),
            ),
            (
                "rome",
                "<tuple link='a' type='load'><content>2</content></tuple>",
                Some("2 1"),
            ),
            ("rome", "<tuple link='a' TS3='+2h'/>", None),
            (
                "rome",
                "<tuple link='a' TS3='+1m'><content>2</content></tuple>",
                None,
            ),
            ("geneva", "<tuple link='b' type='other'/>", None),
        ] {
            client.publish(tuple, leaf).await.unwrap();
            assert_eq!(hears(2 * SECOND).await.as_deref(), expected, "{tuple}");
        }
        assert_eq!(hears(57 * SECOND).await.unwrap(), "1");
        assert!(
            client
                .query("1 +")
                .watch()
                .await
                .unwrap_err()
                .to_string()
                .contains("XPST0003")
        );
    });
}

#[test]
fn queries_look_up_addresses_measure_distances_and_read_json() {
    testing::run(async {
        let tree = spawn().await;
        let client = tree.client();
        client.insert("db", "10.0.0.1:5432", "rome").await.unwrap();
        client
            .insert("db", "10.0.0.2:5432", "chicago")
            .await
            .unwrap();
        client
            .publish(
                r#"{"link": "urn:db", "content": {"handle": "db", "tags": ["eu"]}}"#,
                "rome",
            )
            .await
            .unwrap();
        for (text, expected) in [
            (
                "/tupleset/tuple/parse-json(content)[?tags?* = 'eu'] ! string(wt:lookup(?handle))",
                "10.0.0.1:5432",
            ),
            (
                "wt:lookup('db', 'chicago', 2)/string(@domain)",
                "world/chicago world/europe/rome",
            ),
            (
                "count(wt:lookup('nothing')), wt:from(), wt:hops('rome', 'chicago')",
                "0 world/europe/geneva 3",
            ),
            (
                "/tupleset/tuple/round(wt:distance(@domain), -2), wt:distance('rome', 'rome')",
                "700 0",
            ),
            ("json-doc('urn:db')?handle", "db"),
        ] {
            assert_eq!(
                client
                    .query(text)
                    .from("geneva")
                    .await
                    .unwrap()
                    .items
                    .join(" "),
                expected,
                "{text}"
            );
        }
        let mut watch = client
            .query("string(wt:lookup($h))")
            .variable("h", "db")
            .from("rome")
            .watch()
            .await
            .unwrap();
        assert_eq!(
            watch.next_within(SECOND).await.unwrap().unwrap().items,
            ["10.0.0.1:5432"]
        );
        client.delete("db", "10.0.0.1:5432", "rome").await.unwrap();
        assert_eq!(
            watch.next_within(3 * SECOND).await.unwrap().unwrap().items,
            ["10.0.0.2:5432"]
        );
    });
}

#[test]
fn tuples_follow_an_edit_of_their_leaf_and_of_the_mode() {
    testing::run(async {
        let tree = spawn().await;
        let client = tree.client();
        client
            .publish("<tuple link='a'><content>1</content></tuple>", "rome")
            .await
            .unwrap();
        let edited = simulated(&world("registry: {mode: links}")).replace("europe", "old-world");
        tree.edit("solo", &edited).await.unwrap();
        tree.advance(SECOND).await;
        assert_eq!(
            items(
                &client,
                "/tupleset/tuple/(string(@domain), string(@TC), count(*))"
            )
            .await,
            ["world/old-world/rome", "0", "0"]
        );
    });
}
