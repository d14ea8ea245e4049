//! One real process on a small world, and a reader for its watches.

use reqwest::{Method, Response};
use serde_json::Value;

use crate::process::{Api, Cluster};

/// Clients on loopback belong to Paris. Two countries have a `south`, so that name is ambiguous.
pub const WORLD: &str = "
version: 1
hosts: {solo: {api: $solo.api}}
tree:
  world:
    partitions: 2
    children:
      europe:
        children:
          uk:
            children:
              london: {at: [51.51, -0.13], partitions: 2}
              south: {children: {brighton: {at: [50.82, -0.14]}}}
          france:
            children:
              paris: {at: [48.86, 2.35], networks: [127.0.0.0/8]}
              south: {children: {nice: {at: [43.70, 7.27]}}}
          netherlands: {children: {amsterdam: {at: [52.37, 4.90]}}}
      asia: {children: {tokyo: {at: [35.68, 139.69]}}}
";

pub async fn start() -> (Cluster, Api) {
    let cluster = Cluster::start(WORLD, &["solo"]).await;
    let api = cluster.api("solo");
    (cluster, api)
}

/// The addresses of an answer, in order.
pub fn addresses(answer: &Value) -> Vec<&str> {
    let found = answer["addresses"]
        .as_array()
        .unwrap_or_else(|| panic!("no answer: {answer}"));
    found
        .iter()
        .map(|found| found["address"].as_str().unwrap())
        .collect()
}

/// Sends a batch, and gives its results.
pub async fn batch(api: &Api, lines: impl Into<reqwest::Body>) -> Vec<Value> {
    let response = api
        .request(Method::POST, "/api/v1/batch")
        .body(lines)
        .send()
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    let text = response.text().await.unwrap();
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

pub struct Watch {
    response: Response,
    pending: Vec<u8>,
}

impl Watch {
    pub async fn open(api: &Api, handle: &str, parameters: &str) -> Self {
        let path = format!("/api/v1/objects/{handle}/watch?{parameters}");
        Self::of(api.request(Method::GET, &path).send().await.unwrap())
    }

    pub fn of(response: Response) -> Self {
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self {
            response,
            pending: Vec::new(),
        }
    }

    /// The next event's data, or nothing once the server has ended the stream in good order.
    pub async fn next(&mut self) -> Option<Value> {
        let event = async {
            loop {
                while let Some(end) = self.pending.iter().position(|&byte| byte == b'\n') {
                    let line: Vec<u8> = self.pending.drain(..=end).collect();
                    if let Some(json) = line.strip_prefix(b"data: ") {
                        return Some(serde_json::from_slice(json).unwrap());
                    }
                }
                self.pending.extend(self.response.chunk().await.unwrap()?);
            }
        };
        tokio::time::timeout(crate::process::PATIENCE, event)
            .await
            .expect("an event comes")
    }

    /// Demands that the very next event holds these addresses.
    pub async fn hears(&mut self, expected: &[&str]) {
        assert_eq!(
            addresses(&self.next().await.expect("the watch is open")),
            expected
        );
    }
}
