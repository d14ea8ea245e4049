//! Damaged stores: what is wrong is never served, and other copies mend it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;

use tempfile::TempDir;
use worldtree_mesh::{Clock, Mesh};
use worldtree_store::{Disk, Options, Store, StoreError};
use worldtree_topology::DomainId;

use crate::cluster::{Cluster, Rows, on_virtual_clock, topology};
use crate::load::Load;
use crate::registers::ROLE;
use crate::solo::{files, open, put};

const THREE: &str = "london: {hosts: [a, b, c], copies: 3}";

type Files = BTreeMap<OsString, Vec<u8>>;

/// The rows of a sole copy, its files while it ran, and its files after a clean stop.
async fn written() -> (Rows, Files, Files) {
    let directory = TempDir::new().unwrap();
    let disk = Disk::directory(&directory).unwrap();
    let (_mesh, store, tenures) = open(topology("a", "london: {}"), disk).await;
    for number in 0..40 {
        let value = format!("address {number:0300}");
        let write = tenures[0].write(put(&[number * 6], value.as_bytes()));
        write.await.unwrap();
    }
    let (rows, killed) = (tenures[0].load().await.unwrap(), files(directory.path()));
    store.close().await;
    (rows, killed, files(directory.path()))
}

fn unpack(files: &Files) -> TempDir {
    let directory = TempDir::new().unwrap();
    for (name, bytes) in files {
        fs::write(directory.path().join(name), bytes).unwrap();
    }
    directory
}

/// All rows, or `None` if the store is refused as damaged, which must leave it as it was.
async fn rows_in(directory: &Path) -> Option<Rows> {
    let before = files(directory);
    let mesh = Mesh::solo(topology("a", "london: {}"), Clock::system(), 1);
    let disk = Disk::directory(directory).unwrap();
    let store = match Store::open(mesh.clone(), disk, Options::default()) {
        Err(StoreError::DamagedStore { .. }) => {
            assert!(files(directory) == before);
            return None;
        }
        store => store.unwrap(),
    };
    let tenures = store.tenures(ROLE, DomainId::of_leaf("london"));
    store.ready().await;
    let tenure = tenures.borrow()[0].clone();
    let rows = tenure.load().await.unwrap();
    store.close().await;
    mesh.stop();
    Some(rows)
}

fn database(files: &mut Files) -> &mut Vec<u8> {
    files.get_mut(&OsString::from("store.redb")).unwrap()
}

#[test]
fn with_a_bit_flipped_anywhere_a_sole_copy_is_whole_or_refused() {
    actix::System::new().block_on(async {
        let (rows, killed, stopped) = written().await;
        for mut files in [killed, stopped] {
            let bytes = database(&mut files).clone();
            // Which commit counts, the header, and the start and inside of each page in use.
            let flags = (0..8).map(|bit| (9, bit));
            let pages = (4096..bytes.len()).step_by(4096);
            let used = pages.filter(|&page| bytes[page] != 0);
            let places = (0..320)
                .step_by(12)
                .chain(used.flat_map(|at| [at, at + 60]));
            let mut refused = 0;
            for (at, bit) in flags.chain(places.map(|at| (at, at % 7))) {
                database(&mut files)[at] ^= 1 << bit;
                match rows_in(unpack(&files).path()).await {
                    Some(found) => assert!(found == rows, "bit {bit} of byte {at}"),
                    None => refused += 1,
                }
                database(&mut files)[at] ^= 1 << bit;
            }
            assert!(refused > 10, "{refused}");
        }
    });
}

#[test]
fn a_store_that_is_missing_empty_cut_short_or_older_than_its_directory_is_refused() {
    actix::System::new().block_on(async {
        let (_, mut older, stopped) = written().await;
        let whole = database(&mut stopped.clone()).clone();
        let (half, zeros) = (whole[..whole.len() / 2].to_vec(), vec![0; whole.len()]);
        let older = database(&mut older).clone();
        for bytes in [None, Some(vec![]), Some(half), Some(zeros), Some(older)] {
            let directory = unpack(&stopped);
            let path = directory.path().join("store.redb");
            match &bytes {
                Some(bytes) => fs::write(path, bytes).unwrap(),
                None => fs::remove_file(path).unwrap(),
            }
            let length = bytes.map(|bytes| bytes.len());
            assert_eq!(rows_in(directory.path()).await, None, "{length:?}");
        }
    });
}

#[test]
fn damage_to_the_files_beside_the_store_loses_nothing() {
    actix::System::new().block_on(async {
        let (rows, _, stopped) = written().await;
        for name in ["format", "store.commits"] {
            let mut flipped = stopped[&OsString::from(name)].clone();
            flipped[0] ^= 1;
            for bytes in [None, Some(vec![]), Some(flipped)] {
                let directory = unpack(&stopped);
                let path = directory.path().join(name);
                match bytes {
                    Some(bytes) => fs::write(&path, bytes).unwrap(),
                    None => fs::remove_file(&path).unwrap(),
                }
                for _ in 0..2 {
                    assert!(rows_in(directory.path()).await.as_ref() == Some(&rows));
                }
                assert_eq!(fs::read(directory.path().join("format")).unwrap(), b"1\n");
            }
        }
    });
}

#[test]
fn a_first_start_that_broke_off_is_no_damage() {
    actix::System::new().block_on(async {
        for length in [0, 1 << 20] {
            let directory = unpack(&[("store.redb".into(), vec![0; length])].into());
            assert_eq!(rows_in(directory.path()).await, Some(Vec::new()));
        }
    });
}

#[test]
fn a_page_that_rots_while_the_store_runs_is_neither_read_nor_copied() {
    use std::io::{Seek, SeekFrom, Write};
    actix::System::new().block_on(async {
        let directory = TempDir::new().unwrap();
        let disk = Disk::directory(&directory).unwrap();
        let (_mesh, store, tenures) = open(topology("a", "london: {}"), disk).await;
        // More than the cache holds.
        for number in 0..48 {
            let write = tenures[0].write(put(&[number], &vec![b'a' + number; 1_000_000]));
            write.await.unwrap();
        }
        let path = directory.path().join("store.redb");
        let bytes = fs::read(&path).unwrap();
        let mut file = fs::File::options().write(true).open(&path).unwrap();
        for at in (100..bytes.len()).step_by(1 << 19) {
            if bytes[at] >= b'a' && bytes[at..at + 100].iter().all(|byte| *byte == bytes[at]) {
                file.seek(SeekFrom::Start(at as u64)).unwrap();
                file.write_all(&[bytes[at] ^ 1]).unwrap();
            }
        }
        assert!(tenures[0].load().await.is_err());
        assert!(matches!(store.broken().await, StoreError::Damaged(_)));
        assert!(!store.is_ready());
        store.close().await;
        assert_eq!(rows_in(directory.path()).await, None);
    });
}

#[test]
fn each_copy_in_turn_is_damaged_and_mends_itself_under_load() {
    on_virtual_clock(async {
        let cluster = Cluster::settled("abc", THREE).await;
        let ballast = cluster.add_ballast("london", 300, 1).await;
        let load = Load::start(&cluster, "abc", 0.02);
        for (host, choice) in "abc".chars().zip([7, 1_000_003, u64::MAX]) {
            cluster.crash(host);
            assert!(cluster.disk(host).flip_bit(choice));
            cluster.start(host);
            let has_copy = || !cluster.store(host).shards().is_empty();
            cluster.until("it has its copy again", has_copy).await;
            cluster.settle().await;
            assert!(cluster.store(host).problems()[0].contains("damaged"));
        }
        assert!(cluster.ballast("london").await == ballast);
        load.finish().await;
    });
}
