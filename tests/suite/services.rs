//! `services`, `machines`, `drain` and `forget`, and tags and weights in our own API.

use hickory_proto::rr::RecordType;
use reqwest::Method;
use serde_json::{Value, json};

use crate::agent::Agent;
use crate::consul::{put, read, register};
use crate::dns::Server;
use crate::process::{Api, Cluster, eventually};

const WORLD: &str = "
version: 1
hosts: {a: {api: $a.api, dns: $a.dns}}
tree:
  world:
    children:
      paris: {at: [48.86, 2.35], partitions: 3}
      oslo: {at: [59.91, 10.75]}
      tokyo: {at: [35.68, 139.69]}
";

async fn start() -> (Cluster, Api) {
    let cluster = Cluster::start(WORLD, &["a"]).await;
    let api = cluster.api("a");
    (cluster, api)
}

fn run(api: &Api, line: &str) -> String {
    let output = api.run(&Vec::from_iter(line.split(' '))).success();
    Vec::from_iter(output.split_whitespace()).join(" ")
}

fn each(list: &Value, field: &str) -> Value {
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| item[field].clone())
        .collect()
}

#[tokio::test]
async fn pages_hold_each_object_once_and_in_order() {
    let (_cluster, api) = start().await;
    let line = |n: usize| {
        let (handle, leaf) = (format!("o{:04}", n / 2), ["paris", "oslo", "tokyo"][n % 3]);
        json!({"op": "insert", "handle": handle, "domain": leaf, "address": "x"}).to_string() + "\n"
    };
    crate::server::batch(&api, String::from_iter((0..2100).map(line))).await;
    let (mut handles, mut after) = (Vec::new(), String::new());
    loop {
        let page = read(&api, &format!("/api/v1/objects?limit=173{after}")).await;
        for object in page["objects"].as_array().unwrap() {
            assert_eq!(
                (
                    &object["passing"],
                    object["leaves"].as_array().unwrap().len()
                ),
                (&json!(2), 2)
            );
            handles.push(object["handle"].as_str().unwrap().to_owned());
        }
        let Some(next) = page["next"].as_str() else {
            break;
        };
        after = format!("&after={next}");
    }
    assert_eq!(
        handles,
        Vec::from_iter((0..1050).map(|n| format!("o{n:04}")))
    );
    for (query, count) in [
        ("", 100),
        ("limit=1000", 1000),
        ("search=O104", 10),
        ("search=o000&scope=tokyo", 6),
        ("health=failing", 0),
    ] {
        let page = read(&api, &format!("/api/v1/objects?{query}")).await;
        assert_eq!(page["objects"].as_array().unwrap().len(), count, "{query}");
    }
    for query in ["limit=1001", "limit=0", "health=ill", "scope=atlantis"] {
        assert_eq!(
            api.get(&format!("/api/v1/objects?{query}")).await.0,
            400,
            "{query}"
        );
    }
}

