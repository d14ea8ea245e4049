//! Inserting, deleting and choosing among addresses.

use worldtree::testing::{self, ErrorKind};
use worldtree_location::{MAX_ADDRESSES_PER_LEAF, MAX_LOOKUP_LIMIT};

use super::*;

#[test]
fn an_address_is_found_from_every_leaf_until_it_is_deleted() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client
            .insert("Printer", "ipp://one", "london")
            .await
            .unwrap();
        for leaf in LEAVES {
            assert_eq!(nearest(&client, "pRINTER", leaf).await, "ipp://one");
        }
        client
            .delete("printer", "ipp://one", "london")
            .await
            .unwrap();
        for leaf in LEAVES {
            assert_eq!(nearest(&client, "printer", leaf).await, "");
        }
        assert_eq!(records(tree, "printer").await, []);
        let again = client
            .delete("printer", "ipp://one", "london")
            .await
            .unwrap_err();
        assert_eq!(again.kind(), ErrorKind::NotFound);
    });
}

#[test]
fn nearest_goes_by_distance_and_stable_by_age() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client.insert("db", "old", "rennes").await.unwrap();
        client.insert("db", "near", "paris").await.unwrap();
        for _cached in 0..2 {
            assert_eq!(nearest(&client, "db", "amsterdam").await, "near");
            let stable = client
                .lookup("db")
                .from("amsterdam")
                .prefer_stable()
                .await
                .unwrap();
            assert_eq!(addresses(&stable), ["old"]);
        }
    });
}

#[test]
fn a_limit_widens_the_search_nearest_first() {
    in_each_layout(async |tree| {
        let client = tree.client();
        for leaf in ["seattle", "rennes", "boston", "glasgow", "paris"] {
            client.insert("db", leaf, leaf).await.unwrap();
        }
        let all = ["paris", "rennes", "glasgow", "boston", "seattle"];
        for limit in 1..=6 {
            let answer = client
                .lookup("db")
                .from("paris")
                .limit(limit)
                .await
                .unwrap();
            assert_eq!(addresses(&answer), all[..limit.min(5)]);
        }
        let two = client.lookup("db").from("paris").limit(2).await.unwrap();
        assert_eq!(path(&two), ["paris", "france", "rennes"]);
        assert!(client.lookup("db").limit(MAX_LOOKUP_LIMIT).await.is_ok());
        for limit in [0, MAX_LOOKUP_LIMIT + 1] {
            assert_eq!(
                client.lookup("db").limit(limit).await.unwrap_err().kind(),
                ErrorKind::Invalid
            );
        }
    });
}

#[test]
fn changed_properties_reach_the_pointers() {
    in_each_layout(async |tree| {
        let client = tree.client();
        let primary = async || {
            client
                .lookup("db")
                .from("boston")
                .matching("1", "1")
                .await
                .unwrap()
        };
        client
            .insert("db", "one", "paris")
            .properties("0")
            .await
            .unwrap();
        assert_eq!(path(&primary().await), ["boston", "america", "world"]);
        client
            .insert("db", "one", "paris")
            .properties("1")
            .await
            .unwrap();
        assert_eq!(addresses(&primary().await), ["one"]);
        client
            .insert("db", "one", "paris")
            .properties("01")
            .await
            .unwrap();
        assert_eq!(primary().await.addresses, []);
    });
}

#[test]
fn only_the_owner_changes_an_address() {
    in_each_layout(async |tree| {
        let (ann, bob) = (
            tree.client().with_identity("ann"),
            tree.client().with_identity("bob"),
        );
        ann.insert("db", "one", "london").await.unwrap();
        let refusals = [
            bob.insert("db", "one", "london").await,
            bob.will_move("db", "one", "london").await,
            bob.delete("db", "one", "london").await,
        ];
        assert_eq!(
            refusals.map(|refusal| refusal.unwrap_err().kind()),
            [ErrorKind::Forbidden; 3]
        );
        ann.delete("db", "one", "london").await.unwrap();
        bob.insert("db", "one", "london").await.unwrap();
    });
}

#[test]
fn a_renewal_does_not_undo_will_move_but_arriving_does() {
    in_each_layout(async |tree| {
        let client = tree.client();
        client
            .insert("laptop", "desk", "london")
            .ttl(seconds(60))
            .await
            .unwrap();
        client.will_move("laptop", "desk", "london").await.unwrap();
        client
            .insert("laptop", "desk", "london")
            .ttl(seconds(60))
            .await
            .unwrap();
        assert_eq!(nearest(&client, "laptop", "london").await, "");
        client
            .move_completed("laptop", ("desk", "london"), ("desk", "london"))
            .await
            .unwrap();
        assert_eq!(nearest(&client, "laptop", "boston").await, "desk");
    });
}

#[test]
fn a_refused_move_keeps_the_old_address() {
    in_each_layout(async |tree| {
        let (ann, bob) = (
            tree.client().with_identity("ann"),
            tree.client().with_identity("bob"),
        );
        ann.insert("laptop", "home", "london").await.unwrap();
        bob.insert("laptop", "taken", "paris").await.unwrap();
        let refusal = ann
            .move_completed("laptop", ("home", "london"), ("taken", "paris"))
            .await;
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::Forbidden);
        assert_eq!(nearest(&ann, "laptop", "london").await, "home");
    });
}

#[test]
fn a_leaf_takes_a_bounded_number_of_addresses_of_one_object() {
    testing::run(async {
        let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
        let client = tree.client();
        for number in 0..MAX_ADDRESSES_PER_LEAF {
            client
                .insert("fleet", &number.to_string(), "paris")
                .await
                .unwrap();
        }
        let refusal = client
            .insert("fleet", "one more", "paris")
            .await
            .unwrap_err();
        assert!(
            refusal.to_string().contains("10000 addresses in one leaf"),
            "{refusal}"
        );
        client.insert("fleet", "7", "paris").await.unwrap();
        client.insert("fleet", "one more", "rennes").await.unwrap();
    });
}
