//! Each round, turns gossip into a view of who is up, and fetches a newer topology from whoever has one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use chitchat::NodeState;
use serde::{Deserialize, Serialize};
use worldtree_topology::HostName;

use super::gossip::{Gossip, ROUND};
use super::revisions::Edition;
use super::{Cluster, GRACE, Peer, State};
use crate::clock::Time;
use crate::mail::{ActorKey, Envelope, Mail, Outcome, Responder};
use crate::mailboxes::Binding;
use crate::mesh::Mesh;
use crate::view::Revision;

/// A gap this long between rounds means that we stood still, so the others' silence proves nothing.
const STALL: Duration = Duration::from_millis(1200);
/// A host on which any actor thread runs nothing for this many rounds (10 s) stops claiming to be up.
const HUNG_ROUNDS: u32 = 25;
/// Hosts greeted in a round, so that many dead ones cost little.
const MAX_GREETINGS: usize = 8;
/// The least time between two fetches of the topology, and how long one may take.
const FETCH_PAUSE: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// A removed host that never said it had handed over is forgotten this long after the edit, once it is down.
const REMOVED_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

const REVISION_KEY: &str = "revision";
const RETIRED_KEY: &str = "retired";
const ANNOUNCED_PREFIX: &str = "announced.";

/// A new revision, from the host on which it was saved.
#[derive(Debug, Serialize, Deserialize)]
struct Offer {
    edition: Edition,
}

impl Mail for Offer {
    const KIND: &'static str = "mesh.offer";
    type Reply = ();
}

/// Asks for a greater revision than `have`.
#[derive(Debug, Serialize, Deserialize)]
struct Fetch {
    have: Revision,
}

impl Mail for Fetch {
    const KIND: &'static str = "mesh.fetch";
    const PARTNER: bool = true;
    const BULK: bool = true;
    type Reply = Option<Edition>;
}

/// Takes the place of gossip to and from partners, who could otherwise speak for other hosts.
#[derive(Debug, Serialize, Deserialize)]
struct Heartbeat {
    revision: Revision,
}

impl Mail for Heartbeat {
    const KIND: &'static str = "mesh.beat";
    const PARTNER: bool = true;
    type Reply = ();
}

pub(super) fn offer<'a>(mesh: &Mesh, hosts: impl Iterator<Item = &'a HostName>, edition: &Edition) {
    let offer = Offer {
        edition: edition.clone(),
    };
    hosts.for_each(|host| mesh.post(host, ActorKey::HOST, &offer, Responder::nobody(), None));
}

fn serve<M: Mail>(mesh: &Mesh, take: fn(&Mesh, &Cluster, Envelope<M>)) -> Binding {
    let own = mesh.clone();
    mesh.serve(ActorKey::HOST, move |envelope| {
        if let Some(cluster) = own.cluster() {
            take(&own, cluster, envelope);
        }
    })
}

/// Binds the mesh's own mailboxes, starts the probes, and returns the task that runs the rounds.
pub(super) fn start(mesh: Mesh) -> impl Future<Output = ()> + Send {
    if let Some(cluster) = mesh.cluster() {
        cluster.tasks.spawn_send(crate::routing::run(mesh.clone()));
    }
    let bindings = [
        serve::<Offer>(&mesh, |mesh, cluster, offer| {
            cluster.adopt(mesh, offer.mail.edition)
        }),
        serve::<Heartbeat>(&mesh, |mesh, cluster, beat| {
            cluster.heard(mesh, &beat.from, Some(beat.mail.revision))
        }),
        serve::<Fetch>(&mesh, |mesh, cluster, fetch| {
            let mut edition = cluster.state.lock().revisions.edition.clone();
            // What the topology said before a partner joined is none of its business.
            if mesh.is_partner(&fetch.from) != Some(false) {
                edition.history.clear();
            }
            fetch
                .reply
                .send((edition.revision > fetch.mail.have).then_some(edition));
        }),
    ];
    async move {
        let _bindings = bindings;
        let Some(cluster) = mesh.cluster() else {
            return;
        };
        // A host alone sets no timer.
        while mesh.views().wait_for(|view| !view.solo()).await.is_ok() {
            match Gossip::start(&mesh).await {
                Ok(gossip) => Rounds::new(&mesh, cluster, gossip).run().await,
                Err(error) => {
                    return mesh.report("gossip", Some(format!("gossip cannot start: {error}")));
                }
            }
        }
    }
}

