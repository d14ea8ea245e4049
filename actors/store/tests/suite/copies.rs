//! Three and five copies under crashes, pauses and cut links. Times are on the virtual clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::Instant;
use worldtree_mesh::memory::Conditions;
use worldtree_mesh::{Fate, Seen, Undelivered};
use worldtree_store::Write;

use crate::cluster::{Cluster, name, on_virtual_clock, pass};
use crate::load::Load;
use crate::registers::{raise, read};

pub const THREE: &str = "london: {hosts: [a, b, c], copies: 3}";

pub async fn new_leader(cluster: &Cluster, old: char) -> Duration {
    cluster
        .until("another host leads", || {
            cluster
                .tenures("london")
                .iter()
                .any(|(host, _)| *host != old)
        })
        .await
}

pub fn others(host: char) -> Vec<char> {
    "abc".chars().filter(|other| *other != host).collect()
}

#[test]
fn a_crashed_leader_is_replaced_within_a_second_and_no_write_is_lost() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let load = Load::start(&cluster, "abc", 0.01);
        for _ in 0..4 {
            pass(2.0).await;
            let (leader, tenure) = cluster.tenures("london").remove(0);
            cluster.crash(leader);
            assert!(new_leader(&cluster, leader).await < Duration::from_secs(1));
            assert!(!tenure.is_valid());
            cluster.start(leader);
            cluster.settle().await;
        }
        "abc".chars().for_each(|host| cluster.crash(host));
        "abc".chars().for_each(|host| cluster.start(host));
        cluster.settle().await;
        load.finish().await;
    });
}

#[test]
fn five_copies_outlive_two_hosts_and_fail_fast_without_three() {
    on_virtual_clock(async {
        let cluster =
            Cluster::settled("abcde", "london: {hosts: [a, b, c, d, e], copies: 5}").await;
        raise(&cluster.store('a'), "london", 7, 1).await.unwrap();
        for _ in 0..2 {
            let leader = cluster.leader();
            cluster.crash(leader);
            new_leader(&cluster, leader).await;
        }
        let leader = cluster.leader();
        let store = cluster.store(leader);
        assert_eq!(read(&store, "london", 7).await, Ok(1));
        cluster.crash(
            cluster
                .running()
                .into_keys()
                .find(|host| *host != leader)
                .unwrap(),
        );
        pass(5.0).await;
        let started = Instant::now();
        assert_eq!(read(&store, "london", 7).await, Err(Undelivered::Down));
        assert!(started.elapsed() < Duration::from_millis(100) && !store.is_ready());
    });
}

#[test]
fn a_frozen_leader_knows_on_waking_that_its_tenure_is_over() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        cluster.network.pause(&name(leader));
        new_leader(&cluster, leader).await;
        raise(&cluster.store(cluster.leader()), "london", 7, 5)
            .await
            .unwrap();
        pass(15.0).await;
        let late = tenure.write(vec![Write::Put(vec![1], vec![])]);
        cluster.network.resume(&name(leader));
        assert!(!tenure.is_valid() && late.await.is_err());
        cluster.settle().await;
        assert_eq!(read(&cluster.store(leader), "london", 7).await, Ok(5));
        assert_eq!(cluster.rows("london").await.len(), 1);
    });
}

#[test]
fn a_leader_that_is_back_in_touch_stays_so() {
    // Some of these cuts end while the leader is asking whether anyone hears it.
    for tenths in 13..24 {
        on_virtual_clock(async {
            let cluster = Cluster::settled("abc", THREE).await;
            let (leader, tenure) = cluster.tenures("london").remove(0);
            let store = cluster.store(leader);
            cluster.crash(others(leader)[0]);
            cluster.network.isolate(&name(leader));
            pass(f64::from(tenths) / 10.0).await;
            cluster.network.heal();
            // Its answer renews the lease.
            let _ = tenure.write(vec![Write::Put(vec![1], vec![])]).await;
            cluster
                .until("a host leads", || !cluster.tenures("london").is_empty())
                .await;
            let tenure = cluster.tenures("london").remove(0).1;
            for value in 1..80 {
                let started = Instant::now();
                raise(&store, "london", 7, value).await.unwrap();
                let is_prompt = value == 1 || started.elapsed() < Duration::from_millis(100);
                assert!(is_prompt && tenure.is_valid(), "after {tenths}00 ms");
                pass(0.05).await;
            }
        });
    }
}

