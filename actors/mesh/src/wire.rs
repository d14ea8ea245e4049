//! Encodes mail for other hosts, and says which hosts may send and be sent what.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use worldtree_topology::HostName;

use crate::mail::{ActorKey, Mail, Outcome, Responder, Undelivered};
use crate::mesh::Mesh;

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
}

/// Each lane to a peer has its own connection and its own bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    /// Gossip, so that a backlog of other mail does not make a host look dead.
    Control,
    Small,
    Plentiful,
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

fn encode_within_limit(kind: &str, value: &impl Serialize) -> Outcome<Bytes> {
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
        let (Some(cluster), Some(partner), false) =
            (&self.0.cluster, self.is_partner(host), self.is_stopped())
        else {
            return reply.finish(Err(Undelivered::Down));
        };
        if partner && !M::PARTNER {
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
        cluster.links.send(
            host,
            lane,
            Packet {
                kind: M::KIND.into(),
                to,
                body,
            },
            asker,
        );
    }

    /// Takes a packet from a host whose name its link has proved.
    pub(crate) fn receive(
        &self,
        from: &HostName,
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        match self.is_partner(from) {
            Some(partner) => self.0.mailboxes.receive(from, partner, packet, reply),
            None => refuse(reply, Undelivered::Refused),
        }
    }

    /// `None` for a host that this one does not know.
    pub(crate) fn is_partner(&self, host: &HostName) -> Option<bool> {
        self.0
            .view
            .load()
            .roster
            .contacts
            .get(host)
            .map(|contact| contact.partner)
    }
}
