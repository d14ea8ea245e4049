//! The servers that the topology puts on a host. One whose plan changes is replaced.

use worldtree_mesh::View;
use worldtree_topology::{DomainId, HostName, Secondary, Site, Topology};

use crate::server::{Names, Server};
use crate::wire::host_of;

/// The replicas that a primary keeps in memory.
const PRIMARY_LOADED: usize = 10_000;

/// The resources that a server is granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Quota {
    pub disk: u64,
    pub loaded: usize,
}

/// Everything in the topology that a server is built from.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Plan {
    pub site: Site,
    pub leaf: DomainId,
    pub names: Names,
    pub quota: Quota,
    /// Neither it nor the primary is a partner's, so it may ask a service's instances itself.
    pub is_ours: bool,
    /// For a peer's site, the peer's host that has the primary.
    pub owner: Option<HostName>,
    /// Of the primary, then of each secondary, with whether it is a partner.
    hosts: Vec<(HostName, bool)>,
}

impl Plan {
    pub fn all(view: &View, here: &HostName, own_file: Option<&Topology>) -> Vec<Self> {
        let is_partner =
            |host: &HostName| view.topology.host(host).is_some_and(|host| host.partner);
        let own_file = own_file.filter(|_| is_partner(here));
        let mut plans = Vec::new();
        for site in view.topology.sites() {
            let granted = |leaf| {
                own_file?
                    .site(&site.name)?
                    .secondaries
                    .iter()
                    .find(|secondary| secondary.leaf == leaf)
            };
            let secondaries = site
                .secondaries
                .iter()
                .filter(|one| one.peer.is_none())
                .map(|asked| {
                    let granted = granted(asked.leaf).unwrap_or(asked);
                    (
                        asked.leaf,
                        Quota {
                            disk: asked.disk.min(granted.disk),
                            loaded: asked.loaded.min(granted.loaded),
                        },
                    )
                });
            let own = Quota {
                disk: site.disk,
                loaded: PRIMARY_LOADED,
            };
            let servers: Vec<_> = std::iter::once((site.primary, own))
                .chain(secondaries)
                .collect();
            let host = |(leaf, _): &(DomainId, Quota)| {
                host_of(view, here, *leaf).map(|host| (host.clone(), is_partner(&host)))
            };
            let Some(hosts) = servers.iter().map(host).collect::<Option<Vec<_>>>() else {
                continue;
            };
            for (&(leaf, quota), _) in servers
                .iter()
                .zip(&hosts)
                .filter(|(_, (host, _))| host == here)
            {
                plans.push(Self {
                    site: site.clone(),
                    leaf,
                    names: names(&view.topology, site, leaf).unwrap_or_default(),
                    quota,
                    is_ours: !is_partner(here) && !hosts[0].1,
                    owner: None,
                    hosts: hosts.clone(),
                });
            }
        }
        plans
    }

    /// For a peer's site that has its one secondary here.
    pub fn of_guest(site: Site, names: Names, owner: HostName) -> Self {
        let Secondary {
            leaf, disk, loaded, ..
        } = site.secondaries[0];
        Self {
            site,
            leaf,
            names,
            quota: Quota { disk, loaded },
            is_ours: false,
            owner: Some(owner),
            hosts: Vec::new(),
        }
    }

    pub fn is_standby(&self) -> bool {
        self.site.leaders().skip(1).any(|leaf| leaf == self.leaf)
    }

    pub fn is_for(&self, server: &Server) -> bool {
        self.site.name == server.site().name && self.leaf == server.leaf()
    }
}

fn names(topology: &Topology, site: &Site, leaf: DomainId) -> Option<Names> {
    let domain = topology.domain(leaf)?;
    let by_leaf =
        (site.aliases.iter().chain([&site.name])).map(|name| format!("{}.{name}", domain.name));
    // A redirect to a secondary's `url` arrives under that URL's name.
    let secondary = site.secondaries.iter().find(|one| one.leaf == leaf);
    let url = secondary.and_then(|secondary| url::Url::parse(secondary.url.as_ref()?).ok());
    let by_url = url.and_then(|url| Some(url.host_str()?.trim_end_matches('.').to_owned()));
    Some(Names {
        leaf: domain.name.clone(),
        path: domain.path.clone(),
        own: Vec::from_iter(
            by_leaf
                .chain(by_url)
                .filter(|name| topology.site(name).is_none()),
        ),
    })
}
