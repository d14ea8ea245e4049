//! Accepts connections, finds out which host each is from, and hands on its mail or its streams.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tarpc::server::{BaseChannel, Channel, InFlightRequest, Requests};
use tarpc::{ClientMessage, Response, serde_transport};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};
use tokio::time::{Instant, timeout_at};
use worldtree_topology::HostName;

use super::dial::CONNECT_TIMEOUT;
use super::protocol::{self, Answer, Call, FORMAT, Hello, MessagePack, OVERHEAD_BYTES, Socket};
use super::streams::{self, MARKER};
use super::tls::{Chain, Identity, Security};
use crate::mail::{Responder, Undelivered};
use crate::mesh::Mesh;
use crate::tasks::Tasks;

/// Connections that have not yet said who they are. More are closed at once.
const MAX_UNIDENTIFIED: usize = 512;
/// A peer has five lanes and a connection for streams, and more while old ones drain. One more closes its oldest.
const MAX_CONNECTIONS_PER_PEER: usize = 32;
/// The weight of the unanswered calls on a connection. It is above what any lane sends.
const MAX_OPEN_BYTES: usize = 256 << 20;
/// The least that a partner's call weighs. That allows it 1,024 at once, and so bounds the replies that it leaves unread.
const PARTNER_CALL_BYTES: usize = 256 << 10;
/// A live lane calls every 10 s, unless one large frame takes longer.
const IDLE: Duration = Duration::from_secs(150);
/// After a failed accept, which mostly means no file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type Wire =
    serde_transport::Transport<Box<dyn Socket>, ClientMessage<Call>, Response<Answer>, MessagePack>;
type Calls = Requests<BaseChannel<Call, Answer, Wire>>;

/// What all of a host's listeners share.
pub(super) struct InboundLinks {
    mesh: Mesh,
    tasks: Tasks,
    security: watch::Receiver<Security>,
    pub(super) unidentified: Arc<Semaphore>,
    /// Dropping a sender closes its connection.
    connections: Mutex<HashMap<HostName, VecDeque<oneshot::Sender<()>>>>,
}

/// The far end of a connection for mail.
struct MailPeer {
    identity: Identity,
    control: bool,
}

/// A connection that has not yet said who it is.
struct Unidentified {
    address: Option<SocketAddr>,
    deadline: Instant,
    _place: OwnedSemaphorePermit,
}

impl Unidentified {
    async fn admit<T>(self, greeting: impl Future<Output = io::Result<T>>) -> Option<T> {
        let greeted = timeout_at(self.deadline, greeting).await;
        let greeted = greeted.unwrap_or_else(|late| Err(late.into()));
        // Anyone can cause this, and a real peer reports it on its side.
        let note = |error: &io::Error| tracing::debug!(address = ?self.address, %error, "refused a mesh connection");
        greeted.inspect_err(note).ok()
    }
}

/// The answer to a hello.
fn welcome<T>(identified: &Result<T, String>) -> Answer {
    Answer {
        failure: identified.as_ref().err().cloned(),
        ..Answer::default()
    }
}

