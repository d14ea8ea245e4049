//! Real processes whose disks are damaged, or take no writes.

use std::fs;
use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use reqwest::Method;

use crate::copies::{HOSTS, answer, leader_of_london, settled_shards, topology, works};
use crate::process::{Api, Cluster, eventually};
use crate::server::addresses;

const ADDRESS: &str = "10.20.30.40:5000";

pub fn data(cluster: &Cluster, host: &str) -> PathBuf {
    cluster.folder().join(".worldtree").join(host)
}

pub async fn insert(api: &Api, handle: &str, leaf: &str) {
    let insert = async || (api.insert(handle, leaf, ADDRESS).await.0 == 200).then_some(());
    eventually("an insert works", insert).await;
}

pub async fn has_problem(api: &Api, text: &str) {
    eventually(&format!("status says {text:?}"), async || {
        let problems = api.get("/api/v1/status").await.1["problems"].to_string();
        problems.contains(text).then_some(())
    })
    .await;
}

/// Turns the address into 11.20.30.40, wherever it is stored.
fn flip_a_bit(store: &Path) {
    let mut bytes = fs::read(store).unwrap();
    let places: Vec<_> = memchr::memmem::find_iter(&bytes, ADDRESS).collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| bytes[at + 1] ^= 1);
    fs::write(store, bytes).unwrap();
}

const HARMS: [fn(&Path); 3] = [
    flip_a_bit,
    |store| fs::write(store, "").unwrap(),
    |store| fs::remove_file(store).unwrap(),
];

#[tokio::test]
async fn a_leader_whose_store_is_flipped_emptied_or_deleted_mends_itself_and_says_so() {
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    insert(&cluster.api("alpha"), "printer", "london").await;
    for harm in HARMS {
        let host = leader_of_london(&cluster).await;
        cluster.stop(host).await.success();
        harm(&data(&cluster, host).join("store.redb"));
        cluster.restart(host).await;
        has_problem(&cluster.api(host), "found its store damaged").await;
        for api in HOSTS.map(|host| cluster.api(host)) {
            eventually("every host has its copies", async || {
                let status = api.get("/api/v1/status").await.1;
                let counts =
                    ["shards", "handovers"].map(|list| status[list].as_array().map(Vec::len));
                (counts == [Some(4), Some(0)]).then_some(())
            })
            .await;
            assert_eq!(answer(&api, "printer").await, 200);
            assert_eq!(
                addresses(&api.lookup("printer", "paris").await.1),
                [ADDRESS]
            );
        }
        fs::remove_dir_all(data(&cluster, host).join("damaged")).unwrap();
        let problems = cluster.api(host).get("/api/v1/status").await.1["problems"].to_string();
        assert!(!problems.contains("data: this host found"), "{problems}");
    }
}

#[tokio::test]
async fn a_host_that_finds_damage_while_it_runs_starts_again_and_mends_itself() {
    // With their log entries, nearly twice what the store's cache holds.
    const TUPLES: usize = 32;
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    let (api, text) = (cluster.api("alpha"), "a".repeat(900_000));
    for number in 0..TUPLES {
        let tuple =
            format!("<tuple link='urn:{number}' TS3='+1h'><content>{text}</content></tuple>");
        eventually("a publication works", async || {
            let request = api.request(Method::POST, "/api/v1/registry/publish?domain=london");
            let response = request.body(tuple.clone()).send().await.ok()?;
            (response.status() == 200).then_some(())
        })
        .await;
    }
    let host = eventually("a host leads london's registry", async || {
        for host in HOSTS {
            let leads = |shard: &serde_json::Value| {
                shard["role"] == "registry"
                    && shard["domain"] == "world/london"
                    && shard["state"] == "serving"
            };
            let status = cluster.api(host).get("/api/v1/status").await.1;
            if status["shards"].as_array()?.iter().any(leads) {
                return Some(host);
            }
        }
        None
    })
    .await;

    let store = data(&cluster, host).join("store.redb");
    let bytes = fs::read(&store).unwrap();
    let mut file = fs::File::options().write(true).open(&store).unwrap();
    for at in (0..bytes.len() - 100).step_by(1 << 18) {
        if bytes[at..at + 100] == [b'a'; 100] {
            file.seek(SeekFrom::Start(at as u64)).unwrap();
            file.write_all(b"c").unwrap();
        }
    }
    // A save reads every row from the leader's store. Whichever one succeeds has no damage in it.
    let snapshot = cluster.folder().join("snapshot");
    eventually("a snapshot is saved", async || {
        let saved = api.run(&["snapshot", "save", snapshot.to_str().unwrap()]);
        (saved.status == Some(0)).then_some(())
    })
    .await;
    let saved = fs::read(snapshot).unwrap();
    assert_eq!(memchr::memmem::find_iter(&saved, &text).count(), TUPLES);

    cluster.process(host).prints("this host starts again").await;
    cluster.ready(host).await;
    has_problem(&cluster.api(host), "found its store damaged").await;
    eventually("it has its copies again", async || {
        (settled_shards(&cluster.api(host)).await?.len() == 2).then_some(())
    })
    .await;
    works(&cluster.api(host), "afterwards").await;
}

