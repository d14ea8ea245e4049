//! Seeded damage to the header fields that a cache reads: whatever it makes of them, the bytes are right.

use std::collections::BTreeSet;

use reqwest::header::HeaderValue;

use super::origin::{Exchange, Origin};
use super::*;
use crate::damage::damaged;

const BODY: &str = "abcdefghijklmnopqrstuvwxyz";
const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

/// Damaged values of these fields, without those that HTTP itself does not allow.
fn fields(samples: &[(&'static str, &str)], rounds: usize) -> Vec<(&'static str, HeaderValue)> {
    let each = samples.iter().flat_map(|&(name, value)| {
        let values = damaged(&[value.as_bytes()], rounds).into_iter();
        values.filter_map(move |value| Some((name, HeaderValue::from_bytes(&value).ok()?)))
    });
    each.collect()
}

/// Demands that the body is what the status and each `Content-Range` say.
fn check(got: &Got, cause: &impl std::fmt::Debug) {
    let body = String::from_utf8_lossy(&got.body);
    let slice = |range: &str| {
        let (first, last) = range.strip_prefix("bytes ")?.split_once('-')?;
        BODY.get(first.parse().ok()?..=last.strip_suffix("/26")?.parse().ok()?)
    };
    let is_right = match (got.status, got.field("content-range")) {
        (200, _) => body == BODY,
        (206, "") => body
            .to_lowercase()
            .split("content-range: ")
            .skip(1)
            .all(|part| {
                let lines: Vec<_> = part.split("\r\n").collect();
                slice(lines[0]) == Some(lines[2])
            }),
        (206, range) => slice(range) == Some(&body),
        (status, _) => matches!(status, 304 | 412 | 416),
    };
    assert!(
        is_right,
        "{cause:?}: {} {:?} {body}",
        got.status, got.fields
    );
}

#[tokio::test]
async fn damaged_fields_of_clients_and_origins_never_bring_wrong_bytes() {
    let from_origin = fields(
        &[
            (
                "cache-control",
                "s-maxage=600, stale-while-revalidate=\"60\"",
            ),
            ("cdn-cache-control", "max-age=600;a=?1, stale-if-error=9"),
            ("age", "5, 6"),
            ("vary", "accept-language, x-a"),
            ("expires", DATE),
            ("date", DATE),
            ("etag", "W/\"a,b\""),
        ],
        40,
    );
    let theirs = from_origin.clone();
    let origin = Origin::start(async move |mut exchange: Exchange| {
        let number = exchange.head.split(' ').nth(1).unwrap()[1..].parse::<usize>();
        let mut head = b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 26\r\n".to_vec();
        if let Ok((name, value)) = number.map(|number| &theirs[number]) {
            head.extend([name.as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        let rest = format!("etag: \"v\"\r\nlast-modified: {DATE}\r\n\r\n{BODY}");
        exchange.write([&head, rest.as_bytes()].concat()).await;
    })
    .await;
    let mut site = Site::start(&format!("cache: standard, {}", origin.site())).await;
    for (number, field) in from_origin.iter().enumerate() {
        // A miss, and then perhaps a hit.
        for _ in 0..2 {
            check(&site.get("london", &format!("/{number}")).await, field);
        }
    }
    let from_client = [
        ("range", "bytes=2-5"),
        ("range", "bytes=0-1, 20-, -3,9-10"),
        ("if-range", "\"v\""),
        ("if-none-match", "W/\"u\", \"v\""),
        ("if-match", "\"v\""),
        ("if-modified-since", DATE),
        ("cache-control", "max-age=5, min-fresh=1, max-stale=9"),
        ("accept-encoding", "gzip;q=0.5, br, *;q=0"),
    ];
    let mut statuses = BTreeSet::new();
    for (name, value) in fields(&from_client, 120) {
        let mut request = site.request(Method::GET, "london", "/plain");
        if name != "range" {
            request = request.header("range", "bytes=1-");
        }
        let got = Got::of(request.header(name, &value)).await;
        check(&got, &(name, value));
        statuses.insert(got.status);
    }
    assert!(
        statuses.is_superset(&[200, 206, 304, 412].into()),
        "{statuses:?}"
    );
    assert!(!site.cluster.process("a").stderr().contains("panicked"));
}
