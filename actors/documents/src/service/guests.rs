//! The granting side of a trade: finds out which sites a peer wants here, and shares its grant among them.
//!
//! Nothing that a peer says is stored or spread. Each host with a granted leaf asks by itself, and takes
//! of the answer what its own topology allows. So either side ends a trade by editing its own file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::join_all;
use worldtree_mesh::{Time, View};
use worldtree_topology::{Domain, DomainId, HostName, Peer, Secondary, Site};

use super::Documents;
use super::plan::Plan;
use crate::admin::Placement;
use crate::server::Names;
use crate::wire::{Inquiry, Offer, at_host, host_of};

const ASK_EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);
/// A host that has not answered for this long sends no clients either, so its sites go.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
/// What is read of one answer.
const MAX_OFFERS: usize = 1024;
const MAX_DESCRIPTION_BYTES: usize = 256 << 10;
/// The replicas that all of a peer's sites keep in memory at one leaf.
const MAX_LOADED: u64 = 20_000;

pub(super) type Offers = BTreeMap<HostName, Vec<Offer>>;

/// Nobody gets more than it asks for, and what the modest leave goes to the others in equal parts.
fn share_out(mut total: u64, asked: &[u64]) -> Vec<u64> {
    let (mut shares, mut order) = (vec![0; asked.len()], Vec::from_iter(0..asked.len()));
    order.sort_by_key(|index| asked[*index]);
    for (done, index) in order.into_iter().enumerate() {
        shares[index] = asked[index].min(total / (asked.len() - done) as u64);
        total -= shares[index];
    }
    shares
}

fn granted_here<'a>(
    view: &'a View,
    here: &'a HostName,
    peer: &'a Peer,
) -> impl Iterator<Item = (&'a Domain, u64)> {
    let is_ours = view.topology.host(here).is_some_and(|host| !host.partner);
    let own = peer
        .grant
        .iter()
        .filter(move |(leaf, _)| is_ours && host_of(view, here, *leaf).as_ref() == Some(here));
    own.filter_map(|(leaf, bytes)| Some((view.topology.domain(*leaf)?, *bytes)))
}

/// The site, and the name in its `url`. `taken` has the names that this leaf already serves.
fn admit(
    peer: &Peer,
    offer: &Offer,
    taken: &mut BTreeSet<String>,
) -> Result<(Site, Option<String>), String> {
    let in_url = offer.url.as_deref().map(|url| {
        url::Url::parse(url)
            .ok()
            .and_then(|url| Some(url.domain()?.trim_end_matches('.').to_owned()))
    });
    let in_url = in_url
        .map(|name| name.ok_or("its `url` needs a name, and no address"))
        .transpose()?;
    let names = BTreeSet::from_iter(in_url.iter().chain([&offer.site]).cloned());
    if let Some(name) = names.iter().find(|name| !peer.sites.contains(name)) {
        return Err(format!(
            "the name {name:.253} is not among the granted `sites`"
        ));
    }
    if let Some(name) = names.intersection(taken).next() {
        return Err(format!(
            "the name {name} is in use for another of its sites"
        ));
    }
    if offer.description.len() > MAX_DESCRIPTION_BYTES {
        return Err(format!(
            "its rules take more than {} KiB",
            MAX_DESCRIPTION_BYTES >> 10
        ));
    }
    let mut site = Site::of_peer(&offer.site, &offer.description)
        .map_err(|error| format!("its keys cannot be read here: {:.200}", error.to_string()))?;
    site.rules
        .iter_mut()
        .zip(&offer.marks)
        .for_each(|(rule, mark)| rule.told_mark = *mark);
    taken.extend(names);
    Ok((site, in_url))
}

fn placement(offer: &Offer, outcome: Result<u64, String>) -> Placement {
    Placement {
        site: format!("{:.253}", offer.site),
        leaf: format!("{:.63}", offer.leaf),
        asked: offer.disk,
        used: 0,
        quota: *outcome.as_ref().unwrap_or(&0),
        refusal: outcome.err(),
    }
}

