//! What hosts tell each other about themselves, for `status`.

use std::collections::BTreeMap;

use worldtree_topology::{HostName, Topology};

use crate::mesh::Mesh;
use crate::view::Revision;

/// A host's keys and values together. Gossip copies them to every host, in 64 KB messages.
const MAX_ANNOUNCED_BYTES: usize = 32 << 10;

/// One host, as this one last heard of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostStatus {
    pub name: HostName,
    pub up: bool,
    /// An edit removed it, and it may still be handing over.
    pub removed: bool,
    /// It was removed, holds nothing any more, and can be stopped.
    pub retired: bool,
    pub partner: bool,
    /// `None` until it is heard of.
    pub revision: Option<Revision>,
    /// What it passed to [`Mesh::announce`].
    pub values: BTreeMap<String, String>,
}

/// A host has announced too much.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a host announces at most {MAX_ANNOUNCED_BYTES} bytes")]
pub struct NoRoom;

impl Mesh {
    /// Every host, by name, with the removed ones that are still known.
    pub fn hosts(&self) -> Vec<HostStatus> {
        let view = self.view();
        let own = |name: &HostName, partner| HostStatus {
            name: name.clone(),
            up: view.is_up(name),
            removed: false,
            retired: false,
            partner,
            revision: Some(view.revision),
            values: BTreeMap::new(),
        };
        let Some(cluster) = self.cluster() else {
            let mut hosts: Vec<_> = view
                .topology
                .hosts()
                .map(|host| own(&host.name, host.partner))
                .collect();
            hosts.sort_by(|a, b| a.name.cmp(&b.name));
            return hosts;
        };
        let state = cluster.state.lock();
        let describe = |(name, contact): (&HostName, &super::address_book::Contact)| {
            let (revision, retired, values) = match state.peers.get(name) {
                Some(peer) => (peer.revision, peer.retired, &peer.values),
                None => (Some(view.revision), state.retired, &state.announced),
            };
            HostStatus {
                removed: contact.removed.is_some(),
                retired: contact.is_retired(retired),
                revision,
                values: values.clone(),
                ..own(name, contact.partner)
            }
        };
        view.address_book.contacts.iter().map(describe).collect()
    }

    /// Whether `file` names a host that has been part of this cluster. A new host that starts
    /// from a file without one has nobody to ask, and takes itself for a new, empty cluster.
    pub fn keeps_a_known_host(&self, file: &Topology) -> bool {
        let is_kept = |name: &HostName| file.host(name).is_some_and(|host| !host.partner);
        let is_known = |host: &&HostStatus| host.revision.is_some() && !host.partner;
        self.cluster().is_none()
            || self
                .hosts()
                .iter()
                .filter(is_known)
                .any(|host| is_kept(&host.name))
    }

    /// Sets a small value that the other hosts see in [`Mesh::hosts`] within a few seconds.
    /// Partners and a process that plays every host announce nothing.
    pub fn announce(&self, key: &str, value: &str) -> Result<(), NoRoom> {
        let Some(cluster) = self.cluster() else {
            return Ok(());
        };
        let announced = &mut cluster.state.lock().announced;
        let others = announced.iter().filter(|(other, _)| *other != key);
        if others
            .map(|(key, value)| key.len() + value.len())
            .sum::<usize>()
            + key.len()
            + value.len()
            > MAX_ANNOUNCED_BYTES
        {
            return Err(NoRoom);
        }
        announced.insert(key.to_owned(), value.to_owned());
        Ok(())
    }

    /// Says that this removed host has handed everything over. The others forget it once it stops.
    ///
    /// False if it is not removed, or only by an edit of its own that no host that stays has yet.
    pub fn retire(&self) -> bool {
        let Some(cluster) = self.cluster() else {
            return true;
        };
        let mut state = cluster.state.lock();
        let (edition, topology) = (&state.revisions.edition, &state.topology);
        let has_it = |host: &HostName| {
            let peer = state.peers.get(host);
            peer.is_some_and(|peer| peer.revision >= Some(edition.revision))
        };
        let has_spread = edition.author != *self.host()
            || topology
                .hosts()
                .any(|host| !host.partner && has_it(&host.name));
        let retires = has_spread && topology.host(self.host()).is_none();
        if retires {
            state.retired = Some(state.revisions.edition.revision.number);
        }
        retires
    }

    /// What an operator should mend: an edit that lost, a bad certificate, a peer that refuses us.
    pub fn problems(&self) -> Vec<String> {
        let cluster = self.cluster();
        cluster
            .map(|cluster| cluster.state.lock().problems.values().cloned().collect())
            .unwrap_or_default()
    }

    /// Sets or clears the problem about `subject`, and logs it when it changes.
    pub(crate) fn report(&self, subject: &str, problem: Option<String>) {
        if let Some(cluster) = self.cluster() {
            cluster.state.lock().report(subject, problem);
        }
    }
}
