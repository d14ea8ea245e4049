//! Decides whether a new leaf can be founded while some hosts are down.
//!
//! A host that is down may hold the leaf only if some revision of the topology has placed it there.
//! So every host records where it has seen each leaf placed before that was founded, and a founder
//! needs at least half of the hosts as *witnesses*, each of which has recorded its own placement.
//! A later founder then meets one of them, and learns whom it must wait for.
//!
//! Two halves of a cut cluster have no witness in common, so an edit on each side can found the same
//! leaf twice. No rule prevents that and still lets either of two hosts go on without the other.
//! The younger history is then merged into the older: see [`superseded`](super::superseded).

use std::collections::BTreeSet;

use worldtree_topology::HostName;

use super::LocalStore;
use crate::disk::{Durability, Op, Table};
use crate::layout::{DesiredLayout, LeafKey};
use crate::rows::Span;
use crate::{StoreError, record};

/// In [`Table::Host`]: this disk has once known every layout that the cluster had.
const INFORMED: &[u8] = b"informed";

/// The keys in [`Table::Host`] of the hosts that a leaf has been placed on. Each ends with the name.
fn placements(key: LeafKey) -> Span {
    let with = |end: &[u8]| [b"placed/", &key.to_bytes()[..], end].concat().into();
    Span {
        from: with(b"/"),
        to: Some(with(b"0")),
    }
}

impl LocalStore {
    /// To an empty or new host, which is not, every name looks unused.
    pub(super) fn is_informed(&self) -> bool {
        let mark = |read_view: crate::disk::ReadView| read_view.get(Table::Host, INFORMED);
        matches!(self.engine.read_view().and_then(mark), Ok(Some(_)))
    }

    pub(super) async fn mark_informed(&self) {
        if !self.is_informed() {
            let mark = Op::record(Table::Host, INFORMED, &());
            // If this fails, the host only stays no witness.
            let _ = self.engine.commit(vec![mark], Durability::Synced).await;
        }
    }

    fn placed(&self, key: LeafKey) -> Result<BTreeSet<HostName>, StoreError> {
        let read_view = self.engine.read_view()?;
        let rows = read_view
            .page(Table::Host, &placements(key), usize::MAX)?
            .rows;
        rows.iter().map(|(_, host)| record::decode(host)).collect()
    }

    /// Records where the topology places a leaf that is not known to be founded.
    pub(super) async fn note_placement(
        &self,
        key: LeafKey,
        desired: &DesiredLayout,
    ) -> Result<(), StoreError> {
        let (placed, prefix) = (self.placed(key)?, placements(key).from);
        let note = |host: &HostName| {
            let key = [&prefix[..], host.as_str().as_bytes()].concat();
            Op::record(Table::Host, key, host)
        };
        let ops: Vec<Op> = desired.hosts().difference(&placed).map(note).collect();
        if ops.is_empty() || self.mesh.view().solo() {
            return Ok(());
        }
        self.engine.commit(ops, Durability::Synced).await
    }

    /// A cluster that has no leaf yet waits for all its hosts, since one may have a snapshot to restore.
    fn can_witness(&self, key: LeafKey) -> bool {
        let layout = self.known_leaf(key).and_then(|leaf| leaf.layout());
        layout.is_none() && self.is_informed() && !self.is_new()
    }

    /// Every host on which this one has seen the leaf placed, if it can be a witness.
    pub(super) fn testimony(&self, key: LeafKey) -> Option<BTreeSet<HostName>> {
        let placed = self.can_witness(key).then(|| self.placed(key).ok())??;
        self.desired(key)
            .hosts()
            .is_subset(&placed)
            .then_some(placed)
    }

    /// Whether the hosts that are down may turn out not to be needed, as far as this one knows.
    pub(super) fn may_found(&self, key: LeafKey) -> bool {
        let hosts = self.electorate(key);
        let up = hosts.iter().filter(|host| self.is_up(host)).count();
        let are_up = |placed: BTreeSet<HostName>| {
            let concerned = &placed | &self.desired(key).hosts();
            concerned.intersection(&hosts).all(|host| self.is_up(host))
        };
        up == hosts.len()
            || (2 * up >= hosts.len()
                && self.can_witness(key)
                && self.placed(key).is_ok_and(are_up))
    }
}

/// Whether these testimonies show that none of the `absent` among so many `hosts` holds the leaf.
pub(super) fn clears(
    testimonies: &[&BTreeSet<HostName>],
    absent: &BTreeSet<HostName>,
    hosts: usize,
) -> bool {
    absent.is_empty()
        || (2 * testimonies.len() >= hosts
            && testimonies.iter().all(|placed| placed.is_disjoint(absent)))
}

#[cfg(test)]
mod tests {
    use worldtree_topology::{DomainId, Role};

    use super::*;

    /// A version that missed these records could found a leaf that a host which is down holds.
    #[test]
    fn placements_are_looked_for_where_they_have_been_stored() {
        let span = placements(LeafKey {
            role: Role::Registry,
            leaf: DomainId(7),
        });
        assert!(span.contains(b"placed/\0\0\0\0\0\0\0\x07registry/alpha"));
        assert!(!span.contains(b"placed/\0\0\0\0\0\0\0\x07directory/alpha"));
        assert_eq!(
            record::decode(b"\x01\xa5alpha"),
            Ok(HostName::from("alpha"))
        );
    }
}
