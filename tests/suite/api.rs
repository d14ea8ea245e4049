//! The location routes and the routes for operators, through a real process.

use reqwest::Method;
use serde_json::{Value, json};

use crate::process::{Api, Cluster, eventually};
use crate::server::{self, addresses};

const PRINTER: &str = "/api/v1/objects/printer";

async fn put(api: &Api, body: Value) -> (u16, Value) {
    api.call(Method::PUT, &format!("{PRINTER}/addresses"), Some(body))
        .await
}

async fn found(api: &Api, parameters: &str) -> Vec<String> {
    let (_, answer) = api.get(&format!("{PRINTER}?{parameters}")).await;
    addresses(&answer).into_iter().map(str::to_owned).collect()
}

#[tokio::test]
async fn an_address_is_inserted_found_and_deleted() {
    let (_host, api) = server::start().await;
    let body = json!({"domain": "London", "address": "ipp://192.0.2.7:631", "properties": "0100"});
    let (status, stored) = put(&api, body).await;
    assert_eq!(
        (status, &stored["domain"]),
        (200, &json!("world/europe/uk/london"))
    );

    let (status, mut answer) = api
        .get("/api/v1/objects/PRINTER?from=amsterdam&trace=true")
        .await;
    assert_eq!(status, 200);
    assert!(answer["addresses"][0]["age"].take().as_f64().unwrap() >= 0.0);
    let expected = json!({
        "handle": "printer",
        "addresses": [{"address": "ipp://192.0.2.7:631", "domain": "world/europe/uk/london",
                       "stored_at": "world/europe/uk/london", "properties": "0100", "age": null}],
        "visited": ["world/europe/netherlands/amsterdam", "world/europe/netherlands", "world/europe",
                    "world/europe/uk", "world/europe/uk/london"],
    });
    assert_eq!(answer, expected);
    assert!(
        api.lookup("printer", "amsterdam")
            .await
            .1
            .get("visited")
            .is_none()
    );

    let (_, records) = api.get(&format!("{PRINTER}/records")).await;
    let nodes: Vec<_> = records["records"]
        .as_array()
        .unwrap()
        .iter()
        .map(|record| &record["domain"])
        .collect();
    assert_eq!(
        nodes,
        [
            "world",
            "world/europe",
            "world/europe/uk",
            "world/europe/uk/london"
        ]
    );

    assert_eq!(
        api.delete("printer", "london", "ipp://192.0.2.7:631")
            .await
            .0,
        204
    );
    assert_eq!(
        api.delete("printer", "london", "ipp://192.0.2.7:631")
            .await
            .0,
        404
    );
    let (status, problem) = api.lookup("printer", "amsterdam").await;
    assert_eq!((status, &problem["code"]), (404, &json!("not_found")));
}

#[tokio::test]
async fn parameters_choose_among_replicas() {
    let (_host, api) = server::start().await;
    for (city, properties) in [("tokyo", "01"), ("london", "10"), ("nice", "11")] {
        assert_eq!(
            put(
                &api,
                json!({"domain": city, "address": city, "properties": properties})
            )
            .await
            .0,
            200
        );
    }
    // Without `from` the client's address places it in Paris, and not in the first leaf, London.
    assert_eq!(found(&api, "").await, ["nice"]);
    assert_eq!(
        found(&api, "from=brighton&limit=5").await,
        ["london", "nice", "tokyo"]
    );
    assert_eq!(
        found(&api, "from=brighton&mask=11&want=01").await,
        ["tokyo"]
    );
    assert_eq!(found(&api, "from=brighton&want=01").await, ["nice"]);
    assert_eq!(found(&api, "from=asia&prefer=stable").await, ["tokyo"]);
    assert_eq!(api.get(&format!("{PRINTER}?want=001")).await.0, 404);
}

#[tokio::test]
async fn an_unplaced_client_asks_from_the_first_leaf() {
    let cluster = Cluster::start(
        &server::WORLD.replace("127.0.0.0/8", "192.0.2.0/24"),
        &["solo"],
    )
    .await;
    let (status, problem) = cluster
        .api("solo")
        .get(&format!("{PRINTER}?trace=true"))
        .await;
    assert_eq!(
        (status, &problem["visited"][0]),
        (404, &json!("world/europe/uk/london"))
    );
}

