//! Carries mail and streams through a third host, and decides who may relay what.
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
use crate::stream::Ends;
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
    fn to_relay(target: &HostName, lane: Lane, timeout: Duration, packet: Packet) -> Packet {
        let leg = Leg::ToRelay {
            target: target.clone(),
            lane,
            timeout_ms: u64::try_from(timeout.as_millis()).unwrap_or(u64::MAX),
        };
        let kind = packet.kind.clone();
        Self { kind, leg }.put_on(packet)
    }

    fn from_relay(origin: &HostName, packet: Packet) -> Packet {
        let (kind, origin) = (packet.kind.clone(), origin.clone());
        let leg = Leg::FromRelay { origin };
        Self { kind, leg }.put_on(packet)
    }

    fn take_off(&self, packet: &Packet) -> Packet {
        Packet::new(self.kind.clone(), packet.to, packet.body.clone())
    }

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
        let Some(cluster) = self.cluster() else {
            return refuse(asker.map(|asker| asker.reply), Undelivered::Down);
        };
        let Some(relay) = relay else {
            return cluster.links.send(to, lane, packet, asker);
        };
        let timeout = asker.as_ref().map_or(Duration::ZERO, |asker| asker.timeout);
        let packet = Label::to_relay(to, lane, timeout, packet);
        let asker = asker.map(|Asker { reply, timeout }| Asker {
            reply: Responder::callback(move |outcome| reply.finish(unwrap_answer(outcome))),
            timeout,
        });
        cluster.links.send(relay, lane, packet, asker);
    }

    /// Takes a labelled packet from a host whose name its link has proved.
    pub(crate) fn receive_relayed(
        &self,
        from: &HostName,
        label: &Label,
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        let mail = label.take_off(packet);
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
            Leg::FromRelay { origin } if self.may_speak_for(from, origin) => {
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
        if !self.may_relay(origin, target, &mail) {
            return refuse(asker.map(|asker| asker.reply), Undelivered::Refused);
        }
        // Whichever lane a partner names, it must not crowd out this host's gossip or votes.
        let lane = if self.is_member(origin) {
            lane
        } else {
            Lane::Partners
        };
        self.send_via(None, target, lane, Label::from_relay(origin, mail), asker);
    }

    fn may_relay(&self, origin: &HostName, target: &HostName, mail: &Packet) -> bool {
        let ends = (self.is_partner(origin), self.is_partner(target));
        matches!(ends, (Some(false), Some(_)) | (Some(true), Some(false)))
            && self.is_member(self.host())
            && ![origin, self.host()].contains(&target)
            && mail.kind.len() <= MAX_KIND_BYTES
            && mail.body.len() <= MAX_MAIL_BYTES
    }

    /// Opens a stream by the route in use. It stays on that route for as long as it lasts.
    pub(crate) fn route_stream(&self, to: &HostName, opening: Packet, ends: Ends) {
        let Some(relay) = self.relay_to(to) else {
            return self.send_stream(to, &opening, false, ends);
        };
        let opening = Label::to_relay(to, Lane::Bulk, Duration::ZERO, opening);
        self.send_stream(&relay, &opening, false, ends);
    }

    /// As [`Mesh::receive_relayed`] does with mail. A relay hands the stream's ends to its link to the
    /// target, so flow control, aborts and the target's refusals reach from end to end.
    pub(crate) fn receive_relayed_stream(
        &self,
        from: &HostName,
        label: &Label,
        packet: &Packet,
        ends: Ends,
    ) {
        let opening = label.take_off(packet);
        match &label.leg {
            Leg::ToRelay { target, .. } if self.may_relay(from, target, &opening) => {
                self.send_stream(target, &Label::from_relay(from, opening), true, ends);
            }
            Leg::FromRelay { origin } if self.may_speak_for(from, origin) => {
                self.receive_stream(origin, &opening, ends);
            }
            _ => ends.refuse(Undelivered::Down),
        }
    }

    fn may_speak_for(&self, relay: &HostName, origin: &HostName) -> bool {
        self.is_member(relay) && origin != self.host()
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
