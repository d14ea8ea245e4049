//! Audits: the primary asks a secondary for a document as any client would, and checks the bytes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};
use worldtree_caching::Fields;
use worldtree_outbound::origins::{Connection, Options};
use worldtree_topology::Secondary;

use super::actor::MAX_AUDITED;
use super::{Event, Primary};
use crate::body::Body;
use crate::copy::Digest;
use crate::heartbeat::HEARTBEAT;
use crate::message::Request;
use crate::source::{BaseUrl, OriginClient};
use crate::wire::host_of;

/// A compressed size is what the primary knows, and the plain body may be this much larger.
const MAX_READ: u64 = 4 * MAX_AUDITED;
const TIMEOUT: Duration = Duration::from_secs(20);
/// It doubles with each audit that is passed.
const FIRST_PERIOD_OF_A_PEER: Duration = Duration::from_secs(2);

impl Primary {
    /// Audits one secondary at random moments, `period` apart on average. A peer's has to earn that.
    pub async fn audit_now_and_then(
        &self,
        client: &dyn OriginClient,
        secondary: usize,
        period: Duration,
    ) {
        let (mesh, site) = (&self.server.cache.mesh, self.server.site());
        let Secondary { leaf, ref peer, .. } = site.secondaries[secondary];
        let first = if peer.is_some() {
            FIRST_PERIOD_OF_A_PEER
        } else {
            period
        };
        let mut pause = first;
        loop {
            tokio::time::sleep(pause.mul_f64(0.5 + (mesh.random() % 1000) as f64 / 1000.0)).await;
            match self.audit(client, secondary).await {
                None => {}
                Some(Ok(())) => {
                    self.note_pass(leaf);
                    pause = period.min(pause * 2);
                }
                Some(Err(document)) => {
                    let (name, quarantine) = (
                        mesh.view().topology.path_of(leaf),
                        self.note_failure(leaf).await,
                    );
                    tracing::error!(
                        site = site.name,
                        secondary = name,
                        ?document,
                        ?quarantine,
                        "a secondary served wrong bytes; its address is disabled"
                    );
                    self.tell(Event::Distrust(secondary, quarantine));
                    self.presence.disable(site, leaf).await;
                    pause = first;
                }
            }
        }
    }

    /// A document to audit, and the bodies that are right for it.
    async fn sample(
        &self,
        secondary: usize,
        document: Option<Arc<str>>,
    ) -> Option<(Arc<str>, Vec<Digest>)> {
        let sample = |reply| Event::Sample {
            secondary,
            document,
            reply,
        };
        self.ask(sample).await.flatten()
    }

    async fn own_digest(&self, request: &Request) -> Option<Digest> {
        let copy = self.server.cache.obtain(request).await.ok()?.copy?;
        copy.record.digest.filter(|_| copy.record.status == 200)
    }

    /// Fails with the document that was served wrongly. Any doubt gives no verdict: the secondary may be down, or the document changing.
    async fn audit(
        &self,
        client: &dyn OriginClient,
        secondary: usize,
    ) -> Option<Result<(), Arc<str>>> {
        let (document, _) = self.sample(secondary, None).await?;
        let rules = &self.server.cache.rules;
        // A request to one server's own name reaches neither an alias's documents, nor a copy from a service.
        let is_asked_for = rules
            .document(&rules.site.name, &rules.target(&document))
            .is_ok_and(|name| *name == *document);
        let audited = &self.server.site().secondaries[secondary];
        (is_asked_for && (audited.peer.is_some() || !rules.is_of_service(&document)))
            .then_some(())?;
        let (url, host) = self.front_door(audited)?;
        let fields = Fields::of([("accept", "*/*")]);
        let mut request = Request::new(Method::GET, Arc::clone(&document), fields.clone());
        request.client.https = url.https;
        let before = self.own_digest(&request).await?;

        let mut asked = http::Request::new(Body::EMPTY);
        *asked.uri_mut() = url.target(&self.server.cache.rules.target(&document))?;
        *asked.headers_mut() = fields.0;
        (asked.headers_mut()).extend(Fields::of(host.map(|host| ("host", host))).0);
        let served = tokio::time::timeout(TIMEOUT, digest_at(client, &url, asked)).await;
        let served = served.ok()??;
        if served == before {
            return Some(Ok(()));
        }
        // The request may itself have fetched a new version, which takes a moment to be stored.
        tokio::time::sleep(HEARTBEAT).await;
        let after = self.own_digest(&request).await?;
        let (_, rightful) = self.sample(secondary, Some(Arc::clone(&document))).await?;
        (after == before && !rightful.contains(&served)).then_some(Err(document))
    }

    /// The URL at which clients reach a secondary on another host, and the `Host` to give it.
    fn front_door(&self, secondary: &Secondary) -> Option<(BaseUrl, Option<String>)> {
        let (mesh, view) = (&self.server.cache.mesh, self.server.cache.mesh.view());
        let host = host_of(&view, mesh.host(), secondary.leaf);
        (host.as_ref() != Some(mesh.host())).then_some(())?;
        if let Some(url) = &secondary.url {
            return Some((BaseUrl::parse(url)?, None));
        }
        let (host, leaf) = (
            view.topology.host(&host?)?,
            view.topology.domain(secondary.leaf)?,
        );
        let web = host.web.as_ref()?;
        let port = web.advertise.rsplit_once(':')?.1.parse().ok()?;
        let address = host.public.first().map_or_else(
            || web.advertise.clone(),
            |public| SocketAddr::new(*public, port).to_string(),
        );
        let name = format!("{}.{}", leaf.name, self.server.site().name);
        Some((BaseUrl::parse(&format!("http://{address}"))?, Some(name)))
    }
}

async fn digest_at(
    client: &dyn OriginClient,
    url: &BaseUrl,
    request: http::Request<Body>,
) -> Option<Digest> {
    let options = Options {
        timeout: TIMEOUT,
        connect_timeout: TIMEOUT,
        connection: Connection::Shared,
    };
    let response = client.send(&url.origin, request, options).await.ok()?;
    if response.status() != StatusCode::OK
        || response.headers().contains_key(header::CONTENT_ENCODING)
    {
        return None;
    }
    Some(Digest::of(
        &response.into_body().collect(MAX_READ).await.ok()?,
    ))
}
