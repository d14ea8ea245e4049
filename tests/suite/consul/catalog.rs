//! Machines that somebody else describes, and the ways to narrow a read.

use super::*;

async fn send(api: &Api, verb: &str, body: Value) {
    let answer = api
        .call(Method::PUT, &format!("/v1/catalog/{verb}"), Some(body))
        .await;
    assert_eq!(answer, (200, true.into()));
}

#[tokio::test]
async fn external_services_are_registered_narrowed_and_removed() {
    let (_cluster, api) = start().await;
    for (node, address, rack, port) in [("x", "192.0.2.1", "a", 80), ("y", "192.0.2.2", "b", 81)] {
        let service = json!({"Service": "db", "Port": port, "Tags": [rack]});
        send(&api, "register", json!({"Node": node, "Address": address, "NodeMeta": {"rack": rack}, "Service": service})).await;
    }
    let nodes = async |query: &str| {
        column(
            &api,
            &format!("/v1/health/service/db?{query}"),
            "/Node/Node",
        )
        .await
    };
    assert_eq!(nodes("node-meta=rack:b").await, json!(["y"]));
    assert_eq!(
        nodes("filter=Service.Port != 81 and a in Service.Tags").await,
        json!(["x"])
    );
    assert_eq!(nodes("near=y").await, json!(["y", "x"]));

    let check = json!({"Name": "power", "Status": "critical"});
    send(
        &api,
        "register",
        json!({"Node": "x", "SkipNodeUpdate": true, "Check": check}),
    )
    .await;
    assert_eq!(nodes("passing").await, json!(["y"]));
    send(&api, "deregister", json!({"Node": "x", "CheckID": "power"})).await;
    assert_eq!(nodes("passing&node-meta=rack:a").await, json!(["x"]));
    send(&api, "deregister", json!({"Node": "x", "ServiceID": "db"})).await;
    send(&api, "deregister", json!({"Node": "y"})).await;
    assert_eq!(nodes("").await, json!([]));
    assert_eq!(
        column(&api, "/v1/catalog/nodes", "/Node").await,
        json!(["x"])
    );
}

#[tokio::test]
async fn a_host_sends_a_check_s_own_request_only_to_the_address_that_asks() {
    let mut cluster =
        Cluster::new(&WORLD.replace("security: {", "security: {tokens: ./tokens.yaml, "));
    let mut create = crate::process::command(&["token", "create", "app", "--right", "write"]);
    let token = crate::process::Finished::of(create.current_dir(cluster.folder())).success();
    cluster.restart("a").await;
    let url = format!("http://{}/", cluster.address("mock.web"));
    for (machine, method, status) in [
        ("192.0.2.7", "GET", 200),
        ("192.0.2.7", "POST", 400),
        ("127.0.0.1", "POST", 200),
    ] {
        let service =
            json!({"Name": "web", "Check": {"HTTP": url, "Interval": "1h", "Method": method}});
        let request = cluster
            .api("a")
            .request(Method::PUT, "/v1/agent/service/register");
        let request = request
            .bearer_auth(token.trim())
            .header("X-Forwarded-For", machine);
        assert_eq!(
            request.json(&service).send().await.unwrap().status(),
            status
        );
    }
}
