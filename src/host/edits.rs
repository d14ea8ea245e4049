//! Takes an edited topology, unless it would lose data that nobody has given up.

use std::sync::Arc;

use futures::future::join_all;
use worldtree_mesh::{EditError, Revision, View};
use worldtree_topology::{Domain, HostName, Topology};

use super::Host;

/// Why an edit is not taken.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(
        "this edit would drop the data stored in {list}; put that back in the tree, or confirm by adding `drop: [{list}]` to the file",
        list = .leaves.join(", ")
    )]
    DropsLeaves { leaves: Vec<String> },
    #[error(
        "this edit removes {hosts} while down, and the data of {leaf} cannot be recovered from the other hosts; \
         start {hosts} to hand it over, or confirm by adding `drop_hosts: [{hosts}]` to the file"
    )]
    StrandsLeaf { hosts: String, leaf: String },
    #[error(
        "this edit keeps none of the hosts that have joined the cluster, so the new ones would start an empty one; \
         add and start a new host first, and remove the old ones with a second edit"
    )]
    ReplacesAllHosts,
    #[error(transparent)]
    NotMade(#[from] EditError),
}

impl Refusal {
    /// Refuses if there is any such leaf.
    pub(crate) fn unless_none<'a>(
        dropped: impl Iterator<Item = &'a Domain>,
    ) -> Result<(), Refusal> {
        let leaves: Vec<_> = dropped.map(|leaf| leaf.name.clone()).collect();
        if leaves.is_empty() {
            Ok(())
        } else {
            Err(Refusal::DropsLeaves { leaves })
        }
    }
}

impl Host {
    /// Makes this the host's file and, if it is an edit, the next revision, whatever that undoes.
    pub(crate) async fn edit(&self, file: Topology) -> Result<Option<Revision>, Refusal> {
        if self.mesh.is_edit(&file) {
            self.review(&self.mesh.view(), &file).await?;
        }
        Ok(self.mesh.reload(Arc::new(file))?)
    }

    /// Refuses an edit of `view` that would lose data.
    pub(super) async fn review(&self, view: &View, new: &Topology) -> Result<(), Refusal> {
        if !self.mesh.keeps_a_known_host(new) {
            return Err(Refusal::ReplacesAllHosts);
        }
        let old = &view.topology;
        let in_use = async |leaf: &'_ Domain| self.store.holds_data(leaf.id).await;
        let dropped: Vec<_> = new.unconfirmed_drops(old).collect();
        let holding = join_all(dropped.iter().map(|leaf| in_use(leaf))).await;
        Refusal::unless_none(
            dropped
                .into_iter()
                .zip(holding)
                .filter_map(|(leaf, holds)| holds.then_some(leaf)),
        )?;

        let is_lost = |name: &HostName| {
            new.host(name).is_none() && !view.is_up(name) && !new.drops_host(name)
        };
        let lost: Vec<_> = old
            .hosts()
            .map(|host| host.name.clone())
            .filter(is_lost)
            .collect();
        match new.stranded_leaves(old, &lost).next() {
            None => Ok(()),
            Some(leaf) => Err(Refusal::StrandsLeaf {
                hosts: lost
                    .iter()
                    .map(HostName::as_str)
                    .collect::<Vec<_>>()
                    .join(", "),
                leaf: leaf.name.clone(),
            }),
        }
    }
}
