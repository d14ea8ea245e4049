//! Streams between hosts: two-way, flow-controlled, cancellable, and fair to each other.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`pipe`] | The two ends that users hold. Within a host, and through a relay, ends are simply handed on. |
//! | [`pump`] | Carries a stream over a [`Channel`], which is HTTP/2 between processes |
//! | [`window`] | Bounds what a slow reader costs in memory |
//! | [`pacer`] | Bounds what a slow link costs a new stream in delay |

mod pacer;
mod pipe;
mod pump;
mod record;
mod window;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use worldtree_topology::HostName;

pub(crate) use self::pacer::MAX_IN_FLIGHT_BYTES;
use self::pacer::Pacer;
pub(crate) use self::pipe::Ends;
pub use self::pipe::{Frame, MAX_MESSAGE_BYTES, StreamReceiver, StreamSender};
pub(crate) use self::pump::Channel;
use self::window::Budget;
use crate::mail::{ActorKey, Outcome, Undelivered};
use crate::mailboxes::{Binding, Mailboxes};
use crate::mesh::Mesh;
use crate::view::View;
use crate::wire::{self, Packet, Trust};

/// The streams that a host may have opened to another at one time. It relays as many again.
pub const MAX_STREAMS: usize = 16_384;

/// The first message of a stream. It names the acceptor, as [`crate::Mail::KIND`] names a mailbox.
pub trait Opening: Serialize + DeserializeOwned + Debug + Send + 'static {
    /// Names the type on the wire, so it is unique and never changes.
    const KIND: &'static str;
    /// Whether such streams may be opened to and taken from a partner host.
    const PARTNER: bool;
    /// The same for a peer, which is another cluster.
    const PEER: bool = false;
}

/// A stream as its acceptor gets it.
#[derive(Debug)]
pub struct Incoming<O> {
    pub opening: O,
    /// The opening host, as its link proved it.
    pub from: HostName,
    pub sender: StreamSender,
    pub receiver: StreamReceiver,
}

/// A host's acceptors, and what its streams share.
#[derive(Default)]
pub(crate) struct Streams {
    pub acceptors: Arc<Mailboxes>,
    peers: Mutex<BTreeMap<HostName, Arc<Peer>>>,
    budget: Arc<Budget>,
}

/// What the streams on the link to one host share.
struct Peer {
    opened: Arc<Semaphore>,
    /// Apart from `opened`, so that no other host can crowd out this one's own.
    relayed: Arc<Semaphore>,
    accepted: Arc<Semaphore>,
    pacer: Arc<Pacer>,
    broken: CancellationToken,
}

impl Streams {
    fn peer(&self, host: &HostName) -> Arc<Peer> {
        let new = || Peer {
            opened: Arc::new(Semaphore::new(MAX_STREAMS)),
            relayed: Arc::new(Semaphore::new(MAX_STREAMS)),
            accepted: Arc::new(Semaphore::new(2 * MAX_STREAMS)),
            pacer: Arc::default(),
            broken: CancellationToken::new(),
        };
        let mut peers = self.peers.lock();
        Arc::clone(peers.entry(host.clone()).or_insert_with(|| new().into()))
    }

    /// Cancelled when the streams that are on the link to `host` now are given up.
    pub fn broken(&self, host: &HostName) -> CancellationToken {
        self.peer(host).broken.clone()
    }

    /// Fails every stream on the link to `host`, whoever opened it. Later ones get a new connection.
    pub fn abandon(&self, host: &HostName) {
        if let Some(peer) = self.peers.lock().remove(host) {
            peer.broken.cancel();
        }
    }

    /// Abandons the hosts that have gone down or left.
    pub fn follow(&self, old: &View, new: &View) {
        let is_gone = |host: &&HostName| {
            old.is_up(host) && !new.is_up(host) || !new.address_book.contacts.contains_key(*host)
        };
        let gone = old.address_book.contacts.keys().filter(is_gone);
        gone.for_each(|host| self.abandon(host));
    }
}

impl Mesh {
    /// Opens a stream to the acceptor of `O` on `host`, from any thread. It returns at once, and frames
    /// that are sent right away do not wait for an answer to the opening.
    ///
    /// A failure shows at both halves. Unless it is [`Undelivered::maybe_handled`], no acceptor got the stream.
    /// A host whose version has no streams gives [`Undelivered::Refused`].
    pub fn open<O: Opening>(&self, host: &HostName, opening: O) -> (StreamSender, StreamReceiver) {
        let (near, far) = Ends::pair();
        if self.cluster().is_none() || host == self.host() {
            (self.0.streams.acceptors).deliver_stream(self.host(), opening, far);
        } else {
            match self.encode_opening(host, &opening) {
                Ok(packet) => self.route_stream(host, packet, far),
                Err(why) => far.refuse(why),
            }
        }
        (near.sender, near.receiver)
    }

