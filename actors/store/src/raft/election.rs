//! Says when openraft sends heartbeats and when it campaigns.
//!
//! A member campaigns only after a majority has said that it would vote for it. One that was
//! away, or hears nobody, therefore never raises the term under a working leader.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::{LogId, ServerState};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use worldtree_mesh::Mail;

use super::lease::{LEASE, TRUST};
use super::network::Addressee;
use super::{Consensus, Seat, pulse};
use crate::host::Node;
use crate::host::desk::Request;

/// Pulses keep the lease between these. Several fit into the time that pulses are trusted for.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(TRUST.as_secs() / 3);

/// The first wait for the answers to a canvass, above any round trip on Earth.
const CANVASS: Duration = Duration::from_millis(500);

/// Members try one after another, this far apart, and the topology's first choice first.
const STAGGER: Duration = Duration::from_millis(80);

/// How long a campaign may take at first. It doubles up to the second, for slow links and disks.
const CAMPAIGN: Duration = Duration::from_millis(400);
const MAX_CAMPAIGN: Duration = Duration::from_millis(3200);

/// The longest pause between canvasses that find no majority.
const MAX_PAUSE: Duration = Duration::from_millis(300);

/// Asks whether a member would vote for the sender. It changes nothing.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Canvass {
    to: Addressee,
    last: Option<LogId<Seat>>,
}

impl Mail for Canvass {
    const KIND: &'static str = "store.canvass";
    type Reply = bool;
}

impl Request for Canvass {
    async fn answer(self, node: Arc<Node>) -> Option<bool> {
        let replica = self.to.find(&node)?;
        let consensus = replica.consensus.get()?;
        Some(consensus.silence_left().is_zero() && self.last >= consensus.last_entry())
    }
}

impl Consensus {
    /// Runs for as long as Raft does.
    pub async fn keep_a_leader(&self) {
        loop {
            let mut standing = self.standing.clone();
            tokio::select! {
                biased;
                elected = standing.wait_for(|standing| standing.state == ServerState::Leader) => {
                    if elected.is_err() {
                        return;
                    }
                }
                () = self.campaign_when_leaderless() => {}
            }
            while let Some(term) = self.term_led() {
                if self.raft.trigger().heartbeat().await.is_err() {
                    return;
                }
                sleep(pulse::INTERVAL).await;
                // A leader that is heard but hears nothing must fall silent, or no other is ever elected.
                // The lease may come back while a canvass that was lost runs out.
                let holds = || self.lease.holds(term);
                let in_touch = holds() || self.canvass(|_| true, LEASE).await || holds();
                self.links.muted.store(!in_touch, Ordering::Relaxed);
                tokio::select! {
                    biased;
                    () = self.heartbeat_wanted.notified() => {}
                    () = self.lapsed(term, Duration::ZERO) => {}
                    () = sleep(HEARTBEAT) => {}
                }
            }
            self.links.muted.store(false, Ordering::Relaxed);
        }
    }

    async fn campaign_when_leaderless(&self) {
        let (mut campaign, mut pause) = (CAMPAIGN, STAGGER / 4);
        loop {
            while !self.silence_left().is_zero() {
                sleep(self.silence_left()).await;
                (campaign, pause) = (CAMPAIGN, STAGGER / 4);
            }
            let jitter =
                Duration::from_millis(self.links.mesh.random() % (STAGGER.as_millis() as u64 / 2));
            sleep(STAGGER * self.links.seat as u32 + jitter).await;
            if !self.silence_left().is_zero() {
                continue;
            }
            // Nothing may be awaited between the last check and the trigger: a promise could come in between.
            if self.canvass(|willing| willing, CANVASS + 4 * pause).await
                && self.silence_left().is_zero()
            {
                let _ = self.raft.trigger().elect().await;
                sleep(campaign).await;
                campaign = (campaign * 2).min(MAX_CAMPAIGN);
            } else {
                sleep(pause).await;
                pause = (pause * 2).min(MAX_PAUSE);
            }
        }
    }

    fn silence_left(&self) -> Duration {
        self.lease
            .quiet_until()
            .since(self.links.mesh.clock().now())
    }

    fn last_entry(&self) -> Option<LogId<Seat>> {
        self.raft.data_metrics().borrow().last_log
    }

    /// Whether a majority, with this member, gives an answer that `counts`.
    async fn canvass(&self, counts: fn(bool) -> bool, timeout: Duration) -> bool {
        let last = self.last_entry();
        let ask = |seat| self.links.ask(seat, |to| Canvass { to, last }, timeout);
        let mut answers: FuturesUnordered<_> = self.links.others().map(ask).collect();
        let mut missing = answers.len().div_ceil(2);
        while missing > 0
            && let Some(answer) = answers.next().await
        {
            missing -= usize::from(answer.is_ok_and(counts));
        }
        missing == 0
    }
}
