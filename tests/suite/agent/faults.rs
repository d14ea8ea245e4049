//! Agents that fall silent, and hosts that die, pause or go back.

use std::time::{Duration, Instant};

use super::*;
use crate::copies::{HOSTS, topology};
use crate::server::Watch;

/// Longer than an agent may be silent.
const LONG: Duration = Duration::from_secs(11);

#[tokio::test]
async fn a_silent_agent_s_services_fail_until_it_is_back() {
    let (_cluster, host, mut agent) = start().await;
    let other = Agent::start("m2", "192.0.2.2", std::slice::from_ref(&host)).await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    register(&other.api, json!({"Name": "db", "Port": 80})).await;
    agent.kill();
    let killed = Instant::now();
    assert_eq!(
        health_becomes(&host, "web", "failing").await,
        "the machine's agent is silent"
    );
    println!("failed after {:?}", killed.elapsed());
    assert_eq!(host.lookup("web", "paris").await.1["unhealthy"], 1);
    assert_eq!(host.lookup("db", "paris").await.0, 200);
    assert_eq!(
        column(&other.api, "/v1/agent/members", "/Status").await,
        json!([4, 1])
    );
    agent.restart().await;
    health_becomes(&host, "web", "passing").await;
}

#[tokio::test]
async fn a_pause_of_the_cluster_fails_no_service() {
    let (mut cluster, host, agent) = start().await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    let mut watch = Watch::open(&host, "web", "from=paris&limit=2").await;
    watch.hears(&["192.0.2.1:80"]).await;
    cluster.process("a").signal("STOP");
    tokio::time::sleep(LONG).await;
    assert_eq!(
        agent
            .dns
            .ask("web.service.consul", RecordType::A)
            .await
            .response_code,
        ResponseCode::ServFail
    );
    cluster.process("a").signal("CONT");
    // A watch that had lost the service in between would say so first.
    tokio::time::sleep(Duration::from_secs(2)).await;
    host.insert("web", "oslo", "far").await;
    watch.hears(&["192.0.2.1:80", "far"]).await;
}

#[tokio::test]
async fn it_goes_on_through_another_host_and_an_election_fails_no_service() {
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    let serves = |shard: &Value| {
        shard["domain"] == "world/paris"
            && shard["role"] == "directory"
            && shard["state"] == "serving"
    };
    let mut hosts = HOSTS;
    let leader = eventually("a host leads Paris", async || {
        for (index, host) in HOSTS.iter().enumerate() {
            if cluster.api(host).get("/api/v1/status").await.1["shards"]
                .as_array()?
                .iter()
                .any(serves)
            {
                return Some(index);
            }
        }
        None
    })
    .await;
    hosts.swap(0, leader);
    let agent = Agent::start("m1", "192.0.2.1", &hosts.map(|host| cluster.api(host))).await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    health_becomes(&agent.api, "web", "passing").await;
    cluster.kill(hosts[0]);
    let (killed, mut found) = (Instant::now(), 0);
    while killed.elapsed() < LONG || found == 0 {
        let (status, answer) = agent.api.get("/api/v1/objects/web").await;
        assert!(
            matches!(status, 200 | 503) && killed.elapsed() < crate::process::PATIENCE,
            "{answer}"
        );
        found += usize::from(status == 200);
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    register(&agent.api, json!({"Name": "db", "Port": 80})).await;
    health_becomes(&cluster.api(hosts[2]), "db", "passing").await;

    // With one copy of three, only a read that may be stale is answered.
    cluster.kill(hosts[2]);
    eventually("the leaf has no leader", async || {
        (agent.api.get("/v1/health/service/web").await.0 == 503).then_some(())
    })
    .await;
    let stale = agent
        .api
        .request(Method::GET, "/v1/health/service/web?stale&passing")
        .send()
        .await
        .unwrap();
    assert_eq!(stale.headers()["x-consul-knownleader"], "false");
    assert_eq!(
        stale.json::<Value>().await.unwrap()[0]["Service"]["Port"],
        80
    );
}

#[tokio::test]
async fn it_puts_its_registrations_back_after_a_restore() {
    let (cluster, host, agent) = start().await;
    let snapshots =
        ["empty", "older"].map(|name| cluster.folder().join(name).display().to_string());
    let empty = Cluster::start(WORLD, &["a"]).await;
    empty
        .api("a")
        .run(&["snapshot", "save", &snapshots[0]])
        .success();
    register(&agent.api, json!({"Name": "old", "Port": 80})).await;
    host.run(&["snapshot", "save", &snapshots[1]]).success();
    assert_eq!(
        put(&agent.api, "/v1/agent/service/deregister/old").await,
        200
    );
    register(&agent.api, json!({"Name": "new", "Port": 80})).await;
    for snapshot in &snapshots {
        host.run(&["snapshot", "restore", snapshot]).success();
        eventually("the cluster has only the new service", async || {
            (agent.api.get("/v1/catalog/services").await.1 == json!({"new": []})).then_some(())
        })
        .await;
        health_becomes(&host, "new", "passing").await;
    }
}
