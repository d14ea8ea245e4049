//! Speaks HTTP/1 or HTTP/2 on one connection, until the client leaves, passes a limit, or the listener drains.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::Ordering;

use futures::channel::oneshot;
use futures::future::{Either, select};
use http::header::RETRY_AFTER;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use worldtree_documents::{Body, text_response};

use super::activity::{Activity, Download, Verdict};
use super::gathered::Gathered;
use super::half_close::HalfClose;
use super::protocol::{self, MAX_HEAD};
use super::socket::Capacity;
use super::tunnel::Tunnel;

/// Requests under way on one HTTP/2 connection. Browsers open 100 before they have heard the limit.
const MAX_STREAMS: u32 = 128;
/// What a connection, or one of its streams, holds of a body for a client that is slow to read.
const BUFFER: usize = 128 << 10;
/// What an HTTP/2 client may upload ahead, in one stream and in all: 10 MB/s a stream over 100 ms.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 4 << 20;

/// What answers a listener's requests. Each connection has a clone, on its worker's thread.
pub(crate) trait Respond: Clone + Send + 'static {
    async fn respond(&self, request: Request<Body>, peer: Peer) -> Response<Body>;
}

/// The other end of a connection: a client, or a proxy in front of it.
#[derive(Clone, Copy)]
pub(crate) struct Peer {
    pub address: SocketAddr,
    pub tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Http1,
    Http2,
}

struct Connection<R> {
    door: R,
    peer: Peer,
    capacity: Capacity,
    activity: Rc<Activity>,
    /// What the connection becomes once a 101 has been sent.
    tunnel: Cell<Option<Box<Tunnel>>>,
}

/// Serves the stream that `opening` gives. When `draining` changes no more requests are taken, and when its sender goes all ends.
pub(super) async fn serve<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
    opening: impl Future<Output = io::Result<(S, Protocol)>> + 'static,
    peer: Peer,
    door: impl Respond,
    capacity: Capacity,
    mut draining: watch::Receiver<bool>,
) {
    let activity = Activity::new();
    let connection = Rc::new(Connection {
        door,
        peer,
        capacity,
        activity: activity.clone(),
        tunnel: Cell::default(),
    });
    // In a task of its own, so that a request does not poll the timer and the listener's channel.
    let (close, closing) = oneshot::channel();
    let mut speaking = actix::spawn(connection.speak(opening, closing));
    let supervision = async {
        let verdict = tokio::select! {
            verdict = activity.overrun(false) => verdict,
            _ = draining.changed() => Verdict::Close,
        };
        if verdict == Verdict::Close {
            let _ = close.send(());
            tokio::select! {
                _ = activity.overrun(true) => {}
                _ = draining.wait_for(|_| false) => {}
            }
        }
    };
    tokio::select! {
        _ = &mut speaking => {}
        () = supervision => speaking.abort(),
    }
}

impl<R: Respond> Connection<R> {
    async fn speak<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
        self: Rc<Self>,
        opening: impl Future<Output = io::Result<(S, Protocol)>>,
        mut closing: oneshot::Receiver<()>,
    ) {
        let Either::Left((Ok((stream, protocol)), _)) = select(pin!(opening), &mut closing).await
        else {
            return;
        };
        let connection = self.clone();
        let service = service_fn(move |request| {
            // hyper reads once more before it polls the exchange.
            connection.activity.is_owed.store(true, Ordering::Relaxed);
            connection.clone().exchange(request)
        });
        let ended = match protocol {
            Protocol::Http1 => {
                let stream = HalfClose::new(stream, self.activity.is_owed.clone());
                // hyper's own limit of 100 fields holds, for which it needs no allocation.
                let served = http1::Builder::new()
                    .max_header_size(MAX_HEAD)
                    .max_buf_size(BUFFER)
                    .serve_connection(TokioIo::new(stream), service)
                    .with_upgrades();
                Ok(until_closed(served, closing, |it| it.graceful_shutdown()).await)
            }
            Protocol::Http2 => {
                let stream = Gathered::new(stream);
                let served = http2::Builder::new(ThisThread)
                    .max_concurrent_streams(MAX_STREAMS)
                    // A browser that leaves a page resets all its streams at once.
                    .max_pending_accept_reset_streams(2 * MAX_STREAMS as usize)
                    .max_header_list_size(MAX_HEAD as u32)
                    .max_send_buf_size(BUFFER)
                    .initial_stream_window_size(STREAM_WINDOW)
                    .initial_connection_window_size(CONNECTION_WINDOW)
                    .serve_connection(TokioIo::new(stream.clone()), service);
                let served = until_closed(served, closing, |it| it.graceful_shutdown());
                Box::pin(stream.flushing(served)).await
            }
        };
        if let Err(error) = ended.and_then(|served| served.map_err(io::Error::other)) {
            tracing::debug!(peer = %self.peer.address, "a connection to `web` failed: {error}");
        } else if let Some(tunnel) = self.tunnel.take() {
            let _open = self.activity.begin(false);
            Box::pin(tunnel.run()).await;
        }
    }

    async fn exchange(
        self: Rc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Download>, Infallible> {
        let version = request.version();
        let is_stream = version == Version::HTTP_2;
        let is_further = is_stream && self.activity.is_busy();
        let mut exchange = self.activity.begin(is_stream);
        exchange.permit = is_further.then(|| self.capacity.for_stream()).flatten();
        let mut response = match protocol::read(request) {
            _ if is_further && exchange.permit.is_none() => overloaded(),
            Err(refusal) => refusal.into(),
            Ok((request, upgrade)) => {
                let mut response = self.door.respond(request, self.peer).await;
                if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                    let tunnel = upgrade.map(|upgrade| upgrade.accept(&mut response));
                    self.tunnel.set(tunnel.map(Box::new));
                }
                response
            }
        };
        if version == Version::HTTP_10 && response.body().length().is_none() {
            // Otherwise hyper promises `keep-alive`, although only closing can end this body.
            *response.version_mut() = version;
        }
        Ok(response.map(|body| exchange.sending(body)))
    }
}

fn overloaded() -> Response<Body> {
    let reason = "this server has as many requests under way as it can hold";
    let mut response = text_response(StatusCode::SERVICE_UNAVAILABLE, reason);
    (response.headers_mut()).insert(RETRY_AFTER, HeaderValue::from_static("1"));
    response
}

async fn until_closed<C: Future>(
    connection: C,
    closing: oneshot::Receiver<()>,
    close: impl FnOnce(Pin<&mut C>),
) -> C::Output {
    match select(pin!(connection), closing).await {
        Either::Left((ended, _)) => ended,
        Either::Right((_, mut connection)) => {
            close(connection.as_mut());
            connection.await
        }
    }
}

/// Runs a connection's HTTP/2 streams beside it.
#[derive(Clone, Copy)]
struct ThisThread;

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for ThisThread {
    fn execute(&self, stream: F) {
        actix::spawn(stream);
    }
}
