//! Probes the other hosts each round, and acts on what their routes make of the answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_topology::HostName;

use super::route::{ROUND, Route, Trouble};
use crate::clock::Time;
use crate::mail::{ActorKey, Envelope, Mail, Outcome, Responder, Undelivered};
use crate::mesh::Mesh;
use crate::view::View;
use crate::wire::{self, Asker, Lane, Packet};

/// Hosts probed in a round. In a larger cluster they take turns, so the cost for a host stays the same.
const MAX_PROBED: usize = 32;
/// A host that is down is probed this often.
const PAUSE_WHILE_DOWN: Duration = Duration::from_secs(1);
/// The longest round trip that can be measured.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
struct Probe {}

impl Mail for Probe {
    const KIND: &'static str = "mesh.probe";
    const PARTNER: bool = true;
    type Reply = ();
}

/// Answers probes from now on, and returns the task that sends this host's.
pub(crate) fn run(mesh: Mesh) -> impl Future<Output = ()> + Send {
    let binding = mesh.serve(ActorKey::HOST, |probe: Envelope<Probe>| {
        probe.reply.send(())
    });
    async move {
        let _binding = binding;
        let (mut views, mut reported) = (mesh.views(), BTreeMap::new());
        loop {
            let view = Arc::clone(&views.borrow_and_update());
            let round = mesh.plan_round(&view);
            mesh.report_changes(&reported, &round.problems);
            reported = round.problems;
            for host in &round.given_up {
                mesh.abandon(host, &[Lane::Control, Lane::Partners, Lane::Bulk]);
                mesh.0.streams.abandon(host);
            }
            for (host, through) in round.probes {
                mesh.probe(host, through);
            }
            // A host alone sets no timer.
            if !view.solo() {
                tokio::time::sleep(ROUND).await;
            } else if views.changed().await.is_err() {
                return;
            }
        }
    }
}

/// What a round has to do. That is done outside the lock, since a link may answer at once.
#[derive(Default)]
struct Round {
    /// To whom, and through which relay.
    probes: Vec<(HostName, Option<HostName>)>,
    given_up: Vec<HostName>,
    problems: BTreeMap<HostName, String>,
}

impl Mesh {
    fn plan_round(&self, view: &View) -> Round {
        let (now, mut round) = (self.clock().now(), Round::default());
        let mut routes = self.0.routes.by_host.lock();
        self.follow_view(&mut routes, view, now);
        let runs = |host: &HostName, route: &Route| view.is_up(host) || route.is_unreachable;
        let relays = self.possible_relays(&routes, now);
        let mut due: Vec<_> = routes
            .iter_mut()
            .filter(|(host, route)| {
                runs(host, route)
                    || route
                        .probed
                        .is_none_or(|last| now >= last + PAUSE_WHILE_DOWN)
            })
            .collect();
        due.sort_by_key(|(_, route)| route.probed);
        for (host, route) in due.into_iter().take(MAX_PROBED) {
            let others: Vec<_> = relays.iter().filter(|relay| *relay != host).collect();
            let through = route.probe(&others, now).into_iter().map(Some);
            let ways = [None].into_iter().chain(through);
            round.probes.extend(ways.map(|way| (host.clone(), way)));
        }
        for (host, route) in routes.iter_mut() {
            if route.gives_up_link(now) {
                round.given_up.push(host.clone());
            }
            if let Some(trouble) = route.trouble(now).filter(|_| runs(host, route)) {
                round.problems.insert(host.clone(), describe(host, trouble));
            }
        }
        self.publish_relays(&routes);
        self.publish_unreachable(&routes);
        round
    }

    fn follow_view(&self, routes: &mut BTreeMap<HostName, Route>, view: &View, now: Time) {
        let contacts = &view.address_book.contacts;
        routes.retain(|host, _| contacts.contains_key(host));
        for host in contacts.keys().filter(|host| *host != self.host()) {
            let route = routes.entry(host.clone()).or_default();
            if route.relay().is_some_and(|relay| !self.is_member(relay)) {
                route.use_link();
            }
            route.follow(view.is_up(host), now);
        }
    }

    /// The members whose links work, nearest first.
    fn possible_relays(&self, routes: &BTreeMap<HostName, Route>, now: Time) -> Vec<HostName> {
        let members = routes.iter().filter(|(host, _)| self.is_member(host));
        let mut relays: Vec<_> = members
            .filter_map(|(host, route)| Some((route.working_link(now)?, host.clone())))
            .collect();
        relays.sort();
        relays.into_iter().map(|(_, host)| host).collect()
    }

