//! Takes what other hosts send about documents, checks that the topology lets its sender send it, and hands it on.
//!
//! This is all that a partner host can reach, and only as a server that the topology puts on it.
//! A peer reaches less: the primaries of the sites that are placed with it, for anonymous reads.

use std::sync::Arc;

use worldtree_caching::Fields;
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail};
use worldtree_topology::{DomainId, HostName, PeerLeaf};

use super::Documents;
use crate::body::Body;
use crate::message::{Failure, Request, notes};
use crate::primary::{Event, Primary};
use crate::purge::Seen;
use crate::secondary::lend;
use crate::server::Server;
use crate::source::Source;
use crate::wire::{
    Administer, Answer, Between, Borrow, CatchUp, Changed, Exchange, Fetch, Follow, Match, Pass,
    Passed, Probe, Relay, Report, Survey, SurveyPeers, accept, host_of, is_partner, reply,
};

/// The largest batch of a log that an honest secondary sends is far below this.
const MAX_REPORT: usize = 1024 * 1024;

pub(super) fn bind(documents: &Documents) -> [Binding; 14] {
    [
        documents.take(Documents::answer_inquiry),
        documents.take(|documents, Envelope::<SurveyPeers> { reply, .. }| {
            reply.send(documents.peer_states())
        }),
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
        documents.take(Documents::follow),
        documents.take(Documents::report),
        documents.take(
            |documents,
             Envelope {
                 mail: Probe(between),
                 from,
                 reply,
             }| {
                let leader = documents.admit(&from, &between).map(|(leader, _)| leader);
                let leads =
                    leader.map(|leader| leader.server.cache.is_ready() && leader.can_lead());
                reply.send(
                    leads.and_then(|leads| leads.then_some(()).ok_or(Failure::PrimaryUnreachable)),
                );
            },
        ),
        // The mesh takes the rest from no partner.
        documents.take(Documents::catch_up),
        documents.take(Documents::changed),
        documents.accept(|documents, from, relay: Relay, body| async move {
            reply(documents.relay(&from, relay, body).await)
        }),
        documents.accept(|documents, _, task: Administer, body| async move {
            reply(documents.carry_out(task, body).await)
        }),
        documents.take(|documents, Envelope::<Match> { mail, reply, .. }| {
            let asked = documents.clone();
            (documents.mesh()).spawn_bulk(async move { reply.send(asked.matches_here(mail)) });
        }),
        documents.take(|documents, Envelope::<Survey> { mail, reply, .. }| {
            let surveyed = documents.clone();
            (documents.mesh())
                .spawn_send(async move { reply.send(surveyed.survey(&mail.site).await) });
        }),
    ]
}

fn restrict(from: &HostName, request: &mut Request) -> Result<(), Failure> {
    if from.peer().is_some() {
        request.is_read().then_some(()).ok_or(Failure::NotAServer)?;
        request.make_anonymous();
    }
    Ok(())
}

