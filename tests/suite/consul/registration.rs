//! Registering, and reading the catalog.

use super::*;
use crate::process::worldtree;

async fn query(api: &Api, text: &str) -> String {
    let response = api
        .request(Method::POST, "/api/v1/registry/query")
        .body(text.to_owned())
        .send()
        .await
        .unwrap();
    response.text().await.unwrap().trim().to_owned()
}

#[tokio::test]
async fn a_registration_is_an_address_and_a_tuple_until_it_is_deregistered() {
    let (_cluster, api) = start().await;
    let service = json!({"name": "Web", "id": "web/1", "PORT": 8080, "tags": ["v1", "<b>&"], "Meta": {"os": "linux"}, "enable_tag_override": true});
    register(&api, service).await;

    let listed = &read(&api, "/v1/catalog/service/web").await[0];
    let fields = [
        "Node",
        "Datacenter",
        "ServiceID",
        "ServiceName",
        "ServiceAddress",
        "ServicePort",
        "ServiceMeta",
    ]
    .map(|field| &listed[field]);
    assert_eq!(
        json!(fields),
        json!(["127.0.0.1", "paris", "web/1", "Web", "127.0.0.1", 8080, {"os": "linux"}])
    );
    assert_eq!(
        read(&api, "/v1/catalog/services").await,
        json!({"Web": ["<b>&", "v1"]})
    );
    assert_eq!(
        read(&api, "/v1/agent/services").await["web/1"]["EnableTagOverride"],
        true
    );
    assert_eq!(
        api.lookup("web", "oslo").await.1["addresses"][0]["address"],
        "127.0.0.1:8080"
    );
    let tags = "string-join(//service[meta[@key = 'os'] = 'linux']/tag, ' ')";
    assert_eq!(query(&api, tags).await, "v1 <b>&");

    assert_eq!(put(&api, "/v1/agent/service/deregister/web%2F1").await, 200);
    assert_eq!(put(&api, "/v1/agent/service/deregister/web%2F1").await, 404);
    assert_eq!(read(&api, "/v1/health/service/web").await, json!([]));
    assert_eq!(api.lookup("web", "oslo").await.0, 404);
    eventually("the tuple is gone", async || {
        (query(&api, "count(//service)").await == "0").then_some(())
    })
    .await;
}

#[tokio::test]
async fn machines_have_their_own_ids_and_datacenters() {
    let (_cluster, api) = start().await;
    for machine in ["192.0.2.5", "192.0.2.6", "192.0.2.7"] {
        assert_eq!(
            register_from(&api, machine, json!({"Name": "web", "Port": 80}))
                .await
                .0,
            200
        );
    }
    assert_eq!(
        column(&api, "/v1/catalog/service/web", "/ServiceAddress").await,
        json!(["192.0.2.5", "192.0.2.6"])
    );
    assert_eq!(
        column(
            &api,
            "/v1/catalog/service/web?near=192.0.2.6&stale",
            "/Node"
        )
        .await,
        json!(["192.0.2.6", "192.0.2.5"])
    );
    assert_eq!(
        column(&api, "/v1/catalog/service/web?dc=london", "/Node").await,
        json!(["192.0.2.7"])
    );
    assert_eq!(read(&api, "/v1/agent/services").await, json!({}));
    assert_eq!(put(&api, "/v1/agent/service/deregister/web").await, 404);
    assert_eq!(
        read(&api, "/v1/catalog/datacenters").await,
        json!(["paris", "london", "oslo"])
    );
    assert_eq!(
        read(&api, "/v1/agent/self").await["Config"]["Datacenter"],
        "paris"
    );
    assert_ne!(read(&api, "/v1/status/leader").await, "");
}

#[tokio::test]
async fn an_id_has_one_address_and_an_address_many_ids() {
    let (_cluster, api) = start().await;
    register(&api, json!({"Name": "old", "ID": "one", "Port": 1})).await;
    register(
        &api,
        json!({"Name": "web", "ID": "one", "Port": 2, "Tags": ["a", "b"]}),
    )
    .await;
    register(
        &api,
        json!({"Name": "web", "ID": "two", "Port": 2, "Tags": ["a"]}),
    )
    .await;
    assert_eq!(
        read(&api, "/v1/catalog/services").await,
        json!({"web": ["a", "b"]})
    );
    assert_eq!(
        column(&api, "/v1/health/service/web?tag=a", "/Service/ID").await,
        json!(["one", "two"])
    );
    assert_eq!(
        column(&api, "/v1/health/service/web?tag=a&tag=b", "/Service/ID").await,
        json!(["one"])
    );
    assert_eq!(put(&api, "/v1/agent/service/deregister/one").await, 200);
    assert_eq!(api.lookup("web", "paris").await.0, 200);
}

