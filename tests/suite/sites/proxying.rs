//! What ordinary clients and origins do that a proxy easily gets wrong, each through a secondary.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use futures::future::join_all;
use reqwest::Method;
use tokio::sync::Barrier;

use super::origin::Origin;
use super::wire::{Notes, Wire, in_front_of, listen};
use super::{Got, PARIS, SITE, Site};
use crate::process::{PATIENCE, eventually};

const FILM: u64 = 500_000_000;
/// A few slices, and what sockets buffer.
const ABOUT_A_RANGE: u64 = 16 << 20;

#[tokio::test]
async fn a_request_on_a_connection_that_the_origin_closes_is_repeated_only_if_that_is_safe() {
    let seen = Notes::default();
    let notes = seen.clone();
    // Each connection serves one request, and is closed when the next has arrived.
    let origin = listen(move |mut wire| {
        let notes = notes.clone();
        async move {
            let first = wire.message().await?;
            notes.lock().push(first.start);
            wire.answer("200 OK", "fine").await;
            let second = wire.message().await?;
            notes.lock().push(second.start);
            Some(())
        }
    });
    let site = Site::start(&in_front_of(&origin.await)).await;
    for number in 0..40 {
        let got = site.get("paris", &format!("/{number}")).await;
        assert_eq!((got.status, &got.body[..]), (200, &b"fine"[..]));
    }
    assert!(seen.lock().len() > 40, "no connection was used again");
    seen.lock().clear();
    for number in 0..20 {
        let post = site.request(Method::POST, "paris", &format!("/{number}"));
        assert!(matches!(Got::of(post).await.status, 200 | 502));
    }
    let once_each = Vec::from_iter((0..20).map(|number| format!("POST /{number} HTTP/1.1")));
    assert_eq!(*seen.lock(), once_each);
}

#[tokio::test]
async fn the_origin_is_told_the_clients_host_and_its_own_port_stays_out_of_redirects() {
    let origin = listen(async |mut wire| {
        let request = wire.message().await?;
        let [host, forwarded] = ["host", "x-forwarded-host"].map(|name| request.field(name));
        // As nginx does: the name that it was asked for, with the port on which it listens.
        let port = wire.0.get_ref().local_addr().unwrap().port();
        let location = format!("http://{}:{port}/docs/", host?.split(':').next()?);
        let start = format!(
            "301 Moved\nconnection: close\ncache-control: max-age=600\nlocation: {location}"
        );
        wire.answer(&start, &format!("{} {}", host?, forwarded?))
            .await;
        Some(())
    });
    let site = Site::start(&in_front_of(&origin.await)).await;
    for (host, told) in [
        (SITE, SITE),
        ("www.test:7480", "www.test:7480"),
        ("alias.test", "alias.test"),
        ("paris.www.test:7480", SITE),
    ] {
        let request = format!("GET /docs HTTP/1.1\nhost: {host}");
        let response = site.wire().await.ask(&request, "").await;
        assert_eq!(response.text(), format!("{told} {told}"));
        assert_eq!(response.field("location"), Some("/docs/"), "{host}");
    }
}