#[tokio::test]
async fn a_host_that_is_alone_refuses_a_damaged_store_and_the_way_out_works() {
    let mut cluster = Cluster::start(&topology(&["alpha"], ""), &["alpha"]).await;
    let (api, snapshot) = (cluster.api("alpha"), cluster.folder().join("snapshot"));
    insert(&api, "printer", "london").await;
    api.run(&["snapshot", "save", snapshot.to_str().unwrap()])
        .success();
    for harm in HARMS {
        cluster.stop("alpha").await.success();
        harm(&data(&cluster, "alpha").join("store.redb"));
        cluster.spawn("alpha", &[]);
        let refusal = cluster.process("alpha").finished().await.failure(1);
        assert!(
            refusal.contains("is damaged") && refusal.contains("--restore"),
            "{refusal}"
        );
        cluster.spawn("alpha", &["--restore", "snapshot"]);
        cluster.ready("alpha").await;
        assert_eq!(
            addresses(&api.lookup("printer", "paris").await.1),
            [ADDRESS]
        );
    }
}

/// A limit on the size of files fails writes as a full disk does, and needs no privileges.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_host_whose_disk_takes_no_writes_starts_is_not_ready_and_recovers_by_itself() {
    use crate::process::Process;

    let cluster = Cluster::new(&topology(&["alpha"], ""));
    let (api, program) = (cluster.api("alpha"), env!("CARGO_BIN_EXE_worldtree"));
    let start = |limit: &str| {
        let script = r#"trap '' XFSZ; ulimit -S -f "$1"; exec "$0" run topology.yaml"#;
        let mut shell = std::process::Command::new("sh");
        Process::spawn(
            shell
                .args(["-c", script, program, limit])
                .current_dir(cluster.folder()),
        )
    };
    let allow = |process: &Process, bytes| {
        let limits = Some((bytes, rlimit::INFINITY));
        rlimit::prlimit(process.pid() as i32, rlimit::Resource::FSIZE, limits, None).unwrap();
    };
    let readiness = async |status| {
        let has_it = async || (api.get("/readyz").await.0 == status).then_some(());
        eventually(&format!("/readyz answers {status}"), has_it).await;
    };

    // On a new directory, then while it runs, and then on a used directory.
    let mut process = start("0");
    for round in ["new", "running", "used"] {
        has_problem(&api, "writes on this host wait").await;
        readiness(503).await;
        allow(&process, rlimit::INFINITY);
        readiness(200).await;
        works(&api, round).await;
        eventually("no problem is left", async || {
            let status = api.get("/api/v1/status").await.1;
            status["problems"].as_array()?.is_empty().then_some(())
        })
        .await;
        match round {
            "new" => {
                allow(&process, 0);
                assert_eq!(api.insert("refused", "london", ADDRESS).await.0, 503);
                assert_eq!(answer(&api, "new-london").await, 200);
            }
            "running" => {
                allow(&process, 0);
                process.signal("TERM");
                process.finished().await.success();
                process = start("0");
            }
            _ => {}
        }
    }
    for handle in ["new-london", "running-paris", "used-london"] {
        assert_eq!(answer(&api, handle).await, 200);
    }
}
