//! Puts a snapshot's rows in the place of those that its leaves have now.

use std::collections::BTreeSet;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncSeek, AsyncSeekExt};
use worldtree_topology::{DomainId, Role, Topology};

use super::format::{Decoder, Part};
use super::{SnapshotError, SnapshotSummary, pin_all};
use crate::Store;
use crate::layout::LeafKey;
use crate::rows::{Row, Span};

/// Why rows of a snapshot would have no place here.
enum Missing {
    Leaf(String),
    Role(Role),
}

impl Store {
    /// Replaces the rows of every leaf that the snapshot names. Their services get new tenures.
    ///
    /// Nothing changes unless the whole file is intact and all its leaves can be reached.
    pub async fn restore(
        &self,
        mut input: impl AsyncRead + AsyncSeek + Unpin,
    ) -> Result<SnapshotSummary, SnapshotError> {
        let view = self.0.mesh.view();
        let keys = self.inspect(&mut input, &view.topology).await?;
        pin_all(self.0.clone(), keys.iter().copied().collect(), None).await?;
        input.rewind().await?;
        self.replace(input, &keys)
            .await
            .map_err(|cause| SnapshotError::BrokeOff(Box::new(cause)))
    }

    /// Checks the file, and returns the leaves to replace. Those that it has no rows of may be missing here.
    pub(super) async fn inspect(
        &self,
        input: impl AsyncRead + Unpin,
        topology: &Topology,
    ) -> Result<BTreeSet<LeafKey>, SnapshotError> {
        let mut decoder = Decoder::open(input).await?;
        let (mut keys, mut unknown_leaves, mut unknown_role) =
            (BTreeSet::new(), BTreeSet::new(), None);
        let mut missing = None;
        loop {
            match decoder.next().await? {
                Part::Leaf { role, name } => {
                    let key = key_of(role, &name);
                    missing = if !topology
                        .domain(key.leaf)
                        .is_some_and(|domain| domain.is_leaf())
                    {
                        Some(Missing::Leaf(name))
                    } else if self.0.roles_of(key.leaf).all(|kept| kept != key) {
                        Some(Missing::Role(role))
                    } else {
                        keys.insert(key);
                        None
                    };
                }
                Part::Rows(_) => match missing.take() {
                    Some(Missing::Role(role)) => unknown_role = Some(role),
                    Some(Missing::Leaf(name)) => drop(unknown_leaves.insert(name)),
                    None => {}
                },
                Part::End => break,
            }
        }
        match unknown_role {
            _ if !unknown_leaves.is_empty() => Err(SnapshotError::UnknownLeaves(
                unknown_leaves.into_iter().collect(),
            )),
            Some(role) => Err(SnapshotError::UnknownRole(role)),
            None => Ok(keys),
        }
    }

    /// Goes through each leaf range by range. If it breaks off, each key is as it was or as in the snapshot.
    async fn replace(
        &self,
        input: impl AsyncRead + Unpin,
        keys: &BTreeSet<LeafKey>,
    ) -> Result<SnapshotSummary, SnapshotError> {
        let mut decoder = Decoder::open(input).await?;
        // The rows last read, whose range ends where the next ones begin.
        let mut held: Option<(LeafKey, Bytes, Vec<Row>)> = None;
        loop {
            let part = decoder.next().await?;
            if let Part::Rows(rows) = part {
                let (Some((key, from, earlier)), Some((to, _))) = (&mut held, rows.first()) else {
                    continue;
                };
                if !earlier.is_empty() {
                    let span = Span {
                        from: std::mem::replace(from, to.clone()),
                        to: Some(to.clone()),
                    };
                    self.0
                        .overwrite(*key, span, std::mem::take(earlier))
                        .await?;
                }
                *earlier = rows;
                continue;
            }
            if let Some((key, from, rows)) = held.take() {
                self.0.overwrite(key, Span { from, to: None }, rows).await?;
            }
            let Part::Leaf { role, name } = part else {
                return Ok(decoder.summary);
            };
            held = keys
                .get(&key_of(role, &name))
                .map(|&key| (key, Bytes::new(), Vec::new()));
        }
    }
}

pub(super) fn key_of(role: Role, name: &str) -> LeafKey {
    LeafKey {
        role,
        leaf: DomainId::of_leaf(name),
    }
}
