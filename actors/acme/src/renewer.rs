//! The task that follows the topology and the other hosts, starts what is due, and lists what is wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::{LocalBoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use worldtree_mesh::{Binding, Revision, View};
use worldtree_topology::HostName;

use crate::ca::{Advice, Ca, Failure};
use crate::certificate::{Certificate, date};
use crate::schedule::{Schedule, Step};
use crate::sharing::{self, DIGEST_KEY, Scope};
use crate::wanted::Wanted;
use crate::{Acme, Report, order};

const TICK: Duration = Duration::from_millis(500);
/// The most sites for which one host talks to the CA at a time.
const MAX_AT_ONCE: usize = 4;

struct Site {
    wanted: Arc<Wanted>,
    schedule: Schedule,
}

/// All that decides what a pull from a peer gives: its digest, its revision and ours.
type PeerState = (String, Option<Revision>, Revision);

enum Done {
    /// Without an outcome, it left the order to another holder or waits for one.
    Ordered(String, Option<Result<(), Failure>>),
    Consulted(String, Arc<Certificate>, Option<Advice>),
    Pulled(HostName, bool),
}

pub(crate) struct Renewer {
    acme: Acme,
    report: Report,
    view: Arc<View>,
    /// The sites of which this host is a holder.
    sites: BTreeMap<String, Site>,
    busy: Vec<String>,
    pulled: BTreeMap<HostName, PeerState>,
    /// The version of the holdings that handshakes and other hosts know of.
    published: Option<u64>,
    tasks: FuturesUnordered<LocalBoxFuture<'static, Done>>,
    _bindings: (Binding, [Binding; 2]),
}

fn subject(site: &str) -> String {
    format!("certificate of {site}")
}

impl Renewer {
    pub fn new(acme: Acme, report: Report) -> Self {
        let mut renewer = Self {
            _bindings: (acme.0.challenges.serve(), acme.serve_peers()),
            view: acme.0.mesh.view(),
            sites: BTreeMap::new(),
            busy: Vec::new(),
            pulled: BTreeMap::new(),
            published: None,
            tasks: FuturesUnordered::new(),
            acme,
            report,
        };
        renewer.read_topology();
        renewer.publish();
        renewer
    }

    pub async fn run(mut self) {
        let (acme, mut views) = (self.acme.clone(), self.acme.0.mesh.views());
        loop {
            let old = std::mem::replace(&mut self.view, acme.0.mesh.view());
            if (old.revision, old.solo()) != (self.view.revision, self.view.solo()) {
                self.read_topology();
            }
            // Until its end, a certificate that is no longer wanted is kept for an edit that is undone.
            let now = acme.0.mesh.clock().wall();
            (acme.0.holdings.lock())
                .remove_if(|it| it.validity.end < now && !self.sites.contains_key(&it.issued.site));
            self.publish();
            let saved = acme.0.holdings.save().await;
            let saved = saved.map_err(|error| format!("cannot store them: {error}"));
            (self.report)("certificates", saved);
            self.pull_news();
            self.start_what_is_due();
            tokio::select! {
                Some(done) = self.tasks.next() => self.finish(done),
                Ok(()) = views.changed() => {}
                () = acme.0.wake.notified() => {}
                () = tokio::time::sleep(TICK) => {}
            }
        }
    }

    fn read_topology(&mut self) {
        let (view, here) = (&self.view, self.acme.0.mesh.host());
        let mut old = std::mem::take(&mut self.sites);
        for wanted in (view.topology.sites()).filter_map(|site| Wanted::at(view, here, site)) {
            let schedule = old.remove(&wanted.site).map(|mut old| {
                if *old.wanted != wanted {
                    old.schedule.retry_now();
                }
                old.schedule
            });
            let (wanted, schedule) = (Arc::new(wanted), schedule.unwrap_or_default());
            (self.sites).insert(wanted.site.clone(), Site { wanted, schedule });
        }
        for site in old.keys() {
            (self.report)(&subject(site), Ok(()));
        }
        self.published = None;
    }