#[tokio::test]
async fn an_unhealthy_object_is_not_called_absent_and_each_reason_is_given() {
    let (_cluster, api) = start().await;
    run(&api, "insert well 192.0.2.1:80 --in oslo");
    run(&api, "insert web 192.0.2.1:80 --in oslo");
    run(&api, "will-move web 192.0.2.1:80 --in oslo");
    register(
        &api,
        json!({"Name": "web", "ID": "a", "Port": 1, "Check": {"TTL": "1h"}}),
    )
    .await;
    register(&api, json!({"Name": "web", "ID": "b", "Port": 2})).await;
    put(&api, "/v1/agent/check/fail/service:a?note=no%20disk").await;
    put(
        &api,
        "/v1/agent/service/maintenance/b?enable=true&reason=upgrade",
    )
    .await;

    assert!(
        api.run(&["lookup", "web"])
            .failure(1)
            .contains("3 addresses, but none is healthy")
    );
    assert_eq!(api.lookup("web", "tokyo").await.1["unhealthy"], 3);
    assert_eq!(
        api.lookup("none", "tokyo").await.1["unhealthy"],
        Value::Null
    );
    assert_eq!(
        run(&api, "services --failing"),
        "HANDLE PASSING FAILING LEAVES web 0 3 paris, oslo"
    );
    let shown = run(&api, "services web");
    for part in [
        "failing check service:a: no disk",
        "maintenance upgrade",
        "moving it has said that it will move",
    ] {
        assert!(shown.contains(part), "{shown}");
    }
    api.run(&["services", "none"]).failure(1);
    eventually("the tuples have the health", async || {
        (run(
            &api,
            r#"query sort(//service[@health!="passing"]/string(@health)) --scope world"#,
        ) == "failing maintenance")
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn tags_and_weights_choose_in_lookups_and_in_dns() {
    let (cluster, api) = start().await;
    run(
        &api,
        "insert web 192.0.2.1:80 --in paris --weight 99 --meta os=linux",
    );
    run(&api, "insert web 192.0.2.2:80 --in paris --tag canary");
    run(
        &api,
        "insert web 192.0.2.3:80 --in tokyo --tag canary --tag old",
    );
    for (query, expected) in [
        ("tag=canary", json!(["192.0.2.2:80"])),
        ("tag=Old", json!(["192.0.2.3:80"])),
        (
            "tag=canary&limit=5",
            json!(["192.0.2.2:80", "192.0.2.3:80"]),
        ),
    ] {
        let answer = read(&api, &format!("/api/v1/objects/web?from=oslo&{query}")).await;
        assert_eq!(each(&answer["addresses"], "address"), expected);
    }
    assert!(
        api.run(&["lookup", "web", "--tag", "new"])
            .failure(1)
            .contains("no address with that tag")
    );
    let all = &read(&api, "/api/v1/objects/web/addresses?scope=paris").await["addresses"];
    assert_eq!(
        (each(all, "weight"), &all[0]["meta"]),
        (json!([99, 1]), &json!({"os": "linux"}))
    );

    let dns = Server(cluster.address("a.dns").to_owned());
    assert_eq!(
        dns.answers("old.web.service.worldtree.internal", RecordType::A)
            .await,
        ["192.0.2.3"]
    );
    let srv = dns
        .answers("web.service.worldtree.internal", RecordType::SRV)
        .await;
    assert!(
        srv[0].starts_with("1 25344 80 c0000201") && srv[1].starts_with("1 256 80"),
        "{srv:?}"
    );
    let mut to_the_canary = [0, 0];
    for _ in 0..400 {
        let reply = dns
            .ask("web.service.worldtree.internal", RecordType::A)
            .await;
        to_the_canary[0] += usize::from(reply.answers[0].data.to_string() == "192.0.2.2");
        let answer = read(&api, "/api/v1/objects/web?from=oslo").await;
        to_the_canary[1] += usize::from(answer["addresses"][0]["address"] == "192.0.2.2:80");
    }
    // Four are expected, and 40 have a chance below one in 10^25.
    assert!(
        to_the_canary.iter().all(|count| *count < 40),
        "{to_the_canary:?}"
    );

    run(&api, "insert web 192.0.2.2:80 --in paris");
    assert!(run(&api, "lookup web --from paris --tag canary").contains("192.0.2.3:80"));
    let weightless = json!({"domain": "paris", "address": "x", "weight": 0});
    assert_eq!(
        api.call(
            Method::PUT,
            "/api/v1/objects/web/addresses",
            Some(weightless)
        )
        .await
        .0,
        400
    );
}

#[tokio::test]
async fn a_machine_is_drained_and_forgotten_with_or_without_an_agent() {
    let (_cluster, api) = start().await;
    let mut agent = Agent::start("m1", "192.0.2.1", std::slice::from_ref(&api)).await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    register(&api, json!({"Name": "db", "Port": 80})).await;
    let machines = async |field| each(&read(&api, "/api/v1/machines").await["machines"], field);
    assert_eq!(machines("name").await, json!(["127.0.0.1", "m1"]));

    for (machine, door, handle) in [("m1", &agent.api, "web"), ("127.0.0.1", &api, "db")] {
        run(&api, &format!("drain {machine} --reason kernel"));
        assert_eq!(api.lookup(handle, "oslo").await.0, 404);
        register(door, json!({"Name": handle, "ID": "later", "Port": 81})).await;
        assert_eq!(api.lookup(handle, "oslo").await.1["unhealthy"], 2);
        assert!(run(&api, "machines").contains("maintenance the machine is drained: kernel"));
        assert!(run(&api, &format!("drain {machine} --undo")).contains("2 of its 2 services"));
        assert_eq!(api.lookup(handle, "oslo").await.0, 200);
    }

    let twin = json!({"Node": "m1", "Address": "192.0.2.5", "Datacenter": "oslo"});
    assert_eq!(
        api.call(Method::PUT, "/v1/catalog/register", Some(twin))
            .await
            .0,
        200
    );
    assert!(
        api.run(&["forget", "m1"])
            .failure(2)
            .contains("choose one with --in")
    );
    agent.kill();
    for machine in ["m1 --in paris", "m1", "127.0.0.1"] {
        run(&api, &format!("forget {machine}"));
    }
    assert_eq!(machines("name").await, json!([]));
    assert_eq!(read(&api, "/api/v1/objects").await["objects"], json!([]));
    assert!(
        api.run(&["drain", "m1"])
            .failure(1)
            .contains("there is no machine m1")
    );
}
