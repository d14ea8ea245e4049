//! Many hosts in one process, on a network that encodes every message and fails on request.
//!
//! It uses no thread and no socket, so it runs on tokio's paused clock.

mod channel;
mod runtime;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures::FutureExt;
use futures::future::{BoxFuture, FusedFuture};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use worldtree_topology::{HostName, Topology, stable_hash};

pub use self::runtime::{on_virtual_clock, on_virtual_clock_with_sockets};
use crate::clock::{Clock, Time, WallTime};
use crate::cluster::{JoinError, RevisionFile, Start};
use crate::mail::{Outcome, Responder, Undelivered};
use crate::mesh::{Mesh, Shared};
use crate::stream::Channel;
use crate::tasks::Tasks;
use crate::threads::Threads;
use crate::wire::{Asker, Lane, Links, Packet};

/// The wall time at which every network starts: 1 January 2030.
const EPOCH: WallTime = WallTime(1_893_456_000_000);

/// How a link treats each message and each reply.
#[derive(Clone, Debug, PartialEq)]
pub struct Conditions {
    /// Drawn for each message, so a wide range reorders them.
    pub delay: RangeInclusive<Duration>,
    /// The chance, from 0 to 1, that a message is lost. A stream sends it again.
    pub loss: f64,
    /// The chance that a tell arrives twice. An ask never does.
    pub duplication: f64,
}

impl Default for Conditions {
    fn default() -> Self {
        let delay = Duration::from_millis(1);
        Self {
            delay: delay..=delay,
            loss: 0.0,
            duplication: 0.0,
        }
    }
}

/// The network and the machines on it. Make and use it on the actor thread.
#[derive(Clone)]
pub struct Network(Arc<World>);

struct World {
    runtime: Handle,
    clock: Clock,
    state: Mutex<State>,
}

struct State {
    rng: SmallRng,
    machines: BTreeMap<HostName, Machine>,
    cuts: BTreeSet<(HostName, HostName)>,
    isolated: BTreeSet<HostName>,
    conditions: Conditions,
    links: BTreeMap<(HostName, HostName), Conditions>,
    traffic: Traffic,
}

/// What the network has carried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Mail and replies, lost ones included.
    pub messages: u64,
    pub bytes: u64,
    /// Covers each message's time, ends and bytes. Two runs that agree in it did the same.
    pub hash: u64,
}

/// What outlives a host's process.
struct Machine {
    process: Weak<Shared>,
    revision_file: RevisionFile,
    wall_offset: i64,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            process: Weak::new(),
            revision_file: RevisionFile::Memory(Arc::default()),
            wall_offset: 0,
        }
    }
}

impl Network {
    /// A healthy network with no hosts. The seed decides delays, losses and each host's own seed.
    pub fn new(seed: u64) -> Self {
        let state = State {
            rng: SmallRng::seed_from_u64(seed),
            machines: BTreeMap::new(),
            cuts: BTreeSet::new(),
            isolated: BTreeSet::new(),
            conditions: Conditions::default(),
            links: BTreeMap::new(),
            traffic: Traffic::default(),
        };
        Self(Arc::new(World {
            runtime: Handle::current(),
            clock: Clock::simulated(EPOCH),
            state: Mutex::new(state),
        }))
    }

    /// Starts `host` with this topology file, after crashing it if it runs. It keeps the revision that it stored.
    pub fn start(&self, host: &HostName, file: Arc<Topology>) -> Result<Mesh, JoinError> {
        self.crash(host);
        let (revision_file, wall_offset) = self.machine(host, |machine| {
            (machine.revision_file.clone(), machine.wall_offset)
        });
        let clock = Clock::simulated(self.0.clock.wall());
        clock.step_wall(wall_offset);
        let seed = self.0.state.lock().rng.random();
        let threads = Threads::one();
        let tasks = threads.main.clone();
        let links = Arc::new(SimulatedLinks {
            network: self.clone(),
            from: host.clone(),
            tasks: tasks.clone(),
            connections: Arc::default(),
        });
        let mesh = Start {
            host: host.clone(),
            file,
            stored: revision_file.read(),
            clock,
            seed,
        }
        .build(threads, tasks, links)?;
        self.machine(host, |machine| machine.process = Arc::downgrade(&mesh.0));
        mesh.take_part();
        Ok(mesh)
    }

