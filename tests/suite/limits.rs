//! The limits of the API, of Consul's routes and of the location service, each at its value and one past it.

use std::net::TcpListener;

use futures::FutureExt;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use worldtree::testing::{self, ErrorKind, Tree};

use crate::process::{Api, Cluster, eventually};
use crate::server::{WORLD, batch, start};

/// The limit; `METHOD PATH` and the body for a given size; the status past the limit.
pub type Case<'a> = (usize, &'a dyn Fn(usize) -> (String, String), u16);

pub async fn send(api: &Api, (line, body): (String, String)) -> (u16, String) {
    let (method, path) = line.split_once(' ').unwrap();
    let request = api.request(method.parse().unwrap(), path).body(body);
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

pub async fn check(api: &Api, cases: &[Case<'_>]) {
    for (index, &(limit, request, refusal)) in cases.iter().enumerate() {
        for (size, expected) in [(limit, 200), (limit + 1, refusal)] {
            let (status, text) = send(api, request(size)).await;
            assert_eq!(status, expected, "case {index}, at {size}: {text}");
        }
    }
}

/// Sends the head of a request, and none of the body that it announces.
pub async fn announce(api: &Api, line: &str, length: usize) -> TcpStream {
    let address = api.url.trim_start_matches("http://");
    let mut stream = TcpStream::connect(address).await.unwrap();
    let head = format!("{line} HTTP/1.1\r\nhost: {address}\r\ncontent-length: {length}\r\n\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

pub async fn status_of(mut stream: TcpStream) -> String {
    let mut start = [0; 12];
    stream.read_exact(&mut start).await.unwrap();
    String::from_utf8_lossy(&start[9..]).into_owned()
}

pub fn x(count: usize) -> String {
    "x".repeat(count)
}

fn padded(json: &Value, size: usize) -> String {
    let text = json.to_string();
    " ".repeat(size - text.len()) + &text
}

fn insert(field: &str, value: Value) -> (String, String) {
    let mut body = json!({"domain": "paris", "address": "a"});
    body[field] = value;
    ("PUT /api/v1/objects/a/addresses".into(), body.to_string())
}

#[tokio::test]
async fn of_requests() {
    let provider = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = provider.local_addr().unwrap();
    let world = format!("{WORLD}outbound: {{allow: ['{target}']}}");
    let cluster = Cluster::start(&world, &["solo"]).await;
    let api = cluster.api("solo");
    let (line, body) = insert("ttl", Value::Null);
    let json: Value = serde_json::from_str(&body).unwrap();
    let url = format!("http://{target}/");
    // Zeros before the port, since a long name would be looked up.
    let endpoint = |size: usize| format!("127.0.0.1:{:01$}", target.port(), size - 10);
    let every = |time: String| insert("check", json!({"http": url, "interval": time}));
    check(
        &api,
        &[
            (64 << 10, &|n| (line.clone(), padded(&json, n)), 413),
            (
                255,
                &|n| (line.replace("/a/", &format!("/{}/", x(n))), body.clone()),
                400,
            ),
            (1024, &|n| insert("address", x(n).into()), 400),
            (64, &|n| insert("properties", "1".repeat(n).into()), 400),
            (
                1000,
                &|n| (format!("GET /api/v1/objects/a?limit={n}"), String::new()),
                400,
            ),
            (
                0,
                &|n| {
                    (
                        format!("GET /api/v1/objects/a?limit={}", 1 - n),
                        String::new(),
                    )
                },
                400,
            ),
            (0, &|n| every(format!("{}ms", 100 - n)), 400),
            (365 * 86_400, &|n| every(format!("{n}s")), 400),
            (
                1024,
                &|n| insert("check", json!({"http": url.clone() + &x(n - url.len())})),
                400,
            ),
            (1024, &|n| insert("check", json!({"tcp": endpoint(n)})), 400),
        ],
    )
    .await;

    let lookup = json!({"op": "lookup", "handle": "absent"});
    let nested = |levels: usize| {
        let (open, close) = ("[".repeat(levels - 1), "]".repeat(levels - 1));
        format!(r#"{{"op": "lookup", "handle": "a", "from": {open}{close}}}"#)
    };
    let lines = [
        padded(&lookup, 64 << 10),
        padded(&lookup, (64 << 10) + 1),
        nested(127),
        nested(128),
    ];
    let results = batch(&api, lines.join("\n") + "\n").await;
    let codes = Vec::from_iter(results.iter().map(|result| &result["code"]));
    assert_eq!(
        codes,
        ["not_found", "too_large", "invalid_field", "invalid_json"]
    );
}

#[tokio::test]
async fn of_restores() {
    let (_cluster, api) = start().await;
    let restore = || send(&api, ("PUT /api/v1/snapshot".into(), "rubbish".into()));
    assert_eq!(restore().await.0, 400);
    // Whichever of two uploads comes second is refused, while the other waits for its body.
    let upload = || announce(&api, "PUT /api/v1/snapshot", 1000);
    let both = [upload().await, upload().await].map(|stream| status_of(stream).boxed());
    assert_eq!(futures::future::select_all(both).await.0, "429");
    eventually("the seat is free", async || {
        (restore().await.0 == 400).then_some(())
    })
    .await;
}

#[tokio::test]
async fn of_consul() {
    let (_cluster, api) = start().await;
    let register = |service: Value| {
        (
            "PUT /v1/agent/service/register".to_owned(),
            service.to_string(),
        )
    };
    let put = |path: String| (format!("PUT /v1/agent/{path}"), String::new());
    let beating = |ttl: String| register(json!({"Name": "beat", "Check": {"TTL": ttl}}));
    check(
        &api,
        &[
            (0, &|n| beating(format!("{}ms", 100 - n)), 400),
            (365 * 86_400, &|n| beating(format!("{n}s")), 400),
            (256, &|n| register(json!({"Name": "long", "ID": x(n)})), 400),
            (
                16,
                &|n| register(json!({"Name": "web", "Checks": vec![json!({"TTL": "1h"}); n]})),
                400,
            ),
            (
                4096,
                &|n| {
                    put(format!(
                        "service/maintenance/{}?enable=true&reason={}",
                        x(256),
                        x(n)
                    ))
                },
                400,
            ),
        ],
    )
    .await;
    for number in 1..=65 {
        let service = json!({"Name": "many", "ID": number.to_string(), "Port": 80});
        let (status, text) = send(&api, register(service)).await;
        assert_eq!(status == 200, number <= 64, "{text}");
    }
    for length in [4096, 4097] {
        let pass = put(format!("check/pass/service:web:1?note={}", x(length)));
        assert_eq!(send(&api, pass).await.0, 200);
        let (_, checks) = api.call(Method::GET, "/v1/agent/checks", None).await;
        assert_eq!(checks["service:web:1"]["Output"], x(4096));
    }
}

/// Begins `count` requests without letting any go on. Gives how many were refused at once.
fn refused<T, R>(count: usize, request: impl Fn() -> R) -> usize
where
    R: IntoFuture<Output = Result<T, testing::Error>>,
{
    let begin = |_| Box::pin(tokio::task::unconstrained(request().into_future()));
    let mut begun = Vec::from_iter((0..count).map(begin));
    let outcomes = Vec::from_iter(begun.iter_mut().filter_map(FutureExt::now_or_never));
    let errors = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
    errors
        .inspect(|error| assert_eq!(error.kind(), ErrorKind::Unavailable))
        .count()
}

#[test]
fn of_work_under_way() {
    testing::run(async {
        let world = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}, b}\ntree: {paris: {hosts: [b]}}";
        let tree = Tree::spawn_hosts(world, 1).await.unwrap();
        let client = tree.client();
        assert_eq!(refused(16_385, || client.lookup("a")), 1);
        assert_eq!(refused(16_385, || client.insert("a", "b", "paris")), 1);
        assert_eq!(
            refused(16_385, || client.publish("<tuple link='a'/>", "paris")),
            1
        );
        assert_eq!(refused(100_001, || client.lookup("a").watch()), 1);
    });
}
