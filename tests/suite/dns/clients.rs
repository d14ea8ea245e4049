//! Unmodified clients, from the search path: BIND's `dig`, and the resolver `unbound`.

use std::process::Command;

use super::*;
use crate::process::{Finished, Process, free_address};

/// What `dig` prints. It reads no `.digrc`, and asks this server alone.
fn dig(server: &Server, arguments: &str) -> String {
    let (address, port) = server.0.split_once(':').unwrap();
    let mut dig = Command::new("dig");
    dig.args([
        "-r",
        &format!("@{address}"),
        "-p",
        port,
        "+timeout=60",
        "+tries=1",
    ]);
    Finished::of(dig.args(arguments.split_whitespace())).success()
}

/// The name of a test in section 8 of RFC 8906; the options for `dig`; what its output must have, or after a `!` not have.
const RFC_8906: &[(&str, &str, &[&str])] = &[
    (
        "8.1.1",
        "+noedns soa",
        &[
            "NOERROR",
            "flags: qr aa;",
            "ANSWER: 1",
            "\tSOA\tsolo",
            "!OPT",
        ],
    ),
    (
        "8.1.2",
        "+noedns type1000",
        &["NOERROR", "flags: qr aa;", "ANSWER: 0", "!OPT"],
    ),
    (
        "8.1.3.1",
        "+noedns +cd soa",
        &["NOERROR", "flags: qr aa cd;", "ANSWER: 1", "!OPT"],
    ),
    (
        "8.1.3.2",
        "+noedns +ad soa",
        &["NOERROR", "flags: qr aa;", "ANSWER: 1", "!OPT"],
    ),
    (
        "8.1.3.3",
        "+noedns +zflag soa",
        &["NOERROR", "flags: qr aa;", "ANSWER: 1", "!MBZ", "!OPT"],
    ),
    (
        "8.1.3.4",
        "+noedns +rec soa",
        &["NOERROR", "flags: qr aa rd;", "ANSWER: 1", "!OPT"],
    ),
    (
        "8.1.4",
        "+noedns +opcode=15 +header-only",
        &[
            "opcode: RESERVED15, status: NOTIMP",
            "flags: qr; QUERY: 0, ANSWER: 0, AUTHORITY: 0, ADDITIONAL: 0",
        ],
    ),
    (
        "8.1.5",
        "+noedns +tcp soa",
        &["NOERROR", "flags: qr aa;", "ANSWER: 1", "(TCP)", "!OPT"],
    ),
    (
        "8.2.1",
        "+edns=0 soa",
        &[
            "NOERROR",
            "flags: qr aa;",
            "ANSWER: 1",
            "version: 0, flags:;",
        ],
    ),
    (
        "8.2.2",
        "+edns=1 soa",
        &["BADVERS", "flags: qr;", "ANSWER: 0", "version: 0, flags:;"],
    ),
    (
        "8.2.3",
        "+ednsopt=100 soa",
        &[
            "NOERROR",
            "flags: qr aa;",
            "ANSWER: 1",
            "version: 0",
            "!OPT=100",
        ],
    ),
    (
        "8.2.4",
        "+ednsflags=0x40 soa",
        &[
            "NOERROR",
            "flags: qr aa;",
            "ANSWER: 1",
            "version: 0",
            "!MBZ",
        ],
    ),
    (
        "8.2.5",
        "+edns=1 +ednsflags=0x40 soa",
        &["BADVERS", "flags: qr;", "ANSWER: 0", "version: 0", "!MBZ"],
    ),
    (
        "8.2.6",
        "+edns=1 +ednsopt=100 soa",
        &[
            "BADVERS",
            "flags: qr;",
            "ANSWER: 0",
            "version: 0",
            "!OPT=100",
        ],
    ),
    (
        "8.2.7",
        "+dnssec +bufsize=512 +ignore dnskey",
        &["NOERROR", "flags: qr aa;", "version: 0"],
    ),
    (
        "8.2.8",
        "+dnssec soa",
        &[
            "NOERROR",
            "flags: qr aa;",
            "ANSWER: 1",
            "version: 0, flags: do;",
        ],
    ),
    (
        "8.2.9",
        "+edns=1 +dnssec soa",
        &[
            "BADVERS",
            "flags: qr;",
            "ANSWER: 0",
            "version: 0, flags: do;",
        ],
    ),
    (
        "8.2.10",
        "+edns=0 +cookie +nsid +expire +subnet=0.0.0.0/0 soa",
        &[
            "NOERROR",
            "flags: qr aa;",
            "ANSWER: 1",
            "version: 0",
            "CLIENT-SUBNET: 0.0.0.0/0/0",
        ],
    ),
];

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn the_tests_of_rfc_8906_pass() {
    let (_cluster, server) = solo().await;
    for zone in ["wt.test", "www.example.org"] {
        for (section, options, expectations) in RFC_8906 {
            let output = dig(
                &server,
                &format!("+nocmd +noad +norec +nocookie +noednsneg {options} {zone}"),
            );
            for expected in expectations.iter().chain(&["!malformed", "!extra bytes"]) {
                let text = expected.trim_start_matches('!');
                assert_eq!(
                    output.contains(text),
                    text == *expected,
                    "{section}, {expected}:\n{output}"
                );
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn dig_finds_services_and_falls_back_to_tcp() {
    let (cluster, server) = solo().await;
    insert(&cluster, "web", "london", "10.0.0.1:80").await;
    insert(&cluster, "web", "tokyo", "10.0.0.2:80").await;
    insert_many(&cluster, "many", 100).await;
    assert_eq!(dig(&server, "+short web.service.wt.test"), "10.0.0.1\n");
    let far = dig(&server, "+subnet=198.51.100.7/32 web.service.wt.test");
    assert!(
        far.contains("\t10.0.0.2\n") && far.contains("198.51.100.7/32/24"),
        "{far}"
    );
    let long = dig(&server, "many.service.wt.test srv");
    assert!(
        long.contains("retrying in TCP") && long.contains("ANSWER: 100,"),
        "{long}"
    );
}

/// It can reach loopback alone: it sends from there, and answers for every other zone by refusing.
fn unbound_settings(own: &Server, authority: &Server) -> String {
    let (own, authority) = (own.0.replace(':', "@"), authority.0.replace(':', "@"));
    let zones = ["wt.test.", "www.example.org."];
    let open = zones
        .map(|zone| format!("  local-zone: \"{zone}\" transparent\n"))
        .concat();
    let stubs = [".", zones[0], zones[1]]
        .map(|zone| {
            format!("stub-zone:\n  name: \"{zone}\"\n  stub-addr: {authority}\n  stub-prime: no\n")
        })
        .concat();
    format!(
        r#"server:
  interface: {own}
  outgoing-interface: 127.0.0.1
  do-ip6: no
  do-not-query-localhost: no
  username: ""
  chroot: ""
  directory: ""
  pidfile: ""
  use-syslog: no
  verbosity: 1
  module-config: "iterator"
  qname-minimisation: yes
  qname-minimisation-strict: yes
  use-caps-for-id: yes
  infra-cache-min-rtt: 5000
  unknown-server-time-limit: 5000
  local-zone: "." refuse
{open}{stubs}"#
    )
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn unbound_resolves_sites_and_services_with_strict_qname_minimisation() {
    let cluster = start(&records::world_with_records(), &["solo"]).await;
    let server = Server::of(&cluster, "solo");
    server
        .until("www.example.org", "0.0.0.0/0", &["203.0.113.1"])
        .await;
    insert(&cluster, "printer", "paris", "192.0.2.10:515").await;
    insert(&cluster, "api.v2", "paris", "192.0.2.11:80").await;
    insert_many(&cluster, "many", 100).await;
    let (resolver, file) = (
        Server(free_address()),
        cluster.folder().join("unbound.conf"),
    );
    std::fs::write(&file, unbound_settings(&resolver, &server)).unwrap();
    let search_path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
    let mut unbound = Process::spawn(
        Command::new("unbound")
            .env("PATH", search_path)
            .args(["-d", "-c"])
            .arg(file),
    );
    unbound.prints("start of service").await;

    for (question, answer) in [
        ("www.example.org", "203.0.113.1"),
        ("www.example.org aaaa", "2001:db8::1"),
        ("tokyo.www.example.org", "203.0.113.1"),
        ("www.example.org.site.wt.test", "203.0.113.1"),
        ("printer.service.wt.test", "192.0.2.10"),
        ("printer.service.tokyo.wt.test", "192.0.2.10"),
        (
            "_printer._tcp.service.wt.test srv",
            "1 1 515 c000020a.addr.wt.test.",
        ),
        ("c000020a.addr.wt.test", "192.0.2.10"),
        (r"api\.v2.service.wt.test", "192.0.2.11"),
        ("wt.test ns", "solo.ns.wt.test."),
        ("www.example.org mx", "10 mail.example.net."),
        ("www.example.org caa", r#"0 issue "letsencrypt.org""#),
        ("www.example.org https", r#"1 . alpn="h2,h3" port=8443"#),
        ("_dmarc.www.example.org txt", r#""v=dmarc1; p=reject""#),
        ("_sip._tcp.www.example.org srv", "0 5 5060 sip.example.net."),
        ("old.www.example.org", "www.example.org.\n203.0.113.1"),
        ("a.b.preview.www.example.org", "192.0.2.80"),
    ] {
        assert_eq!(
            dig(&resolver, &format!("+short {question}"))
                .trim()
                .to_ascii_lowercase(),
            answer,
            "{question}"
        );
    }
    assert_eq!(
        dig(&resolver, "+short many.service.wt.test")
            .lines()
            .count(),
        100
    );
    assert!(dig(&resolver, "absent.service.wt.test").contains("status: NXDOMAIN"));
    assert!(dig(&resolver, "printer.service.wt.test aaaa").contains("status: NOERROR"));
}
