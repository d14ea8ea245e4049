//! Hosts with stores on the in-memory network, watched for two tenures of one slot.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use worldtree_mesh::memory::Network;
pub use worldtree_mesh::memory::on_virtual_clock;
pub use worldtree_store::Rows;
use worldtree_store::{Disk, Options, Store, Tenure, Write};
use worldtree_topology::{DomainId, HostName, Topology};

use crate::registers::{self, ROLE};

/// The leaves that the service runs for, if the topology has them.
const LEAVES: [&str; 2] = ["london", "paris"];

pub async fn pass(seconds: f64) {
    sleep(Duration::from_secs_f64(seconds)).await;
}

/// `hosts` are single letters, and `leaves` is the inside of a YAML mapping.
pub fn topology(hosts: &str, leaves: &str) -> Arc<Topology> {
    topology_with(hosts, leaves, "")
}

pub fn topology_with(hosts: &str, leaves: &str, more: &str) -> Arc<Topology> {
    let host = |name: char| {
        format!(
            "  {name}: {{api: 127.0.0.1:{}, mesh: 127.0.0.1:{}}}\n",
            8000 + name as u32,
            9000 + name as u32
        )
    };
    let hosts: String = hosts.chars().map(host).collect();
    let text =
        format!("version: 1\nhosts:\n{hosts}tree:\n  world:\n    children: {{{leaves}}}\n{more}\n");
    Arc::new(Topology::parse(&text).unwrap_or_else(|error| panic!("{error}")))
}

pub fn name(host: char) -> HostName {
    host.to_string().as_str().into()
}

struct Machine {
    disk: Disk,
    file: Arc<Topology>,
    store: Option<Store>,
}

#[derive(Clone)]
pub struct Cluster {
    pub network: Network,
    pub options: Options,
    machines: Rc<RefCell<BTreeMap<char, Machine>>>,
    faults: Rc<RefCell<Vec<String>>>,
}

impl Cluster {
    pub fn empty(seed: u64) -> Self {
        let options = Options {
            log_entries: 64,
            ..Options::default()
        };
        let cluster = Self {
            network: Network::new(seed),
            options,
            machines: Rc::default(),
            faults: Rc::default(),
        };
        tokio::task::spawn_local(cluster.clone().watch_tenures());
        cluster
    }

    pub async fn settled(hosts: &str, leaves: &str) -> Self {
        let cluster = Self::empty(1);
        hosts
            .chars()
            .for_each(|host| cluster.start_with(host, topology(hosts, leaves)));
        cluster.settle().await;
        cluster
    }

    pub fn start_with(&self, host: char, file: Arc<Topology>) {
        let disk = self
            .machines
            .borrow_mut()
            .remove(&host)
            .map_or_else(Disk::memory, |machine| machine.disk);
        let mesh = self.network.start(&name(host), file.clone()).unwrap();
        let store = Store::open(mesh.clone(), disk.clone(), self.options.clone()).unwrap();
        for leaf in LEAVES {
            let cluster = self.clone();
            registers::start(
                &mesh,
                &store,
                leaf,
                Rc::new(move |fault| cluster.report(fault)),
            );
        }
        self.machines.borrow_mut().insert(
            host,
            Machine {
                disk,
                file,
                store: Some(store),
            },
        );
    }

    pub fn start(&self, host: char) {
        let file = self.machines.borrow()[&host].file.clone();
        self.start_with(host, file);
    }

    pub fn crash(&self, host: char) {
        self.network.crash(&name(host));
        self.machines.borrow_mut().get_mut(&host).unwrap().store = None;
    }

    /// Crashes a host and changes its disk. Returns the old one.
    pub fn swap_disk(&self, host: char, disk: Disk) -> Disk {
        self.crash(host);
        self.network.wipe(&name(host));
        std::mem::replace(
            &mut self.machines.borrow_mut().get_mut(&host).unwrap().disk,
            disk,
        )
    }

    pub fn disk(&self, host: char) -> Disk {
        self.machines.borrow()[&host].disk.clone()
    }

    pub fn edit(&self, host: char, file: Arc<Topology>) {
        self.network
            .mesh(&name(host))
            .unwrap()
            .reload(file.clone())
            .unwrap();
        self.machines.borrow_mut().get_mut(&host).unwrap().file = file;
    }

