//! Places a client at a leaf, and says how many of its neighbours belong there too.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use worldtree_topology::{Coordinates, DomainId, Topology};

use super::GeoIp;

/// Records of the database whose nearest leaf is remembered. A database of all cities has about half as many.
const MAX_REMEMBERED: usize = 500_000;
/// The bits that come before an IPv4 address in its IPv6 form.
const MAPPED_PREFIX: u8 = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub leaf: DomainId,
    /// Every address that shares this many leading bits with the client has the same leaf.
    pub scope: u8,
}

pub struct Clients {
    topology: Arc<Topology>,
    otherwise: DomainId,
    /// For IPv4 and IPv6, in order: each address at which one of `networks` begins, or has just ended.
    edges: [Vec<u128>; 2],
    geoip: Option<Arc<GeoIp>>,
    nearest: Mutex<HashMap<usize, Option<DomainId>>>,
}

/// The family of an address, and its bits from the left.
fn bits(address: IpAddr) -> (usize, u128) {
    match address {
        IpAddr::V4(address) => (0, u128::from(address.to_bits()) << MAPPED_PREFIX),
        IpAddr::V6(address) => (1, address.to_bits()),
    }
}

impl Clients {
    pub(crate) fn new(
        topology: Arc<Topology>,
        otherwise: DomainId,
        geoip: Option<Arc<GeoIp>>,
    ) -> Self {
        let mut edges = [Vec::new(), Vec::new()];
        for network in topology.leaves().flat_map(|leaf| &leaf.networks) {
            let (family, first) = bits(network.network());
            let last = first
                | u128::MAX
                    .checked_shr(network.prefix_len().into())
                    .unwrap_or(0);
            edges[family].extend(
                [first, last.wrapping_add(1)]
                    .into_iter()
                    .filter(|edge| *edge != 0),
            );
        }
        edges.iter_mut().for_each(|edges| edges.sort_unstable());
        Self {
            topology,
            otherwise,
            edges,
            geoip,
            nearest: Mutex::default(),
        }
    }

    /// By the longest match in `networks`, then by the database, then at this host's first leaf.
    pub fn place(&self, given: IpAddr) -> Placement {
        let client = given.to_canonical();
        let (leaf, scope) = match self.topology.leaf_of_client(client) {
            Some(leaf) => (Some(leaf.id), 0),
            None => self.locate(client).unwrap_or_default(),
        };
        let mapped = if client == given { 0 } else { MAPPED_PREFIX };
        Placement {
            leaf: leaf.unwrap_or(self.otherwise),
            scope: mapped + scope.max(self.clear_of_edges(client)),
        }
    }

    /// The length of the widest prefix of `client` in which no network begins or ends.
    fn clear_of_edges(&self, client: IpAddr) -> u8 {
        let (family, client) = bits(client);
        let edges = &self.edges[family];
        let (below, above) = edges.split_at(edges.partition_point(|edge| *edge <= client));
        let outsiders = below
            .last()
            .map(|edge| edge - 1)
            .into_iter()
            .chain(above.first().copied());
        outsiders
            .map(|outsider| (outsider ^ client).leading_zeros() as u8 + 1)
            .max()
            .unwrap_or(0)
    }

    fn locate(&self, client: IpAddr) -> Option<(Option<DomainId>, u8)> {
        let geoip = self.geoip.as_ref()?;
        let (record, scope) = geoip.find(client)?;
        let leaf = record.and_then(|record| {
            let mut nearest = self.nearest.lock();
            if nearest.len() >= MAX_REMEMBERED {
                nearest.clear();
            }
            *nearest
                .entry(record)
                .or_insert_with(|| self.nearest_leaf(geoip.coordinates(client)?))
        });
        Some((leaf, scope))
    }

    fn nearest_leaf(&self, to: Coordinates) -> Option<DomainId> {
        let distances = self
            .topology
            .leaves()
            .filter_map(|leaf| Some((leaf.at?.distance_km(to), leaf.id)));
        distances
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, leaf)| leaf)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use ipnet::IpNet;

    use super::*;

    fn clients(leaves: &str) -> Clients {
        let text = format!(
            "version: 1\nhosts: {{h: {{api: 127.0.0.1:1}}}}\ntree: {{w: {{children: {{home: {{}}, {leaves}}}}}}}"
        );
        let topology = Topology::parse(&text).unwrap();
        let home = topology.resolve("home").unwrap().id;
        Clients::new(topology.into(), home, None)
    }

    #[test]
    fn a_scope_is_as_wide_as_it_can_be_without_covering_another_leaf() {
        let clients = clients(
            "a: {networks: [10.0.0.0/24, 10.0.0.77/32]}, b: {networks: [10.0.0.64/27, 10.0.1.4/30]}",
        );
        for address in (0..512).map(|n| IpAddr::from(Ipv4Addr::from_bits(0x0a00_0000 + n))) {
            let Placement { leaf, scope } = clients.place(address);
            let is_uniform = |length| {
                let block = IpNet::new(address, length).unwrap();
                let (first, last) = (
                    bits(block.network()).1 >> 96,
                    bits(block.broadcast()).1 >> 96,
                );
                (first..=last)
                    .all(|n| clients.place(Ipv4Addr::from_bits(n as u32).into()).leaf == leaf)
            };
            assert!(
                is_uniform(scope) && !is_uniform(scope - 1),
                "{address}/{scope}"
            );
        }
    }

    #[test]
    fn each_family_has_scopes_of_its_own() {
        let clients = clients(
            "a: {networks: [0.0.0.0/0, '2001:db8:1::/48']}, b: {networks: [255.255.255.0/24]}",
        );
        let scope = |address: &str| clients.place(address.parse().unwrap()).scope;
        assert_eq!(scope("192.0.2.1"), 3);
        assert_eq!(scope("255.255.255.255"), 24);
        assert_eq!(scope("::ffff:255.255.255.1"), 120);
        assert_eq!(scope("2001:db8:1:2::"), 48);
        assert_eq!(scope("2001:db8:8000::"), 33);
    }
}
