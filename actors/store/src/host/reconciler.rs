//! Moves one leaf towards what the topology says.
//!
//! 1. The head proposes a layout. Its new groups are made, and copy while the old ones serve.
//! 2. Once they have caught up, the head decides on it. Until then it can be given up.
//! 3. Each old group seals itself on hearing of that. Each new one takes over when it has the
//!    last rows of all its sources, so no slot is served twice.
//! 4. When all have taken over, the layout is settled and the old groups are deleted.
//!
//! Every step is recorded before it takes effect and can be repeated, so after a crash whoever
//! leads next goes on from there.
//!
//! For example, london is one group G on `a`, in epoch 4, and an edit moves it to `b`.
//!
//! - G proposes epoch 5, with a new group H on `b` and G as its source. H copies G's rows, and then
//!   the keys that have changed meanwhile. If `b` dies now, G has never stopped serving.
//! - G decides on epoch 5 in its own log, so no later leader of G can decide on another.
//! - G ends its tenure, stores the writes that are queued, and commits its seal. Requests now wait.
//! - H pulls once more, and the answer says that G is sealed. So H has every write that G ever
//!   acknowledged, and G will acknowledge no other. H begins a tenure.
//! - Only when H is seen to have taken over is epoch 5 settled and G deleted. Had `b` lost its disk
//!   before that, G's rows would still be there to start again from.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::timeout;
use worldtree_mesh::{Backoff, Mesh};

use super::leaf::Leaf;
use super::survey::{GroupHealth, SurveyReplies};
use super::{LocalStore, founding, gossip};
use crate::layout::{DesiredLayout, Group, Layout, Member};
use crate::replica::Replica;
use crate::replica::group_state::{Command, Phase};

/// The pauses before an unfinished step is tried again.
const PAUSES: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(640));

/// When a history begins, with enough chance in it that no two begin together.
pub(crate) fn new_origin(mesh: &Mesh) -> u64 {
    (mesh.clock().wall().0 << 16) | (mesh.random() >> 48)
}

enum Next {
    /// Nothing to do until something changes.
    Rest,
    Retry,
}

pub(super) async fn run(local: Arc<LocalStore>, leaf: Arc<Leaf>) {
    let mut pauses = PAUSES;
    loop {
        let reconciler = Reconciler {
            local: &local,
            leaf: &leaf,
            desired: local.desired(leaf.key),
        };
        // Boxed, so that thousands of resting leaves do not each keep room for it.
        if let Next::Rest = Box::pin(reconciler.step()).await {
            leaf.woken.notified().await;
            pauses.reset();
        } else {
            // The chance in it parts two hosts whose claims keep meeting.
            let wait = pauses.next_pause() + Duration::from_millis(local.mesh.random() % 16);
            if timeout(wait, leaf.woken.notified()).await.is_ok() {
                pauses.reset();
            }
        }
    }
}

struct Reconciler<'a> {
    local: &'a Arc<LocalStore>,
    leaf: &'a Arc<Leaf>,
    desired: DesiredLayout,
}

