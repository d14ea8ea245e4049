//! Runs openraft for a group with several copies.
//!
//! openraft keeps the log and counts the votes. Its own timers are off: version 0.9 has no
//! pre-vote, so [`election`] says when to campaign, and [`lease`] when a leader may serve reads.
//! Nor can it pass the lead on ([`resign`]), or notice a disk that has gone back in time ([`rollback`]).

mod append_sender;
pub mod election;
#[cfg(test)]
mod format;
pub mod lease;
pub mod log;
pub mod network;
pub mod pulse;
pub mod resign;
pub mod rollback;
mod runtime;
mod state;
#[cfg(test)]
mod suite;
pub mod timing;
pub mod transfer;

use std::sync::Arc;
use std::time::Duration;

use openraft::storage::RaftLogStorage;
use openraft::{Config, EmptyNode, Raft, ServerState, SnapshotPolicy, Vote};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use self::lease::{Leader, LeaderLease};
use self::network::RaftLinks;
use self::rollback::RollbackGuard;
use crate::StoreError;
use crate::host::LocalStore;
use crate::replica::Replica;
use crate::replica::group_state::Command;

/// The least time that a member waits for another to take a few entries, or to vote.
const CALL_TIMEOUT: Duration = Duration::from_millis(1450);

/// A member's place in its group.
type Seat = u64;
type Failure = openraft::StorageError<Seat>;

/// A command, valid only in the term in which it was issued.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TermCommand {
    term: u64,
    command: Command,
}

openraft::declare_raft_types!(
    pub(crate) Types:
        D = TermCommand,
        R = bool,
        NodeId = Seat,
        Node = EmptyNode,
        SnapshotData = state::SnapshotImage,
        AsyncRuntime = runtime::HostRuntime,
);

fn failure(error: StoreError) -> Failure {
    openraft::StorageIOError::write(&error).into()
}

fn leader_of(vote: &Vote<Seat>) -> Leader {
    (vote.leader_id.term, vote.leader_id.node_id)
}

pub(crate) struct Consensus {
    raft: Raft<Types>,
    pub lease: Arc<LeaderLease>,
    guard: Arc<RollbackGuard>,
    log: log::Log,
    links: RaftLinks,
    server_metrics: watch::Receiver<openraft::metrics::RaftServerMetrics<Seat, EmptyNode>>,
    intake: transfer::SnapshotIntake,
    /// A follower has no promise that a pulse could prolong.
    heartbeat_wanted: Notify,
    /// The host is being stopped.
    leaving: watch::Sender<bool>,
    /// Since then, the tenure has ended and its writes are stored.
    pub tenure_over: Notify,
}

impl Consensus {
    pub async fn start(local: &LocalStore, replica: &Replica) -> Result<Self, StoreError> {
        let group = replica.group();
        let seat = group
            .seat_of(local.disk)
            .ok_or_else(|| StoreError::Damaged("a replica of another disk".into()))?;
        let state = state::RaftAdapter::open(replica.machine.clone())?;
        let mut log = log::Log {
            storage: replica.machine.storage.clone(),
            applied: state.reached.subscribe(),
        };
        // openraft would let a leader that restarts lead on in its old term, and if its log has gone
        // back in time it would write other entries under the same ids. So it is a candidate again.
        if let Some(vote) = log.read_vote().await.map_err(StoreError::disk)?
            && vote == Vote::new_committed(vote.leader_id.term, seat as Seat)
        {
            let vote = Vote::new(vote.leader_id.term, seat as Seat);
            log.save_vote(&vote).await.map_err(StoreError::disk)?;
        }
        let guard = Arc::new(RollbackGuard::new(
            group.members.len(),
            seat as Seat,
            &log.storage,
        )?);
        let lease = Arc::new(LeaderLease::new(
            local.mesh.clock().clone(),
            group.members.len(),
            log.has_voted()?,
        ));
        let links = RaftLinks::new(
            local,
            &replica.spec,
            seat as Seat,
            lease.clone(),
            guard.clone(),
        );
        let config = config(local.options.log_entries.max(2));
        let raft = Raft::new(seat as Seat, config, links.clone(), log.clone(), state)
            .await
            .map_err(StoreError::disk)?;
        Ok(Self {
            server_metrics: raft.server_metrics(),
            raft,
            lease,
            guard,
            log,
            links,
            intake: transfer::SnapshotIntake::default(),
            heartbeat_wanted: Notify::new(),
            leaving: watch::Sender::new(false),
            tenure_over: Notify::new(),
        })
    }

    /// Whether the group accepted the command. If not, it may still have been carried out.
    pub async fn commit(&self, term: u64, command: Command) -> bool {
        self.raft
            .client_write(TermCommand { term, command })
            .await
            .is_ok_and(|written| written.data)
    }

    fn term_led(&self) -> Option<u64> {
        let server_metrics = self.server_metrics.borrow();
        (server_metrics.state == ServerState::Leader).then_some(server_metrics.vote.leader_id.term)
    }

    /// The seat of the leader, if this replica has heard from it lately.
    pub fn followed(&self) -> Option<usize> {
        let leader = self.lease.leader().filter(|_| self.term_led().is_none());
        leader.map(|seat| seat as usize)
    }

    pub fn applied(&self) -> u64 {
        self.raft
            .data_metrics()
            .borrow()
            .last_applied
            .map_or(0, |id| id.index)
    }

    /// Waits until this replica leads and has its lease. `None` if Raft has stopped.
    pub async fn elected(&self) -> Option<u64> {
        let mut server_metrics = self.server_metrics.clone();
        loop {
            server_metrics.mark_unchanged();
            let renewed = self.lease.renewed.notified();
            if let Some(term) = self.term_led().filter(|&term| self.lease.holds(term)) {
                self.guard.close();
                return Some(term);
            }
            tokio::select! {
                biased;
                changed = server_metrics.changed() => changed.ok()?,
                () = renewed => {}
            }
        }
    }

    /// Waits until the lead taken in `term` is lost. A lapse of the lease that is shorter than the
    /// election time-out only stops reads, which spares the service a reload.
    pub async fn deposed(&self, term: u64) {
        self.lapsed(term, || self.lease.timing().election_timeout())
            .await;
    }

    async fn lapsed(&self, term: u64, grace: impl Fn() -> Duration) {
        let mut server_metrics = self.server_metrics.clone();
        let clock = self.links.mesh.clock();
        loop {
            server_metrics.mark_unchanged();
            let deadline = self.lease.expiry(term) + grace();
            if self.term_led() != Some(term) || clock.now() >= deadline {
                return;
            }
            tokio::select! {
                biased;
                changed = server_metrics.changed() => if changed.is_err() { return },
                () = clock.sleep_until(deadline) => {}
            }
        }
    }

    pub async fn shut_down(&self) {
        // An error says only that it had stopped already.
        let _ = self.raft.shutdown().await;
    }
}

fn config(log_entries: u64) -> Arc<Config> {
    // `Config::default` runs a command-line parser, which is too slow to do for each of hundreds of groups.
    static DEFAULT: std::sync::LazyLock<Config> = std::sync::LazyLock::new(Config::default);
    Arc::new(Config {
        // openraft takes this for the time-out of an append.
        heartbeat_interval: CALL_TIMEOUT.as_millis() as u64,
        // It refuses to vote for this long after it has heard from a leader. `LeaderLease` sees to that.
        election_timeout_min: 0,
        election_timeout_max: 1,
        enable_tick: false,
        enable_heartbeat: false,
        enable_elect: false,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(log_entries.div_ceil(8)),
        max_in_snapshot_log_to_keep: log_entries,
        ..DEFAULT.clone()
    })
}
