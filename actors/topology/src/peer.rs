//! Other clusters with which this one trades disk space for sites.

use std::path::PathBuf;

use crate::{DomainId, HostName, Site, Topology, TopologyError, read};

/// An entry of `peers`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    /// The mesh addresses of its hosts that have primaries.
    pub mesh: Vec<String>,
    /// Its CA's certificate, relative to the topology file.
    pub ca: PathBuf,
    /// The bytes that it may use at each of our leaves.
    pub grant: Vec<(DomainId, u64)>,
    /// The names under which we may serve for it.
    pub sites: Vec<String>,
}

/// Where a secondary is, if a peer runs it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerLeaf {
    pub peer: String,
    /// As the peer calls it.
    pub leaf: String,
    /// The leaf of ours whose place it has. Without one no client is sent there.
    pub near: Option<DomainId>,
}

impl PeerLeaf {
    pub fn path(&self) -> String {
        format!("{}/{}", self.peer, self.leaf)
    }
}

/// No leaf of a tree has these ids, so a peer's choice of names reaches nothing of ours.
impl DomainId {
    /// What a server that we run for a peer, at our leaf of this name, goes by.
    pub fn of_guest(leaf: &str) -> DomainId {
        DomainId::of_leaf(&format!("@{leaf}"))
    }

    /// What it calls its primary.
    pub fn of_owner() -> DomainId {
        DomainId::of_leaf("@")
    }
}

impl HostName {
    /// One of a peer's hosts, by its address. One that has called us has none.
    pub fn of_peer(peer: &str, address: &str) -> HostName {
        format!("{peer}@{address}").as_str().into()
    }

    /// The peer's name and the address, if this is a peer's host.
    pub fn peer(&self) -> Option<(&str, &str)> {
        self.as_str().split_once('@')
    }
}

impl Topology {
    /// In the order of the file.
    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    pub fn peer_of(&self, host: &HostName) -> Option<&Peer> {
        let (name, _) = host.peer()?;
        self.peers.iter().find(|peer| peer.name == name)
    }

    /// The full name of a domain, or of a peer's leaf that has a secondary of ours.
    pub fn path_of(&self, id: DomainId) -> Option<String> {
        let mut secondaries = self.sites().flat_map(|site| &site.secondaries);
        let of_peer = || {
            Some(
                secondaries
                    .find(|one| one.leaf == id)?
                    .peer
                    .as_ref()?
                    .path(),
            )
        };
        self.domain(id)
            .map(|domain| domain.path.clone())
            .or_else(of_peer)
    }
}

impl Site {
    /// Reads what a peer has as [`Site::description`]. The site has no source that could be asked, and no secondary yet.
    pub fn of_peer(name: &str, description: &str) -> Result<Site, TopologyError> {
        read::peers::guest_site(name, description)
    }
}
