//! Sends mail to one mailbox, without the sender knowing where it is.

use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use worldtree_topology::HostName;

use crate::mail::{ActorKey, Envelope, Mail, Outcome, Responder, Undelivered};
use crate::mesh::Mesh;
use crate::tap::{Seen, Tap};

/// One mailbox on one host.
pub struct Address<M> {
    mesh: Mesh,
    /// `None` for this host.
    host: Option<HostName>,
    key: ActorKey,
    sender: Option<ActorKey>,
    mail: PhantomData<fn(M)>,
}

impl<M> Clone for Address<M> {
    fn clone(&self) -> Self {
        Self {
            mesh: self.mesh.clone(),
            host: self.host.clone(),
            ..*self
        }
    }
}

impl<M: Mail> Address<M> {
    pub(crate) fn new(mesh: Mesh, host: Option<HostName>, key: ActorKey) -> Self {
        Self {
            mesh,
            host,
            key,
            sender: None,
            mail: PhantomData,
        }
    }

    /// Names the sending actor, for taps.
    #[must_use]
    pub fn sent_by(mut self, sender: impl Into<Option<ActorKey>>) -> Self {
        self.sender = sender.into();
        self
    }

    /// Sends without waiting. Between hosts the mail may be lost, repeated or reordered.
    pub fn tell(&self, mail: M) {
        self.send(mail, Responder::nobody(), None);
    }

    /// Sends at the call, and returns the wait for the reply. The mail is handled at most once.
    /// It fails at once for a host that is down, and as soon as the host goes down.
    pub fn ask(
        &self,
        mail: M,
        timeout: Duration,
    ) -> impl Future<Output = Result<M::Reply, Undelivered>> + Send + use<M> {
        let (responder, reply) = Responder::channel();
        self.send(mail, responder, Some(timeout));
        let reply = tokio::time::timeout(timeout, reply);
        let gone = self
            .host
            .clone()
            .map(|host| Box::pin(self.mesh.until_down(host)));
        async move {
            let reply = match gone {
                None => reply.await,
                Some(gone) => match select(pin!(reply), gone).await {
                    Either::Left((reply, _)) => reply,
                    Either::Right(_) => return Err(Undelivered::Lost),
                },
            };
            match reply {
                Ok(Ok(outcome)) => outcome,
                Ok(Err(_)) => Err(Undelivered::Lost),
                Err(_) => Err(Undelivered::Timeout),
            }
        }
    }

    fn send(&self, mail: M, reply: Responder<M::Reply>, timeout: Option<Duration>) {
        match self.mesh.current_tap() {
            None => self.route(mail, reply, timeout),
            Some(tap) => self.send_tapped(tap, mail, reply, timeout),
        }
    }

    fn route(&self, mail: M, reply: Responder<M::Reply>, timeout: Option<Duration>) {
        match &self.host {
            None => {
                let from = self.mesh.host().clone();
                self.mesh
                    .0
                    .mailboxes
                    .deliver(self.key, Envelope { mail, from, reply });
            }
            Some(host) if !self.mesh.0.view.load().is_up(host) => {
                reply.finish(Err(Undelivered::Down))
            }
            Some(host) => self.mesh.post(host, self.key, &mail, reply, timeout),
        }
    }

    #[cold]
    fn send_tapped(
        &self,
        tap: Arc<dyn Tap>,
        mail: M,
        mut reply: Responder<M::Reply>,
        timeout: Option<Duration>,
    ) {
        let (from, to, kind) = (self.sender, self.key, M::KIND);
        let fate = tap.see(Seen {
            from,
            to,
            kind,
            is_reply: false,
            body: &mail,
            debug: &mail,
        });
        if timeout.is_some() {
            let (tasks, asker) = (self.mesh.0.threads.main.clone(), reply);
            reply = Responder::callback(move |outcome: Outcome<M::Reply>| match outcome {
                Ok(value) => tap
                    .see(Seen {
                        from,
                        to,
                        kind,
                        is_reply: true,
                        body: &value,
                        debug: &value,
                    })
                    .apply(&tasks, move || asker.send(value)),
                failure => asker.finish(failure),
            });
        }
        let address = self.clone();
        fate.apply(&self.mesh.0.threads.main, move || {
            address.route(mail, reply, timeout)
        });
    }
}
