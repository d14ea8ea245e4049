//! A table of this host's mailboxes or of its acceptors, which local and remote senders both go through.

use std::any::Any;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::RwLock;
use worldtree_topology::HostName;

use crate::mail::{ActorKey, Envelope, Mail, Outcome, Responder, Undelivered};
use crate::stream::{Ends, Incoming, Opening};
use crate::wire::{self, Packet, Trust};

type Name<'a> = (&'a str, ActorKey);
type Take<M> = Box<dyn Fn(Envelope<M>) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Mailboxes(RwLock<HashMap<Name<'static>, Arc<dyn Mailbox>>>);

/// A mailbox as a link sees it, without the mail's type.
trait Mailbox: Any + Send + Sync {
    fn is_open_to(&self, trust: Trust) -> bool;

    fn decode_and_take(&self, _from: &HostName, _body: &[u8], reply: Option<Responder<Bytes>>) {
        wire::refuse(reply, Undelivered::NoActor);
    }

    fn decode_and_accept(&self, _from: &HostName, _body: &[u8], ends: Ends) {
        ends.refuse(Undelivered::NoActor);
    }
}

struct Acceptor<O>(Box<dyn Fn(Incoming<O>) + Send + Sync>);

impl<O> Acceptor<O> {
    fn accept(&self, from: &HostName, opening: O, ends: Ends) {
        self.0(Incoming {
            opening,
            from: from.clone(),
            sender: ends.sender,
            receiver: ends.receiver,
        });
    }
}

impl<O: Opening> Mailbox for Acceptor<O> {
    fn is_open_to(&self, trust: Trust) -> bool {
        trust.allows(O::PARTNER, O::PEER)
    }

    fn decode_and_accept(&self, from: &HostName, body: &[u8], ends: Ends) {
        match wire::decode(body) {
            Ok(opening) => self.accept(from, opening, ends),
            Err(error) => {
                tracing::debug!(%from, kind = O::KIND, %error, "a stream's opening cannot be read");
                ends.refuse(Undelivered::Refused);
            }
        }
    }
}

struct Typed<M: Mail>(Take<M>);

impl<M: Mail> Mailbox for Typed<M> {
    fn is_open_to(&self, trust: Trust) -> bool {
        trust.allows(M::PARTNER, M::PEER)
    }

    fn decode_and_take(&self, from: &HostName, body: &[u8], reply: Option<Responder<Bytes>>) {
        let mail = match wire::decode::<M>(body) {
            Ok(mail) => mail,
            Err(error) => {
                tracing::debug!(%from, kind = M::KIND, %error, "mail cannot be read");
                return wire::refuse(reply, Undelivered::Refused);
            }
        };
        let reply = reply.map_or_else(Responder::nobody, |link| {
            Responder::callback(move |outcome: Outcome<M::Reply>| {
                link.finish(outcome.and_then(|value| wire::encode_reply(M::KIND, &value)));
            })
        });
        self.0(Envelope {
            mail,
            from: from.clone(),
            reply,
        });
    }
}

impl Mailboxes {
    pub fn bind<M: Mail>(self: &Arc<Self>, key: ActorKey, take: Take<M>) -> Binding {
        self.insert((M::KIND, key), Arc::new(Typed(take)))
    }

    pub fn bind_acceptor<O: Opening>(
        self: &Arc<Self>,
        take: Box<dyn Fn(Incoming<O>) + Send + Sync>,
    ) -> Binding {
        self.insert((O::KIND, ActorKey::HOST), Arc::new(Acceptor(take)))
    }

    fn insert(self: &Arc<Self>, name: Name<'static>, mailbox: Arc<dyn Mailbox>) -> Binding {
        let binding = Binding {
            mailboxes: Arc::downgrade(self),
            name,
            mailbox: Arc::downgrade(&mailbox),
        };
        // A mailbox may own bindings, so it is never dropped or called under the lock.
        let _replaced = self.0.write().insert(name, mailbox);
        binding
    }

    fn find(&self, name: Name<'_>) -> Option<Arc<dyn Mailbox>> {
        let table = self.0.read();
        let table: &HashMap<Name<'_>, _> = &table;
        table.get(&name).cloned()
    }

    /// Puts local mail in its mailbox, or declines it if there is none.
    pub fn deliver<M: Mail>(&self, key: ActorKey, envelope: Envelope<M>) {
        let mailbox = self.find((M::KIND, key));
        match mailbox
            .as_deref()
            .and_then(|mailbox| (mailbox as &dyn Any).downcast_ref::<Typed<M>>())
        {
            Some(typed) => typed.0(envelope),
            None => envelope.reply.decline(),
        }
    }

    /// Puts another host's mail in its mailbox.
    pub fn receive(
        &self,
        from: &HostName,
        trust: Trust,
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        match self.find_for(trust, packet) {
            Ok(mailbox) => mailbox.decode_and_take(from, &packet.body, reply),
            Err(why) => wire::refuse(reply, why),
        }
    }

    /// Gives a stream from this host to its acceptor.
    pub fn deliver_stream<O: Opening>(&self, here: &HostName, opening: O, ends: Ends) {
        let bound = self.find((O::KIND, ActorKey::HOST));
        match bound
            .as_deref()
            .and_then(|bound| (bound as &dyn Any).downcast_ref::<Acceptor<O>>())
        {
            Some(acceptor) => acceptor.accept(here, opening, ends),
            None => ends.refuse(Undelivered::NoActor),
        }
    }

    /// Gives another host's stream to its acceptor.
    pub fn receive_stream(&self, from: &HostName, trust: Trust, opening: &Packet, ends: Ends) {
        match self.find_for(trust, opening) {
            Ok(acceptor) => acceptor.decode_and_accept(from, &opening.body, ends),
            Err(why) => ends.refuse(why),
        }
    }

    fn find_for(&self, trust: Trust, packet: &Packet) -> Outcome<Arc<dyn Mailbox>> {
        match self.find((&packet.kind, packet.to)) {
            None => Err(Undelivered::NoActor),
            Some(mailbox) if !mailbox.is_open_to(trust) => Err(Undelivered::Refused),
            Some(mailbox) => Ok(mailbox),
        }
    }

    pub fn clear(&self) {
        let _cleared = std::mem::take(&mut *self.0.write());
    }
}

/// Keeps a mailbox bound. Dropping it unbinds the mailbox, unless a later binding replaced it.
#[derive(Debug)]
#[must_use = "dropping a binding unbinds the mailbox"]
pub struct Binding {
    mailboxes: Weak<Mailboxes>,
    name: Name<'static>,
    mailbox: Weak<dyn Mailbox>,
}

impl Drop for Binding {
    fn drop(&mut self) {
        let (Some(mailboxes), Some(own)) = (self.mailboxes.upgrade(), self.mailbox.upgrade())
        else {
            return;
        };
        let mut table = mailboxes.0.write();
        if table
            .get(&self.name)
            .is_some_and(|bound| Arc::ptr_eq(bound, &own))
        {
            table.remove(&self.name);
        }
    }
}
