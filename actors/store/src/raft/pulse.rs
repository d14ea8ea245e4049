//! Renews the leases of all groups that a host leads, with one message to each peer.
//!
//! A heartbeat through Raft for each of hundreds of groups would keep an idle host busy, and
//! would wait behind the disk. A pulse touches neither: it only prolongs promises that Raft's
//! own messages began.

use std::collections::BTreeMap;
use std::iter::repeat;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use worldtree_mesh::Mail;
use worldtree_topology::HostName;

use super::Seat;
use super::lease::Leader;
use super::network::Addressee;
use super::timing::{MAX_PROMISE, PULSE, Timing};
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::replica::Replica;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pulse {
    leads: Vec<(Addressee, Leader)>,
    /// One for each lead. Version 0.1 sends none.
    #[serde(default)]
    timings: Vec<Timing>,
}

impl Mail for Pulse {
    const KIND: &'static str = "store.pulse";
    /// For each lead, whether the promise to it stands.
    type Reply = Vec<bool>;
}

impl Rpc for Pulse {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Vec<bool>> {
        let timings = self.timings.into_iter().chain(repeat(Timing::default()));
        let prolong = |((to, leader), timing): ((Addressee, Leader), Timing)| {
            let replica = to.find(&local);
            let consensus = replica.as_ref().and_then(|replica| replica.consensus.get());
            consensus.is_some_and(|consensus| consensus.lease.prolong(leader, timing))
        };
        Some(self.leads.into_iter().zip(timings).map(prolong).collect())
    }
}

/// A follower in a group that this host leads, and the term.
type Follower = (Arc<Replica>, Seat, u64);

/// More leads than this would make a pulse bulk mail, which waits behind handovers.
const MAX_LEADS: usize = 400;

pub(crate) async fn run(local: &Arc<LocalStore>) {
    let mut views = local.mesh.views();
    // A host that is alone keeps no timer.
    while views.wait_for(|view| !view.solo()).await.is_ok() {
        sleep(PULSE).await;
        let mut followers = BTreeMap::<HostName, Vec<Follower>>::new();
        for replica in local.leaves().iter().flat_map(|leaf| leaf.replicas()) {
            if let Some(consensus) = replica.consensus.get()
                && let Some(term) = consensus.term_led()
                && !consensus.links.is_silent()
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
                .for_each(|some| local.spawn(send(local.clone(), host.clone(), some.to_vec())));
        }
    }
}

async fn send(local: Arc<LocalStore>, host: HostName, followers: Vec<Follower>) {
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
    let timings: Vec<Timing> = parts()
        .map(|(consensus, ..)| consensus.lease.timing())
        .collect();
    let (pulse, sent) = (
        Pulse {
            leads: leads.collect(),
            timings: timings.clone(),
        },
        local.mesh.clock().now(),
    );
    let Ok(promises) = local.ask(&host, pulse, 2 * MAX_PROMISE).await else {
        return;
    };
    for (((consensus, seat, term), timing), stands) in parts().zip(timings).zip(promises) {
        if stands {
            consensus.lease.confirm(term, seat, sent, timing);
        } else {
            consensus.heartbeat_wanted.notify_one();
        }
    }
}
