//! What each name answers.

use hickory_proto::op::ResponseCode::{NXDomain, NoError, Refused};
use hickory_proto::rr::RData;
use hickory_proto::rr::RecordType::{A, AAAA, ANY, HTTPS, NS, SOA, SRV, TXT};

use super::*;

#[tokio::test]
async fn a_service_is_the_addresses_of_the_nearest_leaf_that_has_any() {
    let (cluster, server) = solo().await;
    for (leaf, address) in [
        ("paris", "10.0.0.1:80"),
        ("paris", "10.0.0.1:81"),
        ("paris", "https://10.0.0.2/x"),
        ("tokyo", "10.0.0.3"),
        ("london", "room 7"),
    ] {
        insert(&cluster, "Web", leaf, address).await;
    }
    assert_eq!(
        server.answers("wEB.Service.wt.TEST", A).await,
        ["10.0.0.1", "10.0.0.2"]
    );
    assert_eq!(
        server.answers("web.service.tokyo.wt.test", A).await,
        ["10.0.0.3"]
    );
    let services = [
        "1 1 443 0a000002.addr.wt.test.",
        "1 1 80 0a000001.addr.wt.test.",
        "1 1 81 0a000001.addr.wt.test.",
    ];
    for name in [
        "web.service.wt.test",
        "_web._tcp.service.wt.test",
        "_web._tcp.service.paris.wt.test",
    ] {
        assert_eq!(server.answers(name, SRV).await, services);
    }
    for (name, subnet, address, wanted) in [
        ("web.service.wt.test", "198.51.100.128/25", "10.0.0.3", 24),
        ("web.service.wt.test", "2001:db8:1:200::/56", "10.0.0.1", 48),
        ("web.service.wt.test", "10.1.2.0/24", "10.0.0.1", 1),
        ("web.service.wt.test", "0.0.0.0/0", "10.0.0.1", 0),
        ("web.service.tokyo.wt.test", "192.0.2.0/24", "10.0.0.3", 0),
    ] {
        let reply = server.udp(&from_subnet(question(name, A), subnet)).await;
        assert_eq!(
            (
                &*data(&reply.answers)[0],
                scope(&reply),
                reply.answers[0].ttl
            ),
            (address, wanted, 5),
            "{subnet}"
        );
    }
    let mut firsts = BTreeSet::new();
    for _ in 0..60 {
        firsts.insert(
            server.ask("web.service.paris.wt.test", A).await.answers[0]
                .data
                .to_string(),
        );
    }
    assert_eq!(firsts.len(), 2);

    assert_eq!(
        cluster
            .api("solo")
            .delete("web", "tokyo", "10.0.0.3")
            .await
            .0,
        204
    );
    assert_eq!(
        server.answers("web.service.tokyo.wt.test", A).await,
        ["10.0.0.1", "10.0.0.2"]
    );
}

#[tokio::test]
async fn the_targets_of_srv_records_resolve_to_their_addresses() {
    let (cluster, server) = solo().await;
    insert(&cluster, "printer", "london", "192.0.2.10:515").await;
    insert(&cluster, "printer", "london", "[2001:db8::1]:515").await;
    let (reply, mut resolved) = (server.ask("printer.service.wt.test", SRV).await, Vec::new());
    for record in &reply.answers {
        let RData::SRV(srv) = &record.data else {
            panic!("{reply}")
        };
        let target = srv.target.to_ascii();
        let found = [
            server.answers(&target, A).await,
            server.answers(&target, AAAA).await,
        ]
        .concat();
        let glue = reply
            .additionals
            .iter()
            .find(|glue| glue.name == srv.target)
            .unwrap();
        assert_eq!((srv.port, &found), (515, &vec![glue.data.to_string()]));
        resolved.extend(found);
    }
    resolved.sort();
    assert_eq!(resolved, ["192.0.2.10", "2001:db8::1"]);

    insert(&cluster, "db", "london", "postgres://DB.example.net:5432").await;
    assert_eq!(
        server.answers("_db._tcp.service.wt.test", SRV).await,
        ["1 1 5432 db.example.net."]
    );
    assert_eq!(
        server.answers("db.service.wt.test", A).await,
        ["db.example.net."]
    );
}

