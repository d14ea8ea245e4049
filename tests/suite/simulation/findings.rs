//! Faults that the simulation found, each as a short story. A seed stops showing its fault when the code changes.

use std::time::Duration;

use worldtree::testing::{self, ErrorKind, Tree};
use worldtree_documents::{AdminError, Documents, Io, Options, Purge};

const HOSTS: &str = "version: 1
hosts: {a: {api: 127.0.0.1:7001, mesh: 127.0.0.1:7101}, b: {api: 127.0.0.1:7002, mesh: 127.0.0.1:7102}}";

fn regions(west: &str, east: &str) -> String {
    format!(
        "{HOSTS}\ntree: {{world: {{hosts: [b], children: {{west: {{hosts: [a], children: {{{west}}}}}, east: {{children: {{{east}}}}}}}}}}}"
    )
}

#[test]
fn a_leaf_that_changes_its_parent_is_found_while_hosts_differ_on_that() {
    testing::run(async {
        let tree = Tree::spawn_hosts(&regions("london, paris", "tokyo"), 1)
            .await
            .unwrap();
        let client = tree.client_of("b").unwrap();
        client.insert("ant", "x", "london").await.unwrap();
        tree.advance(Duration::from_secs(3)).await;

        // The edit's own message is lost, so `b` hears of it only by gossip.
        tree.cut("a", "b").unwrap();
        tree.edit("a", &regions("paris", "tokyo, london: {hosts: [a]}"))
            .await
            .unwrap();
        tree.advance(Duration::from_millis(5)).await;
        tree.heal();
        let revision = |host| tree.internals(host).unwrap().mesh.view().revision;
        assert!(revision("b") < revision("a"));
        for _ in 0..100 {
            let answer = client.lookup("ant").from("tokyo").await.unwrap();
            assert_eq!(answer.addresses.len(), 1);
            tree.advance(Duration::from_millis(30)).await;
        }
    });
}

#[test]
fn a_lookup_returns_no_address_in_a_leaf_that_its_host_has_dropped() {
    testing::run(async {
        let tree = Tree::spawn_hosts(&regions("london, paris", "tokyo"), 1)
            .await
            .unwrap();
        let client = tree.client_of("b").unwrap();
        client.insert("ant", "x", "london").await.unwrap();
        tree.advance(Duration::from_secs(3)).await;

        // The answer is on its way to `b` when that takes the edit.
        tree.delay("a", "b", Duration::from_millis(100)).unwrap();
        let lookup = async { client.lookup("ant").from("paris").await };
        let edit = async {
            tree.advance(Duration::from_millis(150)).await;
            let dropped = format!("{}\ndrop: [london]", regions("paris", "tokyo"));
            tree.edit("b", &dropped).await.unwrap();
        };
        let (answer, ()) = futures::join!(lookup, edit);
        assert_eq!(answer.unwrap().addresses, []);
    });
}

#[test]
fn an_edit_cannot_replace_every_host_at_once() {
    testing::run(async {
        let on = |host| {
            format!("version: 1\nhosts: {{{host}: {{api: 127.0.0.1:7001}}}}\ntree: {{world: {{}}}}")
        };
        let tree = Tree::spawn_hosts(&on("a"), 1).await.unwrap();
        let refusal = tree.edit("a", &on("b")).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Refused);
        assert!(refusal.to_string().contains("start a new host first"));
    });
}

#[test]
fn a_host_that_removes_itself_is_not_done_until_another_has_the_edit() {
    testing::run(async {
        let world = "tree: {world: {hosts: [a]}}";
        let tree = Tree::spawn_hosts(&format!("{HOSTS}\n{world}"), 1)
            .await
            .unwrap();
        let can_be_stopped = || tree.internals("b").unwrap().mesh.hosts()[1].retired;
        tree.advance(Duration::from_secs(3)).await;
        tree.isolate("b").unwrap();
        let alone = "version: 1\nhosts: {a: {api: 127.0.0.1:7001, mesh: 127.0.0.1:7101}}";
        tree.edit("b", &format!("{alone}\n{world}")).await.unwrap();
        tree.advance(Duration::from_secs(10)).await;
        assert!(!can_be_stopped());
        tree.heal();
        tree.advance(Duration::from_secs(5)).await;
        assert!(can_be_stopped());
    });
}

#[test]
fn a_forgotten_host_does_not_take_the_primary_for_a_partner() {
    testing::run(async {
        let site = "tree: {world: {children: {london}}}\nsites: {site.test: {primary: london, root: site}}";
        let tree = Tree::spawn_hosts(&format!("{HOSTS}\n{site}"), 1)
            .await
            .unwrap();
        tree.crash("b").unwrap();
        tree.advance(Duration::from_secs(5)).await;
        let alone =
            "version: 1\nhosts: {a: {api: 127.0.0.1:7001, mesh: 127.0.0.1:7101}}\ndrop_hosts: [b]";
        tree.edit("a", &format!("{alone}\n{site}")).await.unwrap();
        tree.advance(Duration::from_secs(5)).await;
        tree.start("b").await.unwrap();

        let (host, folder) = (tree.internals("b").unwrap(), tempfile::tempdir().unwrap());
        let options = Options {
            data: folder.path().into(),
            base: folder.path().into(),
            own_file: None,
            audit_period: None,
            io: Io::system(),
        };
        let documents = Documents::start(host.mesh, host.location, options);
        let purged = documents
            .purge("site.test", Purge::Prefix("/".into()))
            .await;
        assert_eq!(purged, Err(AdminError::PrimaryUnreachable));
    });
}

#[test]
fn a_new_host_founds_no_leaf_while_a_removed_one_has_never_been_heard() {
    testing::run(async {
        let alone = |host, port| {
            let addresses = format!("api: 127.0.0.1:700{port}, mesh: 127.0.0.1:710{port}");
            format!("version: 1\nhosts: {{{host}: {{{addresses}}}}}\ntree: {{world: {{}}}}")
        };
        let tree = Tree::spawn_hosts(&alone("a", 1), 1).await.unwrap();
        tree.client().insert("ant", "x", "world").await.unwrap();
        tree.isolate("a").unwrap();
        let both = format!("{HOSTS}\ntree: {{world: {{hosts: [b]}}}}");
        tree.edit("a", &both).await.unwrap();
        tree.start("b").await.unwrap();
        tree.edit("b", &alone("b", 2)).await.unwrap();
        tree.advance(Duration::from_secs(10)).await;

        let client = tree.client_of("b").unwrap();
        let refusal = client.lookup("ant").await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unavailable);
        tree.heal();
        tree.advance(Duration::from_secs(20)).await;
        assert_eq!(client.lookup("ant").await.unwrap().addresses.len(), 1);
    });
}
