//! The registry: on a virtual clock, and through real processes with a real provider.

mod access;
mod commands;
mod fresh;
mod hosts;
mod limits;
mod paper;
mod provider;
mod pulls;
mod routes;
mod soft_state;

use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use worldtree::testing::Client;

use crate::process::{Api, Cluster};

/// Three leaves on one host. `more` adds sections.
fn world(more: &str) -> String {
    format!(
        "version: 1
hosts: {{solo: {{api: $solo.api}}}}
tree:
  world:
    children:
      europe: {{children: {{geneva: {{at: [46.2, 6.1], partitions: 2}}, rome: {{at: [41.9, 12.5]}}}}}}
      chicago: {{at: [41.9, -87.6]}}
{more}"
    )
}

/// The same leaves, each on a host of its own, but for Geneva, which is spread over all.
fn spread_world(more: &str) -> String {
    format!(
        "version: 1
hosts:
  a: {{api: $a.api, mesh: $a.mesh}}
  b: {{api: $b.api, mesh: $b.mesh}}
  c: {{api: $c.api, mesh: $c.mesh}}
tree:
  world:
    hosts: [a]
    children:
      europe:
        children:
          geneva: {{at: [46.2, 6.1], hosts: [a, b, c], partitions: 6}}
          rome: {{at: [41.9, 12.5], hosts: [b]}}
      chicago: {{at: [41.9, -87.6], hosts: [c]}}
{more}"
    )
}

/// A topology for the test library, which opens no address.
fn simulated(topology: &str) -> String {
    let names = [
        "solo.api", "a.api", "b.api", "c.api", "a.mesh", "b.mesh", "c.mesh",
    ];
    (7400..)
        .zip(names)
        .fold(topology.to_owned(), |text, (port, name)| {
            text.replace(&format!("${name}"), &format!("127.0.0.1:{port}"))
        })
}

async fn items(client: &Client, query: &str) -> Vec<String> {
    client.query(query).await.unwrap().items
}

async fn start(more: &str) -> (Cluster, Api) {
    let cluster = Cluster::start(&world(more), &["solo"]).await;
    let api = cluster.api("solo");
    (cluster, api)
}

fn post(api: &Api, route: &str, body: impl Into<reqwest::Body>) -> RequestBuilder {
    api.request(Method::POST, &format!("/api/v1/registry/{route}"))
        .body(body)
}

async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (
        response.status().as_u16(),
        response.json().await.unwrap_or_default(),
    )
}

async fn publish(api: &Api, domain: &str, tuples: impl Into<reqwest::Body>) -> Value {
    let (status, body) = answer(post(api, &format!("publish?domain={domain}"), tuples)).await;
    assert_eq!(status, 200, "{body}");
    body
}

/// The lines of a result, nearest to Geneva first.
async fn query(api: &Api, text: &str) -> Vec<String> {
    let response = post(api, "query?from=geneva", text.to_owned())
        .send()
        .await
        .unwrap();
    let (status, body) = (response.status(), response.text().await.unwrap());
    assert_eq!(status, 200, "{text}: {body}");
    body.lines().map(str::to_owned).collect()
}

fn tupleset(tuples: impl IntoIterator<Item = String>) -> String {
    format!(
        "<tupleset>{}</tupleset>",
        tuples.into_iter().collect::<String>()
    )
}
