//! The routes that show the tree, its latest updates and its sites.

use reqwest::Method;
use serde_json::{Value, json};

use crate::process::{Cluster, Finished, command, eventually};
use crate::server;

const SITES: &str = "
version: 1
hosts:
  a: {api: $a.api, mesh: $a.mesh, web: $a.web}
  b: {api: $b.api, mesh: $b.mesh, web: $b.web}
tree: {world: {children: {london: {at: [51.5, 0]}, paris: {hosts: [b], partitions: 2}}}}
sites:
  one.test: {primary: london, root: ./site, policy: invalidate, secondaries: {paris: {disk: 1MB}}}
  two.test: {primary: london, root: ./site}
";

fn with_a_page(topology: &str) -> Cluster {
    let cluster = Cluster::new(topology);
    std::fs::create_dir(cluster.folder().join("site")).unwrap();
    std::fs::write(cluster.folder().join("site/a b.bin"), [7; 1000]).unwrap();
    cluster
}

#[tokio::test]
async fn updates_lists_the_latest_changes_and_no_renewals() {
    let (_host, api) = server::start().await;
    api.insert("car", "london", "x").await;
    api.insert("car", "london", "x").await;
    let step = json!({"old": {"domain": "london", "address": "x"}, "new": {"domain": "paris", "address": "x"}});
    api.call(
        Method::POST,
        "/api/v1/objects/car/move-completed",
        Some(step),
    )
    .await;
    api.delete("car", "paris", "x").await;
    api.delete("car", "paris", "x").await;
    let latest = async || -> Vec<Value> {
        let (_, answer) = api.get("/api/v1/updates").await;
        let brief = |update: &Value| json!([update["number"], update["from"], update["to"]]);
        answer["updates"]
            .as_array()
            .unwrap()
            .iter()
            .map(brief)
            .collect()
    };
    let (london, paris) = ("world/europe/uk/london", "world/europe/france/paris");
    assert_eq!(
        latest().await,
        [
            json!([3, paris, null]),
            json!([2, london, paris]),
            json!([1, null, london])
        ]
    );

    let inserts = (0..70).map(async |n| api.insert(&format!("car-{n}"), "paris", "x").await);
    futures::future::join_all(inserts).await;
    let latest = latest().await;
    assert_eq!((latest.len(), &latest[0][0]), (64, &json!(73)));
}

#[tokio::test]
async fn any_host_shows_the_placement_and_a_sites_traffic() {
    let mut cluster = with_a_page(SITES);
    cluster.spawn("a", &[]);
    cluster.restart("b").await;
    cluster.ready("a").await;
    let api = cluster.api("a");
    let placed = json!([
        {"domain": "world", "directory": [["a"]], "registry": []},
        {"domain": "world/london", "at": [51.5, 0.0], "directory": [["a"]], "registry": [["a"]]},
        {"domain": "world/paris", "directory": [["b"], ["b"]], "registry": [["b"], ["b"]]},
    ]);
    assert_eq!(api.get("/api/v1/domains").await.1["domains"], placed);

    let web = crate::process::Api::at(cluster.address("b.web"));
    let (mut sent, mut hits) = (0, 0);
    eventually("Paris has had two hits", async || {
        let request = web
            .request(Method::GET, "/a%20b.bin")
            .header("host", "paris.one.test");
        let response = request.send().await.unwrap();
        hits += usize::from(response.headers()["cache-status"] == "worldtree; hit");
        sent += response.bytes().await.unwrap().len();
        (hits == 2).then_some(())
    })
    .await;
    let (paris, documents) = eventually("all of it is counted", async || {
        let (_, site) = api.get("/api/v1/sites/one.test").await;
        let paris = site["servers"]
            .as_array()?
            .iter()
            .find(|server| server["sent_bytes"] == sent)?;
        Some((paris.clone(), site.get("documents")?.clone()))
    })
    .await;
    assert_eq!(
        (&paris["domain"], &paris["fetched_bytes"]),
        (&json!("world/paris"), &json!(1000))
    );
    assert_eq!(
        documents,
        json!([{"path": "/a%20b.bin", "policy": "invalidate", "bytes": 1000}])
    );
}

#[tokio::test]
async fn a_token_for_one_site_sees_that_site_alone() {
    let mut cluster = with_a_page(&format!("{SITES}security: {{tokens: ./tokens.yaml}}"));
    let mut create = command(&["token", "create", "editor", "--site", "two.test"]);
    let token = Finished::of(create.current_dir(cluster.folder())).success();
    cluster.spawn("b", &[]);
    cluster.restart("a").await;
    let api = cluster.api("a");
    let get = async |route: &str| {
        let request = api.request(Method::GET, &format!("/api/v1/{route}"));
        request.bearer_auth(token.trim()).send().await.unwrap()
    };
    let listed: Value = get("sites").await.json().await.unwrap();
    let server = json!({"domain": "world/london", "host": "a", "standby": false});
    let own = json!({"site": "two.test", "aliases": [], "source": "", "servers": [server]});
    assert_eq!(listed["sites"], json!([own]));
    assert_eq!(get("sites/two.test").await.status(), 200);
    for route in ["sites/one.test", "domains", "updates"] {
        assert_eq!(get(route).await.status(), 403, "{route}");
    }
}