    fn publish(&mut self) {
        let (shared, topology) = (&self.acme.0, &self.view.topology);
        let held = shared.holdings.lock();
        if self.published.replace(held.version()) == Some(held.version()) {
            return;
        }
        let mut by_name = foldhash::HashMap::default();
        for (site, certificate) in held.certificates() {
            if let Some((own, site)) = self.sites.get(site).zip(topology.site(site)) {
                let names = own.wanted.names.iter().map(|name| &name.text);
                let leaves = (topology.servers_of(site))
                    .map(|(leaf, _)| format!("{}.{}", leaf.name, site.name))
                    .filter(|name| topology.site(name).is_none() && certificate.covers(name));
                let all = names.chain(&site.aliases).cloned().chain(leaves);
                by_name.extend(all.map(|name| (name, certificate.clone())));
            }
        }
        let digest = sharing::digest(&held);
        drop(held);
        shared.by_name.store(Arc::new(by_name));
        if let Err(error) = shared.mesh.announce(DIGEST_KEY, &digest) {
            tracing::error!("the other hosts cannot be told of new certificates: {error}");
        }
    }

    fn pull_news(&mut self) {
        if self.sites.is_empty() || self.view.solo() {
            return;
        }
        let mesh = &self.acme.0.mesh;
        for mut peer in mesh.hosts() {
            let digest = peer.values.remove(DIGEST_KEY).unwrap_or_default();
            if digest.is_empty() || !peer.up || peer.name == *mesh.host() {
                continue;
            }
            let state = (digest, peer.revision, self.view.revision);
            if self.pulled.insert(peer.name.clone(), state.clone()) != Some(state) {
                let acme = self.acme.clone();
                self.tasks.push(Box::pin(async move {
                    let answered = acme.pull(&peer.name, Scope::Held).await.is_ok();
                    if !answered {
                        tokio::time::sleep(TICK).await;
                    }
                    Done::Pulled(peer.name, answered)
                }));
            }
        }
    }

    fn start_what_is_due(&mut self) {
        let shared = &self.acme.0;
        let (mesh, retry) = (&shared.mesh, shared.retry.swap(false, Ordering::Relaxed));
        let now = (mesh.clock().now(), mesh.clock().wall());
        for (name, Site { wanted, schedule }) in &mut self.sites {
            if retry {
                schedule.retry_now();
            }
            let held = shared.holdings.lock().certificates().get(name).cloned();
            let before = (wanted.holders.iter()).take_while(|host| *host != mesh.host());
            let rank = before.filter(|host| self.view.is_up(host)).count();
            let step = schedule.next(wanted, held.as_deref(), rank, now);
            let near_end = held.as_ref().and_then(|it| it.validity.check(now.1).err());
            let problem = match (near_end, &schedule.failure) {
                (None, None) => Ok(()),
                (Some(near_end), None) => Err(near_end.to_string()),
                (None, Some(failure)) => Err(format!("the order failed: {failure}")),
                (Some(end), Some(failure)) => {
                    Err(format!("{end}, and the order failed: {failure}"))
                }
            };
            (self.report)(&subject(name), problem);
            let has_room = self.busy.len() < MAX_AT_ONCE && !self.busy.contains(name);
            let task = match (step.filter(|_| has_room), held) {
                (Some(Step::Order { patient }), held) => {
                    order_alone(self.acme.clone(), wanted.clone(), held, patient).boxed_local()
                }
                (Some(Step::Consult), Some(held)) => {
                    consult(self.acme.clone(), wanted.clone(), held).boxed_local()
                }
                _ => continue,
            };
            self.busy.push(name.clone());
            self.tasks.push(task);
        }
    }

    fn finish(&mut self, done: Done) {
        let now = self.acme.0.mesh.clock().now();
        let name = match &done {
            Done::Pulled(_, true) => return,
            Done::Pulled(peer, false) => return drop(self.pulled.remove(peer)),
            Done::Ordered(name, _) | Done::Consulted(name, ..) => name,
        };
        self.busy.retain(|busy| busy != name);
        let Some(Site { schedule, .. }) = self.sites.get_mut(name) else {
            return;
        };
        match done {
            Done::Ordered(_, Some(Err(failure))) => schedule.failed(&failure, now),
            Done::Ordered(_, None) => schedule.wait(now + TICK),
            Done::Consulted(_, held, advice) => schedule.consulted(&held, advice, now),
            Done::Ordered(_, Some(Ok(()))) | Done::Pulled(..) => {}
        }
    }
}

