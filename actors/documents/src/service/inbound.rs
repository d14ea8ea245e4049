//! Takes what other hosts send about documents, checks that the topology lets its sender send it, and hands it on.
//!
//! This is all that a partner host can reach, and only as a server that the topology puts on it.

use std::sync::Arc;

use worldtree_mesh::{ActorKey, Binding, Envelope, Mail};
use worldtree_topology::HostName;

use super::Documents;
use crate::body::Body;
use crate::message::Failure;
use crate::primary::{Event, Primary};
use crate::secondary::lend;
use crate::server::Server;
use crate::wire::{
    Administer, Borrow, Exchange, Fetch, Follow, Pass, Passed, Report, ServerId, Survey, accept,
    host_of, reply,
};

/// The largest batch of a log that an honest secondary sends is far below this.
const MAX_REPORT: usize = 1024 * 1024;

pub(super) fn bind(documents: &Documents) -> [Binding; 7] {
    [
        documents.accept(|documents, from, fetch: Fetch, _| async move {
            reply(documents.fetch(&from, fetch).await)
        }),
        documents.accept(|documents, from, pass: Pass, body| async move {
            reply(documents.pass(&from, pass, body).await)
        }),
        documents.accept(|documents, from, borrow: Borrow, _| async move {
            let body = documents.lend(&from, borrow).await;
            (body.is_some(), body.unwrap_or(Body::EMPTY))
        }),
        // The mesh takes this, and a survey, from no partner.
        documents.accept(|documents, _, task: Administer, body| async move {
            reply(documents.carry_out(task, body).await)
        }),
        documents.take(|documents, Envelope::<Survey> { mail, reply, .. }| {
            let surveyed = documents.clone();
            (documents.mesh())
                .spawn_send(async move { reply.send(surveyed.survey(&mail.site).await) });
        }),
        documents.take(Documents::follow),
        documents.take(Documents::report),
    ]
}

impl Documents {
    fn accept<E: Exchange, F: Future<Output = (E::Reply, Body)> + Send + 'static>(
        &self,
        answer: fn(Self, HostName, E, Body) -> F,
    ) -> Binding {
        let documents = self.clone();
        accept(self.mesh(), move |from, request, body| {
            answer(documents.clone(), from, request, body)
        })
    }

    fn take<M: Mail>(&self, take: fn(&Self, Envelope<M>)) -> Binding {
        let documents = self.clone();
        (self.mesh()).serve(ActorKey::HOST, move |envelope| take(&documents, envelope))
    }

    /// The index of the secondary that `claim` names, if the topology puts that on `host`.
    fn secondary(&self, server: &Server, host: &HostName, claim: &ServerId) -> Option<usize> {
        let mesh = self.mesh();
        let is_there = host_of(&mesh.view(), mesh.host(), claim.leaf).as_ref() == Some(host);
        let mut secondaries = server.site().secondaries.iter();
        secondaries.position(|secondary| is_there && secondary.leaf == claim.leaf)
    }

    /// The primary here that a message is for, and the secondary that sent it.
    fn admit(
        &self,
        host: &HostName,
        claim: &ServerId,
        document: Option<&str>,
    ) -> Result<(Arc<Primary>, usize), Failure> {
        let primary = self.servers().primary(&claim.site);
        let primary = primary.ok_or(Failure::PrimaryUnreachable)?;
        let naming = primary.server.cache.rules.naming;
        let secondary = (self.secondary(&primary.server, host, claim))
            .filter(|_| document.is_none_or(|name| naming.accepts(name)));
        Ok((primary, secondary.ok_or(Failure::NotAServer)?))
    }

    async fn fetch(
        &self,
        from: &HostName,
        fetch: Fetch,
    ) -> Result<(crate::wire::Answer, Body), Failure> {
        let (primary, secondary) = self.admit(from, &fetch.from, Some(&fetch.request.document))?;
        primary.answer(secondary, fetch).await
    }

    async fn pass(
        &self,
        from: &HostName,
        pass: Pass,
        body: Body,
    ) -> Result<(Passed, Body), Failure> {
        let (primary, _) = self.admit(from, &pass.from, Some(&pass.request.document))?;
        let response = primary.server.answer(pass.request, body).await;
        let passed = Passed {
            status: response.status.as_u16(),
            fields: response.fields,
            stale: response.outcome.staleness(),
        };
        Ok((passed, response.body))
    }

    async fn lend(&self, from: &HostName, borrow: Borrow) -> Option<Body> {
        let lender = self.servers().at(&borrow.from.site, borrow.lender)?;
        self.secondary(&lender, from, &borrow.from)?;
        lend(&lender.cache, &borrow.document, borrow.digest).await
    }

    fn follow(&self, Envelope { mail, from, reply }: Envelope<Follow>) {
        match self.admit(&from, &mail.from, None) {
            Ok((primary, secondary)) if primary.server.cache.is_ready() => {
                primary.tell(Event::Follow(secondary, mail, reply));
            }
            Ok((primary, secondary)) => self.mesh().spawn_send(async move {
                primary.server.cache.until_ready().await;
                primary.tell(Event::Follow(secondary, mail, reply));
            }),
            Err(failure) => reply.send(Err(failure)),
        }
    }

    fn report(&self, Envelope { mail, from, reply }: Envelope<Report>) {
        match self.admit(&from, &mail.from, None) {
            Ok(_) if mail.batch.len() > MAX_REPORT => reply.send(Err(Failure::Busy)),
            Ok((primary, secondary)) => primary.tell(Event::Report(secondary, mail.batch, reply)),
            Err(failure) => reply.send(Err(failure)),
        }
    }
}
