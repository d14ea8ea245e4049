//! The hosts of a test: starting, stopping and editing them.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use worldtree_documents::Documents;
use worldtree_mesh::memory::Network;
use worldtree_mesh::{Clock, Mesh, WallTime};
use worldtree_registry::Lockstep;
use worldtree_store::{Disk, Options};
use worldtree_topology::{HostName, Topology};

use super::sites::Sites;
use super::{Client, Error, ErrorKind};
use crate::host::Host;
use crate::table::round_trips;

/// On the virtual clock. Hosts that can become ready do so within seconds.
const READY_WITHIN: Duration = Duration::from_secs(120);
/// Wall time starts on 1 January 2030, as it does on the network of several hosts.
const EPOCH: WallTime = WallTime(1_893_456_000_000);

/// A running tree. Dropping it stops every host.
///
/// A method that names a host fails with [`ErrorKind::Invalid`] if there has never been such a host.
pub struct Tree {
    pub(super) hosts: Rc<Hosts>,
}

/// What a tree shares with its clients.
pub(super) struct Hosts {
    pub ground: Ground,
    first: HostName,
    machines: RefCell<BTreeMap<HostName, Machine>>,
    pub sites: OnceCell<Sites>,
}

/// What the hosts run on.
pub(super) enum Ground {
    /// One process plays every host. This clock outlives its restarts.
    OneProcess(Clock),
    Network(Network),
}

/// What outlives a host's process.
struct Machine {
    file: Arc<Topology>,
    disk: Disk,
    running: Option<Running>,
    starts: u64,
}

/// One life of a host's process.
#[derive(Clone)]
pub(super) struct Running {
    pub host: Host,
    /// Once the tree serves sites.
    pub documents: Option<Documents>,
    pub crashed: CancellationToken,
}

impl Tree {
    /// Runs every actor in one process, as `worldtree run` does, and waits until it is ready.
    ///
    /// The process has the name of the first host. No address in the topology is opened.
    pub async fn spawn(topology: &str) -> Result<Tree, Error> {
        Tree::on(|| Ground::OneProcess(Clock::simulated(EPOCH)), topology).await
    }

    /// Runs each host apart, as `worldtree run --host` does, and waits until all are ready.
    ///
    /// Every message between hosts is encoded, and takes a millisecond. `seed` decides all that is random.
    pub async fn spawn_hosts(topology: &str, seed: u64) -> Result<Tree, Error> {
        Tree::on(|| Ground::Network(Network::new(seed)), topology).await
    }

    async fn on(ground: impl FnOnce() -> Ground, topology: &str) -> Result<Tree, Error> {
        if !actix::System::is_registered() {
            return Err(Error::invalid(
                "a tree can be spawned only inside `worldtree::testing::run`",
            ));
        }
        let topology = Topology::parse(topology).map_err(Error::invalid)?;
        let first = topology.first_host().name.clone();
        let tree = Tree {
            hosts: Rc::new(Hosts {
                ground: ground(),
                first,
                machines: RefCell::default(),
                sites: OnceCell::new(),
            }),
        };
        for name in tree.hosts.provide_machines(&Arc::new(topology)) {
            tree.hosts.start(&name)?;
        }
        tree.ready().await?;
        Ok(tree)
    }

    /// A client of the first host.
    pub fn client(&self) -> Client {
        Client::new(self.hosts.clone(), self.hosts.first.clone())
    }

    /// A client of this host.
    pub fn client_of(&self, host: &str) -> Result<Client, Error> {
        Ok(Client::new(self.hosts.clone(), self.hosts.name(host)?))
    }

    /// Lets this much time pass, with everything that falls due in it.
    pub async fn advance(&self, time: Duration) {
        tokio::time::sleep(time).await;
    }

