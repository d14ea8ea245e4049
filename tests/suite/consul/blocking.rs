//! Blocking queries, on one host and across hosts and restarts.

use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const TWO_HOSTS: &str = "
version: 1
hosts: {a: {api: $a.api, mesh: $a.mesh}, b: {api: $b.api, mesh: $b.mesh}}
tree: {europe: {children: {paris: {partitions: 2}}}}
";
const WEB: &str = "/v1/health/service/web";
const ALL: &str = "/v1/catalog/services";

/// The index, and how many items the answer has.
async fn poll(api: &Api, path: &str, index: u64, wait: &str) -> (u64, usize) {
    let response = api
        .request(Method::GET, &format!("{path}?index={index}&wait={wait}"))
        .send()
        .await
        .unwrap();
    let header = |name| response.headers()[name].to_str().unwrap().to_owned();
    assert_eq!(
        [
            header("x-consul-knownleader"),
            header("x-consul-lastcontact")
        ],
        ["true", "0"]
    );
    let index = header("x-consul-index").parse().unwrap();
    assert!(
        (1..1 << 53).contains(&index),
        "JavaScript must be able to hold it"
    );
    let body: Value = response.json().await.unwrap();
    (
        index,
        body.as_array()
            .map_or_else(|| body.as_object().unwrap().len(), Vec::len),
    )
}

async fn assert_blocks(api: &Api, path: &str, index: u64) {
    let began = Instant::now();
    assert_eq!(poll(api, path, index, "300ms").await.0, index);
    assert!(began.elapsed() >= Duration::from_millis(300));
}

#[tokio::test]
async fn a_query_waits_for_a_change_of_what_it_reads() {
    let (_cluster, api) = start().await;
    for path in [WEB, ALL] {
        let (empty, _) = poll(&api, path, 0, "1s").await;
        assert_blocks(&api, path, empty).await;
        let ((one, count), ()) = futures::join!(
            poll(&api, path, empty, "10m"),
            register(&api, json!({"Name": "web"}))
        );
        assert!(one > empty && count == 1);
        let ((none, count), _) = futures::join!(
            poll(&api, path, one, "10m"),
            put(&api, "/v1/agent/service/deregister/web")
        );
        assert!(none > one && count == 0);
    }
    let service = json!({"Name": "web", "Check": {"TTL": "1h", "Status": "passing"}});
    register(&api, service.clone()).await;
    let (index, _) = poll(&api, WEB, 0, "1s").await;
    register(&api, service).await;
    register(&api, json!({"Name": "other"})).await;
    assert_eq!(put(&api, "/v1/agent/check/pass/service:web").await, 200);
    assert_blocks(&api, WEB, index).await;
}

#[tokio::test]
async fn an_index_holds_on_another_host_and_after_a_restart() {
    let mut cluster = Cluster::start(TWO_HOSTS, &["a", "b"]).await;
    let (a, b) = (cluster.api("a"), cluster.api("b"));
    register(&a, json!({"Name": "web", "ID": "one", "Port": 1})).await;
    let (first, _) = poll(&a, WEB, 0, "1s").await;
    assert_blocks(&b, WEB, first).await;
    let ((second, count), ()) = futures::join!(
        poll(&b, WEB, first, "10m"),
        register(&a, json!({"Name": "web", "ID": "two", "Port": 2}))
    );
    assert_eq!(count, 2);

    assert_eq!(put(&a, "/v1/agent/service/deregister/one").await, 200);
    cluster.kill("a");
    cluster.restart("a").await;
    eventually("b reaches a again", async || {
        (b.get(WEB).await.0 == 200).then_some(())
    })
    .await;
    for old in [first, second, u64::MAX] {
        let (index, count) = poll(&b, WEB, old, "10m").await;
        assert_eq!(count, 1);
        assert_blocks(&a, WEB, index).await;
    }
}

async fn send_get(stream: &mut TcpStream, target: &str) {
    let request = format!("GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
}

#[tokio::test]
async fn queries_whose_clients_hang_up_are_freed() {
    let (cluster, api) = start().await;
    let (index, _) = poll(&api, WEB, 0, "1s").await;
    let mut clients = Vec::new();
    for _ in 0..200 {
        let mut stream = TcpStream::connect(cluster.address("a.api")).await.unwrap();
        send_get(&mut stream, &format!("{WEB}?index={index}&wait=10m")).await;
        clients.push(stream);
    }
    for held in [200, 0] {
        eventually(&format!("{held} queries are held"), async || {
            (read(&api, "/api/v1/status").await["counts"]["watches"] == held).then_some(())
        })
        .await;
        clients.clear();
    }
}

#[tokio::test]
async fn a_connection_outlasts_the_pause_between_two_heartbeats_of_vault() {
    let (cluster, _) = start().await;
    let mut stream = TcpStream::connect(cluster.address("a.api")).await.unwrap();
    for pause in [0, 7] {
        tokio::time::sleep(Duration::from_secs(pause)).await;
        send_get(&mut stream, ALL).await;
        let mut answer = Vec::new();
        while !answer.ends_with(b"{}") {
            answer.push(stream.read_u8().await.expect("the connection is open"));
        }
    }
}