impl Reconciler<'_> {
    async fn step(self) -> Next {
        let layout = self.leaf.layout();
        for replica in self.leaf.replicas() {
            let decided = replica.machine.group_state.borrow().decided.clone();
            if let Some(decided) =
                decided.filter(|new| layout.as_ref().is_some_and(|known| new.supersedes(known)))
            {
                return self.publish(decided).await;
            }
        }
        let Some((layout, head)) = layout
            .as_deref()
            .and_then(|layout| Some((layout, layout.head()?)))
        else {
            return self.found(layout.as_deref()).await;
        };
        if !layout.settled {
            return self.settle(layout).await;
        }
        let replica = self
            .leaf
            .replica(head.id)
            .filter(|replica| replica.leader().is_none());
        if let Some((replica, term)) = replica
            .as_ref()
            .and_then(|replica| Some((replica, replica.term()?)))
        {
            return self.steer(layout, replica, term).await;
        }
        if self.is_founder() && self.is_in_doubt(head) {
            return self.rescue(layout, head).await;
        }
        // A leader whose lease comes back is not woken.
        if replica.is_some() {
            Next::Retry
        } else {
            Next::Rest
        }
    }

    fn is_founder(&self) -> bool {
        self.desired.founder() == Some(self.local.mesh.host())
    }

    fn is_in_doubt(&self, group: &Group) -> bool {
        let (disks, view) = (self.local.disks(), self.local.mesh.view());
        let doubtful = group.members.iter().filter(|member| {
            disks
                .get(&member.host)
                .is_some_and(|disk| *disk != member.disk)
                || self.local.is_excused(self.leaf.key, &member.host)
                || (view.topology.host(&member.host).is_none() && !self.local.is_up(&member.host))
        });
        doubtful.count() > group.members.len() - group.majority()
    }

    async fn publish(&self, layout: Layout) -> Next {
        if self.leaf.learn(self.local, &layout).await.is_ok() {
            gossip::announce(self.local, layout);
        }
        Next::Retry
    }

    /// Gives a leaf its first layout, or its first since it was removed.
    async fn found(&self, removed: Option<&Layout>) -> Next {
        let key = self.leaf.key;
        if removed.is_none() && self.local.note_placement(key, &self.desired).await.is_err() {
            return Next::Retry;
        }
        if !self.is_founder() || !self.local.roles().contains(&key.role) {
            return Next::Rest;
        }
        let base = removed.cloned().unwrap_or_else(|| Layout {
            began_empty: true,
            ..Layout::unfounded(key, new_origin(&self.local.mesh))
        });
        self.claim(removed, |reports| {
            let is_vetoed = self.local.vetoes_founding(key);
            self.plan(&base, reports).filter(|_| !is_vetoed)
        })
        .await
    }

    /// Replaces a head that is gone for good, and so cannot decide on its own successor.
    async fn rescue(&self, layout: &Layout, head: &Group) -> Next {
        self.claim(Some(layout), |reports| {
            let next = self.plan(&layout.far_ahead(self.local.mesh.random()), reports)?;
            let condition = self.local.condition(self.leaf.key, head, reports);
            (condition != GroupHealth::Viable && next.sources.contains(head)).then_some(next)
        })
        .await
    }

    /// Decides on a layout without a head, which takes every host's word that it knows no better.
    /// Only for a leaf that was never used can [`founding`] do without some.
    ///
    /// The flag is raised before asking, and lowered after the layout is stored. So of two hosts
    /// that try at once, at least one sees the other's flag or its layout.
    async fn claim(
        &self,
        known: Option<&Layout>,
        plan: impl FnOnce(&SurveyReplies) -> Option<Layout>,
    ) -> Next {
        let (local, electorate) = (self.local, self.local.electorate(self.leaf.key));
        if !local.may_found(self.leaf.key) {
            return Next::Retry;
        }
        let (hosts, absent): (BTreeSet<_>, _) = electorate
            .iter()
            .cloned()
            .partition(|host| local.is_up(host));
        self.leaf.claiming.store(true, Ordering::SeqCst);
        let reports = local.survey(self.leaf, hosts.clone(), None).await;
        let agreeing = reports.agreeing(&self.desired);
        let all_agree = hosts.iter().all(|host| agreeing.contains_key(host));
        let is_clear = all_agree
            && founding::clears(&reports.testimonies(), &absent, electorate.len())
            && !reports.contest(local.mesh.host())
            && self.leaf.layout().as_deref() == known;
        if let Some(layout) = is_clear.then(|| plan(&reports)).flatten() {
            self.publish(local.with_salvages(layout)).await;
        }
        self.leaf.claiming.store(false, Ordering::SeqCst);
        Next::Retry
    }

    fn plan(&self, base: &Layout, reports: &SurveyReplies) -> Option<Layout> {
        let disks = reports.agreeing(&self.desired);
        base.towards(&self.desired, &disks, || self.local.mesh.random())
    }

    /// The head's part.
    async fn steer(&self, layout: &Layout, head: &Replica, term: u64) -> Next {
        let proposal = head.machine.group_state.borrow().proposal.clone();
        let command = match proposal {
            Some(proposal) => self.judge(layout, proposal).await.map(Command::Decide),
            None if layout.meets(&self.desired, &self.local.disks()) => return Next::Rest,
            None if self.desired.0.is_empty() => match self.may_dissolve().await {
                Some(false) => return Next::Rest,
                known => known.map(|_| Command::Decide(layout.dissolve())),
            },
            None => {
                let disks = self
                    .local
                    .survey(self.leaf, self.desired.hosts(), None)
                    .await
                    .agreeing(&self.desired);
                layout
                    .towards(&self.desired, &disks, || self.local.mesh.random())
                    .map(Command::Propose)
            }
        };
        if let Some(command) = command {
            // Without a majority Raft would never answer.
            let deposed = async {
                match head.consensus.get() {
                    Some(consensus) => consensus.deposed(term).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                outcome = head.commit(term, command) => if outcome.is_ok() { self.leaf.wake() },
                () = deposed => {}
            }
        }
        Next::Retry
    }

    /// Whether a leaf that has left the topology can be deleted, if that is known yet.
    ///
    /// Rows go only by the operator's word, which every host must have. The edit that removed the
    /// leaf may have been made without knowing of them, or may yet lose to another.
    async fn may_dissolve(&self) -> Option<bool> {
        let (local, key, hosts) = (self.local, self.leaf.key, self.local.everyone());
        if hosts.len()
            != local
                .survey(self.leaf, hosts.clone(), None)
                .await
                .agreeing(&self.desired)
                .len()
        {
            return None;
        }
        let keeps = !local.mesh.view().topology.drops_leaf(key.leaf)
            && local
                .clone()
                .pin(key, None)
                .await
                .ok()?
                .iter()
                .any(|(_, shard)| shard.has_rows);
        if keeps && !self.leaf.is_unlisted.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                leaf = local.name_of(key),
                role = %key.role,
                "a leaf with data has left the topology; the data is kept until the leaf is added again or listed under `drop`"
            );
        }
        Some(!keeps)
    }

    /// What to decide about a proposal, if the time has come.
    async fn judge(&self, layout: &Layout, proposal: Layout) -> Option<Layout> {
        let hosts = proposal
            .newcomers()
            .flat_map(Group::hosts)
            .cloned()
            .collect();
        let reports = self.local.survey(self.leaf, hosts, Some(&proposal)).await;
        let disks = reports.disks();
        if !proposal
            .newcomers()
            .all(|group| self.desired.is_met_by(group, &disks))
        {
            return Some(layout.repeat());
        }
        let is_ready = |group: &Group| {
            reports
                .replicas_of(group.id)
                .any(|(_, report)| report.caught_up)
        };
        let all_ready = proposal.newcomers().all(is_ready);
        all_ready.then(|| self.local.with_salvages(proposal))
    }

    /// Makes sure that all concerned have heard of a decided layout, and sees it through.
    async fn settle(&self, layout: &Layout) -> Next {
        if !self.is_founder()
            && self
                .leaf
                .replicas()
                .iter()
                .all(|replica| replica.leader().is_some())
        {
            return Next::Rest;
        }
        let hosts = layout
            .newcomers()
            .chain(&layout.sources)
            .flat_map(Group::hosts)
            .cloned()
            .collect();
        let reports = self.local.survey(self.leaf, hosts, None).await;
        let mut failed = Vec::new();
        for group in layout.newcomers() {
            match self.has_taken_over(group, &reports).await {
                None => return Next::Retry,
                Some(false) => failed.push(group),
                Some(true) => {}
            }
        }
        if failed.is_empty() || layout.sources.is_empty() {
            return self
                .publish(self.local.with_salvages(layout.clone()).settle())
                .await;
        }
        // Settling would delete the sources, which are the best that is left.
        if !self.is_founder() {
            return Next::Retry;
        }
        let (local, host) = (self.local, self.local.mesh.host().clone());
        let member = Member {
            host,
            disk: local.disk,
        };
        let again = layout
            .far_ahead(local.mesh.random())
            .retry(&failed, &member, || local.mesh.random());
        self.claim(Some(layout), |_| Some(again)).await
    }

    /// `None` while it still may. False if it has been given up, and no copy left has all its rows.
    async fn has_taken_over(&self, group: &Group, reports: &SurveyReplies) -> Option<bool> {
        let (key, mut replicas_of) = (self.leaf.key, reports.replicas_of(group.id));
        if replicas_of.any(|(_, report)| report.phase != Phase::Filling) {
            return Some(true);
        }
        match self.local.condition(key, group, reports) {
            GroupHealth::Viable => None,
            GroupHealth::Lost => Some(false),
            GroupHealth::Salvageable(host) => {
                Some(self.local.tail(&host, key, group.id).await?.1 != Phase::Filling)
            }
        }
    }
}
