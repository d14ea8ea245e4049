//! Keeps a member whose disk has gone back in time, as to an old image, from undoing what it did since.
//!
//! Raft trusts a member to remember its votes and the entries that it acknowledged. So each member
//! notes how far it has seen the others get, and one that starts asks them all before it takes part.
//!
//! - Until it has caught up with a leader, it supports no candidate whose log is behind that of a
//!   member that answers. That holds nothing up, since that member can be elected instead.
//! - If it is behind where it was seen, it has been rolled back. What it forgot may now be on one
//!   other member alone, so it supports a candidate only while *all* the others answer. It also
//!   follows no leader that a vote of theirs outdates.
//!
//! For example, `a` commits entry 50 with `b`, while `c` is at 1. Then `a` comes back at 1. Left
//! alone, `a` and `c` could elect either. But `b` has seen `a` at 50, so only `b` is elected.
//!
//! The second rule is for when the member that notices is not the one that has the entries. Say `c`
//! saw `a` reach 10, and `a` went on to 50 with `b`, which is now down. `c` shows `a` that it has
//! forgotten something, but neither can tell how much. So `a` votes for nobody until `b` answers.
//! That finding is stored until `a` has caught up, since `c` no longer knows of it once it has restarted.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use openraft::storage::RaftLogStorage;
use openraft::{LogId, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::sleep;
use worldtree_mesh::Mail;

use super::lease::Leader;
use super::log::StoredLogId;
use super::network::Addressee;
use super::{Consensus, Seat, leader_of};
use crate::disk::Durability;
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::replica::storage::{RecordKey, ReplicaStorage};
use crate::{Store, StoreError};

/// The wait for an answer. It leaves room to open a connection to the far side of the Earth.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The pause before a member is asked again.
const PAUSE: Duration = Duration::from_millis(200);

/// A member's vote and last entry, in this order. On a sound disk it never falls: votes only
/// rise, and acknowledged entries are cut off only under a higher one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct LogProgress {
    vote: Leader,
    pub last: Option<LogId<Seat>>,
}

impl LogProgress {
    pub fn new(vote: &Vote<Seat>, last: Option<LogId<Seat>>) -> Self {
        let vote = leader_of(vote);
        Self { vote, last }
    }

    /// The last entry, if the leader that has the vote wrote it.
    fn last_of_leader(self) -> Option<LogId<Seat>> {
        self.last
            .filter(|last| (last.leader_id.term, last.leader_id.node_id) == self.vote)
    }
}

/// What this member has seen of the others, and they of it.
pub(super) struct RollbackGuard {
    /// By seat.
    seen: Mutex<Vec<LogProgress>>,
    inquiry: watch::Sender<Inquiry>,
}

#[derive(Default)]
struct Inquiry {
    /// By seat, and empty once this member has caught up.
    answers: Vec<PeerAnswer>,
    /// Where this member was seen, if it was found to be behind that.
    forgotten: Option<LogProgress>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PeerAnswer {
    Awaited,
    Silent,
    Heard { own: LogProgress, leads: bool },
}

impl Inquiry {
    fn heard(&self) -> impl Iterator<Item = LogProgress> {
        self.answers.iter().filter_map(|answer| match answer {
            PeerAnswer::Heard { own, .. } => Some(*own),
            _ => None,
        })
    }

    fn is_behind(&self) -> bool {
        self.forgotten.is_some() && !self.answers.is_empty()
    }
}

/// Where a member was seen, for as long as it has not caught up.
type StoredForgotten = Option<(Leader, Option<StoredLogId>)>;

impl RollbackGuard {
    pub fn new(members: usize, seat: Seat, storage: &ReplicaStorage) -> Result<Self, StoreError> {
        let stored: Option<StoredForgotten> =
            storage.get_record(&storage.read_view()?, RecordKey::Forgotten)?;
        let forgotten = stored.flatten().map(|(vote, last)| LogProgress {
            vote,
            last: last.map(LogId::from),
        });
        let mut answers = vec![PeerAnswer::Awaited; members];
        answers[seat as usize] = PeerAnswer::Heard {
            own: LogProgress::default(),
            leads: false,
        };
        Ok(Self {
            seen: Mutex::new(vec![LogProgress::default(); members]),
            inquiry: watch::Sender::new(Inquiry { answers, forgotten }),
        })
    }

