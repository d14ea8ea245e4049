//! One host: the interface, the data directory, and what survives a restart.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use futures::future::try_join_all;
use tempfile::TempDir;
use worldtree_mesh::{Clock, Mesh, fresh_seed};
use worldtree_store::{
    Disk, MAX_KEY_BYTES, MAX_WRITE_BYTES, Options, Store, StoreError, Tenure, Write,
};
use worldtree_topology::{DomainId, Role, Topology};

use crate::cluster::{Cluster, on_virtual_clock, topology};
use crate::registers::ROLE;

pub async fn open(topology: Arc<Topology>, disk: Disk) -> (Mesh, Store, Vec<Tenure>) {
    let mesh = Mesh::solo(topology, Clock::system(), fresh_seed());
    let store = Store::open(mesh.clone(), disk, Options::default()).unwrap();
    let tenures = store.tenures(ROLE, DomainId::of_leaf("london"));
    store.ready().await;
    let mut tenures = tenures.borrow().clone();
    tenures.sort_by_key(Tenure::shard);
    (mesh, store, tenures)
}

pub fn put(key: &[u8], value: &[u8]) -> Vec<Write> {
    vec![Write::Put(key.into(), value.into())]
}

pub fn files(directory: &Path) -> BTreeMap<std::ffi::OsString, Vec<u8>> {
    let entries = std::fs::read_dir(directory).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.file_name(), std::fs::read(entry.path()).unwrap()))
        .collect()
}

#[test]
fn writes_are_stored_in_call_order_and_survive_a_restart_with_more_partitions() {
    actix::System::new().block_on(async {
        let directory = TempDir::new().unwrap();
        let (_mesh, store, tenures) = open(
            topology("a", "london: {}"),
            Disk::directory(&directory).unwrap(),
        )
        .await;
        let mut writes: Vec<_> = (0..=255)
            .map(|value| tenures[0].write(put(b"\x01k", &[value])))
            .collect();
        writes.push(tenures[0].write(put(b"\xffgone", b"")));
        writes.push(tenures[0].write(vec![
            Write::Delete(b"\xffgone".into()),
            Write::Put(b"\xff".into(), b"v".into()),
        ]));
        try_join_all(writes.into_iter().rev()).await.unwrap();
        drop(tenures[0].write(put(b"\x02", b"never awaited")));
        store.close().await;
        assert!(!tenures[0].is_valid());

        let disk = Disk::directory(&directory).unwrap();
        assert!(disk.holds(DomainId::of_leaf("london")) && !disk.holds(DomainId::of_leaf("paris")));
        let (_mesh, store, _) = open(topology("a", "london: {partitions: 2}"), disk).await;
        let mut watch = store.tenures(ROLE, DomainId::of_leaf("london"));
        let mut halves = watch
            .wait_for(|tenures| tenures.len() == 2)
            .await
            .unwrap()
            .clone();
        halves.sort_by_key(Tenure::shard);
        let low = [
            (b"\x01k".to_vec(), vec![255]),
            (b"\x02".to_vec(), b"never awaited".to_vec()),
        ];
        assert_eq!(halves[0].load().await.unwrap(), low);
        assert_eq!(
            halves[1].load().await.unwrap(),
            [(b"\xff".to_vec(), b"v".to_vec())]
        );
        assert!(!tenures[0].is_valid());
        store.close().await;
    });
}

#[test]
fn a_directory_in_use_or_from_a_newer_version_is_refused_and_left_alone() {
    let directory = TempDir::new().unwrap();
    let first = Disk::directory(&directory).unwrap();
    let before = files(directory.path());
    assert_eq!(
        Disk::directory(&directory).unwrap_err(),
        StoreError::InUse(directory.path().into())
    );
    assert!(files(directory.path()) == before);

    drop(first);
    std::fs::write(directory.path().join("format"), "2\r\n").unwrap();
    let before = files(directory.path());
    assert!(matches!(
        Disk::directory(&directory),
        Err(StoreError::NewerFormat {
            found: 2,
            known: 1,
            ..
        })
    ));
    assert!(files(directory.path()) == before);
}

#[test]
fn a_file_that_is_no_database_is_refused_and_left_alone() {
    let directory = TempDir::new().unwrap();
    std::fs::write(
        directory.path().join("store.redb"),
        "something else\n".repeat(1000),
    )
    .unwrap();
    let before = files(directory.path());
    assert!(
        Disk::directory(&directory)
            .unwrap_err()
            .to_string()
            .contains("store.redb")
    );
    assert!(files(directory.path()) == before);
}

