//! What an edit changes, and which stored data has to move for it.

use std::collections::BTreeMap;
use std::fmt;

use crate::{Domain, HostName, Role, Slice, Slot, Topology};

/// The roles whose leaves store data.
const STORED: [Role; 2] = [Role::Directory, Role::Registry];

/// The changes from one topology to the next: hosts, then domains, then the other sections.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Difference {
    pub changes: Vec<Change>,
}

/// One change. Domains are given by their full names.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    HostAdded(HostName),
    HostRemoved(HostName),
    /// Its addresses or its standing as a partner.
    HostChanged(HostName),
    DomainAdded(String),
    /// An interior domain, which stores nothing.
    DomainRemoved(String),
    /// The leaf is gone or has children now. Whatever it stores is lost.
    LeafDropped(String),
    /// The leaf has another parent, and keeps its data.
    LeafMoved {
        from: String,
        to: String,
    },
    Partitions {
        domain: String,
        from: u16,
        to: u16,
    },
    Copies {
        domain: String,
        from: u8,
        to: u8,
    },
    /// `at`, `networks` or `mobility`.
    DomainChanged {
        domain: String,
        key: &'static str,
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
    SectionChanged(&'static str),
}

impl Difference {
    pub fn between(old: &Topology, new: &Topology) -> Difference {
        let mut difference = Difference::default();
        difference.hosts(old, new);
        for before in old
            .domains()
            .filter(|domain| new.domain(domain.id).is_none())
        {
            let change = if before.is_leaf() {
                Change::LeafDropped
            } else {
                Change::DomainRemoved
            };
            difference.changes.push(change(before.path.clone()));
        }
        for after in new.domains() {
            match old.domain(after.id) {
                Some(before) => difference.domain(before, after),
                None => difference
                    .changes
                    .push(Change::DomainAdded(after.path.clone())),
            }
        }
        let sections = [
            ("location", old.cache != new.cache),
            ("registry", old.registry != new.registry),
            ("outbound", old.outbound != new.outbound),
            ("sites", old.sites != new.sites),
            ("dns", old.dns != new.dns),
            ("security", old.security != new.security),
        ];
        let changed = sections.into_iter().filter(|(_, changed)| *changed);
        difference
            .changes
            .extend(changed.map(|(name, _)| Change::SectionChanged(name)));
        difference
    }

    fn hosts(&mut self, old: &Topology, new: &Topology) {
        let removed = old.hosts().filter(|host| new.host(&host.name).is_none());
        self.changes
            .extend(removed.map(|host| Change::HostRemoved(host.name.clone())));
        for host in new.hosts() {
            match old.host(&host.name) {
                None => self.changes.push(Change::HostAdded(host.name.clone())),
                Some(before) if before != host => {
                    self.changes.push(Change::HostChanged(host.name.clone()))
                }
                Some(_) => {}
            }
        }
    }

    fn domain(&mut self, before: &Domain, after: &Domain) {
        let domain = || after.path.clone();
        if before.path != after.path {
            self.changes.push(Change::LeafMoved {
                from: before.path.clone(),
                to: domain(),
            });
        }
        if before.partitions != after.partitions {
            self.changes.push(Change::Partitions {
                domain: domain(),
                from: before.partitions,
                to: after.partitions,
            });
        }
        if before.copies != after.copies {
            self.changes.push(Change::Copies {
                domain: domain(),
                from: before.copies,
                to: after.copies,
            });
        }
        let keys = [
            ("at", before.at != after.at),
            ("networks", before.networks != after.networks),
            ("mobility", before.mobility != after.mobility),
        ];
        let changed = keys.into_iter().filter(|(_, changed)| *changed);
        self.changes
            .extend(changed.map(|(key, _)| Change::DomainChanged {
                domain: domain(),
                key,
            }));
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
            Change::HostAdded(host) => write!(f, "host {host} is added"),
            Change::HostRemoved(host) => write!(f, "host {host} is removed"),
            Change::HostChanged(host) => write!(f, "host {host} has new settings"),
            Change::DomainAdded(domain) => write!(f, "{domain} is added"),
            Change::DomainRemoved(domain) => write!(f, "{domain} is removed"),
            Change::LeafDropped(leaf) => write!(
                f,
                "{leaf} is no longer a leaf, and its stored data is dropped"
            ),
            Change::LeafMoved { from, to } => write!(f, "{from} becomes {to}, and keeps its data"),
            Change::Partitions { domain, from, to } => {
                write!(f, "{domain}: partitions go from {from} to {to}")
            }
            Change::Copies { domain, from, to } => {
                write!(f, "{domain}: copies go from {from} to {to}")
            }
            Change::DomainChanged { domain, key } => write!(f, "{domain}: `{key}` changes"),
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
            Change::SectionChanged(section) => write!(f, "`{section}` changes"),
        }
    }
}
