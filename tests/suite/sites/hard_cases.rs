//! Faults that other caches have had, each through the primary and through a secondary.

use std::time::Duration;

use futures::future::join_all;
use reqwest::Method;
use serde_json::json;
use tokio::sync::Barrier;

use super::origin::{Gate, Origin};
use super::{Got, LEAVES, PARIS, SITE, Site, client};
use crate::process::{eventually, free_address};

const FRESH: &str = "200 OK\ncache-control: max-age=600";

#[tokio::test]
async fn under_standard_nobody_gets_the_cookie_or_the_private_page_of_another() {
    let origin = Origin::start(async |exchange| {
        let user = exchange
            .head
            .lines()
            .find_map(|line| line.strip_prefix("x-user: "))
            .unwrap_or("nobody")
            .to_owned();
        tokio::time::sleep(Duration::from_millis(50)).await;
        let body = if exchange.head.contains("authorization:") {
            "private"
        } else {
            "public"
        };
        exchange
            .answer(&format!("{FRESH}\nset-cookie: id={user}"), body)
            .await;
    })
    .await;
    let site = Site::start(&format!("cache: standard, {}", origin.site())).await;
    for leaf in LEAVES {
        let ask = async |user: usize| {
            let got = site
                .get_with(leaf, &format!("/{leaf}"), &[("x-user", &user.to_string())])
                .await;
            assert!(
                ["".into(), format!("id={user}")].contains(&got.field("set-cookie").to_owned())
            );
            usize::from(!got.field("set-cookie").is_empty())
        };
        assert_eq!(join_all((0..10).map(ask)).await.iter().sum::<usize>(), 1);
        assert_eq!(ask(10).await, 0);

        let path = format!("/account/{leaf}");
        for (fields, body) in [
            (&[("authorization", "x")][..], "private"),
            (&[], "public"),
            (&[("authorization", "x")], "private"),
        ] {
            assert_eq!(site.get_with(leaf, &path, fields).await.body, body);
        }
    }
}

