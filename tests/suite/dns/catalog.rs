//! What Consul's registrations add to DNS: tags, weights and datacenters.

use reqwest::Method;
use serde_json::{Value, json};

use super::*;

async fn register(cluster: &Cluster, leaf: &str, address: &str, mut service: Value) {
    (service["ID"], service["Address"], service["Port"]) =
        (address.into(), address.into(), 80.into());
    let path = format!("/v1/agent/service/register?dc={leaf}");
    let (status, answer) = cluster
        .api("solo")
        .call(Method::PUT, &path, Some(service))
        .await;
    assert_eq!(status, 200, "{answer}");
}

/// The IPv4 addresses that each name gives, also through its SRV records. None means NXDOMAIN.
async fn assert_names(server: &Server, names: &[(&str, &[&str])]) {
    for (name, expected) in names {
        let kind = if name.starts_with('_') {
            RecordType::SRV
        } else {
            RecordType::A
        };
        let reply = server.ask(&format!("{name}.wt.test"), kind).await;
        let records = if kind == RecordType::SRV {
            &reply.additionals
        } else {
            &reply.answers
        };
        assert_eq!(data(records), *expected, "{name}");
        assert_eq!(
            reply.response_code == ResponseCode::NXDomain,
            expected.is_empty(),
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_tag_picks_the_nearest_live_addresses_that_have_it() {
    let (cluster, server) = solo().await;
    let failing = json!({"Name": "db", "Tags": ["primary"], "Check": {"TTL": "1h"}});
    register(&cluster, "london", "10.0.0.1", failing).await;
    for (leaf, address, name, tags) in [
        ("london", "10.0.0.2", "db", ["replica", "v1.2"]),
        ("london", "10.0.0.3", "db", ["replica", "udp"]),
        ("paris", "10.0.0.4", "db", ["Primary", "v1"]),
        ("tokyo", "10.0.0.5", "db", ["primary", "v1"]),
        ("london", "10.0.0.6", "api.v2", ["blue", "v1"]),
    ] {
        register(&cluster, leaf, address, json!({"Name": name, "Tags": tags})).await;
    }
    insert(&cluster, "v1.db", "tokyo", "10.0.0.7").await;
    let names: &[(&str, &[&str])] = &[
        ("primary.db.service", &["10.0.0.4"]),
        ("_db._primary.service", &["10.0.0.4"]),
        ("primary.db.service.tokyo", &["10.0.0.5"]),
        ("primary.db.service.london", &[]),
        ("replica.db.service", &["10.0.0.2", "10.0.0.3"]),
        ("v1.2.db.service", &["10.0.0.2"]),
        ("blue.api.v2.service", &["10.0.0.6"]),
        ("v1.db.service", &["10.0.0.7"]),
        ("_db._tcp.service", &["10.0.0.2", "10.0.0.3"]),
        ("_db._udp.service", &["10.0.0.3"]),
        ("tcp.db.service", &[]),
        ("none.db.service", &[]),
    ];
    assert_names(&server, names).await;
}

#[tokio::test]
async fn srv_records_have_the_weights_of_their_present_health() {
    let (cluster, server) = solo().await;
    for (address, passing, status) in [
        ("10.0.0.1", 99, "passing"),
        ("10.0.0.2", 1, "passing"),
        ("10.0.0.3", 50, "warning"),
        ("10.0.0.4", 70_000, "passing"),
    ] {
        let (weights, check) = (
            json!({"Passing": passing, "Warning": 7}),
            json!({"TTL": "1h", "Status": status}),
        );
        register(
            &cluster,
            "paris",
            address,
            json!({"Name": "web", "Weights": weights, "Check": check}),
        )
        .await;
    }
    for name in ["_web._tcp.service.wt.test", "web.service.wt.test"] {
        let expected = [(1, 2), (65_535, 4), (7, 3), (99, 1)]
            .map(|(weight, host)| format!("1 {weight} 80 0a00000{host}.addr.wt.test."));
        assert_eq!(server.answers(name, RecordType::SRV).await, expected);
    }
}

#[tokio::test]
async fn a_datacenter_in_the_name_gives_no_registration_of_another() {
    let (cluster, server) = solo().await;
    register(&cluster, "london", "10.0.0.1", json!({"Name": "db"})).await;
    insert(&cluster, "printer", "london", "10.0.0.2:80").await;
    let names: &[(&str, &[&str])] = &[
        ("db.service.london", &["10.0.0.1"]),
        ("db.service.london.dc", &["10.0.0.1"]),
        ("db.service.tokyo", &[]),
        ("_db._tcp.service.tokyo", &[]),
        ("db.service.tokyo.dc", &[]),
        ("printer.service.tokyo", &["10.0.0.2"]),
        ("printer.service.tokyo.dc", &[]),
    ];
    assert_names(&server, names).await;
}

#[tokio::test]
async fn no_data_for_one_leaf_has_the_scope_of_that_leaf() {
    let (cluster, server) = solo().await;
    insert(&cluster, "web", "paris", "[2001:db8::5]:80").await;
    insert(&cluster, "web", "tokyo", "10.0.0.1:80").await;
    let asked = |name| from_subnet(question(name, RecordType::A), "192.0.2.0/24");
    let reply = server.udp(&asked("web.service.wt.test")).await;
    assert_eq!(
        (reply.response_code, reply.answers.len(), scope(&reply)),
        (ResponseCode::NoError, 0, 24)
    );
    let reply = server.udp(&asked("none.service.wt.test")).await;
    assert_eq!(
        (reply.response_code, scope(&reply)),
        (ResponseCode::NXDomain, 0)
    );
}
