//! The parsed file, and questions about its tree.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use crate::error::nearest;
use crate::{AcmeSettings, DnsSettings, Outbound, RegistrySettings, Site, read, yaml};
use crate::{
    CacheSettings, Domain, DomainId, Host, HostName, ResolveError, Security, TopologyError,
};

/// A valid topology file.
#[derive(Clone, Debug)]
pub struct Topology {
    pub(crate) source: Arc<str>,
    pub(crate) fingerprint: u64,
    pub(crate) hosts: Vec<Host>,
    pub(crate) tree: Tree,
    pub(crate) cache: CacheSettings,
    pub(crate) round_trips: Option<PathBuf>,
    pub(crate) registry: RegistrySettings,
    pub(crate) outbound: Outbound,
    pub(crate) peers: Vec<crate::Peer>,
    pub(crate) sites: Vec<Site>,
    pub(crate) sites_by_name: HashMap<String, usize>,
    pub(crate) acme: Option<AcmeSettings>,
    pub(crate) dns: DnsSettings,
    pub(crate) security: Security,
    pub(crate) drops: HashSet<String>,
    pub(crate) dropped_hosts: Vec<HostName>,
}

/// The domains in pre-order, with their indexes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tree {
    pub domains: Vec<Domain>,
    pub by_id: HashMap<DomainId, usize>,
    /// The domains with each last label.
    pub by_label: HashMap<String, Vec<usize>>,
    /// The first leaf that names each host.
    pub first_leaves: HashMap<HostName, usize>,
    pub by_network: HashMap<IpNet, usize>,
    /// The prefix lengths that `by_network` has, longest first.
    pub prefix_lengths: Vec<u8>,
}

impl Topology {
    pub fn parse(text: &str) -> Result<Topology, TopologyError> {
        let source = yaml::normalize(text);
        read::topology(&source).map_err(|error| error.quoting(&source))
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte-order mark.
    pub fn load(path: impl AsRef<Path>) -> Result<Topology, TopologyError> {
        let path = path.as_ref();
        yaml::read_text(path)
            .and_then(|text| Self::parse(&text))
            .map_err(|error| error.in_file(path))
    }

    /// The text it was read from, as UTF-8 with line feeds.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// A hash of what the file says. Comments, quoting and layout do not change it.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    /// In the order of the file.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = &Host> + Clone {
        self.hosts.iter()
    }

    pub fn host(&self, name: &HostName) -> Option<&Host> {
        self.hosts.iter().find(|host| host.name == *name)
    }

    /// The host that plays every part when one process runs the whole tree: the first that is no partner.
    pub fn first_host(&self) -> &Host {
        self.hosts
            .iter()
            .find(|host| !host.partner)
            .unwrap_or(&self.hosts[0])
    }

    pub fn root(&self) -> &Domain {
        &self.tree.domains[0]
    }

    pub fn domain(&self, id: DomainId) -> Option<&Domain> {
        self.tree
            .by_id
            .get(&id)
            .map(|&index| &self.tree.domains[index])
    }

    /// In the order of the file, so each parent comes before its children.
    pub fn domains(&self) -> impl DoubleEndedIterator<Item = &Domain> + ExactSizeIterator + Clone {
        self.tree.domains.iter()
    }

    pub fn leaves(&self) -> impl DoubleEndedIterator<Item = &Domain> + Clone {
        self.domains().filter(|domain| domain.is_leaf())
    }

    /// The leaves in a domain; for a leaf, itself.
    pub fn leaves_under(&self, id: DomainId) -> impl Iterator<Item = &Domain> + Clone {
        let range = self
            .domain(id)
            .map_or(0..0, |domain| domain.index..domain.end);
        self.tree.domains[range]
            .iter()
            .filter(|domain| domain.is_leaf())
    }

    /// A domain, its parent, and so on up to the root.
    pub fn ancestry(&self, id: DomainId) -> impl Iterator<Item = &Domain> + Clone {
        std::iter::successors(self.domain(id), |domain| self.domain(domain.parent?))
    }

    /// Whether `inner` is `outer` or lies in it.
    pub fn contains(&self, outer: DomainId, inner: DomainId) -> bool {
        self.domain(outer)
            .zip(self.domain(inner))
            .is_some_and(|(outer, inner)| outer.contains(inner))
    }

    /// The number of edges between two domains; `usize::MAX` if one is not in this topology.
    pub fn hops(&self, a: DomainId, b: DomainId) -> usize {
        let between = self.domain(a).zip(self.domain(b)).and_then(|(a, b)| {
            let common = self.ancestry(a.id).find(|above| above.contains(b))?;
            Some(a.depth + b.depth - 2 * common.depth)
        });
        between.unwrap_or(usize::MAX)
    }

    /// The great-circle distance. An interior domain without `at` lies at the centre of its leaves.
    pub fn distance_km(&self, a: DomainId, b: DomainId) -> Option<f64> {
        self.domain(a)?.distance_km(self.domain(b)?)
    }

    /// The domain with this leaf name, full name, or unambiguous tail of a full name.
    pub fn resolve(&self, name: &str) -> Result<&Domain, ResolveError> {
        self.tree.resolve(name)
    }

    pub fn resolve_leaf(&self, name: &str) -> Result<&Domain, ResolveError> {
        self.tree.resolve_leaf(name)
    }

