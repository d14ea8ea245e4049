//! Which groups of hosts keep a leaf, and what the next layout should be. Pure.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use worldtree_topology::{DomainId, HostName, Role, Slice, Slot, stable_hash};

/// One role's data in one leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct LeafKey {
    pub role: Role,
    pub leaf: DomainId,
}

impl LeafKey {
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.leaf.0.to_be_bytes(), self.role.as_str().as_bytes()].concat()
    }
}

/// Drawn at random when a data directory is made. A host that lost its disk comes back with
/// another, so it is never taken for the member whose votes and log it has forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DiskId(pub u64);

pub(crate) type Disks = BTreeMap<HostName, DiskId>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct GroupId(pub u64);

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub host: HostName,
    pub disk: DiskId,
}

/// The copies of one partition. Nothing in it ever changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Group {
    pub id: GroupId,
    /// The epoch of the layout that made it.
    pub born: u64,
    pub slice: Slice,
    pub members: Vec<Member>,
}

impl Group {
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    pub fn hosts(&self) -> impl Iterator<Item = &HostName> {
        self.members.iter().map(|member| &member.host)
    }

    pub fn seat_of(&self, disk: DiskId) -> Option<usize> {
        self.members.iter().position(|member| member.disk == disk)
    }

    /// Whether it is on exactly `hosts`, and none of them is known to have another disk by now.
    pub fn fits(&self, hosts: &[HostName], disks: &Disks) -> bool {
        let intact = |member: &Member| {
            disks
                .get(&member.host)
                .is_none_or(|disk| *disk == member.disk)
        };
        self.members.len() == hosts.len()
            && self
                .members
                .iter()
                .all(|member| hosts.contains(&member.host) && intact(member))
    }
}

/// Where the topology puts a leaf: the hosts of each partition. Empty if there is no such leaf.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct DesiredLayout(pub Vec<Vec<HostName>>);

impl DesiredLayout {
    /// Hosts compare this, so that none acts on a revision that the others do not have.
    pub fn digest(&self) -> u64 {
        stable_hash(&crate::record::encode(&self.0))
    }

    pub fn hosts(&self) -> BTreeSet<HostName> {
        self.0.iter().flatten().cloned().collect()
    }

    /// The host that acts for the leaf when no group can.
    pub fn founder(&self) -> Option<&HostName> {
        self.0.first()?.first()
    }

    pub fn is_met_by(&self, group: &Group, disks: &Disks) -> bool {
        let hosts = self.0.get(usize::from(group.slice.index));
        usize::from(group.slice.count) == self.0.len()
            && hosts.is_some_and(|hosts| group.fits(hosts, disks))
    }
}

/// The groups that keep a leaf during one epoch.
///
/// Only the first group of a settled layout, its *head*, decides the next one, and it records
/// that decision in its own log. So each epoch has one layout, and hosts may pass layouts on
/// freely and keep the newest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub key: LeafKey,
    /// When the leaf was founded. It tells histories apart, if a cut or `recover` has made a second.
    pub origin: u64,
    /// This history began with no rows, and not from a snapshot or a copied directory. So it shares
    /// none with another history, and can be merged into one without bringing back what that has deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub began_empty: bool,
    pub epoch: u64,
    /// One for each partition, in order. None if the leaf was removed.
    pub groups: Vec<Group>,
    /// The groups of the epoch before that hand over to the new ones.
    pub sources: Vec<Group>,
    /// Every group has taken over, and the sources are no longer needed.
    pub settled: bool,
    /// The latest groups that were replaced without a majority.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub salvages: Vec<Salvage>,
}

/// Enough for every partition of a leaf to be recovered twice.
const MAX_SALVAGES: usize = 512;

/// Says that a group was replaced by what a minority of its copies held.
///
/// The other copies may have been merely cut off, and have acknowledged more. When they hear of the
/// new layout, this is how they tell it from an ordinary handover that they have missed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Salvage {
    pub group: GroupId,
    pub slice: Slice,
    pub epoch: u64,
    pub survivors: Vec<DiskId>,
}

impl Layout {
    /// What comes before a leaf's first layout.
    pub fn unfounded(key: LeafKey, origin: u64) -> Self {
        Self {
            key,
            origin,
            began_empty: false,
            salvages: Vec::new(),
            epoch: 0,
            groups: Vec::new(),
            sources: Vec::new(),
            settled: true,
        }
    }

    /// Of two histories the older wins.
    pub fn supersedes(&self, other: &Self) -> bool {
        let rank = |layout: &Self| (Reverse(layout.origin), layout.epoch, layout.settled);
        rank(self) > rank(other)
    }

    pub fn digest(&self) -> u64 {
        stable_hash(&crate::record::encode(&(
            self.key,
            self.origin,
            self.epoch,
            self.settled,
        )))
    }

    pub fn head(&self) -> Option<&Group> {
        self.groups.first()
    }

    pub fn newcomers(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(|group| group.born == self.epoch)
    }