#[tokio::test]
async fn a_move_disables_and_then_replaces_the_address() {
    let (_host, api) = server::start().await;
    let old = json!({"domain": "london", "address": "old"});
    put(&api, old.clone()).await;
    assert_eq!(
        api.call(
            Method::POST,
            &format!("{PRINTER}/will-move"),
            Some(old.clone())
        )
        .await
        .0,
        200
    );
    assert_eq!(api.lookup("printer", "london").await.0, 404);
    let body = json!({"old": old, "new": {"domain": "tokyo", "address": "new"}});
    assert_eq!(
        api.call(
            Method::POST,
            &format!("{PRINTER}/move-completed"),
            Some(body)
        )
        .await
        .0,
        200
    );
    assert_eq!(found(&api, "from=london&limit=2").await, ["new"]);
}

#[tokio::test]
async fn a_lease_is_text_or_seconds_and_ends() {
    let (_host, api) = server::start().await;
    for (address, ttl, seconds) in [
        ("long", json!("1h30m"), json!(5400)),
        ("short", json!(1.5), json!(1.5)),
    ] {
        let (status, stored) = put(
            &api,
            json!({"domain": "paris", "address": address, "ttl": ttl}),
        )
        .await;
        assert_eq!((status, &stored["ttl"]), (200, &seconds));
    }
    eventually("the short lease ends", async || {
        (found(&api, "limit=2").await == ["long"]).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_handle_is_one_encoded_segment_whatever_it_holds() {
    let (_host, api) = server::start().await;
    for (encoded, handle) in [
        ("a%2Fb", "a/b"),
        ("a%252Fb", "a%2fb"),
        ("a+b%20c%3F", "a+b c?"),
        ("%E6%9D%B1", "東"),
        ("watch", "watch"),
    ] {
        assert_eq!(api.insert(encoded, "paris", handle).await.0, 200);
        let (_, answer) = api.get(&format!("/api/v1/objects/{encoded}?limit=9")).await;
        assert_eq!(
            (&answer["handle"], addresses(&answer)),
            (&json!(handle), vec![handle])
        );
    }
}

#[tokio::test]
async fn every_refusal_is_a_problem_that_names_its_cause() {
    let (_host, api) = server::start().await;
    let with = |more: &str| format!(r#"{{"domain": "paris", "address": "a"{more}}}"#);
    let address = |address: &str| json!({"domain": "paris", "address": address}).to_string();
    let (insert, none) = ("PUT /api/v1/objects/x/addresses", String::new);
    let long_handle = format!("GET /api/v1/objects/{}", "x".repeat(256));
    let cases = [
        ("GET /nowhere", none(), 404, "no_such_route", "/nowhere"),
        (
            "GET /api/v1/objects/a/b",
            none(),
            404,
            "no_such_route",
            "%2F",
        ),
        (
            "POST /api/v1/objects/x/addresses",
            none(),
            405,
            "method_not_allowed",
            "PUT, DELETE",
        ),
        (
            "GET /api/v1/objects/x?form=paris",
            none(),
            400,
            "invalid_parameter",
            "`form`",
        ),
        (
            "GET /api/v1/objects/x?from=paris&from=nice",
            none(),
            400,
            "invalid_parameter",
            "duplicate",
        ),
        (
            "GET /api/v1/objects/x?limit=many",
            none(),
            400,
            "invalid_parameter",
            "`limit`",
        ),
        (
            "GET /api/v1/objects/x?limit=0",
            none(),
            400,
            "invalid_parameter",
            "`limit`",
        ),
        (
            "GET /api/v1/objects/x?limit=99999999",
            none(),
            400,
            "invalid_parameter",
            "`limit`",
        ),
        (
            "GET /api/v1/objects/x?prefer=best",
            none(),
            400,
            "invalid_parameter",
            "nearest",
        ),
        (
            "GET /api/v1/objects/x?mask=012",
            none(),
            400,
            "invalid_properties",
            "`mask`",
        ),
        (
            "GET /api/v1/objects/x?from=atlantis",
            none(),
            400,
            "unknown_domain",
            "atlantis",
        ),
        (
            "GET /api/v1/objects/x/watch?from=south",
            none(),
            400,
            "ambiguous_domain",
            "world/europe/uk/south",
        ),
        (
            "GET /api/v1/objects/x/records?limit=1",
            none(),
            400,
            "invalid_parameter",
            "`limit`",
        ),
        (
            "GET /api/v1/objects/%FF",
            none(),
            400,
            "invalid_handle",
            "UTF-8",
        ),
        (
            "GET /api/v1/objects/a%0Ab",
            none(),
            400,
            "invalid_handle",
            "control",
        ),
        (&long_handle, none(), 400, "invalid_handle", "255"),
        (
            "DELETE /api/v1/objects/x/addresses?domain=paris",
            none(),
            400,
            "invalid_parameter",
            "`address`",
        ),
        (
            "PUT /api/v1/objects/WorldTree:x/addresses",
            with(""),
            400,
            "reserved_handle",
            "worldtree:",
        ),
        (
            "PUT /api/v1/objects/x/addresses?ttl=5",
            with(""),
            400,
            "invalid_parameter",
            "`ttl`",
        ),
        (
            "POST /api/v1/objects/x/will-move",
            with(""),
            404,
            "not_found",
            "paris",
        ),
        (insert, none(), 400, "invalid_json", "object"),
        (insert, with(","), 400, "invalid_json", "column"),
        (insert, with("} {"), 400, "invalid_json", "trailing"),
        (
            insert,
            with(&format!(r#", "ttl": {}"#, "[".repeat(9000))),
            400,
            "invalid_json",
            "recursion",
        ),
        (
            insert,
            r#"{"domain": "paris"}"#.to_owned(),
            400,
            "invalid_field",
            "`address`",
        ),
        (insert, with(r#", "tll": 5"#), 400, "invalid_field", "`tll`"),
        (
            insert,
            with(r#", "ttl": "soon""#),
            400,
            "invalid_field",
            "`ttl`",
        ),
        (
            insert,
            with(r#", "ttl": -1"#),
            400,
            "invalid_field",
            "`ttl`",
        ),
        (insert, with(r#", "ttl": 0"#), 400, "invalid_field", "`ttl`"),
        (
            insert,
            with(r#", "properties": 10"#),
            400,
            "invalid_field",
            "`properties`",
        ),
        (
            insert,
            with(&format!(r#", "properties": "{}""#, "1".repeat(65))),
            400,
            "invalid_properties",
            "64",
        ),
        (
            insert,
            with(r#", "check": {"tcp": "192.0.2.1:1"}"#),
            400,
            "invalid_check",
            "outbound.allow",
        ),
        (
            insert,
            with("").replace("paris", "europe"),
            400,
            "not_a_leaf",
            "europe",
        ),
        (
            insert,
            address(&"a".repeat(1025)),
            400,
            "invalid_address",
            "024",
        ),
        (
            insert,
            address(&"a".repeat(70_000)),
            413,
            "too_large",
            "64 KiB",
        ),
    ];
    for (request, body, status, code, cause) in cases {
        let (method, path) = request.split_once(' ').unwrap();
        let response = api
            .request(method.parse().unwrap(), path)
            .body(body)
            .send()
            .await
            .unwrap();
        assert_eq!(
            response.headers()["content-type"],
            "application/problem+json",
            "{request}"
        );
        assert_eq!(response.headers().contains_key("allow"), status == 405);
        let actual = response.status().as_u16();
        let problem: Value = response.json().await.unwrap();
        assert_eq!(
            (actual, &problem["status"], &problem["code"]),
            (status, &json!(status), &json!(code)),
            "{request}: {problem}"
        );
        assert!(
            problem["detail"].as_str().unwrap().contains(cause),
            "{request}: {problem}"
        );
    }
    assert_eq!(
        api.lookup("x", "paris").await.0,
        404,
        "a refused update left something behind"
    );
}

#[tokio::test]
async fn status_and_metrics_count_what_happened() {
    let (_host, api) = server::start().await;
    api.insert("printer", "london", "a").await;
    api.lookup("printer", "tokyo").await;
    let status = eventually("the host has published its own tuple", async || {
        let (_, status) = api.get("/api/v1/status").await;
        (status["actors"]["tuple"] != 0).then_some(status)
    })
    .await;
    assert_eq!(
        [&status["hosts"][0]["name"], &status["hosts"][0]["up"]],
        [&json!("solo"), &json!(true)]
    );
    let actors =
        json!({"directory_node": 14, "partition": 16, "cache": 16, "tuple": 1, "replica": 0});
    for (kind, count) in actors.as_object().unwrap() {
        assert_eq!(&status["actors"][kind], count, "{kind}");
    }
    assert_eq!(
        [&status["counts"]["addresses"], &status["unreachable"]],
        [&json!(1), &json!([])]
    );

    let metrics = api.metrics().await;
    for line in [
        r#"worldtree_http_requests_total{route="/api/v1/objects/{handle}",method="GET",status="200"} 1"#,
        r#"worldtree_actors{kind="directory_node"} 14"#,
        r#"worldtree_host_up{host="solo"} 1"#,
        "worldtree_addresses 1",
    ] {
        assert!(
            metrics.lines().any(|actual| actual == line),
            "{line} is not in\n{metrics}"
        );
    }
    assert_eq!(api.call(Method::HEAD, "/healthz", None).await.0, 200);
}

#[tokio::test]
async fn every_described_route_is_served_and_guarded() {
    let (_host, api) = server::start().await;
    let (_, document) = api.get("/api/v1/openapi.json").await;
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() >= 12, "{:?}", paths.keys().collect::<Vec<_>>());
    let parameter = regex::Regex::new(r"\{\w+\}").unwrap();
    for (path, operations) in paths {
        let path = parameter.replace_all(path, "x");
        for method in operations.as_object().unwrap().keys() {
            let request = || api.request(method.to_uppercase().parse().unwrap(), &path);
            let response = request().send().await.unwrap();
            if !response.status().is_success() {
                let problem: Value = response.json().await.unwrap();
                assert!(
                    problem["code"] != "no_such_route" && problem["status"] != 405,
                    "{method} {path}"
                );
            }
            let foreign = request()
                .header("origin", "https://example.org")
                .send()
                .await
                .unwrap();
            assert_eq!(
                foreign.status() == 403,
                !["/healthz", "/readyz"].contains(&&*path),
                "{method} {path}"
            );
        }
    }
    let text = document.to_string();
    for reference in text.split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer} dangles");
    }
}

#[tokio::test]
async fn what_a_dead_host_held_is_unknown_and_not_absent() {
    let topology = "
version: 1
hosts:
  a: {api: $a.api, mesh: $a.mesh}
  b: {api: $b.api, mesh: $b.mesh}
tree: {world: {children: {london: {}, paris: {hosts: [b]}}}}
";
    let mut cluster = Cluster::start(topology, &["a", "b"]).await;
    let api = cluster.api("a");
    eventually("Paris takes the insert", async || {
        (api.insert("x", "paris", "a").await.0 == 200).then_some(())
    })
    .await;
    cluster.kill("b");
    let is_told =
        async || api.get("/api/v1/status").await.1["unreachable"] == json!(["world/paris"]);
    eventually("status names Paris", async || is_told().await.then_some(())).await;

    let (status, problem) = api.lookup("x", "london").await;
    assert_eq!(
        (status, &problem["unreachable"]),
        (503, &json!(["world/paris"]))
    );
    assert!(api.run(&["lookup", "x"]).failure(1).contains("world/paris"));
    let shown = api.run(&["status"]).success();
    assert!(
        shown.contains("down") && shown.contains("Unreachable\n  world/paris"),
        "{shown}"
    );

    let mut watch = server::Watch::open(&api, "x", "from=london").await;
    assert_eq!(watch.next().await.unwrap()["code"], "unreachable");
    cluster.restart("b").await;
    while watch.next().await.unwrap()["addresses"][0]["address"] != "a" {}
}
