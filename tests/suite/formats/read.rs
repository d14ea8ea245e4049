//! Finds every item of an archive: in its data directories, and again in its snapshot.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use worldtree_topology::Topology;

use super::{Caller, FOLDER_SITE, SITE, document, tar, topology, with_folder_site};
use crate::agent::Agent;
use crate::process::{Cluster, eventually};
use crate::sites::origin::{Exchange, Origin};

const TUPLES: &str = r#"<tuple link="urn:json" type="load" TS1="1000" TS2="INF" TS3="INF"><content type="application/json">[0.20]</content></tuple>
<tuple link="urn:png" type="icon" TS1="1000" TS2="INF" TS3="INF"><content type="image/png" encoding="base64">iVBORw==</content></tuple>
<tuple link="urn:renewed" type="note" TS1="1000" TS2="INF" TS3="INF"><content>text</content></tuple>
<tuple link="urn:xml" type="service" ctx="child" TS1="1000" TS2="INF" TS3="INF"><content><s:service xmlns:s="urn:s" city="Zürich"/></content><metadata><owner name="cms"/></metadata></tuple>
"#;

pub async fn everything(archive: &Path) {
    directories(archive).await;
    snapshot(archive).await;
}

/// What this version has just written has no number, and is the latest.
fn number_of(archive: &Path) -> u32 {
    let name = archive.file_name().unwrap().to_str().unwrap();
    name.trim_end_matches(".tar.gz").parse().unwrap_or(u32::MAX)
}

async fn machines(root: &Caller) {
    let tagged = &root
        .get("/api/v1/objects/tagged/addresses?scope=paris")
        .await["addresses"][0];
    assert_eq!(
        json!([tagged["tags"], tagged["weight"], tagged["meta"]]),
        json!([["blue"], 9, {"os": "linux"}])
    );
    let db = &root.get("/v1/health/service/db?dc=london").await[0];
    assert_eq!(
        json!([db["Node"]["Meta"], db["Checks"][0]["Notes"]]),
        json!([{"rack": "b"}, "kernel"])
    );
}

async fn folder_site(cluster: &Cluster) {
    let root = fs::read(cluster.folder().join("files.crt")).unwrap();
    let client = crate::sites::client()
        .tls_certs_only([reqwest::Certificate::from_pem(&root).unwrap()])
        .resolve(FOLDER_SITE, cluster.address("beta.https").parse().unwrap());
    let (client, url) = (
        client.build().unwrap(),
        format!("https://{FOLDER_SITE}/page"),
    );
    eventually("the file is served with its certificate", async || {
        (client.get(&url).send().await.ok()?.text().await.ok()? == "a file").then_some(())
    })
    .await;
}