    /// Keeps on the disk what this member has forgotten. Ends once it has caught up.
    async fn store_findings(&self, storage: &ReplicaStorage) {
        let (mut inquiry, mut stored) = (self.inquiry.subscribe(), None);
        loop {
            let is_news = |it: &Inquiry| it.answers.is_empty() || it.forgotten != stored;
            let news = inquiry.wait_for(is_news).await;
            let Ok((forgotten, is_behind)) = news.map(|it| (it.forgotten, it.is_behind())) else {
                return;
            };
            let Some(seen) = forgotten else { return };
            let value: StoredForgotten = is_behind.then(|| (seen.vote, seen.last.map(Into::into)));
            let record = storage.put_record(RecordKey::Forgotten, &value);
            // A disk that fails stops the whole replica.
            if storage
                .commit(vec![record], Durability::Synced)
                .await
                .is_err()
                || !is_behind
            {
                return;
            }
            stored = forgotten;
        }
    }

    /// The member in `seat` has this on its disk.
    pub fn note(&self, seat: Seat, progress: LogProgress) {
        if let Some(seen) = self.seen.lock().get_mut(seat as usize) {
            *seen = progress.max(*seen);
        }
    }

    pub fn seen(&self, seat: Seat) -> LogProgress {
        let seen = self.seen.lock().get(seat as usize).copied();
        seen.unwrap_or_default()
    }

    /// Waits until every other member has answered once, or has failed to.
    pub async fn inquired(&self) {
        let is_done = |inquiry: &Inquiry| !inquiry.answers.contains(&PeerAnswer::Awaited);
        // The sender is in `self`, so this cannot fail.
        let _ = self.inquiry.subscribe().wait_for(is_done).await;
    }

    /// Whether this member may help to elect a candidate, itself included, whose log ends at `last`.
    pub fn supports(&self, last: Option<LogId<Seat>>) -> bool {
        let inquiry = self.inquiry.borrow();
        let is_missed = |answer: &PeerAnswer| match answer {
            PeerAnswer::Awaited => true,
            PeerAnswer::Silent => inquiry.forgotten.is_some(),
            PeerAnswer::Heard { own, .. } => own.last > last,
        };
        !inquiry.answers.iter().any(is_missed)
    }

    /// Whether this member may have cast, and forgotten, a vote that outdates this one.
    pub fn may_have_outdated(&self, vote: &Vote<Seat>) -> bool {
        let inquiry = self.inquiry.borrow();
        let mut known = inquiry.heard().chain(inquiry.forgotten);
        inquiry.is_behind() && known.any(|known| known.vote > leader_of(vote))
    }

    /// This member's log agrees with its leader's up to `matched`, and that has `committed`.
    pub fn follow(&self, matched: LogProgress, committed: Option<LogId<Seat>>) {
        // An entry of the leader's own comes after all that earlier ones have committed.
        let is_level = committed.is_some() && matched.last_of_leader() >= committed;
        if is_level && Some(matched) >= self.inquiry.borrow().forgotten {
            self.close();
        }
    }

