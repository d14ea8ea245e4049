//! Puts a snapshot's rows in the place of those that its leaves have now.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncSeek, AsyncSeekExt};
use worldtree_topology::{Role, Topology};

use super::format::{Decoder, Part};
use super::{SnapshotError, SnapshotSummary, pin_all};
use crate::Store;
use crate::layout::LeafKey;
use crate::raft::timing::MAX_SERVICE_PROMISE;
use crate::replica::RestoreMode;
use crate::rows::{Row, Span};

/// Why rows of a snapshot would have no place here.
enum Missing {
    Leaf(String),
    Role(Role),
}

impl Store {
    /// Replaces the rows of every leaf that the snapshot names. Their services get new tenures.
    /// The file of a copy that was set aside only adds the rows that its leaf lacks.
    ///
    /// Nothing changes unless the whole file is intact and all its leaves can be reached.
    pub async fn restore(
        &self,
        mut input: impl AsyncRead + AsyncSeek + Unpin,
    ) -> Result<SnapshotSummary, SnapshotError> {
        let view = self.0.mesh.view();
        let keys = self.inspect(&mut input, &view.topology).await?;
        pin_all(self.0.clone(), keys.keys().copied().collect(), None).await?;
        input.rewind().await?;
        let replaced = self.replace(input, &keys).await;
        let summary = replaced.map_err(|cause| SnapshotError::BrokeOff(Box::new(cause)))?;
        // The services have promised other hosts that nothing changes unannounced, and those may still answer by that.
        if !view.solo() {
            tokio::time::sleep(MAX_SERVICE_PROMISE).await;
        }
        Ok(summary)
    }

    /// The leaves whose rows a restore would replace, by name. It fails as the restore would, and changes nothing.
    pub async fn plan_restore(
        &self,
        input: impl AsyncRead + Unpin,
    ) -> Result<BTreeSet<String>, SnapshotError> {
        let topology = &self.0.mesh.view().topology;
        let keys = self.inspect(input, topology).await?;
        pin_all(self.0.clone(), keys.keys().copied().collect(), None).await?;
        let replaced = keys
            .iter()
            .filter(|(_, mode)| **mode == RestoreMode::Replace);
        let leaves = replaced.filter_map(|(key, _)| topology.domain(key.leaf));
        Ok(leaves.map(|leaf| leaf.name.clone()).collect())
    }

    /// Checks the file, and returns the leaves to replace. Those that it has no rows of may be missing here.
    pub(super) async fn inspect(
        &self,
        input: impl AsyncRead + Unpin,
        topology: &Topology,
    ) -> Result<BTreeMap<LeafKey, RestoreMode>, SnapshotError> {
        let mut decoder = Decoder::open(input).await?;
        let (mut keys, mut unknown_leaves, mut unknown_role) =
            (BTreeMap::new(), BTreeSet::new(), None);
        let mut missing = None;
        loop {
            match decoder.next().await? {
                Part::Rows(_) => match missing.take() {
                    Some(Missing::Role(role)) => unknown_role = Some(role),
                    Some(Missing::Leaf(name)) => drop(unknown_leaves.insert(name)),
                    None => {}
                },
                Part::End => break,
                part => {
                    missing = part.target().and_then(|(key, mode, name)| {
                        if !topology
                            .domain(key.leaf)
                            .is_some_and(|domain| domain.is_leaf())
                        {
                            Some(Missing::Leaf(name.to_owned()))
                        } else if self.0.roles_of(key.leaf).all(|kept| kept != key) {
                            Some(Missing::Role(key.role))
                        } else {
                            keys.insert(key, mode);
                            None
                        }
                    })
                }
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
        keys: &BTreeMap<LeafKey, RestoreMode>,
    ) -> Result<SnapshotSummary, SnapshotError> {
        let mut decoder = Decoder::open(input).await?;
        // The rows last read, whose range ends where the next ones begin.
        let mut held: Option<((LeafKey, RestoreMode), Bytes, Vec<Row>)> = None;
        loop {
            let part = decoder.next().await?;
            if let Part::Rows(rows) = part {
                let (Some((target, from, earlier)), Some((to, _))) = (&mut held, rows.first())
                else {
                    continue;
                };
                if !earlier.is_empty() {
                    let span = Span {
                        from: std::mem::replace(from, to.clone()),
                        to: Some(to.clone()),
                    };
                    self.0
                        .restore_rows(*target, span, std::mem::take(earlier))
                        .await?;
                }
                *earlier = rows;
                continue;
            }
            if let Some((target, from, rows)) = held.take() {
                self.0
                    .restore_rows(target, Span { from, to: None }, rows)
                    .await?;
            }
            let (key, mode) = match (part.target(), &part) {
                (Some((key, mode, _)), _) => (key, mode),
                (None, Part::End) => return Ok(decoder.summary),
                (None, _) => continue,
            };
            held = keys
                .contains_key(&key)
                .then(|| ((key, mode), Bytes::new(), Vec::new()));
        }
    }
}