#[tokio::test]
async fn users_who_long_poll_one_url_all_wait_at_the_origin_together() {
    let all_there = Arc::new(Barrier::new(4));
    let origin = Origin::start(async move |exchange| {
        all_there.wait().await;
        let own = exchange.number.to_string();
        exchange
            .answer("200 OK\ncache-control: no-store", own)
            .await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    // First with nothing known of the URL, and then again.
    for expected in [["1", "2", "3", "4"], ["5", "6", "7", "8"]] {
        let polls = join_all((0..4).map(|_| site.get("paris", "/poll")));
        let answers = tokio::time::timeout(PATIENCE, polls).await.unwrap();
        let mut bodies = Vec::from_iter(answers.into_iter().map(|got| got.body));
        bodies.sort();
        assert_eq!(bodies, expected);
    }
}

/// The film's byte at each place.
fn frames(places: std::ops::Range<u64>) -> Vec<u8> {
    places.map(|place| (place % 251) as u8).collect()
}

/// Serves the film, with ranges. The path is its `Cache-Control`.
async fn serve_film(mut wire: Wire, sent: Arc<AtomicU64>) -> Option<()> {
    loop {
        let request = wire.message().await?;
        let range = request.field("range").and_then(|range| {
            let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
            Some(first.parse().ok()?..last.parse().map_or(FILM, |last: u64| FILM.min(last + 1)))
        });
        let start = range.as_ref().map_or("200 OK".into(), |range| {
            format!(
                "206 Partial\ncontent-range: bytes {}-{}/{FILM}",
                range.start,
                range.end - 1
            )
        });
        let range = range.unwrap_or(0..FILM);
        let (control, length) = (&request.subject()[1..], range.end - range.start);
        let fields = format!("etag: \"1\"\naccept-ranges: bytes\ncache-control: {control}");
        wire.begin(&format!(
            "HTTP/1.1 {start}\n{fields}\ncontent-length: {length}"
        ))
        .await;
        for first in range.clone().step_by(1 << 16) {
            let piece = frames(first..range.end.min(first + (1 << 16)));
            sent.fetch_add(piece.len() as u64, Ordering::SeqCst);
            wire.write(piece).await.then_some(())?;
        }
    }
}

#[tokio::test]
async fn a_range_of_a_cold_or_private_film_fetches_about_what_was_asked_for() {
    let sent = Arc::new(AtomicU64::new(0));
    let counted = sent.clone();
    let origin = listen(move |wire| serve_film(wire, counted.clone())).await;
    let site = Site::start(&in_front_of(&origin)).await;
    for path in ["/max-age=600", "/private"] {
        for places in [0..2, 400_000_000..400_001_000] {
            let range = format!("bytes={}-{}", places.start, places.end - 1);
            let got = site.get_with("paris", path, &[("range", &range)]).await;
            assert_eq!((got.status, &got.body[..]), (206, &frames(places)[..]));
        }
    }
    // The seeks came last, so they cannot have been answered from a fetch of the whole.
    let sent = sent.load(Ordering::SeqCst);
    assert!(sent < ABOUT_A_RANGE, "the origin sent {sent} bytes");
}

#[tokio::test]
async fn a_folders_files_come_as_ranges_of_themselves_compressed_once_and_under_raw_names() {
    let site = Site::new(&super::topology(&format!("root: site, {PARIS}")));
    let text = String::from_iter((0..2000).map(|line| format!("<!-- line {line} -->\n")));
    let mut packed = GzEncoder::new(Vec::new(), Compression::none());
    packed.write_all(text.as_bytes()).unwrap();
    site.write("logo.svgz", packed.finish().unwrap());
    site.write("notes.txt", &text);
    site.write("münchen", "Servus");
    let film = std::fs::File::create(site.path("film.mp4")).unwrap();
    film.set_len(FILM).unwrap();
    let site = site.run().await;

    for range in ["bytes=0-1", "bytes=400000000-400000001"] {
        let got = site
            .get_with("paris", "/film.mp4", &[("range", range)])
            .await;
        assert_eq!((got.status, &got.body[..]), (206, &[0, 0][..]));
    }
    let (_, status) = site.cluster.api("b").get("/api/v1/status").await;
    let fetched = status["sites"][0]["fetched_bytes"].as_u64().unwrap();
    assert!(
        fetched < ABOUT_A_RANGE,
        "the secondary fetched {fetched} bytes"
    );

    let gzip = ("accept-encoding", "gzip");
    // Cold, and then with the compressed variant at hand.
    for _ in 0..2 {
        let got = site
            .get_with(
                "paris",
                "/notes.txt",
                &[gzip, ("range", "bytes=30000-30099")],
            )
            .await;
        assert_eq!((got.status, got.field("content-encoding")), (206, ""));
        assert_eq!(got.body, text[30_000..30_100]);
        let whole = site.get_with("paris", "/notes.txt", &[gzip]).await;
        assert_eq!(whole.field("content-encoding"), "gzip");
    }

    for fields in [&[][..], &[gzip], &[("accept-encoding", "br, gzip")]] {
        let got = site.get_with("paris", "/logo.svgz", fields).await;
        let labels = ["content-type", "content-encoding"].map(|name| got.field(name));
        assert_eq!(labels, ["image/svg+xml", "gzip"], "{fields:?}");
        let mut unpacked = String::new();
        GzDecoder::new(&got.body[..])
            .read_to_string(&mut unpacked)
            .unwrap();
        assert_eq!(unpacked, text);
    }

    let raw = site
        .wire()
        .await
        .ask("GET /münchen HTTP/1.1\nhost: www.test", "")
        .await;
    assert_eq!((raw.subject(), raw.text()), ("200", "Servus"));
}

#[tokio::test]
async fn an_unencoded_target_reaches_the_origin_as_it_was_sent() {
    let origin = listen(async |mut wire| {
        let request = wire.message().await?;
        wire.answer("200 OK\nconnection: close", request.subject())
            .await;
        Some(())
    });
    let site = Site::start(&in_front_of(&origin.await)).await;
    for method in ["GET", "POST"] {
        let request = format!("{method} /münchen?straße=1 HTTP/1.1\nhost: {SITE}");
        let response = site.wire().await.ask(&request, "").await;
        assert_eq!(response.text(), "/münchen?straße=1");
    }
}

#[tokio::test]
async fn a_response_with_many_fields_is_passed_on_and_one_with_too_many_is_named_as_such() {
    let origin = listen(async |mut wire| {
        let count = wire.message().await?.subject()[1..].parse().ok()?;
        let links = String::from_iter((0..count).map(|number| format!("\nlink: </{number}>")));
        wire.answer(&format!("200 OK\nconnection: close{links}"), "")
            .await;
        Some(())
    });
    let mut site = Site::start(&in_front_of(&origin.await)).await;
    for (count, status, passed) in [(101, "200", 101), (998, "200", 998), (999, "502", 0)] {
        let request = format!("GET /{count} HTTP/1.1\nhost: {SITE}");
        let response = site.wire().await.ask(&request, "").await;
        let links = response.fields.iter().filter(|(name, _)| name == "link");
        assert_eq!((response.subject(), links.count()), (status, passed));
    }
    eventually("the log names the cause", async || {
        let log = site.cluster.process("a").stderr();
        log.contains("more than 1000 fields").then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_refusal_of_an_upload_reaches_a_client_that_sends_all_of_it_first() {
    let origin = listen(async |mut wire| {
        wire.head().await;
        wire.answer("413 Content Too Large", "too large").await;
    });
    let site = Site::start(&in_front_of(&origin.await)).await;
    let upload = vec![0; 8 << 20];
    let request = format!(
        "PUT / HTTP/1.1\nhost: {SITE}\ncontent-length: {}",
        upload.len()
    );
    for _ in 0..60 {
        let response = site.wire().await.ask(&request, &upload).await;
        assert_eq!((response.subject(), response.text()), ("413", "too large"));
    }
}

#[tokio::test]
async fn a_body_of_unknown_length_ends_by_closing_for_an_http_1_0_client() {
    let origin = Origin::start(async |mut exchange| {
        exchange.begin("200 OK\ntransfer-encoding: chunked").await;
        exchange.write("3\r\nold\r\n0\r\n\r\n").await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    for fields in ["", "\nhost: www.test\nconnection: keep-alive"] {
        let response = site
            .wire()
            .await
            .ask(&format!("GET / HTTP/1.0{fields}"), "")
            .await;
        assert_eq!(response.field("transfer-encoding"), None);
        assert_ne!(response.field("connection"), Some("keep-alive"));
        assert_eq!((response.subject(), response.text()), ("200", "old"));
    }
}

#[tokio::test]
async fn an_offer_of_h2c_is_ignored_and_no_connection_closes_unannounced() {
    let origin = Origin::start(async |exchange| {
        let offers = ["upgrade", "http2-settings"].map(|name| exchange.field(name));
        let body = format!("{offers:?} {}", exchange.body.len());
        exchange
            .answer("200 OK\ncache-control: max-age=600", body)
            .await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    let h2c = "connection: Upgrade, HTTP2-Settings\nupgrade: h2c\nhttp2-settings: AAMAAABk";
    let mut wire = site.wire().await;
    for _ in 0..3 {
        let put = format!("PUT /a HTTP/1.1\nhost: {SITE}\n{h2c}\ncontent-length: 2");
        assert_eq!(wire.ask(&put, "{}").await.text(), "[None, None] 2");
    }
    // Apache's HttpClient offers TLS in the same way. Neither offer keeps a request from the cache.
    for offer in [h2c, "connection: Upgrade\nupgrade: TLS/1.2"] {
        eventually("it is a hit", async || {
            let got = wire
                .ask(&format!("GET /b HTTP/1.1\nhost: {SITE}\n{offer}"), "")
                .await;
            assert_eq!(got.text(), "[None, None] 0");
            (got.field("cache-status") == Some("worldtree; hit")).then_some(())
        })
        .await;
    }

    let body = r#"{"domain": "paris", "address": "10.0.0.1:80"}"#;
    for (start, body, status) in [
        ("PUT /api/v1/objects/a/addresses", body, "200"),
        ("GET /v1/status/leader", "", "200"),
        ("GET /nothing", "", "404"),
    ] {
        let mut wire = Wire::to(site.cluster.address("b.api")).await;
        let request = format!(
            "{start} HTTP/1.1\nhost: localhost\n{h2c}\ncontent-length: {}",
            body.len()
        );
        let response = wire.ask(&request, body).await;
        assert_eq!(
            (response.subject(), response.field("connection")),
            (status, Some("close"))
        );
    }
}

#[tokio::test]
async fn a_secondary_says_stale_when_the_origin_is_down() {
    let origin = Origin::start(async |exchange| {
        let head = "200 OK\ncache-control: max-age=1, stale-if-error=3600\netag: \"1\"";
        exchange.answer(head, "kept").await;
    })
    .await;
    let (site, address) = (Site::start(&origin.site()).await, origin.address.clone());
    site.until_hit("paris", "/", "kept").await;
    drop(origin);
    let is_down = async || tokio::net::TcpStream::connect(&address).await.err();
    eventually("the origin is down", is_down).await;
    // The secondary's copy is older by the time that it was under way, so it expires first.
    let expired = eventually("the primary's copy has expired", async || {
        Some(site.get("london", "/").await).filter(|got| !got.is_hit())
    });
    let (at_the_primary, got) = (expired.await, site.get("paris", "/").await);
    assert_eq!((got.status, &got.body[..]), (200, &b"kept"[..]));
    let status = got.field("cache-status");
    assert!(
        status.contains("stale") && !status.contains("fwd-status=304"),
        "{status}"
    );
    assert_eq!(got.detail(), at_the_primary.detail());
}
