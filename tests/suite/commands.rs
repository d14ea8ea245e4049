//! The client commands, against a real process.

use serde_json::{Value, json};

use crate::process::{Api, Finished, Process, eventually, free_address, worldtree};
use crate::server::{self, addresses};

fn run(api: &Api, line: &str) -> Finished {
    api.run(&line.split(' ').collect::<Vec<_>>())
}

fn spawn(api: &Api, line: &str) -> Process {
    Process::spawn(&mut api.command(&line.split(' ').collect::<Vec<_>>()))
}

#[tokio::test]
async fn an_object_is_followed_from_insert_to_delete() {
    let (_host, api) = server::start().await;
    let inserted = run(
        &api,
        "insert a/b 192.0.2.7:22 --in london --properties 01 --ttl 1h",
    )
    .success();
    assert_eq!(
        inserted,
        "a/b is at 192.0.2.7:22 in world/europe/uk/london for 1h\n"
    );

    let shown = run(&api, "lookup a/b --from brighton --trace").success();
    let (table, path) = shown.split_once("\n\n").unwrap();
    assert!(
        table.contains("\n192.0.2.7:22  world/europe/uk/london  01  "),
        "{table}"
    );
    let expected = "Visited 4 nodes:\n  start  world/europe/uk/south/brighton\n  up     world/europe/uk/south\n  \
                    up     world/europe/uk\n  down   world/europe/uk/london\n";
    assert_eq!(path, expected);
    let again = run(&api, "lookup a/b --from brighton --trace").success();
    assert!(
        again.ends_with("brighton\n  jump   world/europe/uk/london\n"),
        "{again}"
    );
    let records = run(&api, "records a/b").success();
    assert!(
        records.contains("\n  europe ") && records.contains("192.0.2.7:22"),
        "{records}"
    );

    run(&api, "will-move a/b 192.0.2.7:22 --in london").success();
    assert!(run(&api, "records a/b").success().contains("disabled"));
    run(&api, "lookup a/b").failure(1);
    let moved = run(
        &api,
        "move a/b 192.0.2.7:22 198.51.100.4:22 --in london --to tokyo --json",
    )
    .json();
    assert_eq!(moved["domain"], "world/asia/tokyo");
    assert_eq!(
        addresses(&run(&api, "lookup a/b --limit 5 --json").json()),
        ["198.51.100.4:22"]
    );

    run(&api, "delete a/b 198.51.100.4:22 --in tokyo").success();
    run(&api, "delete a/b 198.51.100.4:22 --in tokyo").failure(1);
    run(&api, "records a/b").failure(1);
}

#[tokio::test]
async fn exit_statuses_tell_absence_from_bad_input() {
    let (_host, api) = server::start().await;
    for (line, status, cause) in [
        ("lookup ghost", 1, "ghost"),
        ("lookup ghost --from atlantis", 2, "atlantis"),
        ("lookup ..", 2, ".."),
        ("lookup ghost --watch --mask 2", 2, "mask"),
        ("insert x a --in europe", 2, "leaf"),
        ("insert x a --in paris --ttl soon", 2, "--ttl"),
        ("insert x a --in paris --keep-alive", 2, "--ttl"),
        ("move x a --in paris", 2, "--to"),
        ("status --server ftp://localhost", 2, "URL"),
        ("status --ca missing.pem", 2, "missing.pem"),
    ] {
        let finished = run(&api, line);
        assert_eq!(finished.stdout, "", "{line}");
        assert!(finished.failure(status).contains(cause), "{line}");
    }
    let absent = run(&api, "lookup ghost --json");
    assert_eq!(
        serde_json::from_str::<Value>(&absent.stdout).unwrap()["code"],
        "not_found"
    );
    absent.failure(1);

    let nobody = free_address();
    let error = worldtree(&["status", "--server", &nobody]).failure(1);
    assert!(
        error.contains(&nobody) && error.contains("--server"),
        "{error}"
    );
}

#[tokio::test]
async fn status_is_readable_or_the_api_s_json() {
    let (_host, api) = server::start().await;
    api.insert("x", "paris", "a").await;
    let shown = run(&api, "status").success();
    for part in ["solo", "up", "14 domains", "6 leaves", "1 address"] {
        assert!(shown.contains(part), "{part} is not in\n{shown}");
    }
    assert_eq!(
        run(&api, "status --json").json()["hosts"],
        api.get("/api/v1/status").await.1["hosts"]
    );
}

#[tokio::test]
async fn an_address_cannot_drive_the_terminal() {
    let (_host, api) = server::start().await;
    let address = "a\u{1b}[2J\u{9b}b\nc";
    assert_eq!(api.insert("x", "paris", address).await.0, 200);
    for line in ["lookup x", "records x", "lookup x --json"] {
        let shown = run(&api, line).success();
        assert!(
            shown.contains("[2J") && !shown.contains(['\u{1b}', '\u{9b}']),
            "{shown:?}"
        );
    }
    assert_eq!(
        run(&api, "lookup x --json").json()["addresses"][0]["address"],
        json!(address)
    );
}

#[tokio::test]
async fn keep_alive_renews_until_it_is_stopped() {
    let (mut cluster, api) = server::start().await;
    let mut renewer = spawn(&api, "insert x a --in paris --ttl 2s --keep-alive");
    renewer.prints("Renewing").await;
    let is_there = async || api.lookup("x", "paris").await.0 == 200;
    api.delete("x", "paris", "a").await;
    eventually("a renewal puts it back", async || {
        is_there().await.then_some(())
    })
    .await;

    cluster.kill("solo");
    renewer.prints("still trying").await;
    cluster.restart("solo").await;
    renewer.prints("Renewed again").await;

    renewer.signal("INT");
    renewer.finished().await.success();
    eventually("the lease ends", async || (!is_there().await).then_some(())).await;
}

#[tokio::test]
async fn a_watch_prints_changes_and_outlasts_a_restart() {
    let (mut cluster, api) = server::start().await;
    let mut readable = spawn(&api, "lookup x --watch");
    let mut json = spawn(&api, "lookup x --watch --json");
    readable.prints("no address").await;
    json.prints(r#"{"handle":"x","addresses":[]}"#).await;
    api.insert("x", "tokyo", "far").await;
    readable.prints("far  world/asia/tokyo").await;

    cluster.kill("solo");
    cluster.restart("solo").await;
    api.insert("x", "paris", "near").await;
    json.prints("near").await;
    json.signal("TERM");
    let lines = json.finished().await.success();
    assert_eq!(
        addresses(&serde_json::from_str(lines.lines().last().unwrap()).unwrap()),
        ["near"]
    );
}
