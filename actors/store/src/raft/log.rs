//! A replica's Raft log and vote on disk, in a form of our own that outlasts openraft's versions.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{
    CommittedLeaderId, EmptyNode, Entry, EntryPayload, LogId, LogState, Membership, RaftLogReader,
    Vote,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::state::{Applied, command_in};
use super::{Failure, Seat, TermCommand, Types, failure};
use crate::disk::{Durability, Op, ReadView, Table};
use crate::layout::Group;
use crate::replica::group_state::Command;
use crate::replica::storage::{RecordKey, ReplicaStorage};
use crate::rows::{Change, Span};
use crate::{StoreError, record};

/// Entries are sent to a follower in messages of about this size.
const MESSAGE_BYTES: usize = 1 << 20;

/// The term, the leader's seat and the index of an entry.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StoredLogId(u64, Seat, u64);

impl From<LogId<Seat>> for StoredLogId {
    fn from(id: LogId<Seat>) -> Self {
        Self(id.leader_id.term, id.leader_id.node_id, id.index)
    }
}

impl From<StoredLogId> for LogId<Seat> {
    fn from(StoredLogId(term, seat, index): StoredLogId) -> Self {
        Self::new(CommittedLeaderId::new(term, seat), index)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct StoredMembers {
    voters: Vec<BTreeSet<Seat>>,
    seats: BTreeSet<Seat>,
}

impl From<&Membership<Seat, EmptyNode>> for StoredMembers {
    fn from(membership: &Membership<Seat, EmptyNode>) -> Self {
        let seats = membership.nodes().map(|(seat, _)| *seat).collect();
        Self {
            voters: membership.get_joint_config().clone(),
            seats,
        }
    }
}

impl From<StoredMembers> for Membership<Seat, EmptyNode> {
    fn from(members: StoredMembers) -> Self {
        Self::new(members.voters, members.seats)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Body {
    Blank,
    Members(StoredMembers),
    #[serde(rename = "order")]
    Command(TermCommand),
}

#[derive(Serialize, Deserialize)]
struct StoredVote {
    term: u64,
    seat: Seat,
    committed: bool,
}

fn key(index: u64) -> Bytes {
    Bytes::copy_from_slice(&index.to_be_bytes())
}

fn put(entry: Entry<Types>) -> Change {
    let body = match entry.payload {
        EntryPayload::Blank => Body::Blank,
        EntryPayload::Membership(membership) => Body::Members((&membership).into()),
        EntryPayload::Normal(order) => Body::Command(order),
    };
    Change::Put(
        key(entry.log_id.index),
        record::encode(&(StoredLogId::from(entry.log_id), body)),
    )
}

fn decode(bytes: &[u8]) -> Result<Entry<Types>, StoreError> {
    let (id, body): (StoredLogId, Body) = record::decode(bytes)?;
    let payload = match body {
        Body::Blank => EntryPayload::Blank,
        Body::Members(members) => EntryPayload::Membership(members.into()),
        Body::Command(order) => EntryPayload::Normal(order),
    };
    Ok(Entry {
        log_id: id.into(),
        payload,
    })
}

/// The entry that names the members. Each of them starts with it, so any can be the first leader.
pub(crate) fn first_entry(group: &Group) -> Op {
    let seats = (0..group.members.len() as Seat).collect();
    let payload = EntryPayload::Membership(Membership::new(vec![seats], None));
    Op::Change(
        Table::Log(group.id),
        vec![put(Entry {
            log_id: LogId::default(),
            payload,
        })],
    )
}

/// The term and index of a replica's last entry. `None` if it has no log, or that cannot be read.
pub(crate) fn last(storage: &ReplicaStorage) -> Option<(u64, u64)> {
    let id = state(storage).ok()?.last_log_id?;
    Some((id.leader_id.term, id.index))
}

fn state(storage: &ReplicaStorage) -> Result<LogState<Types>, StoreError> {
    let read_view = storage.read_view()?;
    let purged = storage
        .get_record::<StoredLogId>(&read_view, RecordKey::Purged)?
        .map(LogId::from);
    let last = read_view
        .last(Table::Log(storage.group))?
        .map(|(_, entry)| decode(&entry))
        .transpose()?;
    Ok(LogState {
        last_purged_log_id: purged,
        last_log_id: last.map(|entry| entry.log_id).or(purged),
    })
}

pub(crate) fn first_unapplied(
    storage: &ReplicaStorage,
    read_view: &ReadView,
) -> Result<u64, StoreError> {
    let last = Applied::of(storage, read_view)?.last;
    Ok(last.map_or(0, |StoredLogId(_, _, index)| index + 1))
}

/// What the entries from index `from` on would have the group do, as far as one message holds them.
pub(crate) fn commands(
    storage: &ReplicaStorage,
    read_view: &ReadView,
    from: u64,
) -> Result<Vec<Option<Command>>, StoreError> {
    let span = Span {
        from: key(from),
        to: None,
    };
    let rows = read_view
        .page(Table::Log(storage.group), &span, MESSAGE_BYTES)?
        .rows;
    rows.iter()
        .map(|row| decode(&row.1).map(command_in))
        .collect()
}

#[derive(Clone)]
pub(super) struct Log {
    pub storage: ReplicaStorage,
    /// The index of the last entry that the rows reflect.
    pub applied: watch::Receiver<u64>,
}

impl Log {
    fn table(&self) -> Table {
        Table::Log(self.storage.group)
    }

    fn stored_vote(&self) -> Result<Option<StoredVote>, StoreError> {
        self.storage
            .get_record(&self.storage.read_view()?, RecordKey::Vote)
    }

    pub fn has_voted(&self) -> Result<bool, StoreError> {
        Ok(self.stored_vote()?.is_some())
    }

    async fn entries(
        &self,
        range: impl RangeBounds<u64>,
        limit: usize,
    ) -> Result<Vec<Entry<Types>>, StoreError> {
        let from = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let to = match range.end_bound() {
            Bound::Included(&index) => index.checked_add(1),
            Bound::Excluded(&index) => Some(index),
            Bound::Unbounded => None,
        };
        let (table, span) = (
            self.table(),
            Span {
                from: key(from),
                to: to.map(key),
            },
        );
        let read_view = self.storage.read_view()?;
        read_view
            .read(move |read_view| {
                read_view
                    .page(table, &span, limit)?
                    .rows
                    .iter()
                    .map(|row| decode(&row.1))
                    .collect()
            })
            .await
    }

    async fn commit(&self, ops: Vec<Op>) -> Result<(), Failure> {
        self.storage
            .commit(ops, Durability::Synced)
            .await
            .map_err(failure)
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry<Types>>, Failure> {
        self.entries(range, usize::MAX).await.map_err(failure)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry<Types>>, Failure> {
        self.entries(start..end, MESSAGE_BYTES)
            .await
            .map_err(failure)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, Failure> {
        state(&self.storage).map_err(failure)
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<Seat>) -> Result<(), Failure> {
        let vote = StoredVote {
            term: vote.leader_id.term,
            seat: vote.leader_id.node_id,
            committed: vote.committed,
        };
        self.commit(vec![self.storage.put_record(RecordKey::Vote, &vote)])
            .await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<Seat>>, Failure> {
        let vote = self.stored_vote().map_err(failure)?;
        Ok(vote.map(|vote| Vote {
            committed: vote.committed,
            ..Vote::new(vote.term, vote.seat)
        }))
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Result<(), Failure>
    where
        I: IntoIterator<Item = Entry<Types>, IntoIter: Send> + Send,
    {
        self.commit(vec![Op::Change(
            self.table(),
            entries.into_iter().map(put).collect(),
        )])
        .await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, since: LogId<Seat>) -> Result<(), Failure> {
        let tail = Change::Clear(Span {
            from: key(since.index),
            to: None,
        });
        self.commit(vec![Op::Change(self.table(), vec![tail])])
            .await
    }

    async fn purge(&mut self, through: LogId<Seat>) -> Result<(), Failure> {
        // openraft purges without waiting for a received snapshot to be stored. A crash between
        // the two would leave neither the entries nor the rows.
        let stored = self
            .applied
            .wait_for(|&applied| applied >= through.index)
            .await
            .map(drop);
        stored.map_err(|_| failure(StoreError::Closed))?;
        let head = Change::Clear(Span {
            from: key(0),
            to: through.index.checked_add(1).map(key),
        });
        self.commit(vec![
            Op::Change(self.table(), vec![head]),
            self.storage
                .put_record(RecordKey::Purged, &StoredLogId::from(through)),
        ])
        .await
    }
}