/// What comes of a peer's offers at this host.
fn settle(
    view: &View,
    here: &HostName,
    peer: &Peer,
    offers: &[(&HostName, &Offer)],
) -> (Vec<Plan>, Vec<Placement>) {
    let (mut plans, mut placements) = (Vec::new(), Vec::new());
    for (leaf, grant) in granted_here(view, here, peer) {
        let (mut taken, mut admitted) = (BTreeSet::new(), Vec::new());
        for (owner, offer) in offers.iter().filter(|(_, offer)| offer.leaf == leaf.name) {
            match admit(peer, offer, &mut taken) {
                Ok(site) => admitted.push((*owner, *offer, site)),
                Err(refusal) => placements.push(placement(offer, Err(refusal))),
            }
        }
        let shares = |total, asked: fn(&Offer) -> u64| {
            share_out(
                total,
                &Vec::from_iter(admitted.iter().map(|(_, offer, _)| asked(offer))),
            )
        };
        let quotas = std::iter::zip(
            shares(grant, |offer| offer.disk),
            shares(MAX_LOADED, |offer| offer.loaded as u64),
        );
        for ((owner, offer, (mut site, in_url)), (disk, loaded)) in admitted.into_iter().zip(quotas)
        {
            let (id, loaded) = (DomainId::of_guest(&leaf.name), loaded.max(1) as usize);
            site.secondaries = vec![Secondary {
                leaf: id,
                peer: None,
                disk,
                loaded,
                url: None,
                standby: false,
            }];
            let names = Names {
                leaf: leaf.name.clone(),
                path: leaf.path.clone(),
                own: Vec::from_iter(in_url),
            };
            plans.push(Plan::of_guest(site, names, owner.clone()));
            placements.push(placement(offer, Ok(disk)));
        }
    }
    let is_granted = |offer: &Offer| {
        peer.grant
            .iter()
            .any(|(leaf, _)| *leaf == DomainId::of_leaf(&offer.leaf))
    };
    let strays = offers.iter().filter(|(_, offer)| !is_granted(offer));
    placements.extend(
        strays
            .map(|(_, offer)| placement(offer, Err("nothing is granted at that leaf".to_owned()))),
    );
    (plans, placements)
}

impl Documents {
    pub(super) fn plans_for_guests(&self, view: &View) -> Vec<Plan> {
        let (offers, mut plans, mut hosted) =
            (self.offers.borrow().clone(), Vec::new(), BTreeMap::new());
        for peer in view.topology.peers() {
            let hosts = peer.mesh.iter().filter_map(|address| {
                offers.get_key_value(&HostName::of_peer(&peer.name, address))
            });
            let offers = Vec::from_iter(
                hosts.flat_map(|(host, offers)| offers.iter().map(move |offer| (host, offer))),
            );
            let (own, placements) = settle(view, self.mesh().host(), peer, &offers);
            plans.extend(own);
            hosted.insert(peer.name.clone(), placements);
        }
        self.trade.lock().hosted = hosted;
        plans
    }

    /// Sets no timer while this host grants nothing.
    pub(super) async fn keep_inquiring(self) {
        let (mesh, mut answered) = (self.mesh(), BTreeMap::<HostName, Time>::new());
        let mut views = mesh.views();
        loop {
            let view = views.borrow_and_update().clone();
            let peers = view
                .topology
                .peers()
                .iter()
                .filter(|peer| granted_here(&view, mesh.host(), peer).next().is_some());
            let hosts = Vec::from_iter(peers.flat_map(|peer| {
                peer.mesh
                    .iter()
                    .map(move |address| (peer, HostName::of_peer(&peer.name, address)))
            }));
            let answers = join_all(
                hosts
                    .iter()
                    .map(|(peer, host)| self.inquire(&view, peer, host)),
            )
            .await;
            let now = mesh.clock().now();
            answered.extend(
                hosts
                    .iter()
                    .zip(answers)
                    .filter(|(_, has)| *has)
                    .map(|((_, host), _)| (host.clone(), now)),
            );
            answered.retain(|host, last| {
                now < *last + GIVE_UP_AFTER && hosts.iter().any(|(_, asked)| asked == host)
            });
            self.offers.send_if_modified(|offers| {
                offers
                    .extract_if(.., |host, _| !answered.contains_key(host))
                    .count()
                    > 0
            });
            if !hosts.is_empty() {
                tokio::time::sleep(ASK_EVERY).await;
            } else if views.changed().await.is_err() {
                return;
            }
        }
    }

    /// Returns whether it has answered.
    async fn inquire(&self, view: &View, peer: &Peer, host: &HostName) -> bool {
        let named = |(leaf, bytes): &(DomainId, u64)| {
            Some((view.topology.domain(*leaf)?.name.clone(), *bytes))
        };
        let inquiry = Inquiry {
            grant: peer.grant.iter().filter_map(named).collect(),
            hosted: self.hosted_for(&peer.name),
        };
        let Ok(mut new) = at_host(self.mesh(), host).ask(inquiry, TIMEOUT).await else {
            return false;
        };
        new.truncate(MAX_OFFERS);
        self.trade
            .lock()
            .heard
            .insert(peer.name.clone(), self.mesh().clock().now());
        self.offers.send_if_modified(|offers| {
            offers.get(host) != Some(&new) && {
                offers.insert(host.clone(), new);
                true
            }
        });
        true
    }
}

