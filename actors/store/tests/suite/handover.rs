//! Leaves follow edits of the topology while they are in use.

use std::time::Duration;

use worldtree_store::Stage;
use worldtree_topology::DomainId;

use crate::cluster::{Cluster, name, on_virtual_clock, pass, topology, topology_with};
use crate::load::Load;
use crate::registers::{raise, read};

fn hosts_with_copies(cluster: &Cluster) -> String {
    cluster
        .running()
        .into_iter()
        .filter(|(_, store)| !store.shards().is_empty())
        .map(|(host, _)| host)
        .collect()
}

#[test]
fn every_kind_of_edit_is_followed_with_no_failed_request() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abcd", "london: {}").await;
        let ballast = cluster.add_ballast("london", 1000, 1).await;
        let load = Load::start(&cluster, "abc", 0.005);
        for (london, partitions, hosts) in [
            ("hosts: [b]", 1, "b"),
            ("hosts: [b], partitions: 2", 2, "b"),
            ("hosts: [a, b, c], copies: 3, partitions: 2", 2, "abc"),
            ("hosts: [b, c, d], copies: 3, partitions: 2", 2, "bcd"),
            ("hosts: [b, c, d], copies: 3, partitions: 3", 3, "bcd"),
            ("hosts: [a, b, c, d], partitions: 32", 32, "abcd"),
            ("hosts: [d]", 1, "d"),
        ] {
            cluster.edit('a', topology("abcd", &format!("london: {{{london}}}")));
            cluster.settle().await;
            assert_eq!(
                (
                    cluster.tenures("london").len(),
                    &*hosts_with_copies(&cluster)
                ),
                (partitions, hosts)
            );
            assert!(cluster.ballast("london").await == ballast, "{london}");
        }
        let tally = load.finish().await;
        assert!(
            tally.failed == 0 && tally.slowest < Duration::from_millis(250),
            "{tally:?}"
        );
        assert!(!cluster.disk('a').holds(DomainId::of_leaf("london")));
    });
}

#[test]
fn one_host_grows_to_three_and_shrinks_to_another_by_edits_alone() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("a", "london: {}").await;
        let ballast = cluster.add_ballast("london", 300, 1).await;
        let load = Load::start(&cluster, "a", 0.005);
        let three = topology(
            "abc",
            "london: {hosts: [a, b, c], copies: 3, partitions: 2}",
        );
        cluster.edit('a', three.clone());
        pass(5.0).await;
        let waiting = cluster.store('a').handovers().remove(0);
        assert_eq!(
            (waiting.stage, waiting.missing),
            (Stage::Copying, vec![name('b'), name('c')])
        );
        "bc".chars()
            .for_each(|host| cluster.start_with(host, three.clone()));
        cluster.settle().await;
        assert_eq!(hosts_with_copies(&cluster), "abc");

        cluster.edit('b', topology("c", "london: {}"));
        cluster.settle().await;
        assert_eq!(hosts_with_copies(&cluster), "c");
        assert_eq!(load.finish().await.failed, 0);
        "ab".chars().for_each(|host| cluster.crash(host));
        assert!(cluster.ballast("london").await == ballast);
    });
}

#[test]
fn a_crash_of_any_host_at_any_moment_of_a_handover_loses_nothing() {
    for (from, to) in [
        ("hosts: [a]", "hosts: [b, c], partitions: 2"),
        (
            "hosts: [a, b, c], copies: 3, partitions: 2",
            "hosts: [a, b, c], copies: 3",
        ),
    ] {
        for (step, victims) in (0..36).zip(["a", "b", "c", "abc"].into_iter().cycle()) {
            on_virtual_clock(async {
                let cluster = Cluster::settled("abc", &format!("london: {{{from}}}")).await;
                let ballast = cluster.add_ballast("london", 20, 1).await;
                let load = Load::start(&cluster, "abc", 0.01);
                pass(0.1).await;
                let file = topology("abc", &format!("london: {{{to}}}"));
                "abc"
                    .chars()
                    .for_each(|host| cluster.edit(host, file.clone()));
                pass(f64::from(step * step) * 0.0003).await;
                victims.chars().for_each(|host| cluster.start(host));
                cluster.settle().await;
                assert!(
                    cluster.ballast("london").await == ballast,
                    "{to} at step {step}"
                );
                load.finish().await;
            });
        }
    }
}

#[test]
fn a_move_to_a_host_that_dies_is_given_up_when_the_edit_is_taken_back() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("ab", "london: {}").await;
        cluster.add_ballast("london", 4000, 1).await;
        let tenure = cluster.tenures("london").remove(0).1;
        cluster.edit('a', topology("ab", "london: {hosts: [b]}"));
        while cluster
            .store('b')
            .shards()
            .first()
            .is_none_or(|shard| shard.copied_bytes == 0)
        {
            pass(0.001).await;
        }
        cluster.crash('b');
        pass(5.0).await;
        cluster.edit('a', topology("ab", "london: {}"));
        pass(5.0).await;
        cluster.start('b');
        cluster
            .until("the unfinished copy is deleted", || {
                hosts_with_copies(&cluster) == "a"
            })
            .await;
        assert!(tenure.is_valid());
    });
}

#[test]
fn a_removed_leaf_is_deleted_and_comes_back_empty() {
    on_virtual_clock(async {
        let (both, paris) = (
            "london: {}, paris: {hosts: [b]}",
            DomainId::of_leaf("paris"),
        );
        let cluster = Cluster::settled("ab", both).await;
        let store = cluster.store('a');
        assert!(!store.holds_data(paris).await);
        raise(&store, "paris", 200, 1).await.unwrap();
        assert!(store.holds_data(paris).await);

        cluster.edit('a', topology_with("ab", "london: {}", "drop: [paris]"));
        cluster.settle().await;
        assert!(!cluster.disk('b').holds(paris));
        cluster.edit('a', topology("ab", both));
        cluster.settle().await;
        assert_eq!(read(&store, "paris", 200).await, Ok(0));
        cluster.crash('b');
        assert!(
            store.holds_data(paris).await,
            "what cannot be found out counts as data"
        );
    });
}

#[test]
fn a_leaf_that_vanishes_without_consent_keeps_its_rows() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("ab", "london: {hosts: [b]}, paris: {hosts: [b]}").await;
        raise(&cluster.store('a'), "paris", 200, 1).await.unwrap();
        cluster.edit('a', topology("ab", "oslo: {}"));
        pass(10.0).await;
        assert_eq!(
            cluster.store('b').shards().len(),
            1,
            "the empty leaf is gone"
        );
        cluster.edit('a', topology("ab", "paris: {}"));
        cluster.settle().await;
        assert_eq!(read(&cluster.store('a'), "paris", 200).await, Ok(1));
    });
}
