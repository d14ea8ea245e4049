//! The primary, or the standby that leads in its place, as a secondary reaches it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use worldtree_caching::{Coding, Fields};
use worldtree_mesh::{Mail, Mesh, Time, Undelivered};
use worldtree_topology::{DomainId, HostName};

use crate::body::Body;
use crate::copy::{Digest, Fetched, Incoming, MAX_WHOLE, StoredCopy};
use crate::heartbeat::HEARTBEAT;
use crate::lease::{LEASE, Lease};
use crate::message::{Failure, Need, Request, Response, notes};
use crate::purge::SavedPurges;
use crate::rules::SiteRules;
use crate::wire::{
    Between, Borrow, Delivery, Exchange, Fetch, Pass, Version, at_host, call, host_of,
};

/// Bodies that are borrowed at one time. Each is held in memory until its digest has been checked.
const MAX_BORROWING: usize = 4;
/// How long a lender may take before the primary is asked instead.
const BORROW_TIMEOUT: Duration = Duration::from_secs(20);
/// How much longer than an origin may be silent a fetch may take: the primary may try it twice, and others first.
const FETCH_SLACK: Duration = Duration::from_secs(30);

pub(crate) struct PrimaryLink {
    mesh: Mesh,
    rules: Arc<SiteRules>,
    /// Of this server.
    leaf: DomainId,
    /// For a peer's site, the peer's host that has the primary.
    pub owner: Option<HostName>,
    lease: Arc<Lease>,
    purges: Arc<SavedPurges>,
    /// The primary's leaf and those of the standbys, and which of them is followed.
    pub leaders: Vec<DomainId>,
    pub followed: AtomicUsize,
    /// The coding that the last client preferred, and so the one to fetch a pushed file in.
    pub usual_coding: Mutex<Coding>,
    /// The bytes of bodies that have come from other servers.
    pub fetched_bytes: Arc<AtomicU64>,
    borrowing: Semaphore,
}

fn failure(undelivered: Undelivered) -> Failure {
    match undelivered {
        Undelivered::Busy => Failure::Busy,
        _ => Failure::PrimaryUnreachable,
    }
}

impl PrimaryLink {
    pub fn new(
        mesh: Mesh,
        rules: Arc<SiteRules>,
        (leaf, owner): (DomainId, Option<HostName>),
        lease: Arc<Lease>,
        purges: Arc<SavedPurges>,
    ) -> Self {
        Self {
            leaders: rules.site.leaders().collect(),
            followed: AtomicUsize::new(0),
            mesh,
            rules,
            leaf,
            owner,
            lease,
            purges,
            usual_coding: Mutex::default(),
            fetched_bytes: Arc::default(),
            borrowing: Semaphore::new(MAX_BORROWING),
        }
    }

    /// The leaf of the server that is followed now.
    pub fn leader(&self) -> DomainId {
        self.leaders[self.followed.load(Ordering::Relaxed)]
    }

    pub fn to(&self, to: DomainId) -> Between {
        let (site, from) = (self.rules.site.name.clone(), self.leaf);
        Between { site, from, to }
    }

    fn host(&self, leaf: DomainId) -> Result<HostName, Failure> {
        let own = || host_of(&self.mesh.view(), self.mesh.host(), leaf);
        self.owner
            .clone()
            .or_else(own)
            .ok_or(Failure::PrimaryUnreachable)
    }

    pub async fn ask<M: Mail<Reply = Result<R, Failure>>, R>(
        &self,
        to: DomainId,
        mail: M,
        timeout: Duration,
    ) -> Result<R, Failure> {
        let asked = at_host(&self.mesh, &self.host(to)?).ask(mail, timeout);
        asked.await.map_err(failure)?
    }

    async fn exchange<E: Exchange<Reply = Result<R, Failure>>, R>(
        &self,
        to: DomainId,
        request: E,
        body: Body,
    ) -> Result<(R, Body), Failure> {
        let host = self.host(to)?;
        let (reply, body) = tokio::select! {
            biased;
            called = call(&self.mesh, &host, request, body) => called.map_err(failure)?,
            () = self.until_lost() => return Err(Failure::PrimaryUnreachable),
        };
        Ok((reply?, self.counted(body)))
    }