async fn directories(archive: &Path) {
    let mut cluster = Cluster::new("");
    tar(&cluster, "-xzf", archive, &[]);
    let notes = fs::read(cluster.folder().join("notes.json")).unwrap();
    let notes: Value = serde_json::from_slice(&notes).unwrap();
    // With another fingerprint, an old file would count as an edit at the upgrade.
    let digest = Topology::load(cluster.file()).unwrap().fingerprint() >> 32;
    assert_eq!(notes["revision"], format!("1-{digest:08x}"));

    // Two of london's three copies elect a leader, and the secondary is without its primary.
    let origin = notes["origin"].as_str().unwrap();
    let mut file = topology(origin);
    // They also found a new leaf without the third, which takes the records that they have known every leaf.
    let is_recent = number_of(archive) >= 3;
    if is_recent {
        file = with_folder_site(&file)
            .replace("      paris:", "      rome: {hosts: [gamma]}\n      paris:");
    }
    cluster.edit(&file);
    cluster.spawn("beta", &[]);
    cluster.spawn("gamma", &[]);
    let root = Caller::new(&cluster, "root");
    leaves(&cluster).await;
    if number_of(archive) >= 4 {
        machines(&root).await;
        let agent = Agent::alone(cluster.folder().join("agent")).await;
        assert_eq!(
            agent.api.get("/v1/agent/checks").await.1["service:local"]["Type"],
            "http"
        );
    }
    let revision = root.get("/api/v1/status").await["revision"].to_string();
    assert!(
        revision.starts_with("\"2-"),
        "new ports are an edit of {notes}"
    );
    if is_recent {
        // The archive lacks the primary's folder, so only the standby has the file.
        folder_site(&cluster).await;
        let body = json!({"domain": "rome", "address": "new"});
        root.expect(200, "PUT /api/v1/objects/in-rome/addresses", body)
            .await;
    }
    cluster.ready("beta").await;
    documents(&cluster, "paris", 503).await;

    // The origin confirms what the primary has kept, and has no body to give.
    let _origin = Origin::at(
        origin.to_owned(),
        async |mut exchange: Exchange| match exchange.head.contains("if-none-match") {
            true => exchange.begin("304 Not Modified").await,
            false => exchange.answer("404 Not Found", "").await,
        },
    )
    .await;
    cluster.restart("alpha").await;
    documents(&cluster, "london", 404).await;
    let log = format!("GET /api/v1/sites/{SITE}/log");
    let log = root.expect(200, &log, "").await;
    assert!(log.contains(r#""GET /by-tag HTTP/1.1" 200"#), "{log}");

    // The third copy takes the entries that it missed, and then makes a majority with another.
    cluster.kill("gamma");
    let body = json!({"domain": "london", "address": "new"});
    root.expect(200, "PUT /api/v1/objects/later/addresses", body)
        .await;
}

async fn snapshot(archive: &Path) {
    let file = "version: 1
hosts: {beta: {api: $beta.api, web: $beta.web}}
tree: {world: {children: {london: {partitions: 3}, paris}}}
sites:
security: {tokens: ./tokens.yaml}";
    let mut cluster = Cluster::new(&file.replace("sites:\n", ""));
    if number_of(archive) >= 3 {
        cluster.edit(&with_folder_site(file));
        tar(
            &cluster,
            "-xzf",
            archive,
            &["files.crt", "secrets", "snapshot"],
        );
        cluster.spawn("beta", &["--restore", "snapshot"]);
        cluster.ready("beta").await;
        folder_site(&cluster).await;
    } else {
        tar(
            &cluster,
            "-xzf",
            archive,
            &["secrets", "snapshot", "tokens.yaml"],
        );
        cluster.restart("beta").await;
        Caller::new(&cluster, "root")
            .snapshot("restore", &cluster)
            .await;
    }
    leaves(&cluster).await;
    if number_of(archive) >= 4 {
        machines(&Caller::new(&cluster, "root")).await;
    }
}

async fn leaves(cluster: &Cluster) {
    let [root, ann, bob, printers] =
        ["root", "ann", "bob", "printers"].map(|identity| Caller::new(cluster, identity));
    // A lease that ended while its host was down has a last minute, so it comes first.
    for (handle, leaf) in [
        ("leased", "paris"),
        ("printer", "paris"),
        ("printer", "london"),
    ] {
        let path = format!("/api/v1/objects/{handle}?from={leaf}&want=0101");
        eventually(&format!("{handle} is found in {leaf}"), async || {
            let found = &ann.get(&path).await["addresses"][0];
            (found["address"] == format!("{handle} à {leaf}")).then_some(())
        })
        .await;
    }
    for handle in ["moving", "deleted"] {
        ann.expect(404, &format!("GET /api/v1/objects/{handle}"), "")
            .await;
    }
    let moving = json!({"domain": "london", "address": "moving à london"});
    for (caller, status) in [(&bob, 403), (&ann, 200)] {
        let line = "POST /api/v1/objects/moving/will-move";
        caller.expect(status, line, &moving).await;
    }
    let web = &root.get("/v1/health/service/web?dc=london").await[0];
    let (service, check) = (&web["Service"], &web["Checks"][0]);
    assert_eq!(
        json!([service["Tags"], service["Meta"], check["Status"]]),
        json!([["v1"], {"os": "linux"}, "passing"])
    );
    for leaf in ["london", "paris"] {
        let line = format!("POST /api/v1/registry/query?scope={leaf}");
        let query = "/tupleset/tuple[starts-with(@link, 'urn:')]
            ! <tuple>{@link, @type, @ctx, @TS1, @TS2, @TS3, content, metadata}</tuple>";
        assert_eq!(ann.expect(200, &line, query).await, TUPLES);
    }
    let publish = "POST /api/v1/registry/publish?domain=london";
    for (caller, status) in [(&bob, 403), (&ann, 200)] {
        let renewal = r#"<tuple link="urn:png" TS3="infinity"/>"#;
        caller.expect(status, publish, renewal).await;
    }
    for (caller, status, line) in [
        (&printers, 200, "GET /api/v1/objects/printer"),
        (&printers, 403, "GET /api/v1/objects/leased"),
        (&bob, 200, "GET /api/v1/objects/printer?from=london"),
        (&bob, 403, "GET /api/v1/objects/printer?from=paris"),
        (&ann, 403, "GET /api/v1/snapshot"),
    ] {
        caller.expect(status, line, "").await;
    }
}

async fn documents(cluster: &Cluster, leaf: &str, absent: u16) {
    let kept = document(cluster, leaf, "/kept", "public").await;
    assert_eq!(kept, (200, "body of /kept".to_owned()), "{leaf}");
    for purged in ["/by-path", "/by-prefix/a", "/by-tag"] {
        let (status, _) = document(cluster, leaf, purged, "public").await;
        assert_eq!(status, absent, "{purged} in {leaf}");
    }
}
