//! A site's `records`.

use worldtree_topology::{DnsRecord, Topology};

use crate::file;
use crate::mistakes::refused;

fn with(records: &str) -> String {
    let sites = format!(
        "sites:
  shop.a.org: {{primary: rome, root: x}}
  www.a.org: {{primary: rome, root: x, aliases: [a.org], records: [{records}]}}
dns: {{zone: wt.a.org, nameservers: [ns1.a.org]}}"
    );
    file("{rome}") + &sites
}

fn read(records: &str) -> Vec<DnsRecord> {
    let topology = Topology::parse(&with(records)).unwrap_or_else(|error| panic!("{error}"));
    topology.site("a.org").unwrap().records.clone()
}

#[test]
fn a_relative_name_applies_under_each_name_of_the_site_and_an_absolute_one_once() {
    let records =
        read("'@ MX 10 mail', 'Old.A.org. 1h IN CNAME @', 'old.a.org. in 1h cname a.org.'");
    let seen = records
        .iter()
        .map(|record| (&*record.name, record.kind, record.ttl, &*record.data));
    let expected: [(_, _, _, &[u8]); 3] = [
        ("www.a.org", 15, 300, b"\0\x0a\x04mail\x03www\x01a\x03org\0"),
        ("a.org", 15, 300, b"\0\x0a\x04mail\x01a\x03org\0"),
        ("old.a.org", 5, 3600, b"\x01a\x03org\0"),
    ];
    assert_eq!(Vec::from_iter(seen), expected);
}

#[test]
fn a_text_is_kept_byte_for_byte_however_it_is_written() {
    let long = "k".repeat(300);
    for (written, expected) in [
        (
            r#""a; (b) \"c\" \\ é""#,
            "\x0fa; (b) \"c\" \\ é".as_bytes().to_vec(),
        ),
        (r#"( "a" "b" )"#, b"\x01a\x01b".to_vec()),
        (r#""""#, vec![0]),
        ("@token=1", b"\x08@token=1".to_vec()),
        (
            &format!("\"{long}\""),
            [&[255][..], &[b'k'; 255], &[45], &[b'k'; 45]].concat(),
        ),
    ] {
        assert_eq!(
            *read(&format!("'a.org. TXT {written}'"))[0].data,
            expected,
            "{written}"
        );
    }
}

#[test]
fn a_record_that_is_wrong_or_ambiguous_is_refused_at_its_place() {
    for (records, expected) in [
        ("»'$INCLUDE /etc/hostname'", "directives"),
        (r#"»"x A 192.0.2.1\n$INCLUDE /etc/hostname""#, "one line"),
        ("»'MX 10 mail.b.net.'", "NAME [TTL] TYPE DATA"),
        ("»'x NS ns.b.net.'", "one of the types"),
        ("»'x CH TXT a'", "one of the types"),
        ("»'a.*.b A 192.0.2.1'", "is not a name"),
        ("»'x A 192.0.2'", "no record as in"),
        ("»'x 1y A 192.0.2.1'", "no record as in"),
        ("»'x 4000000000 A 192.0.2.1'", "a TTL is at most"),
        ("»'x A 192.0.2.1 192.0.2.2'", "expected data as in"),
        ("»'@ MX mail.b.net.'", "expected data as in"),
        ("»'@ MX 10 192.0.2.1'", "not a DNS name"),
        ("»'@ MX 10 mail.b.net'", "no final dot"),
        ("»'mail.a.org A 192.0.2.1'", "write `mail.a.org.`"),
        ("»'@ TXT v=spf1 -all'", "double quotes"),
        ("»'_dmarc TXT v=DMARC1;p=none'", "begins a comment"),
        ("»'@ TXT “a”'", "typographic"),
        (r#"»'@ TXT "a'"#, "closing double quote"),
        (r#"»'@ TXT "\059"'"#, "the character itself"),
        ("»'@ A 192.0.2.1'", "a name of the site"),
        ("»'www CNAME b.net.'", "a name of the site"),
        ("»'rome AAAA ::1'", "one of the site's servers"),
        ("»'ns1 A 192.0.2.1'", "`dns.nameservers`"),
        ("»'x.shop TXT a'", "another site's name"),
        ("»'x.wt TXT a'", "`dns.zone`"),
        ("»'b.net. TXT a'", "neither the site's name"),
        ("'x TXT a', »'x CNAME b.net.'", "must stand alone"),
        ("'x CNAME b.net.', »'X.a.org. TXT a'", "must stand alone"),
        ("'x CNAME b.net.', »'x CNAME c.net.'", "must stand alone"),
    ] {
        refused(&with(records), expected);
    }
}

#[test]
fn records_have_limits() {
    let text = |bytes| format!("'a.org. TXT {}'", "k".repeat(bytes));
    // With its 12 bytes of head and a length for each of 235 strings, this makes 60,000.
    assert_eq!(read(&text(59_753)).len(), 1);
    refused(&with(&format!("»{}", text(59_754))), "limit of 60000 bytes");

    // The line that passes the limit is refused before it is expanded.
    let aliases: String = (0..50_000).map(|number| format!("n{number},")).collect();
    let site = format!(
        "sites: {{a.org: {{primary: rome, root: x, aliases: [{aliases}], records: ['@ TXT a', »'@ TXT b']}}}}"
    );
    refused(&(file("{rome}") + &site), "limit of 100000");
}