    /// Says for the log who answered, unless that was an origin, and how long this server has waited.
    fn note(&self, fields: &mut Fields, leader: DomainId, began: Time) {
        if let Some(domain) = self.mesh.view().topology.domain(leader)
            && !fields.contains_key(notes::UPSTREAM)
        {
            fields.set(notes::UPSTREAM, &domain.name);
        }
        notes::set_waited(fields, self.mesh.clock().now().since(began));
    }

    /// Ends a wait for a primary that counts as up, because gossip goes round a cut, but sends no news.
    async fn until_lost(&self) {
        tokio::time::sleep(LEASE).await;
        // A primary that an edit replaces drops the link for a moment, and still answers what it was asked.
        while let lease = self.lease.at(self.mesh.clock().now())
            && (!lease.is_lost || lease.silence < LEASE)
        {
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    fn counted(&self, body: Body) -> Body {
        let total = Arc::clone(&self.fetched_bytes);
        body.counted(move |bytes| _ = total.fetch_add(bytes, Ordering::Relaxed))
    }

    /// Gets the response to a GET, or learns that `held` is still right.
    pub async fn fetch(
        &self,
        request: Request,
        held: Option<&StoredCopy>,
        ticket: u64,
    ) -> Result<Fetched, Failure> {
        if request.need == Need::Usual && !request.asks_range() {
            *self.usual_coding.lock() = Coding::preferred(&request.fields);
        }
        let (patience, mut let_down_by) = (
            2 * self.rules.timeout(&request.document) + FETCH_SLACK,
            None,
        );
        loop {
            let to = self.leader();
            let fetch = Fetch {
                between: self.to(to),
                request: request.clone(),
                held: held.map(Version::of),
                seen: self.purges.load().seen().clone(),
                ticket,
                let_down_by,
            };
            let began = self.mesh.clock().now();
            let answered = timeout(patience, self.exchange(to, fetch, Body::EMPTY)).await;
            let (mut answer, body) = answered.map_err(|_| Failure::PrimaryUnreachable)??;
            answer.fields.strip_hop_by_hop();
            self.note(&mut answer.fields, to, began);
            let body = match answer.body {
                Delivery::Same => Incoming::Same,
                Delivery::Sent => Incoming::Remote(body),
                Delivery::Borrow(_) if let_down_by.is_some() || self.owner.is_some() => {
                    return Err(Failure::PrimaryUnreachable);
                }
                Delivery::Borrow(lender) => {
                    match self.borrow(lender, &request, answer.digest).await {
                        Some(body) => Incoming::Remote(self.counted(body)),
                        None => {
                            let_down_by = Some(lender);
                            continue;
                        }
                    }
                }
            };
            let under_way = (self.mesh.clock().now().since(began)).saturating_sub(answer.took);
            return Ok(Fetched {
                status: answer.status,
                fields: answer.fields,
                age: answer.age.saturating_add(under_way),
                grant: answer.grant,
                digest: answer.digest,
                stale: answer.stale,
                body,
            });
        }
    }

    /// The body from another secondary, if that has it and it is the one that the primary named.
    async fn borrow(
        &self,
        lender: DomainId,
        request: &Request,
        digest: Option<Digest>,
    ) -> Option<Body> {
        let (host, digest) = (
            host_of(&self.mesh.view(), self.mesh.host(), lender)?,
            digest?,
        );
        let _turn = self.borrowing.acquire().await.ok()?;
        let whole = async {
            let borrow = Borrow {
                between: self.to(lender),
                document: request.document.clone(),
                digest,
            };
            let (has_it, body) = call(&self.mesh, &host, borrow, Body::EMPTY).await.ok()?;
            has_it.then_some(body)?.collect(MAX_WHOLE).await.ok()
        };
        let bytes = timeout(BORROW_TIMEOUT, whole).await.ok()??;
        if Digest::of(&bytes) != digest {
            tracing::warn!(site = self.rules.site.name, lender = %host, document = ?request.document, "another secondary lent a wrong body");
            return None;
        }
        Some(Body::Full(bytes))
    }

    pub async fn pass(&self, request: Request, body: Body) -> Result<Response, Failure> {
        let (to, is_upgrade, began) =
            (self.leader(), request.is_upgrade(), self.mesh.clock().now());
        let pass = Pass {
            between: self.to(to),
            request,
            seen: self.purges.load().seen().clone(),
        };
        let (mut passed, body) = self.exchange(to, pass, body).await?;
        self.note(&mut passed.fields, to, began);
        Ok(passed.into_response(body, is_upgrade))
    }
}
