//! Links between processes: tarpc for mail and HTTP/2 for streams, over TCP and under mutual TLS where the topology names certificates.
//!
//! Those for mail run on a thread of their own, so that encryption and gossip neither wait for the actors nor delay them.

mod dial;
mod inbound;
#[cfg(test)]
mod limits;
mod outbound;
mod peers;
mod protocol;
mod streams;
pub(crate) mod tls;
mod upkeep;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::thread::{self, JoinHandle};

use foldhash::HashMap;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use worldtree_topology::{HostName, Topology};

use self::outbound::Queue;
use self::streams::StreamLink;
use self::tls::Security;
use self::upkeep::Upkeep;
use crate::clock::Clock;
use crate::cluster::{JoinError, Start, StoredRevision};
use crate::mail::{Outcome, Undelivered};
use crate::mesh::{Mesh, Shared, fresh_seed};
use crate::stream::Channel;
use crate::tasks::Tasks;
use crate::threads::Threads;
use crate::wire::{Asker, Lane, Links, Packet, refuse};

/// What a process needs to be one host among others.
pub struct Join {
    pub host: HostName,
    /// This host's file. The stored revision stays in force unless the file was edited since.
    pub topology: Arc<Topology>,
    /// The folder of that file, to which `security.mesh` is relative.
    pub folder: PathBuf,
    pub stored: StoredRevision,
}

impl Mesh {
    /// Listens on this host's mesh address and reaches the others at theirs. From then on it follows
    /// edits of addresses and changes of certificates by itself. The caller becomes its main thread.
    pub fn join(join: Join) -> Result<Self, JoinError> {
        let Join {
            host,
            topology,
            folder,
            stored,
        } = join;
        let threads = Threads::start().map_err(JoinError::Thread)?;
        let tcp = Arc::new(Tcp::start(&threads.main).map_err(JoinError::Thread)?);
        let has_joined_before = stored.has_joined();
        let start = Start {
            host,
            file: topology,
            stored,
            clock: Clock::system(),
            seed: fresh_seed(),
        };
        let mesh = start.build(threads, tcp.tasks.clone(), Arc::clone(&tcp) as _)?;
        tcp.mesh.get_or_init(|| Arc::downgrade(&mesh.0));
        let mut upkeep = Upkeep::new(mesh.clone(), Arc::clone(&tcp), folder);
        // An edit on another host may have named certificates that this one lacks. It then serves what
        // it can alone, and the upkeep reports the fault. But if its address is taken, it may be running twice.
        let secured = upkeep
            .secure()
            .or_else(|error| has_joined_before.then_some(()).ok_or(error));
        if let Err(error) = secured.and_then(|()| upkeep.listen()) {
            mesh.stop();
            return Err(error);
        }
        mesh.take_part();
        tcp.tasks.spawn_send(upkeep.run());
        Ok(mesh)
    }
}

struct Tcp {
    tasks: Tasks,
    thread: Mutex<Option<JoinHandle<()>>>,
    mesh: OnceLock<Weak<Shared>>,
    security: watch::Sender<Security>,
    queues: Mutex<HashMap<(HostName, Lane), Queue>>,
    stream_links: Mutex<HashMap<HostName, StreamLink>>,
}

impl Tcp {
    fn start(main: &Tasks) -> std::io::Result<Self> {
        let (tasks, thread) = main.on_new_thread("mesh".to_owned())?;
        Ok(Self {
            tasks,
            thread: Mutex::new(Some(thread)),
            mesh: OnceLock::new(),
            security: watch::Sender::new(Security::Closed),
            queues: Mutex::default(),
            stream_links: Mutex::default(),
        })
    }
}

impl Links for Tcp {
    fn send(&self, to: &HostName, lane: Lane, packet: Packet, asker: Option<Asker>) {
        let Some(mesh) = self.mesh.get().and_then(Weak::upgrade) else {
            return refuse(asker.map(|asker| asker.reply), Undelivered::Down);
        };
        let queue = {
            let mut queues = self.queues.lock();
            let open = || Queue::open(Mesh(mesh), self, to.clone(), lane);
            queues
                .entry((to.clone(), lane))
                .or_insert_with(open)
                .clone()
        };
        queue.push(packet, asker);
    }

    fn open_channel(&self, to: &HostName) -> BoxFuture<'static, Outcome<Box<dyn Channel>>> {
        let Some(mesh) = self.mesh.get().and_then(Weak::upgrade) else {
            return Box::pin(async { Err(Undelivered::Down) });
        };
        let start = || StreamLink::start(Mesh(mesh), self.security.subscribe(), to.clone());
        let mut stream_links = self.stream_links.lock();
        stream_links
            .entry(to.clone())
            .or_insert_with(start)
            .open_channel()
    }

    fn abandon(&self, to: &HostName, lane: Lane) {
        if let Some(queue) = self.queues.lock().remove(&(to.clone(), lane)) {
            queue.abandon();
        }
    }

    /// Waits for the thread, so that the port is free on return.
    fn close(&self) {
        let thread = self.thread.lock().take();
        if let Some(thread) = thread.filter(|thread| thread.thread().id() != thread::current().id())
        {
            let _ = thread.join();
        }
    }
}
