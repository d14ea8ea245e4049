//! One node of the tree, and where on Earth it lies.

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::{DomainId, HostName, Role, Slice};

const EARTH_RADIUS_KM: f64 = 6371.0088;

/// A place, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coordinates {
    pub latitude: f64,
    pub longitude: f64,
}

impl Coordinates {
    /// The great-circle distance.
    pub fn distance_km(self, other: Coordinates) -> f64 {
        Direction::from(self).distance_km(other.into())
    }
}

/// A place as a unit vector from the Earth's centre, so that places can be averaged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Direction(pub [f64; 3]);

impl Direction {
    /// Where a sum of directions points, unless they cancel out.
    pub fn of_sum(sum: [f64; 3]) -> Option<Direction> {
        let length = sum.iter().map(|part| part * part).sum::<f64>().sqrt();
        (length > 1e-9).then(|| Direction(sum.map(|part| part / length)))
    }

    pub fn distance_km(self, other: Direction) -> f64 {
        let squared: f64 = self
            .0
            .iter()
            .zip(other.0)
            .map(|(a, b)| (a - b) * (a - b))
            .sum();
        2.0 * EARTH_RADIUS_KM * (squared.sqrt() / 2.0).min(1.0).asin()
    }
}

impl From<Coordinates> for Direction {
    fn from(at: Coordinates) -> Direction {
        let (latitude, longitude) = (at.latitude.to_radians(), at.longitude.to_radians());
        Direction([
            latitude.cos() * longitude.cos(),
            latitude.cos() * longitude.sin(),
            latitude.sin(),
        ])
    }
}

/// When a directory node keeps a moving object's address itself, and when it lets go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mobility {
    /// The node keeps the address once the object's average time between moves is below this.
    pub threshold: Duration,
    /// The weight of the latest move in that average.
    pub alpha: f64,
    /// How long an address stays put before it is handed back down.
    pub settle_after: Duration,
}

impl Default for Mobility {
    fn default() -> Self {
        Mobility {
            threshold: Duration::from_secs(600),
            alpha: 0.5,
            settle_after: Duration::from_secs(3600),
        }
    }
}

/// A region of the world, with everything it inherits filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain {
    pub id: DomainId,
    /// The last label of `path`.
    pub name: String,
    /// The full name, such as `world/europe/uk/london`.
    pub path: String,
    pub parent: Option<DomainId>,
    /// In the order of the file.
    pub children: Vec<DomainId>,
    /// The root has 0.
    pub depth: usize,
    pub partitions: u16,
    /// Always 1 above the leaves.
    pub copies: u8,
    pub mobility: Mobility,
    /// As written in the file.
    pub at: Option<Coordinates>,
    /// The clients that belong here.
    pub networks: Vec<IpNet>,
    /// By [`Role`]. Shared, since most domains inherit them.
    pub(crate) hosts: [Arc<[HostName]>; 3],
    /// `at`, or else the centre of the leaves below.
    pub(crate) centre: Option<Direction>,
    /// Domains are kept in pre-order, so those inside this one lie at `index..end`.
    pub(crate) index: usize,
    pub(crate) end: usize,
}

impl Domain {
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    /// The hosts that may run its actors of this role, in the order of the file. Never empty.
    pub fn hosts(&self, role: Role) -> &[HostName] {
        &self.hosts[role as usize]
    }

    /// Its partitions.
    pub fn slices(&self) -> impl Iterator<Item = Slice> + Clone + use<> {
        Slice::all(self.partitions)
    }

    /// Whether `inner`, of the same topology, is this domain or lies in it.
    pub fn contains(&self, inner: &Domain) -> bool {
        (self.index..self.end).contains(&inner.index)
    }

    /// The distance between the centres, if both are known.
    pub fn distance_km(&self, other: &Domain) -> Option<f64> {
        Some(self.centre?.distance_km(other.centre?))
    }
}
