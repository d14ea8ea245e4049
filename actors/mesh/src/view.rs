//! What one host believes about the cluster at one moment.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_topology::{Distances, DomainId, HostName, Role, Slice, Topology};

use crate::cluster::AddressBook;

/// Names one version of the topology. Of two, every host picks the greater.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Revision {
    /// One more than the revision that was edited.
    pub number: u64,
    /// Settles revisions with one number: the earlier edit or first start wins.
    pub rank: u64,
    /// The topology's fingerprint.
    pub digest: u64,
}

impl Revision {
    /// Whether `name`, a revision as it is shown, is that of a topology with this fingerprint.
    pub fn names(name: &str, fingerprint: u64) -> bool {
        name.ends_with(&format!("-{:08x}", fingerprint >> 32))
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:08x}", self.number, self.digest >> 32)
    }
}

/// The topology, its distances and the live hosts. A view never changes; the mesh publishes a new one.
#[derive(Clone)]
pub struct View {
    pub topology: Arc<Topology>,
    pub distances: Arc<Distances>,
    pub revision: Revision,
    /// The host on which this revision was saved.
    pub author: HostName,
    pub(crate) here: HostName,
    /// The other hosts that are up. `None` when this process plays every host.
    pub(crate) peers_up: Option<BTreeSet<HostName>>,
    /// The hosts that are new to this one, and have not been heard yet.
    pub(crate) unheard: BTreeSet<HostName>,
    pub(crate) address_book: Arc<AddressBook>,
    pub(crate) solo: bool,
}

impl View {
    /// Whether mail to `host` is worth sending. Nothing is known of a peer, so for that it always is.
    pub fn is_up(&self, host: &HostName) -> bool {
        self.peers_up.as_ref().is_none_or(|up| {
            *host == self.here || up.contains(host) || self.topology.peer_of(host).is_some()
        })
    }

    /// The hosts that an edit removed, this one included, which may still hold data.
    /// They stay reachable for as long as they run.
    pub fn removed(&self) -> impl Iterator<Item = &HostName> {
        let contacts = self.address_book.contacts.iter();
        contacts
            .filter(|(_, contact)| contact.removed.is_some())
            .map(|(name, _)| name)
    }

    /// Whether every actor is in this process: it plays all hosts, or knows of no other.
    pub fn solo(&self) -> bool {
        self.solo
    }

    /// Where a partition runs: on the first live host in its ranking, or the first if none is live.
    ///
    /// An unheard host comes last among the live, since it is only presumed up and lookups would wait for it.
    pub fn host_of(&self, role: Role, domain: DomainId, slice: Slice) -> HostName {
        if self.solo {
            return self.here.clone();
        }
        let best = self.topology.domain(domain).and_then(|domain| {
            let is_there = |host: &HostName| self.is_up(host) && !self.unheard.contains(host);
            domain
                .best_host(role, slice, is_there)
                .or_else(|| domain.best_host(role, slice, |host| self.is_up(host)))
                .or_else(|| domain.best_host(role, slice, |_| true))
        });
        best.unwrap_or(&self.here).clone()
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("here", &self.here)
            .field("revision", &self.revision)
            .field("peers_up", &self.peers_up)
            .field("unheard", &self.unheard)
            .finish_non_exhaustive()
    }
}