#[tokio::test]
async fn a_handle_resolves_or_its_insert_says_that_it_cannot() {
    let (cluster, server) = solo().await;
    let api = cluster.api("solo");
    let labels = |count| vec!["x".repeat(60); count].join(".");
    for handle in [
        "api.v2",
        "a_b",
        "küche",
        "a.service",
        &"x".repeat(63),
        &labels(3),
    ] {
        let (_, answer) = api.insert(handle, "london", "10.0.0.1:80").await;
        assert!(answer["warning"].is_null(), "{answer}");
        assert_eq!(
            server
                .answers(&format!("{handle}.service.wt.test"), A)
                .await,
            ["10.0.0.1"]
        );
    }
    for (handle, reason) in [
        (&*"x".repeat(64), "63 bytes"),
        (&*labels(4), "253 bytes"),
        ("a..b", "two in a row"),
        ("a.", "one end"),
        ("_a._tcp", "another meaning"),
    ] {
        let (status, answer) = api.insert(handle, "london", "10.0.0.1:80").await;
        let warning = answer["warning"].as_str().unwrap();
        assert!(
            status == 200 && warning.starts_with("DNS cannot reach") && warning.contains(reason),
            "{answer}"
        );
    }
    let inserted = api.run(&["insert", "a..b", "10.0.0.2:80", "--in", "paris"]);
    assert!(
        inserted.status == Some(0) && inserted.stderr.contains("DNS cannot reach"),
        "{inserted:?}"
    );
}

#[tokio::test]
async fn each_zone_can_be_delegated_and_denies_only_what_is_not_there() {
    let (cluster, server) = solo().await;
    insert(&cluster, "web", "paris", "10.0.0.1:80").await;
    let soa = server.answers("wt.test", SOA).await;
    assert!(
        soa[0].starts_with(r"solo.ns.wt.test. dns\.admin.example.org. ") && soa[0].ends_with(" 5"),
        "{soa:?}"
    );
    for zone in ["wt.test", "www.example.org", "shop.test"] {
        assert_eq!(
            (
                server.answers(zone, SOA).await,
                server.answers(zone, ANY).await
            ),
            (soa.clone(), soa.clone())
        );
        assert_eq!(server.answers(zone, NS).await, ["solo.ns.wt.test."]);
    }
    assert_eq!(server.answers("solo.ns.wt.test", A).await, ["127.0.0.1"]);
    for name in [
        "www.example.org",
        "shop.test",
        "www.example.org.site.wt.test",
        "tokyo.www.example.org",
    ] {
        assert_eq!(
            [
                server.answers(name, A).await,
                server.answers(name, AAAA).await
            ]
            .concat(),
            ["203.0.113.1", "2001:db8::1"]
        );
    }
    for (name, kind, code, zone) in [
        ("wt.test", A, NoError, "wt.test."),
        ("service.wt.test", A, NoError, "wt.test."),
        ("_tcp.service.wt.test", A, NoError, "wt.test."),
        ("paris.wt.test", NS, NoError, "wt.test."),
        ("service.paris.wt.test", SOA, NoError, "wt.test."),
        ("example.org.site.wt.test", A, NoError, "wt.test."),
        ("addr.wt.test", A, NoError, "wt.test."),
        ("web.service.wt.test", AAAA, NoError, "wt.test."),
        ("web.service.wt.test", TXT, NoError, "wt.test."),
        ("_web._tcp.service.wt.test", A, NoError, "wt.test."),
        ("www.example.org", HTTPS, NoError, "www.example.org."),
        ("absent.service.wt.test", A, NXDomain, "wt.test."),
        ("absent.service.wt.test", TXT, NXDomain, "wt.test."),
        ("web.service.oslo.wt.test", A, NXDomain, "wt.test."),
        ("+a000001.addr.wt.test", A, NXDomain, "wt.test."),
        ("paris.www.example.org", A, NXDomain, "www.example.org."),
    ] {
        let reply = server
            .udp(&from_subnet(question(name, kind), "192.0.2.0/24"))
            .await;
        let depends_on_leaf = code == NoError && name.contains("web");
        assert_eq!(
            scope(&reply),
            if depends_on_leaf { 24 } else { 0 },
            "{name}"
        );
        assert!(reply.authoritative && reply.answers.is_empty(), "{reply}");
        assert_eq!(
            (reply.response_code, data(&reply.authorities)),
            (code, soa.clone()),
            "{name}"
        );
        assert_eq!(
            (
                &*reply.authorities[0].name.to_ascii(),
                reply.authorities[0].ttl
            ),
            (zone, 5)
        );
    }
    for name in ["example.org", "test", "other.test", "xwt.test"] {
        let mut question = question(name, A);
        question.metadata.recursion_desired = true;
        let reply = server.udp(&question).await;
        assert!(
            reply.response_code == Refused && !reply.authoritative && !reply.recursion_available,
            "{reply}"
        );
    }
}