#[test]
fn a_follower_that_is_cut_off_or_comes_back_does_not_unseat_the_leader() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        let (network, follower) = (&cluster.network, others(leader)[0]);
        let faults: [&dyn Fn(); 5] = [
            &|| network.isolate(&name(follower)),
            &|| network.cut(&name(leader), &name(follower)),
            &|| {
                others(follower)
                    .into_iter()
                    .for_each(|host| network.cut_one_way(&name(host), &name(follower)))
            },
            &|| {
                others(follower)
                    .into_iter()
                    .for_each(|host| network.cut_one_way(&name(follower), &name(host)))
            },
            &|| cluster.start(follower),
        ];
        for fault in faults {
            fault();
            pass(10.0).await;
            network.heal();
            pass(5.0).await;
            assert!(tenure.is_valid());
        }
    });
}

#[test]
fn a_leader_that_is_heard_but_hears_nothing_makes_way() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let leader = cluster.leader();
        others(leader)
            .into_iter()
            .for_each(|host| cluster.network.cut_one_way(&name(host), &name(leader)));
        assert!(new_leader(&cluster, leader).await < Duration::from_secs(5));
        let tenure = cluster.tenures("london").remove(0).1;
        cluster.network.heal();
        pass(10.0).await;
        assert!(tenure.is_valid());
    });
}

#[test]
fn a_leader_keeps_its_tenure_between_continents() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let delay = Duration::from_millis(120)..=Duration::from_millis(180);
        cluster.network.set_conditions(Conditions {
            delay,
            ..Conditions::default()
        });
        let leader = cluster.leader();
        let (load, tenure) = (
            Load::start(&cluster, "abc", 0.01),
            cluster.tenures("london").remove(0).1,
        );
        pass(20.0).await;
        assert!(tenure.is_valid());
        assert_eq!(load.finish().await.failed, 0);
        cluster.crash(leader);
        assert!(new_leader(&cluster, leader).await < Duration::from_secs(5));
    });
}

#[test]
fn a_copy_that_is_behind_the_compacted_log_gets_all_rows_in_chunks() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let leader = cluster.leader();
        let [behind, other] = others(leader)[..] else {
            unreachable!()
        };
        raise(&cluster.store(leader), "london", 7, 1).await.unwrap();
        pass(1.0).await;
        cluster.crash(behind);
        cluster.add_ballast("london", 1500, 1).await;
        for value in 2..200 {
            raise(&cluster.store(leader), "london", 7, value)
                .await
                .unwrap();
        }
        let (chunks, mut counted) = futures::channel::mpsc::unbounded();
        cluster
            .network
            .mesh(&name(leader))
            .unwrap()
            .tap(Arc::new(move |seen: Seen<'_>| {
                if seen.kind == "store.chunk" && !seen.is_reply {
                    chunks.unbounded_send(()).unwrap();
                }
                Fate::Deliver
            }));
        cluster.crash(other);
        cluster.start(behind);
        cluster
            .until("the two form a majority", || {
                cluster.store(behind).is_ready()
            })
            .await;
        pass(3.0).await;
        raise(&cluster.store(leader), "london", 7, 200)
            .await
            .unwrap();
        assert!(std::iter::from_fn(|| counted.try_recv().ok()).count() > 4);
        let rows = cluster.rows("london").await;

        // Only the copy that was behind has the last write, so it must lead next.
        cluster.crash(leader);
        cluster.start(behind);
        cluster.start(other);
        new_leader(&cluster, leader).await;
        assert_eq!(cluster.leader(), behind);
        assert!(cluster.rows("london").await == rows);
    });
}

#[test]
fn a_large_write_gets_through_a_slow_link_without_costing_the_tenure() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        let slow = |seen: Seen<'_>| {
            let has_entries = seen.kind == "store.append"
                && !seen.is_reply
                && !format!("{:?}", seen.debug).contains("entries: []");
            if has_entries {
                Fate::Delay(Duration::from_secs(5))
            } else {
                Fate::Deliver
            }
        };
        cluster
            .network
            .mesh(&name(leader))
            .unwrap()
            .tap(Arc::new(slow));
        let started = Instant::now();
        tenure
            .write(vec![Write::Put(vec![1], vec![0; 400_000])])
            .await
            .unwrap();
        assert_eq!(started.elapsed().as_secs(), 5);
        assert!(tenure.is_valid());
    });
}

