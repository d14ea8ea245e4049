//! What the dashboard and an operator ask about a site, across hosts.

use reqwest::Method;
use serde_json::{Value, json};

use crate::process::{Api, Cluster, eventually};

const WORLD: &str = "
version: 1
hosts:
  a: {api: $a.api, mesh: $a.mesh, web: $a.web}
  b: {api: $b.api, mesh: $b.mesh, web: $b.web}
tree: {world: {hosts: [a], children: {rome: {hosts: [a]}, oslo: {hosts: [b]}}}}
sites:
  www.test: {primary: rome, root: ./site, aliases: [alias.test], secondaries: {oslo: {}}}
";
const PATHS: [&str; 3] = ["/news/a", "/news/b", "/caf%C3%A9"];

/// Gives the secondary's `web`, which has a copy of each of [`PATHS`].
async fn start() -> (Cluster, Api) {
    let mut cluster = Cluster::new(WORLD);
    let site = cluster.folder().join("site");
    std::fs::create_dir_all(site.join("news")).unwrap();
    for name in ["news/a", "news/b", "café"] {
        std::fs::write(site.join(name), name).unwrap();
    }
    cluster.spawn("a", &[]);
    cluster.restart("b").await;
    let web = Api::at(cluster.address("b.web"));
    for path in PATHS {
        eventually("it is a hit", async || {
            is_hit(&web, path).await.then_some(())
        })
        .await;
    }
    (cluster, web)
}

async fn is_hit(web: &Api, path: &str) -> bool {
    let response = web
        .request(Method::GET, path)
        .header("host", "www.test")
        .send()
        .await;
    response.is_ok_and(|response| {
        response
            .headers()
            .get("cache-status")
            .is_some_and(|it| it == "worldtree; hit")
    })
}

#[tokio::test]
async fn a_purge_understands_urls_and_prefixes_and_says_what_it_matched() {
    let (cluster, web) = start().await;
    let api = cluster.api("a");
    for (typed, purged) in [
        ("/nwes/a", &[][..]),
        ("https://Oslo.alias.test:8443/news/a#top", &PATHS[..1]),
        ("www.test/café", &PATHS[2..]),
        ("/news/*", &PATHS[..2]),
        ("http://www.test/*", &PATHS[..]),
    ] {
        let answer = api.run(&["purge", "www.test", typed, "--json"]).json();
        let mut expected = purged.to_vec();
        expected.sort_unstable();
        assert_eq!(answer["matched"], json!(expected), "{typed}");
        for path in PATHS {
            assert_eq!(
                is_hit(&web, path).await,
                !purged.contains(&path),
                "{typed}: {path}"
            );
            eventually("it is a hit", async || {
                is_hit(&web, path).await.then_some(())
            })
            .await;
        }
    }
    assert!(
        api.run(&["purge", "www.test", "/nwes/a"])
            .stderr
            .contains("matched no copy")
    );
    let refused = api.run(&["purge", "www.test", "http://other.test/news/a"]);
    assert!(refused.failure(2).contains("no name of the site www.test"));
    assert!(is_hit(&web, "/news/a").await);
}

#[tokio::test]
async fn any_host_has_the_figures_of_all_and_says_whose_are_missing() {
    let (mut cluster, web) = start().await;
    let (api, route) = (cluster.api("a"), "/api/v1/sites/www.test");
    let before = api.get(route).await.1["hour"].clone();
    assert!(is_hit(&web, "/news/a").await);
    let overview = api.get(route).await.1;
    for count in ["requests", "hits"] {
        let number = |of: &Value| of[count].as_u64().unwrap();
        assert_eq!(number(&overview["hour"]), number(&before) + 1);
        let minutes = overview["minutes"].as_array().unwrap();
        assert_eq!(
            (minutes.len(), minutes.iter().map(number).sum()),
            (60, number(&before) + 1)
        );
    }

    let document = api.get(&format!("{route}/documents?path=/news/a")).await.1;
    for (policy, cost) in document["evaluation"].as_object().unwrap() {
        let parts = document["parts"][policy].as_object().unwrap().iter();
        let sum: f64 = parts
            .map(|(part, size)| size.as_f64().unwrap() * document["prices"][part].as_f64().unwrap())
            .sum();
        assert!((sum - cost.as_f64().unwrap()).abs() < 1e-9, "{document}");
    }

    for (host, leaf) in [("a", "rome"), ("b", "oslo")] {
        cluster
            .api(host)
            .run(&["insert", "db", host, "--in", leaf])
            .success();
    }
    let hosts = api.get("/api/v1/hosts").await.1;
    let b = hosts["hosts"]
        .as_array()
        .unwrap()
        .iter()
        .find(|host| host["name"] == "b");
    assert_eq!(b.unwrap()["updates"][0]["to"], "world/oslo");
    cluster.kill("b");
    assert_eq!(
        api.get("/api/v1/hosts").await.1["unreachable"],
        json!(["b"])
    );
    assert_eq!(api.get("/api/v1/objects/db/records").await.0, 503);
    let (status, partial) = api.get("/api/v1/objects/db/records?partial=true").await;
    assert_eq!(
        (status, &partial["unreachable"]),
        (200, &json!(["world/oslo"]))
    );
    assert_eq!(partial["records"][1]["domain"], "world/rome");
}
