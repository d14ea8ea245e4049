//! Health checks, Consul's API and Prometheus's discovery, through real processes.

mod added_checks;
mod blocking;
mod catalog;
mod checks;
mod clients;
mod domain_tokens;
mod garbled;
mod probes;
mod registration;

use reqwest::Method;
use serde_json::{Value, json};

use crate::process::{Api, Cluster, eventually};

/// Loopback clients are in Paris, but for one machine in London.
const WORLD: &str = "
version: 1
hosts: {a: {api: $a.api}}
outbound: {allow: ['$mock.web']}
security: {trusted_proxies: [127.0.0.1/32]}
tree:
  europe:
    children:
      paris: {at: [48.86, 2.35], partitions: 2}
      oslo: {at: [59.91, 10.75]}
      london: {at: [51.51, -0.13], networks: [192.0.2.7/32]}
";

async fn start() -> (Cluster, Api) {
    let cluster = Cluster::start(WORLD, &["a"]).await;
    let api = cluster.api("a");
    (cluster, api)
}

pub async fn put(api: &Api, path: &str) -> u16 {
    api.request(Method::PUT, path)
        .send()
        .await
        .unwrap()
        .status()
        .as_u16()
}

/// Without a `Content-Type`, as many clients send it. Returns the status and the body.
async fn register_from(api: &Api, machine: &str, service: Value) -> (u16, String) {
    let request = api
        .request(Method::PUT, "/v1/agent/service/register")
        .header("X-Forwarded-For", machine);
    let response = request.body(service.to_string()).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

pub async fn register(api: &Api, service: Value) {
    assert_eq!(
        register_from(api, "127.0.0.1", service).await,
        (200, String::new())
    );
}

pub async fn read(api: &Api, path: &str) -> Value {
    let (status, body) = api.get(path).await;
    assert_eq!(status, 200, "{body}");
    body
}

/// One field of each item of the answer, named by a JSON pointer.
pub async fn column(api: &Api, path: &str, field: &str) -> Value {
    let items = read(api, path).await;
    items
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item.pointer(field).unwrap().clone())
        .collect()
}

pub async fn becomes(api: &Api, path: &str, field: &str, expected: Value) {
    let what = format!("{field} of {path} is {expected}");
    eventually(&what, async || {
        (column(api, path, field).await == expected).then_some(())
    })
    .await;
}
