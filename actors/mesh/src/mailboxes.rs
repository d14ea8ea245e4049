//! The table of this host's mailboxes, which local and remote mail both go through.

use std::any::Any;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::RwLock;
use worldtree_topology::HostName;

use crate::mail::{ActorKey, Envelope, Mail, Outcome, Responder, Undelivered};
use crate::wire::{self, Packet};

type Name<'a> = (&'a str, ActorKey);
type Take<M> = Box<dyn Fn(Envelope<M>) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Mailboxes(RwLock<HashMap<Name<'static>, Arc<dyn Mailbox>>>);

/// A mailbox as a link sees it, without the mail's type.
trait Mailbox: Any + Send + Sync {
    fn takes_partners(&self) -> bool;
    fn decode_and_take(&self, from: &HostName, body: &[u8], reply: Option<Responder<Bytes>>);
}

struct Typed<M: Mail>(Take<M>);

impl<M: Mail> Mailbox for Typed<M> {
    fn takes_partners(&self) -> bool {
        M::PARTNER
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
        let name = (M::KIND, key);
        let mailbox: Arc<dyn Mailbox> = Arc::new(Typed(take));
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
        partner: bool,
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        match self.find((&packet.kind, packet.to)) {
            None => wire::refuse(reply, Undelivered::NoActor),
            Some(mailbox) if partner && !mailbox.takes_partners() => {
                wire::refuse(reply, Undelivered::Refused)
            }
            Some(mailbox) => mailbox.decode_and_take(from, &packet.body, reply),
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