/// A peer learns no origin's address, and no visitor's session.
fn conceal(asker: &HostName, fields: &mut Fields) {
    if asker.peer().is_some() {
        for name in [notes::UPSTREAM, notes::ERROR, http::header::SET_COOKIE] {
            fields.remove(name);
        }
    }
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

    /// The server here that a message is for, if the topology has its sender as a server of the site on `host`.
    fn addressed(&self, host: &HostName, between: &Between) -> Option<Arc<Server>> {
        let (mesh, server) = (self.mesh(), self.servers().at(&between.site, between.to)?);
        let is_there = host_of(&mesh.view(), mesh.host(), between.from).as_ref() == Some(host);
        let is_server = server.site().servers().any(|leaf| leaf == between.from);
        (is_there && is_server).then_some(server)
    }

    /// The leader here that a message is for, and the index of the secondary that sent it.
    fn admit(&self, host: &HostName, between: &Between) -> Result<(Arc<Primary>, usize), Failure> {
        if let Some((peer, _)) = host.peer() {
            let primary = self
                .servers()
                .primary(&between.site)
                .ok_or(Failure::NotAServer)?;
            let is_sender =
                |at: &PeerLeaf| at.peer == peer && DomainId::of_guest(&at.leaf) == between.from;
            let index = (primary.server.site().secondaries.iter())
                .position(|one| one.peer.as_ref().is_some_and(is_sender));
            return index
                .map(|index| (primary, index))
                .ok_or(Failure::NotAServer);
        }
        let leader = self.servers().leader(&between.site, between.to);
        let leader = leader.ok_or(Failure::PrimaryUnreachable)?;
        let index =
            (leader.server.site().secondaries.iter()).position(|one| one.leaf == between.from);
        let index = self.addressed(host, between).and(index);
        Ok((leader, index.ok_or(Failure::NotAServer)?))
    }

    /// The same for a request. A leader that lacks a purge which the secondary has confirmed must not answer it.
    async fn admit_request(
        &self,
        host: &HostName,
        between: &Between,
        (request, seen): (&Request, &Seen),
    ) -> Result<(Arc<Primary>, usize), Failure> {
        let (leader, secondary) = self.admit(host, between)?;
        let cache = &leader.server.cache;
        if !cache.rules.accepts(&request.document) {
            return Err(Failure::NotAServer);
        }
        cache.until_ready().await;
        let is_in_step =
            cache.purges.load().seen().covers(seen) || is_partner(self.mesh(), between.from);
        match is_in_step && leader.can_lead() {
            true => Ok((leader, secondary)),
            false => Err(Failure::PrimaryUnreachable),
        }
    }

    async fn fetch(&self, from: &HostName, mut fetch: Fetch) -> Result<(Answer, Body), Failure> {
        restrict(from, &mut fetch.request)?;
        let (leader, secondary) = self
            .admit_request(from, &fetch.between, (&fetch.request, &fetch.seen))
            .await?;
        let (mut answer, body) = leader.answer(secondary, fetch).await?;
        conceal(from, &mut answer.fields);
        Ok((answer, body))
    }

    async fn pass(
        &self,
        from: &HostName,
        mut pass: Pass,
        body: Body,
    ) -> Result<(Passed, Body), Failure> {
        restrict(from, &mut pass.request)?;
        let body = if from.peer().is_some() {
            Body::EMPTY
        } else {
            body
        };
        let (leader, _) = self
            .admit_request(from, &pass.between, (&pass.request, &pass.seen))
            .await?;
        let mut response = leader.server.answer(pass.request, body).await;
        conceal(from, &mut response.fields);
        Ok(Passed::of(response))
    }

    async fn relay(
        &self,
        from: &HostName,
        relay: Relay,
        body: Body,
    ) -> Result<(Passed, Body), Failure> {
        let server = self
            .addressed(from, &relay.between)
            .ok_or(Failure::NotAServer)?;
        let (rules, document) = (&server.cache.rules, &relay.request.document);
        match server.cache.source(document) {
            Source::Origin(origin) if rules.is_of_service(document) && rules.accepts(document) => {
                let _admission = server.cache.admit()?;
                origin
                    .connect(&relay.address, &relay.request, body, true)
                    .await
                    .map(Passed::of)
            }
            _ => Err(Failure::NotAServer),
        }
    }

    async fn lend(&self, from: &HostName, borrow: Borrow) -> Option<Body> {
        let lender = self.addressed(from, &borrow.between)?;
        lend(&lender.cache, &borrow.document, borrow.digest).await
    }

    fn follow(
        &self,
        Envelope {
            mut mail,
            from,
            reply,
        }: Envelope<Follow>,
    ) {
        let (leader, secondary) = match self.admit(&from, &mail.between) {
            Ok(admitted) => admitted,
            Err(failure) => return reply.send(Err(failure)),
        };
        let missing = (mail.purges.take()).filter(|_| !is_partner(self.mesh(), mail.between.from));
        self.mesh().spawn_send(async move {
            let cache = &leader.server.cache;
            cache.until_ready().await;
            if let Some(missing) = missing {
                let before = cache.purges.load().mark();
                cache.purges.merge(missing).await;
                cache.drop_purged(before);
            }
            match leader.can_lead() {
                true => leader.tell(Event::Follow(secondary, mail, reply)),
                false => reply.send(Err(Failure::PrimaryUnreachable)),
            }
        });
    }

    fn report(&self, Envelope { mail, from, reply }: Envelope<Report>) {
        match self.admit(&from, &mail.between) {
            Ok(_) if mail.batch.len() > MAX_REPORT => reply.send(Err(Failure::Busy)),
            Ok((leader, secondary)) => leader.tell(Event::Report(secondary, mail.batch, reply)),
            Err(failure) => reply.send(Err(failure)),
        }
    }

    fn changed(&self, Envelope { mail, from, reply }: Envelope<Changed>) {
        let Changed(between, documents) = mail;
        reply.send(self.admit(&from, &between).map(|(leader, _)| {
            (documents.into_iter()).for_each(|document| leader.server.cache.changed(document));
        }));
    }

    fn catch_up(&self, Envelope { mail, from, reply }: Envelope<CatchUp>) {
        let CatchUp(between, seen) = mail;
        // Its hidden server is ready once the purges have been read.
        let standby = self
            .addressed(&from, &between)
            .and(self.servers().leader(&between.site, between.to));
        let standby = standby.filter(|standby| standby.server.cache.is_ready());
        let missing = standby.map(|standby| standby.server.cache.purges.load().missing_from(&seen));
        reply.send(missing.ok_or(Failure::NotAServer));
    }
}