    /// Ends the inquiry, in a member that has all that is committed.
    pub fn close(&self) {
        self.inquiry
            .send_if_modified(|inquiry| !std::mem::take(&mut inquiry.answers).is_empty());
    }
}

/// Asks a member how far it is, and how far it has seen the sender get.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Inquire {
    to: Addressee,
    from: Seat,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InquiryReply {
    own: LogProgress,
    leads: bool,
    seen: LogProgress,
}

impl Mail for Inquire {
    const KIND: &'static str = "store.inquire";
    type Reply = InquiryReply;
}

impl Rpc for Inquire {
    async fn answer(self, local: Arc<LocalStore>) -> Option<InquiryReply> {
        let replica = self.to.find(&local)?;
        let consensus = replica.consensus.get()?;
        let own = consensus.stored_progress().await?;
        // A vote for the sender outlasts a restart of this member, and so do the entries that it wrote.
        if own.vote.1 == self.from {
            let last = own.last_of_leader();
            consensus.guard.note(self.from, LogProgress { last, ..own });
        }
        Some(InquiryReply {
            own,
            leads: consensus.term_led().is_some() || consensus.lease.is_running(),
            seen: consensus.guard.seen(self.from),
        })
    }
}

impl Consensus {
    /// From the disk, since what Raft publishes may lag behind what it has acknowledged.
    async fn stored_progress(&self) -> Option<LogProgress> {
        // A member whose Raft has stopped cannot be elected, so nobody should wait for it.
        self.server_metrics.has_changed().ok()?;
        let mut log = self.log.clone();
        let vote = log.read_vote().await.ok()?.unwrap_or_default();
        let last = log.get_log_state().await.ok()?.last_log_id;
        Some(LogProgress::new(&vote, last))
    }

    /// Keeps asking the other members until this one has caught up.
    pub async fn inquire(&self, leaf: &str) {
        let ask = async |seat| {
            loop {
                self.hear(seat, leaf).await;
                sleep(PAUSE).await;
            }
        };
        let mut inquiry = self.guard.inquiry.subscribe();
        if inquiry.borrow().is_behind() {
            self.lease.assume_promises();
        }
        let asking = async {
            tokio::select! {
                biased;
                _ = inquiry.wait_for(|inquiry| inquiry.answers.is_empty()) => {}
                _ = join_all(self.links.others().map(ask)) => {}
            }
        };
        join(asking, self.guard.store_findings(&self.log.storage)).await;
        if self.guard.inquiry.borrow().forgotten.is_some() {
            tracing::info!(leaf, "the copy that had gone back in time has caught up");
        }
    }

    async fn hear(&self, seat: Seat, leaf: &str) {
        let from = self.links.seat;
        let reply = self.links.ask(seat, |to| Inquire { to, from }, TIMEOUT);
        let (answer, seen) = match reply.await {
            Ok(InquiryReply { own, leads, seen }) => (PeerAnswer::Heard { own, leads }, Some(seen)),
            Err(_) => (PeerAnswer::Silent, None),
        };
        // Read after the answer, so that all which this process has shown the other is on the disk.
        let own = self.stored_progress().await;
        let forgotten = seen.filter(|seen| own.is_some_and(|own| own < *seen));
        self.guard.inquiry.send_modify(|inquiry| {
            let Some(place) = inquiry.answers.get_mut(seat as usize) else {
                return;
            };
            *place = answer;
            if forgotten.is_some() && inquiry.forgotten.is_none() {
                tracing::warn!(
                    leaf,
                    "this host's copy has gone back in time, as when an old data directory is put back; it catches up from the others"
                );
                self.lease.assume_promises();
            }
            inquiry.forgotten = inquiry.forgotten.max(forgotten);
            let follows = |answer: &PeerAnswer| matches!(answer, PeerAnswer::Heard { leads: false, .. });
            if inquiry.answers.iter().all(follows) {
                self.lease.drop_assumed_promise();
            }
        });
    }
}

impl Store {
    /// What the operator should know, if other hosts have found that this one went back in time.
    pub fn rollback(&self) -> Option<String> {
        let leaves = self.0.leaves();
        let (mut noticed, mut behind, mut sole) = (false, 0, 0);
        for replica in leaves.iter().flat_map(|leaf| leaf.replicas()) {
            sole += usize::from(replica.is_sole());
            if let Some(consensus) = replica.consensus.get() {
                let inquiry = consensus.guard.inquiry.borrow();
                noticed |= inquiry.forgotten.is_some();
                behind += usize::from(inquiry.is_behind());
            }
        }
        let effect = match (behind, sole) {
            (1.., _) => format!(
                "{behind} of its copies wait to catch up, for which the other hosts of their leaves must run"
            ),
            (0, 1..) => {
                format!("{sole} of its shards have no other copy, and lack the later writes")
            }
            (0, 0) => return None,
        };
        noticed.then(|| format!("the data directory has gone back in time: {effect}"))
    }
}
