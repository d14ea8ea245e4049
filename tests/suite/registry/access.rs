//! `registry.access`: what is hidden cannot be inferred.

use std::time::Duration;

use worldtree::testing::{self, ErrorKind, Tree};

use super::{items, simulated, spread_world};

const RULES: &str = "
registry:
  access:
    - {identities: [ops], read: all}
    - {types: [secret], read: none}
    - {links: ['urn:inner:'], read: links}
    - {identities: [noisy], push: ignore}
    - {identities: [rogue], types: [service], push: refuse}";

const PROBES: [&str; 10] = [
    "/tupleset/tuple/(@* except (@TS1, @TS2, @TS3))/string()",
    "count(//node())",
    "count(/tupleset/tuple)",
    "reverse(/tupleset/tuple) ! string()",
    "/tupleset/tuple[@link = 'urn:hidden']",
    "/tupleset/tuple[content/s/@key = 'k']/string(@link)",
    "/tupleset/tuple[xs:integer(@link) = 1][content/s/@key = 'k']",
    "doc('urn:hidden')",
    "doc('urn:inner:1')",
    "doc-available('urn:hidden'), unparsed-text-available('urn:inner:1'), wt:refresh('urn:hidden')",
];

#[test]
fn a_reader_cannot_tell_a_tree_with_hidden_things_from_one_without() {
    testing::run(async {
        let mut seen = Vec::new();
        for with_secrets in [true, false] {
            let tree = Tree::spawn_hosts(&simulated(&spread_world(RULES)), 1)
                .await
                .unwrap();
            let (admin, guest) = (tree.client(), tree.client().with_identity("guest"));
            let mut watch = guest
                .query("/tupleset/tuple/(string(@link), string(@TC), string())")
                .watch()
                .await
                .unwrap();
            for leaf in ["geneva", "rome"] {
                admin
                    .publish("<tuple link='urn:inner:1' type='service'/>", leaf)
                    .await
                    .unwrap();
            }
            while watch.next_within(Duration::from_secs(2)).await.is_some() {}
            if with_secrets {
                let secrets = r#"[{"link": "urn:hidden", "type": "secret", "content": "<s key='k'>1</s>"},
                                  {"link": "urn:inner:1", "content": "<s key='k'>2</s>"}]"#;
                for leaf in ["geneva", "rome"] {
                    admin.publish(secrets, leaf).await.unwrap();
                }
                // This also leaves the whole tuples in the cache of the guest's host.
                for reader in [&admin, &admin.with_identity("ops")] {
                    assert_eq!(
                        items(
                            reader,
                            "sum(reverse(/tupleset/tuple)/content), string(doc('urn:hidden'))"
                        )
                        .await,
                        ["6", "1"]
                    );
                }
            }
            assert_eq!(watch.next_within(Duration::from_secs(5)).await, None);
            let mut answers = Vec::new();
            for probe in PROBES {
                answers.push(guest.query(probe).await);
            }
            assert_eq!(answers[2].as_ref().unwrap().items, ["2"]);
            seen.push(answers);
        }
        assert_eq!(seen[0], seen[1]);
    });
}

#[test]
fn pushes_are_ignored_or_refused_by_identity() {
    testing::run(async {
        let tree = Tree::spawn(&simulated(&spread_world(RULES))).await.unwrap();
        let [noisy, rogue] = ["noisy", "rogue"].map(|name| tree.client().with_identity(name));
        noisy
            .publish(r#"{"link": "a", "content": "x"}"#, "rome")
            .await
            .unwrap();
        rogue
            .publish(
                r#"[{"link": "b", "type": "service"}, {"link": "c", "content": "x"}]"#,
                "rome",
            )
            .await
            .unwrap();
        assert_eq!(
            rogue
                .publish(r#"{"link": "b", "content": "x"}"#, "rome")
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::Forbidden
        );
        assert_eq!(
            items(&tree.client(), "/tupleset/tuple/(@link || content)").await,
            ["a", "b", "cx"]
        );
    });
}
