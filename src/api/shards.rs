//! The store's part of status: this host's copies, and the leaves that are on the move.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use worldtree_store::{self as store, ShardState, Stage};
use worldtree_topology::HostName;

/// This host's copy of one partition of a leaf.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Shard {
    pub role: String,
    pub domain: String,
    /// Counted from 0.
    pub partition: u16,
    pub partitions: u16,
    /// `serving`, `following`, `leaderless`, `filling` or `sealed`.
    pub state: String,
    /// The hosts of all its copies.
    pub hosts: Vec<String>,
}

/// A leaf whose data is not yet where the topology puts it.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Handover {
    pub role: String,
    pub domain: String,
    /// `founding`, `copying`, `switching` or `removing`.
    pub stage: String,
    /// The hosts of each partition now.
    pub from: Vec<Vec<String>>,
    /// The hosts of each partition in the topology.
    pub to: Vec<Vec<String>>,
    /// The hosts concerned that are down, or have lost their data.
    pub missing: Vec<String>,
    /// What the answering host has copied so far.
    pub copied_bytes: u64,
}

fn names(hosts: &[HostName]) -> Vec<String> {
    hosts.iter().map(HostName::to_string).collect()
}

impl From<store::ShardStatus> for Shard {
    fn from(shard: store::ShardStatus) -> Self {
        let state = match shard.state {
            ShardState::Serving => "serving",
            ShardState::Following => "following",
            ShardState::Leaderless => "leaderless",
            ShardState::Filling => "filling",
            ShardState::Sealed => "sealed",
        };
        Self {
            role: shard.role.as_str().to_owned(),
            domain: shard.leaf,
            partition: shard.slice.index,
            partitions: shard.slice.count,
            state: state.to_owned(),
            hosts: names(&shard.hosts),
        }
    }
}

impl From<store::Handover> for Handover {
    fn from(handover: store::Handover) -> Self {
        let stage = match handover.stage {
            Stage::Founding => "founding",
            Stage::Copying => "copying",
            Stage::Switching => "switching",
            Stage::Removing => "removing",
        };
        Self {
            role: handover.role.as_str().to_owned(),
            domain: handover.leaf,
            stage: stage.to_owned(),
            from: handover.from.iter().map(|hosts| names(hosts)).collect(),
            to: handover.to.iter().map(|hosts| names(hosts)).collect(),
            missing: names(&handover.missing),
            copied_bytes: handover.copied_bytes,
        }
    }
}
