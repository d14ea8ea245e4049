//! Edits, flags, and the MaxMind database.

use std::path::PathBuf;

use hickory_proto::rr::RecordType::{A, NS, SOA};

use super::*;
use crate::process::{Process, command, free_address};

async fn has_problem(cluster: &Cluster, text: &str) {
    eventually(&format!("status says {text:?}"), async || {
        let (_, status) = cluster.api("solo").get("/api/v1/status").await;
        status["problems"].to_string().contains(text).then_some(())
    })
    .await;
}

#[tokio::test]
async fn edits_move_the_listener_and_change_the_zone() {
    let (mut cluster, old) = solo().await;
    let edited = WORLD.replace("$solo.dns", "$moved.dns").replace(
        "zone: wt.test",
        "zone: example.org, ttl: 1m, nameservers: [ns1.example.org, ns.example.net]",
    );
    cluster.edit(&edited);
    let new = Server::of(&cluster, "moved");
    new.until("ns1.example.org", "0.0.0.0/0", &["127.0.0.1"])
        .await;
    assert_eq!(
        new.answers("example.org", NS).await,
        ["ns.example.net.", "ns1.example.org."]
    );
    assert_eq!(new.ask("tokyo.www.example.org", A).await.answers[0].ttl, 60);
    assert_eq!(
        new.ask("wt.test", SOA).await.response_code,
        ResponseCode::Refused
    );
    eventually("the old port is let go", async || {
        UdpSocket::bind(&old.0).await.ok()
    })
    .await;

    let taken = UdpSocket::bind(free_address()).await.unwrap();
    cluster.edit(&edited.replace("$moved.dns", &taken.local_addr().unwrap().to_string()));
    has_problem(&cluster, "cannot listen").await;
    assert_eq!(new.answers("example.org", SOA).await.len(), 1);

    cluster.edit(&edited.replace("ttl: 1m", "geoip: ./site/page.txt"));
    has_problem(&cluster, "not a MaxMind database").await;
    assert_eq!(new.answers("example.org", SOA).await.len(), 1);
    cluster.stop("solo").await.success();
    cluster.restart("solo").await;
    has_problem(&cluster, "not a MaxMind database").await;
    assert_eq!(new.answers("example.org", SOA).await.len(), 1);
}

#[tokio::test]
async fn flags_stand_in_for_the_files_addresses() {
    let bare = WORLD.replace(
        ", web: $solo.web, dns: $solo.dns, public: [203.0.113.1, '2001:db8::1']",
        "",
    );
    let (mut cluster, server) = (Cluster::new(&bare), Server(free_address()));
    cluster.spawn("solo", &["--dns", &server.0, "--web", &free_address()]);
    server
        .until("www.example.org", "0.0.0.0/0", &["127.0.0.1"])
        .await;
    assert_eq!(server.answers("wt.test", NS).await, ["solo.ns.wt.test."]);
}

#[tokio::test]
async fn the_demo_answers() {
    let (server, temporary) = (Server(free_address()), tempfile::TempDir::new().unwrap());
    let mut demo = command(&["demo", "--api", &free_address(), "--dns", &server.0]);
    let mut demo = Process::spawn(demo.env("TMPDIR", temporary.path()));
    demo.prints("printer.service.worldtree.internal SRV").await;
    assert_eq!(
        server
            .answers("printer.service.worldtree.internal", RecordType::SRV)
            .await
            .len(),
        1
    );
    server
        .until("demo.localhost", "0.0.0.0/0", &["127.0.0.1"])
        .await;
}

const CITIES: [(&str, f64, f64); 6] = [
    ("london", 51.51, -0.13),
    ("stockholm", 59.33, 18.07),
    ("seattle", 47.61, -122.33),
    ("tokyo", 35.68, 139.69),
    ("singapore", 1.35, 103.82),
    ("sydney", -33.87, 151.21),
];

/// By the law of cosines, which the product does not use.
fn nearest_city(latitude: f64, longitude: f64) -> usize {
    let closeness = |city: usize| {
        let (a, b, apart) = (
            latitude.to_radians(),
            CITIES[city].1.to_radians(),
            (longitude - CITIES[city].2).to_radians(),
        );
        a.sin() * b.sin() + a.cos() * b.cos() * apart.cos()
    };
    (0..CITIES.len())
        .max_by(|a, b| closeness(*a).total_cmp(&closeness(*b)))
        .unwrap()
}

/// The source of the database writes IPv4 networks as `::a.b.c.d/120`.
fn network(text: &str) -> IpNet {
    match text
        .strip_prefix("::")
        .and_then(|text| text.split_once('/'))
        .filter(|(address, _)| address.contains('.'))
    {
        Some((address, length)) => {
            IpNet::new(address.parse().unwrap(), length.parse::<u8>().unwrap() - 96).unwrap()
        }
        None => text.parse().unwrap(),
    }
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
async fn a_maxmind_database_places_clients_at_the_nearest_leaves() {
    let folder = PathBuf::from(std::env::var_os("WORLDTREE_TEST_DATA").unwrap()).join("geoip");
    let leaves = CITIES
        .map(|(name, latitude, longitude)| format!("{name}: {{at: [{latitude}, {longitude}]}}"))
        .join(", ");
    let topology = format!(
        "version: 1\nhosts: {{solo: {{api: $solo.api, dns: $solo.dns}}}}\nsecurity: {{trusted_proxies: [127.0.0.1/32]}}\n\
         tree: {{world: {{children: {{nowhere: {{}}, office: {{networks: [81.2.69.176/28]}}, {leaves}}}}}}}\n\
         dns: {{zone: wt.test, geoip: {:?}}}",
        folder.join("GeoIP2-City-Test.mmdb")
    );
    let cluster = start(&topology, &["solo"]).await;
    for (index, leaf) in CITIES
        .iter()
        .map(|city| city.0)
        .chain(["nowhere", "office"])
        .enumerate()
    {
        insert(&cluster, "web", leaf, &format!("10.0.0.{index}")).await;
    }
    let server = Server::of(&cluster, "solo");
    let place = async |subnet: &str| {
        let reply = server
            .udp(&from_subnet(question("web.service.wt.test", A), subnet))
            .await;
        (data(&reply.answers).concat(), scope(&reply))
    };
    let source: Vec<serde_json::Map<String, serde_json::Value>> =
        serde_json::from_slice(&std::fs::read(folder.join("GeoIP2-City-Test.json")).unwrap())
            .unwrap();
    assert!(source.len() > 200);
    for (text, record) in source.iter().flatten() {
        let degrees = |key: &str| record["location"][key].as_f64();
        let city = degrees("latitude")
            .zip(degrees("longitude"))
            .map_or(6, |(latitude, longitude)| nearest_city(latitude, longitude));
        assert_eq!(
            place(&network(text).trunc().to_string()).await.0,
            format!("10.0.0.{city}"),
            "{text}"
        );
    }
    // `networks` comes first, and cuts the database's 81.2.69.160/27 in two.
    assert_eq!(place("81.2.69.177/32").await, ("10.0.0.7".into(), 28));
    assert_eq!(place("81.2.69.161/32").await, ("10.0.0.0".into(), 28));
    assert_eq!(place("214.78.121.0/24").await, ("10.0.0.2".into(), 22));

    let lookup = cluster
        .api("solo")
        .request(reqwest::Method::GET, "/api/v1/objects/web")
        .header("x-forwarded-for", "89.160.20.112");
    assert_eq!(
        crate::server::addresses(&lookup.send().await.unwrap().json().await.unwrap()),
        ["10.0.0.1"]
    );
}
