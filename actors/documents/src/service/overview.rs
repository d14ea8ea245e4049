//! Gathers what a site's hosts know of it, for a person to look at.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use worldtree_topology::{HostName, Site};

use super::Documents;
use crate::admin::Overview;
use crate::primary::Event;
use crate::wire::{Survey, at_host, host_of};

/// Somebody is watching, and a slow host's part can as well be left out.
const TIMEOUT: Duration = Duration::from_secs(3);
/// As many as a person will scroll through. Any other can be described by its path.
const MAX_LISTED: usize = 100;

impl Documents {
    /// Asks each live host of the site, but none of another administrator.
    pub async fn overview(&self, site: &Site) -> Overview {
        let (view, here) = (self.mesh().view(), self.mesh().host());
        let is_partner = |host| view.topology.host(host).is_some_and(|host| host.partner);
        let hosts: BTreeSet<HostName> = (site.secondaries.iter().map(|each| each.leaf))
            .chain([site.primary])
            .filter_map(|leaf| host_of(&view, here, leaf))
            .collect();
        let asks = hosts
            .iter()
            .filter(|&host| {
                host == here || view.is_up(host) && !is_partner(host) && !is_partner(here)
            })
            .map(async |host| {
                let site = site.name.clone();
                at_host(self.mesh(), host)
                    .ask(Survey { site }, TIMEOUT)
                    .await
            });
        let mut whole = Overview::default();
        for part in join_all(asks).await.into_iter().flatten() {
            whole.servers.extend(part.servers);
            whole.documents = whole.documents.or(part.documents);
        }
        whole
    }

    /// This host's part of the overview.
    pub(super) async fn survey(&self, site: &str) -> Overview {
        let mut servers = self.stats();
        servers.retain(|server| server.site == site);
        let primary = self.servers().primary(site);
        let documents = match primary.filter(|primary| primary.server.cache.is_ready()) {
            Some(primary) => {
                let list = |reply| Event::List(MAX_LISTED, reply);
                primary.ask(list).await
            }
            None => None,
        };
        Overview { servers, documents }
    }
}