    /// Lets time pass until every running host serves, for at most two minutes.
    pub async fn ready(&self) -> Result<(), Error> {
        let deadline = tokio::time::Instant::now() + READY_WITHIN;
        let running: Vec<_> = self
            .hosts
            .machines
            .borrow()
            .values()
            .filter_map(|machine| machine.running.clone())
            .collect();
        for Running { host, crashed, .. } in running {
            let ready =
                tokio::time::timeout_at(deadline, crashed.run_until_cancelled(host.ready())).await;
            ready.map_err(|_| {
                Error::unavailable(format!(
                    "the host {} did not become ready",
                    host.mesh.host()
                ))
            })?;
        }
        Ok(())
    }

    /// Saves a new topology file on one host, from where it spreads as time passes.
    ///
    /// A host that the edit adds runs once [`Tree::start`] is called for it.
    pub async fn edit(&self, host: &str, topology: &str) -> Result<(), Error> {
        let name = self.hosts.name(host)?;
        let topology = Topology::parse(topology).map_err(Error::invalid)?;
        if let Some(sites) = self.hosts.sites.get() {
            for host in topology.hosts() {
                sites.make_roots(&host.name, &topology)?;
            }
        }
        let edited = self.hosts.running(&name)?.host.edit(topology.clone()).await;
        edited.map_err(|refusal| Error::new(ErrorKind::Refused, refusal))?;
        let file = Arc::new(topology);
        self.hosts.provide_machines(&file);
        self.hosts.machine(&name, |machine| machine.file = file)
    }

    /// Ends a host as `kill -9` would. Its disk stays.
    pub fn crash(&self, host: &str) -> Result<(), Error> {
        self.hosts.crash(&self.hosts.name(host)?)
    }

    /// Ends a host as SIGTERM would.
    pub async fn stop(&self, host: &str) -> Result<(), Error> {
        self.hosts
            .running(&self.hosts.name(host)?)?
            .host
            .stop()
            .await;
        self.crash(host)
    }

    /// Crashes a host and gives it an empty disk.
    pub fn wipe(&self, host: &str) -> Result<(), Error> {
        let name = self.hosts.name(host)?;
        self.hosts.crash(&name)?;
        if let Ground::Network(network) = &self.hosts.ground {
            network.wipe(&name);
        }
        if let Some(sites) = self.hosts.sites.get() {
            sites.wipe(&name)?;
        }
        self.hosts
            .machine(&name, |machine| machine.disk = Disk::memory())
    }

    /// Does as `worldtree recover --yes` on this host: leaves that have lost most of their copies go on with what is left.
    pub async fn recover(&self, host: &str) -> Result<(), Error> {
        let store = self.hosts.running(&self.hosts.name(host)?)?.host.store;
        store
            .recover(&[])
            .await
            .map(drop)
            .map_err(Error::unavailable)
    }

    /// Starts a host on the disk that it left, after crashing it if it runs. [`Tree::ready`] waits for it.
    pub async fn start(&self, host: &str) -> Result<(), Error> {
        self.crash(host)?;
        // The tasks of a crashed host are dropped when the runtime next runs.
        tokio::time::sleep(Duration::from_millis(1)).await;
        self.hosts.start(&self.hosts.name(host)?)
    }

    /// A host's disk, to give it faults. For worldtree's own tests: no stable interface.
    #[doc(hidden)]
    pub fn disk(&self, host: &str) -> Result<Disk, Error> {
        self.hosts
            .machine(&self.hosts.name(host)?, |machine| machine.disk.clone())
    }

    /// The services of a running host. For worldtree's own tests: no stable interface.
    #[doc(hidden)]
    pub fn internals(&self, host: &str) -> Result<Host, Error> {
        Ok(self.hosts.running(&self.hosts.name(host)?)?.host)
    }
}

impl Hosts {
    pub fn name(&self, host: &str) -> Result<HostName, Error> {
        let name = HostName::from(host);
        self.machine(&name, |_| ()).map(|()| name)
    }

