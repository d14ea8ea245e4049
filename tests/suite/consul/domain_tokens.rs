//! A token that is limited to domains learns no address outside them, by any route.

use super::*;
use crate::process::{Finished, command};
use crate::server::Watch;

/// Tunis is nearer to Rome than anything in Europe, and shares a parent with all of it.
const WORLD: &str = "
version: 1
hosts: {a: {api: $a.api}}
security: {tokens: ./tokens.yaml}
tree:
  world:
    children:
      europe:
        children:
          rome: {at: [41.9, 12.5]}
          north: {children: {oslo: {at: [59.91, 10.75]}, bergen: {at: [60.39, 5.32]}}}
      tunis: {at: [36.8, 10.18]}
      tokyo: {at: [35.68, 139.69]}
";

struct Holder {
    api: Api,
    token: String,
}

impl Holder {
    async fn send(&self, method: Method, path: &str, body: &str) -> reqwest::Response {
        let request = self.api.request(method, path).bearer_auth(&self.token);
        request.body(body.to_owned()).send().await.unwrap()
    }

    async fn text(&self, method: Method, path: &str, body: &str) -> (u16, String) {
        let response = self.send(method, path, body).await;
        (response.status().as_u16(), response.text().await.unwrap())
    }

    async fn register(&self, leaf: &str, address: &str) {
        let service = json!({"Name": "web", "ID": address, "Address": address, "Port": 80});
        let path = format!("/v1/agent/service/register?dc={leaf}");
        assert_eq!(
            self.text(Method::PUT, &path, &service.to_string()).await.0,
            200
        );
    }

    /// The addresses that a lookup from Rome gives, once the other routes have agreed.
    async fn finds(&self, limit: usize) -> Vec<String> {
        let addresses = |json: &str| {
            let answer: Value = serde_json::from_str(json).unwrap();
            let all = answer["addresses"].as_array().into_iter().flatten();
            Vec::from_iter(all.map(|found| found["address"].as_str().unwrap().to_owned()))
        };
        let path = format!("/api/v1/objects/web?from=rome&limit={limit}");
        let (status, answer) = self.text(Method::GET, &path, "").await;
        let found = addresses(&answer);
        assert_eq!(status, if found.is_empty() { 404 } else { 200 });
        let line = json!({"op": "lookup", "handle": "web", "from": "rome", "limit": limit});
        let (_, result) = self
            .text(Method::POST, "/api/v1/batch", &line.to_string())
            .await;
        assert_eq!(addresses(&result), found);
        let query = format!("wt:lookup('web', 'rome', {limit}) ! string()");
        let (_, lines) = self
            .text(Method::POST, "/api/v1/registry/query?scope=rome", &query)
            .await;
        assert_eq!(Vec::from_iter(lines.lines()), found);
        found
    }
}

/// An administrator, and the holders of tokens for `europe`, and for `rome` and `tokyo`.
async fn start() -> (Cluster, [Holder; 3]) {
    let mut cluster = Cluster::new(WORLD);
    let grants = [
        "ops --right admin",
        "eu --right write --domain europe",
        "two --domain rome --domain tokyo",
    ];
    let holders = grants.map(|grant| {
        let mut create = command(&["token", "create"]);
        let token = Finished::of(create.args(grant.split(' ')).current_dir(cluster.folder()));
        Holder {
            api: cluster.api("a"),
            token: token.success().trim().to_owned(),
        }
    });
    cluster.restart("a").await;
    (cluster, holders)
}

#[tokio::test]
async fn lookups_find_the_nearest_address_inside_and_none_outside() {
    let (_cluster, [ops, europe, two]) = start().await;
    ops.register("tunis", "10.9.9.1").await;
    ops.register("tokyo", "10.9.9.2").await;
    // This also leaves a reference to Tunis in Rome's cache.
    assert_eq!(ops.finds(1).await, ["10.9.9.1:80"]);
    for limit in [1, 9] {
        assert!(europe.finds(limit).await.is_empty());
        assert_eq!(two.finds(limit).await, ["10.9.9.2:80"]);
    }
    ops.register("bergen", "10.0.0.2").await;
    ops.register("oslo", "10.0.0.1").await;
    assert_eq!(europe.finds(1).await, ["10.0.0.1:80"]);
    ops.register("rome", "10.0.0.3").await;
    assert_eq!(
        europe.finds(9).await,
        ["10.0.0.3:80", "10.0.0.1:80", "10.0.0.2:80"]
    );
    assert_eq!(two.finds(9).await, ["10.0.0.3:80", "10.9.9.2:80"]);
    assert_eq!(ops.finds(9).await.len(), 5);
}

#[tokio::test]
async fn no_route_answers_differently_for_an_address_outside() {
    let (_cluster, [ops, europe, _]) = start().await;
    let delete = "/api/v1/objects/web/addresses?domain=tokyo&address=10.9.9.2:80";
    let mut routes = vec![(Method::DELETE, delete, "")];
    let reads = "/api/v1/objects/web?from=rome&trace=true /api/v1/objects/web?from=europe&limit=5&trace=true \
        /api/v1/objects/web?from=tokyo /api/v1/objects/web?from=world /api/v1/objects/web/records \
        /api/v1/prometheus/targets /api/v1/prometheus/targets?scope=europe /api/v1/registry/tuples \
        /api/v1/registry/links?scope=tokyo /api/v1/registry/tuples?scope=north /api/v1/status /metrics \
        /v1/catalog/services /v1/catalog/datacenters /v1/health/service/web /v1/health/service/web?dc=tokyo \
        /v1/health/state/any?dc=tokyo /v1/agent/services?dc=tokyo /v1/agent/checks?dc=tokyo";
    routes.extend(reads.split_whitespace().map(|path| (Method::GET, path, "")));
    let queries = [
        "//service",
        "wt:lookup('web')",
        "wt:lookup('web', 'tokyo')",
        "wt:lookup('web', 'world', 9)",
        "doc('consul:127.0.0.1/10.9.9.2')",
    ];
    routes
        .extend(queries.map(|query| (Method::POST, "/api/v1/registry/query?scope=europe", query)));
    let answers = async || {
        let mut all = Vec::new();
        for (method, path, body) in &routes {
            all.push((path, body, europe.text(method.clone(), path, body).await));
        }
        all
    };
    let before = answers().await;
    ops.register("tokyo", "10.9.9.2").await;
    assert_eq!(ops.finds(1).await, ["10.9.9.2:80"]);
    assert_eq!(answers().await, before);
    let (_, datacenters) = europe
        .text(Method::GET, "/v1/catalog/datacenters", "")
        .await;
    assert_eq!(datacenters, r#"["rome","oslo","bergen"]"#);
}

#[tokio::test]
async fn a_watch_shows_only_what_is_inside_while_an_equal_one_shows_all() {
    let (_cluster, [ops, europe, _]) = start().await;
    ops.register("tunis", "10.9.9.1").await;
    let path = "/api/v1/objects/web/watch?from=rome&limit=9";
    let mut all = Watch::of(ops.send(Method::GET, path, "").await);
    assert!(all.next().await.unwrap().to_string().contains("10.9.9.1"));
    let mut inside = Watch::of(europe.send(Method::GET, path, "").await);
    assert_eq!(inside.next().await.unwrap()["addresses"], json!([]));
    ops.register("tokyo", "10.9.9.2").await;
    ops.register("oslo", "10.0.0.1").await;
    let answer = inside.next().await.unwrap().to_string();
    assert!(
        answer.contains("10.0.0.1") && !answer.contains("10.9.9."),
        "{answer}"
    );
}
