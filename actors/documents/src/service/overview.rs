//! Gathers what a site's hosts know of it, for a person to look at.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use worldtree_mesh::Mail;
use worldtree_topology::{HostName, Site};

use super::Documents;
use crate::admin::{Minutes, Overview};
use crate::primary::Event;
use crate::wire::{Survey, at_host, host_of};

/// Somebody is watching, and a slow host's part can as well be left out.
const TIMEOUT: Duration = Duration::from_secs(3);
/// As many as a person will scroll through. Any other can be described by its path.
const MAX_LISTED: usize = 100;

impl Documents {
    /// Asks each live host of the site, but none of another administrator. Gives the replies that come in time.
    pub(super) async fn ask_hosts<M: Mail + Clone>(&self, site: &Site, mail: M) -> Vec<M::Reply> {
        let (view, here) = (self.mesh().view(), self.mesh().host());
        let is_partner = |host| view.topology.host(host).is_some_and(|host| host.partner);
        let hosts: BTreeSet<HostName> = (site.servers())
            .filter_map(|leaf| host_of(&view, here, leaf))
            .collect();
        let asks = hosts
            .iter()
            .filter(|&host| {
                host == here || view.is_up(host) && !is_partner(host) && !is_partner(here)
            })
            .map(async |host| at_host(self.mesh(), host).ask(mail.clone(), TIMEOUT).await);
        join_all(asks).await.into_iter().flatten().collect()
    }

    pub async fn overview(&self, site: &Site) -> Overview {
        let (mut whole, name) = (Overview::default(), site.name.clone());
        for part in self.ask_hosts(site, Survey { site: name }).await {
            whole.servers.extend(part.servers);
            whole.documents = whole.documents.or(part.documents);
            merge(&mut whole.minutes, part.minutes);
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
        let mut minutes = Minutes::new();
        for server in self.servers().named(site) {
            merge(&mut minutes, server.log.minutes());
        }
        Overview {
            servers,
            documents,
            minutes,
        }
    }
}

fn merge(whole: &mut Minutes, part: Minutes) {
    for (number, minute) in part {
        whole.entry(number).or_default().merge(&minute);
    }
}