    pub fn running(&self, name: &HostName) -> Result<Running, Error> {
        let running = self.machine(name, |machine| machine.running.clone())?;
        running.ok_or_else(|| Error::unavailable(format!("the host {name} is not running")))
    }

    /// The time of day at the first host that runs.
    pub fn wall(&self) -> WallTime {
        let machines = self.machines.borrow();
        let running = machines.values().find_map(|one| one.running.as_ref());
        running.map_or(EPOCH, |running| running.host.mesh.clock().wall())
    }

    /// Gives each running host its servers.
    pub fn start_sites(&self, sites: &Sites) -> Result<Vec<Documents>, Error> {
        let mut machines = self.machines.borrow_mut();
        let running = machines.values_mut().filter_map(|one| one.running.as_mut());
        let start = |running: &mut Running| {
            let documents = sites.start(&running.host)?;
            Ok(running.documents.insert(documents).clone())
        };
        running.map(start).collect()
    }

    fn machine<T>(
        &self,
        name: &HostName,
        with: impl FnOnce(&mut Machine) -> T,
    ) -> Result<T, Error> {
        let mut machines = self.machines.borrow_mut();
        if let Some(machine) = machines.get_mut(name) {
            return Ok(with(machine));
        }
        let known: Vec<_> = machines.keys().map(HostName::as_str).collect();
        Err(Error::invalid(format!(
            "there is no host `{name}`; the tree runs on {}",
            known.join(", ")
        )))
    }

    /// Gives `file` to each of its hosts that has never run, and returns those.
    fn provide_machines(&self, file: &Arc<Topology>) -> Vec<HostName> {
        let mut names: Vec<_> = match self.ground {
            Ground::OneProcess(_) => vec![self.first.clone()],
            Ground::Network(_) => file.hosts().map(|host| host.name.clone()).collect(),
        };
        let mut machines = self.machines.borrow_mut();
        names.retain(|name| machines.get(name).is_none_or(|machine| machine.starts == 0));
        let machine = || Machine {
            file: file.clone(),
            disk: Disk::memory(),
            running: None,
            starts: 0,
        };
        machines.extend(names.iter().map(|name| (name.clone(), machine())));
        names
    }

    fn start(&self, name: &HostName) -> Result<(), Error> {
        self.crash(name)?;
        let (file, disk, starts) = self.machine(name, |machine| {
            machine.starts += 1;
            (machine.file.clone(), machine.disk.clone(), machine.starts)
        })?;
        let mesh = match &self.ground {
            Ground::OneProcess(clock) => Mesh::solo(file, Clock::simulated(clock.wall()), starts),
            Ground::Network(network) => network.start(name, file).map_err(Error::invalid)?,
        };
        list_round_trips(&mesh)?;
        let host =
            Host::start_in(Lockstep, mesh, disk, Options::default()).map_err(Error::unavailable)?;
        let documents = self.sites.get().map(|sites| sites.start(&host));
        let documents = documents.transpose()?;
        self.machine(name, |machine| {
            machine.running = Some(Running {
                host,
                documents,
                crashed: CancellationToken::new(),
            })
        })
    }

    fn crash(&self, name: &HostName) -> Result<(), Error> {
        self.machine(name, |machine| machine.running.take())?
            .inspect(Running::crash);
        Ok(())
    }
}

/// The file is read when a host starts, from the test's own directory.
fn list_round_trips(mesh: &Mesh) -> Result<(), Error> {
    let read = round_trips::load(&mesh.view().topology, Path::new("."));
    mesh.set_listed_round_trips(
        read.map_err(|error| Error::invalid(format!("{error:#}")))?
            .listed,
    );
    Ok(())
}

impl Running {
    fn crash(&self) {
        self.host.mesh.stop();
        self.crashed.cancel();
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        for machine in self.hosts.machines.borrow_mut().values_mut() {
            machine.running.take().inspect(Running::crash);
        }
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tree")
            .field("hosts", &self.hosts.machines.borrow().keys())
            .finish()
    }
}
