//! Hosts whose disks go back in time, as when an old image is put back.

use worldtree_store::Disk;

use crate::cluster::{Cluster, name, on_virtual_clock, pass, topology};
use crate::copies::{THREE, new_leader, others};
use crate::registers::{raise, read};

/// More writes than the log keeps, and fewer.
const COUNTS: [u64; 2] = [200, 20];

async fn write_up_to(cluster: &Cluster, count: u64) {
    let store = cluster.store(cluster.leader());
    for value in 1..=count {
        raise(&store, "london", 7, value).await.unwrap();
    }
}

fn put_back(cluster: &Cluster, host: char, image: &Disk) {
    cluster.crash(host);
    cluster.disk(host).roll_back(image);
    cluster.start(host);
}

/// Has `host` lead, so that it is its own copy that is read.
async fn assert_has_caught_up(cluster: &Cluster, host: char, value: u64) {
    cluster.settle().await;
    pass(4.0).await;
    assert_eq!(cluster.store(host).rollback(), None);
    for _ in 0..2 {
        let leader = cluster.leader();
        if leader != host {
            let third = others(leader).into_iter().find(|other| *other != host);
            cluster.crash(third.unwrap());
            raise(&cluster.store(leader), "london", 8, 1).await.unwrap();
            cluster.crash(leader);
            cluster.start(third.unwrap());
            new_leader(cluster, leader).await;
            cluster.start(leader);
        }
    }
    assert_eq!(cluster.leader(), host);
    assert_eq!(read(&cluster.store(host), "london", 7).await, Ok(value));
}

#[test]
fn a_leader_or_follower_that_is_put_back_loses_nothing_and_catches_up() {
    for (count, place) in COUNTS
        .into_iter()
        .flat_map(|count| [0, 1, 2].map(|place| (count, place)))
    {
        on_virtual_clock(async {
            let cluster = Cluster::settled("abc", THREE).await;
            let host = ['a', 'b', 'c'][place];
            let image = cluster.disk(host).image();
            write_up_to(&cluster, count).await;
            put_back(&cluster, host, &image);
            assert_eq!(read(&cluster.store(host), "london", 7).await, Ok(count));
            assert_has_caught_up(&cluster, host, count).await;
        });
    }
}

#[test]
fn it_forms_no_majority_with_a_copy_that_missed_the_same_writes() {
    // With and without the witness's memory, and with either of the two leading.
    for (was_leader, witness_restarts) in
        [(true, false), (true, true), (false, false), (false, true)]
    {
        on_virtual_clock(async {
            let cluster = Cluster::settled("abc", THREE).await;
            let leader = cluster.leader();
            let [lagging, follower] = others(leader)[..] else {
                unreachable!()
            };
            let (host, witness) = if was_leader {
                (leader, follower)
            } else {
                (follower, leader)
            };
            pass(1.0).await;
            let image = cluster.disk(host).image();
            cluster.crash(lagging);
            write_up_to(&cluster, 50).await;
            put_back(&cluster, host, &image);
            if witness_restarts {
                cluster.start(witness);
            }
            // The two that lack the writes find each other, but the witness reaches only one.
            cluster.network.cut(&name(witness), &name(lagging));
            cluster.start(lagging);
            pass(5.0).await;
            cluster.network.heal();
            assert_has_caught_up(&cluster, host, 50).await;
        });
    }
}

#[test]
fn once_noticed_it_waits_for_the_copy_that_may_have_what_it_forgot() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let leader = cluster.leader();
        let [witness, holder] = others(leader)[..] else {
            unreachable!()
        };
        let image = cluster.disk(leader).image();
        write_up_to(&cluster, 10).await;
        pass(0.1).await;
        cluster.crash(witness);
        write_up_to(&cluster, 50).await;
        cluster.crash(holder);
        put_back(&cluster, leader, &image);
        cluster.start(witness);
        pass(20.0).await;
        assert!(cluster.tenures("london").is_empty());
        let problem = cluster.store(leader).rollback().unwrap();
        assert!(problem.contains("1 of its copies wait"), "{problem}");
        cluster.start(holder);
        assert_has_caught_up(&cluster, leader, 50).await;
    });
}

#[test]
fn it_still_waits_after_a_restart_when_the_copy_that_noticed_is_down() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let leader = cluster.leader();
        let [lagging, holder] = others(leader)[..] else {
            unreachable!()
        };
        pass(1.0).await;
        let image = cluster.disk(leader).image();
        cluster.crash(lagging);
        write_up_to(&cluster, 50).await;
        put_back(&cluster, leader, &image);
        pass(2.0).await;
        cluster.crash(holder);
        cluster.start(leader);
        cluster.start(lagging);
        pass(20.0).await;
        assert!(cluster.tenures("london").is_empty());
        cluster.start(holder);
        assert_has_caught_up(&cluster, leader, 50).await;
    });
}

#[test]
fn a_copy_from_before_its_group_was_made_catches_up() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", "london: {hosts: [b]}").await;
        let image = cluster.disk('a').image();
        cluster.edit('a', topology("abc", THREE));
        cluster.settle().await;
        write_up_to(&cluster, 50).await;
        put_back(&cluster, 'a', &image);
        assert_has_caught_up(&cluster, 'a', 50).await;
    });
}

#[test]
fn hosts_that_are_all_put_back_go_on_from_the_newest_image() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let mut images = Vec::new();
        for (host, count) in "abc".chars().zip([10, 20, 30]) {
            let leader = cluster.leader();
            cluster.start(leader);
            cluster.settle().await;
            write_up_to(&cluster, count).await;
            pass(1.0).await;
            images.push((host, cluster.disk(host).image()));
        }
        write_up_to(&cluster, 40).await;
        "abc".chars().for_each(|host| cluster.crash(host));
        for (host, image) in &images {
            put_back(&cluster, *host, image);
        }
        assert_has_caught_up(&cluster, 'a', 30).await;
    });
}

#[test]
fn a_leader_that_restarts_leads_only_after_an_election() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let leader = cluster.leader();
        cluster.start(leader);
        let mesh = cluster.network.mesh(&name(leader)).unwrap();
        mesh.tap(std::sync::Arc::new(
            |seen: worldtree_mesh::Seen<'_>| match seen.kind {
                "store.elect" => worldtree_mesh::Fate::Drop,
                _ => worldtree_mesh::Fate::Deliver,
            },
        ));
        new_leader(&cluster, leader).await;
    });
}

#[test]
fn an_old_sole_copy_of_a_leaf_that_has_moved_is_never_served() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("ab", "london: {hosts: [a]}").await;
        let image = cluster.disk('a').image();
        cluster.edit('a', topology("ab", "london: {hosts: [b]}"));
        cluster.settle().await;
        write_up_to(&cluster, 5).await;
        let delay = std::time::Duration::from_millis(100);
        cluster
            .network
            .set_conditions(worldtree_mesh::memory::Conditions {
                delay: delay..=delay,
                ..Default::default()
            });
        put_back(&cluster, 'a', &image);
        assert_eq!(read(&cluster.store('a'), "london", 7).await, Ok(5));
        cluster.settle().await;
    });
}
