//! One lane to one peer: a bounded queue, and the task that keeps a connection under it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::sync::CancellationToken;
use worldtree_topology::HostName;

use super::Tcp;
use super::dial::{Client, Connection, RECONNECT, dial};
use super::protocol::{Call, Hello, OVERHEAD_BYTES};
use super::tls::Security;
use crate::mail::{Responder, Undelivered};
use crate::mesh::Mesh;
use crate::tasks::Tasks;
use crate::wire::{Asker, Lane, Packet, refuse};

/// An empty call this often keeps a NAT's mapping, and finds a connection that died in silence.
const KEEPALIVE: Duration = Duration::from_secs(10);
/// Tells that wait together travel as one call, up to this weight.
const MAX_BATCH_BYTES: usize = 512 << 10;
/// Messages taken from the queue in one go, before the connection gets its turn.
const MAX_TAKEN: usize = 512;
/// The longest that an ask waits on a link. tarpc's timers do not take any duration.
const MAX_ASK: Duration = Duration::from_secs(3600);

impl Lane {
    /// What may be queued or unanswered. Past it an ask fails with `Busy` and a tell is dropped.
    fn room(self) -> usize {
        match self {
            Self::Control => 4 << 20,
            Self::Small | Self::Plentiful => 64 << 20,
            Self::Partners => 80 << 20,
            Self::Bulk => 160 << 20,
        }
    }

    /// How long the peer may take to acknowledge before the connection counts as dead.
    fn patience(self) -> Duration {
        Duration::from_secs(match self {
            Self::Control => 5,
            Self::Small | Self::Plentiful => 15,
            Self::Partners | Self::Bulk => 120,
        })
    }
}

struct Item {
    packet: Packet,
    reply: Option<Responder<Bytes>>,
    deadline: Instant,
    room: OwnedSemaphorePermit,
}

/// Dropping every clone ends the lane.
#[derive(Clone)]
pub(super) struct Queue {
    items: mpsc::UnboundedSender<Item>,
    room: Arc<Semaphore>,
    patience: Duration,
    abandoned: CancellationToken,
}

impl Queue {
    pub fn open(mesh: Mesh, tcp: &Tcp, peer: HostName, lane: Lane) -> Self {
        let (items, queue) = mpsc::unbounded_channel();
        let task = LaneTask {
            mesh,
            tasks: tcp.tasks.clone(),
            security: tcp.security.subscribe(),
            peer,
            lane,
            queue,
        };
        let abandoned = CancellationToken::new();
        let carried = abandoned.clone().run_until_cancelled_owned(task.run());
        tcp.tasks.spawn_send(carried.map(drop));
        Self {
            items,
            room: Arc::new(Semaphore::new(lane.room())),
            patience: lane.patience(),
            abandoned,
        }
    }

    /// Ends the lane at once. TCP backs off while its packets are dropped, so a connection that has
    /// lived through a cut could stay silent for long after it.
    pub fn abandon(self) {
        self.abandoned.cancel();
    }

    pub fn push(&self, packet: Packet, asker: Option<Asker>) {
        let deadline = Instant::now()
            + asker
                .as_ref()
                .map_or(self.patience, |asker| asker.timeout.min(MAX_ASK));
        let reply = asker.map(|asker| asker.reply);
        let weight = u32::try_from(packet.body.len() + OVERHEAD_BYTES).unwrap_or(u32::MAX);
        let Ok(room) = Arc::clone(&self.room).try_acquire_many_owned(weight) else {
            return refuse(reply, Undelivered::Busy);
        };
        if let Err(unsent) = self.items.send(Item {
            packet,
            reply,
            deadline,
            room,
        }) {
            refuse(unsent.0.reply, Undelivered::Down);
        }
    }
}

struct LaneTask {
    mesh: Mesh,
    tasks: Tasks,
    security: watch::Receiver<Security>,
    peer: HostName,
    lane: Lane,
    queue: mpsc::UnboundedReceiver<Item>,
}

impl LaneTask {
    /// Connects whenever there is mail and no connection.
    async fn run(mut self) {
        let mut backoff = RECONNECT;
        while let Some(first) = self.queue.recv().await {
            let address = self.address();
            match self.connect(address.as_deref()).await {
                Ok(connection) => {
                    backoff.reset();
                    self.carry(connection, address, first).await;
                }
                Err(error) => {
                    refuse(first.reply, Undelivered::Down);
                    for _ in 0..self.queue.len() {
                        refuse(
                            self.queue.try_recv().ok().and_then(|item| item.reply),
                            Undelivered::Down,
                        );
                    }
                    // A try at a closed port costs nothing, and a host that restarts should be found at once.
                    if error.kind() == io::ErrorKind::ConnectionRefused {
                        backoff.reset();
                    }
                    tokio::time::sleep(backoff.next_pause()).await;
                }
            }
        }
        self.report(None);
    }

    fn address(&self) -> Option<String> {
        self.mesh.advertised_address(&self.peer)
    }

