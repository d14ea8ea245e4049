//! Empty data directories, lost disks and hosts that never come back.

use worldtree_mesh::Undelivered;
use worldtree_store::Disk;
use worldtree_topology::DomainId;

use crate::cluster::{Cluster, Rows, name, on_virtual_clock, pass, topology, topology_with};
use crate::load::Load;
use crate::registers::{raise, read};

const THREE: &str = "london: {hosts: [a, b, c], copies: 3}";

#[test]
fn an_empty_host_waits_until_it_knows_who_holds_a_leaf() {
    on_virtual_clock(async {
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
fn recover_serves_without_the_others_and_spreads_to_them_later() {
    on_virtual_clock(async {
        let cluster = Cluster::empty(1);
        cluster.start_with('b', topology("abc", THREE));
        let store = cluster.store('b');
        let losses = store.losses(&[]).await.unwrap();
        assert_eq!(losses[0].absent, [name('a'), name('c')]);
        pass(10.0).await;
        assert!(!store.is_ready());
        assert_eq!(store.recover(&[]).await, Ok(losses));
        raise(&store, "london", 1, 5).await.unwrap();
        "ac".chars()
            .for_each(|host| cluster.start_with(host, topology("abc", THREE)));
        cluster.settle().await;
        assert_eq!(store.recover(&[]).await, Ok(Vec::new()));
        cluster.crash('b');
        pass(3.0).await;
        assert_eq!(read(&cluster.store('a'), "london", 1).await, Ok(5));
    });
}

#[test]
fn each_disk_in_turn_can_be_lost() {
    on_virtual_clock(async {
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
fn a_host_with_a_lost_or_damaged_disk_does_not_help_a_stale_copy_to_lead() {
    no_stale_copy_leads_after(|cluster, host| drop(cluster.swap_disk(host, Disk::memory())));
    no_stale_copy_leads_after(|cluster, host| {
        cluster.crash(host);
        assert!(cluster.disk(host).flip_bit(1));
    });
}

fn no_stale_copy_leads_after(harm: fn(&Cluster, char)) {
    on_virtual_clock(async {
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
        harm(&cluster, wiped);
        cluster.start(wiped);
        cluster.network.heal();
        pass(30.0).await;
        assert!(cluster.tenures("london").is_empty());
        cluster.start(leader);
        cluster.settle().await;
        assert_eq!(read(&cluster.store(stale), "london", 1).await, Ok(5));
    });
}

/// Three hosts that lose power just after a write, which is then in their logs and not in their rows.
async fn after_a_power_cut(leaves: &str) -> (Cluster, Rows) {
    let cluster = Cluster::settled("abc", leaves).await;
    cluster.add_ballast("london", 300, 1).await;
    let rows = cluster.add_ballast("london", 1500, 2).await;
    pass(0.1).await;
    "abc".chars().for_each(|host| cluster.crash(host));
    (cluster, rows)
}

#[test]
fn the_last_copy_of_three_is_used_only_after_recover_and_gives_all_that_it_holds() {
    let split = "london: {hosts: [a, b, c], copies: 3, partitions: 3}";
    for (leaves, last, others_run) in [
        (THREE, 'a', true),
        (THREE, 'c', false),
        (split, 'b', true),
        (split, 'b', false),
    ] {
        on_virtual_clock(async {
            let (cluster, rows) = after_a_power_cut(leaves).await;
            let others = || "abc".chars().filter(|host| *host != last);
            others().for_each(|host| drop(cluster.swap_disk(host, Disk::memory())));
            others()
                .filter(|_| others_run)
                .for_each(|host| cluster.start(host));
            cluster.start(last);
            pass(30.0).await;
            assert!(cluster.tenures("london").is_empty());
            let losses = cluster.store(last).recover(&[]).await.unwrap();
            assert_eq!(losses[0].survivors, [name(last)]);
            assert_eq!(losses[0].absent.is_empty(), others_run);
            assert!(cluster.rows("london").await == rows);
            others()
                .filter(|_| !others_run)
                .for_each(|host| cluster.start(host));
            cluster.settle().await;
            assert!(cluster.rows("london").await == rows);
            assert!(cluster.disk(last).take_set_aside().is_empty());
        });
    }
}

#[test]
fn dropping_two_hosts_of_three_keeps_all_that_the_third_holds() {
    on_virtual_clock(async {
        let (cluster, rows) = after_a_power_cut(THREE).await;
        let alone = topology_with("c", "london: {partitions: 2}", "drop_hosts: [a, b]");
        cluster.start_with('c', alone);
        cluster.settle().await;
        assert!(cluster.rows("london").await == rows);
    });
}

#[test]
fn of_two_survivors_the_one_with_the_longer_log_is_used() {
    for (behind, ahead) in [('d', 'e'), ('e', 'd')] {
        on_virtual_clock(async {
            let five = "london: {hosts: [a, b, c, d, e], copies: 5}";
            let cluster = Cluster::settled("abcde", five).await;
            pass(5.0).await;
            cluster.crash(behind);
            raise(&cluster.store('a'), "london", 1, 5).await.unwrap();
            pass(0.1).await;
            "abc".chars().for_each(|host| cluster.crash(host));
            "de".chars().for_each(|host| cluster.start(host));
            cluster.store(behind).recover(&[]).await.unwrap();
            assert_eq!(read(&cluster.store(ahead), "london", 1).await, Ok(5));
        });
    }
}

#[test]
fn recover_touches_only_what_is_named_and_lost_and_covers_no_later_loss() {
    on_virtual_clock(async {
        let leaves = "london: {hosts: [a, b], partitions: 2}, paris: {hosts: [b]}";
        let cluster = Cluster::settled("ab", leaves).await;
        let store = cluster.store('a');
        for (leaf, register) in [("london", 0), ("london", 255), ("paris", 0)] {
            raise(&store, leaf, register, 5).await.unwrap();
        }
        let kept = cluster
            .tenures("london")
            .into_iter()
            .find(|(host, _)| *host == 'a');
        let (london, kept) = (DomainId::of_leaf("london"), kept.unwrap().1);
        for _ in 0..2 {
            cluster.swap_disk('b', Disk::memory());
            cluster.start('b');
            pass(30.0).await;
            assert_eq!(cluster.tenures("london").len(), 1);
            assert_eq!(store.recover(&[london]).await.unwrap().len(), 1);
            assert_eq!(cluster.tenures("london").len(), 2);
            assert_eq!(cluster.rows("london").await, kept.load().await.unwrap());
            assert!(cluster.tenures("paris").is_empty());
        }
    });
}

#[test]
fn hosts_that_were_given_up_and_come_back_follow_the_recovered_leaf() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        raise(&cluster.store('a'), "london", 1, 5).await.unwrap();
        pass(0.1).await;
        "ab".chars().for_each(|host| cluster.crash(host));
        pass(5.0).await;
        cluster.store('c').recover(&[]).await.unwrap();
        raise(&cluster.store('c'), "london", 1, 6).await.unwrap();
        "ab".chars().for_each(|host| cluster.start(host));
        cluster.settle().await;
        assert_eq!(read(&cluster.store('a'), "london", 1).await, Ok(6));
    });
}

#[test]
fn a_sole_copy_waits_for_its_disk_and_starts_empty_only_after_recover() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("ab", "london: {hosts: [b]}").await;
        let store = cluster.store('a');
        raise(&store, "london", 1, 5).await.unwrap();
        let come_back_empty = async || {
            let old = cluster.swap_disk('b', Disk::memory());
            cluster.start('b');
            pass(30.0).await;
            assert!(read(&store, "london", 1).await.is_err());
            assert!(cluster.store('b').problems()[0].contains("`worldtree recover`"));
            old
        };
        cluster.swap_disk('b', come_back_empty().await);
        cluster.start('b');
        cluster.settle().await;
        assert_eq!(read(&store, "london", 1).await, Ok(5));

        let old = come_back_empty().await;
        assert_eq!(store.recover(&[]).await.unwrap()[0].emptied, [name('b')]);
        assert_eq!(read(&store, "london", 1).await, Ok(0));
        cluster.swap_disk('b', old.clone());
        cluster.start('b');
        pass(10.0).await;
        // Every later version must read these bytes.
        const FILE: &[u8] = include_bytes!("format-2.snapshot");
        assert_eq!(old.take_set_aside(), [FILE]);
        // The disk that the leaf went on with is the lost one now.
        store.recover(&[]).await.unwrap();
        store.restore(std::io::Cursor::new(FILE)).await.unwrap();
        assert_eq!(read(&store, "london", 1).await, Ok(5));
    });
}

