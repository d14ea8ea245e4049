//! The client against origins on loopback, whose every byte the test writes.

use std::convert::Infallible;

use futures::channel::mpsc::{UnboundedSender, unbounded};
use futures::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::*;

const SHARED: Options = Options {
    timeout: Duration::from_secs(60),
    connect_timeout: Duration::from_secs(10),
    connection: Connection::Shared,
};
const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

type Sent = JoinHandle<Result<Response<OriginBody>, OriginError>>;
type Feed = UnboundedSender<io::Result<Frame<Bytes>>>;

struct Rig {
    origins: Origins,
    origin: Origin,
    listener: TcpListener,
}

impl Rig {
    async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        Self {
            origins: Origins::default(),
            origin: url.parse().unwrap(),
            listener,
        }
    }

    fn send_with(&self, request: http::request::Builder, body: AnyBody, options: Options) -> Sent {
        let (origins, origin) = (self.origins.clone(), self.origin.clone());
        let request = request.body(body).unwrap();
        tokio::spawn(async move { origins.send(&origin, request, options).await })
    }

    fn send(&self, request: http::request::Builder) -> Sent {
        self.send_with(request, whole(""), SHARED)
    }

    /// The next connection, with the head of its first request read.
    async fn accept(&self) -> (TcpStream, String) {
        let mut socket = self.listener.accept().await.unwrap().0;
        let head = read_head(&mut socket).await;
        (socket, head)
    }

    /// A connection that has served one request, and is now in the pool.
    async fn kept(&self) -> TcpStream {
        let sent = self.send(Request::get("/"));
        let (mut socket, _) = self.accept().await;
        assert_eq!(answer(&mut socket, OK, sent).await.unwrap(), "ok");
        tokio::task::yield_now().await;
        socket
    }
}

fn whole(content: impl Into<Bytes>) -> AnyBody {
    Box::pin(Full::new(content.into()).map_err(|never| match never {}))
}

fn fed() -> (Feed, AnyBody) {
    let (feed, frames) = unbounded();
    (feed, Box::pin(StreamBody::new(frames)))
}

fn feed_text(feed: &Feed, text: &'static str) {
    feed.unbounded_send(Ok(Frame::data(text.into()))).unwrap();
}

async fn read_until(socket: &mut TcpStream, end: &str) -> String {
    let mut text = Vec::new();
    while !text.ends_with(end.as_bytes()) {
        text.push(socket.read_u8().await.unwrap());
    }
    String::from_utf8(text).unwrap()
}

async fn read_head(socket: &mut TcpStream) -> String {
    read_until(socket, "\r\n\r\n").await
}

async fn answer(socket: &mut TcpStream, response: &str, sent: Sent) -> Result<Bytes, OriginError> {
    // The client may hang up on a response that is too large.
    let _ = socket.write_all(response.as_bytes()).await;
    let body = sent.await.unwrap()?.into_body();
    Ok(body.collect().await.unwrap().to_bytes())
}

async fn next_data(body: &mut OriginBody) -> Bytes {
    body.frame().await.unwrap().unwrap().into_data().unwrap()
}

/// Lets `time` pass at once. The clock runs again afterwards, or it would jump while sockets are waited for.
async fn skip(time: Duration) {
    tokio::task::yield_now().await;
    tokio::time::pause();
    tokio::time::sleep(time).await;
    tokio::time::resume();
}

#[tokio::test]
async fn the_target_and_the_host_go_out_as_they_were_given() {
    let rig = Rig::new().await;
    for target in ["/münchen?ä=ö", "/a/../b//c/%2e%2E/./", "/a\\b?'{}'", "/?"] {
        let _sent = rig.send(Request::get(target).header(HOST, "Shop.test:7480"));
        assert_eq!(
            rig.accept().await.1,
            format!("GET {target} HTTP/1.1\r\nhost: Shop.test:7480\r\n\r\n")
        );
    }
}

