//! A site on three processes, as its clients find it while servers come and go.
//!
//! Each host has a web address of its own in 127.0.0.0/8, which only Linux provides unasked.
#![cfg(target_os = "linux")]

use std::time::Instant;

use hickory_proto::rr::RecordType::A;

use super::*;
use crate::process::free_address;

const SITE: &str = "www.test";
const PARISIANS: &str = "127.0.2.0/24";
const JAPANESE: &str = "127.0.3.0/24";

/// Paris lives on `b` alone, and so does Europe, the only way from it to the rest of the tree.
async fn three_hosts() -> (Cluster, Server, String) {
    let port = free_address().replace("127.0.0.1:", "");
    let topology = format!(
        "version: 1
hosts:
  a: {{api: $a.api, mesh: $a.mesh, web: 127.0.0.1:{port}, dns: $a.dns}}
  b: {{api: $b.api, mesh: $b.mesh, web: 127.0.0.2:{port}}}
  c: {{api: $c.api, mesh: $c.mesh, web: 127.0.0.3:{port}, dns: $c.dns}}
tree:
  world:
    hosts: [a]
    children:
      europe:
        hosts: [b]
        children:
          london: {{at: [51.51, -0.13], hosts: [a]}}
          paris: {{at: [48.86, 2.35], networks: [{PARISIANS}]}}
      tokyo: {{at: [35.68, 139.69], hosts: [c], networks: [{JAPANESE}]}}
sites:
  {SITE}: {{primary: london, root: ./site, secondaries: {{paris: {{}}, tokyo: {{}}}}}}
dns: {{zone: wt.test}}
"
    );
    let cluster = start(&topology, &["a", "b", "c"]).await;
    let server = Server::of(&cluster, "a");
    server.until(SITE, PARISIANS, &["127.0.0.2"]).await;
    server.until(SITE, JAPANESE, &["127.0.0.3"]).await;
    (cluster, server, port)
}

/// Resolves the site from the address `client`, without Client Subnet, and fetches its page. Gives who served it.
async fn visit(server: &Server, client: &str, port: &str) -> Option<String> {
    let socket = UdpSocket::bind((client, 0)).await.unwrap();
    socket
        .send_to(&question(SITE, A).to_vec().unwrap(), &server.0)
        .await
        .unwrap();
    let address = data(&receive(&socket, PATIENCE).await?.0.answers).pop()?;
    fetch(&address, client, port).await
}

async fn fetch(address: &str, client: &str, port: &str) -> Option<String> {
    let request = browser(client).get(format!("http://{address}:{port}/page.txt"));
    let response = request.header("host", SITE).send().await.ok()?;
    let served_by = response
        .headers()
        .get("worldtree-served-by")?
        .to_str()
        .ok()?
        .to_owned();
    (response.text().await.ok()? == "hello").then_some(served_by)
}

async fn is_served_by(server: &Server, client: &str, port: &str, leaf: &str) {
    eventually(&format!("{leaf} serves {client}"), async || {
        visit(server, client, port)
            .await
            .filter(|by| by.ends_with(leaf))
    })
    .await;
}

#[tokio::test]
async fn clients_reach_their_nearest_server_and_then_the_next() {
    let (mut cluster, server, port) = three_hosts().await;
    is_served_by(&server, "127.0.2.7", &port, "paris").await;
    is_served_by(&server, "127.0.3.7", &port, "tokyo").await;
    assert_eq!(
        cluster
            .api("a")
            .insert("printer", "paris", "10.0.0.1:631")
            .await
            .0,
        200
    );
    server
        .until("printer.service.wt.test", JAPANESE, &["10.0.0.1"])
        .await;

    cluster.kill("b");
    let killed = Instant::now();
    server.until(SITE, PARISIANS, &["127.0.0.1"]).await;
    println!("the answer changed {:?} after the kill", killed.elapsed());
    is_served_by(&server, "127.0.2.7", &port, "london").await;
    is_served_by(&Server::of(&cluster, "c"), "127.0.2.7", &port, "london").await;
    is_served_by(&server, "127.0.3.7", &port, "tokyo").await;
    // Nobody knows whether Paris still has it, and a resolver must not remember it as absent.
    assert_eq!(
        server.ask("printer.service.wt.test", A).await.response_code,
        ResponseCode::ServFail
    );

    cluster.restart("b").await;
    server.until(SITE, PARISIANS, &["127.0.0.2"]).await;

    // A frozen host closes no connection, so only silence gives it away.
    cluster.process("b").signal("STOP");
    let frozen = Instant::now();
    server.until(SITE, PARISIANS, &["127.0.0.1"]).await;
    println!("the answer changed {:?} after the freeze", frozen.elapsed());
}

#[tokio::test]
async fn a_host_that_stops_is_not_handed_out_while_it_still_serves() {
    let (mut cluster, server, port) = three_hosts().await;
    // A long time to live keeps the host draining for long enough on a busy machine.
    let text = std::fs::read_to_string(cluster.file()).unwrap();
    cluster.edit(&text.replace("zone: wt.test", "zone: wt.test, ttl: 1m"));
    let own = Server::of(&cluster, "c");
    eventually("the edit is in use", async || {
        (own.ask("wt.test", RecordType::SOA).await.answers[0].ttl == 60).then_some(())
    })
    .await;

    cluster.process("c").signal("TERM");
    cluster.process("c").prints("draining").await;
    for server in [&server, &own] {
        server.until(SITE, JAPANESE, &["127.0.0.1"]).await;
    }
    assert_eq!(
        fetch("127.0.0.3", "127.0.3.7", &port).await.as_deref(),
        Some("world/tokyo")
    );
    cluster.process("c").finished().await.success();
}
