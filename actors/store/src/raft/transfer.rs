//! Sends all of a group's rows, page by page, to a member that the log can no longer bring up to date.

use std::sync::Arc;
use std::time::Duration;

use openraft::error::{Fatal, StreamingError, Unreachable};
use openraft::{EmptyNode, Snapshot, SnapshotMeta, Vote};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use worldtree_mesh::{Mail, Undelivered};

use super::network::{Addressee, RaftLinks, travel_time};
use super::state::SnapshotImage;
use super::timing::Timing;
use super::{Seat, Types, failure};
use crate::disk::{Durability, Op, Table};
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::replica::group_state::GroupState;
use crate::rows::{Change, PAGE_BYTES, Row, Span};

/// The wait for a page to be stored, besides its time on the way.
const TIMEOUT: Duration = Duration::from_secs(3);

/// One lost message should not waste a long transfer.
const ATTEMPTS: usize = 4;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotChunk {
    to: Addressee,
    vote: Vote<Seat>,
    #[serde(default)]
    timing: Timing,
    transfer: u64,
    number: u64,
    rows: Vec<Row>,
    /// Comes with the last rows.
    end: Option<(SnapshotMeta<Seat, EmptyNode>, GroupState)>,
}

impl Mail for SnapshotChunk {
    const KIND: &'static str = "store.chunk";
    /// The receiver's vote.
    type Reply = Vote<Seat>;
}

pub(super) async fn send(
    links: &RaftLinks,
    target: Seat,
    vote: Vote<Seat>,
    Snapshot {
        meta,
        snapshot: image,
    }: Snapshot<Types>,
) -> Result<Vote<Seat>, StreamingError<Types, Fatal<Seat>>> {
    let transfer = links.mesh.random();
    let (mut span, mut number) = (Span::ALL, 0);
    loop {
        let page = image
            .page(span.clone(), PAGE_BYTES)
            .await
            .map_err(failure)?;
        let rest = span.split(page.next).1;
        let end = rest
            .is_none()
            .then(|| (meta.clone(), image.group_state.clone()));
        let bytes: usize = page
            .rows
            .iter()
            .map(|(key, value)| key.len() + value.len())
            .sum();
        let timeout = TIMEOUT + travel_time(bytes);
        let chunk = |to| SnapshotChunk {
            to,
            vote,
            timing: links.lease.timing(),
            transfer,
            number,
            rows: page.rows.clone(),
            end: end.clone(),
        };
        let mut answer = Err(Undelivered::Timeout);
        for _ in 0..ATTEMPTS {
            if answer.is_err_and(Undelivered::maybe_handled) {
                answer = links.ask(target, chunk, timeout).await;
            }
        }
        let answer = answer.map_err(|error| Unreachable::new(&error))?;
        match rest {
            Some(rest) if answer == vote => (span, number) = (rest, number + 1),
            _ => return Ok(answer),
        }
    }
}

/// The transfer in the staging table, and the number of its last chunk.
pub(super) type SnapshotIntake = Mutex<Option<(u64, u64)>>;

impl Rpc for SnapshotChunk {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Vote<Seat>> {
        let replica = self.to.find(&local)?;
        let consensus = replica.consensus.get()?;
        consensus.guard.inquired().await;
        let mut staged = consensus.intake.lock().await;
        if let Err(higher) = consensus.heed(&self.vote, self.timing)? {
            return Some(higher);
        }
        let table = Table::Staged(replica.group().id);
        let mut ops = match *staged {
            Some((transfer, last)) if transfer == self.transfer && self.number <= last + 1 => {
                Vec::new()
            }
            _ if self.number == 0 => vec![Op::Drop(table)],
            _ => return None,
        };
        let puts = self
            .rows
            .into_iter()
            .map(|(key, value)| Change::Put(key, value));
        ops.push(Op::Change(table, puts.collect()));
        replica
            .machine
            .storage
            .commit(ops, Durability::Synced)
            .await
            .ok()?;
        *staged = (*staged)
            .filter(|(transfer, _)| *transfer == self.transfer)
            .max(Some((self.transfer, self.number)));

        let Some((meta, group_state)) = self.end else {
            return Some(self.vote);
        };
        *staged = None;
        let snapshot = Snapshot {
            meta,
            snapshot: Box::new(SnapshotImage::staged(group_state)),
        };
        let response = consensus
            .raft
            .install_full_snapshot(self.vote, snapshot)
            .await;
        Some(response.ok()?.vote)
    }
}
