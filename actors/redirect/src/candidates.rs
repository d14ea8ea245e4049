//! A site's servers as the topology has them: where each is, and how a client reaches it.

use std::net::IpAddr;

use worldtree_location::Handle;
use worldtree_mesh::View;
use worldtree_topology::{
    Distance, Distances, DomainId, Host, HostName, Listener, Redirect, Secondary, Site,
};

use crate::servers::{host_of, lease_of};

pub struct Candidates {
    pub primary: DomainId,
    pub redirect: Redirect,
    pub servers: Vec<Candidate>,
}

/// One server.
pub struct Candidate {
    /// For a peer's, the leaf whose place it has.
    pub leaf: DomainId,
    pub(crate) lease: (Handle, DomainId),
    pub host: HostName,
    /// Whether it runs in this process.
    pub local: bool,
    pub public: Vec<IpAddr>,
    /// Whether it can answer under the site's names. A partner gets no key of `tls: auto`.
    has_names: bool,
    /// The `url` that the topology gives it.
    given: Option<String>,
    /// `LEAF.SITE`, on each port of its host.
    http: Option<String>,
    https: Option<String>,
}

/// How a client is sent to a server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Dns,
    Http,
    Https,
}

impl Candidates {
    /// `hosts` is sorted by name.
    pub(crate) fn new(site: &Site, view: &View, here: &HostName, hosts: &[Host]) -> Option<Self> {
        let contact = |(leaf, given): (DomainId, Option<String>)| {
            let name = host_of(view, here, leaf)?;
            let host = &hosts[hosts.binary_search_by(|host| host.name.cmp(&name)).ok()?];
            let own_name = format!("{}.{}", view.topology.domain(leaf)?.name, site.name);
            let has_names = !(site.auto_tls && host.partner);
            // Another site may have that very name.
            let web = host
                .web
                .as_ref()
                .filter(|_| has_names && view.topology.site(&own_name).is_none());
            let url = |scheme, usual, port| match port {
                port if port == usual => format!("{scheme}://{own_name}"),
                port => format!("{scheme}://{own_name}:{port}"),
            };
            Some(Candidate {
                leaf,
                lease: lease_of(site, leaf)?,
                local: name == *here,
                host: name,
                public: host.public.clone(),
                has_names,
                given,
                http: web.and_then(plain_port).map(|port| url("http", 80, port)),
                https: web
                    .and_then(|web| web.https.first())
                    .map(|secure| url("https", 443, secure.port())),
            })
        };
        let at_peer = |secondary: &Secondary| {
            let at = secondary.peer.as_ref()?;
            Some(Candidate {
                leaf: at.near?,
                lease: lease_of(site, secondary.leaf)?,
                host: HostName::of_peer(&at.peer, ""),
                local: false,
                public: Vec::new(),
                has_names: false,
                given: Some(secondary.url.clone()?),
                http: None,
                https: None,
            })
        };
        let secondaries = site
            .secondaries
            .iter()
            .map(|secondary| (secondary.leaf, secondary.url.clone()));
        Some(Self {
            primary: site.primary,
            redirect: site.redirect,
            servers: [(site.primary, None)]
                .into_iter()
                .chain(secondaries)
                .filter_map(contact)
                .chain(site.secondaries.iter().filter_map(at_peer))
                .collect(),
        })
    }

    /// The servers that a client can be sent to in this way, nearest to `from` first.
    pub(crate) fn ranked(
        &self,
        distances: &Distances,
        from: DomainId,
        (via, may_go_to_peer): (Via, bool),
    ) -> Vec<(Distance, &Candidate)> {
        let is_reachable = |server: &&Candidate| match via {
            _ if server.host.peer().is_some() && !may_go_to_peer => false,
            Via::Dns => {
                server.has_names
                    && !server.public.is_empty()
                    && (self.redirect != Redirect::None || server.leaf == self.primary)
            }
            Via::Http | Via::Https => server.local || server.url(via).is_some(),
        };
        let reachable = self.servers.iter().filter(is_reachable);
        let mut ranked: Vec<_> = reachable
            .map(|server| (distances.between(from, server.leaf), server))
            .collect();
        ranked.sort_by_key(|(distance, _)| *distance);
        ranked
    }

    pub fn redirects_http(&self) -> bool {
        matches!(self.redirect, Redirect::Http | Redirect::Both)
    }

    /// Whether a redirect can lead to this `Host`. If so, another redirect could close a loop.
    pub fn is_destination(&self, authority: &str) -> bool {
        let mut given = self
            .servers
            .iter()
            .filter_map(|server| server.given.as_ref()?.split('/').nth(2));
        given.any(|given| bare(given).eq_ignore_ascii_case(bare(authority)))
    }
}

impl Candidate {
    /// Where a 302 goes, without a final slash. A client that came over TLS is never sent off it.
    pub fn url(&self, via: Via) -> Option<&str> {
        let is_secure = |url: &&String| {
            url.get(..6)
                .is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"))
        };
        let url = match (via, &self.given) {
            (Via::Https, Some(given)) => Some(given).filter(is_secure),
            (Via::Https, None) => self.https.as_ref(),
            (_, given) => given
                .as_ref()
                .or(self.http.as_ref())
                .or(self.https.as_ref()),
        };
        url.map(String::as_str)
    }
}

fn plain_port(web: &Listener) -> Option<u16> {
    web.listen.first()?;
    web.advertise.rsplit_once(':')?.1.parse().ok()
}

/// Without a port that clients leave out.
fn bare(authority: &str) -> &str {
    let name = authority
        .strip_suffix(":80")
        .or_else(|| authority.strip_suffix(":443"));
    name.unwrap_or(authority).trim_end_matches('.')
}
