//! Copies that their leaf has gone on without: they are merged or set aside, and never just deleted.

use std::io::Cursor;

use worldtree_store::Write;

use crate::cluster::{Cluster, on_virtual_clock, pass, topology};
use crate::copies::THREE;
use crate::registers::{raise, read};

const LONDON: &str = "london: {hosts: [a]}";

/// Cuts the hosts into equal halves, and has an edit on each add paris, `near` a moment earlier.
async fn found_twice(cluster: &Cluster, near: &str, far: &str, more: &str) {
    pass(2.0).await;
    cluster.split(near, far);
    pass(5.0).await;
    let mut all = Vec::from_iter(near.chars().chain(far.chars()));
    all.sort_unstable();
    for side in [near, far] {
        let hosts = Vec::from_iter(side.chars().map(String::from)).join(", ");
        let leaves = format!("{LONDON}, paris: {{hosts: [{hosts}], {more}}}");
        cluster.edit(
            side.chars().next().unwrap(),
            topology(&String::from_iter(&all), &leaves),
        );
        pass(3.0).await;
    }
}

fn assert_nothing_is_left(cluster: &Cluster) {
    for store in cluster.running().values() {
        assert_eq!(store.problems(), Vec::<String>::new());
    }
}

#[test]
fn a_leaf_that_both_halves_of_a_cut_found_keeps_the_writes_of_both() {
    for (all, near, far, more) in [
        ("ab", "a", "b", ""),
        ("ab", "b", "a", "partitions: 3"),
        ("abcd", "ad", "cb", "partitions: 2"),
        ("abcdef", "abc", "def", "copies: 3"),
    ] {
        on_virtual_clock(async {
            let cluster = Cluster::settled(all, LONDON).await;
            let [older, younger] =
                [near, far].map(|side| cluster.store(side.chars().next().unwrap()));
            let write_on_both = async {
                found_twice(&cluster, near, far, more).await;
                for (store, register, value) in
                    [(&older, 1, 5), (&younger, 2, 8), (&younger, 255, 9)]
                {
                    assert_eq!(raise(store, "paris", register, value).await, Ok(value));
                }
                // More than one page. Both sides have the first 10 keys.
                for (at, tenure) in cluster.tenures("paris") {
                    let (count, mark) = if far.contains(at) { (100, 2) } else { (10, 1) };
                    let slot = *tenure.shard().slice.slots().end();
                    let row = |number| Write::Put(vec![slot, number, 0], vec![mark; 10_000]);
                    tenure.write((0..count).map(row).collect()).await.unwrap();
                }
            };
            cluster.with_two_sides(write_on_both).await;
            for (register, value) in [(1, 5), (2, 8), (255, 9)] {
                assert_eq!(read(&younger, "paris", register).await, Ok(value), "{far}");
            }
            let ballast = cluster.ballast("paris").await;
            assert_eq!(ballast.len(), 100 * cluster.tenures("paris").len());
            assert!(
                ballast
                    .iter()
                    .all(|(key, value)| value[0] == 1 + u8::from(key[1] >= 10))
            );
            assert_nothing_is_left(&cluster);
        });
    }
}

#[test]
fn a_copy_that_lags_is_not_merged_and_a_crash_only_delays_the_merge() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abcdef", LONDON).await;
        let (deleted, kept) = (vec![1, 0, 0], vec![2, 0, 0]);
        let write_without_f = async {
            found_twice(&cluster, "abc", "def", "copies: 3").await;
            let mut tenures = cluster.tenures("paris").into_iter();
            let tenure = tenures.find(|(at, _)| *at == 'd').unwrap().1;
            tenure
                .write(vec![Write::Put(deleted.clone(), vec![1])])
                .await
                .unwrap();
            pass(4.0).await;
            cluster.crash('f');
            let writes = vec![Write::Delete(deleted), Write::Put(kept.clone(), vec![1])];
            tenure.write(writes).await.unwrap();
            cluster.network.heal();
            pass(10.0).await;
            let problems = cluster.store('d').problems();
            assert!(
                problems[0].contains("a copy of world/paris"),
                "{problems:?}"
            );
            "def".chars().for_each(|host| cluster.start(host));
        };
        cluster.with_two_sides(write_without_f).await;
        assert_eq!(cluster.ballast("paris").await, [(kept, vec![1])]);
        assert_nothing_is_left(&cluster);
    });
}

#[test]
fn recover_on_the_smaller_side_of_a_cut_sets_the_copies_of_the_other_aside() {
    // The other side may have moved the leaf meanwhile, to a host that the recovering one never saw it on.
    for (moved, keepers) in [
        (None, "ab"),
        (Some("london: {hosts: [d], partitions: 2}"), "d"),
    ] {
        on_virtual_clock(async {
            let cluster = Cluster::settled("abcd", THREE).await;
            let (larger, smaller) = (cluster.store('a'), cluster.store('c'));
            raise(&larger, "london", 1, 5).await.unwrap();
            pass(0.1).await;
            let write_on_both = async {
                cluster.split("abd", "c");
                pass(5.0).await;
                smaller.recover(&[]).await.unwrap();
                raise(&smaller, "london", 3, 6).await.unwrap();
                if let Some(leaves) = moved {
                    cluster.edit('a', topology("abcd", leaves));
                    pass(5.0).await;
                }
                for register in [2, 255] {
                    raise(&larger, "london", register, 7).await.unwrap();
                }
            };
            cluster.with_two_sides(write_on_both).await;
            assert_eq!(read(&larger, "london", 2).await, Ok(0));
            for host in keepers.chars() {
                let problems = cluster.store(host).problems();
                assert!(
                    problems[0].contains("snapshot restore london-directory-"),
                    "{problems:?}"
                );
                for file in cluster.disk(host).take_set_aside() {
                    smaller.restore(Cursor::new(file)).await.unwrap();
                }
                for (register, value) in [(1, 5), (3, 6), (2, 7), (255, 7)] {
                    assert_eq!(read(&larger, "london", register).await, Ok(value));
                }
            }
            assert_nothing_is_left(&cluster);
        });
    }
}

#[test]
fn a_copy_that_has_only_missed_a_handover_is_deleted() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abcd", THREE).await;
        raise(&cluster.store('a'), "london", 1, 5).await.unwrap();
        pass(1.0).await;
        cluster.crash('c');
        cluster.edit(
            'a',
            topology("abcd", "london: {hosts: [a, b, d], copies: 3}"),
        );
        cluster.settle().await;
        cluster.start('c');
        pass(5.0).await;
        assert!(cluster.store('c').shards().is_empty());
        assert_nothing_is_left(&cluster);
    });
}
