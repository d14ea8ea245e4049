//! Puts, purges and reads among seeded crashes and cuts, and then the primary's loss for good.
//!
//! No acknowledged file may be lost, and a server that has confirmed a change may never again serve what that
//! ended. `WORLDTREE_STANDBY_SEEDS=FROM..TO` runs other seeds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use worldtree_mesh::memory::Conditions;
use worldtree_topology::{DomainId, stable_hash};

use super::rig::{Got, Rig, SITE, answer, on_virtual_clock, own_topology, pass};
use crate::{Body, Purge, Reached};

const SERVERS: [(&str, &str); 4] = [
    ("p", "sydney"),
    ("s", "paris"),
    ("t", "brussels"),
    ("u", "oslo"),
];
const FILES: [&str; 3] = ["/a", "/b", "/deep/c"];
const PAGES: [&str; 2] = ["/app/a", "/app/b"];
const STEPS: usize = 60;

fn site(primary: &str, first_standby: &str, two_standbys: bool, policy: &str) -> String {
    format!(
        "primary: {primary}, root: site, policy: {policy}, rules: [{{path: '/app/*', origin: 'http://10.0.0.1'}}],
         secondaries: {{{first_standby}: {{standby: true}}, oslo: {{disk: 1MB, standby: {two_standbys}}}, brussels: {{disk: 1MB}}}}"
    )
}

/// Every body is the number of the step that made it.
struct Run {
    rig: Rig,
    dice: u64,
    two_standbys: bool,
    /// The origin's version of every page.
    version: Arc<AtomicU64>,
    /// By document, the last acknowledged change.
    acknowledged: BTreeMap<&'static str, u64>,
    /// The same by host, for the changes that its server has confirmed.
    confirmed: BTreeMap<(&'static str, &'static str), u64>,
    checked: usize,
}

fn number(got: &Got) -> Option<u64> {
    match got.status {
        200 => Some(got.seen().0.parse().unwrap()),
        404 => Some(0),
        _ => None,
    }
}

impl Run {
    fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        self.dice = stable_hash(&self.dice.to_le_bytes());
        among[(self.dice >> 16) as usize % among.len()]
    }

    fn live(&mut self) -> &'static str {
        self.pick(&Vec::from_iter(self.rig.hosts.keys().copied()))
    }

    fn note(&mut self, document: &'static str, version: u64, reached: &Reached) {
        println!("  {document} is {version}: {reached:?}");
        self.acknowledged.insert(document, version);
        // Of two standbys one may have missed a put, and it leads those that reach no other.
        if self.two_standbys && FILES.contains(&document) {
            return;
        }
        for (host, leaf) in SERVERS {
            if !reached.unreachable.contains(&DomainId::of_leaf(leaf)) {
                self.confirmed.insert((host, document), version);
            }
        }
    }

    async fn step(&mut self, version: u64) {
        let (host, other) = (self.live(), self.pick(&SERVERS).0);
        let action = self.pick(&[
            "put", "put", "purge", "purge", "read", "crash", "boot", "boot", "cut", "isolate",
            "heal", "heal",
        ]);
        println!("{version}: {action} {host} {other}");
        match action {
            "put" => {
                let (file, body) = (self.pick(&FILES), Body::Full(version.to_string().into()));
                if let Ok(reached) = self.rig.at(host).put(SITE, file, body).await {
                    self.note(file, version, &reached);
                }
            }
            "purge" => {
                let page = self.pick(&PAGES);
                self.version.store(version, Ordering::Relaxed);
                let purge = Purge::Paths([page.to_owned()].into());
                if let Ok(reached) = self.rig.at(host).purge(SITE, purge).await {
                    self.note(page, version, &reached);
                }
            }
            "crash" if self.rig.hosts.len() > 2 => self.rig.crash(host),
            "boot" if !self.rig.hosts.contains_key(other) => self.rig.boot(other),
            "cut" if host != other => self.rig.network.cut(&host.into(), &other.into()),
            "isolate" => self.rig.network.isolate(&host.into()),
            "heal" => self.rig.network.heal(),
            _ => {}
        }
        pass(self.pick(&[0.01, 0.01, 0.3, 1.0, 6.0])).await;
        for _ in 0..3 {
            let documents = self.pick(&[&FILES[..], &PAGES[..]]);
            let (host, document) = (self.live(), self.pick(documents));
            self.read(host, document).await;
        }
    }

    async fn read(&mut self, host: &'static str, document: &'static str) {
        if self.rig.at(host).servers().named(SITE).is_empty() {
            return;
        }
        let got = self.rig.get(host, document).await;
        println!("  {host} {document}: {:?}", got.seen());
        if let Some((served, least)) = number(&got).zip(self.confirmed.get(&(host, document))) {
            assert!(
                served >= *least,
                "{host} brought {document} back from before {least}: {got:?}"
            );
            self.checked += 1;
        }
    }

    async fn check_all(&self, when: &str) {
        for host in self.rig.hosts.keys() {
            for (document, least) in &self.acknowledged {
                let got = self.rig.get(host, document).await;
                assert!(
                    number(&got) >= Some(*least),
                    "{when}, {host} lacks {document} of {least}: {got:?}"
                );
            }
        }
    }
}

/// Gives the number of reads that were held to a confirmed change.
async fn run(seed: u64) -> usize {
    println!("seed {seed}");
    let (two_standbys, policy) = (
        seed % 2 == 1,
        ["adaptive", "invalidate", "push"][seed as usize % 3],
    );
    let version = Arc::<AtomicU64>::default();
    let current = Arc::clone(&version);
    let origin = move |_| {
        std::future::ready(answer(
            "max-age=86400",
            current.load(Ordering::Relaxed).to_string(),
        ))
    };
    let mut run = Run {
        rig: Rig::own(
            (&site("sydney", "paris", two_standbys, policy), seed),
            origin,
        )
        .await,
        dice: seed,
        two_standbys,
        version,
        acknowledged: BTreeMap::new(),
        confirmed: BTreeMap::new(),
        checked: 0,
    };
    let delay = Duration::from_millis(1)..=Duration::from_millis(80);
    (run.rig.network).set_conditions(Conditions {
        delay,
        ..Conditions::default()
    });
    pass(5.0).await;
    for step in 1..=STEPS {
        run.step(step as u64).await;
    }

    // A purge may be known to the primary alone, and its servers may have copies from before it.
    run.acknowledged.retain(|document, version| {
        FILES.contains(document) || run.confirmed.get(&("s", document)) == Some(version)
    });
    run.rig.destroy("p");
    run.rig.network.heal();
    for host in ["s", "t", "u"] {
        if !run.rig.hosts.contains_key(host) {
            run.rig.boot(host);
        }
    }
    pass(20.0).await;
    run.check_all("without the primary").await;

    let promoted = own_topology(&site("paris", "sydney", two_standbys, policy));
    run.rig.edit("s", promoted).await;
    run.rig.boot("p");
    pass(20.0).await;
    run.check_all("after the promotion").await;
    run.rig.destroy("s");
    pass(20.0).await;
    run.check_all("without the second primary").await;
    run.checked
}

#[test]
fn no_acknowledged_file_is_lost_and_no_purged_body_returns() {
    let seeds = std::env::var("WORLDTREE_STANDBY_SEEDS").unwrap_or("0..12".to_owned());
    let (from, to) = seeds.split_once("..").expect("FROM..TO");
    let mut checked = 0;
    for seed in from.parse().unwrap()..to.parse().unwrap() {
        on_virtual_clock(async { checked += run(seed).await });
    }
    assert!(checked > 0);
}