    /// Gives `take` the streams that open with `O`, in place of any earlier acceptor.
    /// It runs on the opener's thread or a bulk thread, so it must not block.
    pub fn accept<O: Opening>(
        &self,
        take: impl Fn(Incoming<O>) + Send + Sync + 'static,
    ) -> Binding {
        self.0.streams.acceptors.bind_acceptor(Box::new(take))
    }

    fn encode_opening<O: Opening>(&self, host: &HostName, opening: &O) -> Outcome<Packet> {
        match self.trust_in(host) {
            None => Err(Undelivered::Down),
            Some(trust) if !trust.allows(O::PARTNER, O::PEER) => Err(Undelivered::Refused),
            Some(_) if !self.0.view.load().is_up(host) => Err(Undelivered::Down),
            Some(_) => wire::encode_within_limit(O::KIND, opening)
                .map(|body| Packet::new(O::KIND, ActorKey::HOST, body)),
        }
    }

    /// Carries a stream on the link to `to` itself.
    pub(crate) fn send_stream(
        &self,
        to: &HostName,
        opening: &Packet,
        is_relayed: bool,
        ends: Ends,
    ) {
        // Before the look at the view, so that a host which goes down after that breaks this stream.
        let peer = self.0.streams.peer(to);
        let (Some(cluster), true) = (self.cluster(), self.view().is_up(to) && !self.is_stopped())
        else {
            return ends.refuse(Undelivered::Down);
        };
        let opening = match wire::encode(opening) {
            Ok(opening) if opening.len() <= MAX_MESSAGE_BYTES => opening,
            _ => return ends.refuse(Undelivered::TooLarge),
        };
        let places = if is_relayed {
            &peer.relayed
        } else {
            &peer.opened
        };
        let Ok(place) = Arc::clone(places).try_acquire_owned() else {
            return ends.refuse(Undelivered::Busy);
        };
        let (mesh, to, channel) = (self.clone(), to.clone(), cluster.links.open_channel(to));
        self.spawn_bulk(async move {
            let _place = place;
            match peer.broken.run_until_cancelled(channel).await {
                Some(Ok(channel)) => mesh.carry(&to, &peer, channel, ends, Some(opening)).await,
                Some(Err(why)) => ends.refuse(why),
                None => ends.refuse(Undelivered::Down),
            }
        });
    }

    /// Takes a channel from a host whose name its link has proved.
    pub(crate) fn receive_channel(&self, from: &HostName, channel: Box<dyn Channel>) {
        let peer = self.0.streams.peer(from);
        // A host that keeps to its own limits stays within this one.
        let Ok(place) = Arc::clone(&peer.accepted).try_acquire_owned() else {
            return;
        };
        let (mesh, from) = (self.clone(), from.clone());
        self.spawn_bulk(async move {
            let (_place, (mut near, far)) = (place, Ends::pair());
            let hand_over = async {
                let Ok(Some(Frame::Message(opening))) = near.receiver.next().await else {
                    return near.refuse(Undelivered::Refused);
                };
                match wire::decode(&opening) {
                    Ok(packet) => mesh.receive_stream(&from, &packet, near),
                    Err(_) => near.refuse(Undelivered::Refused),
                }
            };
            futures::join!(mesh.carry(&from, &peer, channel, far, None), hand_over);
        });
    }

    async fn carry(
        &self,
        host: &HostName,
        peer: &Peer,
        channel: Box<dyn Channel>,
        ends: Ends,
        opening: Option<Bytes>,
    ) {
        let pump = pump::run(self, host, Arc::clone(&peer.pacer), channel, ends, opening);
        peer.broken.run_until_cancelled(pump).await;
    }

    /// As [`Mesh::receive`] does with mail.
    pub(crate) fn receive_stream(&self, from: &HostName, opening: &Packet, ends: Ends) {
        match (self.trust_in(from), &opening.label) {
            (Some(trust), None) => {
                (self.0.streams.acceptors).receive_stream(from, trust, opening, ends)
            }
            (Some(Trust::Member | Trust::Partner), Some(label)) => {
                self.receive_relayed_stream(from, label, opening, ends)
            }
            (Some(Trust::Peer) | None, _) => ends.refuse(Undelivered::Refused),
        }
    }
}
