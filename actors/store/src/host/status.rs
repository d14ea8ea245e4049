//! What an operator sees: this host's copies, and the leaves that are not yet where they belong.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use serde::Serialize;
use worldtree_topology::{HostName, Role, Slice};

use super::LocalStore;
use super::leaf::Leaf;
use crate::layout::{Group, LeafKey};
use crate::replica::Replica;
use crate::replica::group_state::Phase;
use crate::{Store, Tenure};

/// One copy on this host.
#[derive(Clone, Debug, Serialize)]
pub struct ShardStatus {
    pub role: Role,
    /// The leaf's full name.
    pub leaf: String,
    pub slice: Slice,
    pub state: ShardState,
    /// The hosts of all its copies.
    pub hosts: Vec<HostName>,
    /// What it has copied from the shards it replaces, since this process began.
    pub copied_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ShardState {
    /// It is copying the rows of the shards that it will replace.
    Filling,
    Serving,
    /// Another copy serves.
    Following,
    /// No copy is known to serve.
    Leaderless,
    /// It has been replaced, and will be deleted.
    Sealed,
}

/// A leaf whose rows are not where the topology puts them.
#[derive(Clone, Debug, Serialize)]
pub struct Handover {
    pub role: Role,
    /// The leaf's full name, or its number once it has left the topology.
    pub leaf: String,
    pub stage: Stage,
    /// The hosts of each partition now, and as the topology has them.
    pub from: Vec<Vec<HostName>>,
    pub to: Vec<Vec<HostName>>,
    /// The hosts concerned that are down, or have lost their disk.
    pub missing: Vec<HostName>,
    /// What this host has copied so far.
    pub copied_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The leaf is new, and every host is being asked whether it holds it.
    Founding,
    /// The old copies serve while the new ones are filled.
    Copying,
    /// The new copies are taking over.
    Switching,
    Removing,
}

impl Store {
    /// This host's copies.
    pub fn shards(&self) -> Vec<ShardStatus> {
        let replicas = self.0.leaves().into_iter().flat_map(|leaf| leaf.replicas());
        let status = |replica: &Replica| ShardStatus {
            role: replica.spec.key.role,
            leaf: self.0.name_of(replica.spec.key),
            slice: replica.group().slice,
            state: state_of(replica),
            hosts: replica.group().hosts().cloned().collect(),
            copied_bytes: replica.copied_bytes.load(Ordering::Relaxed),
        };
        replicas.map(|replica| status(&replica)).collect()
    }

    /// The handovers of the whole tree, as far as this host knows. None when all data is in its place.
    pub fn handovers(&self) -> Vec<Handover> {
        // A partner is told nothing about where leaves are kept.
        let keys = if self.0.is_partner() {
            BTreeSet::new()
        } else {
            self.0.keys()
        };
        keys.into_iter()
            .filter_map(|key| self.0.handover(key))
            .collect()
    }
}

fn state_of(replica: &Replica) -> ShardState {
    match replica.machine.phase() {
        Phase::Filling => ShardState::Filling,
        Phase::Sealed => ShardState::Sealed,
        Phase::Serving if replica.term().is_some() => ShardState::Serving,
        Phase::Serving if replica.leader().is_some() => ShardState::Following,
        Phase::Serving => ShardState::Leaderless,
    }
}

impl LocalStore {
    /// The leaves that exist or should.
    pub(crate) fn keys(&self) -> BTreeSet<LeafKey> {
        let view = self.mesh.view();
        let of_role = |role| {
            view.topology.leaves().map(move |leaf| LeafKey {
                role,
                leaf: leaf.id,
            })
        };
        let founded = self
            .leaves()
            .into_iter()
            .filter(|leaf| leaf.is_founded())
            .map(|leaf| leaf.key);
        self.roles()
            .into_iter()
            .flat_map(of_role)
            .chain(founded)
            .collect()
    }

    fn handover(&self, key: LeafKey) -> Option<Handover> {
        let (desired, disks, leaf) = (self.desired(key), self.disks(), self.known_leaf(key));
        let layout = leaf
            .as_deref()
            .and_then(Leaf::layout)
            .filter(|layout| layout.head().is_some());
        let stage = match &layout {
            None => Stage::Founding,
            Some(layout) if !layout.settled && layout.sources.is_empty() => Stage::Founding,
            Some(layout) if !layout.settled => Stage::Switching,
            Some(layout) if layout.meets(&desired, &disks) => return None,
            Some(_) if self.mesh.view().topology.drops_leaf(key.leaf) && desired.0.is_empty() => {
                Stage::Removing
            }
            Some(_) if desired.0.is_empty() => return None,
            Some(_) => Stage::Copying,
        };
        let members = || {
            layout
                .iter()
                .flat_map(|layout| layout.all_groups())
                .flat_map(|group| &group.members)
        };
        let mut concerned = desired.hosts();
        concerned.extend(members().map(|member| member.host.clone()));
        if matches!(stage, Stage::Founding | Stage::Removing) {
            concerned.extend(self.peers());
        }
        let has_lost_disk = |host: &HostName| {
            members().any(|member| {
                member.host == *host && disks.get(host).is_some_and(|disk| *disk != member.disk)
            })
        };
        let filling = leaf
            .iter()
            .flat_map(|leaf| leaf.replicas())
            .filter(|replica| replica.machine.phase() == Phase::Filling);
        Some(Handover {
            role: key.role,
            leaf: self.name_of(key),
            stage,
            from: layout
                .iter()
                .flat_map(|layout| &layout.groups)
                .map(|group| group.hosts().cloned().collect())
                .collect(),
            missing: concerned
                .into_iter()
                .filter(|host| !self.is_up(host) || has_lost_disk(host))
                .collect(),
            copied_bytes: filling
                .map(|replica| replica.copied_bytes.load(Ordering::Relaxed))
                .sum(),
            to: desired.0,
        })
    }

    pub fn is_ready(&self) -> bool {
        let works = |leaf: &Leaf, group: &Group| {
            let serves = |tenure: &Tenure| tenure.shard().slice == group.slice && tenure.is_valid();
            group.seat_of(self.disk).is_none()
                || leaf.tenures.borrow().iter().any(serves)
                || leaf
                    .replica(group.id)
                    .is_some_and(|replica| replica.leader().is_some())
        };
        self.keys().into_iter().all(|key| {
            let leaf = self.known_leaf(key);
            let layout = leaf
                .as_deref()
                .and_then(Leaf::layout)
                .filter(|layout| layout.head().is_some());
            match leaf.zip(layout) {
                Some((leaf, layout)) => layout.groups.iter().all(|group| works(&leaf, group)),
                None => !self.desired(key).hosts().contains(self.mesh.host()),
            }
        })
    }
}
