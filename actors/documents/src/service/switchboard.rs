//! Takes this host's mail about documents, checks that the topology lets its sender send it, and hands it on.
//!
//! This is all that a partner host can reach, and only as a server that the topology puts on it.

use std::sync::Arc;

use actix::{Actor, Context, Handler};
use tokio::sync::Semaphore;
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail, Responder, Supervised};
use worldtree_topology::HostName;

use super::Documents;
use crate::message::Failure;
use crate::primary::{Event, answer_fetch};
use crate::secondary::lend;
use crate::server::Server;
use crate::wire::{
    Administer, Borrow, Close, Fetch, Follow, Pass, Passed, Read, Report, ServerId, Survey, host_of,
};

/// Mail from one host that is being worked on. More is declined, so that no host can crowd out another.
const MAX_UNDER_WAY: usize = 20_000;
/// The largest batch of a log that an honest secondary sends is far below this.
const MAX_REPORT: usize = 1024 * 1024;

pub(super) struct Switchboard {
    documents: Documents,
    under_way: foldhash::HashMap<HostName, Arc<Semaphore>>,
    _bindings: Vec<Binding>,
}

pub(super) fn bind(documents: &Documents) -> Supervised<Switchboard> {
    use actix::AsyncContext;
    let (mesh, documents) = (documents.around.mesh.clone(), documents.clone());
    mesh.supervise("switchboard", move |context: &mut Context<Switchboard>| {
        let (mesh, address) = (&documents.around.mesh, context.address());
        macro_rules! bind_all {
            ($($mail:ty),*) => { vec![$(mesh.bind::<$mail>(ActorKey::HOST, address.clone().recipient())),*] };
        }
        let bindings = bind_all!(Fetch, Pass, Borrow, Follow, Report, Read, Close, Survey, Administer);
        Switchboard { documents: documents.clone(), under_way: Default::default(), _bindings: bindings }
    })
}

impl Switchboard {
    /// The index of the secondary that `claim` names, if the topology puts that on `host`.
    fn secondary(&self, server: &Server, host: &HostName, claim: &ServerId) -> Option<usize> {
        let mesh = &self.documents.around.mesh;
        let is_there = host_of(&mesh.view(), mesh.host(), claim.leaf).as_ref() == Some(host);
        server
            .site
            .secondaries
            .iter()
            .position(|secondary| is_there && secondary.leaf == claim.leaf)
    }

    /// The primary here that a mail is for, and the secondary that sent it.
    fn admit(
        &self,
        host: &HostName,
        claim: &ServerId,
        document: Option<&str>,
    ) -> Result<(Arc<Server>, usize), Failure> {
        let server = self
            .documents
            .directory()
            .primary(&claim.site)
            .ok_or(Failure::PrimaryUnreachable)?;
        let secondary = self
            .secondary(&server, host, claim)
            .filter(|_| document.is_none_or(|name| server.naming.accepts(name)));
        Ok((server, secondary.ok_or(Failure::NotAServer)?))
    }

    /// Replies with the outcome of `work`, without holding up other mail.
    fn later<M: Mail>(
        &mut self,
        host: &HostName,
        reply: Responder<M::Reply>,
        work: impl Future<Output = M::Reply> + 'static,
    ) {
        let places = self
            .under_way
            .entry(host.clone())
            .or_insert_with(|| Arc::new(Semaphore::new(MAX_UNDER_WAY)));
        let Ok(place) = Arc::clone(places).try_acquire_owned() else {
            return reply.finish(Err(worldtree_mesh::Undelivered::Busy));
        };
        self.documents.around.mesh.spawn(async move {
            reply.send(work.await);
            drop(place);
        });
    }
}

impl Actor for Switchboard {
    type Context = Context<Self>;
}

impl Handler<Envelope<Fetch>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Fetch>, _: &mut Context<Self>) {
        let (admitted, around) = (
            self.admit(&from, &mail.from, Some(&mail.request.document)),
            self.documents.around.clone(),
        );
        self.later::<Fetch>(&from.clone(), reply, async move {
            let (server, secondary) = admitted?;
            answer_fetch(&server, &around, &from, secondary, mail).await
        });
    }
}

impl Handler<Envelope<Pass>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Pass>, _: &mut Context<Self>) {
        let (admitted, transfers) = (
            self.admit(&from, &mail.from, Some(&mail.request.document)),
            self.documents.around.transfers.clone(),
        );
        self.later::<Pass>(&from.clone(), reply, async move {
            let response = admitted?
                .0
                .answer(mail.request, transfers.receive(&from, mail.body))
                .await;
            Ok(Passed {
                status: response.status.as_u16(),
                fields: response.fields,
                body: transfers.offer(&from, response.body)?,
            })
        });
    }
}

impl Handler<Envelope<Borrow>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Borrow>, _: &mut Context<Self>) {
        let lender = self
            .documents
            .directory()
            .server(&mail.from.site, mail.lender);
        let lender = lender.filter(|lender| self.secondary(lender, &from, &mail.from).is_some());
        let transfers = self.documents.around.transfers.clone();
        self.later::<Borrow>(&from.clone(), reply, async move {
            transfers
                .offer(&from, lend(&*lender?, &mail.document, mail.digest).await?)
                .ok()
        });
    }
}

impl Handler<Envelope<Follow>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Follow>, _: &mut Context<Self>) {
        match self.admit(&from, &mail.from, None) {
            Ok((server, secondary)) if *server.ready.borrow() => {
                server.tell_primary(Event::Follow(secondary, mail, reply))
            }
            Ok((server, secondary)) => self.documents.around.mesh.spawn(async move {
                server.until_ready().await;
                server.tell_primary(Event::Follow(secondary, mail, reply));
            }),
            Err(failure) => reply.send(Err(failure)),
        }
    }
}

impl Handler<Envelope<Report>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Report>, _: &mut Context<Self>) {
        match self.admit(&from, &mail.from, None) {
            Ok(_) if mail.batch.len() > MAX_REPORT => reply.send(Err(Failure::Busy)),
            Ok((server, secondary)) => {
                server.tell_primary(Event::Report(secondary, mail.batch, reply))
            }
            Err(failure) => reply.send(Err(failure)),
        }
    }
}

impl Handler<Envelope<Read>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Read>, _: &mut Context<Self>) {
        let transfers = self.documents.around.transfers.clone();
        self.later::<Read>(&from.clone(), reply, async move {
            transfers.read(&from, mail).await
        });
    }
}

impl Handler<Envelope<Close>> for Switchboard {
    type Result = ();

    fn handle(&mut self, Envelope { mail, from, .. }: Envelope<Close>, _: &mut Context<Self>) {
        self.documents.around.transfers.close(&from, mail.transfer);
    }
}

impl Handler<Envelope<Survey>> for Switchboard {
    type Result = ();

    /// The mesh takes this mail from no partner.
    fn handle(&mut self, Envelope { mail, from, reply }: Envelope<Survey>, _: &mut Context<Self>) {
        let documents = self.documents.clone();
        self.later::<Survey>(
            &from,
            reply,
            async move { documents.survey(&mail.site).await },
        );
    }
}

impl Handler<Envelope<Administer>> for Switchboard {
    type Result = ();

    /// The mesh takes this mail from no partner.
    fn handle(
        &mut self,
        Envelope { mail, from, reply }: Envelope<Administer>,
        _: &mut Context<Self>,
    ) {
        let documents = self.documents.clone();
        self.later::<Administer>(&from.clone(), reply, async move {
            super::admin::carry_out(&documents, &from, mail).await
        });
    }
}
