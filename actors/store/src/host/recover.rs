//! Finds the leaves that wait for copies which are gone, and on the operator's word revives them.
//!
//! Nothing here moves data. It works out a [`Consent`] for each such leaf and keeps all hosts told
//! of it, and the leaf's ordinary handover does the rest.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{sleep, timeout};
use worldtree_mesh::{ActorKey, Undelivered};
use worldtree_topology::{DomainId, HostName, Role, Slice};

use super::LocalStore;
use super::consent::{Consent, SetConsent};
use super::survey::{SurveyReplies, TIMEOUT};
use crate::Store;
use crate::layout::{Group, LeafKey};

const LEAVES_AT_ONCE: usize = 64;

/// How often the consent is repeated and the progress looked at.
const ROUND: Duration = Duration::from_millis(500);

/// Time enough to copy tens of millions of rows. A second run goes on from where this one ended.
const PATIENCE: Duration = Duration::from_secs(600);

/// A shard that cannot serve without the operator's word.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    pub role: Role,
    pub leaf: DomainId,
    /// `None` if no host that is up knows the leaf.
    pub slice: Option<Slice>,
    /// The hosts that still have their copy. With none, the shard starts empty.
    pub survivors: Vec<HostName>,
    /// The hosts that run, but have lost their copy.
    pub emptied: Vec<HostName>,
    /// The hosts that are down. What only they hold is given up.
    pub absent: Vec<HostName>,
}

/// Why leaves were not recovered.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecoveryError {
    #[error(
        "host {0} is up but does not take part; it may run an older worldtree, or have a full disk. Mend it or stop it, and try again"
    )]
    Silent(HostName),
    #[error("this host is recovering leaves already; wait until that has ended")]
    Busy,
    #[error(
        "the recovery of {} has not ended after {} minutes; see `status`, and run it again to go on",
        .0.join(", "),
        PATIENCE.as_secs() / 60
    )]
    Unfinished(Vec<String>),
}

/// One leaf's losses, and what it takes to get past them.
struct Case {
    key: LeafKey,
    losses: Vec<Loss>,
    consent: Arc<Consent>,
}

impl Store {
    /// What [`Store::recover`] would give up now. It changes nothing.
    pub async fn losses(&self, leaves: &[DomainId]) -> Result<Vec<Loss>, RecoveryError> {
        let cases = self.0.cases(leaves).await?;
        Ok(cases.into_iter().flat_map(|case| case.losses).collect())
    }

    /// Has these leaves, or with none named all, go on from the best copy left. Those that can serve
    /// are not touched. It returns when they serve, and stops consenting if it is dropped.
    pub async fn recover(&self, leaves: &[DomainId]) -> Result<Vec<Loss>, RecoveryError> {
        let local = &self.0;
        let _only = (local.recovering.try_lock()).map_err(|_| RecoveryError::Busy)?;
        let cases = local.cases(leaves).await?;
        let revive = async |case: &Case| match timeout(PATIENCE, local.revive(case)).await {
            Ok(outcome) => outcome.map(|()| None),
            Err(_) => Ok(Some(local.name_of(case.key))),
        };
        let mut unfinished = BTreeSet::new();
        for outcome in join_all(cases.iter().map(revive)).await {
            unfinished.extend(outcome?);
        }
        if !unfinished.is_empty() {
            return Err(RecoveryError::Unfinished(Vec::from_iter(unfinished)));
        }
        Ok(cases.into_iter().flat_map(|case| case.losses).collect())
    }
}

impl LocalStore {
    async fn cases(self: &Arc<Self>, leaves: &[DomainId]) -> Result<Vec<Case>, RecoveryError> {
        while !self.peers().is_empty() && !self.has_met_everyone() {
            sleep(ROUND / 4).await;
        }
        let mut keys = self.keys();
        keys.retain(|key| leaves.is_empty() || leaves.contains(&key.leaf));
        keys.retain(|key| !self.is_partner() && !self.placement(*key).0.is_empty());
        let examined = stream::iter(keys).map(|key| self.clone().examine(key));
        let cases: Vec<Case> = examined.buffered(LEAVES_AT_ONCE).try_collect().await?;
        Ok(Vec::from_iter(
            cases.into_iter().filter(|case| !case.losses.is_empty()),
        ))
    }

    /// The answers of all hosts concerned that are up, and the names of the others.
    async fn roll_call(
        self: &Arc<Self>,
        key: LeafKey,
    ) -> Result<(SurveyReplies, BTreeSet<HostName>), RecoveryError> {
        let leaf = self.leaf(key);
        loop {
            let (layout, mut hosts) = (leaf.layout(), self.everyone());
            let groups = layout.iter().flat_map(|layout| layout.all_groups());
            hosts.extend(groups.flat_map(Group::hosts).cloned());
            let reports = self.survey(&leaf, hosts.clone(), None).await;
            let answered = reports.disks();
            hosts.retain(|host| !answered.contains_key(host));
            if let Some(silent) = hosts.iter().find(|host| self.is_up(host)) {
                return Err(RecoveryError::Silent(silent.clone()));
            }
            if leaf.layout() == layout {
                return Ok((reports, hosts));
            }
        }
    }