impl InboundLinks {
    pub fn new(mesh: Mesh, tasks: Tasks, security: watch::Receiver<Security>) -> Arc<Self> {
        Arc::new(Self {
            mesh,
            tasks,
            security,
            unidentified: Arc::new(Semaphore::new(MAX_UNIDENTIFIED)),
            connections: Mutex::default(),
        })
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    if let Ok(unidentified) = Arc::clone(&self.unidentified).try_acquire_owned() {
                        self.tasks
                            .spawn_send(Arc::clone(&self).host(stream, unidentified));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a mesh connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn host(self: Arc<Self>, socket: TcpStream, unidentified: OwnedSemaphorePermit) {
        let unidentified = Unidentified {
            address: socket.peer_addr().ok(),
            deadline: Instant::now() + CONNECT_TIMEOUT,
            _place: unidentified,
        };
        let mut security = self.security.clone();
        security.mark_unchanged();
        let mut first = [0];
        let _ = timeout_at(unidentified.deadline, socket.peek(&mut first)).await;
        if first[0] != MARKER[0] {
            if let Some((peer, calls)) = unidentified.admit(self.greet(socket)).await {
                self.serve(&peer, calls, security).await;
            }
        } else if let Ok(socket) = socket.into_std() {
            let mesh = self.mesh.clone();
            mesh.spawn_bulk(async move {
                if let Some((peer, socket)) =
                    unidentified.admit(self.greet_for_streams(socket)).await
                {
                    self.serve_streams(&peer, socket, security).await;
                }
            });
        }
    }

    async fn greet_for_streams(
        &self,
        socket: std::net::TcpStream,
    ) -> io::Result<(Identity, Box<dyn Socket>)> {
        let mut socket = TcpStream::from_std(socket)?;
        socket.set_nodelay(true)?;
        streams::keep_alive(&socket)?;
        if socket.read_u32().await?.to_be_bytes() != *MARKER {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let security = self.security.borrow().clone();
        let (mut socket, chain) = security.accept(socket).await?;
        let peer = self.identify(&streams::read_greeting(&mut socket).await?, chain);
        streams::write_greeting(&mut socket, &welcome(&peer)).await?;
        Ok((peer.map_err(io::Error::other)?, socket))
    }

    async fn serve_streams(
        &self,
        peer: &Identity,
        socket: Box<dyn Socket>,
        mut security: watch::Receiver<Security>,
    ) {
        let broken = self.mesh.0.streams.broken(&peer.host);
        tokio::select! {
            _ = streams::serve(&self.mesh, &peer.host, socket) => {}
            () = broken.cancelled() => {}
            () = peer.until_distrusted(&mut security) => {}
            _ = self.register(&peer.host) => {}
        }
    }

    async fn greet(&self, stream: TcpStream) -> io::Result<(MailPeer, Calls)> {
        stream.set_nodelay(true)?;
        let security = self.security.borrow().clone();
        let (stream, chain) = security.accept(stream).await?;
        let mut calls = BaseChannel::with_defaults(protocol::transport(stream)).requests();
        let first = calls
            .next()
            .await
            .ok_or(io::ErrorKind::UnexpectedEof)?
            .map_err(io::Error::other)?;
        let peer = match &first.get().message {
            Call { format, .. } if *format > FORMAT => {
                Err(format!("it reads format {FORMAT}, not {format}"))
            }
            Call { hello: None, .. } => Err("the first call is no hello".to_owned()),
            Call {
                hello: Some(hello), ..
            } => self.identify(hello, chain).map(|identity| MailPeer {
                identity,
                control: hello.control,
            }),
        };
        let answer = welcome(&peer);
        first
            .execute(tarpc::server::serve(|_, _| async { Ok(answer) }))
            .await;
        match peer {
            Ok(peer) => Ok((peer, calls)),
            Err(why) => {
                // Polling sends the answer. The peer then hangs up.
                calls.next().await;
                Err(io::Error::other(why))
            }
        }
    }

    fn identify(&self, hello: &Hello, chain: Chain) -> Result<Identity, String> {
        if hello.to.peer().is_some() {
            return Identity::of_peer(chain, &self.security.borrow());
        }
        let host = hello.from.clone();
        let peer = Identity { host, chain };
        peer.check(&self.security.borrow())?;
        if hello.to != *self.mesh.host() {
            return Err(format!("that address belongs to `{}`", self.mesh.host()));
        }
        match self.mesh.is_partner(&peer.host) {
            Some(_) if peer.host != hello.to => Ok(peer),
            _ => Err(format!("its topology has no other host `{}`", peer.host)),
        }
    }

    /// Counts a connection. The receiver ends when it has to make room.
    fn register(&self, host: &HostName) -> oneshot::Receiver<()> {
        let (keep, evicted) = oneshot::channel();
        let mut connections = self.connections.lock();
        let open = connections.entry(host.clone()).or_default();
        open.retain(|keep| !keep.is_closed());
        if open.len() >= MAX_CONNECTIONS_PER_PEER {
            open.pop_front();
        }
        open.push_back(keep);
        evicted
    }

    async fn serve(
        &self,
        peer: &MailPeer,
        mut calls: Calls,
        mut security: watch::Receiver<Security>,
    ) {
        let mut evicted = self.register(&peer.identity.host);
        let room = Semaphore::new(MAX_OPEN_BYTES);
        let mut open = FuturesUnordered::new();
        let mut idle = tokio::time::interval_at(Instant::now() + IDLE, IDLE);
        let mut called = false;
        loop {
            tokio::select! {
                call = calls.next() => match call {
                    // A peer that calls on while it leaves refusals unread is not one of ours.
                    Some(Ok(call)) if open.len() < 2 * MAX_OPEN_BYTES / OVERHEAD_BYTES => {
                        called = true;
                        open.push(self.execute(peer, &room, call));
                    }
                    _ => return,
                },
                Some(()) = open.next() => {}
                () = peer.identity.until_distrusted(&mut security) => return,
                _ = idle.tick() => if !std::mem::take(&mut called) { return },
                _ = &mut evicted => return,
            }
        }
    }

    async fn execute(
        &self,
        peer: &MailPeer,
        room: &Semaphore,
        request: InFlightRequest<Call, Answer>,
    ) {
        let least = match self.mesh.is_partner(&peer.identity.host) {
            Some(false) => 0,
            _ => PARTNER_CALL_BYTES,
        };
        let weight = request.get().message.weight().max(least);
        // Held until the answer is on its way out.
        let room = room.try_acquire_many(u32::try_from(weight).unwrap_or(u32::MAX));
        let busy = room.is_err();
        let answer = |_, call: Call| async move {
            Ok(match (busy, call.format > FORMAT) {
                (true, _) => Err(Undelivered::Busy).into(),
                (_, true) => Err(Undelivered::Refused).into(),
                _ => self.deliver(peer, call).await,
            })
        };
        request.execute(tarpc::server::serve(answer)).await;
    }

    async fn deliver(&self, peer: &MailPeer, call: Call) -> Answer {
        let Call { tells, ask, .. } = call;
        for packet in &tells {
            self.mesh.receive(&peer.identity.host, packet, None);
        }
        if let Some(packet) = ask {
            let (responder, reply) = Responder::channel();
            self.mesh
                .receive(&peer.identity.host, &packet, Some(responder));
            drop(packet);
            return reply.await.unwrap_or(Err(Undelivered::Lost)).into();
        }
        if !peer.control {
            // Mailboxes have no bound. Acknowledging only once their threads have had a turn makes the sender's bound theirs.
            let keys = tells.into_iter().map(|packet| packet.to);
            self.mesh.0.threads.turns_for(keys).await;
        }
        Answer::default()
    }
}