    fn publish_relays(&self, routes: &BTreeMap<HostName, Route>) {
        let relays = routes
            .iter()
            .filter_map(|(host, route)| Some((host.clone(), route.relay()?.clone())));
        self.0.routes.relays.store(Arc::new(relays.collect()));
    }

    fn publish_unreachable(&self, routes: &BTreeMap<HostName, Route>) {
        let silent = routes.iter().filter(|(_, route)| route.is_unreachable);
        let new = BTreeSet::from_iter(silent.map(|(host, _)| host.clone()));
        if *self.0.routes.unreachable.borrow() != new {
            self.0.routes.unreachable.send_replace(new);
        }
    }

    fn report_changes(&self, old: &BTreeMap<HostName, String>, new: &BTreeMap<HostName, String>) {
        for host in old.keys().chain(new.keys()) {
            if old.get(host) != new.get(host) {
                self.report(&format!("route to {host}"), new.get(host).cloned());
            }
        }
    }

    fn probe(&self, host: HostName, through: Option<HostName>) {
        let Ok(body) = wire::encode(&Probe {}) else {
            return;
        };
        let (mesh, sent) = (self.clone(), self.clock().now());
        let way = (host.clone(), through.clone());
        let reply = Responder::callback(move |outcome: Outcome<Bytes>| {
            // A host of version 0.1 has no mailbox for probes, and to say so is an answer too.
            if matches!(outcome, Ok(_) | Err(Undelivered::NoActor)) {
                mesh.take_answer(&way.0, way.1.as_ref(), sent);
            }
        });
        let asker = Asker {
            reply,
            timeout: TIMEOUT,
        };
        let packet = Packet::new(Probe::KIND, ActorKey::HOST, body);
        self.send_via(through.as_ref(), &host, Lane::Control, packet, Some(asker));
    }

    fn take_answer(&self, host: &HostName, through: Option<&HostName>, sent: Time) {
        let mut routes = self.0.routes.by_host.lock();
        let Some(route) = routes.get_mut(host) else {
            return;
        };
        let before = route.relay().cloned();
        route.answered(through, sent, self.clock().now());
        let after = route.relay().cloned();
        if before == after {
            return;
        }
        self.publish_relays(&routes);
        drop(routes);
        match &after {
            Some(relay) => tracing::info!("mail for `{host}` goes through `{relay}`"),
            None => tracing::info!("mail for `{host}` takes its own link again"),
        }
        if before.is_none() {
            // Their askers can try again by the relay, within their deadlines. Bulk mail and streams are
            // dearer to send again, and wait until the link is surely dead.
            self.abandon(host, &[Lane::Small, Lane::Plentiful]);
        }
    }

    fn abandon(&self, host: &HostName, lanes: &[Lane]) {
        if let Some(cluster) = self.cluster() {
            lanes
                .iter()
                .for_each(|lane| cluster.links.abandon(host, *lane));
        }
    }
}

fn describe(host: &HostName, trouble: Trouble<'_>) -> String {
    match trouble {
        Trouble::Relayed(relay) => {
            format!("the link to `{host}` is broken, so mail for it goes through `{relay}`")
        }
        Trouble::Unreachable => {
            format!("`{host}` does not answer on its link, and no other host relays to it")
        }
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::Topology;

    use super::*;
    use crate::memory::{Network, on_virtual_clock};

    #[test]
    fn a_host_that_is_down_is_probed_once_a_second() {
        on_virtual_clock(async {
            let text = "version: 1
hosts: {a: {api: 127.0.0.1:1, mesh: 127.0.0.1:2}, b: {api: 127.0.0.1:3, mesh: 127.0.0.1:4}}
tree: {rome: {hosts: [a, b]}}";
            let (network, file) = (Network::new(1), Arc::new(Topology::parse(text).unwrap()));
            let [a, b] = ["a", "b"].map(|host| network.start(&host.into(), file.clone()).unwrap());
            for expected in [50, 10] {
                tokio::time::sleep(Duration::from_millis(30_050)).await;
                let probed = || a.0.routes.by_host.lock()[b.host()].probed;
                let mut times = BTreeSet::new();
                for _ in 0..100 {
                    times.insert(probed());
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                assert!(times.len().abs_diff(expected) <= 1, "{times:?}");
                network.crash(b.host());
            }
        });
    }
}
