//! Consul's definition files, and what an agent keeps of its own.

use super::*;

const WEB: &str = r#"
# The shop
service {
  name = "web"
  port = 8080
  tags = ["a", "b",]
  meta { os = "linux" }
  weights { passing = 9, warning = 1 }
  check { ttl = "1h" }
}
"#;

async fn ids(api: &Api) -> Vec<String> {
    let services = read(api, "/v1/catalog/node/m1?dc=paris").await;
    services["Services"]
        .as_object()
        .unwrap()
        .keys()
        .cloned()
        .collect()
}

#[tokio::test]
async fn every_spelling_of_a_definition_gives_the_same_service() {
    let (_cluster, _, agent) = start().await;
    let service = json!({"name": "web", "port": 8080, "tags": ["a", "b"], "meta": {"os": "linux"},
        "weights": {"passing": 9, "warning": 1}, "check": {"ttl": "1h"}});
    let (single, list) = (
        json!({"service": service}).to_string(),
        json!({"Services": [service], "datacenter": "x"}).to_string(),
    );
    let utf16 = Vec::from_iter(
        format!("\u{FEFF}{single}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes),
    );
    let assigned = r#"services = [{ name = "web", port = 8080, tags = ["a", "b"], meta = { os = "linux" },
        weights = { passing = 9, warning = 1 }, checks = [{ ttl = "1h" }] }] // The shop"#;
    agent.write("web.hcl.bak", "}");
    agent.write(".#web.hcl", "}");
    agent.write("empty.json", "\n");
    for (name, bytes) in [
        ("web.hcl", WEB.into()),
        (
            "WEB.HCL",
            format!("\u{FEFF}{}", WEB.replace('\n', "\r\n")).into_bytes(),
        ),
        ("web.hcl", assigned.into()),
        ("web.hcl", single.clone().into()),
        ("web.json", single.into()),
        ("web.json", list.into()),
        ("web.json", utf16),
    ] {
        let file = agent.write(name, &bytes);
        let (status, problem) = agent.api.call(Method::PUT, "/v1/agent/reload", None).await;
        assert_eq!(
            status,
            200,
            "{problem}: {}",
            String::from_utf8_lossy(&bytes)
        );
        let found = &read(&agent.api, "/v1/health/service/web").await[0];
        let fields = [
            "/Service/Port",
            "/Service/Tags",
            "/Service/Meta",
            "/Service/Weights/Passing",
            "/Checks/1/Type",
        ];
        let got = Value::from_iter(fields.map(|field| found.pointer(field).cloned()));
        assert_eq!(got, json!([8080, ["a", "b"], {"os": "linux"}, 9, "ttl"]));
        std::fs::remove_file(file).unwrap();
        assert_eq!(put(&agent.api, "/v1/agent/reload").await, 200);
        assert_eq!(read(&agent.api, "/v1/health/service/web").await, json!([]));
    }
}

#[tokio::test]
async fn a_mistake_in_a_file_is_named_and_changes_nothing() {
    let (_cluster, host, mut agent) = start().await;
    agent.write("web.hcl", WEB);
    agent.process().signal("HUP");
    health_becomes(&host, "web", "failing").await;
    let nested = |depth: usize| format!("x = {}{}", "[".repeat(depth), "]".repeat(depth));
    let padded = |bytes: usize| "{}".to_owned() + &" ".repeat(bytes - 2);
    let services = |count: usize| {
        json!({"services": Vec::from_iter((1..=count).map(|n| json!({"name": format!("s{n}"), "port": n})))}).to_string()
    };
    for (text, cause) in [
        ("service {\n name = \n}", "line 3"),
        ("service { port = 1 }", "`Name`"),
        ("service {\n name = \"db\"\n prot = 1\n}", "`prot`"),
        ("service { name = \"web\" }", "also defined in"),
        (
            r#"{"service": {"name": "db", "check": {"args": ["ls"], "interval": "1s"}}}"#,
            "`args`",
        ),
        (
            r#"{"check": {"name": "c", "ttl": "1s", "service_id": "db"}}"#,
            "the service `db`",
        ),
        (&nested(33), "32 deep"),
        (&padded((4 << 20) + 1), "4 MiB"),
        (&services(1000), "1000 services"),
    ] {
        agent.write("more.hcl", text);
        let (status, problem) = agent.api.call(Method::PUT, "/v1/agent/reload", None).await;
        assert!(
            status >= 400 && problem.to_string().contains(cause),
            "{cause}: {problem}"
        );
        assert_eq!(ids(&host).await, ["web"]);
    }
    for (text, count) in [(nested(32), 1), (padded(4 << 20), 1), (services(999), 1000)] {
        agent.write("more.hcl", text);
        assert_eq!(put(&agent.api, "/v1/agent/reload").await, 200);
        eventually("the cluster has them", async || {
            (ids(&host).await.len() == count).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn registrations_and_their_states_outlast_a_kill() {
    let (mut cluster, host, mut agent) = start().await;
    let file = agent.write("web.hcl", WEB);
    agent.restart().await;
    register(
        &agent.api,
        json!({"Name": "db", "Port": 5432, "Check": {"TTL": "1h"}}),
    )
    .await;
    register(&agent.api, json!({"Name": "mail", "Port": 25})).await;
    assert_eq!(
        put(&agent.api, "/v1/agent/check/pass/service:db").await,
        200
    );
    assert_eq!(
        put(
            &agent.api,
            "/v1/agent/service/maintenance/mail?enable=true&reason=disk"
        )
        .await,
        200
    );
    cluster.kill("a");
    register(&agent.api, json!({"Name": "late", "Port": 1})).await;
    std::fs::remove_file(file).unwrap();
    agent.restart().await;
    assert_eq!(agent.api.get("/readyz").await.0, 503);
    cluster.restart("a").await;

    health_becomes(&host, "late", "passing").await;
    health_becomes(&host, "db", "passing").await;
    assert_eq!(health_becomes(&host, "mail", "maintenance").await, "disk");
    eventually("web is gone", async || {
        (ids(&host).await == ["db", "late", "mail"]).then_some(())
    })
    .await;

    agent.kill();
    let stored = agent.folder.path().join(".worldtree-agent/registrations");
    let mut bytes = std::fs::read(&stored).unwrap();
    bytes[100] ^= 1;
    std::fs::write(&stored, &bytes).unwrap();
    assert!(
        Finished::of(&mut agent.command())
            .failure(1)
            .contains("cannot read")
    );
    assert_eq!(std::fs::read(stored).unwrap(), bytes);
}

#[tokio::test]
async fn a_renamed_machine_leaves_nothing_under_its_old_name() {
    let (_cluster, host, mut agent) = start().await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    for argument in &mut agent.arguments {
        *argument = argument
            .replace("m1", "m2")
            .replace("192.0.2.1", "192.0.2.2");
    }
    agent.restart().await;
    becomes(&host, "/v1/catalog/nodes?dc=paris", "/Node", json!(["m2"])).await;
    assert_eq!(
        agent.dns.answers("web.service.consul", RecordType::A).await,
        ["192.0.2.2"]
    );
}
