//! Saving the whole tree and restoring it.

use std::io::Cursor;

use futures::TryStreamExt;
use futures::future::try_join_all;
use tokio::task::JoinHandle;
use worldtree_store::{Disk, SnapshotError, Store, StoreError, verify_snapshot};

use crate::cluster::{Cluster, Rows, on_virtual_clock, pass, topology};
use crate::load::Load;
use crate::registers::{raise, read};

async fn save(store: &Store) -> Vec<u8> {
    store
        .save(Box::pin(futures::stream::empty()))
        .await
        .unwrap()
        .try_collect::<Vec<_>>()
        .await
        .unwrap()
        .concat()
}

#[test]
fn a_snapshot_restores_into_another_layout_and_replaces_what_was_there() {
    on_virtual_clock(async {
        let source = Cluster::settled(
            "abc",
            "london: {hosts: [a, b, c], copies: 3, partitions: 3}, paris: {}",
        )
        .await;
        raise(&source.store('a'), "london", 9, 5).await.unwrap();
        let rows = source.add_ballast("london", 2000, 1).await;
        let file = save(&source.store('b')).await;

        for layout in [
            "london: {}, paris: {}",
            "london: {hosts: [a, b, c], copies: 3, partitions: 7}, paris: {hosts: [c]}",
        ] {
            let target = Cluster::settled("abc", layout).await;
            let store = target.store('b');
            for leaf in ["london", "paris"] {
                target.add_ballast(leaf, 300, 2).await;
                raise(&store, leaf, 9, 100).await.unwrap();
            }
            let summary = store.restore(Cursor::new(&file)).await.unwrap();
            assert_eq!(
                (summary.leaves, summary.records, summary.bytes),
                (2, 2001, file.len() as u64)
            );
            assert_eq!(
                (
                    read(&store, "london", 9).await,
                    read(&store, "paris", 9).await
                ),
                (Ok(5), Ok(0))
            );
            target.settle().await;
            assert!(target.rows("london").await == rows && target.rows("paris").await.is_empty());
        }
    });
}

#[test]
fn a_snapshot_shows_its_start_whatever_happens_while_it_is_read() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("ab", "london: {partitions: 2}").await;
        cluster.add_ballast("london", 1000, 1).await;
        let (before, stream) = (
            save(&cluster.store('b')).await,
            cluster
                .store('b')
                .save(Box::pin(futures::stream::empty()))
                .await
                .unwrap(),
        );
        let load = Load::start(&cluster, "ab", 0.01);
        cluster.edit('a', topology("ab", "london: {hosts: [b]}"));
        pass(1.0).await;
        cluster.settle().await;
        assert!(stream.try_collect::<Vec<_>>().await.unwrap().concat() == before);
        assert_eq!(load.finish().await.failed, 0);
    });
}

#[test]
fn a_damaged_file_changes_nothing() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("a", "london: {}, paris: {}").await;
        let store = cluster.store('a');
        raise(&store, "london", 1, 1).await.unwrap();
        let file = save(&store).await;
        raise(&store, "london", 1, 2).await.unwrap();
        let tenure = cluster.tenures("london").remove(0).1;

        let mut damaged = vec![[&file[..], b"\n"].concat()];
        for place in 0..file.len() {
            let mut flipped = file.clone();
            flipped[place] ^= 0x10;
            damaged.extend([flipped, file[..place].to_vec()]);
        }
        for file in damaged {
            let refusal = store.restore(Cursor::new(file)).await.unwrap_err();
            assert!(matches!(
                refusal,
                SnapshotError::NotASnapshot
                    | SnapshotError::Newer { .. }
                    | SnapshotError::Damaged { .. }
            ));
        }
        assert!(tenure.is_valid());
        assert_eq!(read(&store, "london", 1).await, Ok(2));
        assert_eq!(verify_snapshot(&file[..]).await.unwrap().records, 1);
    });
}

#[test]
fn a_leaf_that_is_unknown_or_unreachable_stops_it_before_any_change() {
    on_virtual_clock(async {
        let source = Cluster::settled("ab", "london: {}, paris: {hosts: [b]}").await;
        let store = source.store('a');
        let without_rows = save(&store).await;
        raise(&store, "paris", 1, 1).await.unwrap();
        let file = save(&store).await;

        let small = Cluster::settled("a", "london: {}").await.store('a');
        let refusal = small.restore(Cursor::new(&file)).await.unwrap_err();
        assert!(matches!(refusal, SnapshotError::UnknownLeaves(leaves) if leaves == ["paris"]));
        small.restore(Cursor::new(without_rows)).await.unwrap();

        raise(&store, "london", 1, 7).await.unwrap();
        source.crash('b');
        let unreachable = |error| matches!(error, Some(SnapshotError::Store(StoreError::Unreachable(leaf))) if leaf == "world/paris");
        assert!(unreachable(store.restore(Cursor::new(&file)).await.err()));
        assert!(unreachable(
            store.save(Box::pin(futures::stream::empty())).await.err()
        ));
        assert_eq!(read(&store, "london", 1).await, Ok(7));
    });
}

