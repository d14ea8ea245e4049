//! Passes the lead on when a host is stopped, so that nobody waits for a time-out.
//!
//! The leader ends its tenure, stores the writes that are queued, and gives up its lease. Only then
//! does it release the followers from their promises. They hold an ordinary election, in the order
//! that it gives them, and it stays to vote. If any of this is lost, they go on as after a crash.
//!
//! The order is what makes it safe. A follower that was released while the lease still ran could
//! help to elect another, which would acknowledge writes that the old leader's reads do not show.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{FuturesUnordered, StreamExt};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use worldtree_mesh::Mail;

use super::lease::Leader;
use super::network::Addressee;
use super::{Consensus, Seat};
use crate::Store;
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::replica::Replica;
use crate::replica::group_state::Phase;

/// How long the queued writes may take, and then the election, each besides four round trips.
const PATIENCE: Duration = Duration::from_secs(1);

/// Hearing from a leader signals nothing, so the successor is looked for this often.
const POLL: Duration = Duration::from_millis(10);

/// Says that a leader has given up its lease.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Resign {
    to: Addressee,
    leader: Leader,
    /// For how long promises that its service or an earlier one made may still run.
    horizon_left: Duration,
    /// How many members should try to be elected before the receiver.
    turn: u32,
}

impl Mail for Resign {
    const KIND: &'static str = "store.resign";
    /// Whether the receiver is free to vote now.
    type Reply = bool;
}

impl Rpc for Resign {
    async fn answer(self, local: Arc<LocalStore>) -> Option<bool> {
        let replica = self.to.find(&local)?;
        let consensus = replica.consensus.get()?;
        let lease = &consensus.lease;
        Some(lease.release(self.leader, self.horizon_left, self.turn) && !consensus.is_leaving())
    }
}

impl Store {
    /// Has other hosts take over the shards that this one leads, and keeps it from leading again.
    /// Call it before [`Store::close`], once the services' promises have run out.
    pub async fn hand_over(&self) {
        let leaves = self.0.leaves();
        let replicas = leaves.iter().flat_map(|leaf| leaf.replicas());
        join_all(replicas.map(async |replica| hand_over(&replica).await)).await;
    }
}

async fn hand_over(replica: &Replica) {
    let Some(consensus) = replica.consensus.get() else {
        return;
    };
    let is_serving = replica.term().is_some() && replica.machine.phase() == Phase::Serving;
    consensus.leaving.send_replace(true);
    if replica.machine.phase() == Phase::Filling {
        // A follower may know of the sources' promises already, and will take this member's word.
        consensus.lease.extend_horizon(None);
    }
    let patience = PATIENCE + 4 * consensus.lease.timing().round_trip();
    if is_serving {
        let _ = timeout(patience, consensus.tenure_over.notified()).await;
    }
    if let Some(term) = consensus.term_led() {
        let _ = timeout(patience, consensus.resign(term, patience)).await;
    }
}

impl Consensus {
    pub(super) fn is_leaving(&self) -> bool {
        *self.leaving.borrow()
    }

    /// Waits until this host is being stopped.
    pub async fn until_leaving(&self) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.leaving.subscribe().wait_for(|leaving| *leaving).await;
    }

    async fn resign(&self, term: u64, patience: Duration) {
        self.lease.resign(term);
        self.links.muted.store(true, Ordering::Relaxed);
        let (leader, horizon_left) = ((term, self.links.seat), self.lease.horizon_left());
        // One that lacks an entry of this member's would not get its vote.
        let mut heirs: Vec<Seat> = self.links.others().collect();
        heirs.sort_by_key(|&seat| (!self.links.is_up(seat), Reverse(self.guard.seen(seat))));
        let tell = |(seat, turn)| {
            let resign = move |to| Resign {
                to,
                leader,
                horizon_left,
                turn,
            };
            self.links.ask(seat, resign, patience)
        };
        let answers: FuturesUnordered<_> = heirs.into_iter().zip(0..).map(tell).collect();
        let succeeded = async {
            while self.lease.leader().is_none() {
                sleep(POLL).await;
            }
        };
        let is_hopeless = answers.fold(true, async |none, answer| none && answer != Ok(true));
        tokio::select! {
            biased;
            () = succeeded => {}
            true = is_hopeless => {}
        }
    }
}
