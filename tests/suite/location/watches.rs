//! Watches send the present answer, and each change of it, and nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::time::timeout;
use worldtree::testing::Watch;
use worldtree_mesh::{Fate, Seen};

use super::*;

/// Well below the time after which a roll call finds a lost notice.
const PROMPTLY: Duration = Duration::from_millis(200);

async fn next(watch: &mut Watch) -> String {
    addresses(
        &timeout(PROMPTLY, watch.next())
            .await
            .expect("the watch is told")
            .unwrap(),
    )
    .concat()
}

#[test]
fn a_watch_follows_the_nearest_address() {
    in_each_layout(async |tree| {
        let client = tree.client();
        let mut watch = client.lookup("db").from("amsterdam").watch().await.unwrap();
        assert_eq!(next(&mut watch).await, "");
        for leaf in ["seattle", "boston", "paris", "utrecht"] {
            client.insert("db", leaf, leaf).await.unwrap();
            assert_eq!(next(&mut watch).await, leaf);
        }
        client.will_move("db", "utrecht", "utrecht").await.unwrap();
        assert_eq!(next(&mut watch).await, "paris");
        client
            .insert("db", "paris", "paris")
            .ttl(seconds(1))
            .await
            .unwrap();
        tree.advance(seconds(1)).await;
        assert_eq!(next(&mut watch).await, "boston");
    });
}

#[test]
fn renewals_take_overs_and_other_objects_wake_nobody() {
    in_each_layout(async |tree| {
        let client = tree.client();
        travel(&client, "x", &["glasgow", "london", "glasgow", "london"]).await;
        let mut watches = Vec::new();
        for number in 0..500 {
            let mut watch = client
                .lookup("x")
                .from(LEAVES[number % 8])
                .watch()
                .await
                .unwrap();
            assert_eq!(next(&mut watch).await, "london");
            watches.push(watch);
        }
        client.insert("x", "london", "london").await.unwrap();
        travel(&client, "y", &LEAVES).await;
        let any =
            futures::future::select_all(watches.iter_mut().map(|watch| Box::pin(watch.next())));
        assert!(timeout(seconds(40), any).await.is_err());
        assert_eq!(stored_at(&client, "x").await, "london");
    });
}

#[test]
fn a_watcher_that_was_cut_off_gets_the_present_state() {
    testing::run(async {
        let tree = spawn(Layout::ThreeHosts, &brisk_world(), 1).await;
        let client = tree.client();
        client.insert("db", "deleted", "paris").await.unwrap();
        let mut watch = tree
            .client_of("c")
            .unwrap()
            .lookup("db")
            .from("boston")
            .limit(5)
            .watch()
            .await
            .unwrap();
        assert_eq!(next(&mut watch).await, "deleted");
        tree.isolate("c").unwrap();
        client.delete("db", "deleted", "paris").await.unwrap();
        client.insert("db", "new", "rennes").await.unwrap();
        tree.advance(seconds(20)).await;
        tree.heal();
        tree.advance(seconds(5)).await;
        assert_eq!(next(&mut watch).await, "new");
    });
}

#[test]
fn an_idle_watch_repeats_no_lookup_and_a_lost_notice_delays_it_by_5_seconds() {
    testing::run(async {
        let tree = spawn(Layout::OneHost, &brisk_world(), 1).await;
        let client = tree.client();
        client.insert("db", "far", "boston").await.unwrap();
        let mut watch = client.lookup("db").from("paris").watch().await.unwrap();
        assert_eq!(next(&mut watch).await, "far");
        tree.advance(seconds(1)).await;
        let lookups = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&lookups);
        let mesh = tree.internals("a").unwrap().mesh;
        mesh.tap(Arc::new(move |seen: Seen<'_>| match seen.kind {
            "location.changed" => Fate::Drop,
            kind => {
                counted.fetch_add(usize::from(kind == "location.lookup"), Ordering::Relaxed);
                Fate::Deliver
            }
        }));
        tree.advance(seconds(120)).await;
        assert_eq!(lookups.load(Ordering::Relaxed), 0);

        client.insert("db", "near", "paris").await.unwrap();
        let told = timeout(seconds(5) + PROMPTLY, watch.next()).await;
        assert_eq!(addresses(&told.unwrap().unwrap()), ["near"]);
        assert!(lookups.load(Ordering::Relaxed) > 0);
    });
}