#[tokio::test]
async fn a_purge_catches_a_fetch_and_a_validation_in_flight() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(async move |exchange| {
        let (start, body) = match exchange.number {
            1 => (format!("{FRESH}\ncache-tag: news"), "old"),
            2 => (format!("{FRESH}\netag: \"2\""), "middle"),
            3 => ("304 Not Modified\netag: \"2\"".into(), ""),
            _ => (FRESH.into(), "new"),
        };
        if matches!(exchange.number, 1 | 3) {
            held.wait().await;
        }
        exchange.answer(&start, body).await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    for (asked, purge, after) in [
        (1, json!({"tags": ["news"]}), "middle"),
        (3, json!({"paths": ["/a"]}), "new"),
    ] {
        let purge = async {
            origin.until_asked(asked).await;
            let (status, _) = site
                .cluster
                .api("b")
                .call(
                    Method::POST,
                    &format!("/api/v1/sites/{SITE}/purge"),
                    Some(purge),
                )
                .await;
            assert_eq!(status, 200);
            gate.open();
        };
        tokio::join!(
            site.get_with("paris", "/a", &[("cache-control", "no-cache")]),
            purge
        );
        for leaf in ["paris", "london"] {
            assert_eq!(site.get(leaf, "/a").await.body, after, "{leaf}");
        }
    }
}

#[tokio::test]
async fn a_body_that_the_origin_cuts_short_fails_and_is_not_stored() {
    let origin = Origin::start(async |mut exchange| {
        if exchange.head.contains("x-whole") {
            return exchange.answer(FRESH, "whole").await;
        }
        let chunked = exchange.head.contains("/chunked");
        exchange
            .begin(&format!(
                "{FRESH}\n{}",
                if chunked {
                    "transfer-encoding: chunked"
                } else {
                    "content-length: 9"
                }
            ))
            .await;
        exchange
            .write(if chunked { "4\r\nhalf\r\n" } else { "half" })
            .await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    for (leaf, kind) in LEAVES
        .into_iter()
        .flat_map(|leaf| [(leaf, "chunked"), (leaf, "length")])
    {
        let path = format!("/{kind}/{leaf}");
        let body = async {
            site.request(Method::GET, leaf, &path)
                .send()
                .await?
                .bytes()
                .await
        };
        assert!(body.await.is_err(), "{path}");
        assert_eq!(
            site.get_with(leaf, &path, &[("x-whole", "1")]).await.body,
            "whole"
        );
    }
}

#[tokio::test]
async fn a_miss_is_streamed_and_outlives_its_first_client() {
    let (gate, half) = (Gate::new(), vec![b'x'; 2_000_000]);
    let held = gate.clone();
    let origin = Origin::start(async move |mut exchange| {
        exchange
            .begin(&format!("{FRESH}\ncontent-length: 4000000"))
            .await;
        exchange.write(&half).await;
        held.wait().await;
        exchange.write(&half).await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    for (round, leaf) in LEAVES.into_iter().enumerate() {
        let ask = || site.request(Method::GET, leaf, &format!("/{leaf}")).send();
        let mut first = ask().await.unwrap();
        assert!(first.chunk().await.unwrap().is_some());
        let second = ask().await.unwrap();
        drop(first);
        gate.open();
        assert_eq!(second.bytes().await.unwrap().len(), 4_000_000);
        let part = site
            .get_with(leaf, &format!("/{leaf}"), &[("range", "bytes=-3")])
            .await;
        assert_eq!(
            (part.status, &part.body[..], origin.requests()),
            (206, &b"xxx"[..], round + 1)
        );
    }
}

#[tokio::test]
async fn parallel_misses_share_one_fetch_unless_nothing_may_be_shared() {
    // The followers of a response that may not be shared are answered only once all of them have arrived.
    let together = Barrier::new(99);
    let origin = Origin::start(async move |exchange| {
        let number = exchange.number.to_string();
        if exchange.head.contains("/shared") {
            tokio::time::sleep(Duration::from_millis(50)).await;
            return exchange.answer(FRESH, number).await;
        }
        if exchange.number % 101 != 2 {
            together.wait().await;
        }
        exchange
            .answer("200 OK\ncache-control: no-store", number)
            .await;
    })
    .await;
    // Where nobody vouches for a path, clients wait for another's fetch only briefly, since it may be a long poll.
    let rules = "rules: [{path: '/shared/*', cache: {for: 10m}}]";
    let site = Site::start(&format!("{rules}, {}", origin.site())).await;
    for leaf in LEAVES {
        for (kind, fetches) in [("shared", 1), ("own", 100)] {
            let (path, before) = (format!("/{kind}/{leaf}"), origin.requests());
            let answers = join_all((0..100).map(|_| site.get(leaf, &path))).await;
            assert!(answers.iter().all(|got| got.status == 200));
            let bodies: std::collections::BTreeSet<_> =
                answers.iter().map(|got| &got.body).collect();
            assert_eq!(
                (bodies.len(), origin.requests() - before),
                (fetches, fetches),
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn https_has_the_sites_certificate_and_no_redirect_meant_for_http() {
    let origin =
        Origin::start(
            async |exchange| match exchange.head.contains("x-forwarded-proto: https") {
                true => exchange.answer(FRESH, "secure").await,
                false => {
                    exchange
                        .answer(
                            "301 Moved\ncache-control: max-age=600\nlocation: https://www.test/",
                            "",
                        )
                        .await
                }
            },
        )
        .await;
    let site = Site::with_tls(&origin.site());
    let certificate = reqwest::Certificate::from_der(&site.certify()).unwrap();
    let site = site.run().await;
    let address: std::net::SocketAddr = site.cluster.address("b.tls").parse().unwrap();
    let secure = client()
        .tls_certs_only([certificate])
        .resolve(SITE, address)
        .build()
        .unwrap();
    for _ in 0..2 {
        let forged = site
            .get_with("paris", "/", &[("x-forwarded-proto", "https")])
            .await;
        assert_eq!(forged.status, 301);
        assert_eq!(
            Got::of(secure.get(format!("https://{SITE}:{}/", address.port())))
                .await
                .body,
            "secure"
        );
    }
    assert_eq!(origin.requests(), 2);
}

#[tokio::test]
async fn an_origin_that_is_absent_at_the_start_is_found_later() {
    let address = free_address();
    let site = Site::start(&format!(
        "origin: 'http://{}', {PARIS}",
        address.replace("127.0.0.1", "localhost")
    ))
    .await;
    assert_eq!(site.get("paris", "/").await.status, 502);
    let _origin = Origin::at(address, async |exchange| exchange.answer(FRESH, "up").await).await;
    assert_eq!(site.get("paris", "/").await.body, "up");
}

#[tokio::test]
async fn stale_copies_are_served_as_far_as_the_origin_allows() {
    let origin = Origin::start(async |exchange| {
        let directive = exchange.head.split(['/', ' ']).nth(2).unwrap().to_owned();
        match () {
            () if exchange.head.contains("x-fail") => exchange.answer("503 Busy", "error").await,
            () if exchange.head.contains("x-new") => exchange.answer(FRESH, "new").await,
            () => {
                exchange
                    .answer(
                        &format!("200 OK\nage: 20\ncdn-cache-control: max-age=10, {directive}"),
                        "old",
                    )
                    .await
            }
        }
    })
    .await;
    let mut site = Site::start(&origin.site()).await;
    for leaf in LEAVES {
        for (directive, next, body) in [
            ("stale-while-revalidate=600", "x-new", "old"),
            ("stale-if-error=600", "x-fail", "old"),
            ("stale-if-error=5", "x-fail", "error"),
        ] {
            let path = format!("/{directive}/{leaf}");
            site.get(leaf, &path).await;
            assert_eq!(
                site.get_with(leaf, &path, &[(next, "1")]).await.body,
                body,
                "{path}"
            );
        }
        site.until_hit(leaf, &format!("/stale-while-revalidate=600/{leaf}"), "new")
            .await;
    }
    site.get("paris", "/must-revalidate").await;
    site.until_hit("paris", "/max-age=600,must-revalidate", "old")
        .await;
    site.cluster.kill("a");
    eventually("a copy that must be validated is withheld", async || {
        (site
            .get("paris", "/max-age=600,must-revalidate")
            .await
            .status
            == 503)
            .then_some(())
    })
    .await;
    assert_eq!(site.get("paris", "/must-revalidate").await.status, 503);
    assert_eq!(
        site.get("paris", "/stale-if-error=600/paris").await.body,
        "old"
    );
}

#[tokio::test]
async fn other_methods_pass_through_with_their_bodies_and_invalidate_everywhere() {
    let origin = Origin::start(async |exchange| {
        assert!(
            exchange.head.contains("host: www.test\r")
                && exchange.head.contains("x-forwarded-for: 127.0.0.1\r"),
            "{}",
            exchange.head
        );
        let body = if exchange.head.starts_with("post") {
            exchange.body.clone()
        } else {
            exchange.number.to_string().into()
        };
        exchange.answer(FRESH, body).await;
    })
    .await;
    let site = Site::start(&format!("policy: invalidate, {}", origin.site())).await;
    site.until_hit("paris", "/a//b%2f?c", "1").await;
    let upload: Vec<u8> = (0..3_000_000_u32)
        .map(|number| (number % 251) as u8)
        .collect();
    for (leaf, version) in [("paris", "3"), ("london", "5")] {
        let post = site
            .request(Method::POST, leaf, "/a//b%2f?c")
            .header("x-forwarded-for", "192.0.2.1");
        assert!(Got::of(post.body(upload.clone())).await.body == upload);
        eventually("the old copy is gone", async || {
            (site.get("paris", "/a//b%2f?c").await.body == version).then_some(())
        })
        .await;
    }
}
