//! `dns.allow` and `dns.public`. The tests ask from 127.0.0.1, which they leave out of `dns.allow`.

use super::*;

async fn outside(more: &str) -> (Cluster, Server) {
    let keys = format!("zone: wt.test, allow: [192.0.2.0/24, 127.0.0.2]{more}");
    let cluster = start(&WORLD.replace("zone: wt.test", &keys), &["solo"]).await;
    for handle in ["db", "web", "admin.web"] {
        insert(&cluster, handle, "london", "10.0.0.1:80").await;
    }
    let server = Server::of(&cluster, "solo");
    server
        .until("www.example.org", "0.0.0.0/0", &["203.0.113.1"])
        .await;
    (cluster, server)
}

/// Over UDP and TCP, and with a Client Subnet that `dns.allow` does list.
async fn assert_refused(server: &Server, names: &str) {
    for name in names.split_whitespace() {
        for kind in [RecordType::A, RecordType::SRV, RecordType::ANY] {
            let plain = question(&format!("{name}.wt.test"), kind);
            let questions = [from_subnet(plain.clone(), "192.0.2.0/24"), plain];
            let mut replies = server.tcp(&questions).await;
            replies.push(server.udp(&questions[0]).await);
            for reply in replies {
                assert_eq!(reply.response_code, ResponseCode::Refused, "{reply}");
                assert_eq!(reply.all_sections().count(), 0, "{reply}");
            }
        }
    }
}

#[tokio::test]
async fn an_outsider_is_refused_whether_a_service_exists_or_not_and_still_finds_sites() {
    let (_cluster, server) = outside("").await;
    let names = "db.service DB.Service none.service _db._tcp.service v1.db.service db.service.london \
                 db.service.london.dc db.service.atlantis service london atlantis 0a000001.addr";
    assert_refused(&server, names).await;
    for name in [
        "shop.test",
        "www.example.org.site.wt.test",
        "tokyo.www.example.org",
        "solo.ns.wt.test",
    ] {
        assert_eq!(server.answers(name, RecordType::A).await.len(), 1, "{name}");
    }
    for kind in [RecordType::SOA, RecordType::NS] {
        assert_eq!(server.answers("wt.test", kind).await.len(), 1);
    }
    assert!(
        server
            .answers("org.site.wt.test", RecordType::A)
            .await
            .is_empty()
    );
    for name in ["none.www.example.org", "none.site.wt.test"] {
        let reply = server.ask(name, RecordType::A).await;
        assert_eq!(reply.response_code, ResponseCode::NXDomain, "{name}");
    }

    let insider = UdpSocket::bind("127.0.0.2:0").await.unwrap();
    let asked = question("db.service.wt.test", RecordType::A)
        .to_vec()
        .unwrap();
    insider.send_to(&asked, &server.0).await.unwrap();
    let (reply, _) = receive(&insider, PATIENCE).await.unwrap();
    assert_eq!(data(&reply.answers), ["10.0.0.1"]);
}

#[tokio::test]
async fn a_public_handle_is_open_with_all_that_a_resolver_asks_on_the_way() {
    let (_cluster, server) = outside(", public: [web, 'cdn-*']").await;
    for name in ["web.service", "web.service.london", "0a000001.addr"] {
        let found = server
            .answers(&format!("{name}.wt.test"), RecordType::A)
            .await;
        assert_eq!(found, ["10.0.0.1"], "{name}");
    }
    let srv = server
        .answers("_web._tcp.service.wt.test", RecordType::SRV)
        .await;
    assert_eq!(srv, ["1 1 80 0a000001.addr.wt.test."]);
    for name in ["service", "_tcp.service", "london", "addr"] {
        let found = server
            .answers(&format!("{name}.wt.test"), RecordType::A)
            .await;
        assert!(found.is_empty(), "{name}");
    }
    // To an outsider, `admin.web` can only be a tag of `web`.
    for name in ["cdn-7.service.wt.test", "admin.web.service.wt.test"] {
        let reply = server.ask(name, RecordType::A).await;
        assert_eq!(reply.response_code, ResponseCode::NXDomain, "{name}");
    }
    assert_refused(
        &server,
        "db.service none.service web.db.service _db._web.service",
    )
    .await;
}
