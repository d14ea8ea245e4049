//! The primary, as a secondary reaches it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use worldtree_mesh::{Mail, Undelivered};
use worldtree_topology::{DomainId, HostName};

use super::{Fetched, Incoming};
use crate::http::{Coding, StatusCode, header};
use crate::message::{Body, Failure, Forward, Need, Outcome, Request, Response};
use crate::monitor::HEARTBEAT;
use crate::replica::{Digest, StoredCopy};
use crate::secondary::LEASE;
use crate::server::Server;
use crate::wire::{
    Answer, Borrow, Delivery, Fetch, Pass, ServerId, Transfers, Version, at_host, host_of,
};

/// The largest body that comes from another secondary. It is held in memory until its digest has been checked.
pub(crate) const MAX_BORROWED: u64 = 16 * 1024 * 1024;
/// Bodies that are borrowed at one time.
const MAX_BORROWING: usize = 4;
/// How long a lender may take before the primary is asked instead.
const BORROW_TIMEOUT: Duration = Duration::from_secs(20);
/// Longer than the primary waits for its origin.
const FETCH_TIMEOUT: Duration = Duration::from_secs(150);
/// A request that is passed on may have a long upload.
const PASS_TIMEOUT: Duration = Duration::from_secs(3600);

pub(crate) struct PrimaryLink {
    pub host: HostName,
    pub me: ServerId,
    pub transfers: Transfers,
    /// The coding that the last client preferred, and so the one to fetch a pushed file in.
    pub usual_coding: Mutex<Coding>,
    /// Held while the log is being sent.
    pub reporting: tokio::sync::Mutex<()>,
    borrowing: Semaphore,
}

/// Ends a wait for a primary that counts as up, because gossip goes round a cut, but sends no news.
async fn until_lost(server: &Server) {
    tokio::time::sleep(LEASE).await;
    // A primary that an edit replaces drops the link for a moment, and still answers what it was asked.
    while !server.standing.is_lost() || server.standing.silence(server.mesh.clock().now()) < LEASE {
        tokio::time::sleep(HEARTBEAT).await;
    }
}

impl PrimaryLink {
    pub fn new(host: HostName, me: ServerId, transfers: Transfers) -> Self {
        Self {
            host,
            me,
            transfers,
            usual_coding: Mutex::default(),
            reporting: Default::default(),
            borrowing: Semaphore::new(MAX_BORROWING),
        }
    }

    pub async fn ask<M: Mail<Reply = Result<R, Failure>>, R>(
        &self,
        server: &Server,
        mail: M,
        timeout: Duration,
    ) -> Result<R, Failure> {
        match at_host(&server.mesh, &self.host).ask(mail, timeout).await {
            Ok(reply) => reply,
            Err(Undelivered::Busy) => Err(Failure::Busy),
            Err(_) => Err(Failure::PrimaryUnreachable),
        }
    }

    pub async fn fetch(
        &self,
        server: &Server,
        request: Request,
        held: Option<&StoredCopy>,
        ticket: u64,
    ) -> Result<Fetched, Failure> {
        if request.need == Need::Usual {
            *self.usual_coding.lock() = Coding::preferred(&request.fields);
        }
        let held = held.map(|copy| Version {
            digest: copy.record.digest,
            etag: copy.record.fields.text(header::ETAG).map(str::to_owned),
        });
        let mut let_down_by = None;
        loop {
            let fetch = Fetch {
                from: self.me.clone(),
                request: request.clone(),
                held: held.clone(),
                ticket,
                let_down_by,
            };
            let Answer {
                status,
                mut fields,
                age,
                grant,
                digest,
                body,
            } = tokio::select! {
                biased;
                answer = self.ask(server, fetch, FETCH_TIMEOUT) => answer?,
                () = until_lost(server) => return Err(Failure::PrimaryUnreachable),
            };
            fields.strip_hop_by_hop();
            let body = match body {
                Delivery::Same => Incoming::Same,
                Delivery::Sent(carried) => Incoming::Remote(
                    server.count_fetched(self.transfers.receive(&self.host, carried)),
                ),
                Delivery::Borrow(_) if let_down_by.is_some() => {
                    return Err(Failure::PrimaryUnreachable);
                }
                Delivery::Borrow(lender) => {
                    match self.borrow(server, lender, &request, digest).await {
                        Some(body) => Incoming::Remote(server.count_fetched(body)),
                        None => {
                            let_down_by = Some(lender);
                            continue;
                        }
                    }
                }
            };
            return Ok(Fetched {
                status,
                fields,
                age,
                grant,
                digest,
                body,
            });
        }
    }

    /// The body from another secondary, if that has it and it is the one that the primary named.
    async fn borrow(
        &self,
        server: &Server,
        lender: DomainId,
        request: &Request,
        digest: Option<Digest>,
    ) -> Option<Body> {
        let (host, digest) = (
            host_of(&server.mesh.view(), server.mesh.host(), lender)?,
            digest?,
        );
        let _turn = self.borrowing.acquire().await.ok()?;
        let whole = async {
            let mail = Borrow {
                from: self.me.clone(),
                lender,
                document: request.document.clone(),
                digest,
            };
            let carried = at_host(&server.mesh, &host)
                .ask(mail, BORROW_TIMEOUT)
                .await
                .ok()??;
            self.transfers
                .receive(&host, carried)
                .collect(MAX_BORROWED)
                .await
                .ok()
        };
        let bytes = tokio::time::timeout(BORROW_TIMEOUT, whole).await.ok()??;
        if Digest::of(&bytes) != digest {
            tracing::warn!(site = server.site.name, lender = %host, document = ?request.document, "another secondary lent a wrong body");
            return None;
        }
        Some(Body::Full(bytes))
    }

    pub async fn pass(
        &self,
        server: &Server,
        request: Request,
        body: Body,
    ) -> Result<Response, Failure> {
        let body = self.transfers.offer(&self.host, body)?;
        let _offer = self.transfers.withdraw_on_drop(&self.host, &body);
        let mut passed = self
            .ask(
                server,
                Pass {
                    from: self.me.clone(),
                    request,
                    body,
                },
                PASS_TIMEOUT,
            )
            .await?;
        passed.fields.strip_hop_by_hop();
        let status = StatusCode::from_u16(passed.status).unwrap_or(StatusCode::BAD_GATEWAY);
        let body = server.count_fetched(self.transfers.receive(&self.host, passed.body));
        Ok(Response {
            status,
            fields: passed.fields,
            body,
            outcome: Outcome::passed(Forward::Bypass, None),
        })
    }
}
