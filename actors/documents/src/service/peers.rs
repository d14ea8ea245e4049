//! The placing side of a trade, and what an operator is shown of both sides.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use worldtree_mesh::{Envelope, Time};
use worldtree_topology::{DomainId, PeerLeaf, Rule, Secondary};

use super::Documents;
use crate::admin::{PeerState, Placement};
use crate::primary::{Event, Primary};
use crate::wire::{Inquiry, Offer, SurveyPeers, at_host};

/// Somebody is watching, and a slow host's part can as well be left out.
const TIMEOUT: Duration = Duration::from_secs(3);
/// A peer asks every second, so what it said before this is forgotten.
const WORD_LASTS: Duration = Duration::from_secs(15);
const MAX_GRANTED_LEAVES: usize = 256;

/// By the name of the peer.
#[derive(Default)]
pub(super) struct Trade {
    pub heard: BTreeMap<String, Time>,
    pub hosted: BTreeMap<String, Vec<Placement>>,
    grants: BTreeMap<String, Vec<(String, u64)>>,
    /// What peers say of our secondaries, by site.
    placed: BTreeMap<(String, DomainId), (Time, Placement)>,
}

/// The secondaries of a site that this peer runs, each with its place in the site's list.
fn at_peer<'a>(
    primary: &'a Primary,
    peer: &'a str,
) -> impl Iterator<Item = (usize, &'a Secondary, &'a PeerLeaf)> {
    let all = primary.server.site().secondaries.iter().enumerate();
    all.filter_map(move |(index, one)| {
        Some((index, one, one.peer.as_ref().filter(|at| at.peer == peer)?))
    })
}

impl Documents {
    fn primaries(&self) -> Vec<Arc<Primary>> {
        let servers = self.servers();
        let own = servers.all().iter().filter(|server| server.is_primary());
        own.filter_map(|server| servers.primary(&server.site().name))
            .collect()
    }

    /// Offers the sites whose primaries are here, and of the peer's words keeps those about them.
    pub(super) fn answer_inquiry(&self, Envelope { mail, from, reply }: Envelope<Inquiry>) {
        let Some((peer, _)) = from.peer() else {
            return reply.decline();
        };
        let (now, mut offers, mut trade) =
            (self.mesh().clock().now(), Vec::new(), self.trade.lock());
        let grant = mail
            .grant
            .iter()
            .take(MAX_GRANTED_LEAVES)
            .map(|(leaf, bytes)| (format!("{leaf:.63}"), *bytes));
        trade.grants.insert(peer.to_owned(), grant.collect());
        trade.heard.insert(peer.to_owned(), now);
        trade.placed.retain(|_, (said, _)| now < *said + WORD_LASTS);
        for primary in self.primaries() {
            let site = primary.server.site();
            for (_, secondary, at) in at_peer(&primary, peer) {
                if let Some(said) = mail
                    .hosted
                    .iter()
                    .find(|said| said.site == site.name && said.leaf == at.leaf)
                {
                    let refusal = said
                        .refusal
                        .as_ref()
                        .map(|refusal| format!("{refusal:.400}"));
                    trade.placed.insert(
                        (site.name.clone(), secondary.leaf),
                        (
                            now,
                            Placement {
                                refusal,
                                ..said.clone()
                            },
                        ),
                    );
                }
                offers.push(Offer {
                    site: site.name.clone(),
                    leaf: at.leaf.clone(),
                    disk: secondary.disk,
                    loaded: secondary.loaded,
                    url: secondary.url.clone(),
                    description: site.description.clone(),
                    marks: site.rules.iter().map(Rule::mark).collect(),
                });
            }
        }
        reply.send(offers);
    }

    /// Makes a document one that audits may pick. Otherwise a peer would choose those, by what it fetches.
    pub fn note_redirect(&self, host: &str, peer: &str, target: &str) {
        let servers = self.servers();
        let Some(primary) = servers
            .named(host)
            .first()
            .and_then(|server| servers.primary(&server.site().name))
        else {
            return;
        };
        let rules = &primary.server.cache.rules;
        if let Ok(document) = rules.document(&rules.site.name, target) {
            at_peer(&primary, peer).for_each(|(index, ..)| {
                primary.tell(Event::Redirected(index, Arc::from(&*document)))
            });
        }
    }

    pub(super) fn hosted_for(&self, peer: &str) -> Vec<Placement> {
        let (mut hosted, servers) = (
            self.trade
                .lock()
                .hosted
                .get(peer)
                .cloned()
                .unwrap_or_default(),
            self.servers(),
        );
        for one in hosted.iter_mut().filter(|one| one.refusal.is_none()) {
            let server = servers.guests.iter().find(|it| {
                it.site().name == one.site && it.leaf() == DomainId::of_guest(&one.leaf)
            });
            one.used = server.map_or(0, |server| server.cache.pool.usage().1);
        }
        hosted
    }

    /// This host's part, in the order of the topology.
    pub(super) fn peer_states(&self) -> Vec<PeerState> {
        let (view, now, primaries) = (
            self.mesh().view(),
            self.mesh().clock().now(),
            self.primaries(),
        );
        let state = |name: &String| {
            let (hosted, trade, mut placed) =
                (self.hosted_for(name), self.trade.lock(), Vec::new());
            let heard = trade.heard.get(name).map(|heard| now.since(*heard));
            for primary in &primaries {
                for (_, secondary, at) in at_peer(primary, name) {
                    let site = primary.server.site().name.clone();
                    let said = trade
                        .placed
                        .get(&(site.clone(), secondary.leaf))
                        .filter(|(said, _)| now < *said + WORD_LASTS);
                    let unasked = || Placement {
                        refusal: Some("the peer has not asked for it".to_owned()),
                        ..Placement::default()
                    };
                    let said = said.map_or_else(unasked, |(_, said)| said.clone());
                    placed.push((
                        Placement {
                            site,
                            leaf: at.leaf.clone(),
                            asked: secondary.disk,
                            ..said
                        },
                        primary.audits_of(secondary.leaf),
                    ));
                }
            }
            let grant = trade
                .grants
                .get(name)
                .filter(|_| heard < Some(WORD_LASTS))
                .cloned()
                .unwrap_or_default();
            PeerState {
                name: name.clone(),
                heard,
                grant,
                hosted,
                placed,
            }
        };
        view.topology
            .peers()
            .iter()
            .map(|peer| state(&peer.name))
            .collect()
    }

    /// Each peer as all hosts that answer know it.
    pub async fn peers(&self) -> Vec<PeerState> {
        let (mesh, mut whole) = (self.mesh(), self.peer_states());
        let others = mesh.hosts().into_iter().filter(|host| {
            host.up && !host.partner && !mesh.view().solo() && host.name != *mesh.host()
        });
        let parts =
            join_all(others.map(|host| at_host(mesh, &host.name).ask(SurveyPeers {}, TIMEOUT)))
                .await;
        for part in parts.into_iter().flatten().flatten() {
            if let Some(peer) = whole.iter_mut().find(|peer| peer.name == part.name) {
                peer.heard = peer.heard.into_iter().chain(part.heard).min();
                peer.grant = std::mem::take(&mut peer.grant).max(part.grant);
                let is_new = |one: &Placement| !peer.hosted.contains(one);
                peer.hosted
                    .extend(Vec::from_iter(part.hosted.into_iter().filter(is_new)));
                peer.placed.extend(part.placed);
            }
        }
        whole
    }
}
