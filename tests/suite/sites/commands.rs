//! `put`, `purge`, `replay requests`, and the routes behind them.

use std::fs;

use reqwest::Method;
use serde_json::{Value, json};

use super::{Got, PARIS, SITE, Site};
use crate::process::worldtree;

#[tokio::test]
async fn put_purge_explain_and_log_work_through_any_host() {
    let site = Site::start(&format!("root: site, policy: {{ttl: 1d}}, {PARIS}")).await;
    let (api, file) = (site.cluster.api("b"), site.cluster.folder().join("upload"));
    let put = |path: &str, content: &[u8]| {
        fs::write(&file, content).unwrap();
        api.run(&["put", SITE, path, file.to_str().unwrap()])
    };
    put("/new/100% é.txt", b"one").success();
    let path = "/new/100%25%20%C3%A9.txt";
    site.until_hit("paris", path, "one").await;
    put("new/100% é.txt", &vec![b'2'; 3_000_000]).success();
    assert_eq!(site.get("london", path).await.body.len(), 3_000_000);
    assert_eq!(site.get("paris", path).await.body, "one");

    let (_, document) = api
        .get(&format!(
            "/api/v1/sites/{SITE}/documents?path={}",
            path.replace('%', "%25")
        ))
        .await;
    assert_eq!(
        (&document["policy"], &document["replicas"]),
        (&json!("ttl"), &json!(["world/london", "world/paris"]))
    );
    assert!(document["evaluation"]["proxy"].as_f64() > Some(0.0) && document["updates"] == 1);
    assert_eq!(
        api.run(&["purge", SITE, "--prefix", "/new/", "--json"])
            .json()["unreachable"],
        json!([])
    );
    assert_eq!(
        site.get_with("paris", path, &[("user-agent", "a \"b\"")])
            .await
            .body
            .len(),
        3_000_000
    );

    let log = crate::process::eventually("the last request is logged", async || {
        let log = Got::of(api.request(Method::GET, &format!("/api/v1/sites/{SITE}/log")))
            .await
            .body;
        log.ends_with(
            format!("\"GET {path} HTTP/1.1\" 200 3000000 \"-\" \"a \\x22b\\x22\"\n").as_bytes(),
        )
        .then_some(log)
    })
    .await;
    fs::write(&file, log).unwrap();
    let replayed = worldtree(&[
        "replay",
        "requests",
        file.to_str().unwrap(),
        "--topology",
        site.cluster.file().to_str().unwrap(),
        "--json",
    ])
    .json();
    assert!(
        replayed["requests"].as_u64() >= Some(5)
            && replayed["skipped"] == 0
            && replayed["inferred_updates"].as_u64() >= Some(1)
    );

    for (path, status, cause) in [
        ("/.env", 2, "hidden"),
        ("/a/../b", 2, "`..`"),
        ("/new", 1, "a folder has that name"),
    ] {
        assert!(put(path, b"x").failure(status).contains(cause), "{path}");
    }
    let delete = async || {
        api.call(
            Method::DELETE,
            &format!("/api/v1/sites/{SITE}/files{path}"),
            None,
        )
        .await
        .0
    };
    assert_eq!(
        [
            delete().await,
            delete().await,
            site.get("london", path).await.status
        ],
        [204, 404, 404]
    );
    for bad in [
        json!({}),
        json!({"paths": []}),
        json!({"prefix": "/", "tags": ["a"]}),
        json!({"prefix": ""}),
        json!({"path": ["/a"]}),
    ] {
        assert_eq!(
            api.call(
                Method::POST,
                &format!("/api/v1/sites/{SITE}/purge"),
                Some(bad)
            )
            .await
            .0,
            400
        );
    }
    assert!(
        api.run(&["purge", "unknown.test", "/a"])
            .failure(1)
            .contains("no site")
    );
}

#[tokio::test]
async fn an_upload_that_is_cut_short_changes_nothing() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    site.write("a", "old");
    let (sender, receiver) = futures::channel::mpsc::unbounded::<std::io::Result<Vec<u8>>>();
    let request = site
        .cluster
        .api("b")
        .request(Method::PUT, &format!("/api/v1/sites/{SITE}/files/a"));
    let files = async |count| {
        crate::process::eventually("the draft comes and goes", async || {
            (fs::read_dir(site.path("")).unwrap().count() == count).then_some(())
        })
        .await
    };
    let cut = async {
        sender.unbounded_send(Ok(vec![1; 500_000])).unwrap();
        files(2).await;
        assert_eq!(site.get("london", "/a").await.body, "old");
        sender
            .unbounded_send(Err(std::io::ErrorKind::BrokenPipe.into()))
            .unwrap();
    };
    assert!(
        tokio::join!(
            request.body(reqwest::Body::wrap_stream(receiver)).send(),
            cut
        )
        .0
        .is_err()
    );
    files(1).await;
    assert_eq!(fs::read(site.path("a")).unwrap(), b"old");
}

#[test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
fn adaptive_is_never_stale_and_beats_every_single_policy_on_a_real_log() {
    let data =
        std::env::var("WORLDTREE_TEST_DATA").expect("WORLDTREE_TEST_DATA names the data folder");
    let log = format!("{data}/logs/nasa-1995-08-01.log.gz");
    // The data's own file puts a price on stale responses, which allows them. The default does not.
    let priced = fs::read_to_string(format!("{data}/logs/topology.yaml")).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, priced.replace(", staleness: 1", "")).unwrap();
    let topology = file.path().to_str().unwrap().to_owned();
    for disk in ["1GiB", "5MB"] {
        for (rate, seed) in [
            ("0", "1"),
            ("1", "1"),
            ("1", "2"),
            ("1", "3"),
            ("1", "4"),
            ("1", "5"),
        ] {
            let args = [
                "replay",
                "requests",
                &log,
                "--topology",
                &topology,
                "--disk",
                disk,
                "--updates",
                rate,
                "--seed",
                seed,
                "--json",
            ];
            let mut report = worldtree(&args).json();
            assert_eq!(
                (&report["requests"], &report["skipped"]),
                (&json!(30_969), &json!(0))
            );
            let cost = |policy: &Value| policy["cost"].as_f64().unwrap();
            let policies = report["policies"].as_object_mut().unwrap();
            assert_eq!(policies["adaptive"]["stale"], 0);
            let adaptive = cost(&policies.remove("adaptive").unwrap());
            let ratio = adaptive / policies.values().map(cost).fold(f64::INFINITY, f64::min);
            println!("disk {disk}, {rate} updates a day, seed {seed}: {ratio:.3}");
            assert!(ratio < 0.95, "{ratio}");
        }
    }
}