    /// As [`Topology::resolve_leaf`], and as quick for a name that is none.
    pub fn find_leaf(&self, name: &str) -> Option<&Domain> {
        let label = name
            .trim()
            .trim_end_matches('/')
            .rsplit('/')
            .next()?
            .to_ascii_lowercase();
        self.domain(DomainId::of_leaf(&label))
            .and_then(|_| self.resolve_leaf(name).ok())
    }

    /// The leaf whose `networks` match this client best.
    pub fn leaf_of_client(&self, client: IpAddr) -> Option<&Domain> {
        let tree = &self.tree;
        let networks = tree
            .prefix_lengths
            .iter()
            .filter_map(|&length| IpNet::new(client.to_canonical(), length).ok());
        let index = networks
            .filter_map(|network| tree.by_network.get(&network.trunc()))
            .next()?;
        Some(&tree.domains[*index])
    }

    /// The first leaf that names this host, else the first leaf of all: where unplaced clients count as being.
    pub fn first_leaf_of(&self, host: &HostName) -> &Domain {
        let own = self
            .tree
            .first_leaves
            .get(host)
            .map(|&index| &self.tree.domains[index]);
        own.or_else(|| self.leaves().next()).unwrap_or(self.root())
    }

    pub fn cache(&self) -> CacheSettings {
        self.cache
    }

    /// `location.round_trips`, relative to the topology file.
    pub fn round_trips_file(&self) -> Option<&Path> {
        self.round_trips.as_deref()
    }

    pub fn registry(&self) -> &RegistrySettings {
        &self.registry
    }

    pub fn outbound(&self) -> &Outbound {
        &self.outbound
    }

    /// In the order of the file.
    pub fn sites(&self) -> impl ExactSizeIterator<Item = &Site> + Clone {
        self.sites.iter()
    }

    /// The site with this name or alias, in any letter case.
    pub fn site(&self, name: &str) -> Option<&Site> {
        let name = name.strip_suffix('.').unwrap_or(name);
        let index = self
            .sites_by_name
            .get(name)
            .or_else(|| self.sites_by_name.get(&name.to_ascii_lowercase()))?;
        Some(&self.sites[*index])
    }

    pub fn dns(&self) -> &DnsSettings {
        &self.dns
    }

    /// Whether `drop` gives up the data of this removed leaf.
    pub fn drops(&self, name: &str) -> bool {
        self.drops.contains(name)
    }

    /// As [`Topology::drops`], for a leaf whose name is no longer known.
    pub fn drops_leaf(&self, leaf: DomainId) -> bool {
        self.drops
            .iter()
            .any(|name| DomainId::of_leaf(name) == leaf)
    }

    /// Whether `drop_hosts` gives up this removed host.
    pub fn drops_host(&self, name: &HostName) -> bool {
        self.dropped_hosts.contains(name)
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    /// The same tree with location caches off. [`Topology::source`] does not follow.
    pub fn without_caches(&self) -> Topology {
        let mut copy = self.clone();
        copy.cache.entries = 0;
        copy
    }

    /// The same tree with every address kept at its leaf. [`Topology::source`] does not follow.
    pub fn without_stable_locations(&self) -> Topology {
        let mut copy = self.clone();
        for domain in &mut copy.tree.domains {
            domain.mobility.threshold = Duration::ZERO;
        }
        copy
    }
}

impl Tree {
    pub fn resolve(&self, name: &str) -> Result<&Domain, ResolveError> {
        let lower = name.trim().to_ascii_lowercase();
        let tail = lower.trim_matches('/');
        let label = tail.rsplit('/').next().unwrap_or(tail);
        let from_root = lower.starts_with('/');
        let fits = |domain: &&Domain| {
            let above = domain.path.strip_suffix(tail);
            above.is_some_and(|above| above.is_empty() || above.ends_with('/') && !from_root)
        };
        let by_id = |id| {
            self.by_id
                .get(&id)
                .map(|&index| &self.domains[index])
                .filter(fits)
        };
        if let Some(domain) =
            by_id(DomainId::of_leaf(label)).or_else(|| by_id(DomainId::of_interior(tail)))
        {
            return Ok(domain);
        }
        let name = name.to_owned();
        let namesakes = self.by_label.get(label).into_iter().flatten();
        match namesakes
            .map(|&index| &self.domains[index])
            .filter(fits)
            .collect::<Vec<_>>()
            .as_slice()
        {
            [domain] => Ok(domain),
            [] => {
                let label = nearest(label, self.domains.iter().map(|domain| &*domain.name));
                let domain = self
                    .domains
                    .iter()
                    .find(|domain| Some(&*domain.name) == label);
                Err(ResolveError::Unknown {
                    name,
                    nearest: domain.map(|domain| domain.path.clone()),
                })
            }
            several => {
                let candidates = several.iter().map(|domain| domain.path.clone()).collect();
                Err(ResolveError::Ambiguous { name, candidates })
            }
        }
    }

    pub fn resolve_leaf(&self, name: &str) -> Result<&Domain, ResolveError> {
        let domain = self.resolve(name)?;
        match self.domains[domain.index + 1..domain.end]
            .iter()
            .find(|inner| inner.is_leaf())
        {
            None => Ok(domain),
            Some(leaf) => Err(ResolveError::NotALeaf {
                path: domain.path.clone(),
                example: leaf.name.clone(),
            }),
        }
    }
}
