//! Globule's redirector: places a client at a leaf, and looks up what is live near it.
//!
//! DNS and the web's 302 both ask here, so they always agree.

mod clients;
mod endpoint;
mod geoip;
mod recent;
mod roster;
mod selection;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use foldhash::HashMap;
use prometheus_client::metrics::counter::Counter;
use worldtree_location::{Handle, Location};
use worldtree_mesh::{Mesh, View};
use worldtree_topology::{Domain, DomainId, Host, HostName, Topology};

use clients::Clients;
pub(crate) use endpoint::{Endpoint, Target};
pub(crate) use geoip::{GeoIp, GeoIpError};
pub(crate) use recent::Finding;
use recent::{Reach, Recent};
pub(crate) use roster::{Contact, Roster, Via};
pub(crate) use selection::{Selection, Spread};

/// What redirection needs of one revision of the topology.
pub(crate) struct Atlas {
    pub topology: Arc<Topology>,
    /// The hosts that have addresses of their own: in a process that plays them all, only one.
    pub hosts: Vec<Host>,
    pub clients: Clients,
    /// By the name and each alias of a site.
    pub sites: HashMap<String, Arc<Roster>>,
    /// Whether this host ever answers with a 302. A partner does not, as it may look nothing up.
    pub redirects_http: bool,
}

impl Atlas {
    /// `own` is this host's entry, with the addresses that its command line gives.
    pub(crate) fn new(
        view: &View,
        here: &HostName,
        own: Option<Host>,
        geoip: Option<Arc<GeoIp>>,
    ) -> Self {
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
        let mut sites = HashMap::<_, Arc<Roster>>::default();
        for site in topology.sites() {
            let roster = Roster::new(site, view, here, &hosts).map(Arc::new);
            let names = site.aliases.iter().chain([&site.name]);
            sites.extend(names.filter_map(|name| Some((name.clone(), roster.clone()?))));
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
pub(crate) struct Redirector(Arc<Shared>);

struct Shared {
    mesh: Mesh,
    recent: Recent,
    atlas: ArcSwap<Atlas>,
    redirects: Counter,
}

impl Redirector {
    pub(crate) fn new(mesh: Mesh, location: Location, atlas: Arc<Atlas>) -> Self {
        let recent = Recent::new(location);
        Self(Arc::new(Shared {
            mesh,
            recent,
            atlas: atlas.into(),
            redirects: Counter::default(),
        }))
    }

    pub(crate) fn follow(&self, atlas: Arc<Atlas>) {
        self.0.atlas.store(atlas);
    }

    pub(crate) fn atlas(&self) -> Guard<Arc<Atlas>> {
        self.0.atlas.load()
    }

    /// Counts the requests that got a 302.
    pub(crate) fn redirects(&self) -> &Counter {
        &self.0.redirects
    }

    /// The leaf of a client in `topology`, which may be a moment newer than the atlas.
    pub(crate) fn leaf_of<'a>(&self, topology: &'a Topology, client: Option<IpAddr>) -> &'a Domain {
        client
            .and_then(|client| topology.domain(self.atlas().clients.place(client).leaf))
            .unwrap_or_else(|| topology.first_leaf_of(self.0.mesh.host()))
    }

    /// The live addresses of the nearest leaf that has any which `selection` chooses.
    pub(crate) async fn service(
        &self,
        handle: Handle,
        from: DomainId,
        selection: Selection,
    ) -> Finding {
        self.0
            .recent
            .find(handle, from, Reach::Nearest(selection))
            .await
    }

    /// The live servers of a site that are nearest to `from`: one, or several that are equally near.
    ///
    /// Each server's own leaf is asked for its lease. A search from the client's leaf would fail
    /// with the directory nodes on the way, which often share a host with the server that died.
    pub(crate) async fn servers<'a>(
        &self,
        roster: &'a Roster,
        from: DomainId,
        via: Via,
    ) -> Vec<&'a Contact> {
        let Shared { mesh, recent, .. } = &*self.0;
        let ranked = roster.ranked(&mesh.view().topology, from, via);
        let (mut rest, mut live) = (&ranked[..], Vec::new());
        while live.is_empty() && !rest.is_empty() {
            let equals;
            (equals, rest) = rest.split_at(rest.partition_point(|next| next.0 == rest[0].0));
            let (view, mut leases) = (mesh.view(), Vec::new());
            for &(_, server) in equals {
                if view.is_up(&server.host) {
                    leases.push((
                        server,
                        recent.find(roster.handle.clone(), server.leaf, Reach::Leaf),
                    ));
                }
            }
            for (server, lease) in leases {
                if matches!(lease.await, Finding::Present(_)) {
                    live.push(server);
                }
            }
        }
        live
    }
}