#[tokio::test]
async fn an_idempotent_request_is_sent_again_if_a_kept_connection_closes_under_it() {
    let rig = Rig::new().await;
    let mut kept = rig.kept().await;
    let sent = rig.send(Request::get("/again"));
    let first = read_head(&mut kept).await;
    drop(kept);
    let (mut socket, second) = rig.accept().await;
    assert_eq!(first, second);
    assert_eq!(answer(&mut socket, OK, sent).await.unwrap(), "ok");
}

#[tokio::test]
async fn a_post_that_may_have_arrived_and_a_request_on_a_new_connection_are_sent_once() {
    let rig = Rig::new().await;
    let mut kept = rig.kept().await;
    let sent = rig.send(Request::post("/pay"));
    // On a machine that stalls, the kept connection has become too old for a POST.
    tokio::select! {
        _ = read_head(&mut kept) => drop(kept),
        _ = rig.accept() => (),
    }
    assert!(matches!(sent.await.unwrap(), Err(OriginError::Closed(_))));
    let sent = rig.send(Request::get("/next"));
    assert!(rig.accept().await.1.starts_with("GET /next "));
    assert!(matches!(sent.await.unwrap(), Err(OriginError::Closed(_))));
}

#[tokio::test]
async fn a_post_avoids_a_connection_that_has_been_idle_and_that_is_closed_after_four_seconds() {
    let rig = Rig::new().await;
    let mut kept = rig.kept().await;
    skip(Duration::from_secs(1)).await;
    let _sent = rig.send(Request::post("/pay"));
    let (_socket, head) = rig.accept().await;
    assert!(head.contains("content-length: 0\r\n"), "{head}");
    skip(Duration::from_secs(4)).await;
    assert_eq!(kept.read(&mut [0]).await.unwrap(), 0);
    assert!(rig.origins.pool.take(&rig.origin, Duration::MAX).is_none());
}

#[tokio::test]
async fn an_answer_that_comes_before_the_upload_ends_is_delivered() {
    let rig = Rig::new().await;
    let listener = rig.listener.into_std().unwrap();
    listener.set_nonblocking(false).unwrap();
    // On a thread of its own, so that its reset falls between the client's writes.
    std::thread::spawn(move || {
        use std::io::{Read, Write};
        for mut socket in listener.incoming().flatten().take(60) {
            socket.read_exact(&mut [0; 2000]).unwrap();
            let refusal = b"HTTP/1.1 413 Too Large\r\ncontent-length: 3\r\n\r\nbig";
            socket.write_all(refusal).unwrap();
        }
    });
    for _ in 0..60 {
        let pieces = stream::repeat(Bytes::from(vec![0; 4096])).map(|it| Ok(Frame::data(it)));
        let request = Request::put("/").body(StreamBody::new(pieces)).unwrap();
        let response = rig
            .origins
            .send(&rig.origin, request, SHARED)
            .await
            .unwrap();
        assert_eq!(response.status(), 413);
        assert_eq!(response.collect().await.unwrap().to_bytes(), "big");
    }
}

#[tokio::test]
async fn a_head_may_have_1000_fields_and_128_kib_and_an_error_names_its_cause() {
    let rig = Rig::new().await;
    let with = |fields: String| format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{fields}\r\n");
    let large = |size: usize| with(format!("a: {}\r\n", "b".repeat(size - 43)));
    assert_eq!(large(1000).len(), 1000);
    let too_large = Some("the head of its response has more than 1000 fields or 128 KiB");
    for (response, error) in [
        (with("a: b\r\n".repeat(999)), None),
        (with("a: b\r\n".repeat(1000)), too_large),
        (large(128 << 10), None),
        (large((128 << 10) + 1), too_large),
        (
            "SSH-2.0-OpenSSH\r\n".into(),
            Some("its response is not valid HTTP: invalid HTTP version parsed"),
        ),
        (
            "HTTP/1.1 101 Switching Protocols\r\n\r\n".into(),
            Some("it switched protocols without being asked to"),
        ),
    ] {
        let sent = rig.send(Request::head("/"));
        let answered = answer(&mut rig.accept().await.0, &response, sent).await;
        assert_eq!(answered.err().map(|it| it.to_string()).as_deref(), error);
    }
    let Rig { origin, .. } = rig;
    drop(rig.listener);
    let refused = rig.origins.send(&origin, Request::new(whole("")), SHARED);
    let error = refused.await.unwrap_err().to_string();
    assert!(error.starts_with("cannot connect to it: Connection refused"));
}

