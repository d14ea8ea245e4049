//! Stable locations: addresses of movers go up the tree, and come down when they settle.

use super::*;

const COMMUTE: [&str; 4] = ["glasgow", "london", "glasgow", "london"];

#[test]
fn the_third_quick_move_is_stored_at_the_domain_that_contains_them() {
    in_each_layout(async |tree| {
        let client = tree.client();
        travel(&client, "twice", &COMMUTE[1..]).await;
        assert_eq!(stored_at(&client, "twice").await, "london");
        travel(&client, "thrice", &COMMUTE).await;
        assert_eq!(stored_at(&client, "thrice").await, "uk");
        travel(&client, "abroad", &["paris", "london", "paris", "london"]).await;
        assert_eq!(stored_at(&client, "abroad").await, "europe");
    });
}

#[test]
fn a_mover_stays_two_nodes_away() {
    in_each_layout(async |tree| {
        let client = tree.client();
        travel(&client, "van", &COMMUTE).await;
        nearest(&client, "van", "amsterdam").await;
        for (from, to) in [("london", "glasgow"), ("glasgow", "london")] {
            client
                .move_completed("van", (from, from), (to, to))
                .await
                .unwrap();
            let answer = client.lookup("van").from("amsterdam").await.unwrap();
            assert_eq!(
                (addresses(&answer), path(&answer)),
                (vec![to], vec!["amsterdam", "uk"])
            );
        }
    });
}

#[test]
fn slow_moves_stay_at_the_leaves() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client.insert("van", "here", "glasgow").await.unwrap();
        for hop in [COMMUTE, COMMUTE].concat().windows(2) {
            tree.advance(seconds(11)).await;
            client
                .move_completed("van", ("here", hop[0]), ("here", hop[1]))
                .await
                .unwrap();
            assert_eq!(stored_at(&client, "van").await, hop[1]);
        }
    });
}

#[test]
fn replication_is_not_mobility() {
    in_each_layout(async |tree| {
        let client = tree.client();
        for leaf in LEAVES {
            client.insert("db", leaf, leaf).await.unwrap();
        }
        let answer = client.lookup("db").limit(10).await.unwrap();
        assert_eq!(answer.addresses.len(), LEAVES.len());
        assert!(
            answer
                .addresses
                .iter()
                .all(|found| found.stored_at == found.domain),
            "{answer:?}"
        );
    });
    let wide = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {top: {children: {p, q, r, s, t, u}}}";
    testing::run(async {
        let tree = spawn(Layout::OneHost, wide, 1).await;
        for leaf in ["p", "q", "r", "s", "t", "u"] {
            tree.client().insert("db", leaf, leaf).await.unwrap();
        }
        assert!(
            records(&tree, "db").await[0]
                .fields
                .iter()
                .all(|field| field.pointer)
        );
    });
}

#[test]
fn a_settled_object_comes_down_level_by_level_with_nobody_asking() {
    in_each_layout(async |tree| {
        travel(
            &tree.client(),
            "van",
            &["paris", "london", "paris", "london"],
        )
        .await;
        // Showing the records is no access that would start a take-over.
        assert_eq!(records(tree, "van").await.len(), 2);
        tree.advance(seconds(36)).await;
        assert_eq!(records(tree, "van").await.len(), 3);
        let at_home = tree.client().lookup("van").from("london").await.unwrap();
        assert_eq!(at_home.addresses[0].stored_at, "world/europe/uk");
        tree.advance(seconds(36)).await;
        assert_eq!(records(tree, "van").await.len(), 4);
        assert_eq!(stored_at(&tree.client(), "van").await, "london");
    });
}

#[test]
fn many_addresses_are_taken_back_from_a_stable_location() {
    in_each_layout(async |tree| {
        let client = tree.client();
        travel(&client, "van", &COMMUTE).await;
        for number in 0..10 {
            // With the van's own address, eight are one subdomain's limit.
            assert_eq!(stored_at(&client, "van").await != "london", number < 8);
            client
                .insert("van", &number.to_string(), "london")
                .await
                .unwrap();
        }
        assert_eq!(stored_at(&client, "van").await, "london");
        assert_eq!(
            client
                .lookup("van")
                .limit(20)
                .await
                .unwrap()
                .addresses
                .len(),
            11
        );
    });
}
