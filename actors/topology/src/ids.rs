//! The names and numbers that every host must compute alike.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// XXH3, 64 bits. Stored keys depend on it, so it never changes.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}

/// One of the 256 equal parts of the key space: the unit in which data moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub u8);

impl Slot {
    /// How many slots there are, and so the most partitions a domain can have.
    pub const COUNT: u16 = 256;

    /// The slot of a key with this [`stable_hash`].
    pub fn of(hash: u64) -> Slot {
        Slot(hash.to_be_bytes()[0])
    }
}

/// Partition `index` of `count`: a contiguous range of slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slice {
    pub index: u16,
    pub count: u16,
}

impl Slice {
    /// The only partition of a domain that has one.
    pub const WHOLE: Slice = Slice { index: 0, count: 1 };

    /// The partition, of `count`, that holds `slot`.
    pub fn holding(slot: Slot, count: u16) -> Slice {
        let index = u32::from(slot.0) * u32::from(count) / u32::from(Slot::COUNT);
        Slice {
            index: index as u16,
            count,
        }
    }

    /// Every partition of `count`, in slot order.
    pub fn all(count: u16) -> impl Iterator<Item = Slice> + Clone {
        (0..count).map(move |index| Slice { index, count })
    }

    /// The slots it holds. Slices arrive from peers, so one that makes no sense holds none.
    pub fn slots(self) -> RangeInclusive<u8> {
        if self.index >= self.count || self.count > Slot::COUNT {
            return RangeInclusive::new(1, 0);
        }
        let start =
            |index: u16| (u32::from(index) * u32::from(Slot::COUNT)).div_ceil(self.count.into());
        start(self.index) as u8..=(start(self.index + 1) - 1) as u8
    }

    pub fn contains(self, slot: Slot) -> bool {
        self.slots().contains(&slot.0)
    }

    /// Whether the two share a slot.
    pub fn overlaps(self, other: Slice) -> bool {
        let (a, b) = (self.slots(), other.slots());
        a.start().max(b.start()) <= a.end().min(b.end())
    }
}

impl fmt::Display for Slice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", u32::from(self.index) + 1, self.count)
    }
}

/// A domain's identity, the same on all hosts and in all revisions.
///
/// A leaf keeps it, and so its stored data, when it moves in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DomainId(pub u64);

impl DomainId {
    /// The id of the leaf with this bare, lower-case name.
    pub fn of_leaf(name: &str) -> DomainId {
        DomainId(stable_hash(name.as_bytes()))
    }

    /// The leading slash keeps a root apart from a leaf of the same name.
    pub(crate) fn of_interior(path: &str) -> DomainId {
        DomainId(stable_hash(format!("/{path}").as_bytes()))
    }
}

impl fmt::Display for DomainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The name of one process of the cluster.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HostName(Arc<str>);

impl HostName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for HostName {
    /// Host names are DNS labels, so case is ignored.
    fn from(name: &str) -> HostName {
        HostName(name.to_ascii_lowercase().into())
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The service an actor belongs to. Each can be placed by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Directory,
    Registry,
    Documents,
}

impl Role {
    pub const ALL: [Role; 3] = [Role::Directory, Role::Registry, Role::Documents];

    /// Its key under `place`.
    pub fn as_str(self) -> &'static str {
        match self {
            Role::Directory => "directory",
            Role::Registry => "registry",
            Role::Documents => "documents",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
