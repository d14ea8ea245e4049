//! Which host runs which partition: rendezvous hashing, so an added host takes only its share.

use std::cmp::Reverse;

use crate::{Domain, DomainId, HostName, Role, Slice, Topology};

impl Domain {
    /// Its hosts for this partition, best first.
    ///
    /// An interior partition runs on the first that is up, and a leaf's on the first `copies`.
    /// Documents keep the order of the file, since a site's server runs on the first host named.
    pub fn ranked_hosts(&self, role: Role, slice: Slice) -> Vec<HostName> {
        let mut hosts = self.hosts(role).to_vec();
        hosts.sort_by_cached_key(|host| self.rank(role, slice, host));
        hosts
    }

    /// The first of [`Domain::ranked_hosts`] that `usable` accepts, without allocating.
    pub fn best_host(
        &self,
        role: Role,
        slice: Slice,
        usable: impl Fn(&HostName) -> bool,
    ) -> Option<&HostName> {
        let hosts = self.hosts(role).iter().filter(|host| usable(host));
        hosts.min_by_key(|host| self.rank(role, slice, host))
    }

    /// The hosts that hold this partition while all are up.
    pub fn holders(&self, role: Role, slice: Slice) -> Vec<HostName> {
        let mut hosts = self.ranked_hosts(role, slice);
        hosts.truncate(if role == Role::Documents {
            1
        } else {
            self.copies.into()
        });
        hosts
    }

    /// Keyed by the first slot, so when a partition is split its first part stays where it is.
    fn rank(&self, role: Role, slice: Slice, host: &HostName) -> Reverse<u64> {
        if role == Role::Documents {
            return Reverse(0);
        }
        let seed = self.id.0.wrapping_add((*slice.slots().start()).into());
        Reverse(xxhash_rust::xxh3::xxh3_64_with_seed(
            host.as_str().as_bytes(),
            seed,
        ))
    }
}

impl Topology {
    /// See [`Domain::ranked_hosts`]. Empty for a domain that is not in this topology.
    pub fn ranked_hosts(&self, role: Role, domain: DomainId, slice: Slice) -> Vec<HostName> {
        self.domain(domain)
            .map(|domain| domain.ranked_hosts(role, slice))
            .unwrap_or_default()
    }
}
