//! Reads what the last copy of a group holds in its log, and has not applied to its rows.
//!
//! A member applies an entry only once it hears that a majority has it, and a crash can undo that.
//! So acknowledged writes may be in the log alone, and with the majority gone nobody will ever say
//! which. All are kept. One that was never acknowledged ended in an error, and may take effect.
//!
//! The copy itself is not changed, since its group may yet come back and decide otherwise.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;
use worldtree_topology::HostName;

use super::group_state::{GroupState, Phase};
use super::storage::{RecordKey, ReplicaStorage};
use crate::StoreError;
use crate::disk::{ReadView, Table};
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::layout::{GroupId, LeafKey};
use crate::raft;
use crate::rows::{Change, Row, Span};

/// For one entry of the largest size, on a slow link.
const TIMEOUT: Duration = Duration::from_secs(32);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Tail {
    key: LeafKey,
    group: GroupId,
    /// `None` starts after the last entry that was applied.
    from: Option<Position>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Position {
    index: u64,
    /// As the entries before that index leave it.
    #[serde(rename = "ledger")]
    group_state: GroupState,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// `None` at the end of the log.
    changes: Option<Vec<Change>>,
    next: Position,
}

impl Mail for Tail {
    const KIND: &'static str = "store.tail";
    const BULK: bool = true;
    type Reply = Piece;
}

impl Rpc for Tail {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Piece> {
        let storage = local.replica(self.key, self.group)?.machine.storage.clone();
        let read_view = storage.read_view().ok()?;
        let read = read_view.read(move |view| next_piece(&storage, view, self.from));
        read.await.ok()
    }
}

fn next_piece(
    storage: &ReplicaStorage,
    view: &ReadView,
    from: Option<Position>,
) -> Result<Piece, StoreError> {
    let mut next = match from {
        Some(position) => position,
        None => Position {
            index: raft::log::first_unapplied(storage, view)?,
            group_state: storage
                .get_record(view, RecordKey::GroupState)?
                .unwrap_or_default(),
        },
    };
    let commands = raft::log::commands(storage, view, next.index)?;
    next.index += commands.len() as u64;
    let changes = (!commands.is_empty()).then(|| {
        let accepted =
            (commands.into_iter()).filter_map(|command| next.group_state.apply(command?));
        accepted.flatten().collect()
    });
    Ok(Piece { changes, next })
}

/// The rows of a copy on this disk and its phase, as they would be with all of its log applied.
pub(crate) fn final_rows(
    storage: &ReplicaStorage,
    view: &ReadView,
) -> Result<(Vec<Row>, Phase), StoreError> {
    let applied = view.page(Table::Data(storage.group), &Span::ALL, usize::MAX)?;
    let (mut rows, mut from) = (BTreeMap::from_iter(applied.rows), None);
    loop {
        let Piece { changes, next } = next_piece(storage, view, from)?;
        let Some(changes) = changes else {
            return Ok((Vec::from_iter(rows), next.group_state.phase));
        };
        for change in changes {
            match change {
                Change::Put(key, value) => drop(rows.insert(key, value)),
                Change::Delete(key) => drop(rows.remove(&key)),
                Change::Clear(span) => {
                    let cleared = rows.range(span.from.clone()..).map(|(key, _)| key.clone());
                    for key in Vec::from_iter(cleared.take_while(|key| span.contains(key))) {
                        rows.remove(&key);
                    }
                }
            }
        }
        from = Some(next);
    }
}

impl LocalStore {
    /// The changes in the tail of a copy's log, in pieces, and the phase that they leave it in.
    pub(crate) async fn tail(
        &self,
        host: &HostName,
        key: LeafKey,
        group: GroupId,
    ) -> Option<(Vec<Vec<Change>>, Phase)> {
        let (mut pieces, mut from) = (Vec::new(), None);
        loop {
            let piece = self
                .ask(host, Tail { key, group, from }, TIMEOUT)
                .await
                .ok()?;
            let Some(changes) = piece.changes else {
                return Some((pieces, piece.next.group_state.phase));
            };
            pieces.push(changes);
            from = Some(piece.next);
        }
    }
}