#[test]
fn a_disk_that_is_lost_at_any_moment_of_a_move_to_it_takes_no_rows_that_the_old_host_still_has() {
    let mut retried = 0;
    for millis in 0..40 {
        on_virtual_clock(async {
            let cluster = Cluster::settled("ab", "london: {hosts: [a]}").await;
            let rows = cluster.add_ballast("london", 10, 1).await;
            cluster.edit('a', topology("ab", "london: {hosts: [b]}"));
            pass(f64::from(millis) * 0.002).await;
            cluster.swap_disk('b', Disk::memory());
            pass(0.1).await;
            let is_kept = cluster.disk('a').holds(DomainId::of_leaf("london"));
            cluster.start('b');
            pass(10.0).await;
            let losses = cluster.store('b').recover(&[]).await.unwrap();
            retried += usize::from(is_kept && !losses.is_empty());
            cluster.settle().await;
            assert_eq!(cluster.rows("london").await == rows, is_kept, "{millis}");
        });
    }
    assert!(retried > 0, "no loss fell between the decision and its end");
}

#[test]
fn hosts_that_are_all_damaged_or_empty_do_not_start_afresh_by_themselves() {
    on_virtual_clock(async {
        let (cluster, _) = after_a_power_cut(THREE).await;
        "ab".chars()
            .for_each(|host| drop(cluster.swap_disk(host, Disk::memory())));
        assert!(cluster.disk('c').flip_bit(1));
        for _ in 0..2 {
            "abc".chars().for_each(|host| cluster.start(host));
            pass(30.0).await;
            assert!(cluster.tenures("london").is_empty());
        }
        let losses = cluster.store('b').recover(&[]).await.unwrap();
        assert_eq!(losses[0].emptied, [name('c')]);
        cluster.settle().await;
    });
}

#[test]
fn a_dead_host_is_replaced_by_an_edit_and_its_sole_copies_only_with_consent() {
    on_virtual_clock(async {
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
