//! Carries mail through a third host, and decides who may relay what.
//!
//! The last host has only the relay's word for who sent the mail. That is why a partner never relays,
//! and why the relay, not the sender, writes that name.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_topology::HostName;

use crate::mail::{Outcome, Responder, Undelivered};
use crate::mesh::Mesh;
use crate::wire::{self, Answer, Asker, Lane, MAX_MAIL_BYTES, Packet, refuse};

/// The kind of a packet on both legs. A host that knows no labels has no mailbox for it, and so cannot
/// mistake the mail for the relay's own.
const RELAYED: &str = "mesh.relayed";

/// A kind counts for nothing in a lane's bound, so a relay queues no long one.
const MAX_KIND_BYTES: usize = 128;

/// What a relayed packet carries besides its mail.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Label {
    /// The mail's own kind.
    kind: Cow<'static, str>,
    leg: Leg,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Leg {
    ToRelay {
        target: HostName,
        lane: Lane,
        timeout_ms: u64,
    },
    FromRelay {
        origin: HostName,
    },
}

impl Label {
    fn put_on(self, packet: Packet) -> Packet {
        Packet {
            kind: RELAYED.into(),
            label: Some(Box::new(self)),
            ..packet
        }
    }
}

impl Mesh {
    /// Whether `host` is known, and no partner.
    pub(super) fn is_member(&self, host: &HostName) -> bool {
        self.is_partner(host) == Some(false)
    }

    /// Sends through `relay`, or without one on the link to the host itself.
    pub(super) fn send_via(
        &self,
        relay: Option<&HostName>,
        to: &HostName,
        lane: Lane,
        packet: Packet,
        asker: Option<Asker>,
    ) {
        let Some(cluster) = &self.0.cluster else {
            return refuse(asker.map(|asker| asker.reply), Undelivered::Down);
        };
        let Some(relay) = relay else {
            return cluster.links.send(to, lane, packet, asker);
        };
        let timeout = asker.as_ref().map_or(Duration::ZERO, |asker| asker.timeout);
        let label = Label {
            kind: packet.kind.clone(),
            leg: Leg::ToRelay {
                target: to.clone(),
                lane,
                timeout_ms: u64::try_from(timeout.as_millis()).unwrap_or(u64::MAX),
            },
        };
        let asker = asker.map(|Asker { reply, timeout }| Asker {
            reply: Responder::callback(move |outcome| reply.finish(unwrap_answer(outcome))),
            timeout,
        });
        cluster.links.send(relay, lane, label.put_on(packet), asker);
    }

    /// Takes a labelled packet from a host whose name its link has proved.
    pub(crate) fn receive_relayed(
        &self,
        from: &HostName,
        label: &Label,
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        let mail = Packet::new(label.kind.clone(), packet.to, packet.body.clone());
        match &label.leg {
            Leg::ToRelay {
                target,
                lane,
                timeout_ms,
            } => {
                let timeout = Duration::from_millis(*timeout_ms);
                let asker = reply.map(|reply| Asker { reply, timeout });
                self.pass_on(from, target, *lane, mail, asker);
            }
            Leg::FromRelay { origin } if self.is_member(from) && origin != self.host() => {
                let reply = reply.map(|link| {
                    Responder::callback(move |outcome| {
                        link.finish(wire::encode(&Answer::from(outcome)).or(Err(Undelivered::Lost)))
                    })
                });
                // With the origin's rights, not the relay's.
                self.receive(origin, &mail, reply);
            }
            Leg::FromRelay { .. } => refuse(reply, Undelivered::Refused),
        }
    }

    fn pass_on(
        &self,
        origin: &HostName,
        target: &HostName,
        lane: Lane,
        mail: Packet,
        asker: Option<Asker>,
    ) {
        let lane = match (self.is_partner(origin), self.is_partner(target)) {
            (Some(false), Some(_)) => Some(lane),
            // Whichever lane a partner names, it must not crowd out this host's gossip or votes.
            (Some(true), Some(false)) => Some(Lane::Partners),
            _ => None,
        };
        let is_allowed = self.is_member(self.host())
            && ![origin, self.host()].contains(&target)
            && mail.kind.len() <= MAX_KIND_BYTES
            && mail.body.len() <= MAX_MAIL_BYTES;
        let Some(lane) = lane.filter(|_| is_allowed) else {
            return refuse(asker.map(|asker| asker.reply), Undelivered::Refused);
        };
        let label = Label {
            kind: mail.kind.clone(),
            leg: Leg::FromRelay {
                origin: origin.clone(),
            },
        };
        self.send_via(None, target, lane, label.put_on(mail), asker);
    }
}

/// The target's own answer travels as the body of a reply, so that "no actor" or "refused" from a
/// host on the way is never taken for the target's word.
fn unwrap_answer(outcome: Outcome<Bytes>) -> Outcome<Bytes> {
    match outcome {
        Ok(body) => wire::decode::<Answer>(&body).map_or(Err(Undelivered::Lost), Into::into),
        Err(Undelivered::NoActor | Undelivered::Refused) => Err(Undelivered::Down),
        Err(why) => Err(why),
    }
}

#[cfg(test)]
mod tests;
