//! Labels that no host of this version would write.

use std::sync::Arc;

use worldtree_topology::Topology;

use super::*;
use crate::memory::Network;
use crate::{ActorKey, Envelope, Mail};

/// Both are answered with the name of their sender.
#[derive(Debug, Serialize, Deserialize)]
struct Who<const FOR_PARTNERS: bool> {}

impl<const FOR_PARTNERS: bool> Mail for Who<FOR_PARTNERS> {
    const KIND: &'static str = if FOR_PARTNERS { OPEN } else { CLOSED };
    const PARTNER: bool = FOR_PARTNERS;
    type Reply = HostName;
}

const OPEN: &str = "test.open";
const CLOSED: &str = "test.closed";

fn to(target: &str) -> Leg {
    Leg::ToRelay {
        target: target.into(),
        lane: Lane::Small,
        timeout_ms: 1000,
    }
}

fn from(origin: &str) -> Leg {
    Leg::FromRelay {
        origin: origin.into(),
    }
}

/// Hands `receiver` a packet from `sender`, and gives the sender that the mailbox saw.
async fn offer(sender: &str, receiver: &str, leg: Leg, kind: &str) -> Outcome<String> {
    let text = "version: 1\ntree: {world}\nhosts:
  a: {api: 127.0.0.1:1, mesh: 127.0.0.1:2}
  b: {mesh: 127.0.0.1:3}
  c: {mesh: 127.0.0.1:4}
  p: {mesh: 127.0.0.1:5, partner: true}
  q: {mesh: 127.0.0.1:6, partner: true}";
    let (network, file) = (Network::new(1), Arc::new(Topology::parse(text).unwrap()));
    let meshes =
        ["a", "b", "c", "p", "q"].map(|host| network.start(&host.into(), file.clone()).unwrap());
    let _bindings = meshes.each_ref().map(|mesh| {
        let open = |who: Envelope<Who<true>>| who.reply.send(who.from);
        let closed = |who: Envelope<Who<false>>| who.reply.send(who.from);
        (
            mesh.serve(ActorKey::HOST, open),
            mesh.serve(ActorKey::HOST, closed),
        )
    });
    let kind = Cow::Owned(kind.to_owned());
    let mail = Packet::new("", ActorKey::HOST, wire::encode(&Who::<true> {}).unwrap());
    let (reply, outcome) = Responder::channel();
    let receiver = network.mesh(&receiver.into()).unwrap();
    let packet = Label { kind, leg }.put_on(mail);
    receiver.receive(&sender.into(), &packet, Some(reply));
    let outcome = outcome.await.unwrap();
    meshes.iter().for_each(Mesh::stop);
    unwrap_answer(outcome).map(|body| wire::decode(&body).unwrap())
}

#[tokio::test(start_paused = true)]
async fn relayed_mail_has_its_origins_name_and_rights() {
    assert_eq!(offer("a", "c", to("b"), CLOSED).await, Ok("a".into()));
    assert_eq!(offer("p", "c", to("b"), OPEN).await, Ok("p".into()));
    assert_eq!(offer("a", "c", to("p"), OPEN).await, Ok("a".into()));
    let refused = Err(Undelivered::Refused);
    assert_eq!(offer("p", "c", to("b"), CLOSED).await, refused);
    assert_eq!(offer("c", "b", from("stranger"), OPEN).await, refused);
}

#[tokio::test(start_paused = true)]
async fn what_may_not_be_relayed_reaches_no_mailbox() {
    let too_long = "k".repeat(MAX_KIND_BYTES + 1);
    for (why, sender, receiver, leg, kind) in [
        ("a partner as the relay", "a", "p", to("b"), OPEN),
        ("a partner's word for an origin", "p", "b", from("a"), OPEN),
        ("between partners", "p", "c", to("q"), OPEN),
        ("from a stranger", "stranger", "c", to("b"), OPEN),
        ("to a stranger", "a", "c", to("stranger"), OPEN),
        ("back to its origin", "a", "c", to("a"), OPEN),
        ("to the relay", "a", "c", to("c"), OPEN),
        ("in the receiver's name", "c", "b", from("b"), OPEN),
        ("with a long kind", "a", "c", to("b"), &too_long),
    ] {
        let outcome = offer(sender, receiver, leg, kind).await;
        assert_eq!(outcome, Err(Undelivered::Down), "{why}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_target_can_say_that_it_has_no_such_actor() {
    for kind in [RELAYED, &"k".repeat(MAX_KIND_BYTES)] {
        let outcome = offer("a", "c", to("b"), kind).await;
        assert_eq!(outcome, Err(Undelivered::NoActor));
    }
    // What a relay or a target of version 0.1 answers.
    let from_an_old_host = Err(Undelivered::NoActor);
    assert_eq!(unwrap_answer(from_an_old_host), Err(Undelivered::Down));
}