struct Rounds<'a> {
    mesh: &'a Mesh,
    cluster: &'a Cluster,
    gossip: Gossip,
    count: usize,
    woke: Time,
    next_fetch: Time,
    /// Rounds since every actor thread last had a turn.
    unanswered: Arc<AtomicU32>,
}

impl<'a> Rounds<'a> {
    fn new(mesh: &'a Mesh, cluster: &'a Cluster, gossip: Gossip) -> Self {
        let woke = mesh.clock().now();
        Self {
            mesh,
            cluster,
            gossip,
            count: 0,
            woke,
            next_fetch: woke,
            unanswered: Arc::default(),
        }
    }

    async fn run(mut self) {
        let mut next_round = self.woke;
        while !self.mesh.view().solo() {
            let now = self.mesh.clock().now();
            self.judge(now);
            if now >= next_round {
                next_round = now + ROUND;
                self.round(now).await;
            }
            tokio::select! {
                biased;
                Ok(()) = self.gossip.live.changed() => {}
                () = self.mesh.clock().sleep_until(next_round) => {}
            }
        }
    }

    /// Publishes who is up.
    fn judge(&mut self, now: Time) {
        let mut state = self.cluster.state.lock();
        if now.since(std::mem::replace(&mut self.woke, now)) > STALL {
            let view = self.mesh.view();
            let were_up = state.peers.iter_mut().filter(|(name, _)| view.is_up(name));
            were_up.for_each(|(_, peer)| peer.presumed_until = now + GRACE);
        }
        let live = self.gossip.live.borrow_and_update();
        // Ids sort by generation within a host, so its latest start is the one kept.
        let latest: BTreeMap<&str, &NodeState> =
            live.iter().map(|(id, node)| (&*id.node_id, node)).collect();
        for (name, peer) in &mut state.peers {
            peer.learn(latest.get(name.as_str()).copied());
        }
        drop(live);
        self.forget_removed(&mut state, now);
        state.publish(self.mesh);
    }

    fn forget_removed(&self, state: &mut State, now: Time) {
        let wall = self.mesh.clock().wall();
        let contacts = &state.revisions.edition.address_book.contacts;
        let is_over = |(name, peer): &(&HostName, &Peer)| {
            let Some(contact) = contacts.get(*name).filter(|_| !peer.is_up(now)) else {
                return false;
            };
            contact.removed.is_some_and(|removal| {
                contact.is_retired(peer.retired)
                    || state.topology.drops_host(name)
                    || wall.since(removal.at) > REMOVED_FOR
            })
        };
        let over: Vec<HostName> = state
            .peers
            .iter()
            .filter(is_over)
            .map(|(name, _)| name.clone())
            .collect();
        if !over.is_empty() {
            Arc::make_mut(&mut state.revisions.edition.address_book)
                .contacts
                .retain(|name, _| !over.contains(name));
            state.save(&self.cluster.revision_file);
        }
    }

    async fn round(&mut self, now: Time) {
        self.count += 1;
        self.probe_actor_threads();
        let values = {
            let measured = self.mesh.distances_of_hosts();
            let mut state = self.cluster.state.lock();
            state.share_measurements(self.mesh, measured);
            state.save_if_owed(&self.cluster.revision_file);
            self.reach_out(&state);
            self.catch_up(&state, now);
            state.gossiped_values()
        };
        self.gossip.set(&values).await;
    }

    fn probe_actor_threads(&self) {
        let rounds = self.unanswered.fetch_add(1, Ordering::Relaxed);
        if rounds == 0 {
            let unanswered = Arc::clone(&self.unanswered);
            let turns = self.mesh.0.threads.all_turns();
            self.cluster.tasks.spawn_send(async move {
                turns.await;
                unanswered.store(0, Ordering::Relaxed);
            });
        }
        let hung = rounds >= HUNG_ROUNDS;
        if self.cluster.mute.swap(hung, Ordering::Relaxed) != hung {
            self.mesh.report(
                "actors",
                hung.then(|| {
                    "an actor thread is not running, so this host counts as down".to_owned()
                }),
            );
        }
    }

