//! The connections that carry streams: HTTP/2, with one request for each channel, on the bulk threads.
//!
//! They share the port with mail. The dialler first sends [`MARKER`] in the clear, so that the listener can
//! hand the socket to the bulk threads before any encryption. TLS follows as for mail, then a hello and its answer.
//!
//! Pumps do their own flow control, since HTTP/2 cannot give one stream a larger window than another.
//! Its windows are only a bound on what a peer can send before the pumps have had their turn.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use worldtree_topology::HostName;

use super::dial::{self, CONNECT_TIMEOUT, RECONNECT};
use super::protocol::{Answer, Hello, Socket};
use super::tls::{Identity, Security};
use crate::mail::{Outcome, Undelivered};
use crate::mesh::Mesh;
use crate::stream::{Channel, MAX_IN_FLIGHT_BYTES, MAX_STREAMS};
use crate::wire;

/// No TLS record and no frame of mail starts with its first byte, so a host that has no streams hangs up.
pub(super) const MARKER: &[u8; 4] = b"STRM";

const WINDOW_BYTES: u32 = 2 * MAX_IN_FLIGHT_BYTES as u32;
/// Holds all that a pump writes at once.
const MAX_FRAME_BYTES: u32 = 256 << 10;
const MAX_HEADER_BYTES: u32 = 1 << 10;
/// How long a silent connection waits before the kernel tests it, which also keeps a NAT's mapping.
const KEEPALIVE: Duration = Duration::from_secs(10);
/// How long the peer's kernel may leave bytes or such tests unacknowledged.
#[cfg(target_os = "linux")]
const PATIENCE: Duration = Duration::from_secs(30);

/// HTTP/2's own pings would do this end to end. But h2 stops reading while it cannot write the answer
/// to one, so two hosts that fill each other's buffers could wait for each other for ever.
pub(super) fn keep_alive(socket: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(socket);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(PATIENCE))?;
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
    socket.set_tcp_keepalive(&keepalive.with_interval(KEEPALIVE))
}

/// Writes the hello or its answer: a length of two bytes, and MessagePack.
pub(super) async fn write_greeting(
    socket: &mut Box<dyn Socket>,
    greeting: &impl serde::Serialize,
) -> io::Result<()> {
    let body = wire::encode(greeting).map_err(io::Error::other)?;
    let length = u16::try_from(body.len()).map_err(io::Error::other)?;
    let bytes = [&length.to_be_bytes(), &body[..]].concat();
    socket.write_all(&bytes).await?;
    socket.flush().await
}

pub(super) async fn read_greeting<T: serde::de::DeserializeOwned>(
    socket: &mut Box<dyn Socket>,
) -> io::Result<T> {
    let mut body = vec![0; socket.read_u16().await?.into()];
    socket.read_exact(&mut body).await?;
    wire::decode(&body).map_err(io::Error::other)
}

/// Hands the mesh each channel that `from` opens, until the connection ends.
pub(super) async fn serve(
    mesh: &Mesh,
    from: &HostName,
    socket: Box<dyn Socket>,
) -> Result<(), h2::Error> {
    let mut connection = h2::server::Builder::new()
        .initial_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_concurrent_streams(2 * MAX_STREAMS as u32)
        .max_pending_accept_reset_streams(MAX_STREAMS)
        .handshake(socket)
        .await?;
    while let Some(request) = connection.accept().await {
        let (request, mut respond) = request?;
        if let Ok(send) = respond.send_response(http::Response::new(()), false) {
            let receive = Receive::Body(request.into_body());
            mesh.receive_channel(from, Box::new(Http2 { send, receive }));
        }
    }
    Ok(())
}

type Order = oneshot::Sender<Outcome<Box<dyn Channel>>>;

/// Opens channels to one peer. Dropping it ends its task.
pub(super) struct StreamLink(mpsc::UnboundedSender<Order>);

impl StreamLink {
    pub fn start(mesh: Mesh, security: watch::Receiver<Security>, peer: HostName) -> Self {
        let (orders, queue) = mpsc::unbounded_channel();
        let task = StreamLinkTask {
            mesh: mesh.clone(),
            security,
            peer,
        };
        mesh.spawn_bulk(task.run(queue));
        Self(orders)
    }

    pub fn open_channel(&self) -> BoxFuture<'static, Outcome<Box<dyn Channel>>> {
        let (order, channel) = oneshot::channel();
        let _ = self.0.send(order);
        Box::pin(channel.map(|channel| channel.unwrap_or(Err(Undelivered::Down))))
    }
}

struct StreamLinkTask {
    mesh: Mesh,
    security: watch::Receiver<Security>,
    peer: HostName,
}

/// Dropping it closes the connection once its channels have ended.
struct Connection {
    requests: SendRequest<Bytes>,
    address: String,
    broken: CancellationToken,
}

impl Connection {
    fn open_channel(&self, address: &str) -> Option<Box<dyn Channel>> {
        if self.address != address || self.broken.is_cancelled() {
            return None;
        }
        let request = http::Request::post("http://mesh/").body(()).ok()?;
        // Each clone may have one request that the connection's task has not yet seen.
        let (response, send) = self.requests.clone().send_request(request, false).ok()?;
        let receive = Receive::Head(response);
        Some(Box::new(Http2 { send, receive }))
    }
}

