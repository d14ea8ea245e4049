//! Finds the host that serves a slot.

use std::time::Duration;

use tokio::time::sleep;
use worldtree_mesh::{Backoff, Undelivered};
use worldtree_topology::{HostName, Slice, Slot};

use super::LocalStore;
use super::leaf::Leaf;
use crate::layout::{Group, LeafKey};

/// The pauses after no host took the mail.
const PAUSES: Backoff = Backoff::new(Duration::from_millis(4), Duration::from_millis(64));

impl LocalStore {
    /// Calls `send` for one likely host after another, until one takes the mail or time is up.
    pub async fn route<T, F: Future<Output = Result<T, Undelivered>>>(
        &self,
        key: LeafKey,
        slot: Slot,
        timeout: Duration,
        mut send: impl FnMut(HostName, Slice, Duration) -> F,
    ) -> Result<T, Undelivered> {
        let clock = self.mesh.clock();
        let (deadline, mut pauses) = (clock.now() + timeout, PAUSES);
        let left = || {
            Some(deadline.since(clock.now()))
                .filter(|left| !left.is_zero())
                .ok_or(Undelivered::NoActor)
        };
        loop {
            let leaf = self.known_leaf(key);
            if let Some(slice) = leaf.as_ref().and_then(|leaf| served_here(leaf, slot)) {
                match send(self.mesh.host().clone(), slice, left()?).await {
                    Err(Undelivered::NoActor) => {}
                    outcome => return outcome,
                }
            } else if let Some(leaf) = &leaf {
                for (host, slice) in self.candidates(leaf, slot) {
                    let outcome = send(host.clone(), slice, left()?).await;
                    note(leaf, slice, host, outcome.is_ok());
                    if !matches!(outcome, Err(Undelivered::NoActor | Undelivered::Down)) {
                        return outcome;
                    }
                }
            }
            if !self.may_soon_serve(key, leaf.as_deref(), slot) {
                return Err(Undelivered::Down);
            }
            sleep(pauses.next_pause().min(left()?)).await;
        }
    }

    /// The hosts that may serve `slot`, the likeliest first.
    fn candidates(&self, leaf: &Leaf, slot: Slot) -> Vec<(HostName, Slice)> {
        let mut candidates = Vec::new();
        for group in leaf.layout().iter().flat_map(|layout| layout.keepers(slot)) {
            let followed = leaf
                .replica(group.id)
                .and_then(|replica| replica.leader().cloned());
            let likeliest = followed.or_else(|| leaf.hints.lock().get(&group.slice).cloned());
            let first = candidates.len();
            let hosts = group.hosts().filter(|host| self.is_up(host));
            candidates.extend(hosts.map(|host| (host.clone(), group.slice)));
            candidates[first..].sort_by_key(|(host, _)| Some(host) != likeliest.as_ref());
        }
        candidates
    }

    fn may_soon_serve(&self, key: LeafKey, leaf: Option<&Leaf>, slot: Slot) -> bool {
        let has_majority = |group: &Group| {
            group.hosts().filter(|host| self.is_up(host)).count() >= group.majority()
        };
        match leaf
            .and_then(Leaf::layout)
            .filter(|layout| layout.head().is_some())
        {
            _ if *self.stopped.borrow() => false,
            Some(layout) => layout.keepers(slot).any(has_majority),
            None => {
                let can_be_founded = !self.vetoes_founding(key) && self.may_found(key);
                can_be_founded && !self.is_partner() && !self.desired(key).0.is_empty()
            }
        }
    }
}

fn served_here(leaf: &Leaf, slot: Slot) -> Option<Slice> {
    let tenures = leaf.tenures.borrow();
    let tenure = tenures
        .iter()
        .find(|tenure| tenure.shard().slice.contains(slot) && tenure.is_valid());
    tenure.map(|tenure| tenure.shard().slice)
}

fn note(leaf: &Leaf, slice: Slice, host: HostName, answered: bool) {
    let mut hints = leaf.hints.lock();
    if answered {
        hints.insert(slice, host);
    } else if hints.get(&slice) == Some(&host) {
        hints.remove(&slice);
    }
}
