//! The first try of a check, the connection of each, and checks that fall behind.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::server::batch;

async fn listen(cluster: &Cluster) -> TcpListener {
    TcpListener::bind(cluster.address("mock.web"))
        .await
        .unwrap()
}

/// The next connection, once its request has come.
async fn next_try(listener: &TcpListener) -> TcpStream {
    let (mut stream, _) = listener.accept().await.unwrap();
    assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0);
    stream
}

/// Leaves the connection open, as a server with keep-alive does.
async fn answer(stream: &mut TcpStream, status: u16) {
    let head = format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
}

fn checked(cluster: &Cluster, address: &str, interval: &str, timeout: &str) -> Value {
    let url = format!("http://{}/", cluster.address("mock.web"));
    let check = json!({"http": url, "interval": interval, "timeout": timeout});
    json!({"domain": "paris", "address": address, "check": check})
}

async fn insert(api: &Api, body: Value) -> Value {
    let (status, answer) = api
        .call(Method::PUT, "/api/v1/objects/web/addresses", Some(body))
        .await;
    assert_eq!(status, 200, "{answer}");
    answer
}

fn insert_line(mut body: Value) -> String {
    (body["op"], body["handle"]) = ("insert".into(), "web".into());
    format!("{body}\n")
}

#[tokio::test]
async fn an_address_is_not_handed_out_before_it_passes_and_its_insert_waits_for_that() {
    let (cluster, api) = start().await;
    let listener = listen(&cluster).await;
    for (address, status, lookup) in [("failing", 500, 404), ("passing", 200, 200)] {
        let server = async {
            let mut stream = next_try(&listener).await;
            assert_eq!(api.lookup("web", "oslo").await.0, 404);
            answer(&mut stream, status).await;
        };
        let client = async {
            let inserted = insert(&api, checked(&cluster, address, "1h", "1h")).await;
            assert_eq!(inserted["disabled"] == true, lookup == 404, "{inserted}");
            assert_eq!(api.lookup("web", "oslo").await.0, lookup);
        };
        tokio::join!(server, client);
    }
    let retimed = insert(&api, checked(&cluster, "passing", "2h", "1h")).await;
    assert_eq!(
        retimed["disabled"],
        Value::Null,
        "other times keep the verdict"
    );
}

#[tokio::test]
async fn an_address_whose_check_hangs_is_never_handed_out() {
    let (cluster, api) = start().await;
    let _never_answers = listen(&cluster).await;
    let timed_out = insert(&api, checked(&cluster, "a", "100ms", "200ms")).await;
    let mut leased = checked(&cluster, "b", "1h", "1h");
    leased["ttl"] = "1s".into();
    let leased = insert(&api, leased).await;
    assert_eq!([&timed_out["disabled"], &leased["disabled"]], [true, true]);
    assert_eq!(api.lookup("web", "oslo").await.0, 404);
}

#[tokio::test]
async fn a_move_keeps_the_old_address_until_the_new_one_has_been_tried() {
    let (cluster, api) = start().await;
    let listener = listen(&cluster).await;
    api.insert("web", "oslo", "old").await;
    let body = json!({"old": {"domain": "oslo", "address": "old"}, "new": checked(&cluster, "new", "1h", "1h")});
    let found = async || api.lookup("web", "oslo").await.1["addresses"][0]["address"].take();
    let server = async {
        let mut stream = next_try(&listener).await;
        assert_eq!(found().await, "old");
        answer(&mut stream, 200).await;
    };
    let moved = api.call(
        Method::POST,
        "/api/v1/objects/web/move-completed",
        Some(body),
    );
    assert_eq!(tokio::join!(server, moved).1.0, 200);
    assert_eq!(found().await, "new");
}

#[tokio::test]
async fn the_first_tries_of_a_batch_run_together_and_its_lookup_sees_them_all() {
    let (cluster, api) = start().await;
    let listener = listen(&cluster).await;
    let line = |address| insert_line(checked(&cluster, address, "1h", "1h"));
    let lookup = r#"{"op": "lookup", "handle": "web", "limit": 9}"#;
    let lines = ["a", "b", "c"].map(line).concat() + lookup;
    let server = async {
        let mut streams = Vec::new();
        for _ in 0..3 {
            streams.push(next_try(&listener).await);
        }
        for mut stream in streams.into_iter().rev() {
            answer(&mut stream, 200).await;
        }
    };
    let ((), results) = tokio::join!(server, batch(&api, lines));
    assert_eq!(results[3]["addresses"].as_array().unwrap().len(), 3);
}

#[tokio::test]
async fn each_try_has_a_new_connection_so_a_server_that_takes_none_fails() {
    let (cluster, api) = start().await;
    let listener = listen(&cluster).await;
    let server = async {
        let mut kept = Vec::new();
        for _ in 0..3 {
            kept.push(next_try(&listener).await);
            answer(kept.last_mut().unwrap(), 200).await;
        }
        kept
    };
    let client = insert(&api, checked(&cluster, "a", "100ms", "1h"));
    let both = tokio::time::timeout(crate::process::PATIENCE, async {
        tokio::join!(server, client)
    });
    let (_kept, inserted) = both.await.expect("three connections come");
    assert_eq!(inserted["disabled"], Value::Null);
    drop(listener);
    becomes(
        &api,
        "/v1/health/checks/web",
        "/Status",
        json!(["critical"]),
    )
    .await;
}

#[tokio::test]
async fn checks_that_fall_behind_are_a_problem_until_they_have_caught_up() {
    let (cluster, api) = start().await;
    let listener = listen(&cluster).await;
    let line = |number: usize| insert_line(checked(&cluster, &number.to_string(), "1h", "1h"));
    let is_listed = async || {
        let problems = read(&api, "/api/v1/status").await["problems"].to_string();
        problems.contains("health checks in europe/paris wait")
    };
    let operator = async {
        eventually("the problem is listed", async || {
            is_listed().await.then_some(())
        })
        .await;
        drop(listener);
        eventually("the problem is gone", async || {
            (!is_listed().await).then_some(())
        })
        .await;
    };
    tokio::join!(operator, batch(&api, String::from_iter((0..257).map(line))));
}
