//! Renews the leases of all groups that a host leads, with one message to each peer.
//!
//! A heartbeat through Raft for each of hundreds of groups would keep an idle host busy, and
//! would wait behind the disk. A pulse touches neither: it only prolongs promises that Raft's
//! own messages began.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use worldtree_mesh::Mail;
use worldtree_topology::HostName;

use super::Seat;
use super::lease::{LEASE, Leader};
use super::network::Addressee;
use crate::host::Node;
use crate::host::desk::Request;
use crate::replica::Replica;

/// Several fit into a lease, so some may be lost.
pub(super) const INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pulse {
    leads: Vec<(Addressee, Leader)>,
}

impl Mail for Pulse {
    const KIND: &'static str = "store.pulse";
    /// For each lead, whether the promise to it stands.
    type Reply = Vec<bool>;
}

impl Request for Pulse {
    async fn answer(self, node: Arc<Node>) -> Option<Vec<bool>> {
        let prolong = |(to, leader): &(Addressee, Leader)| {
            Some(to.find(&node)?.consensus.get()?.lease.prolong(*leader))
        };
        Some(
            self.leads
                .iter()
                .map(|lead| prolong(lead).unwrap_or(false))
                .collect(),
        )
    }
}

/// A follower in a group that this host leads, and the term.
type Follower = (Arc<Replica>, Seat, u64);

/// More leads than this would make a pulse bulk mail, which waits behind handovers.
const MAX_LEADS: usize = 400;

pub(crate) async fn run(node: &Arc<Node>) {
    let mut views = node.mesh.views();
    // A host that is alone keeps no timer.
    while views.wait_for(|view| !view.solo()).await.is_ok() {
        sleep(INTERVAL).await;
        let mut followers = BTreeMap::<HostName, Vec<Follower>>::new();
        for replica in node.leaves().iter().flat_map(|leaf| leaf.replicas()) {
            if let Some(consensus) = replica.consensus.get()
                && let Some(term) = consensus.term_led()
                && !consensus.links.muted.load(Ordering::Relaxed)
            {
                for seat in consensus.links.others() {
                    let host = replica.group().members[seat as usize].host.clone();
                    followers
                        .entry(host)
                        .or_default()
                        .push((replica.clone(), seat, term));
                }
            }
        }
        for (host, followers) in followers {
            followers
                .chunks(MAX_LEADS)
                .for_each(|some| node.spawn(send(node.clone(), host.clone(), some.to_vec())));
        }
    }
}

async fn send(node: Arc<Node>, host: HostName, followers: Vec<Follower>) {
    let parts = || {
        followers
            .iter()
            .filter_map(|(replica, seat, term)| Some((replica.consensus.get()?, *seat, *term)))
    };
    let leads = parts().map(|(consensus, seat, term)| {
        (
            consensus.links.addressee(seat),
            (term, consensus.links.seat),
        )
    });
    let (pulse, sent) = (
        Pulse {
            leads: leads.collect(),
        },
        node.mesh.clock().now(),
    );
    let Ok(promises) = node.ask(&host, pulse, LEASE).await else {
        return;
    };
    for ((consensus, seat, term), stands) in parts().zip(promises) {
        if stands {
            consensus.lease.confirm(term, seat as usize, sent);
        } else {
            consensus.heartbeat_wanted.notify_one();
        }
    }
}
