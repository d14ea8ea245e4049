//! Watches and batches, through a real process.

use std::fmt::Write as _;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::process::{Cluster, Finished, PATIENCE, Process, command};
use crate::server::{self, Watch, addresses, batch};

#[tokio::test]
async fn a_watch_sends_the_whole_answer_at_once_and_after_each_change() {
    let (_host, api) = server::start().await;
    let mut watch = Watch::open(&api, "x", "from=brighton&limit=2").await;
    watch.hears(&[]).await;
    api.insert("x", "tokyo", "far").await;
    watch.hears(&["far"]).await;
    api.insert("x", "london", "near").await;
    watch.hears(&["near", "far"]).await;
    api.delete("x", "tokyo", "far").await;
    watch.hears(&["near"]).await;
    api.delete("x", "london", "near").await;
    watch.hears(&[]).await;
}

// The next two tests prove silence without a clock: events come in order, so if the first one
// heard is that of a later, real change, nothing was sent before it.

#[tokio::test]
async fn inserting_an_unchanged_address_wakes_no_watcher() {
    let (_host, api) = server::start().await;
    api.insert("x", "london", "a").await;
    let mut watch = Watch::open(&api, "x", "from=tokyo&trace=true").await;
    watch.hears(&["a"]).await;
    for _ in 0..20 {
        assert_eq!(api.insert("x", "london", "a").await.0, 200);
    }
    api.delete("x", "london", "a").await;
    watch.hears(&[]).await;
}

#[tokio::test]
async fn none_of_500_watchers_wakes_while_another_object_churns() {
    let (_host, api) = server::start().await;
    api.insert("x", "london", "a").await;
    let mut watches = Vec::new();
    for from in ["paris", "tokyo"].into_iter().cycle().take(500) {
        let mut watch = Watch::open(&api, "x", &format!("from={from}")).await;
        watch.hears(&["a"]).await;
        watches.push(watch);
    }
    assert_eq!(api.get("/api/v1/status").await.1["counts"]["watches"], 500);
    for city in ["london", "paris", "tokyo"].into_iter().cycle().take(60) {
        assert_eq!(api.insert("y", city, "b").await.0, 200);
        assert_eq!(api.delete("y", city, "b").await.0, 204);
    }
    api.delete("x", "london", "a").await;
    for watch in &mut watches {
        watch.hears(&[]).await;
    }
}

#[tokio::test]
async fn a_batch_answers_each_line_in_order_and_outlasts_bad_ones() {
    let (_host, api) = server::start().await;
    let lines = [
        "\u{feff}{\"op\": \"insert\", \"handle\": \"x\", \"domain\": \"nice\", \"address\": \"a\", \"ttl\": 600}",
        "",
        "not JSON",
        r#"{"op": "upsert", "handle": "x"}"#,
        r#"{"op": "lookup", "handle": "x", "address": "a"}"#,
        &"x".repeat(200_000),
        r#"{"op": "lookup", "handle": "X", "from": "tokyo", "limit": 2, "trace": true}"#,
        r#"{"op": "delete", "handle": "x", "domain": "nice", "address": "a"}"#,
        r#"{"op": "lookup", "handle": "x"}"#,
    ];
    let results = batch(&api, lines.join("\r\n")).await;
    let statuses: Vec<_> = results.iter().map(|result| &result["status"]).collect();
    assert_eq!(statuses, [200, 400, 400, 400, 413, 200, 204, 404]);
    assert_eq!(addresses(&results[5]), ["a"]);
    assert_eq!(results[5]["visited"][0], "world/asia/tokyo");
    assert!(batch(&api, "").await.is_empty());
}

#[tokio::test]
async fn the_lines_of_one_handle_run_in_order() {
    let (_host, api) = server::start().await;
    let (mut lines, mut expected) = (String::new(), Vec::new());
    for (round, city) in ["london", "tokyo", "nice"].into_iter().enumerate() {
        for object in 0..300 {
            let (handle, address) = (format!("h{object}"), format!("a{round}"));
            let update =
                |op| json!({"op": op, "handle": handle, "domain": city, "address": address});
            let lookup = json!({"op": "lookup", "handle": handle.to_uppercase()});
            writeln!(
                lines,
                "{}\n{lookup}\n{}\n{lookup}",
                update("insert"),
                update("delete")
            )
            .unwrap();
            expected.extend([
                (200, json!(null)),
                (200, json!(address)),
                (204, json!(null)),
                (404, json!(null)),
            ]);
        }
    }
    let results = batch(&api, lines).await;
    let actual: Vec<_> = (results.iter())
        .map(|result| {
            (
                result["status"].as_i64().unwrap(),
                result["addresses"][0]["address"].clone(),
            )
        })
        .collect();
    assert_eq!(actual, expected);
}

