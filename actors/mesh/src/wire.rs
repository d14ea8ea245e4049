//! Encodes mail for other hosts, and says which hosts may send and be sent what.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use worldtree_topology::HostName;

use crate::mail::{ActorKey, Mail, Outcome, Responder, Undelivered};
use crate::mesh::Mesh;
use crate::routing::Label;
use crate::stream::Channel;

/// The largest mail or reply that crosses hosts. Larger things travel in pieces, so that no
/// peer can make a host buffer more than this for one message.
pub const MAX_MAIL_BYTES: usize = 64 << 20;

/// Mail above this size takes the bulk lane. On a 100 Mbit/s link it holds small mail up for 5 ms.
const MAX_SMALL_BYTES: usize = 64 << 10;

/// Decoding recurses, also to skip unknown fields, and must fit in a thread's stack.
const MAX_DEPTH: usize = 128;

/// The kinds of the mesh's own mail start with this.
const OWN_KINDS: &str = "mesh.";

/// One encoded mail.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Packet {
    pub kind: Cow<'static, str>,
    pub to: ActorKey,
    pub body: Bytes,
    /// Only on mail that goes through a relay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<Box<Label>>,
}

impl Packet {
    pub fn new(kind: impl Into<Cow<'static, str>>, to: ActorKey, body: Bytes) -> Self {
        Self {
            kind: kind.into(),
            to,
            body,
            label: None,
        }
    }
}

/// An ask's outcome, encoded.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Answer {
    /// One of [`FAILURES`]; after a hello, a sentence.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    #[serde(default)]
    pub body: Bytes,
}

/// Any other word, as a newer peer may send, means that the mail may have been handled.
const FAILURES: [(&str, Undelivered); 7] = [
    ("no-actor", Undelivered::NoActor),
    ("down", Undelivered::Down),
    ("busy", Undelivered::Busy),
    ("refused", Undelivered::Refused),
    ("too-large", Undelivered::TooLarge),
    ("timeout", Undelivered::Timeout),
    ("lost", Undelivered::Lost),
];

pub(crate) fn name_of_failure(why: Undelivered) -> &'static str {
    let known = FAILURES.iter().find(|(_, failure)| *failure == why);
    known.map_or("lost", |(word, _)| word)
}

pub(crate) fn failure_named(word: &str) -> Undelivered {
    let known = FAILURES.iter().find(|(known, _)| *known == word);
    known.map_or(Undelivered::Lost, |(_, why)| *why)
}

impl From<Outcome<Bytes>> for Answer {
    fn from(outcome: Outcome<Bytes>) -> Self {
        Self {
            failure: outcome
                .as_ref()
                .err()
                .map(|why| name_of_failure(*why).to_owned()),
            body: outcome.unwrap_or_default(),
        }
    }
}

impl From<Answer> for Outcome<Bytes> {
    fn from(answer: Answer) -> Self {
        match answer.failure {
            None => Ok(answer.body),
            Some(word) => Err(failure_named(&word)),
        }
    }
}

/// Each lane to a peer has its own connection and its own bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Lane {
    /// Gossip and probes, so that a backlog of other mail does not make a host look dead.
    Control,
    Small,
    Plentiful,
    /// All that this host relays from partners.
    Partners,
    #[serde(other)]
    Bulk,
}

/// Who waits for a packet's reply, and for how long.
pub(crate) struct Asker {
    pub reply: Responder<Bytes>,
    pub timeout: Duration,
}

/// Carries packets to other hosts, where it hands them to [`Mesh::receive`].
pub(crate) trait Links: Send + Sync {
    /// Never blocks. A packet with an asker arrives at most once.
    fn send(&self, to: &HostName, lane: Lane, packet: Packet, asker: Option<Asker>);

    /// A channel for one stream, whose other end goes to [`Mesh::receive_channel`]. It is awaited on a bulk thread.
    fn open_channel(&self, to: &HostName) -> BoxFuture<'static, Outcome<Box<dyn Channel>>>;

    /// Gives up on what a lane carries. Its asks fail as lost, and later mail gets a new connection.
    fn abandon(&self, to: &HostName, lane: Lane);

    /// Called once the host has stopped.
    fn close(&self) {}
}

/// Fields go by name, so that versions may differ in them.
pub(crate) fn encode(value: &impl Serialize) -> Result<Bytes, rmp_serde::encode::Error> {
    let mut bytes = Vec::with_capacity(256);
    rmp_serde::encode::write_named(&mut bytes, value)?;
    Ok(bytes.into())
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, rmp_serde::decode::Error> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
    reader.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut reader)
}

