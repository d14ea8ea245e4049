//! Says when openraft sends heartbeats and when it campaigns.
//!
//! A member campaigns only after a *pre-vote*: a majority has said that it would vote for it. One
//! that was away, or hears nobody, therefore never raises the term under a working leader.
//!
//! A leader that is silent may only be busy, so it gets the whole election time-out. One whose host
//! refuses connections has crashed, and gets no more than it was promised.
//!
//! For example, `a` leads `b` and `c`, and its process is killed just after a pulse at 0 s.
//!
//! 1. At 0.75 s the promises of `b` and `c` end. Each asks `a`, and finds that no process is there.
//! 2. They take turns, so that they do not split the vote: `b` goes at once, and `c` would 80 ms later.
//! 3. `b` asks for pre-votes. `c` agrees, since it is bound to nobody and its log is no longer than `b`'s.
//! 4. `b` campaigns, and `c` votes for it. `c` then holds back its own campaign, to let `b` win.
//!
//! Had only the link from `a` to `b` failed, `c` would still have had its promise in step 3. It
//! would have refused, and `a` would have led on in the same term.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::{LogId, ServerState};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use worldtree_mesh::{Backoff, Mail, Undelivered};

use super::lease::TRUST;
use super::network::Addressee;
use super::timing::PULSE;
use super::{Consensus, Seat};
use crate::host::LocalStore;
use crate::host::rpc::Rpc;

/// Pulses keep the lease between these. Several fit into the time that pulses are trusted for.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(TRUST.as_secs() / 3);

/// The first wait for the answers to a pre-vote, besides two round trips.
const PRE_VOTE_TIMEOUT: Duration = Duration::from_millis(500);

/// Members try one after another, this far apart or a round trip, and the topology's first choice first.
const STAGGER: Duration = Duration::from_millis(80);

/// How long a campaign may take, besides two round trips. It grows for slow links and disks.
const CAMPAIGN: Backoff = Backoff::new(Duration::from_millis(400), Duration::from_millis(3200));

/// The pauses between pre-votes that find no majority.
const PAUSES: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(300));

/// Asks whether a member would vote for the sender. It changes nothing.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PreVote {
    to: Addressee,
    last: Option<LogId<Seat>>,
    /// The sender has found that the leader's process has ended.
    #[serde(default)]
    leader_is_gone: bool,
}

impl Mail for PreVote {
    const KIND: &'static str = "store.canvass";
    type Reply = bool;
}

impl Rpc for PreVote {
    async fn answer(self, local: Arc<LocalStore>) -> Option<bool> {
        let replica = self.to.find(&local)?;
        let consensus = replica.consensus.get()?;
        Some(consensus.would_elect(self.last, self.leader_is_gone))
    }
}

impl Consensus {
    /// Runs for as long as Raft does.
    pub async fn keep_a_leader(&self) {
        self.guard.inquired().await;
        loop {
            let mut server_metrics = self.server_metrics.clone();
            tokio::select! {
                biased;
                elected = server_metrics.wait_for(|server_metrics| server_metrics.state == ServerState::Leader) => {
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
                sleep(PULSE).await;
                if self.is_leaving() {
                    // It is about to resign, and must then stay silent.
                    return std::future::pending().await;
                }
                // A leader that is heard but hears nothing must fall silent, or no other is ever elected.
                // The lease may come back while a pre-vote that was lost runs out.
                let holds = || self.lease.holds(term);
                let timeout = self.lease.timing().election_timeout();
                let in_touch = holds() || self.pre_vote(false, |_| true, timeout).await || holds();
                self.links.muted.store(!in_touch, Ordering::Relaxed);
                tokio::select! {
                    biased;
                    () = self.heartbeat_wanted.notified() => {}
                    () = self.lapsed(term, || Duration::ZERO) => {}
                    () = sleep(HEARTBEAT) => {}
                }
            }
            self.links.muted.store(false, Ordering::Relaxed);
        }
    }

    async fn campaign_when_leaderless(&self) {
        let (mut campaign, mut refusals) = (CAMPAIGN, 0);
        loop {
            let released = self.lease.released.notified();
            let gone = self.leader_is_gone().await;
            if !self.lease.silence_left(gone).is_zero() {
                let promised = self.lease.silence_left(true);
                let wait = if promised.is_zero() {
                    PULSE / 2
                } else {
                    promised
                };
                let _ = timeout(wait, released).await;
                (campaign, refusals) = (CAMPAIGN, 0);
                continue;
            }
            let round_trip = self.lease.asked().round_trip();
            let jitter =
                Duration::from_millis(self.links.mesh.random() % (STAGGER.as_millis() as u64 / 4));
            sleep(STAGGER.max(round_trip) * self.lease.turn(self.links.seat) + jitter).await;
            let may_stand = || {
                !self.is_leaving()
                    && !self.links.is_silent()
                    && self.would_elect(self.last_entry(), gone)
            };
            let pause = PAUSES.pause_after(refusals + 1);
            let patience = PRE_VOTE_TIMEOUT + 2 * round_trip + 4 * pause;
            // Nothing may be awaited between the last check and the trigger: a promise could come in between.
            if may_stand()
                && self.pre_vote(gone, |willing| willing, patience).await
                && may_stand()
                && self.lease.open_ballot().is_some()
            {
                // An earlier campaign may just have been won. openraft then ignores this one.
                let _ = self.raft.trigger().elect().await;
                sleep(campaign.next_pause() + 2 * round_trip).await;
            } else {
                sleep(pause).await;
                refusals += 1;
            }
        }
    }

    /// Whether the leader, whose promise has run out, is known to have stopped leading.
    ///
    /// A wrong guess, as over a broken link, unseats nobody: the others still have their promises.
    async fn leader_is_gone(&self) -> bool {
        let is_overdue = self.lease.silence_left(true).is_zero();
        let Some(leader) = self.lease.leader().filter(|_| is_overdue) else {
            return false;
        };
        let pre_vote = |to| PreVote {
            to,
            last: None,
            leader_is_gone: false,
        };
        let answer = self
            .links
            .ask(leader, pre_vote, self.lease.silence_left(false));
        matches!(answer.await, Err(Undelivered::Down | Undelivered::NoActor))
    }

    fn would_elect(&self, last: Option<LogId<Seat>>, leader_is_gone: bool) -> bool {
        self.lease.silence_left(leader_is_gone).is_zero()
            && last >= self.last_entry()
            && self.guard.supports(last)
    }

    fn last_entry(&self) -> Option<LogId<Seat>> {
        self.raft.data_metrics().borrow().last_log
    }

    /// Whether a majority, with this member, gives an answer that `counts`.
    async fn pre_vote(
        &self,
        leader_is_gone: bool,
        counts: fn(bool) -> bool,
        timeout: Duration,
    ) -> bool {
        let last = self.last_entry();
        let ask = |seat| {
            self.links.ask(
                seat,
                |to| PreVote {
                    to,
                    last,
                    leader_is_gone,
                },
                timeout,
            )
        };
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
