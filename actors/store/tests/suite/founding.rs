//! New leaves while a host is down.

use std::time::Duration;

use worldtree_mesh::{Fate, Seen, Undelivered};

use crate::cluster::{Cluster, name, on_virtual_clock, pass, topology};
use crate::registers::{raise, read};

const LONDON: &str = "london: {hosts: [a]}";

fn with_paris(hosts: &str, paris: &str) -> std::sync::Arc<worldtree_topology::Topology> {
    topology(hosts, &format!("{LONDON}, paris: {paris}"))
}

/// London's only host has been down for a while.
async fn without_a(hosts: &str) -> Cluster {
    let cluster = Cluster::settled(hosts, LONDON).await;
    pass(2.0).await;
    cluster.crash('a');
    pass(5.0).await;
    cluster
}

#[test]
fn a_leaf_whose_name_was_never_used_starts_at_once() {
    for (hosts, paris, restarts) in [
        ("ab", "{hosts: [b]}", false),
        ("ab", "{hosts: [b]}", true),
        ("abc", "{hosts: [b, c], partitions: 2}", false),
        ("abcd", "{hosts: [b, c, d], copies: 3}", false),
    ] {
        on_virtual_clock(async {
            let cluster = without_a(hosts).await;
            if restarts {
                cluster.start_with('b', with_paris(hosts, paris));
            } else {
                cluster.edit('b', with_paris(hosts, paris));
            }
            let serves = || cluster.store('b').is_ready() && !cluster.tenures("paris").is_empty();
            let waited = cluster.until("paris is served", serves).await;
            assert!(waited < Duration::from_secs(if restarts { 4 } else { 1 }));
            raise(&cluster.store('b'), "paris", 1, 5).await.unwrap();
            cluster.start('a');
            cluster.settle().await;
            assert_eq!(read(&cluster.store('a'), "paris", 1).await, Ok(5));
        });
    }
}

#[test]
fn so_does_one_on_a_host_that_is_added_with_it() {
    on_virtual_clock(async {
        let cluster = without_a("ab").await;
        let file = with_paris("abc", "{hosts: [c]}");
        cluster.edit('b', file.clone());
        cluster.start_with('c', file);
        let serves = || !cluster.tenures("paris").is_empty();
        assert!(cluster.until("paris is served", serves).await < Duration::from_secs(5));
    });
}

#[test]
fn a_leaf_that_was_ever_placed_on_the_dead_host_waits_for_it() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", LONDON).await;
        pass(2.0).await;
        // The others never hear that it was founded.
        let mesh = cluster.network.mesh(&name('a')).unwrap();
        mesh.tap(std::sync::Arc::new(|seen: Seen<'_>| match seen.kind {
            "store.news" => Fate::Drop,
            _ => Fate::Deliver,
        }));
        cluster.edit('a', with_paris("abc", "{hosts: [a]}"));
        let serves = || !cluster.tenures("paris").is_empty();
        cluster.until("paris is served", serves).await;
        raise(&cluster.store('a'), "paris", 1, 5).await.unwrap();
        cluster.crash('a');
        cluster.edit('b', topology("abc", LONDON));
        pass(1.0).await;
        "bc".chars().for_each(|host| cluster.start(host));
        cluster.edit('b', with_paris("abc", "{hosts: [b]}"));
        pass(20.0).await;
        let store = cluster.store('b');
        assert_eq!(read(&store, "paris", 1).await, Err(Undelivered::Down));
        let handover = store
            .handovers()
            .into_iter()
            .find(|handover| handover.leaf.ends_with("paris"));
        assert!(matches!(
            handover.unwrap().stage,
            worldtree_store::Stage::Founding
        ));
        cluster.start('a');
        cluster.settle().await;
        assert_eq!(read(&store, "paris", 1).await, Ok(5));
    });
}

#[test]
fn fewer_than_half_of_the_hosts_found_nothing() {
    on_virtual_clock(async {
        let cluster = without_a("abc").await;
        cluster.crash('c');
        cluster.edit('b', with_paris("abc", "{hosts: [b]}"));
        pass(20.0).await;
        assert!(cluster.tenures("paris").is_empty());
    });
}
