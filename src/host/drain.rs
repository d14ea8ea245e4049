//! Lets a host that stops cleanly send its sites' clients elsewhere first.

use std::time::Duration;

use worldtree_documents::Documents;
use worldtree_topology::Redirect;

use worldtree_redirect::{Candidate, Redirector};

/// A leaf that takes longer to withdraw an address will let its lease run out.
const WITHDRAW_WITHIN: Duration = Duration::from_secs(1);
/// How long other hosts may go on handing out an address that was withdrawn.
const SPREAD: Duration = Duration::from_secs(1);
/// With a longer `dns.ttl` the wait is cut short, since service managers soon kill what does not stop.
const MAX_WAIT: Duration = Duration::from_secs(15);

/// Withdraws this host's servers, and returns once no client should be on its way to them.
pub(super) async fn drain(documents: &Documents, redirector: &Redirector) {
    let (view, map) = (documents.mesh().view(), redirector.map().clone());
    let takes_over = |server: &Candidate| !server.local && view.is_up(&server.host);
    let has_dns = map
        .hosts
        .iter()
        .any(|host| host.dns.is_some() && view.is_up(&host.name));
    let shared = map.sites.values().filter(|site| {
        site.servers.iter().any(|server| server.local) && site.servers.iter().any(takes_over)
    });
    let waits = shared.map(|site| match site.redirect {
        Redirect::None => Duration::ZERO,
        _ if has_dns => (map.topology.dns().ttl + SPREAD).min(MAX_WAIT),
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

#[cfg(test)]
mod tests {
    use worldtree_documents::Options;

    use super::*;
    use crate::testing::{self, Tree};
    use worldtree_redirect::RedirectMap;

    #[test]
    fn it_takes_a_second_more_than_the_ttl_and_at_most_15() {
        for (ttl, seconds) in [(13, 14), (14, 15), (15, 15)] {
            let world = format!(
                "version: 1
hosts:
  a: {{api: 127.0.0.1:1, mesh: 127.0.0.1:2, web: 127.0.0.1:3, dns: 127.0.0.1:4}}
  b: {{mesh: 127.0.0.1:5, web: 127.0.0.2:3}}
tree: {{world: {{hosts: [a], children: {{rome: {{hosts: [a]}}, oslo: {{hosts: [b]}}}}}}}}
sites: {{site.test: {{primary: rome, root: site, secondaries: {{oslo: {{}}}}}}}}
dns: {{zone: wt.test, ttl: {ttl}s}}"
            );
            testing::run(async {
                let (tree, folder) = (
                    Tree::spawn_hosts(&world, 1).await.unwrap(),
                    tempfile::tempdir().unwrap(),
                );
                let crate::host::Host { mesh, location, .. } = tree.internals("a").unwrap();
                let options = Options {
                    data: folder.path().into(),
                    base: folder.path().into(),
                    own_file: None,
                    audit_period: None,
                    io: worldtree_documents::Io::system(),
                };
                let documents = Documents::start(mesh.clone(), location.clone(), options);
                tree.advance(Duration::from_secs(2)).await;
                let view = mesh.view();
                let map = RedirectMap::new(
                    &view,
                    mesh.host(),
                    view.topology.host(mesh.host()).cloned(),
                    None,
                );
                let began = tokio::time::Instant::now();
                drain(&documents, &Redirector::new(mesh, location, map.into())).await;
                assert_eq!(began.elapsed().as_secs(), seconds);
            });
        }
    }
}