#[cfg(test)]
mod tests {
    use worldtree_mesh::{Clock, Mesh};
    use worldtree_topology::Topology;

    use super::*;

    #[test]
    fn a_grant_is_shared_fairly_and_never_exceeded() {
        assert_eq!(share_out(100, &[10, u64::MAX, 60]), [10, 45, 45]);
        assert_eq!(share_out(100, &[10, 20]), [10, 20]);
        assert_eq!(share_out(2, &[5, 5, 5]).iter().sum::<u64>(), 2);
    }

    #[test]
    fn an_offer_takes_no_name_and_names_no_source_of_ours() {
        let sites = ["www.test", "cdn.test"].map(str::to_owned).into();
        let peer = Peer {
            name: "friend".into(),
            mesh: Vec::new(),
            ca: "ca".into(),
            grant: Vec::new(),
            sites,
        };
        let admitted = |site: &str, url: &str, description: &str| {
            let offer = Offer {
                site: site.into(),
                leaf: "paris".into(),
                disk: 1,
                loaded: 1,
                url: Some(url.into()),
                description: description.into(),
                marks: Vec::new(),
            };
            admit(&peer, &offer, &mut BTreeSet::new()).map(|(site, _)| site)
        };
        let greedy = r#"{"root": "/etc", "primary": "paris", "tls": "auto", "secondaries": {"paris": {"standby": true}},
            "rules": [{"path": "/a/*", "origin": "http://127.0.0.1:7400"}]}"#;
        let site = format!(
            "{:?}",
            admitted("www.test", "https://cdn.test", greedy).unwrap()
        );
        assert!(
            !["/etc", "7400", "standby", "auto_tls: true"]
                .iter()
                .any(|part| site.contains(part)),
            "{site}"
        );
        let padded = |bytes: usize| {
            format!("{:1$}", r#"{"root": "x"}"#, bytes.min(60_000))
                + &" ".repeat(bytes.saturating_sub(60_000))
        };
        assert!(admitted("www.test", "https://cdn.test", &padded(256 << 10)).is_ok());
        for (site, url, description, cause) in [
            (
                "bank.test",
                "https://cdn.test",
                greedy,
                "bank.test is not among",
            ),
            ("../www.test", "https://cdn.test", greedy, "is not among"),
            (
                "www.test",
                "https://bank.test",
                greedy,
                "bank.test is not among",
            ),
            ("www.test", "http://192.0.2.1", greedy, "needs a name"),
            (
                "www.test",
                "https://cdn.test",
                r#"{"root": "x", "rate": "0/s"}"#,
                "cannot be read",
            ),
            (
                "www.test",
                "https://cdn.test",
                &padded((256 << 10) + 1),
                "256 KiB",
            ),
        ] {
            assert!(
                admitted(site, url, description).is_err_and(|refusal| refusal.contains(cause)),
                "{cause}"
            );
        }
    }

    #[test]
    fn a_peers_sites_share_20_000_loaded_replicas() {
        let text = "version: 1
hosts: {a: {api: 127.0.0.1:1, web: 127.0.0.1:2}}
tree: {paris}
security: {mesh: certs}
peers: {friend: {ca: ca, mesh: 'friend.test:1', grant: {paris: 1GB}, sites: [a.test, b.test]}}";
        actix::System::new().block_on(async {
            let mesh = Mesh::solo(Topology::parse(text).unwrap().into(), Clock::system(), 1);
            let (view, owner) = (mesh.view(), HostName::of_peer("friend", "friend.test:1"));
            let offer = |site: &str, loaded| Offer {
                site: site.into(),
                leaf: "paris".into(),
                disk: 1,
                loaded,
                url: None,
                description: r#"{"root": "x"}"#.into(),
                marks: Vec::new(),
            };
            for asked in [15_000, 15_001] {
                let (a, b) = (offer("a.test", 5000), offer("b.test", asked));
                let (plans, _) = settle(
                    &view,
                    mesh.host(),
                    &view.topology.peers()[0],
                    &[(&owner, &a), (&owner, &b)],
                );
                let loaded = plans.iter().map(|plan| plan.site.secondaries[0].loaded);
                assert_eq!(Vec::from_iter(loaded), [5000, 15_000]);
            }
        });
    }
}
