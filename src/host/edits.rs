//! Takes an edited topology, unless it would lose data that nobody has given up.

use std::io;
use std::sync::Arc;

use futures::future::join_all;
use worldtree_mesh::Revision;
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
    #[error("cannot store the new revision: {0}")]
    NotStored(#[from] io::Error),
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
    /// Takes this host's file as it was just saved. Gives the cluster's next revision, if it is an edit.
    pub(crate) async fn edit(&self, file: Topology) -> Result<Option<Revision>, Refusal> {
        if self.mesh.is_edit(&file) {
            self.review(&file).await?;
        }
        Ok(self.mesh.reload(Arc::new(file))?)
    }

    async fn review(&self, new: &Topology) -> Result<(), Refusal> {
        if !self.mesh.keeps_a_known_host(new) {
            return Err(Refusal::ReplacesAllHosts);
        }
        let view = self.mesh.view();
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