#[tokio::test]
async fn both_bodies_stream_at_once_and_carry_trailers() {
    let (rig, (feed, body)) = (Rig::new().await, fed());
    let sent = rig.send_with(Request::post("/").header("trailer", "sum"), body, SHARED);
    let (mut socket, _) = rig.accept().await;
    let start = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n";
    socket.write_all(start.as_bytes()).await.unwrap();
    let mut response = sent.await.unwrap().unwrap().into_body();
    assert_eq!(next_data(&mut response).await, "hi");
    feed_text(&feed, "ho");
    let trailers = HeaderMap::from_iter([("sum".parse().unwrap(), 7.into())]);
    let frame = Frame::trailers(trailers.clone());
    feed.unbounded_send(Ok(frame)).unwrap();
    let upload = read_head(&mut socket).await;
    assert_eq!(upload, "2\r\nho\r\n0\r\nsum: 7\r\n\r\n");
    socket.write_all(b"0\r\nsum: 7\r\n\r\n").await.unwrap();
    assert_eq!(
        response.collect().await.unwrap().trailers(),
        Some(&trailers)
    );
}

#[tokio::test]
async fn an_upload_that_breaks_off_is_not_completed_and_is_the_clients_fault() {
    let (rig, (feed, body)) = (Rig::new().await, fed());
    let sent = rig.send_with(Request::post("/"), body, SHARED);
    let (mut socket, _) = rig.accept().await;
    feed.unbounded_send(Err(io::Error::other("gone"))).unwrap();
    let error = sent.await.unwrap().unwrap_err();
    assert_eq!(error, OriginError::Upload("gone".into()));
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn only_the_origins_own_silence_counts_and_not_in_an_event_stream() {
    let (rig, (feed, body)) = (Rig::new().await, fed());
    let sent = rig.send_with(Request::post("/"), body, SHARED);
    let (mut socket, _) = rig.accept().await;
    skip(Duration::from_secs(600)).await;
    drop(feed);
    read_head(&mut socket).await;
    skip(Duration::from_secs(50)).await;
    assert!(!sent.is_finished());
    skip(Duration::from_secs(11)).await;
    let error = sent.await.unwrap().unwrap_err();
    assert_eq!(error, OriginError::Timeout(SHARED.timeout));

    for (kind, seconds, lasts) in [
        ("text/plain", 50, true),
        ("text/plain", 61, false),
        ("text/event-stream; charset=utf-8", 86_400, true),
    ] {
        let sent = rig.send(Request::get("/"));
        let (mut socket, _) = rig.accept().await;
        let head = format!("HTTP/1.1 200 OK\r\ncontent-type: {kind}\r\n\r\n");
        socket.write_all(head.as_bytes()).await.unwrap();
        let read = tokio::spawn(sent.await.unwrap().unwrap().collect());
        skip(Duration::from_secs(seconds)).await;
        drop(socket);
        assert_eq!(read.await.unwrap().is_ok(), lasts, "{kind}, {seconds} s");
    }
}

#[tokio::test]
async fn after_a_101_the_bodies_are_the_tunnel_and_each_direction_ends_by_itself() {
    let (rig, (feed, body)) = (Rig::new().await, fed());
    feed_text(&feed, "early");
    let request = Request::get("/").header(HOST, "a").header(UPGRADE, "echo");
    let sent = rig.send_with(request, body, SHARED);
    let (mut socket, head) = rig.accept().await;
    let asked = "GET / HTTP/1.1\r\nhost: a\r\nupgrade: echo\r\nconnection: upgrade\r\n\r\n";
    assert_eq!(head, asked);
    let switch = b"HTTP/1.1 101 Switching Protocols\r\nupgrade: echo\r\n\r\nhello";
    socket.write_all(switch).await.unwrap();
    socket.shutdown().await.unwrap();
    let response = sent.await.unwrap().unwrap();
    assert_eq!(response.collect().await.unwrap().to_bytes(), "hello");
    feed_text(&feed, ", late");
    drop(feed);
    let mut received = String::new();
    socket.read_to_string(&mut received).await.unwrap();
    assert_eq!(received, "early, late");
}

#[tokio::test]
async fn a_refused_upgrade_sends_nothing_of_the_tunnel() {
    let rig = Rig::new().await;
    let request = Request::get("/").header(UPGRADE, "echo");
    let sent = rig.send_with(request, whole("GET /smuggled HTTP/1.1\r\n\r\n"), SHARED);
    let (mut socket, _) = rig.accept().await;
    assert_eq!(answer(&mut socket, OK, sent).await.unwrap(), "ok");
    tokio::task::yield_now().await;
    let _sent = rig.send(Request::get("/next"));
    assert!(read_head(&mut socket).await.starts_with("GET /next "));
}

#[tokio::test]
async fn a_sign_in_keeps_its_connection_for_its_second_step_and_for_nothing_else() {
    let rig = Rig::new().await;
    let _shared = rig.kept().await;
    let step = |port: u16| {
        let connection = Connection::Own(Some(([192, 0, 2, 1], port).into()));
        let options = Options {
            connection,
            ..SHARED
        };
        rig.send_with(Request::get(format!("/{port}")), whole(""), options)
    };
    let sent = step(1);
    let (mut own, _) = rig.accept().await;
    let challenge = "HTTP/1.1 401 Who\r\ncontent-length: 1\r\n\r\n?";
    assert_eq!(answer(&mut own, challenge, sent).await.unwrap(), "?");
    let _other = step(2);
    assert!(rig.accept().await.1.starts_with("GET /2 "));
    let sent = step(1);
    assert!(read_head(&mut own).await.starts_with("GET /1 "));
    assert_eq!(answer(&mut own, OK, sent).await.unwrap(), "ok");
    assert_eq!(own.read(&mut [0]).await.unwrap(), 0);
}

/// Serves HTTP/2: the response repeats the request's body and trailers, and names its URI.
async fn echo_over_http2(
    stream: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin + 'static,
) {
    let echo = service_fn(|request: Request<Incoming>| async {
        let response = Response::builder().header("uri", request.uri().to_string());
        Ok::<_, Infallible>(response.body(request.into_body()).unwrap())
    });
    let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    let _ = server.serve_connection(TokioIo::new(stream), echo).await;
}

fn grpc_call() -> http::request::Builder {
    Request::post("/Greeter/Hello")
        .header(HOST, "rpc.test")
        .header(CONTENT_TYPE, "application/grpc+proto")
}

#[tokio::test]
async fn grpc_calls_share_an_http2_connection_a_hundred_at_a_time() {
    let rig = Rig::new().await;
    let mut calls = Vec::new();
    for number in 0..101 {
        let (feed, body) = fed();
        let sent = rig.send_with(grpc_call(), body, SHARED);
        if number % 100 == 0 {
            tokio::spawn(echo_over_http2(rig.listener.accept().await.unwrap().0));
        }
        let mut response = sent.await.unwrap().unwrap();
        assert_eq!(response.headers()["uri"], "http://rpc.test/Greeter/Hello");
        feed_text(&feed, "ping");
        assert_eq!(next_data(response.body_mut()).await, "ping");
        calls.push((feed, response));
    }
    let grpc_web = HeaderValue::from_static("application/grpc-web+proto");
    assert!(!is_grpc(&HeaderMap::from_iter([(CONTENT_TYPE, grpc_web)])));
}

#[tokio::test]
async fn over_tls_the_certificate_is_checked_and_http2_is_agreed_by_alpn() {
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(issued.cert.der().clone()).unwrap();
    let trusting = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let trusting = Some(trusting.with_no_client_auth());
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(issued.signing_key.serialize_der());
    let server = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![issued.cert.der().clone()], key.into())
        .unwrap();
    for (tls, offered, outcome) in [
        (trusting.clone(), vec![b"h2".into()], "200 OK"),
        (trusting, vec![], "it does not speak HTTP/2"),
        (None, vec![], "TLS with it failed: invalid peer certificate"),
    ] {
        let mut rig = Rig::new().await;
        rig.origin.scheme = Scheme::HTTPS;
        rig.origins.connector = Arc::new(Connector { tls });
        let sent = rig.send(grpc_call());
        let mut server = server.clone();
        server.alpn_protocols = offered;
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(server));
        let socket = rig.listener.accept().await.unwrap().0;
        if let Ok(stream) = acceptor.accept(socket).await {
            tokio::spawn(echo_over_http2(stream));
        }
        let answered = sent.await.unwrap();
        let said = answered.map_or_else(|it| it.to_string(), |it| it.status().to_string());
        assert!(said.starts_with(outcome), "{said}");
    }
}

