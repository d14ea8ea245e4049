//! What a shard takes from any host.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_location::Caller;
use worldtree_mesh::Mail;
use worldtree_topology::Slice;

use crate::api::RegistryError;
use crate::content::Fragment;
use crate::input::Publication;

/// Tuples that are taken together or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Publish {
    pub caller: Caller,
    pub tuples: Arc<[Publication]>,
    /// Only say whether they would be taken.
    pub rehearsal: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Rejection {
    Refused(RegistryError),
    /// Some tuples belong elsewhere: the leaf is still served in this many partitions.
    Partitions(u16),
}

impl Mail for Publish {
    const KIND: &'static str = "registry.publish";
    const ALWAYS_ANSWERED: bool = true;
    type Reply = Result<(), Rejection>;
}

/// Pulls the tuples with this link that the caller may see.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Refresh {
    pub caller: Caller,
    pub link: Arc<str>,
}

impl Mail for Refresh {
    const KIND: &'static str = "registry.refresh";
    const BULK: bool = true;
    /// `None` if there is no such tuple.
    type Reply = Option<Result<Fragment, String>>;
}

/// Is answered once the shard's version is another than this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AwaitChange {
    pub since: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub slice: Slice,
    /// Starts at random, so that no two lives of a shard share one.
    pub number: u64,
}

impl Mail for AwaitChange {
    const KIND: &'static str = "registry.await_change";
    type Reply = Version;
}
