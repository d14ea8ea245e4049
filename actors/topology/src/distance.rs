//! How far domains are from each other. Lookups, DNS, redirects, queries and the policies all ask here.
//!
//! A round trip comes from the first of three sources that has one: the file `location.round_trips`,
//! what the hosts measure between them, and a guess from the leaves' coordinates.

use std::collections::BTreeMap;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use foldhash::HashMap;

use crate::{Domain, DomainId, HostName, Role, Topology};

/// Hosts with a shorter round trip count as being in one place, so that load on a LAN decides nothing.
pub const SAME_PLACE: Duration = Duration::from_millis(5);
/// Light in fibre needs 10 µs for a kilometre and back. The rest allows for rough coordinates.
const FASTEST_PER_KM: Duration = Duration::from_micros(7);
/// Of a leaf's hosts, this many stand for it.
const MAX_HOSTS: usize = 4;
const MAX_REMEMBERED: usize = 1 << 16;

/// Round trips from one leaf to another, as a file gives them.
pub type ListedRoundTrips = HashMap<(DomainId, DomainId), Duration>;
/// For each host, its round trips to those that are not in the same place.
pub type MeasuredRoundTrips = BTreeMap<HostName, BTreeMap<HostName, Duration>>;

/// A round trip, and then whole kilometres to settle ties.
pub type Span = (Duration, u32);
const UNKNOWN: Span = (Duration::MAX, u32::MAX);

/// Sorts the domain itself first, then by span. Without coordinates, links in the tree settle ties.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distance(bool, Span, usize);

#[derive(Debug)]
pub struct Distances {
    topology: Arc<Topology>,
    listed: Arc<ListedRoundTrips>,
    measured: Arc<MeasuredRoundTrips>,
    least: RwLock<HashMap<(DomainId, DomainId), Option<Span>>>,
}

/// A fit to pings between cities. Its fixed part, for the detours that cables take, builds up over the first 1,000 km.
fn guess(km: u32) -> Duration {
    Duration::from_micros(17) * km + Duration::from_micros(26) * km.min(1000)
}

impl Distances {
    pub fn new(
        topology: Arc<Topology>,
        listed: Arc<ListedRoundTrips>,
        measured: Arc<MeasuredRoundTrips>,
    ) -> Self {
        Self {
            topology,
            listed,
            measured,
            least: RwLock::default(),
        }
    }

    pub fn by_coordinates(topology: Arc<Topology>) -> Self {
        Self::new(topology, Arc::default(), Arc::default())
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn between(&self, from: DomainId, to: DomainId) -> Distance {
        let span = self.span(from, to).unwrap_or(UNKNOWN);
        let hops = if span.1 == u32::MAX {
            self.topology.hops(from, to)
        } else {
            0
        };
        Distance(from != to, span, hops)
    }

    /// Where nothing is known, that of a region.
    pub fn round_trip(&self, from: DomainId, to: DomainId) -> Duration {
        match self.span(from, to) {
            _ if from == to => Duration::ZERO,
            // Even between neighbours a request takes time.
            Some((round_trip, _)) => round_trip.max(Duration::from_millis(1)),
            None => Duration::from_millis(26),
        }
    }

    /// `None` if no source says anything.
    pub fn span(&self, from: DomainId, to: DomainId) -> Option<Span> {
        let (from, to) = self.topology.domain(from).zip(self.topology.domain(to))?;
        let km = from.distance_km(to).map(|km| km.round() as u32);
        let listed = || {
            self.listed
                .get(&(from.id, to.id))
                .or_else(|| self.listed.get(&(to.id, from.id)))
        };
        let round_trip = match (listed(), self.between_hosts(from, to), km) {
            _ if from.id == to.id => Duration::ZERO,
            (Some(listed), ..) => *listed,
            // A round trip that light could not make shows that the hosts are not where their leaves are.
            (None, Some(measured), km) if measured >= FASTEST_PER_KM * km.unwrap_or(0) => measured,
            (None, _, Some(km)) => guess(km),
            (None, _, None) if self.measured.is_empty() => return None,
            (None, _, None) => Duration::ZERO,
        };
        Some((round_trip, km.unwrap_or(u32::MAX)))
    }

    /// To the nearest leaf in `domain`, so that nothing in there can be nearer.
    pub fn least_span(&self, from: DomainId, domain: DomainId) -> Option<Span> {
        let remembered = self
            .least
            .read()
            .ok()
            .and_then(|least| least.get(&(from, domain)).copied());
        remembered.unwrap_or_else(|| {
            let leaves = self.topology.leaves_under(domain);
            let span = leaves.filter_map(|leaf| self.span(from, leaf.id)).min();
            if let Ok(mut least) = self.least.write() {
                if least.len() >= MAX_REMEMBERED {
                    least.clear();
                }
                least.insert((from, domain), span);
            }
            span
        })
    }

    /// The shortest between a host of each. `None` if any two are in one place, or have not been measured.
    fn between_hosts(&self, from: &Domain, to: &Domain) -> Option<Duration> {
        let hosts = |domain| {
            Domain::hosts(domain, Role::Directory)
                .iter()
                .take(MAX_HOSTS)
        };
        let one_way = |a: &HostName, b: &HostName| self.measured.get(a)?.get(b).copied();
        let pairs = hosts(from).flat_map(|a| hosts(to).map(move |b| (a, b)));
        pairs
            .map(|(a, b)| one_way(a, b).into_iter().chain(one_way(b, a)).min())
            .min()?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(from: &str, to: &str, listed: Option<u64>, measured: Option<u64>) -> Option<u128> {
        let text = "version: 1\nhosts: {a: {api: 127.0.0.1:1}, b: {api: 127.0.0.1:2}}
tree: {world: {children: {london: {hosts: [a], at: [51.5, -0.1]}, paris: {hosts: [b], at: [48.9, 2.4]},
  tokyo: {hosts: [b], at: [35.7, 139.7]}, near: {hosts: [a]}, far: {hosts: [b]}}}}";
        let [from, to] = [from, to].map(DomainId::of_leaf);
        let listed = listed.map(|ms| ((to, from), Duration::from_millis(ms)));
        let measured =
            measured.map(|ms| ("b".into(), [("a".into(), Duration::from_millis(ms))].into()));
        let topology = Arc::new(Topology::parse(text).unwrap());
        let distances = Distances::new(
            topology,
            Arc::new(listed.into_iter().collect()),
            Arc::new(measured.into_iter().collect()),
        );
        distances
            .span(from, to)
            .map(|(round_trip, _)| round_trip.as_millis())
    }

    #[test]
    fn the_file_counts_first_then_a_measurement_that_can_be_true_then_coordinates() {
        assert_eq!(millis("london", "paris", Some(70), Some(8)), Some(70));
        assert_eq!(millis("london", "paris", None, Some(8)), Some(8));
        assert_eq!(millis("london", "paris", None, None), Some(14));
        assert_eq!(millis("london", "tokyo", None, Some(8)), Some(188));
        assert_eq!(millis("london", "tokyo", None, Some(230)), Some(230));
    }

    #[test]
    fn without_coordinates_only_a_measurement_tells_near_from_far() {
        assert_eq!(millis("london", "far", None, Some(80)), Some(80));
        assert_eq!(millis("london", "near", None, Some(80)), Some(0));
        assert_eq!(millis("london", "near", None, None), None);
    }
}
