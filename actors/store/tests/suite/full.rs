//! Disks that take no writes for a while.

use crate::cluster::{Cluster, on_virtual_clock, pass};
use crate::load::Load;
use crate::registers::{raise, read};

#[test]
fn a_sole_copy_on_a_full_disk_is_read_acknowledges_nothing_and_goes_on_by_itself() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("a", "london: {}").await;
        raise(&cluster.store('a'), "london", 1, 5).await.unwrap();
        cluster.disk('a').set_full(true);
        assert!(raise(&cluster.store('a'), "london", 1, 6).await.is_err());
        assert_eq!(read(&cluster.store('a'), "london", 1).await, Ok(5));
        for _ in 0..2 {
            assert!(!cluster.store('a').is_ready());
            assert!(cluster.store('a').problems()[0].contains("full"));
            cluster.store('a').close().await;
            cluster.start('a');
            pass(5.0).await;
        }
        cluster.disk('a').set_full(false);
        cluster.settle().await;
        assert_eq!(raise(&cluster.store('a'), "london", 1, 1).await, Ok(5));
        assert!(cluster.store('a').problems().is_empty());
    });
}

#[test]
fn the_others_serve_while_a_leader_has_a_full_disk_and_it_catches_up() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", "london: {hosts: [a, b, c], copies: 3}").await;
        let load = Load::start(&cluster, "abc", 0.02);
        for round in 1..=3 {
            pass(1.0).await;
            let full = cluster.leader();
            cluster.disk(full).set_full(true);
            let is_replaced = || cluster.tenures("london").iter().any(|(at, _)| *at != full);
            cluster.until("another leads", is_replaced).await;
            let store = cluster.store(cluster.leader());
            assert_eq!(raise(&store, "london", 1, round).await, Ok(round));
            cluster.disk(full).set_full(false);
            cluster.settle().await;
        }
        load.finish().await;
    });
}
