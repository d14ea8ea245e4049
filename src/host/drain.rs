//! Lets a host that stops cleanly send its sites' clients elsewhere first.

use std::time::Duration;

use worldtree_documents::Documents;
use worldtree_topology::Redirect;

use crate::redirect::{Contact, Redirector};

/// A leaf that takes longer to withdraw an address will let its lease run out.
const WITHDRAW_WITHIN: Duration = Duration::from_secs(1);
/// How long other hosts may go on handing out an address that was withdrawn.
const SPREAD: Duration = Duration::from_secs(1);
/// With a longer `dns.ttl` the wait is cut short, since service managers soon kill what does not stop.
const MAX_WAIT: Duration = Duration::from_secs(15);

/// Withdraws this host's servers, and returns once no client should be on its way to them.
pub(super) async fn drain(documents: &Documents, redirector: &Redirector) {
    let (view, atlas) = (documents.mesh().view(), redirector.atlas().clone());
    let takes_over = |server: &Contact| !server.local && view.is_up(&server.host);
    let has_dns = atlas
        .hosts
        .iter()
        .any(|host| host.dns.is_some() && view.is_up(&host.name));
    let shared = atlas.sites.values().filter(|site| {
        site.servers.iter().any(|server| server.local) && site.servers.iter().any(takes_over)
    });
    let waits = shared.map(|site| match site.redirect {
        Redirect::None => Duration::ZERO,
        _ if has_dns => (atlas.topology.dns().ttl + SPREAD).min(MAX_WAIT),
        Redirect::Http | Redirect::Both => SPREAD,
        Redirect::Dns => Duration::ZERO,
    });
    // Where no other server could take the clients, waiting would help nobody.
    let Some(wait) = waits.max() else { return };
    let _ = tokio::time::timeout(WITHDRAW_WITHIN, documents.drain()).await;
    if !wait.is_zero() {
        tracing::info!(
            "draining: sites are served for another {wait:?}, while their clients go elsewhere"
        );
        tokio::time::sleep(wait).await;
    }
}
