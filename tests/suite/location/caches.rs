//! Location caches: they shorten lookups, and never make an answer worse.

use super::*;

#[test]
fn a_repeated_lookup_visits_two_nodes() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client.insert("printer", "one", "london").await.unwrap();
        let first = client.lookup("printer").from("amsterdam").await.unwrap();
        assert_eq!(
            path(&first),
            ["amsterdam", "netherlands", "europe", "uk", "london"]
        );
        let second = client.lookup("printer").from("amsterdam").await.unwrap();
        assert_eq!(path(&second), ["amsterdam", "london"]);
        let neighbour = client.lookup("printer").from("utrecht").await.unwrap();
        assert_eq!(path(&neighbour), ["utrecht", "netherlands", "london"]);
        let afar = client.lookup("printer").from("boston").await.unwrap();
        assert_eq!(
            path(&afar),
            ["boston", "america", "world", "europe", "london"]
        );
    });
}

#[test]
fn a_nearer_replica_is_found_although_caches_are_warm() {
    in_each_layout(async |tree| {
        let client = tree.client();
        for replica in [
            "seattle",
            "boston",
            "rennes",
            "paris",
            "utrecht",
            "amsterdam",
        ] {
            client.insert("db", replica, replica).await.unwrap();
            tree.advance(Duration::from_millis(100)).await;
            for _cached in 0..2 {
                assert_eq!(nearest(&client, "db", "amsterdam").await, replica);
            }
        }
    });
}

#[test]
fn a_reference_found_through_a_filter_does_not_hide_a_nearer_address() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client
            .insert("db", "primary", "seattle")
            .properties("1")
            .await
            .unwrap();
        client.insert("db", "backup", "paris").await.unwrap();
        for _cached in 0..2 {
            let primary = client
                .lookup("db")
                .from("amsterdam")
                .matching("1", "1")
                .await
                .unwrap();
            assert_eq!(addresses(&primary), ["primary"]);
            assert_eq!(nearest(&client, "db", "amsterdam").await, "backup");
        }
    });
}

#[test]
fn references_expire_and_are_purged() {
    in_each_layout_of(
        &(brisk_world() + "location: {cache: {max_age: 8s}}"),
        async |tree| {
            let client = tree.client();
            let visits = async || {
                client
                    .lookup("db")
                    .from("amsterdam")
                    .await
                    .unwrap()
                    .visited
                    .len()
            };
            let entries = || tree.internals("a").unwrap().location.stats().cache_entries;
            client.insert("db", "one", "paris").await.unwrap();
            assert_eq!(visits().await, 5);
            tree.advance(seconds(7)).await;
            assert_eq!((visits().await, entries() > 0), (2, true));
            tree.advance(seconds(4)).await;
            assert_eq!((entries(), visits().await), (0, 5));
        },
    );
}

#[test]
fn an_older_address_is_cached_for_longer() {
    testing::run(async {
        let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
        let client = tree.client();
        let visits = async |handle| {
            client
                .lookup(handle)
                .from("amsterdam")
                .await
                .unwrap()
                .visited
                .len()
        };
        client.insert("old", "one", "paris").await.unwrap();
        tree.advance(seconds(3600)).await;
        client.insert("new", "one", "paris").await.unwrap();
        assert_eq!((visits("old").await, visits("new").await), (5, 5));
        tree.advance(seconds(1800)).await;
        assert_eq!((visits("old").await, visits("new").await), (2, 5));
    });
}

#[test]
fn an_evicted_entry_takes_the_references_behind_it_along() {
    in_each_layout_of(
        &(brisk_world() + "location: {cache: {entries: 1}}"),
        async |tree| {
            let client = tree.client();
            client.insert("db", "far", "seattle").await.unwrap();
            assert_eq!(nearest(&client, "db", "amsterdam").await, "far");
            // These pass through every node above Amsterdam, but not through Amsterdam itself.
            for other in 0..20 {
                client
                    .insert(&other.to_string(), "far", "seattle")
                    .await
                    .unwrap();
                nearest(&client, &other.to_string(), "utrecht").await;
            }
            client.insert("db", "near", "paris").await.unwrap();
            tree.advance(Duration::from_millis(100)).await;
            assert_eq!(nearest(&client, "db", "amsterdam").await, "near");
        },
    );
}