    /// The mesh of a host that runs or is paused.
    pub fn mesh(&self, host: &HostName) -> Option<Mesh> {
        let process = self.0.state.lock().machines.get(host)?.process.upgrade()?;
        Some(Mesh(process)).filter(|mesh| !mesh.is_stopped())
    }

    /// Ends a host as `kill -9` would. Mail that it has sent still arrives.
    pub fn crash(&self, host: &HostName) {
        if let Some(mesh) = self.mesh(host) {
            mesh.stop();
        }
    }

    /// Crashes a host and erases its stored revision.
    pub fn wipe(&self, host: &HostName) {
        self.crash(host);
        self.machine(host, |machine| {
            machine.revision_file = Machine::default().revision_file
        });
    }

    /// Freezes a host as SIGSTOP would. Its clocks run on, and mail for it waits.
    pub fn pause(&self, host: &HostName) {
        self.mesh(host)
            .inspect(|mesh| mesh.0.threads.main.set_paused(true));
    }

    /// Ends a pause.
    pub fn resume(&self, host: &HostName) {
        self.mesh(host)
            .inspect(|mesh| mesh.0.threads.main.set_paused(false));
    }

    /// Steps a host's wall clock forward or back, also for its later starts.
    pub fn step_wall(&self, host: &HostName, millis: i64) {
        self.machine(host, |machine| machine.wall_offset += millis);
        self.mesh(host)
            .inspect(|mesh| mesh.clock().step_wall(millis));
    }

    /// Loses everything between two hosts.
    pub fn cut(&self, a: &HostName, b: &HostName) {
        self.cut_one_way(a, b);
        self.cut_one_way(b, a);
    }

    /// Loses all mail and replies that travel from one host to the other.
    pub fn cut_one_way(&self, from: &HostName, to: &HostName) {
        self.0.state.lock().cuts.insert((from.clone(), to.clone()));
    }

    /// Cuts a host off from all others, those that start later too.
    pub fn isolate(&self, host: &HostName) {
        self.0.state.lock().isolated.insert(host.clone());
    }

    /// Ends every cut, and gives every link the default conditions.
    pub fn heal(&self) {
        let mut state = self.0.state.lock();
        state.cuts.clear();
        state.isolated.clear();
        state.links.clear();
        state.conditions = Conditions::default();
    }

    /// Sets the conditions of all links that have none of their own.
    pub fn set_conditions(&self, conditions: Conditions) {
        self.0.state.lock().conditions = conditions;
    }

    /// Sets the conditions from one host to another.
    pub fn set_link(&self, from: &HostName, to: &HostName, conditions: Conditions) {
        self.0
            .state
            .lock()
            .links
            .insert((from.clone(), to.clone()), conditions);
    }

    /// The totals since the network was made.
    pub fn traffic(&self) -> Traffic {
        self.0.state.lock().traffic
    }

    fn machine<T>(&self, host: &HostName, with: impl FnOnce(&mut Machine) -> T) -> T {
        with(
            self.0
                .state
                .lock()
                .machines
                .entry(host.clone())
                .or_default(),
        )
    }

    /// Carries one message. False if it is lost, on the way out or to a cut made meanwhile.
    async fn carry(&self, link: &(HostName, HostName), body: &[u8]) -> bool {
        let Some(delay) = self.0.state.lock().launch(self.0.clock.now(), link, body) else {
            return false;
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        !self.0.state.lock().is_cut(link)
    }

    /// Hands a packet to its host, once that is not paused.
    async fn arrive(
        &self,
        (from, to): &(HostName, HostName),
        packet: &Packet,
        reply: Option<Responder<Bytes>>,
    ) {
        match self.mesh(to) {
            None => crate::wire::refuse(reply, Undelivered::Down),
            Some(mesh) if mesh.0.threads.main.runs().await => mesh.receive(from, packet, reply),
            Some(_) => {}
        }
    }

    /// `None` if the mail or its reply is lost, of which the asker hears nothing.
    async fn call(&self, link: &(HostName, HostName), packet: &Packet) -> Option<Outcome<Bytes>> {
        self.carry(link, &packet.body).await.then_some(())?;
        let (responder, reply) = Responder::channel();
        self.arrive(link, packet, Some(responder)).await;
        let outcome = reply.await.unwrap_or(Err(Undelivered::Lost));
        let back = (link.1.clone(), link.0.clone());
        self.carry(&back, outcome.as_deref().unwrap_or_default())
            .await
            .then_some(outcome)
    }
}

impl State {
    fn is_cut(&self, link: &(HostName, HostName)) -> bool {
        self.cuts.contains(link)
            || self.isolated.contains(&link.0)
            || self.isolated.contains(&link.1)
    }