impl StreamLinkTask {
    /// Connects whenever there is a stream and no connection, and keeps the connection when it is idle.
    async fn run(self, mut orders: mpsc::UnboundedReceiver<Order>) {
        let (mut connection, mut backoff) = (None::<Connection>, RECONNECT);
        // Until when streams fail without another try, and why.
        let mut failed = (Instant::now(), Undelivered::Down);
        while let Some(order) = orders.recv().await {
            let Some(address) = self.mesh.advertised_address(&self.peer) else {
                continue;
            };
            let mut channel = connection.as_ref().and_then(|it| it.open_channel(&address));
            if channel.is_none() && Instant::now() >= failed.0 {
                let connected = timeout(CONNECT_TIMEOUT, self.connect(&address)).await;
                connection = None;
                match connected.unwrap_or(Err(Undelivered::Down)) {
                    Ok(new) => {
                        backoff.reset();
                        channel = connection.insert(new).open_channel(&address);
                        failed.1 = Undelivered::Down;
                    }
                    Err(why) => {
                        // Only a refusal costs both sides a handshake. A host that restarts should be found at once.
                        if why == Undelivered::Down {
                            backoff.reset();
                        }
                        failed = (Instant::now() + backoff.next_pause(), why);
                    }
                }
            }
            let _ = order.send(channel.ok_or(failed.1));
        }
    }

    async fn connect(&self, address: &str) -> Outcome<Connection> {
        let mut security = self.security.clone();
        let present = security.borrow_and_update().clone();
        let broken = self.mesh.0.streams.broken(&self.peer);
        let fails_as = |why| {
            move |error: io::Error| {
                tracing::debug!(host = %self.peer, %error, "cannot connect for streams");
                why
            }
        };
        let socket = dial::connect(address, &present).await;
        let socket = socket.map_err(fails_as(Undelivered::Down))?;
        let greeted = self.greet(socket, &present).await;
        let (socket, identity) = greeted.map_err(fails_as(Undelivered::Refused))?;
        let (requests, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(MAX_FRAME_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .enable_push(false)
            .handshake(socket)
            .await
            .or(Err(Undelivered::Down))?;
        let abandoned = broken.clone().cancelled_owned();
        self.mesh.spawn_bulk(async move {
            tokio::select! {
                _ = connection => {}
                () = abandoned => {}
                () = identity.until_distrusted(&mut security) => {}
            }
        });
        Ok(Connection {
            requests,
            address: address.to_owned(),
            broken,
        })
    }

    async fn greet(
        &self,
        mut socket: TcpStream,
        security: &Security,
    ) -> io::Result<(Box<dyn Socket>, Identity)> {
        keep_alive(&socket)?;
        socket.write_all(MARKER).await?;
        let (mut socket, identity) = security.connect(socket, &self.peer).await?;
        let hello = Hello {
            from: self.mesh.host().clone(),
            to: self.peer.clone(),
            control: false,
        };
        write_greeting(&mut socket, &hello).await?;
        let answer: Answer = read_greeting(&mut socket).await?;
        dial::check_welcome(answer).map(|()| (socket, identity))
    }
}

/// One request and its response.
struct Http2 {
    send: SendStream<Bytes>,
    receive: Receive,
}

enum Receive {
    Head(ResponseFuture),
    Body(RecvStream),
}

fn lost(_: h2::Error) -> Undelivered {
    Undelivered::Lost
}

impl Channel for Http2 {
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<Option<Bytes>>> {
        let body = match &mut self.receive {
            Receive::Body(body) => body,
            Receive::Head(response) => {
                let response = ready!(response.poll_unpin(cx)).map_err(lost)?;
                self.receive = Receive::Body(response.into_body());
                return self.poll_read(cx);
            }
        };
        let chunk = ready!(body.poll_data(cx)).transpose().map_err(lost)?;
        let length = chunk.as_ref().map_or(0, Bytes::len);
        body.flow_control().release_capacity(length).map_err(lost)?;
        Poll::Ready(Ok(chunk))
    }

    fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<()>> {
        // One byte, since what an idle channel reserves is lost to the others.
        self.send.reserve_capacity(1);
        while self.send.capacity() == 0 {
            let more = ready!(self.send.poll_capacity(cx));
            more.ok_or(Undelivered::Lost)?.map_err(lost)?;
        }
        Poll::Ready(Ok(()))
    }

    fn write(&mut self, bytes: Bytes, is_last: bool) -> Outcome<()> {
        self.send.send_data(bytes, is_last).map_err(lost)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_kernel_gives_a_peer_30_seconds_to_acknowledge() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await;
        let socket = socket.unwrap();
        keep_alive(&socket).unwrap();
        let socket = SockRef::from(&socket);
        assert_eq!(
            socket.tcp_user_timeout().unwrap(),
            Some(Duration::from_secs(30))
        );
        assert!(socket.keepalive().unwrap());
    }
}