/// Orders, unless another holder does or has a later certificate than `held`.
///
/// A host marks itself before it asks. So of two that can reach each other, at least one sees the
/// other's mark. Two that cannot may both order, which costs no more than a spare certificate.
async fn order_alone(
    acme: Acme,
    wanted: Arc<Wanted>,
    held: Option<Arc<Certificate>>,
    patient: bool,
) -> Done {
    let (site, holdings) = (&wanted.site, &acme.0.holdings);
    holdings.lock().ordering.insert(site.clone());
    let others = (wanted.holders.iter()).filter(|host| *host != acme.0.mesh.host());
    let replies = join_all(others.map(|host| acme.pull(host, Scope::Site(site.clone())))).await;
    let obtained = |it: &Arc<Certificate>| it.issued.obtained;
    let latest = holdings.lock().certificates().get(site).map(obtained);
    let stands_back = replies.iter().any(|reply| reply.unwrap_or(patient));
    let mut outcome = None;
    if !stands_back && latest == held.as_ref().map(obtained) {
        let ordered = order::obtain(&acme, &wanted, held.as_deref()).await;
        acme.0.challenges.withdraw(&wanted);
        outcome = Some(ordered.map(|certificate| {
            let end = date(certificate.validity.end);
            tracing::info!("obtained a certificate for {site}, valid until {end}");
            holdings.lock().offer(certificate);
        }));
    }
    holdings.lock().ordering.remove(site);
    Done::Ordered(site.clone(), outcome)
}

/// Without advice the certificate is renewed in good time all the same, so a failure is no problem.
async fn consult(acme: Acme, wanted: Arc<Wanted>, held: Arc<Certificate>) -> Done {
    let ask = async { Ca::new(&wanted.ca, &acme.0.base).await?.advice(&held).await };
    let advice = ask.await.unwrap_or_else(|Failure { message, .. }| {
        tracing::warn!("no renewal information for {}: {message}", wanted.site);
        None
    });
    Done::Consulted(wanted.site.clone(), held, advice)
}

#[cfg(test)]
mod tests {
    use worldtree_mesh::{Clock, Mesh};
    use worldtree_topology::Topology;

    use super::*;
    use crate::certificate::tests::{START, issued};

    #[test]
    fn four_sites_order_at_a_time_and_each_waits_30_seconds_for_a_reply() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(
            folder.path().join("ca.pem"),
            issued("ca.test", &["ca.test"]).chain,
        )
        .unwrap();
        let sites = String::from_iter(
            (1..=5).map(|n| format!("s{n}.test: {{primary: x, root: ., tls: auto}}, ")),
        );
        let text = format!(
            "version: 1
hosts: {{a: {{api: 127.0.0.1:1, web: {{listen: 127.0.0.1:2, https: 127.0.0.1:3}}}}}}
tree: {{x}}
sites: {{{sites}}}
acme: {{agree: true, directory: 'https://{}/', ca: ca.pem}}",
            silent.local_addr().unwrap()
        );
        worldtree_mesh::memory::on_virtual_clock_with_sockets(async {
            let options = crate::Options {
                data: folder.path().join("acme"),
                base: folder.path().to_owned(),
                report: Box::new(|_, _| {}),
            };
            let topology = Arc::new(Topology::parse(&text).unwrap());
            let acme = Acme::start(Mesh::solo(topology, Clock::simulated(START), 1), options);
            let ordering = || Vec::from_iter(acme.0.holdings.lock().ordering.clone());
            tokio::time::sleep(Duration::from_millis(29_900)).await;
            assert_eq!(ordering(), ["s1.test", "s2.test", "s3.test", "s4.test"]);
            tokio::time::sleep(Duration::from_millis(200)).await;
            assert_eq!(ordering(), ["s5.test"]);
        });
    }
}