#[test]
fn a_file_of_format_1_is_still_read() {
    const FILE: &[u8] = include_bytes!("format-1.snapshot");
    on_virtual_clock(async {
        let store = Cluster::settled("a", "london: {}").await.store('a');
        raise(&store, "london", 9, 5).await.unwrap();
        raise(&store, "london", 9, 6).await.unwrap();
        store.restore(Cursor::new(FILE)).await.unwrap();
        assert_eq!(read(&store, "london", 9).await, Ok(5));
    });
}

#[test]
fn sixteen_snapshots_are_saved_at_a_time() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("a", "london: {}").await;
        cluster.add_ballast("london", 10, 1).await;
        let (store, mut unread) = (cluster.store('a'), Vec::new());
        for _ in 0..16 {
            unread.push(
                store
                    .save(Box::pin(futures::stream::empty()))
                    .await
                    .unwrap(),
            );
        }
        assert!(
            store
                .save(Box::pin(futures::stream::empty()))
                .await
                .is_err()
        );
        // Each refusal comes after 10 s. A save that nobody reads loses its place after a minute.
        pass(35.0).await;
        assert!(
            store
                .save(Box::pin(futures::stream::empty()))
                .await
                .is_err()
        );
        pass(25.0).await;
        assert!(store.save(Box::pin(futures::stream::empty())).await.is_ok());
    });
}

const THREE: &str = "london: {hosts: [a, b, c], copies: 3, partitions: 2}, paris: {hosts: [c]}";

/// A snapshot of london with a register at 5, and its rows.
async fn saved() -> (Vec<u8>, Rows) {
    let source = Cluster::settled("a", "london: {}, paris: {}").await;
    raise(&source.store('a'), "london", 9, 5).await.unwrap();
    let rows = source.add_ballast("london", 600, 1).await;
    (save(&source.store('a')).await, rows)
}

/// Starts a host as `run --restore` does. The task says whether it was the one to restore.
fn start_restoring(cluster: &Cluster, host: char, file: &[u8]) -> JoinHandle<bool> {
    let (mut cluster, file) = (cluster.clone(), Cursor::new(file.to_vec()));
    cluster.options.restore = true;
    cluster.start_with(host, topology("abc", THREE));
    tokio::task::spawn_local(async move {
        let store = cluster.store(host);
        // As for a large file.
        let open = async || Ok((pass(5.0).await, file).1);
        store.restore_if_new(open).await.unwrap().is_some()
    })
}

#[test]
fn a_new_cluster_answers_nothing_before_its_snapshot_is_in_whichever_hosts_have_it() {
    for restoring in ["a", "b", "abc"] {
        on_virtual_clock(async {
            let ((file, rows), cluster) = (saved().await, Cluster::empty(1));
            let mut tasks = Vec::new();
            for host in "abc".chars() {
                match restoring.contains(host) {
                    true => tasks.push(start_restoring(&cluster, host, &file)),
                    false => cluster.start_with(host, topology("abc", THREE)),
                }
            }
            let is_served = || !cluster.tenures("london").is_empty();
            cluster.until("a partition is served", is_served).await;
            let first = read(&cluster.store('c'), "london", 9).await;
            assert_eq!(first, Ok(5));
            cluster.settle().await;
            assert!(cluster.rows("london").await == rows);
            let restored = try_join_all(tasks).await.unwrap();
            assert_eq!(restored.iter().filter(|did| **did).count(), 1);
        });
    }
}

#[test]
fn a_cluster_with_data_ignores_the_snapshot_even_on_a_host_that_is_empty_and_starts_first() {
    on_virtual_clock(async {
        let ((file, _), cluster) = (saved().await, Cluster::settled("abc", THREE).await);
        raise(&cluster.store('a'), "london", 9, 7).await.unwrap();
        assert!(!start_restoring(&cluster, 'b', &file).await.unwrap());
        "bc".chars().for_each(|host| cluster.crash(host));
        cluster.swap_disk('a', Disk::memory());
        let restored = start_restoring(&cluster, 'a', &file);
        pass(30.0).await;
        assert!(cluster.tenures("london").is_empty());
        "bc".chars().for_each(|host| cluster.start(host));
        assert!(!restored.await.unwrap());
        cluster.settle().await;
        assert_eq!(read(&cluster.store('a'), "london", 9).await, Ok(7));
    });
}

#[test]
fn with_recover_a_new_cluster_takes_its_snapshot_without_the_hosts_that_are_down() {
    on_virtual_clock(async {
        let ((file, rows), cluster) = (saved().await, Cluster::empty(1));
        let restored = start_restoring(&cluster, 'b', &file);
        cluster.store('b').recover(&[]).await.unwrap();
        assert!(restored.await.unwrap());
        assert!(cluster.rows("london").await == rows);
    });
}
