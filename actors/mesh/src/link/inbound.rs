//! Accepts connections, finds out which host each is from, and hands its mail to the mailboxes.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tarpc::server::{BaseChannel, Channel, InFlightRequest, Requests};
use tarpc::{ClientMessage, Response, serde_transport};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};
use tokio::time::{Instant, timeout};
use worldtree_topology::HostName;

use super::dial::CONNECT_TIMEOUT;
use super::protocol::{self, Answer, Call, FORMAT, MessagePack, OVERHEAD_BYTES, Stream};
use super::tls::Security;
use crate::mail::{Responder, Undelivered};
use crate::mesh::Mesh;
use crate::tasks::Tasks;

/// Connections that have not yet said who they are. More are closed at once.
const MAX_STRANGERS: usize = 512;
/// A peer has five lanes, and more while old ones drain. One more closes its oldest.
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
    serde_transport::Transport<Box<dyn Stream>, ClientMessage<Call>, Response<Answer>, MessagePack>;
type Calls = Requests<BaseChannel<Call, Answer, Wire>>;

/// What all of a host's listeners share.
pub(super) struct Door {
    mesh: Mesh,
    tasks: Tasks,
    security: watch::Receiver<Security>,
    pub(super) strangers: Arc<Semaphore>,
    /// Dropping a sender closes its connection.
    connections: Mutex<HashMap<HostName, VecDeque<oneshot::Sender<()>>>>,
}

/// The far end of a connection.
struct Visitor {
    host: HostName,
    /// Empty without TLS.
    chain: Vec<CertificateDer<'static>>,
    control: bool,
}

impl Visitor {
    fn check(&self, security: &Security) -> Result<(), String> {
        match security {
            Security::Plain { .. } => Ok(()),
            Security::Closed => Err("it has no usable certificate".into()),
            Security::Tls(credentials) => {
                credentials.check(&self.chain, &self.host).map_err(|error| {
                    format!("the certificate is not valid for `{}`: {error}", self.host)
                })
            }
        }
    }
}

impl Door {
    pub fn new(mesh: Mesh, tasks: Tasks, security: watch::Receiver<Security>) -> Arc<Self> {
        Arc::new(Self {
            mesh,
            tasks,
            security,
            strangers: Arc::new(Semaphore::new(MAX_STRANGERS)),
            connections: Mutex::default(),
        })
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    if let Ok(stranger) = Arc::clone(&self.strangers).try_acquire_owned() {
                        self.tasks
                            .spawn_send(Arc::clone(&self).host(stream, stranger));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a mesh connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn host(self: Arc<Self>, stream: TcpStream, stranger: OwnedSemaphorePermit) {
        let mut security = self.security.clone();
        security.mark_unchanged();
        let address = stream.peer_addr().ok();
        let greeted = timeout(CONNECT_TIMEOUT, self.greet(stream))
            .await
            .unwrap_or_else(|late| Err(late.into()));
        drop(stranger);
        match greeted {
            Ok((visitor, calls)) => self.serve(&visitor, calls, security).await,
            // Anyone can cause this, and a real peer reports it on its side.
            Err(error) => tracing::debug!(?address, %error, "refused a mesh connection"),
        }
    }

    async fn greet(&self, stream: TcpStream) -> io::Result<(Visitor, Calls)> {
        stream.set_nodelay(true)?;
        let security = self.security.borrow().clone();
        let (stream, chain): (Box<dyn Stream>, _) = match security {
            Security::Closed => {
                return Err(io::Error::other("this host has no usable certificate"));
            }
            Security::Plain { .. } => (Box::new(stream), Vec::new()),
            Security::Tls(credentials) => {
                let stream = credentials.acceptor.accept(stream).await?;
                let chain = stream
                    .get_ref()
                    .1
                    .peer_certificates()
                    .unwrap_or_default()
                    .to_vec();
                (Box::new(stream), chain)
            }
        };
        let mut calls = BaseChannel::with_defaults(protocol::transport(stream)).requests();
        let first = calls
            .next()
            .await
            .ok_or(io::ErrorKind::UnexpectedEof)?
            .map_err(io::Error::other)?;
        let visitor = self.identify(&first.get().message, chain);
        let answer = Answer {
            failure: visitor.as_ref().err().cloned(),
            ..Answer::default()
        };
        first
            .execute(tarpc::server::serve(|_, _| async { Ok(answer) }))
            .await;
        match visitor {
            Ok(visitor) => Ok((visitor, calls)),
            Err(why) => {
                // Polling sends the answer. The peer then hangs up.
                calls.next().await;
                Err(io::Error::other(why))
            }
        }
    }

    fn identify(
        &self,
        call: &Call,
        chain: Vec<CertificateDer<'static>>,
    ) -> Result<Visitor, String> {
        if call.format > FORMAT {
            return Err(format!("it reads format {FORMAT}, not {}", call.format));
        }
        let hello = call.hello.as_ref().ok_or("the first call is no hello")?;
        let visitor = Visitor {
            host: hello.from.clone(),
            chain,
            control: hello.control,
        };
        visitor.check(&self.security.borrow())?;
        if hello.to != *self.mesh.host() {
            return Err(format!("that address belongs to `{}`", self.mesh.host()));
        }
        match self.mesh.is_partner(&visitor.host) {
            Some(_) if visitor.host != hello.to => Ok(visitor),
            _ => Err(format!("its topology has no other host `{}`", visitor.host)),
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
        visitor: &Visitor,
        mut calls: Calls,
        mut security: watch::Receiver<Security>,
    ) {
        let mut evicted = self.register(&visitor.host);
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
                        open.push(self.execute(visitor, &room, call));
                    }
                    _ => return,
                },
                Some(()) = open.next() => {}
                Ok(()) = security.changed() => if visitor.check(&security.borrow_and_update()).is_err() { return },
                _ = idle.tick() => if !std::mem::take(&mut called) { return },
                _ = &mut evicted => return,
            }
        }
    }

    async fn execute(
        &self,
        visitor: &Visitor,
        room: &Semaphore,
        request: InFlightRequest<Call, Answer>,
    ) {
        let least = match self.mesh.is_partner(&visitor.host) {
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
                _ => self.deliver(visitor, call).await,
            })
        };
        request.execute(tarpc::server::serve(answer)).await;
    }

    async fn deliver(&self, visitor: &Visitor, call: Call) -> Answer {
        let Call { tells, ask, .. } = call;
        let told = !tells.is_empty();
        tells
            .into_iter()
            .for_each(|packet| self.mesh.receive(&visitor.host, &packet, None));
        if let Some(packet) = ask {
            let (responder, reply) = Responder::channel();
            self.mesh.receive(&visitor.host, &packet, Some(responder));
            drop(packet);
            return reply.await.unwrap_or(Err(Undelivered::Lost)).into();
        }
        if told && !visitor.control {
            // Mailboxes have no bound. Acknowledging only once the actor thread has had a turn makes the sender's bound theirs.
            let (turn, had_turn) = oneshot::channel::<()>();
            self.mesh.spawn_send(async move { drop(turn) });
            let _ = had_turn.await;
        }
        Answer::default()
    }
}