#[tokio::test]
async fn plain_addresses_are_in_the_catalog_and_among_the_targets() {
    let (_cluster, api) = start().await;
    api.insert("printer", "paris", "ipp://[2001:db8::1]:631")
        .await;
    api.insert("printer", "oslo", "by the stairs").await;
    let service = &read(&api, "/v1/health/service/printer?passing").await[0]["Service"];
    assert_eq!(
        json!([service["Address"], service["Port"]]),
        json!(["2001:db8::1", 631])
    );
    assert_eq!(
        column(
            &api,
            "/v1/catalog/service/printer?dc=oslo",
            "/ServiceAddress"
        )
        .await,
        json!(["by the stairs"])
    );
    let targets = "/api/v1/prometheus/targets";
    assert_eq!(
        column(&api, targets, "/targets").await,
        json!([["[2001:db8::1]:631"]])
    );
    assert_eq!(
        column(&api, targets, "/labels/__meta_worldtree_domain").await,
        json!(["europe/paris"])
    );
    assert_eq!(
        read(&api, &format!("{targets}?scope=oslo")).await,
        json!([])
    );
}

#[tokio::test]
async fn what_is_not_offered_is_refused_by_name() {
    let (_cluster, api) = start().await;
    for (path, status, word) in [
        ("/v1/kv/key", 501, "KV"),
        ("/v1/health/connect/web", 501, "Connect"),
        ("/v1/health/service/web?peer=other", 400, "`peer`"),
        ("/v1/catalog/services?ns=team", 400, "`ns`"),
        ("/v1/catalog/services?dc=atlantis", 400, "atlantis"),
        ("/v1/catalog/services?index=x", 400, "`index`"),
    ] {
        let (got, problem) = api.get(path).await;
        assert!(
            got == status && problem["detail"].as_str().unwrap().contains(word),
            "{path}: {problem}"
        );
    }
    let many: Vec<Value> = (0..17).map(|_| json!({"TTL": "5s"})).collect();
    for (service, word) in [
        (
            json!({"Name": "web", "Connect": {"Native": true}}),
            "`Connect`",
        ),
        (
            json!({"Name": "web", "Connect": {"SidecarService": {}}}),
            "`Connect`",
        ),
        (
            json!({"Name": "web", "Check": {"Args": ["ls"], "Interval": "1s"}}),
            "`Args`",
        ),
        (
            json!({"Name": "web", "Check": {"TCP": "192.0.2.1:22", "Interval": "1s"}}),
            "outbound.allow",
        ),
        (json!({"Name": "web", "Checks": many}), "16 checks"),
        (json!({"Name": "web", "name": "other"}), "twice"),
        (json!({"Name": "web", "Port": 70000}), "`Port`"),
        (json!({"Name": "worldtree:site:x"}), "worldtree:"),
        (json!({"ID": "web"}), "`Name`"),
    ] {
        let (status, body) = register_from(&api, "127.0.0.1", service).await;
        assert!(status == 400 && body.contains(word), "{word}: {body}");
    }
    assert_eq!(read(&api, "/v1/catalog/services").await, json!({}));
    register(&api, json!({"Name": "web", "Kind": "", "Connect": null, "Proxy": {}, "Check": {}, "Checks": many[..16]})).await;
}

#[tokio::test]
async fn a_token_comes_as_consul_sends_it_and_sees_only_its_own() {
    let mut cluster =
        Cluster::new(&WORLD.replace("security: {", "security: {tokens: ./tokens.yaml, "));
    let file = cluster.file();
    let create = |args: &[&str]| {
        worldtree(
            &[
                &["token", "create", "--topology", file.to_str().unwrap()],
                args,
            ]
            .concat(),
        )
        .success()
        .trim()
        .to_owned()
    };
    let (admin, narrow) = (
        create(&["root", "--right", "admin"]),
        create(&["webs", "--right", "write", "--handle-prefix", "web"]),
    );
    cluster.restart("a").await;
    let api = cluster.api("a");
    let register = async |token: &str, name: &str| {
        let request = api
            .request(Method::PUT, "/v1/agent/service/register")
            .header("X-Consul-Token", token);
        request
            .json(&json!({"Name": name}))
            .send()
            .await
            .unwrap()
            .status()
    };
    assert_eq!(
        [
            register("wrong", "web").await,
            register(&narrow, "db").await
        ],
        [401, 403]
    );
    assert_eq!(
        [register(&narrow, "web").await, register(&admin, "db").await],
        [200, 200]
    );
    assert_eq!(
        read(&api, &format!("/v1/catalog/services?token={narrow}")).await,
        json!({"web": []})
    );
    assert_eq!(
        put(
            &api,
            &format!("/v1/agent/service/deregister/db?token={narrow}")
        )
        .await,
        403
    );
    assert_eq!(
        api.get(&format!("/api/v1/status?token={admin}")).await.0,
        401
    );
}
