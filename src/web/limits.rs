//! The listener's limits, each just within and just past, on connections in memory and a virtual clock.

use std::future::{pending, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use h2::client::{ResponseFuture, SendRequest};
use http::header::UPGRADE;
use http::{Request, Response, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use worldtree_documents::Body;

use super::connection::{self, Peer, Protocol, Respond};
use super::socket::Capacity;
use crate::testing::run;

const GET: &str = "GET / HTTP/1.1\r\nhost: a\r\n\r\n";
const A_DAY: u64 = 86_400;

/// Answers as the path says. A tunnel echoes.
#[derive(Clone)]
struct Script;

impl Respond for Script {
    async fn respond(&self, request: Request<Body>, _: Peer) -> Response<Body> {
        let (head, body) = request.into_parts();
        let (status, body) = match head.uri.path() {
            "/hang" => pending().await,
            "/silent" => (200, Body::chunks(None, stream::pending())),
            "/endless" => {
                let pieces = stream::repeat_with(|| Ok(Bytes::from(vec![0; 16 << 10])));
                (200, Body::chunks(None, pieces))
            }
            "/drip" => {
                let drops = stream::repeat(()).take(5).then(|()| pass(1));
                (
                    200,
                    Body::chunks(Some(5), drops.map(|()| Ok(Bytes::from("a")))),
                )
            }
            "/large" => (200, Body::Full(vec![0; 1 << 20].into())),
            "/deaf" => (101, Body::chunks(None, stream::pending())),
            _ if head.headers.contains_key(UPGRADE) => (101, body),
            _ => (body.collect(1024).await.map_or(400, |_| 200), Body::EMPTY),
        };
        Response::builder().status(status).body(body).unwrap()
    }
}

struct Listener {
    capacity: Capacity,
    draining: watch::Sender<bool>,
}

impl Listener {
    fn new(capacity: usize) -> Self {
        Self {
            capacity: Capacity::new(capacity),
            draining: watch::Sender::new(false),
        }
    }

    /// The client's end, and the task that serves the other.
    fn connect(&self, protocol: Protocol) -> (DuplexStream, JoinHandle<()>) {
        let (client, server) = tokio::io::duplex(1 << 18);
        let peer = Peer {
            address: ([192, 0, 2, 1], 1).into(),
            tls: false,
        };
        let (opening, capacity) = (ready(Ok((server, protocol))), self.capacity.clone());
        let served = connection::serve(opening, peer, Script, capacity, self.draining.subscribe());
        (client, actix::spawn(served))
    }

    fn http1(&self) -> DuplexStream {
        self.connect(Protocol::Http1).0
    }

    async fn http2(&self) -> (SendRequest<Bytes>, JoinHandle<()>) {
        let (stream, served) = self.connect(Protocol::Http2);
        let (sender, connection) = h2::client::handshake(stream).await.unwrap();
        actix::spawn(connection);
        // Until the server's settings are there.
        pass(0).await;
        (sender, served)
    }
}

fn with_listener(test: impl AsyncFnOnce(Listener)) {
    run(async { test(Listener::new(1000)).await });
}

/// Lets everything settle, and then this many seconds pass.
async fn pass(seconds: u64) {
    sleep(Duration::from_secs(seconds) + Duration::from_millis(1)).await;
}

/// The status of the response to `text`, or nothing if the connection is closed.
async fn exchange(stream: &mut DuplexStream, text: &str) -> String {
    let _ = stream.write_all(text.as_bytes()).await;
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n")
        && let Ok(byte) = stream.read_u8().await
    {
        head.push(byte.into());
    }
    head.split(' ').nth(1).unwrap_or_default().to_owned()
}

fn get(path: &str) -> Request<()> {
    Request::get(format!("http://a{path}")).body(()).unwrap()
}

async fn send(sender: &SendRequest<Bytes>, request: Request<()>) -> ResponseFuture {
    let mut sender = sender.clone().ready().await.unwrap();
    sender.send_request(request, true).unwrap().0
}

/// How many seconds pass until a connection has ended, up to a day.
async fn lasts(served: JoinHandle<()>) -> u64 {
    let began = Instant::now();
    let _ = timeout(Duration::from_secs(A_DAY), served).await;
    began.elapsed().as_secs_f64().round() as u64
}

#[test]
fn the_first_head_may_take_20_seconds_and_each_later_one_60() {
    with_listener(async |listener| {
        for (is_first, seconds, status) in [
            (true, 19, "200"),
            (true, 21, ""),
            (false, 59, "200"),
            (false, 61, ""),
        ] {
            let mut stream = listener.http1();
            if !is_first {
                assert_eq!(exchange(&mut stream, GET).await, "200");
            }
            // A byte now and then buys no time.
            for byte in GET[..2].bytes() {
                pass(5).await;
                stream.write_u8(byte).await.unwrap();
            }
            pass(seconds - 10).await;
            assert_eq!(
                exchange(&mut stream, &GET[2..]).await,
                status,
                "{seconds} s"
            );
        }
        let (_sender, served) = listener.http2().await;
        assert_eq!(lasts(served).await, 20);
        let (sender, served) = listener.http2().await;
        send(&sender, get("/")).await.await.unwrap();
        assert_eq!(lasts(served).await, 60);
    });
}

#[test]
fn a_head_may_have_64_kib_and_100_fields() {
    with_listener(async |listener| {
        let with = |fields: String| GET.replace("\r\n\r\n", &format!("\r\n{fields}\r\n"));
        let of_size = |size: usize| with(format!("b: {}\r\n", "c".repeat(size - GET.len() - 5)));
        for (text, status) in [
            (of_size(64 << 10), "200"),
            (of_size((64 << 10) + 1), "431"),
            (with("b: c\r\n".repeat(99)), "200"),
            (with("b: c\r\n".repeat(100)), "431"),
        ] {
            assert_eq!(exchange(&mut listener.http1(), &text).await, status);
        }
        let (sender, _) = listener.http2().await;
        for (name, count, size, status) in [
            ("b", 100, 1, 200),
            ("b", 101, 1, 431),
            ("cookie", 300, 1, 200),
            ("b", 1, 63 << 10, 200),
            ("b", 1, 64 << 10, 431),
        ] {
            let mut request = get("/");
            for _ in 0..count {
                (request.headers_mut()).append(name, "c".repeat(size).parse().unwrap());
            }
            let response = send(&sender, request).await.await.unwrap();
            assert_eq!(response.status(), status, "{count} of {size} bytes");
        }
    });
}

#[test]
fn an_upload_may_be_silent_for_60_seconds_and_a_grpc_call_for_ever() {
    with_listener(async |listener| {
        for (seconds, status) in [(59, "200"), (61, "400")] {
            let mut stream = listener.http1();
            let start = b"PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: 3\r\n\r\na";
            stream.write_all(start).await.unwrap();
            pass(59).await;
            stream.write_all(b"b").await.unwrap();
            pass(seconds).await;
            assert_eq!(exchange(&mut stream, "c").await, status);
        }
        for (kind, status) in [("application/grpc", 200), ("text/plain", 400)] {
            let (mut sender, _) = listener.http2().await;
            let request = Request::post("http://a/").header("content-type", kind);
            let (response, mut upload) =
                (sender.send_request(request.body(()).unwrap(), false)).unwrap();
            let response = actix::spawn(response);
            pass(A_DAY).await;
            let _ = upload.send_data(Bytes::new(), true);
            assert_eq!(response.await.unwrap().unwrap().status(), status);
        }
    });
}

#[test]
fn a_connection_has_128_streams_and_those_past_its_first_leave_a_quarter_of_the_capacity() {
    run(async {
        let listener = Listener::new(1000);
        let (sender, _) = listener.http2().await;
        let mut open = Vec::new();
        for _ in 0..128 {
            open.push(send(&sender, get("/silent")).await.await.unwrap());
        }
        let one_more = actix::spawn(send(&sender, get("/")).await);
        pass(1).await;
        assert!(!one_more.is_finished());
        open.pop();
        assert_eq!(one_more.await.unwrap().unwrap().status(), 200);

        let listener = Listener::new(8);
        let (sender, _) = listener.http2().await;
        open.clear();
        for _ in 0..8 {
            open.push(send(&sender, get("/silent")).await.await.unwrap());
        }
        let statuses = Vec::from_iter(open.iter().map(Response::status));
        assert_eq!(statuses[6..], [200, 503]);
        assert_eq!(exchange(&mut listener.http1(), GET).await, "200");
    });
}

#[test]
fn a_connection_may_reset_1000_requests_in_10_seconds() {
    with_listener(async |listener| {
        let (sender, served) = listener.http2().await;
        let reset = async |count, path| {
            for _ in 0..count {
                let _given_up = send(&sender, get(path)).await;
                pass(0).await;
            }
            pass(0).await;
        };
        reset(1000, "/hang").await;
        // Requests that end in the ordinary way do not count.
        reset(100, "/").await;
        pass(10).await;
        reset(1000, "/silent").await;
        assert!(!served.is_finished());
        reset(1, "/hang").await;
        assert!(served.is_finished());
    });
}

#[test]
fn streams_may_go_unread_for_ten_minutes_while_a_silent_source_has_no_limit_here() {
    with_listener(async |listener| {
        for (path, seconds) in [("/endless", 600), ("/silent", A_DAY), ("/hang", A_DAY)] {
            let (sender, served) = listener.http2().await;
            let _unread = send(&sender, get(path)).await;
            assert_eq!(lasts(served).await, seconds, "{path}");
        }
    });
}

#[test]
fn a_slow_client_gets_the_end_of_its_response_although_its_connection_counts_as_idle() {
    with_listener(async |listener| {
        let mut stream = listener.http1();
        let request = GET.replace(" / ", " /large ");
        assert_eq!(exchange(&mut stream, &request).await, "200");
        pass(500).await;
        assert_eq!(stream.read_to_end(&mut Vec::new()).await.unwrap(), 1 << 20);

        let (sender, _) = listener.http2().await;
        let mut body = send(&sender, get("/large"))
            .await
            .await
            .unwrap()
            .into_body();
        pass(500).await;
        let mut length = 0;
        while let Some(piece) = body.data().await {
            let size = piece.unwrap().len();
            body.flow_control().release_capacity(size).unwrap();
            length += size;
        }
        assert_eq!(length, 1 << 20);
    });
}

#[test]
fn a_client_that_has_finished_sending_is_answered_unless_the_response_stands_still_for_2_seconds() {
    with_listener(async |listener| {
        let ask = async |path: &str| {
            let (mut stream, served) = listener.connect(Protocol::Http1);
            let request = GET.replace(" / ", &format!(" {path} "));
            stream.write_all(request.as_bytes()).await.unwrap();
            stream.shutdown().await.unwrap();
            (stream, served)
        };
        for (path, pause, length) in [("/", 0, 0), ("/large", 30, 1 << 20), ("/drip", 0, 5)] {
            let (mut stream, served) = ask(path).await;
            assert_eq!(exchange(&mut stream, "").await, "200");
            pass(pause).await;
            let mut body = vec![0; length];
            stream.read_exact(&mut body).await.expect(path);
            assert_eq!(lasts(served).await, 0, "{path}");
        }
        for path in ["/hang", "/silent"] {
            let (_stream, served) = ask(path).await;
            assert_eq!(lasts(served).await, 2, "{path}");
        }
    });
}

#[test]
fn a_tunnel_may_be_idle_for_an_hour_and_half_closed_for_a_minute() {
    with_listener(async |listener| {
        let upgrade = "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n";
        let (mut stream, served) = listener.connect(Protocol::Http1);
        assert_eq!(exchange(&mut stream, upgrade).await, "101");
        for byte in 0..3 {
            pass(3599).await;
            stream.write_u8(byte).await.unwrap();
            assert_eq!(stream.read_u8().await.unwrap(), byte);
        }
        assert_eq!(lasts(served).await, 3600);

        let (mut stream, served) = listener.connect(Protocol::Http1);
        let deaf = upgrade.replace(" / ", " /deaf ");
        assert_eq!(exchange(&mut stream, &deaf).await, "101");
        pass(10).await;
        stream.shutdown().await.unwrap();
        assert_eq!(lasts(served).await, 60);
    });
}

#[test]
fn draining_closes_what_is_idle_and_lets_requests_finish_until_the_listener_goes() {
    with_listener(async |listener| {
        let (mut idle, mut busy) = (listener.http1(), listener.http1());
        assert_eq!(exchange(&mut idle, GET).await, "200");
        let start = b"PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\n\r\n";
        busy.write_all(start).await.unwrap();
        let (sender, served) = listener.http2().await;
        let events = send(&sender, get("/silent")).await.await.unwrap();
        assert_eq!(events.status(), StatusCode::OK);
        listener.draining.send_replace(true);
        pass(1).await;
        assert_eq!(exchange(&mut idle, GET).await, "");
        assert_eq!(exchange(&mut busy, "a").await, "200");
        assert_eq!(exchange(&mut busy, GET).await, "");
        assert!(sender.clone().ready().await.is_err() && !served.is_finished());
        drop(listener);
        assert_eq!(lasts(served).await, 0);
    });
}

#[test]
fn a_connection_may_reset_256_requests_that_have_not_been_begun() {
    with_listener(async |listener| {
        let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
            let head = [0, 0, payload.len() as u8, kind, flags];
            [&head[..], &stream.to_be_bytes(), payload].concat()
        };
        for (count, is_closed) in [(256, false), (257, true)] {
            let (mut client, served) = listener.connect(Protocol::Http2);
            let mut bytes = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
            bytes.extend(frame(4, 0, 0, &[]));
            for stream in (1..).step_by(2).take(count) {
                // HEADERS for `GET http://a/`, and RST_STREAM with CANCEL.
                bytes.extend(frame(1, 5, stream, b"\x82\x86\x84\x01\x01a"));
                bytes.extend(frame(3, 0, stream, &[0, 0, 0, 8]));
            }
            client.write_all(&bytes).await.unwrap();
            pass(10).await;
            assert_eq!(served.is_finished(), is_closed, "{count}");
        }
    });
}

#[test]
fn a_client_may_upload_1_mib_ahead_in_a_stream_and_4_mib_in_all() {
    with_listener(async |listener| {
        let (stream, _served) = listener.connect(Protocol::Http2);
        let mut client = h2::client::Builder::new();
        let handshake = client
            .max_send_buffer_size(8 << 20)
            .handshake::<_, Bytes>(stream);
        let (mut sender, connection) = handshake.await.unwrap();
        actix::spawn(connection);
        let mut uploads = Vec::new();
        for expected in [1 << 20, 1 << 20, 1 << 20, 1 << 20, 0] {
            pass(0).await;
            let request = Request::post("http://a/hang").body(()).unwrap();
            let (response, mut upload) = sender.send_request(request, false).unwrap();
            upload.reserve_capacity(2 << 20);
            pass(0).await;
            assert_eq!(upload.capacity(), expected);
            uploads.push((response, upload));
        }
    });
}
