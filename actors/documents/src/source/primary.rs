//! The primary, as a secondary reaches it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use worldtree_caching::Coding;
use worldtree_mesh::{Mail, Mesh, Undelivered};
use worldtree_topology::{DomainId, HostName};

use crate::body::Body;
use crate::copy::{Digest, Fetched, Incoming, MAX_WHOLE, StoredCopy};
use crate::heartbeat::HEARTBEAT;
use crate::lease::{LEASE, Lease};
use crate::message::{Failure, Need, Request, Response};
use crate::outcome::{Forward, Outcome};
use crate::wire::{
    Borrow, Delivery, Exchange, Fetch, Pass, ServerId, Version, at_host, call, host_of,
};

/// Bodies that are borrowed at one time. Each is held in memory until its digest has been checked.
const MAX_BORROWING: usize = 4;
/// How long a lender may take before the primary is asked instead.
const BORROW_TIMEOUT: Duration = Duration::from_secs(20);
/// Longer than the primary waits for its origin.
const FETCH_TIMEOUT: Duration = Duration::from_secs(150);

pub(crate) struct PrimaryLink {
    mesh: Mesh,
    host: HostName,
    lease: Arc<Lease>,
    pub me: ServerId,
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
    pub fn new(mesh: Mesh, host: HostName, me: ServerId, lease: Arc<Lease>) -> Self {
        Self {
            mesh,
            host,
            lease,
            me,
            usual_coding: Mutex::default(),
            fetched_bytes: Arc::default(),
            borrowing: Semaphore::new(MAX_BORROWING),
        }
    }

    pub async fn ask<M: Mail<Reply = Result<R, Failure>>, R>(
        &self,
        mail: M,
        timeout: Duration,
    ) -> Result<R, Failure> {
        let asked = at_host(&self.mesh, &self.host).ask(mail, timeout);
        asked.await.map_err(failure)?
    }

    async fn exchange<E: Exchange<Reply = Result<R, Failure>>, R>(
        &self,
        request: E,
        body: Body,
    ) -> Result<(R, Body), Failure> {
        let (reply, body) = tokio::select! {
            biased;
            called = call(&self.mesh, &self.host, request, body) => called.map_err(failure)?,
            () = self.until_lost() => return Err(Failure::PrimaryUnreachable),
        };
        Ok((reply?, self.counted(body)))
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
        let mut let_down_by = None;
        loop {
            let fetch = Fetch {
                from: self.me.clone(),
                request: request.clone(),
                held: held.map(Version::of),
                ticket,
                let_down_by,
            };
            let began = self.mesh.clock().now();
            let answered = timeout(FETCH_TIMEOUT, self.exchange(fetch, Body::EMPTY)).await;
            let (mut answer, body) = answered.map_err(|_| Failure::PrimaryUnreachable)??;
            answer.fields.strip_hop_by_hop();
            let body = match answer.body {
                Delivery::Same => Incoming::Same,
                Delivery::Sent => Incoming::Remote(body),
                Delivery::Borrow(_) if let_down_by.is_some() => {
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
                from: self.me.clone(),
                lender,
                document: request.document.clone(),
                digest,
            };
            let (has_it, body) = call(&self.mesh, &host, borrow, Body::EMPTY).await.ok()?;
            has_it.then_some(body)?.collect(MAX_WHOLE).await.ok()
        };
        let bytes = timeout(BORROW_TIMEOUT, whole).await.ok()??;
        if Digest::of(&bytes) != digest {
            tracing::warn!(site = self.me.site, lender = %host, document = ?request.document, "another secondary lent a wrong body");
            return None;
        }
        Some(Body::Full(bytes))
    }

    pub async fn pass(&self, request: Request, body: Body) -> Result<Response, Failure> {
        let (from, is_upgrade) = (self.me.clone(), request.is_upgrade());
        let (mut passed, body) = self.exchange(Pass { from, request }, body).await?;
        let status = StatusCode::from_u16(passed.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (passed.fields).prepare_to_forward(is_upgrade && status == StatusCode::SWITCHING_PROTOCOLS);
        let stale = passed.stale.map(|(why, by)| Outcome::Stale { why, by });
        Ok(Response {
            status,
            fields: passed.fields,
            body,
            outcome: stale.unwrap_or(Outcome::passed(Forward::Bypass, None)),
        })
    }
}
