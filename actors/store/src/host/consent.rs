//! The operator's word that a leaf may go on without copies that are gone.
//!
//! It names the groups and hosts that are given up, so it covers no later failure. It is never
//! stored: the host that runs `recover` repeats it to the others, and it lapses when that stops.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use worldtree_mesh::Mail;
use worldtree_topology::HostName;

use super::LocalStore;
use super::rpc::Rpc;
use crate::layout::{GroupId, LeafKey};

/// Outlasts several repetitions, so that some may be lost.
const LIFE: Duration = Duration::from_secs(6);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Consent {
    /// The groups that have no majority, and may be replaced by what is left of them.
    pub groups: BTreeSet<GroupId>,
    /// The hosts that need not be heard, while they stay down.
    pub absent: BTreeSet<HostName>,
    /// Where the leaf goes meanwhile. It moves to where the topology says when those hosts are there.
    #[serde(rename = "wish")]
    pub desired: Vec<Vec<HostName>>,
}

/// Gives or renews the consent for one leaf, or takes it back.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SetConsent {
    pub key: LeafKey,
    pub consent: Option<Arc<Consent>>,
}

impl Mail for SetConsent {
    const KIND: &'static str = "store.vouch";
    type Reply = ();
}

impl Rpc for SetConsent {
    async fn answer(self, local: Arc<LocalStore>) -> Option<()> {
        let (leaf, renewal) = (local.leaf(self.key), local.mesh.random());
        *leaf.consent.lock() = self.consent.map(|consent| (renewal, consent));
        leaf.wake();
        local.spawn(async move {
            sleep(LIFE).await;
            if (leaf.consent.lock().take_if(|(last, _)| *last == renewal)).is_some() {
                leaf.wake();
            }
        });
        Some(())
    }
}

impl LocalStore {
    pub(crate) fn consent(&self, key: LeafKey) -> Option<Arc<Consent>> {
        let leaf = self.known_leaf(key)?;
        let consent = leaf.consent.lock();
        consent.as_ref().map(|(_, consent)| consent.clone())
    }

    /// Whether a host is down, and the operator has said to go on without it.
    pub(crate) fn is_excused(&self, key: LeafKey, host: &HostName) -> bool {
        !self.is_up(host) && (self.consent(key)).is_some_and(|given| given.absent.contains(host))
    }

    /// The hosts whose word it takes to decide on a layout without a head.
    pub(crate) fn electorate(&self, key: LeafKey) -> BTreeSet<HostName> {
        let mut hosts = self.everyone();
        hosts.retain(|host| !self.is_excused(key, host));
        hosts
    }

    /// Whether this host keeps a leaf that nobody knows from starting empty.
    pub(super) fn vetoes_founding(&self, key: LeafKey) -> bool {
        self.restoration.is_pending() || (self.has_amnesia() && self.consent(key).is_none())
    }

    /// Whether it has lost a store to damage, and no other host has told it what there was.
    pub(super) fn has_amnesia(&self) -> bool {
        self.was_damaged && self.is_new()
    }
}
