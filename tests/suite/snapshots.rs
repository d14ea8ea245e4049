//! `snapshot save` and `snapshot restore` against real processes.

use std::io::Write;

use flate2::write::GzEncoder;
use reqwest::Method;
use tempfile::TempDir;

use crate::copies::{answer, topology};
use crate::process::{Api, Cluster, Finished, eventually};

async fn insert(api: &Api, handle: &str, leaf: &str) {
    eventually("an insert works", async || {
        (api.insert(handle, leaf, "here").await.0 == 200).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_snapshot_of_one_host_restores_into_three() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("tree.snapshot").display().to_string();
    {
        let source = Cluster::start(&topology(&["alpha"], ""), &["alpha"]).await;
        let api = source.api("alpha");
        for number in 0..20 {
            insert(
                &api,
                &format!("saved-{number}"),
                ["london", "paris"][number % 2],
            )
            .await;
        }
        assert_eq!(
            api.run(&["snapshot", "save", &file]).success(),
            "saved 20 records of 2 leaves\n"
        );
        let summary = api.run(&["snapshot", "save", &file, "--json"]).json();
        assert_eq!(summary["bytes"], std::fs::metadata(&file).unwrap().len());
    }
    let hosts = ["alpha", "beta", "gamma"];
    let target = Cluster::start(&topology(&hosts, "copies: 3, partitions: 2"), &hosts).await;
    let api = target.api("beta");
    insert(&api, "later", "london").await;
    assert_eq!(answer(&api, "later").await, 200);
    eventually("it is restored", async || {
        (api.run(&["snapshot", "restore", &file]).status == Some(0)).then_some(())
    })
    .await;
    for number in 0..20 {
        assert_eq!(
            answer(&target.api("gamma"), &format!("saved-{number}")).await,
            200
        );
    }
    assert_eq!(answer(&api, "later").await, 404);
}

#[tokio::test]
async fn pipes_and_gzip_work_and_a_bad_file_changes_nothing() {
    let cluster = Cluster::start(&topology(&["alpha"], ""), &["alpha"]).await;
    let api = cluster.api("alpha");
    insert(&api, "saved", "london").await;
    let snapshot = api
        .command(&["snapshot", "save", "-"])
        .output()
        .unwrap()
        .stdout;
    insert(&api, "later", "london").await;

    let (path, before) = (
        cluster.folder().join("copy"),
        std::fs::read(cluster.file()).unwrap(),
    );
    let (file, topology) = (
        path.display().to_string(),
        cluster.file().display().to_string(),
    );
    assert!(
        api.run(&["snapshot", "save", &topology])
            .failure(2)
            .contains("is no snapshot")
    );
    assert_eq!(std::fs::read(&topology).unwrap(), before);
    assert!(
        api.run(&["snapshot", "restore", &topology])
            .failure(2)
            .contains("not a worldtree snapshot")
    );
    let cut_short = snapshot[..snapshot.len() - 1].to_vec();
    std::fs::write(&path, &cut_short).unwrap();
    assert!(
        api.run(&["snapshot", "restore", &file])
            .failure(2)
            .contains("ends too early")
    );
    let refusal = api
        .request(Method::PUT, "/api/v1/snapshot")
        .body(cut_short)
        .send()
        .await
        .unwrap();
    assert_eq!(
        refusal.json::<serde_json::Value>().await.unwrap()["code"],
        "invalid_snapshot"
    );
    assert_eq!(answer(&api, "later").await, 200);

    let mut packed = GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(&snapshot).unwrap();
    std::fs::write(&path, packed.finish().unwrap()).unwrap();
    let mut restore = api.command(&["snapshot", "restore", "-"]);
    let restored = Finished::of(restore.stdin(std::fs::File::open(&path).unwrap())).success();
    assert_eq!(restored, "restored 1 record of 2 leaves\n");
    assert_eq!(
        (answer(&api, "saved").await, answer(&api, "later").await),
        (200, 404)
    );
}