    async fn examine(self: Arc<Self>, key: LeafKey) -> Result<Case, RecoveryError> {
        let (reports, absent) = self.roll_call(key).await?;
        let (disks, leaf) = (reports.disks(), self.leaf(key));
        let layout = leaf.layout().filter(|_| leaf.is_founded());
        let blank = Loss {
            role: key.role,
            leaf: key.leaf,
            slice: None,
            survivors: Vec::new(),
            emptied: Vec::new(),
            absent: Vec::new(),
        };
        let (mut losses, mut groups) = (Vec::new(), BTreeSet::new());
        for group in layout.iter().flat_map(|layout| layout.all_groups()) {
            let mut loss = Loss {
                slice: Some(group.slice),
                ..blank.clone()
            };
            for member in &group.members {
                match disks.get(&member.host) {
                    Some(disk) if *disk == member.disk => &mut loss.survivors,
                    Some(_) => &mut loss.emptied,
                    None => &mut loss.absent,
                }
                .push(member.host.clone());
            }
            if loss.survivors.len() < group.majority() {
                losses.push(loss);
                groups.insert(group.id);
            }
        }
        let emptied = reports.amnesiacs();
        if layout.is_none() && !(absent.is_empty() && emptied.is_empty()) {
            losses.push(Loss {
                emptied,
                absent: absent.iter().cloned().collect(),
                ..blank
            });
        }

        let mut desired = self.placement(key).0;
        for (slice, hosts) in Slice::all(desired.len() as u16).zip(&mut desired) {
            let works = |group: &Group| group.slice == slice && !groups.contains(&group.id);
            if !layout.iter().flat_map(|layout| &layout.groups).any(works) {
                hosts.retain(|host| disks.contains_key(host));
                hosts.extend(disks.keys().take(hosts.is_empty().into()).cloned());
            }
        }
        let consent = Arc::new(Consent {
            groups,
            absent,
            desired,
        });
        Ok(Case {
            key,
            losses,
            consent,
        })
    }

    async fn revive(self: &Arc<Self>, case: &Case) -> Result<(), RecoveryError> {
        let (key, leaf) = (case.key, self.leaf(case.key));
        tracing::warn!(
            leaf = self.name_of(key),
            role = %key.role,
            "recovering from what is left, as the operator has asked"
        );
        loop {
            self.send_consent(key, Some(&case.consent)).await?;
            sleep(ROUND).await;
            // Either the groups have been replaced, or their hosts have come back.
            if leaf.is_founded()
                && leaf.layout().is_some_and(|layout| layout.settled)
                && let Ok(now) = self.clone().examine(key).await
                && now.consent.groups.is_disjoint(&case.consent.groups)
            {
                return self.send_consent(key, None).await;
            }
        }
    }

    async fn send_consent(
        &self,
        key: LeafKey,
        consent: Option<&Arc<Consent>>,
    ) -> Result<(), RecoveryError> {
        let tell = async |host: HostName| {
            let consent = consent.cloned();
            let address = self.mesh.address(&host, ActorKey::HOST);
            match address.ask(SetConsent { key, consent }, TIMEOUT).await {
                Err(error) if error != Undelivered::Down && !error.maybe_handled() => {
                    Err(RecoveryError::Silent(host))
                }
                _ => Ok(()),
            }
        };
        let hosts = self.everyone().into_iter().filter(|host| self.is_up(host));
        join_all(hosts.map(tell)).await.into_iter().collect()
    }

    /// What `status` says of leaves that wait for the operator. One host speaks for each.
    pub(crate) fn awaited_decisions(&self) -> Vec<String> {
        let (disks, mut lost) = (self.disks(), BTreeSet::new());
        let is_lost = |group: &Group| {
            let emptied = group.members.iter().filter(|member| {
                (disks.get(&member.host)).is_some_and(|disk| *disk != member.disk)
            });
            emptied.count() > group.members.len() - group.majority()
        };
        for leaf in self.leaves() {
            if (leaf.layout()).is_some_and(|layout| layout.all_groups().any(is_lost))
                && self
                    .placement(leaf.key)
                    .hosts()
                    .iter()
                    .find(|host| self.is_up(host))
                    == Some(self.mesh.host())
            {
                lost.insert(self.name_of(leaf.key));
            }
        }
        let lost = (!lost.is_empty()).then(|| {
            format!(
                "most or all copies are lost of {}; put the data directories back, or run `worldtree recover` to go on with what is left",
                Vec::from_iter(lost).join(", ")
            )
        });
        let waiting = match self.restoration.is_pending() {
            true => Some("no leaf serves until the snapshot of --restore is in, for which every host must be up"),
            false => self.has_amnesia().then_some("no other host has told this one what its damaged store held; start the others, or run with --restore SNAPSHOT, or run `worldtree recover` to start empty"),
        };
        lost.into_iter().chain(waiting.map(String::from)).collect()
    }
}
