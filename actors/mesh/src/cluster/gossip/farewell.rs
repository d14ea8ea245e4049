//! Lets a host that stops cleanly count as down at once, so that its partitions move without a wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use chitchat::{ChitchatId, NodeState};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use worldtree_topology::HostName;

use super::ROUND;
use crate::clock::Time;
use crate::mail::{ActorKey, Envelope, Mail};
use crate::mailboxes::Binding;
use crate::mesh::Mesh;

/// The wait for the others to have heard. One that has not finds out from the silence.
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) type Live = BTreeMap<ChitchatId, NodeState>;

/// Ends one start of the sender. A late one therefore does no harm to the next.
#[derive(Debug, Serialize, Deserialize)]
struct Farewell {
    generation: u64,
}

impl Mail for Farewell {
    const KIND: &'static str = "mesh.farewell";
    type Reply = ();
}

/// Ends this host's own gossip, and asks for its generation.
#[derive(Debug, Serialize, Deserialize)]
struct Leave {}

impl Mail for Leave {
    const KIND: &'static str = "mesh.leave";
    type Reply = u64;
}

#[derive(Default)]
pub(super) struct Farewells {
    /// This host has said its own.
    said: AtomicBool,
    /// The generation that each host last ended, and when that was heard.
    heard: watch::Sender<BTreeMap<HostName, (u64, Time)>>,
}

impl Farewells {
    pub fn is_said(&self) -> bool {
        self.said.load(Ordering::Relaxed)
    }

    /// Whether gossip from `host` may be from before its farewell, and so no sign of life.
    pub fn has_just_left(&self, host: &HostName, now: Time) -> bool {
        let heard = self.heard.borrow();
        heard.get(host).is_some_and(|(_, at)| now < *at + ROUND)
    }

    pub fn serve(self: &Arc<Self>, mesh: &Mesh, generation: u64) -> [Binding; 2] {
        let (this, here) = (self.clone(), mesh.host().clone());
        let leave = move |leave: Envelope<Leave>| {
            if leave.from == here {
                this.said.store(true, Ordering::Relaxed);
                leave.reply.send(generation);
            }
        };
        let (this, own) = (self.clone(), mesh.clone());
        let hear = move |Envelope { mail, from, reply }: Envelope<Farewell>| {
            reply.send(());
            if let Some(cluster) = own.cluster()
                && let Some(peer) = cluster.state.lock().peers.get_mut(&from)
            {
                peer.presumed_until = Time::ZERO;
            }
            this.heard.send_modify(|heard| {
                heard.insert(from, (mail.generation, own.clock().now()));
            });
        };
        [
            mesh.serve(ActorKey::HOST, leave),
            mesh.serve(ActorKey::HOST, hear),
        ]
    }

    /// Passes on who chitchat takes for live, without those that have left or cannot be reached, until either end is gone.
    pub async fn sift(
        self: Arc<Self>,
        mut all: watch::Receiver<Live>,
        mut unreachable: watch::Receiver<BTreeSet<HostName>>,
        staying: watch::Sender<Live>,
    ) {
        let mut heard = self.heard.subscribe();
        loop {
            let mut live = all.borrow_and_update().clone();
            for (host, (generation, _)) in &*heard.borrow_and_update() {
                live.retain(|id, _| {
                    (&*id.node_id, id.generation_id) != (host.as_str(), *generation)
                });
            }
            for host in &*unreachable.borrow_and_update() {
                live.retain(|id, _| &*id.node_id != host.as_str());
            }
            staying.send_replace(live);
            tokio::select! {
                biased;
                () = staying.closed() => return,
                changed = all.changed() => if changed.is_err() { return },
                _ = heard.changed() => {}
                Ok(()) = unreachable.changed() => {}
            }
        }
    }
}

impl Mesh {
    /// Tells the other hosts that this one is about to [stop](Mesh::stop).
    pub async fn say_farewell(&self) {
        let leave = self
            .address(self.host(), ActorKey::HOST)
            .ask(Leave {}, TIMEOUT);
        // A host that is alone has no gossip, and nobody to tell.
        let Ok(generation) = leave.await else { return };
        let view = self.view();
        let others = view
            .address_book
            .contacts
            .keys()
            .filter(|host| *host != self.host());
        let tell = |host| {
            self.address(host, ActorKey::HOST)
                .ask(Farewell { generation }, TIMEOUT)
        };
        join_all(others.map(tell)).await;
    }
}
