//! Unmodified programs that talk to an agent. `.ci/run` installs them.

mod differential;

use std::collections::BTreeMap;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;
use crate::process::tools;

fn consul() -> Command {
    Command::new(tools().join("bullseye/usr/bin/consul"))
}

/// A server that answers each request with its name, for as long as the test runs.
async fn backend(name: &'static str) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 4096]).await;
            let _ = stream
                .write_all(format!("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{name}").as_bytes())
                .await;
        }
    });
    port
}

/// Waits until this many requests in a row are shared out so.
async fn shares_become(proxy: &str, expected: &[(&str, usize)]) {
    let (proxy, total) = (
        Api::at(proxy),
        expected.iter().map(|(_, count)| count).sum(),
    );
    eventually(&format!("the shares are {expected:?}"), async || {
        let mut counts = BTreeMap::new();
        for _ in 0..total {
            let response = proxy
                .request(Method::GET, "/")
                .header("Host", "web")
                .send()
                .await
                .ok()?;
            *counts.entry(response.text().await.ok()?).or_default() += 1;
        }
        (expected
            .iter()
            .all(|(name, count)| counts.get(*name) == Some(count)))
        .then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn the_consul_command_lists_registers_maintains_and_watches() {
    let (_cluster, host, agent) = start().await;
    let command = |line: &str| {
        let mut consul = consul();
        consul
            .args(line.split(' '))
            .env("CONSUL_HTTP_ADDR", &agent.api.url)
            .current_dir(&agent.folder);
        consul
    };
    let run = |line: &str| {
        Vec::from_iter(
            Finished::of(&mut command(line))
                .success()
                .split_whitespace(),
        )
        .join(" ")
    };
    let mut watch = Process::spawn(&mut command(
        "watch -type service -service db -passingonly=true cat",
    ));
    watch.prints("[]").await;
    agent.write("db.hcl", "service {\n name = \"db\"\n port = 5432\n}");
    run("services register consul.d/db.hcl");
    run("services register -name web -port 80 -tag blue -meta os=linux");
    watch.prints("5432").await;
    for (line, expected) in [
        ("members", "m1 192.0.2.1:0 alive client"),
        ("catalog datacenters", "paris oslo"),
        ("catalog services -tags", "db web blue"),
        ("catalog services -node m1", "db web"),
        ("catalog nodes -service web", "192.0.2.1 paris"),
        ("maint -enable -service web -reason upgrade", "enabled"),
        ("maint -enable -reason kernel", "enabled"),
        ("maint", "Name: m1 Reason: kernel"),
        ("maint", "ID: web Reason: upgrade"),
        ("watch -type checks -state critical", "_node_maintenance"),
        ("watch -type nodes", "192.0.2.1"),
        ("watch -type services", "blue"),
    ] {
        let output = run(line);
        assert!(output.contains(expected), "{line}: {output}");
    }
    assert_eq!(host.lookup("db", "paris").await.0, 404);
    run("maint -disable");
    assert_eq!(host.lookup("db", "paris").await.0, 200);
    run("services deregister -id web");
    assert_eq!(run("catalog services"), "db");
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn haproxy_shares_by_the_weights_of_srv_records() {
    let (_cluster, _, agent) = start().await;
    for (name, weight) in [("stable", 99), ("canary", 1)] {
        let service = json!({"Name": "web", "ID": name, "Address": "127.0.0.1", "Port": backend(name).await,
            "Weights": {"Passing": weight, "Warning": 1}});
        register(&agent.api, service).await;
    }
    let (proxy, dns) = (free_address(), &agent.dns.0);
    let settings = format!("
defaults
  mode http
  timeout connect 1m
  timeout client 1m
  timeout server 1m
resolvers agent
  nameserver agent {dns}
  hold obsolete 1s
listen web
  bind {proxy}
  balance roundrobin
  server-template web 4 _web._tcp.service.consul resolvers agent resolve-opts allow-dup-ip init-addr none
");
    let _haproxy = Process::spawn(
        Command::new("/usr/sbin/haproxy")
            .arg("-f")
            .arg(agent.write("haproxy.cfg", settings)),
    );
    shares_become(&proxy, &[("stable", 198), ("canary", 2)]).await;
    assert_eq!(
        put(
            &agent.api,
            "/v1/agent/service/maintenance/stable?enable=true"
        )
        .await,
        200
    );
    shares_become(&proxy, &[("canary", 20)]).await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn traefik_routes_to_the_machines_that_are_in_use() {
    let (_cluster, host, first) = start().await;
    let second = Agent::start("m2", "192.0.2.2", std::slice::from_ref(&host)).await;
    for (agent, name) in [(&first, "m1"), (&second, "m2")] {
        register(
            &agent.api,
            json!({"Name": "web", "Address": "127.0.0.1", "Port": backend(name).await}),
        )
        .await;
    }
    let (proxy, mut traefik) = (
        free_address(),
        Command::new(tools().join("conda/bin/traefik")),
    );
    traefik.current_dir(&first.folder).args([
        "--global.checknewversion=false",
        "--global.sendanonymoususage=false",
        &format!("--entrypoints.web.address={proxy}"),
        &format!(
            "--providers.consulcatalog.endpoint.address={}",
            first.api.url
        ),
        "--providers.consulcatalog.refreshinterval=500ms",
    ]);
    let _traefik = Process::spawn(&mut traefik);
    shares_become(&proxy, &[("m1", 5), ("m2", 5)]).await;
    host.run(&["drain", "m1"]).success();
    shares_become(&proxy, &[("m2", 10)]).await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn a_grpc_check_asks_grpcio_about_one_service() {
    let ((_cluster, host, agent), address) = (start().await, free_address());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/grpc_echo.py");
    let _server = Process::spawn(
        Command::new(tools().join("python/bin/python")).args([script, "serve", &address]),
    );
    for (name, service, health) in [
        ("whole", "", "passing"),
        ("echo", "/Echo", "passing"),
        ("ill", "/Ill", "failing"),
        ("none", "/None", "failing"),
    ] {
        let opposite = if health == "passing" {
            "critical"
        } else {
            "passing"
        };
        let check =
            json!({"GRPC": format!("{address}{service}"), "Interval": "100ms", "Status": opposite});
        register(&agent.api, json!({"Name": name, "Check": check})).await;
        health_becomes(&host, name, health).await;
    }
}
