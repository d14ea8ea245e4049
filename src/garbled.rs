//! Seeded damage to the files that users bring: each gives a sound value or an error.

#[path = "../tests/suite/damage.rs"]
mod damage;

use bytes::Bytes;
use futures::FutureExt;
use worldtree_policies::{AccessLog, Replay, ReplayOptions};
use worldtree_registry::{Stamp, read_tuples, write_tupleset};
use worldtree_topology::{Distances, Topology, yaml};

use crate::cli::replay::moves::Trace;
use crate::security::tokens;
use crate::table::text;
use damage::damaged;

/// Runs `accepts` on damaged samples. It must not panic, must accept the samples themselves, and must
/// both accept and refuse some of the rest: otherwise the damage shows nothing.
pub(crate) fn withstands(samples: &[&[u8]], rounds: usize, accepts: impl Fn(&[u8]) -> bool) {
    let judge = |input: &[u8]| {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| accepts(input)))
            .unwrap_or_else(|_| panic!("the input was b\"{}\"", input.escape_ascii()))
    };
    for sample in samples {
        assert!(judge(sample), "{}", sample.escape_ascii());
    }
    let inputs = damaged(samples, rounds);
    let accepted = inputs.iter().filter(|input| judge(input)).count();
    println!("accepted {accepted} of {}", inputs.len());
    assert!(0 < accepted && accepted < inputs.len());
}

fn topology() -> Topology {
    Topology::parse(include_str!("../docs/every-key.yaml")).unwrap()
}

/// `publish` reads a file and sends it as XML, so what is accepted must survive that.
fn is_tuple_set(body: &[u8], content_type: Option<&str>) -> bool {
    let Ok(tuples) = read_tuples(&Bytes::copy_from_slice(body), content_type) else {
        return false;
    };
    for tuple in &tuples {
        tuple.expiry(Stamp(1 << 40));
    }
    let sent = write_tupleset(&tuples).unwrap();
    let arrived = read_tuples(&sent.clone().into(), None).unwrap();
    assert_eq!(write_tupleset(&arrived).unwrap(), sent);
    true
}

#[test]
fn tuple_sets() {
    let xml = br#"<tupleset><tuple link="a:1" type="t" ctx="c" TS1="12.5" TS2="2030-01-31T12:00:00Z" TS3="+1h30m">
<content><p:s n="&#233;">x<!--c--></p:s></content><metadata type="application/json">[1]</metadata></tuple>
<tuple link="a:2"><content type="image/png" encoding="base64">AQI=</content></tuple></tupleset>"#;
    let json = br#"[{"link": "a:\u00e9", "TS1": 12.5, "TS3": "-5s", "content": {"n": [1.10]}, "metadata": "<m/>"},
{"link": "a:2", "content": "PGEvPg==", "content_type": "text/xml", "encoding": "base64", "metadata": "a\tb"}]"#;
    withstands(&[xml, json], 1500, |body| is_tuple_set(body, None));
    let parts = b"--b\r\nContent-Type: text/xml; charset=utf-8\r\n\r\n<tuple link='a:1'><content href='cid:p'/></tuple>\r\n\
--b\r\nContent-Type: text/plain\r\nContent-ID: <p>\r\nContent-Transfer-Encoding: base64\r\n\r\nAQI=\r\n--b--\r\n";
    let related = Some("multipart/related; boundary=b");
    withstands(&[parts], 1500, |body| is_tuple_set(body, related));
}

#[test]
fn traces() {
    let samples: [&[u8]; 4] = [
        b"time,op,handle,domain\n2015-01-31T08:00:00.5+01:00,move,a,lisbon\n2015-01-31 09:00Z,lookup,\"a\",madrid\n",
        b"A title\nOp;Time;Handle;Domain\nmove;31.01.2015 13:05;a;lisbon\n# note\nlookup;13/2/15 1:05 PM;a;madrid\n",
        b"time\top\thandle\tdomain\n31 Jan 2015 13:05 +0100\tmove\ta\tlisbon\nSat, Jan 31, 2015 1:05:09 pm GMT\tmove\ta\tbergen\n",
        b"time|op|handle|domain\n1422709500.25|move|a|lisbon\n1422709560|lookup|a|madrid\n",
    ];
    let topology = topology();
    withstands(&samples, 1500, |bytes| {
        text::read(bytes).is_ok_and(|text| Trace::parse(&text, &topology, None).is_ok())
    });
}

