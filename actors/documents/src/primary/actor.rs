//! The actor that leads a site: it keeps the secondaries' sessions, takes in their logs, and tells them of changes.
//!
//! Why no secondary calls an old copy fresh once a change is confirmed: a fetch is registered before the document is
//! read, so any later change queues a notice. A notice stays queued until it is acknowledged, and a secondary renews its
//! lease only from a reply that left none out. So one that has not acknowledged is without a lease within 5 s.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use bytes::Bytes;
use tokio::sync::oneshot;
use worldtree_mesh::{Responder, Time};
use worldtree_policies::{PolicyId, Terms};
use worldtree_topology::{DomainId, Secondary};

use super::registrations::{Given, Notices, Registrations};
use super::session::Session;
use crate::admin::{Description, Listed};
use crate::cache::Observed;
use crate::copy::Digest;
use crate::heartbeat::HEARTBEAT;
use crate::lease::LEASE;
use crate::log::Access;
use crate::message::Failure;
use crate::purge::{Purges, Seen};
use crate::server::Server;
use crate::wire::{Follow, News, Notice, host_of, is_partner};

/// The largest document that is audited. An audit costs its size in wide-area traffic.
pub(super) const MAX_AUDITED: u64 = 4 * 1024 * 1024;
/// How long a purge, a put or a read of the log waits for the secondaries.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);
/// The documents lately given to a secondary, from which an audit picks.
const AUDIT_CANDIDATES: usize = 64;

/// Secondaries are named by their place in the site's list.
pub(crate) enum Event {
    Follow(usize, Follow, Responder<Result<News, Failure>>),
    Report(usize, Bytes, Responder<Result<(), Failure>>),
    FetchBegins {
        secondary: usize,
        document: Arc<str>,
        ticket: u64,
        reply: oneshot::Sender<Begun>,
    },
    FetchEnds {
        secondary: usize,
        document: Arc<str>,
        given: Option<Given>,
    },
    /// Sends every secondary a notice, and replies with those that did not acknowledge it and all before it.
    Confirm(Notice, oneshot::Sender<Vec<DomainId>>),
    Describe(Arc<str>, oneshot::Sender<Description>),
    /// Replies with at most so many of the documents that were fetched last.
    List(usize, oneshot::Sender<Vec<Listed>>),
    /// Replies with a document to audit, and the bodies that are right for it.
    Sample {
        secondary: usize,
        document: Option<Arc<str>>,
        reply: oneshot::Sender<Option<(Arc<str>, Vec<Digest>)>>,
    },
    Distrust(usize, Duration),
    /// A client has been sent to a peer for this document.
    Redirected(usize, Arc<str>),
    /// Replies with the secondaries that are in touch and trusted.
    InGoodStanding(oneshot::Sender<Vec<DomainId>>),
}

impl Message for Event {
    type Result = ();
}

/// The terms of a fetch that has begun.
pub(crate) struct Begun {
    pub policy: PolicyId,
    pub session: u64,
    pub lenders: Vec<DomainId>,
}

struct Follower {
    leaf: DomainId,
    /// Also if it is a peer's.
    is_partner: bool,
    is_peer: bool,
    session: Session,
    /// Its request for news, and the purges that it has.
    waiting: Option<(Responder<Result<News, Failure>>, Seen)>,
    heard: Option<Time>,
    distrusted_until: Time,
    given: VecDeque<Arc<str>>,
}

impl Follower {
    fn is_in_touch(&self, now: Time) -> bool {
        self.heard.is_some_and(|heard| now.since(heard) < LEASE)
    }

    fn in_good_standing(&self, now: Time) -> bool {
        self.is_in_touch(now) && self.distrusted_until <= now
    }

    fn note_given(&mut self, document: Arc<str>) {
        if !self.given.contains(&document) {
            self.given.push_front(document);
            self.given.truncate(AUDIT_CANDIDATES);
        }
    }
}

struct Confirmation {
    /// By secondary, the notice to be acknowledged.
    awaited: Vec<u64>,
    deadline: Time,
    reply: oneshot::Sender<Vec<DomainId>>,
}

pub(crate) struct PrimaryActor {
    server: Arc<Server>,
    registrations: Registrations,
    followers: Vec<Follower>,
    confirmations: Vec<Confirmation>,
}

impl PrimaryActor {
    /// Every start has new sessions, because the registrations are gone and files may have changed unseen.
    pub fn new(server: Arc<Server>, quarantine: impl Fn(DomainId) -> Duration) -> Self {
        server
            .cache
            .lease
            .renew(server.cache.mesh.random(), Time::NEVER);
        let follower = |&Secondary { leaf, ref peer, .. }| Follower {
            leaf,
            is_peer: peer.is_some(),
            is_partner: is_partner(&server.cache.mesh, leaf),
            session: Session::new(server.cache.mesh.random()),
            waiting: None,
            heard: None,
            distrusted_until: server.cache.mesh.clock().now() + quarantine(leaf),
            given: VecDeque::new(),
        };
        let followers = server.site().secondaries.iter().map(follower).collect();
        let registrations = Registrations::new(
            Arc::clone(&server.cache.rules),
            Terms::of(&server.cache.mesh.view().distances, server.site()),
        );
        Self {
            server,
            registrations,
            followers,
            confirmations: Vec::new(),
        }
    }