#[test]
fn idle_groups_share_their_heartbeats() {
    on_virtual_clock(async {
        let cluster = Cluster::settled(
            "abc",
            "london: {hosts: [a, b, c], copies: 3, partitions: 30}",
        )
        .await;
        pass(1.0).await;
        let (tenures, sent) = (cluster.tenures("london"), Arc::new(AtomicUsize::new(0)));
        for host in "abc".chars() {
            let sent = sent.clone();
            cluster
                .network
                .mesh(&name(host))
                .unwrap()
                .tap(Arc::new(move |seen: Seen<'_>| {
                    sent.fetch_add(
                        usize::from(seen.kind.starts_with("store.") && !seen.is_reply),
                        Ordering::Relaxed,
                    );
                    Fate::Deliver
                }));
        }
        pass(15.0).await;
        assert!(tenures.len() == 30 && tenures.iter().all(|(_, tenure)| tenure.is_valid()));
        // Ten heartbeats a second to each follower would make 600.
        let per_second = sent.load(Ordering::Relaxed) / 15;
        assert!(
            (60..100).contains(&per_second),
            "{per_second} messages a second"
        );
    });
}

#[test]
fn a_silent_leader_gets_longer_than_a_crashed_one() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        cluster.network.pause(&name(leader));
        pass(1.0).await;
        cluster.network.resume(&name(leader));
        pass(40.0).await;
        assert!(tenure.is_valid());
        cluster.network.pause(&name(leader));
        assert!(new_leader(&cluster, leader).await < Duration::from_millis(1400));
    });
}

#[test]
fn far_hosts_keep_their_leader_through_stalls_that_would_unseat_a_near_one() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        cluster.network.set_conditions(Conditions {
            delay: Duration::from_millis(150)..=Duration::from_millis(300),
            loss: 0.02,
            ..Conditions::default()
        });
        for _ in 0..60 {
            pass(8.2).await;
            assert!(tenure.is_valid());
            cluster.network.pause(&name(leader));
            pass(1.8).await;
            cluster.network.resume(&name(leader));
        }
    });
}

#[test]
fn a_leader_that_is_stopped_hands_over_at_once_and_no_request_fails() {
    let five = "london: {hosts: [a, b, c, d, e], copies: 5, partitions: 3}";
    for (hosts, leaves) in [("abc", THREE), ("abcde", five)] {
        on_virtual_clock(async {
            let cluster = Cluster::settled(hosts, leaves).await;
            for _ in 0..4 {
                let leader = cluster.leader();
                let load = Load::start(&cluster, hosts.replace(leader, "").leak(), 0.01);
                pass(0.5).await;
                cluster.store(leader).hand_over().await;
                cluster.store(leader).close().await;
                cluster.crash(leader);
                pass(0.5).await;
                let tally = load.finish().await;
                assert_eq!(tally.failed, 0);
                assert!(tally.slowest < Duration::from_millis(200), "{tally:?}");
                cluster.start(leader);
                cluster.settle().await;
            }
        });
    }
}

#[test]
fn hosts_that_are_stopped_together_do_not_wait_for_each_other() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (stores, started) = (cluster.running(), Instant::now());
        futures::future::join_all(stores.values().map(|store| store.hand_over())).await;
        assert!(started.elapsed() < Duration::from_millis(100));
    });
}

#[test]
fn a_successor_knows_when_the_promises_of_earlier_tenures_end() {
    const LENGTH: Duration = Duration::from_secs(3);
    on_virtual_clock(async {
        for stops_cleanly in [false, true] {
            let cluster = Cluster::settled("abc", THREE).await;
            let now = |host| cluster.network.mesh(&name(host)).unwrap().clock().now();
            pass(7.0).await;
            let (leader, tenure) = cluster.tenures("london").remove(0);
            tenure.promise(LENGTH);
            pass(0.25).await;
            assert!(tenure.promise(LENGTH).since(now(leader)) > LENGTH * 9 / 10);
            let end = Instant::now() + tenure.promised_until().since(now(leader));
            if stops_cleanly {
                cluster.store(leader).hand_over().await;
            }
            // The second successor has it from the votes too.
            for _ in 0..2 {
                let leader = cluster
                    .tenures("london")
                    .first()
                    .map_or(leader, |led| led.0);
                cluster.crash(leader);
                cluster.start(leader);
                cluster
                    .until("a host leads", || !cluster.tenures("london").is_empty())
                    .await;
                let (heir, tenure) = cluster.tenures("london").remove(0);
                assert!(Instant::now() + tenure.promised_until().since(now(heir)) >= end);
            }
        }
    });
}

#[test]
fn the_promises_of_a_crashed_leader_run_out_with_the_election() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        tenure.promise(Duration::from_millis(700));
        pass(7.0).await;
        cluster.crash(leader);
        new_leader(&cluster, leader).await;
        let (heir, tenure) = cluster.tenures("london").remove(0);
        let now = cluster.network.mesh(&name(heir)).unwrap().clock().now();
        assert!(tenure.promised_until().since(now) < Duration::from_millis(100));
    });
}
