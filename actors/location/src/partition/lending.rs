//! A leaf partition's leases on answers: granting them, and recalling them when their object changes.

use std::time::Duration;

use actix::{AsyncContext, Context, Handler, Message};
use worldtree_mesh::{ActorKey, Envelope};

use super::Partition;
use crate::answer_leases::{Borrow, Recall};
use crate::values::Handle;

/// The pause before a holder that did not answer is told again.
const RETRY_AFTER: Duration = Duration::from_millis(50);

/// One holder has dropped its copy, or its lease has ended.
struct Recalled(Handle);

impl Message for Recalled {
    type Result = ();
}

impl Partition {
    pub(super) fn recall_if_changed(&mut self, handle: &Handle, ctx: &Context<Self>) {
        if self.granted.is_empty() {
            return;
        }
        let (mesh, key) = (&self.router.mesh, self.key());
        let holders = self.granted.change(
            handle,
            self.directory.read().contacts(handle),
            mesh.clock().now(),
        );
        for (holder, until) in holders {
            let recall = Recall {
                leaf: key.domain,
                handle: handle.clone(),
            };
            let (holder, clock, own) = (
                mesh.address(&holder, ActorKey::HOST).sent_by(key),
                mesh.clock().clone(),
                ctx.address(),
            );
            mesh.spawn(async move {
                // A host that counts as down may only be cut off, and still answer its clients.
                while clock.now() < until
                    && holder
                        .ask(recall.clone(), until.since(clock.now()))
                        .await
                        .is_err()
                {
                    tokio::time::sleep(RETRY_AFTER.min(until.since(clock.now()))).await;
                }
                own.do_send(Recalled(recall.handle));
            });
        }
    }
}

impl Handler<Recalled> for Partition {
    type Result = ();

    fn handle(&mut self, Recalled(handle): Recalled, _: &mut Context<Self>) {
        for ticket in self.granted.recalled(&handle) {
            self.settled(ticket);
        }
    }
}

impl Handler<Envelope<Borrow>> for Partition {
    type Result = ();

    fn handle(&mut self, Envelope { mail, reply, from }: Envelope<Borrow>, _: &mut Context<Self>) {
        let at = self.advance();
        let (Some(tenure), Some(registrar), true) =
            (&self.spec.tenure, &self.registrar, self.is_current())
        else {
            return reply.decline();
        };
        let mut directory = self.directory.write();
        let wanted = directory.promise_wanted();
        let limit = tenure.promise(wanted);
        directory.limit_promises(limit);
        let contacts = directory.contacts(&mail.handle);
        let until = limit
            .min(at.now + wanted)
            .min(registrar.first_expiry(&mail.handle, contacts));
        reply.send(self.granted.grant(mail.handle, contacts, (from, until), at));
    }
}