#[test]
fn an_origin_is_the_scheme_and_authority_of_a_url() {
    for (url, origin) in [
        ("http://[::1]:8000/blog", Some("http://[::1]:8000")),
        (
            "HTTPS://Bücher.test:443",
            Some("https://xn--bcher-kva.test"),
        ),
        ("ftp://files.test", None),
        ("localhost:8000", None),
    ] {
        let parsed = url.parse::<Origin>().map(|it| it.to_string());
        assert_eq!(parsed.ok().as_deref(), origin);
    }
}

#[tokio::test]
async fn an_idle_connection_is_kept_for_three_seconds_and_not_for_five() {
    for (millis, is_kept) in [(3100, true), (5100, false)] {
        let rig = Rig::new().await;
        let _socket = rig.kept().await;
        skip(Duration::from_millis(millis)).await;
        assert_eq!(
            rig.origins.pool.take(&rig.origin, Duration::MAX).is_some(),
            is_kept
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_to_connect_includes_the_handshake() {
    let mut rig = Rig::new().await;
    rig.origin.scheme = Scheme::HTTPS;
    let began = tokio::time::Instant::now();
    let error = rig.send(Request::get("/")).await.unwrap().unwrap_err();
    assert_eq!(error, OriginError::Connect("no answer within 10s".into()));
    assert_eq!(began.elapsed().as_secs(), 10);
}

#[tokio::test]
async fn an_upload_may_go_on_for_30_seconds_after_the_response() {
    for (seconds, arrives) in [(29, true), (31, false)] {
        let (rig, (feed, body)) = (Rig::new().await, fed());
        let sent = rig.send_with(Request::post("/"), body, SHARED);
        let (mut socket, _) = rig.accept().await;
        assert_eq!(answer(&mut socket, OK, sent).await.unwrap(), "ok");
        skip(Duration::from_secs(seconds)).await;
        let _ = feed.unbounded_send(Ok(Frame::data("more".into())));
        assert_eq!(socket.read_u8().await.is_ok(), arrives, "{seconds} s");
    }
}

#[tokio::test]
async fn the_257th_half_done_sign_in_displaces_the_oldest() {
    let rig = Rig::new().await;
    let client = |port: u16| ([192, 0, 2, 1], port).into();
    for port in 1..=257 {
        let options = Options {
            connection: Connection::Own(Some(client(port))),
            ..SHARED
        };
        let sent = rig.send_with(Request::get("/"), whole(""), options);
        let challenge = "HTTP/1.1 401 Who\r\ncontent-length: 1\r\n\r\n?";
        answer(&mut rig.accept().await.0, challenge, sent)
            .await
            .unwrap();
    }
    let waits = |port| {
        rig.origins
            .pool
            .resume_sign_in(&rig.origin, client(port))
            .is_some()
    };
    assert_eq!([1, 2, 257].map(waits), [false, true, true]);
}
