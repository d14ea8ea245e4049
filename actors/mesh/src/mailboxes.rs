//! The table of this host's mailboxes, which local and remote mail both go through.

use std::any::{Any, TypeId};
use std::sync::{Arc, Weak};

use actix::Recipient;
use foldhash::HashMap;
use parking_lot::RwLock;

use crate::mail::{ActorKey, Envelope, Mail};

type Name = (TypeId, ActorKey);

#[derive(Default)]
pub(crate) struct Mailboxes(RwLock<Table>);

#[derive(Default)]
struct Table {
    bound: HashMap<Name, Bound>,
    bindings_made: u64,
}

struct Bound {
    binding: u64,
    recipient: Box<dyn Any + Send + Sync>,
}

impl Mailboxes {
    pub fn bind<M: Mail>(
        self: &Arc<Self>,
        key: ActorKey,
        recipient: Recipient<Envelope<M>>,
    ) -> Binding {
        let name = (TypeId::of::<M>(), key);
        let mut table = self.0.write();
        table.bindings_made += 1;
        let id = table.bindings_made;
        table.bound.insert(
            name,
            Bound {
                binding: id,
                recipient: Box::new(recipient),
            },
        );
        Binding {
            mailboxes: Arc::downgrade(self),
            name,
            id,
        }
    }

    /// Puts the envelope in its mailbox, or declines it if there is none.
    pub fn deliver<M: Mail>(&self, key: ActorKey, envelope: Envelope<M>) {
        let table = self.0.read();
        let recipient = table
            .bound
            .get(&(TypeId::of::<M>(), key))
            .and_then(|bound| bound.recipient.downcast_ref::<Recipient<Envelope<M>>>())
            .filter(|recipient| recipient.connected());
        match recipient {
            Some(recipient) => recipient.do_send(envelope),
            None => {
                drop(table);
                envelope.reply.decline();
            }
        }
    }

    pub fn clear(&self) {
        self.0.write().bound.clear();
    }
}

/// Keeps a mailbox bound. Dropping it unbinds the mailbox, unless a later binding replaced it.
#[derive(Debug)]
#[must_use = "dropping a binding unbinds the mailbox"]
pub struct Binding {
    mailboxes: Weak<Mailboxes>,
    name: Name,
    id: u64,
}

impl Drop for Binding {
    fn drop(&mut self) {
        let Some(mailboxes) = self.mailboxes.upgrade() else {
            return;
        };
        let mut table = mailboxes.0.write();
        if table
            .bound
            .get(&self.name)
            .is_some_and(|bound| bound.binding == self.id)
        {
            table.bound.remove(&self.name);
        }
    }
}
