//! Saves the rows of the whole running tree to one file, and restores them into any layout.

mod attachments;
mod format;
pub(crate) mod import;
pub(crate) mod remote;
mod restore;
mod save;

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;
use worldtree_topology::{DomainId, Role};

pub use self::attachments::{Attached, Attachments};
pub(crate) use self::format::encode_copy;
use self::format::{Decoder, Part};
use self::remote::Pinned;
use crate::host::LocalStore;
use crate::layout::LeafKey;
use crate::rows::Span;
use crate::{Store, StoreError};

/// How many leaves are asked at a time. The more, the closer together the instants that a snapshot shows.
const LEAVES_AT_ONCE: usize = 256;

/// Why a snapshot could not be saved or restored.
#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error(
        "this is not a worldtree snapshot; give the file that `snapshot save` wrote, uncompressed"
    )]
    NotASnapshot,
    #[error(
        "the snapshot has format {found}, and this version reads formats up to {known}; use a newer worldtree"
    )]
    Newer { found: u32, known: u32 },
    #[error("the snapshot is damaged: {what}, at or before byte {before}")]
    Damaged { what: &'static str, before: u64 },
    #[error("the snapshot has data of leaves that the topology lacks: {}; add them first", .0.join(", "))]
    UnknownLeaves(Vec<String>),
    #[error("the snapshot has {0} data, which this version does not keep; use a newer worldtree")]
    UnknownRole(Role),
    #[error("the snapshot cannot be read: {0}")]
    Read(#[from] std::io::Error),
    /// Nothing was changed.
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the restore broke off with only part of the data replaced, because {0}; run it again")]
    BrokeOff(Box<SnapshotError>),
}

/// What a snapshot holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotSummary {
    pub leaves: u64,
    pub records: u64,
    pub bytes: u64,
}

/// Reads a snapshot to its end, and checks every byte.
pub async fn verify_snapshot(
    input: impl AsyncRead + Unpin,
) -> Result<SnapshotSummary, SnapshotError> {
    let mut decoder = Decoder::open(input).await?;
    while !matches!(decoder.next().await?, Part::End) {}
    Ok(decoder.summary)
}

impl Store {
    /// Whether a leaf has rows in any role, on any host. True if that cannot be found out.
    pub async fn holds_data(&self, leaf: DomainId) -> bool {
        let keys = self.0.roles_of(leaf).collect();
        let shards = pin_all(self.0.clone(), keys, None).await;
        shards.map_or(true, |leaves| {
            leaves.iter().flatten().any(|(_, shard)| shard.has_rows)
        })
    }
}

/// The shards of each leaf, in the order of `keys`.
async fn pin_all(
    local: Arc<LocalStore>,
    keys: Vec<LeafKey>,
    save: Option<u64>,
) -> Result<Vec<Vec<(Span, Pinned)>>, StoreError> {
    futures::stream::iter(keys)
        .map(|key| local.clone().pin(key, save))
        .buffered(LEAVES_AT_ONCE)
        .try_collect()
        .await
}