#[test]
fn access_logs() {
    let log = br#"192.0.2.1 - - [01/Aug/2020:06:00:00 +0000] "GET /a HTTP/1.1" 200 1200 "-" "curl"
b.example - u [2020-08-01T06:00:09Z] "GET /a HTTP/1.0" 200 1300"#;
    let topology = topology();
    let site = topology.site("www.example.org").unwrap();
    withstands(&[log], 1500, |bytes| {
        let Ok(log) = AccessLog::read(bytes) else {
            return false;
        };
        assert!(log.requests() + log.skipped as usize <= bytes.len());
        Replay::run(
            &log,
            &Distances::by_coordinates(topology.clone().into()),
            site,
            ReplayOptions::default(),
        )
        .is_ok()
    });
}

#[test]
fn tokens_files() {
    let file = format!(
        "version: 2\nwritten: 2030-01-01T00:00:00Z\nrevoked: {}\n\
         revoked_identities: [{{identity: bob, until: 2029-01-01T00:00:00.5Z}}]\ntokens:\n  - identity: \"ann\"\n    right: write\n    domains: [\"europe\", uk]\n    \
         sites: [a.test]\n    expires: \"2030-01-31T12:00:00Z\"\n    hash: \"{}\"\n",
        "2e".repeat(32),
        "1f".repeat(32)
    );
    withstands(&[file.as_bytes()], 3000, |bytes| {
        let Ok(read) = tokens::file::parse(&yaml::normalize(&yaml::decode(bytes))) else {
            return false;
        };
        // `token create` writes the whole file anew.
        assert_eq!(tokens::file::parse(&tokens::file::render(&read)), Ok(read));
        true
    });
}

#[test]
fn snapshots() {
    let verifies = |file: &[u8]| {
        let verdict = worldtree_store::verify_snapshot(file).now_or_never();
        verdict.unwrap().is_ok()
    };
    // Bodies are damaged before they get their checksums, as a faulty writer would do it.
    let file_with = |rows: &[u8]| {
        let mut file = b"worldtree snapshot\n\0\0\0\x01".to_vec();
        let mut hasher = blake3::Hasher::new();
        hasher.update(&file);
        let leaf = b"\x81\xa4leaf\x82\xa4role\xa9directory\xa4name\xa1a";
        for body in [leaf, rows, b"\xa3end"] {
            let part = [&(body.len() as u32).to_be_bytes(), body].concat();
            file.extend([&part[..], hasher.update(&part).finalize().as_bytes()].concat());
        }
        file
    };
    let rows = b"\x81\xa4rows\x92\x92\xc4\x02ab\xc4\x03one\x92\xc4\x02ac\xc4\x03two";
    withstands(&[rows], 3000, |rows| verifies(&file_with(rows)));
    let whole = file_with(rows);
    for file in damaged(&[&whole], 3000) {
        assert_eq!(verifies(&file), file == whole, "{}", file.escape_ascii());
    }
}

#[test]
fn records_of_sites() {
    let lines = [
        "a.test. 1h IN MX 10 mail.example.net.",
        r#"@ TXT "v=spf1 mx" "two""#,
        "*.b 300 CNAME xn--9ca.example.",
        "_sip._tcp SRV 0 5 5060 sip",
        r#"@ CAA 128 issue "ca.example; a=b""#,
        r#"@ HTTPS 1 . alpn="h2,h3" port=443 ipv6hint=2001:db8::1"#,
        "v6 AAAA 2001:db8::1",
    ];
    withstands(&lines.map(str::as_bytes), 300, |line| {
        let site = serde_json::json!({"primary": "rome", "root": ".", "records": [String::from_utf8_lossy(line)]});
        let rest = "version: 1\nhosts: {a: {api: 127.0.0.1:1}}\ntree: {rome}";
        Topology::parse(&format!("{rest}\nsites: {{a.test: {site}}}")).is_ok()
    });
}