    fn now(&self) -> Time {
        self.server.cache.mesh.clock().now()
    }

    fn post(&mut self, notices: Notices) {
        for (secondary, notice) in notices {
            let session = &mut self.followers[secondary].session;
            if !session.push(notice) {
                session.replace(self.server.cache.mesh.random());
            }
        }
    }

    /// Answers the secondaries that wait: those with news, or all of them.
    fn send_news(&mut self, all: bool) {
        let (now, purges) = (self.now(), self.server.cache.purges.load());
        for follower in self
            .followers
            .iter_mut()
            .filter(|follower| all || follower.session.has_news())
        {
            follower.reply(now, &purges);
        }
    }

    fn follow(
        &mut self,
        secondary: usize,
        follow: Follow,
        reply: Responder<Result<News, Failure>>,
    ) {
        let (now, purges) = (self.now(), self.server.cache.purges.load());
        self.registrations
            .evicted(secondary, &follow.evictions, follow.crowding);
        let follower = &mut self.followers[secondary];
        follower.heard = Some(now);
        follower.session.acknowledge(follow.session, follow.applied);
        let is_in_step = follow.seen.covers(purges.seen())
            && (follower.is_partner || purges.seen().covers(&follow.seen));
        follower.waiting = Some((reply, follow.seen));
        if !follow.patient || follow.session != follower.session.id || !is_in_step {
            follower.reply(now, &purges);
        }
    }

    fn report(&mut self, secondary: usize, batch: &Bytes) -> Result<(), Failure> {
        // A partner cannot be asked for its log, so those who follow that get it from here.
        if !(self.server.log).append(batch.clone(), self.followers[secondary].is_partner) {
            return Err(Failure::Busy);
        }
        let (rules, now) = (
            Arc::clone(&self.server.cache.rules),
            self.server.cache.now(),
        );
        for access in Access::all(batch).filter(|access| matches!(access.method, b"GET" | b"HEAD"))
        {
            let [host, target] = [access.host, access.target].map(String::from_utf8_lossy);
            let host = host
                .split(':')
                .next()
                .unwrap_or_default()
                .to_ascii_lowercase();
            if let Ok(document) = rules.document(rules.host(&host), &target) {
                let notices =
                    (self.registrations).requested(&document, secondary, access.time, now);
                self.post(notices);
            }
        }
        Ok(())
    }

    fn begin_fetch(&mut self, secondary: usize, document: &Arc<str>, ticket: u64) -> Begun {
        let (policy, notices) = self.registrations.begin(document, secondary, ticket);
        self.post(notices);
        let lenders = self
            .registrations
            .lenders(document)
            .filter(|other| *other != secondary)
            .map(|other| &self.followers[other]);
        let lenders = lenders
            .filter(|lender| {
                lender.in_good_standing(self.now())
                    && !lender.is_peer
                    && !self.followers[secondary].is_peer
            })
            .map(|lender| lender.leaf)
            .collect();
        Begun {
            policy,
            session: self.followers[secondary].session.id,
            lenders,
        }
    }

    fn end_fetch(&mut self, secondary: usize, document: Arc<str>, given: Option<Given>) {
        let notices = self.registrations.end(&document, secondary, given);
        self.post(notices);
        if given.is_some_and(|given| given.size.is_some_and(|size| size <= MAX_AUDITED)) {
            self.followers[secondary].note_given(document);
        }
    }

    fn confirm(&mut self, notice: Notice, reply: oneshot::Sender<Vec<DomainId>>) {
        self.post(
            (0..self.followers.len())
                .map(|secondary| (secondary, notice.clone()))
                .collect(),
        );
        let awaited = self
            .followers
            .iter()
            .map(|follower| follower.session.latest())
            .collect();
        self.confirmations.push(Confirmation {
            awaited,
            deadline: self.now() + CONFIRM_TIMEOUT,
            reply,
        });
    }

    /// Replies where every secondary has acknowledged, or is known to be down, or time is up.
    fn settle_confirmations(&mut self) {
        if self.confirmations.is_empty() {
            return;
        }
        let (now, view, followers) = (self.now(), self.server.cache.mesh.view(), &self.followers);
        let missing = |confirmation: &Confirmation| -> Vec<DomainId> {
            let behind = followers
                .iter()
                .zip(&confirmation.awaited)
                .filter(|(follower, awaited)| follower.session.acknowledged < **awaited);
            behind.map(|(follower, _)| follower.leaf).collect()
        };
        let is_down = |leaf: &DomainId| match host_of(&view, self.server.cache.mesh.host(), *leaf) {
            Some(host) => !view.is_up(&host),
            None => !followers
                .iter()
                .any(|follower| follower.leaf == *leaf && follower.is_in_touch(now)),
        };
        for confirmation in self.confirmations.extract_if(.., |one| {
            one.deadline <= now || missing(one).iter().all(is_down)
        }) {
            let unreachable = missing(&confirmation);
            drop(confirmation.reply.send(unreachable));
        }
    }

