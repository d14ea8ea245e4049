//! Empty data directories, lost disks and hosts that never come back.

use worldtree_mesh::Undelivered;
use worldtree_store::Disk;
use worldtree_topology::DomainId;

use crate::cluster::{Cluster, name, pass, paused, topology, topology_with};
use crate::load::Load;
use crate::registers::{raise, read};

const THREE: &str = "london: {hosts: [a, b, c], copies: 3}";

#[test]
fn an_empty_host_waits_until_it_knows_who_holds_a_leaf() {
    paused(async {
        let cluster = Cluster::settled("a", "london: {}").await;
        raise(&cluster.store('a'), "london", 1, 5).await.unwrap();
        let moved = topology("ab", "london: {hosts: [b]}");
        cluster.edit('a', moved.clone());
        cluster.crash('a');
        cluster.start_with('b', moved);
        pass(30.0).await;
        assert_eq!(
            read(&cluster.store('b'), "london", 1).await,
            Err(Undelivered::Down)
        );
        assert!(!cluster.store('b').is_ready());
        cluster.start('a');
        cluster.settle().await;
        assert_eq!(
            (
                cluster.leader(),
                read(&cluster.store('b'), "london", 1).await
            ),
            ('b', Ok(5))
        );
    });
}

#[test]
fn bootstrap_serves_without_the_others_and_spreads_to_them_later() {
    paused(async {
        let mut cluster = Cluster::empty(1);
        cluster.options.bootstrap = true;
        cluster.start_with('b', topology("abc", THREE));
        cluster
            .until("it serves alone", || cluster.store('b').is_ready())
            .await;
        raise(&cluster.store('b'), "london", 1, 5).await.unwrap();
        cluster.options.bootstrap = false;
        "ac".chars()
            .for_each(|host| cluster.start_with(host, topology("abc", THREE)));
        cluster.settle().await;
        cluster.crash('b');
        pass(3.0).await;
        assert_eq!(read(&cluster.store('a'), "london", 1).await, Ok(5));
    });
}

#[test]
fn each_disk_in_turn_can_be_lost() {
    paused(async {
        let cluster = Cluster::settled(
            "abc",
            "london: {hosts: [a, b, c], copies: 3, partitions: 2}",
        )
        .await;
        let ballast = cluster.add_ballast("london", 300, 1).await;
        let load = Load::start(&cluster, "abc", 0.02);
        for host in "abc".chars() {
            cluster.swap_disk(host, Disk::memory());
            cluster.start(host);
            cluster
                .until("it has its copies again", || {
                    cluster.store(host).shards().len() == 2
                })
                .await;
            cluster.settle().await;
        }
        assert!(cluster.ballast("london").await == ballast);
        load.finish().await;
    });
}

#[test]
fn a_host_that_lost_its_disk_does_not_help_a_stale_copy_to_lead() {
    paused(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let leader = cluster.leader();
        let [stale, wiped] = "abc"
            .chars()
            .filter(|host| *host != leader)
            .collect::<Vec<_>>()[..]
        else {
            unreachable!()
        };
        cluster.network.isolate(&name(stale));
        raise(&cluster.store(leader), "london", 1, 5).await.unwrap();
        cluster.crash(leader);
        cluster.swap_disk(wiped, Disk::memory());
        cluster.start(wiped);
        cluster.network.heal();
        pass(30.0).await;
        assert!(cluster.tenures("london").is_empty());
        cluster.start(leader);
        cluster.settle().await;
        assert_eq!(read(&cluster.store(stale), "london", 1).await, Ok(5));
    });
}

#[test]
fn the_last_copy_of_three_is_used_only_under_bootstrap() {
    paused(async {
        let mut cluster = Cluster::settled("abc", THREE).await;
        let last = cluster.leader();
        raise(&cluster.store(last), "london", 1, 5).await.unwrap();
        raise(&cluster.store(last), "london", 2, 5).await.unwrap();
        for host in "abc".chars().filter(|host| *host != last) {
            cluster.swap_disk(host, Disk::memory());
            cluster.start(host);
        }
        pass(30.0).await;
        assert!(cluster.tenures("london").is_empty());
        cluster.options.bootstrap = true;
        cluster.store(last).close().await;
        "abc".chars().for_each(|host| cluster.start(host));
        cluster.settle().await;
        assert_eq!(read(&cluster.store('a'), "london", 2).await, Ok(5));
    });
}

#[test]
fn a_sole_copy_starts_empty_on_a_new_disk_and_the_old_disk_is_not_erased() {
    paused(async {
        let cluster = Cluster::settled("ab", "london: {hosts: [b]}").await;
        raise(&cluster.store('a'), "london", 1, 5).await.unwrap();
        let old = cluster.swap_disk('b', Disk::memory());
        cluster.start('b');
        cluster
            .until("it serves again", || cluster.tenures("london").len() == 1)
            .await;
        assert_eq!(read(&cluster.store('a'), "london", 1).await, Ok(0));
        cluster.swap_disk('b', old.clone());
        cluster.start('b');
        pass(10.0).await;
        cluster.settle().await;
        assert!(old.holds(DomainId::of_leaf("london")));
    });
}

#[test]
fn a_dead_host_is_replaced_by_an_edit_and_its_sole_copies_only_with_consent() {
    paused(async {
        let cluster = Cluster::settled(
            "abcd",
            "london: {hosts: [a, b, c], copies: 3}, paris: {hosts: [c]}",
        )
        .await;
        let store = cluster.store('a');
        for leaf in ["london", "paris"] {
            raise(&store, leaf, 1, 5).await.unwrap();
        }
        cluster.crash('c');
        let leaves = "london: {hosts: [a, b, d], copies: 3}, paris: {hosts: [d]}";
        cluster.edit('a', topology("abd", leaves));
        pass(30.0).await;
        let stuck: Vec<_> = store
            .handovers()
            .into_iter()
            .map(|handover| (handover.leaf, handover.missing))
            .collect();
        assert_eq!(stuck, [("world/paris".to_owned(), vec![name('c')])]);
        cluster.edit('a', topology_with("abd", leaves, "drop_hosts: [c]"));
        cluster.settle().await;
        assert_eq!(
            (
                read(&store, "london", 1).await,
                read(&store, "paris", 1).await
            ),
            (Ok(5), Ok(0))
        );
    });
}
