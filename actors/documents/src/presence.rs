//! A site's servers in the location service: each holds a leased address under `worldtree:site:SITE`.

use std::time::Duration;

use worldtree_location::{Address, Caller, Handle, Location, Place, Query, Registration};
use worldtree_mesh::Mesh;
use worldtree_redirect::{Ability, lease_of, site_handle};
use worldtree_topology::{DomainId, Site};

use crate::wire::host_of;

/// A dead server's address is gone within this time and a second.
const TTL: Duration = Duration::from_secs(3);
/// How long a fetch waits to learn of a nearer lender.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Presence {
    pub mesh: Mesh,
    pub location: Location,
}

impl Presence {
    fn caller() -> Caller {
        Caller {
            identity: Some("worldtree".into()),
            admin: true,
        }
    }

    /// Of a peer's server nothing is known, so that counts as up.
    pub fn is_up(&self, leaf: DomainId) -> bool {
        let view = self.mesh.view();
        host_of(&view, self.mesh.host(), leaf).is_none_or(|host| view.is_up(&host))
    }

    /// The address of a server is the URL that reaches it and no other.
    fn place(&self, site: &Site, leaf: DomainId) -> Option<(Handle, Place)> {
        let view = self.mesh.view();
        let given = site
            .secondaries
            .iter()
            .find(|secondary| secondary.leaf == leaf)
            .and_then(|secondary| secondary.url.clone());
        let web = host_of(&view, self.mesh.host(), leaf)
            .and_then(|host| view.topology.host(&host)?.web.clone());
        let port = web
            .as_ref()
            .and_then(|web| web.advertise.rsplit_once(':'))
            .map_or("80", |(_, port)| port);
        let by_leaf = || {
            Some(format!(
                "http://{}.{}:{port}",
                view.topology.domain(leaf)?.name,
                site.name
            ))
        };
        let (url, (handle, leaf)) = given.or_else(by_leaf).zip(lease_of(site, leaf))?;
        Some((
            handle,
            Place {
                leaf,
                address: Address::parse(&url).ok()?,
            },
        ))
    }

    /// Renews an address. True if it is there but disabled.
    pub async fn renew(&self, site: &Site, leaf: DomainId, ability: Ability) -> bool {
        let Some((handle, place)) = self.place(site, leaf) else {
            return false;
        };
        let registration = Registration {
            place,
            properties: ability.properties(),
            ttl: Some(TTL),
            check: None,
            labels: None,
        };
        self.location
            .insert(&Self::caller(), handle, registration)
            .await
            .is_ok_and(|inserted| inserted.disabled)
    }

    pub async fn disable(&self, site: &Site, leaf: DomainId) {
        if let Some((handle, place)) = self.place(site, leaf) {
            // If this fails the lease runs out, since nobody renews the address of a distrusted server.
            drop(
                self.location
                    .will_move(&Self::caller(), handle, place)
                    .await,
            );
        }
    }

    pub async fn withdraw(&self, site: &Site, leaf: DomainId) {
        if let Some((handle, place)) = self.place(site, leaf) {
            drop(self.location.delete(&Self::caller(), handle, place).await);
        }
    }

    /// The site's live servers, nearest to `leaf` first.
    pub async fn servers_near(&self, site: &Site, leaf: DomainId) -> Vec<DomainId> {
        let Some(handle) = site_handle(site) else {
            return Vec::new();
        };
        let query = Query {
            limit: (site.secondaries.len() + 1).min(worldtree_location::MAX_LOOKUP_LIMIT),
            ..Query::new(handle, leaf)
        };
        let answer = tokio::time::timeout(LOOKUP_TIMEOUT, self.location.lookup(query))
            .await
            .ok()
            .and_then(Result::ok);
        answer
            .unwrap_or_default()
            .addresses
            .into_iter()
            .map(|found| found.leaf)
            .collect()
    }
}
