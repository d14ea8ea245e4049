//! A site's `records`.

use super::*;

const LINES: &str = r#"
      - "@ 1h MX 10 mail.example.net."
      - "shop.test. 2h MX 20 backup"
      - '_dmarc TXT "v=DMARC1; p=reject"'
      - '@ CAA 0 issue "letsencrypt.org"'
      - '@ HTTPS 1 . port=8443 alpn="h2,h3"'
      - "_sip._tcp SRV 0 5 5060 sip.example.net."
      - "backup A 192.0.2.25"
      - "backup AAAA 2001:db8::25"
      - "old CNAME @"
      - "*.preview A 192.0.2.80"
      - "own.x.preview TXT here"
"#;

/// [`WORLD`] with those lines, and a key that fits no datagram.
pub fn world_with_records() -> String {
    let key = format!("      - 'k._domainkey TXT \"{}\"'\n", "k".repeat(2000));
    let site = format!(
        "sites:\n  www.example.org:\n    primary: london\n    root: ./site\n    aliases: [shop.test]\n    secondaries: {{tokyo: {{}}}}\n    records:{LINES}{key}"
    );
    let (before, rest) = WORLD.split_once("sites:\n").unwrap();
    format!("{before}{site}{}", rest.split_once('\n').unwrap().1)
}

#[tokio::test]
async fn an_edit_adds_records_beside_those_that_a_site_has_anyway() {
    use RecordType::*;
    let (mut cluster, server) = solo().await;
    cluster.edit(&world_with_records());
    server
        .until("backup.shop.test", "0.0.0.0/0", &["192.0.2.25"])
        .await;
    for (name, kind, expected) in [
        ("www.example.org", MX, &["10 mail.example.net."][..]),
        (
            "SHOP.test",
            MX,
            &["10 mail.example.net.", "20 backup.shop.test."],
        ),
        ("shop.test", A, &["203.0.113.1"]),
        ("shop.test", TXT, &[]),
        ("_dmarc.shop.test", TXT, &["v=DMARC1; p=reject"]),
        ("backup.www.example.org", AAAA, &["2001:db8::25"]),
        ("old.shop.test", A, &["shop.test."]),
        ("old.shop.test", MX, &["shop.test."]),
        // Names that exist only for those below them.
        ("_tcp.shop.test", SRV, &[]),
        ("preview.shop.test", A, &[]),
        ("x.preview.shop.test", A, &[]),
        ("a.b.preview.shop.test", A, &["192.0.2.80"]),
        ("a.preview.shop.test", AAAA, &[]),
        ("own.x.preview.shop.test", A, &[]),
    ] {
        assert_eq!(server.answers(name, kind).await, expected, "{name} {kind}");
    }
    for missing in ["other.shop.test", "other.x.preview.shop.test"] {
        assert_eq!(
            server.ask(missing, A).await.response_code,
            ResponseCode::NXDomain
        );
    }
    for (kind, ttl) in [(MX, 3600), (CAA, 300), (A, 5), (ANY, 5)] {
        let answers = server.ask("shop.test", kind).await.answers;
        assert!(
            !answers.is_empty() && answers.iter().all(|record| record.ttl == ttl),
            "{answers:?}"
        );
    }
    let key = question("k._domainkey.shop.test", TXT);
    assert!(server.udp(&key).await.truncation);
    assert_eq!(
        data(&server.tcp(&[key]).await[0].answers),
        ["k".repeat(2000)]
    );
}
