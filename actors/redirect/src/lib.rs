//! Globule's redirector: places a client at a leaf, and looks up what is live near it.
//!
//! DNS and the web's 302 both ask here, so they always agree.
//!
//! Internal to worldtree: nothing here is a stable interface.

mod candidates;
mod clients;
mod endpoint;
pub mod entries;
mod geoip;
mod instances;
mod lookups;
mod selection;
mod servers;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use foldhash::HashMap;
use prometheus_client::metrics::counter::Counter;
use worldtree_location::{Handle, Location};
use worldtree_mesh::{Mesh, View};
use worldtree_topology::{Domain, DomainId, Host, HostName, Topology};

pub use candidates::{Candidate, Candidates, Via};
pub use clients::{Clients, Placement};
pub use endpoint::{Endpoint, Target};
pub use geoip::{GeoIp, GeoIpError};
pub use instances::{Instance, follow_instances};
pub use lookups::Finding;
use lookups::{Lookups, Reach};
pub use selection::{Selection, Spread};
pub use servers::{Ability, host_of, lease_of, site_handle};

/// What redirection needs of one revision of the topology.
pub struct RedirectMap {
    pub topology: Arc<Topology>,
    /// The hosts that have addresses of their own: in a process that plays them all, only one.
    pub hosts: Vec<Host>,
    pub clients: Clients,
    /// By the name and each alias of a site.
    pub sites: HashMap<String, Arc<Candidates>>,
    /// Whether this host ever answers with a 302. A partner does not, as it may look nothing up.
    pub redirects_http: bool,
}

impl RedirectMap {
    /// `own` is this host's entry, with the addresses that its command line gives.
    pub fn new(view: &View, here: &HostName, own: Option<Host>, geoip: Option<Arc<GeoIp>>) -> Self {
        let topology = view.topology.clone();
        let own = own.map(|own| Host {
            name: here.clone(),
            ..own
        });
        let others = topology
            .hosts()
            .filter(|host| !view.solo() && host.name != *here);
        let mut hosts: Vec<Host> = others.cloned().chain(own).collect();
        hosts.sort_by(|a, b| a.name.cmp(&b.name));
        let mut sites = HashMap::<_, Arc<Candidates>>::default();
        for site in topology.sites() {
            let candidates = Candidates::new(site, view, here, &hosts).map(Arc::new);
            let names = site.aliases.iter().chain([&site.name]);
            sites.extend(names.filter_map(|name| Some((name.clone(), candidates.clone()?))));
        }
        let clients = Clients::new(topology.clone(), topology.first_leaf_of(here).id, geoip);
        let is_partner = topology.host(here).is_some_and(|host| host.partner);
        let redirects_http = !is_partner && sites.values().any(|site| site.redirects_http());
        Self {
            topology,
            hosts,
            clients,
            sites,
            redirects_http,
        }
    }
}

/// Shared by the front doors of one host.
#[derive(Clone)]
pub struct Redirector(Arc<Shared>);

struct Shared {
    mesh: Mesh,
    lookups: Lookups,
    map: ArcSwap<RedirectMap>,
    redirects: Counter,
}

impl Redirector {
    pub fn new(mesh: Mesh, location: Location, map: Arc<RedirectMap>) -> Self {
        let lookups = Lookups::new(location);
        Self(Arc::new(Shared {
            mesh,
            lookups,
            map: map.into(),
            redirects: Counter::default(),
        }))
    }

    pub fn follow(&self, map: Arc<RedirectMap>) {
        self.0.map.store(map);
    }

    pub fn map(&self) -> Guard<Arc<RedirectMap>> {
        self.0.map.load()
    }

    /// Counts the requests that got a 302.
    pub fn redirects(&self) -> &Counter {
        &self.0.redirects
    }

    /// The leaf of a client in `topology`, which may be a moment newer than the map.
    pub fn leaf_of<'a>(&self, topology: &'a Topology, client: Option<IpAddr>) -> &'a Domain {
        client
            .and_then(|client| topology.domain(self.map().clients.place(client).leaf))
            .unwrap_or_else(|| topology.first_leaf_of(self.0.mesh.host()))
    }

    /// The live addresses of the nearest leaf that has any which `selection` chooses.
    pub async fn service(&self, handle: Handle, from: DomainId, selection: Selection) -> Finding {
        self.0
            .lookups
            .find(handle, from, Reach::Nearest(selection))
            .await
    }

    /// The live servers of a site that are nearest to `from`: one, or several that are equally near.
    /// One that has lost its primary counts only if no other can do better. `way` also says whether a peer's may count.
    ///
    /// Each server's own leaf is asked for its lease. A search from the client's leaf would fail
    /// with the directory nodes on the way, which often share a host with the server that died.
    pub async fn servers<'a>(
        &self,
        candidates: &'a Candidates,
        from: DomainId,
        way: (Via, bool),
    ) -> Vec<&'a Candidate> {
        let Shared { mesh, lookups, .. } = &*self.0;
        let ranked = candidates.ranked(&mesh.view().distances, from, way);
        let (mut rest, mut live, mut best) = (&ranked[..], Vec::new(), None);
        while best != Some(Ability::Everything) && !rest.is_empty() {
            let equals;
            (equals, rest) = rest.split_at(rest.partition_point(|next| next.0 == rest[0].0));
            let (view, mut leases) = (mesh.view(), Vec::new());
            for &(_, server) in equals {
                if view.is_up(&server.host) {
                    leases.push((
                        server,
                        lookups.find(server.lease.0.clone(), server.lease.1, Reach::Leaf),
                    ));
                }
            }
            let mut present = Vec::new();
            for (server, lease) in leases {
                if let Finding::Present(addresses) = lease.await {
                    let abilities = addresses.iter().map(|address| address.ability);
                    present.push((server, abilities.min().unwrap_or_default()));
                }
            }
            let most = present.iter().map(|(_, ability)| *ability).min();
            if most.is_some_and(|most| best.is_none_or(|best| most < best)) {
                present.retain(|(_, ability)| Some(*ability) == most);
                (live, best) = (
                    present.into_iter().map(|(server, _)| server).collect(),
                    most,
                );
            }
        }
        live
    }
}
