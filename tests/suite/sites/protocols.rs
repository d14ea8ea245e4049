//! HTTP/2, tunnels, event streams, trailers and `Expect`, each through a secondary.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use http::{Request, Version};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Barrier;
use tokio_rustls::TlsConnector;

use super::origin::{Gate, Origin};
use super::wire::{Notes, Wire, in_front_of, listen};
use super::{SITE, Site, topology};
use crate::process::eventually;

const UPGRADE: &str =
    "GET /echo HTTP/1.1\nhost: www.test\nconnection: keep-alive, Upgrade\nupgrade: echo";

async fn speak_http2(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> SendRequest<Full<Bytes>> {
    let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
    let (sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test]
async fn http2_is_agreed_by_alpn_or_known_before_and_its_requests_run_side_by_side() {
    let all_there = Arc::new(Barrier::new(20));
    let origin = Origin::start(async move |exchange| {
        all_there.wait().await;
        let told =
            ["host", "x-forwarded-proto", "cookie"].map(|name| exchange.field(name).unwrap());
        let body = format!("{} {}", told.join(" "), exchange.body.len());
        exchange.answer("200 OK\nkeep-alive: timeout=5", body).await;
    })
    .await;
    let site = Site::with_tls(&origin.site());
    let mut roots = RootCertStore::empty();
    roots.add(site.certify()).unwrap();
    let site = site.run().await;
    let provider = rustls::crypto::CryptoProvider::get_default()
        .unwrap()
        .clone();
    let config =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let connect = async |name| {
        TcpStream::connect(site.cluster.address(name))
            .await
            .unwrap()
    };
    let agree = async |offered: &[&str]| {
        let mut config = config.clone();
        config.alpn_protocols = offered.iter().map(|&name| name.into()).collect();
        let handshake = TlsConnector::from(Arc::new(config))
            .connect(SITE.try_into().unwrap(), connect("b.tls").await);
        handshake.await.unwrap()
    };
    for older in ["http/1.1", "http/1.0"] {
        let stream = agree(&[older]).await;
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(older.as_bytes()));
    }
    for (scheme, sender) in [
        ("https", speak_http2(agree(&["http/1.1", "h2"]).await).await),
        ("http", speak_http2(connect("b.web").await).await),
    ] {
        let posts = (0..20).map(async |size| {
            let request = Request::post(format!("{scheme}://{SITE}:8443/"));
            let request = request.header("cookie", "a=1").header("cookie", "b=2");
            let request = request.body(vec![0; size * 50_000].into()).unwrap();
            let response = sender.clone().send_request(request).await.unwrap();
            assert_eq!(response.version(), Version::HTTP_2);
            let body = response.collect().await.unwrap().to_bytes();
            assert_eq!(
                body,
                format!("{SITE}:8443 {scheme} a=1; b=2 {}", size * 50_000)
            );
        });
        join_all(posts).await;
    }
}

/// Accepts an upgrade to `echo`, greets, repeats what it hears, and says goodbye at its end.
async fn echo(mut wire: Wire) -> Option<()> {
    let request = wire.message().await?;
    if request.subject() != "/echo" || request.field("upgrade") != Some("echo") {
        wire.answer("403 Forbidden\nconnection: close", "no").await;
        return None;
    }
    let switch =
        "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: echo\r\nx-accept: 1";
    wire.write(format!("{switch}\r\n\r\nhello\n")).await;
    let (mut reader, mut writer) = tokio::io::split(wire.0);
    tokio::io::copy(&mut reader, &mut writer).await.ok()?;
    writer.write_all(b"goodbye").await.ok()
}

async fn tunnel(site: &Site) -> Wire {
    let mut wire = site.wire().await;
    wire.begin(UPGRADE).await;
    let head = wire.head().await.unwrap();
    assert_eq!(head.subject(), "101");
    let fields = ["connection", "upgrade", "x-accept"].map(|name| head.field(name));
    assert_eq!(fields, ["upgrade", "echo", "1"].map(Some));
    assert_eq!(wire.line().await.unwrap(), "hello");
    wire
}

#[tokio::test]
async fn a_tunnel_carries_both_directions_at_once_and_passes_each_end_on() {
    let site = Site::start(&in_front_of(&listen(echo).await)).await;
    let (mut reader, mut writer) = tokio::io::split(tunnel(&site).await.0);
    // More than all the buffers on the way hold.
    let sent = Vec::from_iter((0..4_000_000_u32).flat_map(u32::to_le_bytes));
    let mut received = Vec::new();
    let send = async {
        writer.write_all(&sent).await?;
        writer.shutdown().await
    };
    tokio::try_join!(send, reader.read_to_end(&mut received)).unwrap();
    assert!(received == [&sent[..], b"goodbye"].concat());

    // After a refusal the connection is still HTTP, and what follows is a request like any other.
    let mut wire = site.wire().await;
    let refused = wire.ask(&UPGRADE.replace("/echo", "/other"), "").await;
    assert_eq!((refused.subject(), refused.text()), ("403", "no"));
    let next = wire.ask("GET / HTTP/1.1\nhost: nobody.test", "").await;
    assert_eq!(next.subject(), "404");
}

#[tokio::test]
async fn a_tunnel_outlasts_edits_of_its_site_and_its_listener_but_not_the_primary() {
    let entry = in_front_of(&listen(echo).await);
    let mut site = Site::start(&entry).await;
    let mut wire = tunnel(&site).await;
    site.edit(&format!("cache: standard, {entry}")).await;
    site.cluster
        .edit(&topology(&entry).replace("$b.web", "$b.moved"));
    eventually("the listener has moved", async || {
        TcpStream::connect(site.cluster.address("b.moved"))
            .await
            .ok()?;
        TcpStream::connect(site.cluster.address("b.web"))
            .await
            .err()
    })
    .await;
    wire.write("still there?\n").await;
    assert_eq!(wire.line().await.unwrap(), "still there?");
    site.cluster.kill("a");
    assert_eq!(wire.line().await, None);
}

#[tokio::test]
async fn events_arrive_one_by_one_and_the_origin_learns_when_their_client_leaves() {
    let (gate, left) = (Gate::new(), Notes::default());
    let (held, notes) = (gate.clone(), left.clone());
    let origin = listen(move |mut wire| {
        let (held, notes) = (held.clone(), notes.clone());
        async move {
            let request = wire.message().await?;
            if request.subject() == "/events" {
                wire.begin(
                    "HTTP/1.1 200 OK\ncontent-type: text/event-stream\ncache-control: no-cache",
                )
                .await;
                for number in 0..3 {
                    held.wait().await;
                    wire.write(format!("data: {number}\n\n")).await;
                }
            } else {
                notes.lock().push("asked".to_owned());
            }
            assert!(wire.line().await.is_none());
            notes.lock().push(request.subject().to_owned());
            Some(())
        }
    });
    let site = Site::start(&in_front_of(&origin.await)).await;
    let noted = async |note: &str| {
        let is_noted = async || left.lock().iter().any(|it| it == note).then_some(());
        eventually(&format!("the origin notes {note}"), is_noted).await;
    };
    let mut wire = site.wire().await;
    wire.begin("GET /events HTTP/1.1\nhost: www.test\naccept-encoding: gzip")
        .await;
    assert_eq!(wire.head().await.unwrap().subject(), "200");
    for number in 0..3 {
        gate.open();
        assert_eq!(
            wire.chunk().await.unwrap(),
            format!("data: {number}\n\n").as_bytes()
        );
    }
    drop(wire);
    noted("/events").await;

    // The same holds for a long poll that has no answer yet.
    let mut wire = site.wire().await;
    wire.begin("POST /poll HTTP/1.1\nhost: www.test").await;
    noted("asked").await;
    drop(wire);
    noted("/poll").await;
}

#[tokio::test]
async fn trailers_pass_both_ways() {
    let origin = listen(async |mut wire| {
        let request = wire.message().await?;
        let sum = request.trailers.first().map_or("none", |(_, sum)| sum);
        wire.begin(
            "HTTP/1.1 200 OK\nconnection: close\ntransfer-encoding: chunked\ntrailer: x-sum",
        )
        .await;
        wire.write(format!("2\r\nok\r\n0\r\nx-sum: {sum}\r\n\r\n"))
            .await;
        Some(())
    });
    let site = Site::start(&in_front_of(&origin.await)).await;
    let asked = "HTTP/1.1\nhost: www.test\nconnection: TE\nte: trailers";
    let post = format!("POST / {asked}\ntransfer-encoding: chunked\ntrailer: x-sum");
    for (request, body, sum) in [
        (post, "1\r\na\r\n0\r\nx-sum: 97\r\n\r\n", "97"),
        (format!("GET / {asked}"), "", "none"),
    ] {
        let response = site.wire().await.ask(&request, body).await;
        assert_eq!(response.text(), "ok");
        assert_eq!(response.trailers, [("x-sum".into(), sum.into())]);
    }
    let mut sender = speak_http2(site.wire().await.0).await;
    let request = Request::post("http://www.test/").body(Full::default());
    let response = sender.send_request(request.unwrap()).await.unwrap();
    let body = response.collect().await.unwrap();
    assert_eq!(body.trailers().unwrap()["x-sum"], "none");
}

#[tokio::test]
async fn a_client_that_expects_a_100_gets_it_unless_its_request_is_refused() {
    let origin = Origin::start(async |exchange| {
        let body = exchange.body.clone();
        exchange.answer("201 Created", body).await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    let put =
        |host| format!("PUT / HTTP/1.1\nhost: {host}\nexpect: 100-continue\ncontent-length: 4");
    let mut wire = site.wire().await;
    wire.begin(&put(SITE)).await;
    assert_eq!(wire.head().await.unwrap().subject(), "100");
    wire.write("body").await;
    let response = wire.message().await.unwrap();
    assert_eq!((response.subject(), response.text()), ("201", "body"));
    assert_eq!(wire.ask(&put("nobody.test"), "").await.subject(), "404");
}