    pub fn all_groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().chain(&self.sources)
    }

    /// The groups that may be serving `slot`, the newer first.
    pub fn keepers(&self, slot: Slot) -> impl Iterator<Item = &Group> {
        self.all_groups()
            .filter(move |group| group.slice.contains(slot))
    }

    pub fn meets(&self, desired: &DesiredLayout, disks: &Disks) -> bool {
        self.groups.len() == desired.0.len()
            && self
                .groups
                .iter()
                .all(|group| desired.is_met_by(group, disks))
    }

    pub fn settle(&self) -> Self {
        Self {
            sources: Vec::new(),
            settled: true,
            ..self.clone()
        }
    }

    /// The next epoch with nothing changed, which is how a proposal is given up.
    pub fn repeat(&self) -> Self {
        Self {
            epoch: self.epoch + 1,
            ..self.settle()
        }
    }

    /// What to go on from without the head. That may have been preparing the next epoch, and if its
    /// hosts were given up while merely cut off, it may have gone through more. None of them must win.
    /// The `random` part keeps two sides that both do this from choosing the same epoch.
    pub fn far_ahead(&self, random: u64) -> Self {
        Self {
            epoch: self.epoch + 1000 + random % 1_000_000,
            ..self.clone()
        }
    }

    pub fn record_salvage(&mut self, source: &Group, survivors: Vec<DiskId>) {
        if self.salvages.iter().all(|known| known.group != source.id) {
            self.salvages.push(Salvage {
                group: source.id,
                slice: source.slice,
                epoch: self.epoch,
                survivors,
            });
            self.salvages
                .drain(..self.salvages.len().saturating_sub(MAX_SALVAGES));
        }
    }

    /// Whether the leaf went on without asking the copy of `group` on `disk`. That need not be the
    /// group that was salvaged, since hosts that were cut off may have handed over among themselves.
    pub fn has_passed_over(&self, group: &Group, disk: DiskId) -> bool {
        self.salvages.iter().any(|salvage| {
            group.born < salvage.epoch
                && group.slice.overlaps(salvage.slice)
                && !salvage.survivors.contains(&disk)
        })
    }

    /// The next epoch of a leaf that was removed.
    pub fn dissolve(&self) -> Self {
        Self {
            groups: Vec::new(),
            ..self.repeat()
        }
    }

    /// The same handover again, with a new group on `member` for each that `failed` to take over.
    pub fn retry(
        &self,
        failed: &[&Group],
        member: &Member,
        mut random: impl FnMut() -> u64,
    ) -> Self {
        let mut next = Self {
            epoch: self.epoch + 1,
            ..self.clone()
        };
        for group in (next.groups.iter_mut()).filter(|group| failed.contains(&&**group)) {
            (group.id, group.born) = (GroupId(random()), self.epoch + 1);
            group.members = vec![member.clone()];
        }
        next
    }

    /// The next layout towards `desired`, with new groups only on the hosts in `disks`.
    /// A partition whose hosts are not all there stays where it is, if it can.
    pub fn towards(
        &self,
        desired: &DesiredLayout,
        disks: &Disks,
        mut random: impl FnMut() -> u64,
    ) -> Option<Self> {
        let epoch = self.epoch + 1;
        let mut groups = Vec::new();
        for (slice, hosts) in Slice::all(u16::try_from(desired.0.len()).ok()?).zip(&desired.0) {
            let present = self
                .groups
                .get(usize::from(slice.index))
                .filter(|group| group.slice == slice);
            let member = |host: &HostName| {
                Some(Member {
                    host: host.clone(),
                    disk: *disks.get(host)?,
                })
            };
            groups.push(match (present, hosts.iter().map(member).collect()) {
                (Some(group), _) if group.fits(hosts, disks) => group.clone(),
                (_, Some(members)) => Group {
                    id: GroupId(random()),
                    born: epoch,
                    slice,
                    members,
                },
                (present, None) => present?.clone(),
            });
        }
        let sources = self
            .groups
            .iter()
            .filter(|old| !groups.contains(old))
            .cloned()
            .collect();
        let next = Self {
            epoch,
            groups,
            sources,
            settled: false,
            ..self.clone()
        };
        let changed = next.newcomers().next().is_some();
        changed.then_some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn desired(partitions: &[&str]) -> DesiredLayout {
        DesiredLayout(
            partitions
                .iter()
                .map(|hosts| hosts.split(' ').map(HostName::from).collect())
                .collect(),
        )
    }

    fn disks(hosts: &[(&str, u64)]) -> Disks {
        hosts
            .iter()
            .map(|&(host, disk)| (host.into(), DiskId(disk)))
            .collect()
    }

    fn step(from: &Layout, partitions: &[&str], hosts: &[(&str, u64)]) -> Option<Layout> {
        let mut id = from.epoch * 1000;
        from.towards(&desired(partitions), &disks(hosts), || {
            id += 1;
            id
        })
    }

    fn start() -> Layout {
        let key = LeafKey {
            role: Role::Directory,
            leaf: DomainId(1),
        };
        step(
            &Layout::unfounded(key, 5),
            &["a b c", "b"],
            &[("a", 1), ("b", 2), ("c", 3)],
        )
        .unwrap()
        .settle()
    }

    #[test]
    fn only_the_partitions_that_differ_are_replaced() {
        let all = [("a", 1), ("b", 2), ("c", 3)];
        assert_eq!(step(&start(), &["c a b", "b"], &all), None);
        let next = step(&start(), &["a b c", "c"], &all).unwrap();
        assert_eq!(next.groups[0], start().groups[0]);
        assert_eq!(next.sources, [start().groups[1].clone()]);
    }

    #[test]
    fn a_new_disk_replaces_the_group() {
        let next = step(&start(), &["a b c", "b"], &[("a", 9), ("b", 2), ("c", 3)]).unwrap();
        assert_eq!(next.sources, [start().groups[0].clone()]);
    }

    #[test]
    fn an_absent_host_holds_up_its_partition_or_a_whole_split() {
        let next = step(&start(), &["d", "a"], &[("a", 1)]).unwrap();
        assert_eq!(next.newcomers().count(), 1);
        assert_eq!(step(&start(), &["a", "a", "d"], &[("a", 1)]), None);
    }

    #[test]
    fn the_older_history_wins_whatever_the_epoch() {
        let younger = Layout {
            origin: 6,
            epoch: 50,
            ..start()
        };
        assert!(start().supersedes(&younger) && !younger.supersedes(&start()));
        assert!(start().repeat().supersedes(&start()));
    }
}
