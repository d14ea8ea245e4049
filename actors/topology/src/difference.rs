//! What an edit changes, and which stored data has to move for it.

use std::collections::BTreeMap;
use std::fmt;

use crate::{Domain, HostName, KeyChange, Role, Slice, Slot, Topology, key_changes};

/// The roles whose leaves store data.
const STORED: [Role; 2] = [Role::Directory, Role::Registry];

/// The changes from one topology to the next: key by key, and then what they mean for stored data.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Difference {
    pub changes: Vec<Change>,
}

/// One change. Domains are given by their full names.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Key(KeyChange),
    /// The leaf is gone or has children now. Whatever it stores is lost.
    LeafDropped(String),
    /// The leaf has another parent, and keeps its data.
    LeafMoved {
        from: String,
        to: String,
    },
    /// `to` comes to hold `slots` of the 256. At a leaf they are copied; above, rebuilt.
    Handover {
        domain: String,
        role: Role,
        from: Vec<HostName>,
        to: HostName,
        slots: u16,
        stored: bool,
    },
}

impl Difference {
    pub fn between(old: &Topology, new: &Topology) -> Difference {
        let keys = key_changes(old.source(), new.source());
        let dropped = old.leaves().filter(|leaf| new.domain(leaf.id).is_none());
        let mut difference = Difference {
            changes: (keys.into_iter().map(Change::Key))
                .chain(dropped.map(|leaf| Change::LeafDropped(leaf.path.clone())))
                .collect(),
        };
        for after in new.domains() {
            if let Some(before) = old.domain(after.id) {
                difference.domain(before, after);
            }
        }
        difference
    }

    fn domain(&mut self, before: &Domain, after: &Domain) {
        let domain = || after.path.clone();
        if before.path != after.path {
            self.changes.push(Change::LeafMoved {
                from: before.path.clone(),
                to: domain(),
            });
        }
        // Above the leaves only the directory has actors.
        for &role in if after.is_leaf() {
            &Role::ALL[..]
        } else {
            &[Role::Directory]
        } {
            let stored = after.is_leaf() && STORED.contains(&role);
            let handovers = handovers(before, after, role).into_iter();
            self.changes
                .extend(handovers.map(|(to, (from, slots))| Change::Handover {
                    domain: domain(),
                    role,
                    from,
                    to,
                    slots,
                    stored,
                }));
        }
    }
}

/// For each host that gains slots: who held them, and how many they are.
fn handovers(
    before: &Domain,
    after: &Domain,
    role: Role,
) -> BTreeMap<HostName, (Vec<HostName>, u16)> {
    let mut gains = BTreeMap::<HostName, (Vec<HostName>, u16)>::new();
    if (before.hosts(role), before.partitions, before.copies)
        == (after.hosts(role), after.partitions, after.copies)
    {
        return gains;
    }
    let holders = |domain: &Domain| {
        domain
            .slices()
            .map(|slice| domain.holders(role, slice))
            .collect::<Vec<_>>()
    };
    let (old, new) = (holders(before), holders(after));
    for slot in (0..=u8::MAX).map(Slot) {
        let old = &old[usize::from(Slice::holding(slot, before.partitions).index)];
        let new = &new[usize::from(Slice::holding(slot, after.partitions).index)];
        for host in new.iter().filter(|host| !old.contains(host)) {
            let (from, slots) = gains.entry(host.clone()).or_default();
            *slots += 1;
            from.extend(old.iter().cloned());
            from.sort();
            from.dedup();
        }
    }
    gains
}

impl Topology {
    /// The leaves of `old` that are not leaves here, and that `drop` does not give up.
    pub fn unconfirmed_drops<'a>(&self, old: &'a Topology) -> impl Iterator<Item = &'a Domain> {
        old.leaves()
            .filter(|leaf| self.domain(leaf.id).is_none() && !self.drops(&leaf.name))
    }

    /// The leaves that stay, and have a partition whose majority is on hosts that are `lost`.
    pub fn stranded_leaves<'a>(
        &self,
        old: &'a Topology,
        lost: &[HostName],
    ) -> impl Iterator<Item = &'a Domain> {
        old.leaves().filter(move |leaf| {
            let without_majority = |role, slice| {
                let gone = leaf
                    .holders(role, slice)
                    .iter()
                    .filter(|host| lost.contains(host))
                    .count();
                2 * gone > usize::from(leaf.copies)
            };
            self.domain(leaf.id).is_some()
                && STORED
                    .iter()
                    .any(|&role| leaf.slices().any(|slice| without_majority(role, slice)))
        })
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Change::Key(change) => change.fmt(f),
            Change::LeafDropped(leaf) => write!(
                f,
                "{leaf} is no longer a leaf, and its stored data is dropped"
            ),
            Change::LeafMoved { from, to } => write!(f, "{from} becomes {to}, and keeps its data"),
            Change::Handover {
                domain,
                role,
                from,
                to,
                slots,
                stored,
            } => {
                let from: Vec<_> = from.iter().map(HostName::as_str).collect();
                let percent = (u32::from(*slots) * 100).div_ceil(Slot::COUNT.into());
                let verb = if *stored { "is copied" } else { "moves" };
                write!(
                    f,
                    "{domain}: {percent}% of the {role} {verb} from {} to {to}",
                    from.join(", ")
                )
            }
        }
    }
}