    fn sample(
        &self,
        secondary: usize,
        document: Option<Arc<str>>,
    ) -> Option<(Arc<str>, Vec<Digest>)> {
        let follower = Some(&self.followers[secondary])
            .filter(|follower| follower.in_good_standing(self.now()))?;
        let pick = || {
            follower
                .given
                .get((self.server.cache.mesh.random() as usize).checked_rem(follower.given.len())?)
                .cloned()
        };
        let document = document.or_else(pick)?;
        self.registrations
            .rightful_bodies(&document, secondary)
            // A peer that has never fetched a document has no other version of it to serve.
            .or_else(|| (follower.is_peer && !self.registrations.knows(&document)).then(Vec::new))
            .map(|digests| (document, digests))
    }

    fn publish_distrust(&self) {
        let distrusted = self
            .followers
            .iter()
            .filter(|follower| follower.distrusted_until > self.now());
        *self.server.distrusted.lock() = distrusted.map(|follower| follower.leaf).collect();
    }

    fn beat(&mut self) {
        self.registrations.set_terms(Terms::of(
            &self.server.cache.mesh.view().distances,
            self.server.site(),
        ));
        self.publish_distrust();
        self.send_news(true);
        self.settle_confirmations();
    }
}

impl Follower {
    fn reply(&mut self, now: Time, purges: &Purges) {
        let Some((reply, seen)) = self.waiting.take() else {
            return;
        };
        let notices = self.session.news();
        let through = self.session.acknowledged + notices.len() as u64;
        // A partner has no say in what is purged.
        let lacks =
            (!self.is_partner && !purges.seen().covers(&seen)).then(|| purges.seen().clone());
        let (complete, distrusted) = (
            through == self.session.latest() && lacks.is_none(),
            self.distrusted_until > now,
        );
        reply.send(Ok(News {
            session: self.session.id,
            purges: purges.missing_from(&seen),
            lacks,
            notices,
            through,
            complete,
            distrusted,
        }));
    }
}

impl Actor for PrimaryActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(HEARTBEAT, |primary, _| primary.beat());
    }
}

impl Handler<Event> for PrimaryActor {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        match event {
            Event::Follow(secondary, follow, reply) => self.follow(secondary, follow, reply),
            Event::Report(secondary, batch, reply) => reply.send(self.report(secondary, &batch)),
            Event::FetchBegins {
                secondary,
                document,
                ticket,
                reply,
            } => drop(reply.send(self.begin_fetch(secondary, &document, ticket))),
            Event::FetchEnds {
                secondary,
                document,
                given,
            } => self.end_fetch(secondary, document, given),
            Event::Confirm(notice, reply) => self.confirm(notice, reply),
            Event::List(most, reply) => drop(reply.send(self.registrations.latest(most))),
            Event::Describe(document, reply) => drop(
                reply.send(
                    self.registrations
                        .describe(&document, self.server.cache.now()),
                ),
            ),
            Event::Sample {
                secondary,
                document,
                reply,
            } => drop(reply.send(self.sample(secondary, document))),
            Event::Redirected(secondary, document) => {
                self.followers[secondary].note_given(document)
            }
            Event::Distrust(secondary, quarantine) => {
                self.followers[secondary].distrusted_until = self.now() + quarantine;
                self.publish_distrust();
                self.send_news(true);
            }
            Event::InGoodStanding(reply) => {
                let good = self
                    .followers
                    .iter()
                    .filter(|follower| follower.in_good_standing(self.now()));
                drop(reply.send(good.map(|follower| follower.leaf).collect()));
            }
        }
        self.send_news(false);
        self.settle_confirmations();
    }
}

impl Handler<Observed> for PrimaryActor {
    type Result = ();

    fn handle(&mut self, observed: Observed, _: &mut Context<Self>) {
        let cache = &self.server.cache;
        match observed {
            Observed::Stored(document, digest, size) => {
                self.registrations.stored(&document, digest, size);
            }
            Observed::Changed(document) => {
                let mut notices = self.registrations.changed(&document, cache.now());
                // Secondaries fetch a service's documents themselves, so any may have a copy.
                if cache.rules.is_of_service(&document) {
                    let tell = |secondary| (secondary, Notice::Invalidate(Arc::clone(&document)));
                    notices = (0..self.followers.len()).map(tell).collect();
                }
                self.post(notices);
            }
            Observed::AnythingChanged => {
                cache.lease.renew(cache.mesh.random(), Time::NEVER);
                for follower in &mut self.followers {
                    follower.session.replace(cache.mesh.random());
                }
            }
        }
        self.send_news(false);
    }
}