    fn conditions(&self, link: &(HostName, HostName)) -> Conditions {
        self.links.get(link).unwrap_or(&self.conditions).clone()
    }

    fn chance(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.random::<f64>() < chance
    }

    /// Counts a message and draws its delay. `None` if it is lost.
    fn launch(&mut self, now: Time, link: &(HostName, HostName), body: &[u8]) -> Option<Duration> {
        let mut hash = self.traffic.hash ^ now.since(Time::ZERO).as_millis() as u64;
        for part in [link.0.as_str().as_bytes(), link.1.as_str().as_bytes(), body] {
            hash = hash.rotate_left(5).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ stable_hash(part);
        }
        self.traffic = Traffic {
            messages: self.traffic.messages + 1,
            bytes: self.traffic.bytes + body.len() as u64,
            hash,
        };
        let Conditions { delay, loss, .. } = self.conditions(link);
        if self.is_cut(link) || self.chance(loss) {
            return None;
        }
        Some(if delay.start() < delay.end() {
            self.rng.random_range(delay)
        } else {
            *delay.start()
        })
    }
}

/// One process's connection to the network.
#[derive(Clone)]
struct SimulatedLinks {
    network: Network,
    from: HostName,
    tasks: Tasks,
    /// Cancelling one fails the asks that are under way on its lane.
    connections: Arc<Mutex<HashMap<(HostName, Lane), CancellationToken>>>,
}

impl Links for SimulatedLinks {
    fn send(&self, to: &HostName, lane: Lane, packet: Packet, asker: Option<Asker>) {
        let link = (self.from.clone(), to.clone());
        let runtime = &self.network.0.runtime;
        if let Some(asker) = asker {
            let mut connections = self.connections.lock();
            let connection = connections.entry((to.clone(), lane)).or_default().clone();
            let held = self.tasks.is_paused();
            runtime.spawn(self.clone().ask(link, connection, packet, asker, held));
            return;
        }
        let mut state = self.network.0.state.lock();
        let duplication = state.conditions(&link).duplication;
        for _ in 0..=u8::from(state.chance(duplication)) {
            runtime.spawn(
                self.clone()
                    .tell(link.clone(), packet.clone(), self.tasks.is_paused()),
            );
        }
    }

    fn open_channel(&self, to: &HostName) -> BoxFuture<'static, Outcome<Box<dyn Channel>>> {
        let (network, from, to) = (self.network.clone(), self.from.clone(), to.clone());
        Box::pin(async move {
            let mesh = network.mesh(&to).ok_or(Undelivered::Down)?;
            let [near, far] = network.channel(&from, &to);
            mesh.receive_channel(&from, far);
            Ok(near)
        })
    }

    fn abandon(&self, to: &HostName, lane: Lane) {
        if let Some(connection) = self.connections.lock().remove(&(to.clone(), lane)) {
            connection.cancel();
        }
    }
}

impl SimulatedLinks {
    /// `held` mail comes from a task outside the host's own, and leaves only when the pause ends.
    async fn tell(self, link: (HostName, HostName), packet: Packet, held: bool) {
        if (!held || self.tasks.runs().await) && self.network.carry(&link, &packet.body).await {
            self.network.arrive(&link, &packet, None).await;
        }
    }

    async fn ask(
        self,
        link: (HostName, HostName),
        connection: CancellationToken,
        packet: Packet,
        asker: Asker,
        held: bool,
    ) {
        if held && !self.tasks.runs().await {
            return;
        }
        let deadline = self.network.0.clock.now() + asker.timeout;
        let mut call = pin!(self.network.call(&link, &packet).fuse());
        let answered = async {
            tokio::select! {
                biased;
                Some(outcome) = &mut call => outcome,
                () = self.network.0.clock.sleep_until(deadline) => Err(Undelivered::Timeout),
            }
        };
        let outcome = connection.run_until_cancelled(answered).await;
        if self.tasks.runs().await {
            asker
                .reply
                .finish(outcome.unwrap_or(Err(Undelivered::Lost)));
        }
        if !call.is_terminated() {
            // The mail has left, and may still arrive.
            let _ = call.await;
        }
    }
}
