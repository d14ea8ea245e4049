//! Runs openraft for a group with several copies.
//!
//! openraft keeps the log and counts the votes. Its own timers are off: version 0.9 has no
//! pre-vote, so [`election`] says when to campaign, and [`lease`] when a leader may serve reads.

mod courier;
pub mod election;
#[cfg(test)]
mod format;
pub mod lease;
pub mod log;
pub mod network;
pub mod pulse;
mod runtime;
mod state;
#[cfg(test)]
mod suite;
pub mod transfer;

use std::sync::Arc;
use std::time::Duration;

use openraft::{Config, EmptyNode, Raft, ServerState, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use self::lease::{Lease, PROMISE};
use self::network::Links;
use crate::StoreError;
use crate::host::Node;
use crate::replica::Replica;
use crate::replica::ledger::Command;

/// How long the leader waits for a follower to take a few entries. openraft reads it from its
/// heartbeat interval, which must be below its election timeouts.
const APPEND_TIMEOUT: Duration = Duration::from_millis(1450);

/// A leader that has been without its lease for this long ends its tenure. A shorter lapse only
/// stops reads, which spares the service a reload.
const LAPSE: Duration = Duration::from_secs(1);

/// A member's place in its group.
type Seat = u64;
type Failure = openraft::StorageError<Seat>;

/// A command, valid only in the term in which it was issued.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Order {
    term: u64,
    command: Command,
}

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Order,
        R = bool,
        NodeId = Seat,
        Node = EmptyNode,
        SnapshotData = state::Image,
        AsyncRuntime = runtime::HostRuntime,
);

fn failure(error: StoreError) -> Failure {
    openraft::StorageIOError::write(&error).into()
}

pub(crate) struct Consensus {
    raft: Raft<Types>,
    pub lease: Arc<Lease>,
    links: Links,
    standing: watch::Receiver<openraft::metrics::RaftServerMetrics<Seat, EmptyNode>>,
    intake: transfer::Intake,
    /// A follower has no promise that a pulse could prolong.
    heartbeat_wanted: Notify,
}

impl Consensus {
    pub async fn start(node: &Node, replica: &Replica) -> Result<Self, StoreError> {
        let group = replica.group();
        let seat = group
            .seat_of(node.disk)
            .ok_or_else(|| StoreError::Damaged("a replica of another disk".into()))?;
        let state = state::State::open(replica.machine.clone())?;
        let log = log::Log {
            shelf: replica.machine.shelf.clone(),
            applied: state.reached.subscribe(),
        };
        // One that has voted may have made a promise just before this process began.
        let lease = Arc::new(Lease::new(
            node.mesh.clock().clone(),
            group.members.len(),
            log.has_voted()?,
        ));
        let links = Links::new(
            node.mesh.clone(),
            &replica.charter,
            seat as Seat,
            lease.clone(),
        );
        let config = config(node.options.log_entries.max(2));
        let raft = Raft::new(seat as Seat, config, links.clone(), log, state)
            .await
            .map_err(StoreError::disk)?;
        Ok(Self {
            standing: raft.server_metrics(),
            raft,
            lease,
            links,
            intake: transfer::Intake::default(),
            heartbeat_wanted: Notify::new(),
        })
    }

    /// Whether the group accepted the command. If not, it may still have been carried out.
    pub async fn commit(&self, term: u64, command: Command) -> bool {
        self.raft
            .client_write(Order { term, command })
            .await
            .is_ok_and(|written| written.data)
    }

    fn term_led(&self) -> Option<u64> {
        let standing = self.standing.borrow();
        (standing.state == ServerState::Leader).then_some(standing.vote.leader_id.term)
    }

    /// The seat of the leader, if this replica has heard from it lately.
    pub fn followed(&self) -> Option<usize> {
        let leader = self
            .standing
            .borrow()
            .current_leader
            .filter(|&seat| seat != self.links.seat)?;
        self.lease.has_leader().then_some(leader as usize)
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
        let mut standing = self.standing.clone();
        loop {
            standing.mark_unchanged();
            let renewed = self.lease.renewed.notified();
            if let Some(term) = self.term_led().filter(|&term| self.lease.holds(term)) {
                return Some(term);
            }
            tokio::select! {
                biased;
                changed = standing.changed() => changed.ok()?,
                () = renewed => {}
            }
        }
    }

    /// Waits until the lead taken in `term` is lost.
    pub async fn deposed(&self, term: u64) {
        self.lapsed(term, LAPSE).await;
    }

    async fn lapsed(&self, term: u64, grace: Duration) {
        let mut standing = self.standing.clone();
        let clock = self.links.mesh.clock();
        loop {
            standing.mark_unchanged();
            let deadline = self.lease.expiry(term) + grace;
            if self.term_led() != Some(term) || clock.now() >= deadline {
                return;
            }
            tokio::select! {
                biased;
                changed = standing.changed() => if changed.is_err() { return },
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
    let millis = |duration: Duration| duration.as_millis() as u64;
    Arc::new(Config {
        heartbeat_interval: millis(APPEND_TIMEOUT),
        // openraft refuses to vote for `election_timeout_max` after it has heard from a leader.
        election_timeout_min: millis(PROMISE) - 1,
        election_timeout_max: millis(PROMISE),
        enable_tick: false,
        enable_heartbeat: false,
        enable_elect: false,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(log_entries.div_ceil(8)),
        max_in_snapshot_log_to_keep: log_entries,
        ..DEFAULT.clone()
    })
}