async fn begin_batch(address: &str, length: usize) -> tokio::net::TcpStream {
    let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
    let head = format!(
        "POST /api/v1/batch HTTP/1.0\r\nHost: {address}\r\nContent-Length: {length}\r\n\r\n"
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

#[tokio::test]
async fn a_client_that_sends_everything_before_it_reads_is_not_stuck() {
    let (host, _) = server::start().await;
    // Each refusal quotes the line, so both directions carry far more than sockets hold.
    let body = format!("{{\"op\": \"{}\"}}\n", "x".repeat(30_000)).repeat(1000);
    let exchange = async {
        let mut socket = begin_batch(host.address("solo.api"), body.len()).await;
        socket.write_all(body.as_bytes()).await.unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).await.unwrap();
        response
    };
    let response = tokio::time::timeout(PATIENCE, exchange)
        .await
        .expect("no deadlock");
    assert!(response.len() > body.len());
    assert_eq!(response.matches("invalid_field").count(), 1000);
}

#[tokio::test]
async fn results_come_while_a_batch_is_still_being_sent_and_batches_are_limited() {
    let (host, api) = server::start().await;
    let mut open = Vec::new();
    for _ in 0..64 {
        let mut socket = begin_batch(host.address("solo.api"), 1000).await;
        socket
            .write_all(b"{\"op\": \"lookup\", \"handle\": \"x\"}\n")
            .await
            .unwrap();
        let mut response = Vec::new();
        while !String::from_utf8_lossy(&response).contains("not_found") {
            assert!(socket.read_buf(&mut response).await.unwrap() > 0);
        }
        open.push(socket);
    }
    let one_more = async || {
        api.call(reqwest::Method::POST, "/api/v1/batch", None)
            .await
            .0
    };
    assert_eq!(one_more().await, 429);
    drop(open);
    crate::process::eventually("a seat is free", async || {
        (one_more().await == 200).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_batch_that_a_stop_cuts_short_says_so() {
    let (mut host, _) = server::start().await;
    let mut socket = begin_batch(host.address("solo.api"), 1000).await;
    let mut response = vec![0];
    socket.read_exact(&mut response).await.unwrap();
    host.process("solo").signal("TERM");
    socket.read_to_end(&mut response).await.unwrap();
    assert!(String::from_utf8_lossy(&response).contains("not_ready"));
}

#[tokio::test]
async fn a_token_bounds_each_line_of_a_batch_and_its_watches_end_with_it() {
    let mut cluster = Cluster::new(&format!(
        "{}security: {{tokens: ./tokens.yaml}}",
        server::WORLD
    ));
    let folder = cluster.folder().to_owned();
    let tokens =
        |args: &[&str]| Finished::of(command(&["token"]).args(args).current_dir(&folder)).success();
    let token = tokens(&["create", "ada", "--right", "write", "--domain", "uk"]);
    let (token, api) = (token.trim(), cluster.api("solo"));
    cluster.restart("solo").await;

    let insert = |city| json!({"op": "insert", "handle": "x", "domain": city, "address": city});
    let lines = format!("{}\n{}", insert("paris"), insert("london"));
    let request = api
        .request(reqwest::Method::POST, "/api/v1/batch")
        .bearer_auth(token)
        .body(lines);
    let results = request.send().await.unwrap().text().await.unwrap();
    assert!(
        results.starts_with(r#"{"status":403"#) && results.ends_with("\n{\"status\":200}\n"),
        "{results}"
    );

    let watch = [
        "lookup", "x", "--from", "london", "--watch", "--token", token,
    ];
    let mut watcher = Process::spawn(&mut api.command(&watch));
    watcher.prints("world/europe/uk/london").await;
    tokens(&["revoke", "ada"]);
    assert!(watcher.finished().await.failure(1).contains("token"));
}

#[tokio::test]
async fn the_schema_of_a_batch_result_demands_only_its_status() {
    let (_cluster, api) = server::start().await;
    let (_, document) = api.get("/api/v1/openapi.json").await;
    let schema = &document["components"]["schemas"]["BatchResult"];
    assert_eq!(schema["required"], serde_json::json!(["status"]));
    assert!(schema["allOf"].is_null(), "{schema}");
}