    /// Contacts the hosts that gossip does not reach.
    fn reach_out(&self, state: &State) {
        let is_partner = |host| self.mesh.is_partner(host) == Some(true);
        let (partners, members): (Vec<_>, Vec<_>) = state
            .peers
            .iter()
            .partition(|(name, _)| is_partner(name) || is_partner(&state.here));
        if !self.cluster.mute.load(Ordering::Relaxed) {
            let beat = Heartbeat {
                revision: state.revisions.edition.revision,
            };
            for (name, _) in partners {
                self.mesh
                    .post(name, ActorKey::HOST, &beat, Responder::nobody(), None);
            }
        }
        let silent: Vec<_> = members.into_iter().filter(|(_, peer)| !peer.live).collect();
        let skipped = self.count * MAX_GREETINGS % silent.len().max(1);
        for (name, _) in silent
            .iter()
            .cycle()
            .skip(skipped)
            .take(silent.len().min(MAX_GREETINGS))
        {
            self.gossip.greet(name);
        }
    }

    /// Fetches from a host that is ahead. Failing that it tries a silent one, which may be
    /// calling us at an address that only its revision has.
    fn catch_up(&mut self, state: &State, now: Time) {
        if now < self.next_fetch {
            return;
        }
        let have = state.revisions.edition.revision;
        let members = state
            .peers
            .iter()
            .filter(|(name, _)| self.mesh.is_partner(name) == Some(false));
        let ahead: Vec<_> = members
            .clone()
            .filter(|(_, peer)| peer.is_up(now) && peer.revision > Some(have))
            .collect();
        let silent = members.filter(|(_, peer)| !peer.is_up(now) || peer.revision.is_none());
        let sources = if ahead.is_empty() {
            silent.collect()
        } else {
            ahead
        };
        let Some((source, _)) = sources.get(self.mesh.random() as usize % sources.len().max(1))
        else {
            return;
        };
        self.next_fetch = now + FETCH_PAUSE;
        let mesh = self.mesh.clone();
        let reply = Responder::callback(move |outcome: Outcome<Option<Edition>>| {
            if let (Ok(Some(edition)), Some(cluster)) = (outcome, mesh.cluster()) {
                cluster.adopt(&mesh, edition);
            }
        });
        self.mesh.post(
            source,
            ActorKey::HOST,
            &Fetch { have },
            reply,
            Some(FETCH_TIMEOUT),
        );
    }
}

impl State {
    fn gossiped_values(&self) -> Vec<(String, String)> {
        let Revision {
            number,
            rank,
            digest,
        } = self.revisions.edition.revision;
        let revision = (REVISION_KEY.to_owned(), format!("{number} {rank} {digest}"));
        let retired = self
            .retired
            .map(|number| (RETIRED_KEY.to_owned(), number.to_string()));
        let announced = self
            .announced
            .iter()
            .map(|(key, value)| (format!("{ANNOUNCED_PREFIX}{key}"), value.clone()));
        announced.chain(retired).chain([revision]).collect()
    }
}

impl Peer {
    /// Takes in what gossip says of a live host. Of a dead one the last word is kept.
    fn learn(&mut self, node: Option<&NodeState>) {
        self.live = node.is_some();
        let Some(node) = node else { return };
        self.familiar = true;
        let mut numbers = node
            .get(REVISION_KEY)
            .unwrap_or_default()
            .split(' ')
            .map(str::parse);
        if let (Some(Ok(number)), Some(Ok(rank)), Some(Ok(digest))) =
            (numbers.next(), numbers.next(), numbers.next())
        {
            self.revision = Some(Revision {
                number,
                rank,
                digest,
            });
        }
        self.retired = node.get(RETIRED_KEY).and_then(|number| number.parse().ok());
        let announced = node
            .key_values()
            .filter_map(|(key, value)| Some((key.strip_prefix(ANNOUNCED_PREFIX)?, value)));
        self.values = announced
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .collect();
    }
}
