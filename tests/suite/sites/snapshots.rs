//! What a snapshot holds besides addresses and tuples.

use std::fs;

use serde_json::json;

use super::{PARIS, SITE, Site, topology};
use crate::process::{Cluster, Finished, command, eventually, worldtree};

#[tokio::test]
async fn a_restore_says_what_it_changes_and_overwrites_no_file_unasked() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    let (api, large) = (site.cluster.api("b"), vec![7; 3_000_000]);
    let file = site.cluster.folder().join("saved").display().to_string();
    site.put("/edited", "old").await;
    site.put("/a b/lost é", large.clone()).await;
    site.put("/same", "").await;
    api.run(&["purge", SITE, "/edited"]).success();
    let saved = api
        .run(&["snapshot", "save", &file, "--no-files", "--json"])
        .json();
    assert_eq!(saved["files"], 0);
    assert!(
        api.run(&["snapshot", "save", &file])
            .success()
            .ends_with(", and 3 files\n")
    );
    site.put("/edited", "new").await;
    site.put("/later", "later").await;
    fs::remove_dir_all(site.path("a b")).unwrap();

    let plan = api
        .run(&["snapshot", "restore", &file, "--dry-run", "--json"])
        .json();
    let expected = json!({"site": SITE, "added": ["/a b/lost é"], "replaced": [], "kept": ["/edited"], "left_out": [], "purges": 1});
    assert_eq!(plan["changes"]["sites"], json!([expected]));
    assert_eq!(
        plan["changes"]["leaves"],
        json!(["london", "paris", "rome"])
    );
    assert!(!site.path("a b").exists());

    let restored = api.run(&["snapshot", "restore", &file]);
    assert!(
        restored
            .stderr
            .contains("unless you pass --replace-files: /edited"),
        "{restored:?}"
    );
    restored.success();
    assert!(site.get("paris", "/a%20b/lost%20%C3%A9").await.body == large);
    assert_eq!(site.get("paris", "/edited").await.body, "new");
    api.run(&["snapshot", "restore", &file, "--replace-files"])
        .success();
    assert_eq!(site.get("paris", "/edited").await.body, "old");
    assert_eq!(site.get("paris", "/later").await.body, "later");
}

#[tokio::test]
async fn a_cluster_comes_back_from_its_snapshot_alone_and_no_revoked_token_with_it() {
    let text = topology("root: site, secondaries: {paris: {standby: true}}")
        + "security: {tokens: tokens.yaml}\n";
    let mut site = Site::new(&text);
    let folder = site.cluster.folder().to_owned();
    let token = |args: &[&str]| {
        let mut token = command(&[&["token"], args].concat());
        Finished::of(token.current_dir(&folder))
            .success()
            .trim()
            .to_owned()
    };
    let (root, eve) = (
        token(&["create", "root", "--right", "admin"]),
        token(&["create", "eve"]),
    );
    site.write("page", "kept");
    let start = async |cluster: &mut Cluster, args: &[&str]| {
        cluster.spawn("a", &[]);
        cluster.spawn("b", args);
        cluster.ready("a").await;
        cluster.ready("b").await;
    };
    start(&mut site.cluster, &[]).await;
    let (api, file) = (
        site.cluster.api("b"),
        folder.join("saved").display().to_string(),
    );
    let is_known = async |secret: &str, expected| {
        let status = async || {
            (api.run(&["status", "--token", secret])
                .stderr
                .contains("token")
                != expected)
                .then_some(())
        };
        eventually("the token is known, or not", status).await;
    };
    api.run(&["snapshot", "save", &file, "--token", &root])
        .success();
    token(&["revoke", "eve"]);
    is_known(&eve, false).await;
    let restored = api
        .run(&["snapshot", "restore", &file, "--token", &root, "--json"])
        .json();
    assert_eq!(restored["changes"]["tokens_added"], json!([]));
    api.run(&["status", "--token", &eve]).failure(1);
    api.run(&["snapshot", "save", &file, "--token", &root])
        .success();

    site.cluster.kill("a");
    site.cluster.kill("b");
    let written = fs::read_to_string(site.cluster.file()).unwrap();
    for lost in [".worldtree", "site"] {
        fs::remove_dir_all(folder.join(lost)).unwrap();
    }
    fs::remove_file(folder.join("tokens.yaml")).unwrap();
    assert_eq!(
        worldtree(&["snapshot", "topology", &file]).success(),
        written
    );
    start(&mut site.cluster, &["--restore", &file]).await;
    is_known(&root, true).await;
    api.run(&["status", "--token", &eve]).failure(1);
    site.cluster.kill("a");
    site.until_hit("paris", "/page", "kept").await;
}
