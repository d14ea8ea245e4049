//! The store's limits on time and on its log, each just within and just past, on the virtual clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::TryStreamExt;
use worldtree_mesh::memory::Conditions;
use worldtree_mesh::{Fate, Seen};
use worldtree_store::{Options, RecoveryError, Tenure, Write};

use crate::cluster::{Cluster, name, on_virtual_clock, pass, topology};

async fn three_copies() -> (Cluster, Tenure) {
    let cluster = Cluster::settled("abc", "london: {hosts: [a, b, c], copies: 3}").await;
    pass(1.0).await;
    let tenure = cluster.tenures("london").remove(0).1;
    (cluster, tenure)
}

/// A write that counts this many bytes.
fn put(bytes: usize) -> Vec<Write> {
    vec![Write::Put(vec![0], vec![0; bytes - 33])]
}

/// Delays the leader's mail that `is_meant`, and gives a way to read how much there has been.
fn delay(
    cluster: &Cluster,
    millis: u64,
    is_meant: fn(Seen<'_>) -> bool,
) -> impl Fn() -> usize + use<> {
    let count = Arc::new(AtomicUsize::new(0));
    let (counted, leader) = (
        Arc::clone(&count),
        cluster.network.mesh(&name(cluster.leader())),
    );
    leader.unwrap().tap(Arc::new(move |seen: Seen<'_>| {
        if seen.is_reply || !is_meant(seen) {
            return Fate::Deliver;
        }
        counted.fetch_add(1, Ordering::Relaxed);
        Fate::Delay(Duration::from_millis(millis))
    }));
    move || count.load(Ordering::Relaxed)
}

fn has_entries(seen: Seen<'_>) -> bool {
    seen.kind == "store.append" && !format!("{:?}", seen.debug).contains("entries: []")
}

#[test]
fn of_the_time_to_take_a_message_of_the_log() {
    for (bytes, limit) in [((64 << 10) - 1, 1450), (64 << 10, 2450), (128 << 10, 3450)] {
        for millis in [limit - 10, limit + 10] {
            on_virtual_clock(async {
                let (cluster, tenure) = three_copies().await;
                let sent = delay(&cluster, millis, has_entries);
                drop(tenure.write(put(bytes)));
                pass(4.0).await;
                assert_eq!(
                    sent() == 2,
                    millis < limit,
                    "{bytes} bytes, {millis} ms: sent {}",
                    sent()
                );
            });
        }
    }
}

#[test]
fn of_the_round_trip_to_a_majority() {
    for (millis, holds) in [(1230, true), (1270, false)] {
        on_virtual_clock(async {
            let (cluster, tenure) = three_copies().await;
            let way = Duration::from_millis(millis / 2);
            cluster.network.set_conditions(Conditions {
                delay: way..=way,
                ..Conditions::default()
            });
            // Until the leader has measured it.
            pass(5.0).await;
            let mut held = true;
            for _ in 0..1000 {
                pass(0.01).await;
                held &= tenure.is_valid();
            }
            assert_eq!(held, holds, "{millis} ms");
        });
    }
}

#[test]
fn of_the_entries_that_are_kept() {
    on_virtual_clock(async {
        let mut cluster = Cluster::empty(1);
        cluster.options = Options::default();
        let file = topology("abcde", "london: {hosts: [a, b, c, d, e], copies: 5}");
        "abcde"
            .chars()
            .for_each(|host| cluster.start_with(host, file.clone()));
        cluster.settle().await;
        let (leader, tenure) = cluster.tenures("london").remove(0);
        let mut followers = "abcde".chars().filter(|host| *host != leader);
        let (far, near) = (followers.next().unwrap(), followers.next().unwrap());
        // The log is cut each time that it has grown by an eighth of what is kept.
        for (host, entries) in [(far, 1030), (near, 8190)] {
            pass(1.0).await;
            cluster.crash(host);
            for _ in 0..entries {
                tenure.write(put(33)).await.unwrap();
            }
        }
        for (host, gets_all_rows) in [(near, false), (far, true)] {
            let chunks = delay(&cluster, 0, |seen| seen.kind == "store.chunk");
            cluster.start(host);
            pass(5.0).await;
            assert!(cluster.store(host).is_ready());
            assert_eq!(chunks() > 0, gets_all_rows);
        }
    });
}

#[test]
fn of_the_time_for_queued_writes_at_a_stop() {
    for (millis, is_stored) in [(1990, true), (2010, false)] {
        on_virtual_clock(async {
            let (cluster, tenure) = three_copies().await;
            let _ = delay(&cluster, millis, has_entries);
            // Large enough not to be sent again meanwhile.
            let written = tenure.write(put(64 << 10));
            cluster.store(cluster.leader()).close().await;
            assert_eq!(written.await.is_ok(), is_stored, "{millis} ms");
        });
    }
}

#[test]
fn of_the_time_that_a_save_goes_unread() {
    for (seconds, is_whole) in [(59.9, true), (60.1, false)] {
        on_virtual_clock(async {
            let cluster = Cluster::settled("a", "london: {}").await;
            cluster.add_ballast("london", 10, 1).await;
            let parts = cluster
                .store('a')
                .save(Box::pin(futures::stream::empty()))
                .await
                .unwrap();
            pass(seconds).await;
            assert_eq!(parts.try_collect::<Vec<_>>().await.is_ok(), is_whole);
        });
    }
}

#[test]
fn of_recoveries_at_a_time_and_the_time_for_one() {
    on_virtual_clock(async {
        let file = topology("abc", "london: {hosts: [a, b, c], copies: 3}");
        let cluster = Cluster::empty(1);
        cluster.start_with('b', file);
        let (store, mesh) = (
            cluster.store('b'),
            cluster.network.mesh(&name('b')).unwrap(),
        );
        store.losses(&[]).await.unwrap();
        mesh.tap(Arc::new(|seen: Seen<'_>| match seen.kind {
            "store.vouch" => Fate::Drop,
            _ => Fate::Deliver,
        }));
        let began = tokio::time::Instant::now();
        let (first, second) = futures::join!(store.recover(&[]), store.recover(&[]));
        assert!(
            matches!(first, Err(RecoveryError::Unfinished(_))),
            "{first:?}"
        );
        assert_eq!(
            (second, began.elapsed().as_secs()),
            (Err(RecoveryError::Busy), 600)
        );
        mesh.untap();
        assert!(!store.recover(&[]).await.unwrap().is_empty());
    });
}
