//! What goes to an origin and is not kept: long polls, uploads, tunnels and trailers.

use std::time::Duration;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::future::join_all;
use futures::{SinkExt, StreamExt, stream};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::time::Instant;
use worldtree_caching::Fields;
use worldtree_mesh::memory::Conditions;

use super::origin::Origin;
use super::rig::{Rig, SITE, on_virtual_clock, pass};
use crate::{Body, Client, Io, Outcome, Staleness};

const PARIS: &str = "secondaries: {paris: {disk: 1MB}}";

/// With an origin that sends each request's body back as it comes, in a 101 if it is asked to upgrade.
async fn with_echo() -> Rig {
    let echo = async |request: http::Request<Body>| {
        let response = match request.headers().get("upgrade") {
            Some(protocol) => http::Response::builder()
                .status(101)
                .header("upgrade", protocol),
            None => http::Response::builder(),
        };
        response.body(request.into_body()).ok()
    };
    let io = Io::simulated(Default::default(), Duration::ZERO, echo);
    Rig::with_io(&format!("origin: 'http://127.0.0.1:9', {PARIS}"), io, None).await
}

#[test]
fn long_polls_do_not_wait_for_each_other() {
    on_virtual_clock(async {
        let origin = Origin::new(5, "no-store");
        origin.state.lock().delay = 4.0;
        let rig = Rig::with_origin(PARIS, &origin).await;
        // The first round cannot know that the URL is not a page that is slow to make.
        for most in [4.6, 4.1] {
            let began = Instant::now();
            join_all((0..4).map(|_| rig.get("s", "/poll"))).await;
            assert!(
                began.elapsed().as_secs_f64() < most,
                "{:?}",
                began.elapsed()
            );
        }
    });
}

#[test]
fn what_cannot_be_shared_is_sent_as_it_came_until_it_can() {
    on_virtual_clock(async {
        let origin = Origin::new(5, "private");
        let rig = Rig::with_origin(PARIS, &origin).await;
        let ask = async || rig.get_with("s", "/a", &[("if-none-match", "\"1\"")]).await;
        for _ in 0..2 {
            let got = ask().await;
            assert_eq!(got.status, 304);
            assert!(got.outcome.to_string().ends_with("detail=private"));
        }
        assert_eq!(origin.asked("if-none-match"), ["-", "\"1\""]);
        origin.state.lock().cache_control = "max-age=60";
        ask().await;
        ask().await;
        assert_eq!(ask().await.outcome, Outcome::Hit);
    });
}

#[test]
fn a_visitor_with_a_cookie_does_not_keep_others_from_bringing_a_copy() {
    on_virtual_clock(async {
        let origin = Origin::new(5, "max-age=60");
        let rig = Rig::with_origin(PARIS, &origin).await;
        for fields in [
            ("cookie", "a=1"),
            ("authorization", "Basic eA=="),
            ("accept", "*/*"),
        ] {
            rig.get_with("s", "/a", &[fields]).await;
        }
        assert_eq!(rig.get("s", "/a").await.outcome, Outcome::Hit);
    });
}

#[test]
fn copies_are_kept_by_the_host_that_the_origin_was_told() {
    on_virtual_clock(async {
        let origin = Origin::new(5, "max-age=60");
        let rig = Rig::with_origin(&format!("aliases: [alias.test], {PARIS}"), &origin).await;
        for (host, told) in [
            ("site.test", Some("site.test")),
            ("paris.site.test:7480", None),
            ("Alias.test:7480", Some("alias.test:7480")),
            ("alias.test:7480", None),
            ("site.test:7480", Some("site.test:7480")),
        ] {
            rig.get_with("s", "/a", &[("host", host)]).await;
            assert_eq!(origin.asked("host"), Vec::from_iter(told), "{host}");
        }
        assert_eq!(
            rig.get_with("s", "/a", &[("host", "site.test:1@b")])
                .await
                .status,
            400
        );
    });
}

#[test]
fn a_secondary_says_stale_when_its_primary_has_lost_the_origin() {
    on_virtual_clock(async {
        let origin = Origin::new(5, "max-age=10");
        let rig = Rig::with_origin(PARIS, &origin).await;
        rig.get("s", "/a").await;
        origin.state.lock().is_up = false;
        pass(20.0).await;
        let got = rig.get("s", "/a").await;
        let is_stale =
            matches!(got.outcome, Outcome::Stale { why, .. } if why == Staleness::UpstreamError);
        assert!(got.status == 200 && is_stale, "{got:?}");
    });
}

#[test]
fn an_upload_and_its_trailers_go_there_and_back_in_one_round_trip() {
    on_virtual_clock(async {
        let rig = with_echo().await;
        let delay = Duration::from_millis(50);
        rig.network.set_conditions(Conditions {
            delay: delay..=delay,
            ..Conditions::default()
        });
        let trailers = Fields::of([("grpc-status", "0")]).0;
        let frames = [
            Frame::data(Bytes::from(vec![7; 20_000])),
            Frame::trailers(trailers.clone()),
        ];
        let body = Body::frames(None, stream::iter(frames.map(Ok)));
        let request = http::Request::post("/")
            .header("host", SITE)
            .body(body)
            .unwrap();
        let began = Instant::now();
        let response = rig.server("s").serve(request, Client::default()).await;
        let echoed = BodyExt::collect(response.into_body()).await.unwrap();
        assert!(began.elapsed() < 2 * delay + delay / 4);
        assert_eq!(echoed.trailers(), Some(&trailers));
        assert_eq!(echoed.to_bytes().len(), 20_000);
    });
}

#[test]
fn a_tunnel_carries_both_ways_outlasts_silence_and_ends_with_its_client() {
    on_virtual_clock(async {
        let rig = with_echo().await;
        let (mut sender, receiver) = mpsc::channel(1);
        let request = http::Request::get("/")
            .header("connection", "Upgrade")
            .header("upgrade", "websocket");
        let request = request.body(Body::chunks(None, receiver)).unwrap();
        let response = rig.server("s").serve(request, Client::default()).await;
        assert_eq!(response.status(), 101);
        assert_eq!(response.headers()["upgrade"], "websocket");
        let mut echoes = response.into_body().into_chunks();
        for word in ["one", "two"] {
            sender.send(Ok(Bytes::from(word))).await.unwrap();
            assert_eq!(echoes.next().await.unwrap().unwrap(), word);
            pass(200.0).await;
        }
        drop(echoes);
        pass(1.0).await;
        assert!(sender.is_closed());
    });
}