    /// Cuts every link between the hosts in `near` and those in `far`.
    pub fn split(&self, near: &str, far: &str) {
        for a in near.chars() {
            far.chars()
                .for_each(|b| self.network.cut(&name(a), &name(b)));
        }
    }

    /// Lets two sides of a cut serve the same slots, until the cut has healed.
    pub async fn with_two_sides<T>(&self, work: impl Future<Output = T>) -> T {
        let outcome = work.await;
        self.network.heal();
        pass(10.0).await;
        self.faults.borrow_mut().clear();
        self.settle().await;
        outcome
    }

    pub fn store(&self, host: char) -> Store {
        self.running().remove(&host).unwrap()
    }

    pub fn running(&self) -> BTreeMap<char, Store> {
        self.machines
            .borrow()
            .iter()
            .filter_map(|(host, machine)| Some((*host, machine.store.clone()?)))
            .collect()
    }

    /// A leaf's valid tenures, in the order of their slots.
    pub fn tenures(&self, leaf: &str) -> Vec<(char, Tenure)> {
        let mut all = Vec::new();
        for (host, store) in self.running() {
            let tenures = store
                .tenures(ROLE, DomainId::of_leaf(leaf))
                .borrow()
                .clone();
            all.extend(
                tenures
                    .into_iter()
                    .filter(Tenure::is_valid)
                    .map(|tenure| (host, tenure)),
            );
        }
        all.sort_by_key(|(_, tenure)| *tenure.shard().slice.slots().start());
        all
    }

    pub fn leader(&self) -> char {
        self.tenures("london")[0].0
    }

    pub async fn rows(&self, leaf: &str) -> Rows {
        let mut rows = Vec::new();
        for (_, tenure) in self.tenures(leaf) {
            rows.extend(tenure.load().await.unwrap());
        }
        rows
    }

    /// Writes rows of 1 KB all over the slots of a leaf, and returns all that it has.
    pub async fn add_ballast(&self, leaf: &str, count: u16, mark: u8) -> Rows {
        for (_, tenure) in self.tenures(leaf) {
            let keys = (0..count).map(|number| [&number.to_le_bytes()[..], &[mark]].concat());
            let own = keys.filter(|key| tenure.shard().slice.slots().contains(&key[0]));
            tenure
                .write(own.map(|key| Write::Put(key, vec![mark; 1000])).collect())
                .await
                .unwrap();
        }
        self.rows(leaf).await
    }

    pub async fn ballast(&self, leaf: &str) -> Rows {
        self.rows(leaf)
            .await
            .into_iter()
            .filter(|(key, _)| key.len() == 3)
            .collect()
    }

    /// Waits until `test` holds, and returns how long that took on the virtual clock.
    pub async fn until(&self, what: &str, test: impl Fn() -> bool) -> Duration {
        let started = Instant::now();
        while !test() {
            if started.elapsed() > Duration::from_secs(60) {
                let states = self.running().into_iter().map(|(host, store)| {
                    format!("{host}: {:?}\n{:?}\n", store.shards(), store.handovers())
                });
                panic!("never came to pass: {what}\n{}", states.collect::<String>());
            }
            pass(0.02).await;
        }
        self.assert_no_faults();
        started.elapsed()
    }

    /// Waits until all running hosts have one revision, and every leaf is served where that says.
    pub async fn settle(&self) {
        let revision = |host: &char| self.network.mesh(&name(*host)).unwrap().view().revision;
        self.until("the cluster settles", || {
            let running = self.running();
            running.keys().map(revision).min() == running.keys().map(revision).max()
                && running
                    .values()
                    .all(|store| store.is_ready() && store.handovers().is_empty())
        })
        .await;
    }

    pub fn report(&self, fault: String) {
        self.faults.borrow_mut().push(fault);
    }

    pub fn assert_no_faults(&self) {
        assert_eq!(self.faults.borrow().first(), None);
    }

    async fn watch_tenures(self) {
        loop {
            for leaf in LEAVES {
                for pair in self.tenures(leaf).windows(2) {
                    if pair[0].1.shard().slice.overlaps(pair[1].1.shard().slice) {
                        self.report(format!("two valid tenures of one slot: {pair:?}"));
                    }
                }
            }
            pass(0.02).await;
        }
    }
}