pub(crate) fn encode_within_limit(kind: &str, value: &impl Serialize) -> Outcome<Bytes> {
    match encode(value) {
        Ok(bytes) if bytes.len() <= MAX_MAIL_BYTES => Ok(bytes),
        Ok(bytes) => {
            tracing::error!(
                kind,
                size = bytes.len(),
                limit = MAX_MAIL_BYTES,
                "mail is too large to send"
            );
            Err(Undelivered::TooLarge)
        }
        Err(error) => {
            tracing::error!(kind, %error, "mail cannot be encoded");
            Err(Undelivered::Refused)
        }
    }
}

/// The mail was handled by now, so a failure must not read as if it surely was not.
pub(crate) fn encode_reply(kind: &str, value: &impl Serialize) -> Outcome<Bytes> {
    encode_within_limit(kind, value).map_err(|_| Undelivered::Lost)
}

pub(crate) fn refuse<R>(reply: Option<Responder<R>>, why: Undelivered) {
    if let Some(reply) = reply {
        reply.finish(Err(why));
    }
}

fn lane_of<M: Mail>(size: usize) -> Lane {
    if M::BULK || size > MAX_SMALL_BYTES {
        Lane::Bulk
    } else if M::KIND.starts_with(OWN_KINDS) {
        Lane::Control
    } else if M::PLENTIFUL {
        Lane::Plentiful
    } else {
        Lane::Small
    }
}

/// Who runs a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    Member,
    Partner,
    Peer,
}

impl Trust {
    pub fn allows(self, is_for_partners: bool, is_for_peers: bool) -> bool {
        match self {
            Self::Member => true,
            Self::Partner => is_for_partners,
            Self::Peer => is_for_peers,
        }
    }
}

impl Mesh {
    /// Sends to another host, whether or not it seems up, past any tap. A `timeout` makes it an ask.
    pub(crate) fn post<M: Mail>(
        &self,
        host: &HostName,
        to: ActorKey,
        mail: &M,
        reply: Responder<M::Reply>,
        timeout: Option<Duration>,
    ) {
        let (Some(trust), false) = (self.trust_in(host), self.is_stopped()) else {
            return reply.finish(Err(Undelivered::Down));
        };
        if !trust.allows(M::PARTNER, M::PEER) {
            return reply.finish(Err(Undelivered::Refused));
        }
        let body = match encode_within_limit(M::KIND, mail) {
            Ok(body) => body,
            Err(why) => return reply.finish(Err(why)),
        };
        let asker = timeout.map(|timeout| Asker {
            timeout,
            reply: Responder::callback(move |outcome: Outcome<Bytes>| {
                reply.finish(
                    outcome.and_then(|bytes| decode(&bytes).map_err(|_| Undelivered::Lost)),
                );
            }),
        });
        let lane = lane_of::<M>(body.len());
        self.send(host, lane, Packet::new(M::KIND, to, body), asker);
    }

    /// Takes a packet from a host whose name its link has proved.
    pub(crate) fn receive(
        &self,
        from: &HostName,
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        match (self.trust_in(from), &packet.label) {
            (Some(trust), None) => self.0.mailboxes.receive(from, trust, packet, reply),
            (Some(Trust::Member | Trust::Partner), Some(label)) => {
                self.receive_relayed(from, label, packet, reply)
            }
            (Some(Trust::Peer) | None, _) => refuse(reply, Undelivered::Refused),
        }
    }

    /// Where `host` is dialled.
    pub(crate) fn advertised_address(&self, host: &HostName) -> Option<String> {
        if let Some((_, address)) = host.peer() {
            return Some(address.to_owned());
        }
        self.view()
            .address_book
            .contacts
            .get(host)?
            .advertise
            .clone()
    }

    /// `None` for a host that this one does not know.
    pub(crate) fn trust_in(&self, host: &HostName) -> Option<Trust> {
        match self.is_partner(host) {
            Some(true) => Some(Trust::Partner),
            Some(false) => Some(Trust::Member),
            None => self
                .0
                .view
                .load()
                .topology
                .peer_of(host)
                .map(|_| Trust::Peer),
        }
    }

    /// `None` for a host that is not of this cluster.
    pub(crate) fn is_partner(&self, host: &HostName) -> Option<bool> {
        self.0
            .view
            .load()
            .address_book
            .contacts
            .get(host)
            .map(|contact| contact.partner)
    }
}
