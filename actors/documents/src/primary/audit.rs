//! Audits: the primary asks a secondary for a document as any client would, and checks the bytes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use worldtree_topology::Secondary;

use super::Event;
use crate::http::{Fields, Method, StatusCode, header};
use crate::message::Request;
use crate::monitor::HEARTBEAT;
use crate::replica::Digest;
use crate::server::Server;
use crate::service::Surroundings;
use crate::upstream::{from_reqwest, http_client, to_reqwest};
use crate::wire::host_of;

/// The largest document that is audited. An audit costs its size in wide-area traffic.
pub(super) const MAX_AUDITED: u64 = 4 * 1024 * 1024;
/// A compressed size is what the ledger knows, and the plain body may be this much larger.
const MAX_READ: u64 = 4 * MAX_AUDITED;
const TIMEOUT: Duration = Duration::from_secs(20);

/// Audits one secondary at random moments, `period` apart on average.
pub(crate) async fn audit_now_and_then(
    server: Arc<Server>,
    around: Surroundings,
    secondary: usize,
    period: Duration,
) {
    loop {
        tokio::time::sleep(period.mul_f64(0.5 + (server.mesh.random() % 1000) as f64 / 1000.0))
            .await;
        let Some(document) = served_wrongly(&server, secondary).await else {
            continue;
        };
        let leaf = server.site.secondaries[secondary].leaf;
        let name = server
            .mesh
            .view()
            .topology
            .domain(leaf)
            .map(|domain| domain.path.clone());
        tracing::error!(
            site = server.site.name,
            secondary = name,
            ?document,
            "a secondary served wrong bytes; its address is disabled"
        );
        server.tell_primary(Event::Distrust(secondary));
        around.presence.disable(&server.site, leaf).await;
    }
}

/// The document that was served wrongly. Any doubt acquits: the secondary may be down, or the document changing.
async fn served_wrongly(server: &Server, secondary: usize) -> Option<Arc<str>> {
    let sample = async |document| {
        server
            .ask_primary(|reply| Event::Sample {
                secondary,
                document,
                reply,
            })
            .await
            .flatten()
    };
    let (document, _) = sample(None).await?;
    let (base, host) = front_door(server, &server.site.secondaries[secondary])?;
    let mut request = Request::new(
        Method::GET,
        Arc::clone(&document),
        Fields::of([("accept", "*/*")]),
    );
    request.https = base.starts_with("https:");
    let own_digest = async || {
        server
            .obtain(&request)
            .await
            .ok()?
            .copy
            .filter(|copy| copy.record.status == 200)?
            .record
            .digest
    };

    let before = own_digest().await?;
    let url = format!("{base}{}", server.naming.target(&document));
    let served = tokio::time::timeout(TIMEOUT, digest_at(url, host))
        .await
        .ok()??;
    if served == before {
        return None;
    }
    // The request may itself have fetched a new version, which takes a moment to be stored.
    tokio::time::sleep(HEARTBEAT).await;
    let (after, (_, rightful)) = (
        own_digest().await?,
        sample(Some(Arc::clone(&document))).await?,
    );
    (after == before && !rightful.contains(&served)).then_some(document)
}

/// The URL at which clients reach a secondary on another host, and the `Host` to give it.
fn front_door(server: &Server, secondary: &Secondary) -> Option<(String, Option<String>)> {
    let view = server.mesh.view();
    let host = host_of(&view, server.mesh.host(), secondary.leaf)
        .filter(|host| host != server.mesh.host())?;
    if let Some(url) = &secondary.url {
        return Some((url.clone(), None));
    }
    let (host, leaf) = (
        view.topology.host(&host)?,
        view.topology.domain(secondary.leaf)?,
    );
    let web = host.web.as_ref()?;
    let port = web.advertise.rsplit_once(':')?.1.parse().ok()?;
    let address = host.public.first().map_or_else(
        || web.advertise.clone(),
        |public| SocketAddr::new(*public, port).to_string(),
    );
    Some((
        format!("http://{address}"),
        Some(format!("{}.{}", leaf.name, server.site.name)),
    ))
}

async fn digest_at(url: String, host: Option<String>) -> Option<Digest> {
    let fields = Fields::of(host.map(|host| ("host", host)));
    let response = http_client()
        .ok()?
        .get(url)
        .headers(to_reqwest(&fields))
        .send()
        .await
        .ok()?;
    let response = from_reqwest(response, &Method::GET);
    if response.status != StatusCode::OK || response.fields.contains_key(header::CONTENT_ENCODING) {
        return None;
    }
    response
        .body
        .collect(MAX_READ)
        .await
        .ok()
        .map(|body| Digest::of(&body))
}
