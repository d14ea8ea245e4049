//! Asks hosts about one leaf, and judges from their answers whether a group can still work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;
use worldtree_topology::HostName;

use super::LocalStore;
use super::gossip::LayoutNotice;
use super::leaf::Leaf;
use super::rpc::Rpc;
use crate::layout::{DesiredLayout, DiskId, Disks, Group, GroupId, Layout, LeafKey, Member};
use crate::raft;
use crate::replica::group_state::Phase;

/// An answer may need a round trip and two commits.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);

/// Just after a start, hosts that are up have not been seen yet. Only after this long does
/// their silence count as absence.
const INTRODUCTIONS: Duration = Duration::from_secs(3);

/// Gives a host the sender's layout and proposal, and asks where it stands.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Survey {
    key: LeafKey,
    layout: Option<Arc<Layout>>,
    proposal: Option<Arc<Layout>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SurveyReply {
    disk: DiskId,
    /// The digest of where its topology puts the leaf.
    #[serde(rename = "wish")]
    desired: u64,
    /// It is deciding on a layout itself, or vetoes the leaf's founding.
    claiming: bool,
    /// It has lost a store to damage, and knows of no leaf.
    #[serde(default)]
    has_amnesia: bool,
    /// The hosts on which it has seen an unused leaf placed, if it can be a witness to its founding.
    placed: Option<BTreeSet<HostName>>,
    /// Its layout, if that is newer than the sender's.
    newer: Option<Arc<Layout>>,
    replicas: Vec<ReplicaReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ReplicaReport {
    group: GroupId,
    pub phase: Phase,
    pub caught_up: bool,
    applied: u64,
    /// The term and index of its last entry, while it knows of no leader.
    #[serde(default)]
    logged: Option<(u64, u64)>,
}

impl Mail for Survey {
    const KIND: &'static str = "store.survey";
    type Reply = SurveyReply;
}

impl Rpc for Survey {
    async fn answer(self, local: Arc<LocalStore>) -> Option<SurveyReply> {
        let leaf = local.leaf(self.key);
        if let Some(layout) = &self.layout {
            leaf.learn(&local, layout).await.ok()?;
        }
        if let Some(proposal) = &self.proposal {
            leaf.prepare(&local, proposal).await.ok()?;
        }
        let replicas = leaf.replicas().into_iter().map(|replica| ReplicaReport {
            group: replica.group().id,
            phase: replica.machine.phase(),
            caught_up: replica.term().is_some() && replica.caught_up.load(Ordering::Relaxed),
            applied: replica
                .consensus
                .get()
                .map_or(0, |consensus| consensus.applied()),
            logged: (replica.term().is_none() && replica.leader().is_none())
                .then(|| raft::log::last(&replica.machine.storage))
                .flatten(),
        });
        Some(SurveyReply {
            disk: local.disk,
            desired: local.desired(self.key).digest(),
            claiming: leaf.claiming.load(Ordering::SeqCst)
                || (!leaf.is_founded() && local.vetoes_founding(self.key)),
            has_amnesia: local.has_amnesia(),
            placed: local.testimony(self.key),
            newer: leaf.layout().filter(|own| {
                self.layout
                    .as_ref()
                    .is_none_or(|theirs| own.supersedes(theirs))
            }),
            replicas: replicas.collect(),
        })
    }
}

/// The answers to one survey, by host.
pub(crate) struct SurveyReplies(BTreeMap<HostName, SurveyReply>);

impl SurveyReplies {
    /// The disks of the hosts that answered and want the same for the leaf.
    pub fn agreeing(&self, desired: &DesiredLayout) -> Disks {
        let digest = desired.digest();
        let agreeing = self.0.iter().filter(|(_, report)| report.desired == digest);
        agreeing
            .map(|(host, report)| (host.clone(), report.disk))
            .collect()
    }

    pub fn disks(&self) -> Disks {
        self.0
            .iter()
            .map(|(host, report)| (host.clone(), report.disk))
            .collect()
    }

    pub fn amnesiacs(&self) -> Vec<HostName> {
        let amnesiacs = self.0.iter().filter(|(_, report)| report.has_amnesia);
        amnesiacs.map(|(host, _)| host.clone()).collect()
    }

    pub(super) fn testimonies(&self) -> Vec<&BTreeSet<HostName>> {
        let placed = self.0.values().filter_map(|report| report.placed.as_ref());
        placed.collect()
    }

    /// Whether any host knows more than `claimant`, or is making a claim of its own.
    pub fn contest(&self, claimant: &HostName) -> bool {
        self.0
            .iter()
            .any(|(host, report)| report.newer.is_some() || (report.claiming && host != claimant))
    }

    pub(super) fn replicas_of(
        &self,
        group: GroupId,
    ) -> impl Iterator<Item = (&HostName, &ReplicaReport)> {
        let all = self
            .0
            .iter()
            .flat_map(|(host, report)| report.replicas.iter().map(move |report| (host, report)));
        all.filter(move |(_, report)| report.group == group)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum GroupHealth {
    /// It works, or will when its hosts are back, or nobody has agreed to give it up.
    Viable,
    /// A majority is gone for good and may be given up. This host has the best of what is left.
    Salvageable(HostName),
    /// Every copy is gone for good, and may be given up.
    Lost,
}

impl LocalStore {
    /// Surveys `hosts`, and learns any newer layout that they have.
    pub fn survey(
        self: &Arc<Self>,
        leaf: &Leaf,
        hosts: BTreeSet<HostName>,
        proposal: Option<&Layout>,
    ) -> BoxFuture<'static, SurveyReplies> {
        let (layout, proposal) = (leaf.layout(), proposal.cloned().map(Arc::new));
        let ask = |host| {
            let survey = Survey {
                key: leaf.key,
                layout: layout.clone(),
                proposal: proposal.clone(),
            };
            self.clone().report_of(host, survey)
        };
        join_all(hosts.into_iter().map(ask))
            .map(|reports| SurveyReplies(reports.into_iter().flatten().collect()))
            .boxed()
    }

    async fn report_of(
        self: Arc<Self>,
        host: HostName,
        survey: Survey,
    ) -> Option<(HostName, SurveyReply)> {
        let report = self.ask(&host, survey, TIMEOUT).await.ok()?;
        self.note_disk(&host, report.disk);
        if let Some(layout) = report.newer.clone() {
            // As mail, because the caller may be cancelled and the learning must not be.
            let _ = self
                .ask(self.mesh.host(), LayoutNotice { layout }, TIMEOUT)
                .await;
        }
        Some((host, report))
    }

    /// Judges by answers given after the group was known, so that a stale disk number condemns nothing.
    ///
    /// No group is given up without the operator's word, not even one that has no copy left: the
    /// disk may only be unmounted, and an empty shard would say that live objects do not exist.
    pub fn condition(&self, key: LeafKey, group: &Group, reports: &SurveyReplies) -> GroupHealth {
        let is_gone = |member: &&Member| match reports.0.get(&member.host) {
            Some(report) => report.disk != member.disk,
            None => self.is_written_off(&member.host) || self.is_excused(key, &member.host),
        };
        let (gone, left): (Vec<_>, Vec<_>) = group.members.iter().partition(is_gone);
        let consented = (self.consent(key)).is_some_and(|given| given.groups.contains(&group.id))
            || gone.iter().any(|member| self.is_written_off(&member.host));
        let all_heard = left
            .iter()
            .all(|member| reports.0.contains_key(&member.host));
        if !consented || !all_heard || left.len() >= group.majority() {
            return GroupHealth::Viable;
        }
        // Raft's own rule for whose log has every committed entry that any of them has.
        let best = (reports.replicas_of(group.id))
            .max_by_key(|(_, report)| (report.logged, report.applied));
        match best {
            Some((host, _)) => GroupHealth::Salvageable(host.clone()),
            None if left.is_empty() => GroupHealth::Lost,
            None => GroupHealth::Viable,
        }
    }

    /// Records in a layout which of its sources the operator has given up, and who is left of them.
    ///
    /// It is called when the layout is decided and again when it is settled, since `recover` may come between.
    pub(super) fn with_salvages(&self, mut layout: Layout) -> Layout {
        let (consent, disks) = (self.consent(layout.key), self.disks());
        let survives = |member: &&Member| {
            self.is_up(&member.host)
                && disks
                    .get(&member.host)
                    .is_none_or(|disk| *disk == member.disk)
                && !consent
                    .iter()
                    .any(|given| given.absent.contains(&member.host))
        };
        for source in layout.sources.clone() {
            let is_given_up = consent
                .iter()
                .any(|given| given.groups.contains(&source.id))
                || source.hosts().any(|host| self.is_written_off(host));
            let survivors = Vec::from_iter(
                source
                    .members
                    .iter()
                    .filter(survives)
                    .map(|member| member.disk),
            );
            if is_given_up && survivors.len() < source.majority() {
                layout.record_salvage(&source, survivors);
            }
        }
        layout
    }

    /// Whether the operator has given up a host that is down and no longer in the topology.
    pub(super) fn is_written_off(&self, host: &HostName) -> bool {
        let topology = &self.mesh.view().topology;
        topology.drops_host(host)
            && topology.host(host).is_none()
            && !self.is_up(host)
            && self.has_met_everyone()
    }

    pub(super) fn has_met_everyone(&self) -> bool {
        self.mesh.clock().now().since(self.started) >= INTRODUCTIONS
    }
}