#[test]
fn after_a_refused_write_none_succeeds_until_the_next_load() {
    on_virtual_clock(async {
        let (_mesh, _store, tenures) =
            open(topology("a", "london: {partitions: 2}"), Disk::memory()).await;
        let low = &tenures[0];
        for bad in [
            put(b"\xff", b""),
            put(b"", b""),
            put(&[0; MAX_KEY_BYTES + 1], b""),
            put(b"\0", &vec![0; MAX_WRITE_BYTES]),
        ] {
            let (before, refused, after) = (
                low.write(put(b"\0", b"kept")),
                low.write(bad),
                low.write(put(b"\0", b"no")),
            );
            assert!(matches!(
                refused.await,
                Err(StoreError::ForeignKey | StoreError::TooLarge { .. })
            ));
            assert_eq!(
                (before.await, after.await),
                (Ok(()), Err(StoreError::NeedsLoad))
            );
            assert_eq!(low.load().await.unwrap(), [(vec![0], b"kept".to_vec())]);
        }
    });
}

#[test]
fn a_full_queue_refuses_at_once() {
    on_virtual_clock(async {
        let (_mesh, _store, tenures) = open(topology("a", "london: {}"), Disk::memory()).await;
        let write = |bytes: usize| tenures[0].write(put(b"\0", &vec![0; bytes - 33]));
        let mut accepted: Vec<_> = (0..7).map(|_| write(16 << 20)).collect();
        accepted.push(write((16 << 20) - 100));
        let refused = write(101);
        drop(tenures[0].load());
        accepted.push(write(100));
        assert_eq!(refused.await, Err(StoreError::Busy));
        try_join_all(accepted).await.unwrap();
    });
}

#[test]
fn hundreds_of_idle_leaves_keep_no_timer_and_nothing_for_an_unused_role() {
    on_virtual_clock(async {
        let leaves: String = (0..311)
            .map(|number| format!("l{number}: {{}}, "))
            .collect();
        let (_mesh, store, _) = open(topology("a", &(leaves + "london: {}")), Disk::memory()).await;
        assert_eq!(store.shards().len(), 312);
        assert!(
            store
                .shards()
                .iter()
                .all(|shard| shard.role == Role::Directory)
        );
        tokio::time::sleep(std::time::Duration::from_secs(5)).await;
        let parks = || {
            tokio::runtime::Handle::current()
                .metrics()
                .worker_park_count(0)
        };
        let before = parks();
        tokio::time::sleep(std::time::Duration::from_secs(3600)).await;
        assert!(
            parks() - before < 10,
            "the runtime woke {} times in an hour",
            parks() - before
        );
    });
}

#[test]
fn what_one_process_wrote_for_all_hosts_carries_over_to_the_first_and_spreads() {
    on_virtual_clock(async {
        let leaves = "london: {hosts: [b, c, a], copies: 3}, paris: {hosts: [b]}";
        let cluster = Cluster::empty(1);
        cluster.start_with('a', topology("abc", leaves));
        let disk = Disk::memory();
        cluster.swap_disk('a', disk.clone());
        let (mesh, _, tenures) = open(topology("abc", leaves), disk.clone()).await;
        tenures[0].write(put(b"key", b"value")).await.unwrap();
        mesh.stop();

        "cba"
            .chars()
            .for_each(|host| cluster.start_with(host, topology("abc", leaves)));
        cluster.settle().await;
        assert_eq!(
            cluster.rows("london").await,
            [(b"key".to_vec(), b"value".to_vec())]
        );

        // Now it is one copy of three, and may neither play all hosts nor pose as another.
        cluster.crash('a');
        for hosts in ["abc", "bc"] {
            let mesh = Mesh::solo(topology(hosts, "london: {}"), Clock::system(), 1);
            let refusal = Store::open(mesh, disk.clone(), Options::default()).unwrap_err();
            assert_eq!(refusal, StoreError::OtherHost { owner: "a".into() });
        }
    });
}

#[test]
fn a_lone_host_may_be_renamed() {
    on_virtual_clock(async {
        let disk = Disk::memory();
        let (mesh, _, tenures) = open(topology("a", "london: {}"), disk.clone()).await;
        tenures[0].write(put(b"key", b"value")).await.unwrap();
        mesh.stop();
        let (_mesh, _, tenures) = open(topology("b", "london: {}"), disk).await;
        assert_eq!(tenures[0].load().await.unwrap().len(), 1);
    });
}

#[test]
fn a_key_and_a_write_may_be_as_large_as_their_limits() {
    on_virtual_clock(async {
        let (_mesh, _store, tenures) = open(topology("a", "london: {}"), Disk::memory()).await;
        for (key, value) in [(64 << 10, 0), (1, (16 << 20) - 33)] {
            let write = |key| tenures[0].write(put(&vec![0; key], &vec![0; value]));
            assert_eq!(write(key).await, Ok(()));
            let refusal = write(key + 1).await;
            assert!(matches!(refusal, Err(StoreError::TooLarge { .. })));
            tenures[0].load().await.unwrap();
        }
    });
}