    async fn connect(&mut self, address: Option<&str>) -> io::Result<Connection> {
        let security = self.security.borrow_and_update().clone();
        let hello = Hello {
            from: self.mesh.host().clone(),
            to: self.peer.clone(),
            control: self.lane == Lane::Control,
        };
        let connection = match address {
            Some(address) => dial(address, &security, hello).await,
            None => Err(io::Error::other("it has no `mesh` address")),
        };
        let at = address
            .map(|address| format!(" at {address}"))
            .unwrap_or_default();
        self.report(
            connection
                .as_ref()
                .err()
                .map(|error| format!("cannot reach `{}`{at}: {error}", self.peer)),
        );
        connection
    }

    /// Only the lane that always tries again reports.
    fn report(&self, problem: Option<String>) {
        if self.lane == self.peer.peer().map_or(Lane::Control, |_| Lane::Bulk) {
            self.mesh.report(&format!("link to {}", self.peer), problem);
        }
    }

    /// Sends mail until the connection dies or is outdated. Dropping a call fails its ask with `Lost`.
    async fn carry(&mut self, connection: Connection, address: Option<String>, first: Item) {
        let Connection {
            client,
            mut dispatch,
        } = connection;
        let mut calls = Calls {
            client,
            patience: self.lane.patience(),
            open: FuturesUnordered::new(),
        };
        calls.send([first]);
        let mut views = self.mesh.views();
        let mut was_up = views.borrow_and_update().is_up(&self.peer);
        let mut keepalive = tokio::time::interval_at(Instant::now() + KEEPALIVE, KEEPALIVE);
        keepalive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut taken = Vec::new();
        let mut moved = self.address() != address;
        while !moved {
            tokio::select! {
                () = &mut dispatch => break,
                Some(alive) = calls.open.next() => if !alive { return },
                count = self.queue.recv_many(&mut taken, MAX_TAKEN) => match count {
                    0 => return,
                    _ => calls.send(taken.drain(..)),
                },
                _ = keepalive.tick() => calls.acknowledged(Vec::new(), Vec::new()),
                Ok(()) = views.changed() => {
                    let is_up = views.borrow_and_update().is_up(&self.peer);
                    if std::mem::replace(&mut was_up, is_up) && !is_up {
                        return;
                    }
                    moved = self.address() != address;
                }
                Ok(()) = self.security.changed() => moved = true,
            }
        }
        if !moved {
            // Replies may have come just before the end.
            while let Some(Some(_)) = tokio::task::unconstrained(calls.open.next()).now_or_never() {
            }
            return;
        }
        // Mail from before a change of address or certificates finishes on the old connection.
        calls.send(std::iter::from_fn(|| self.queue.try_recv().ok()).take(MAX_TAKEN));
        self.tasks.spawn_send(async move {
            tokio::select! {
                biased;
                _ = calls.open.count() => {}
                () = dispatch => {}
            }
        });
    }
}

/// The unanswered calls on one connection. Each ends with whether the connection still seems alive.
struct Calls {
    client: Client,
    patience: Duration,
    open: FuturesUnordered<BoxFuture<'static, bool>>,
}

impl Calls {
    /// Makes a call of each ask, and of each run of tells.
    fn send(&mut self, items: impl IntoIterator<Item = Item>) {
        let now = Instant::now();
        let (mut tells, mut room, mut weight) = (Vec::new(), Vec::new(), 0);
        for item in items {
            if item.deadline <= now {
                refuse(item.reply, Undelivered::Timeout);
                continue;
            }
            if !tells.is_empty()
                && (item.reply.is_some() || weight + item.room.num_permits() > MAX_BATCH_BYTES)
            {
                self.acknowledged(std::mem::take(&mut tells), std::mem::take(&mut room));
                weight = 0;
            }
            match item.reply {
                Some(reply) => self.ask(item.packet, reply, item.deadline, item.room),
                None => {
                    weight += item.room.num_permits();
                    tells.push(item.packet);
                    room.push(item.room);
                }
            }
        }
        if !tells.is_empty() {
            self.acknowledged(tells, room);
        }
    }

    fn ask(
        &mut self,
        packet: Packet,
        reply: Responder<Bytes>,
        deadline: Instant,
        room: OwnedSemaphorePermit,
    ) {
        let client = self.client.clone();
        self.open.push(Box::pin(async move {
            let answer = client
                .call(
                    Call {
                        ask: Some(packet),
                        ..Call::empty()
                    },
                    deadline,
                )
                .await;
            drop(room);
            reply.finish(answer.and_then(Into::into));
            true
        }));
    }

    fn acknowledged(&mut self, tells: Vec<Packet>, room: Vec<OwnedSemaphorePermit>) {
        let (client, deadline) = (self.client.clone(), Instant::now() + self.patience);
        self.open.push(Box::pin(async move {
            let _room = room;
            client
                .call(
                    Call {
                        tells,
                        ..Call::empty()
                    },
                    deadline,
                )
                .await
                .is_ok()
        }));
    }
}
