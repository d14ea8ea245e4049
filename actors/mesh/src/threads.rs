//! The threads on which a host's tasks and actors run.
//!
//! | Thread | Runs |
//! | --- | --- |
//! | The one that started the host | Placement, and actors of which a host has one |
//! | `arbiter-N`, one for each core | The actors of a share of the slots |
//! | `consensus` | Raft and leases, which must not wait behind long work |
//! | `bulk`, one for each core | Streams, and the hashing and copying of bodies |
//! | `mesh` | Gossip and the links for mail. [`crate::link`] starts it. |

use std::io;
use std::num::NonZero;
use std::time::Duration;

use actix::{Actor, Context};
use futures::future::{JoinAll, join_all};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use worldtree_topology::{Slice, Slot};

use crate::mail::ActorKey;
use crate::mesh::Mesh;
use crate::supervisor::{Supervised, Supervisor};
use crate::tasks::Tasks;

/// One thread writes a host's disk, and more arbiters than this would only wait for it.
const MAX_ARBITERS: usize = 8;
/// Each of these moves about a gigabyte a second, so more would outrun any network.
const MAX_BULK_THREADS: usize = 8;
/// The threads that the bulk threads start for calls that block, as reading a file does. More calls wait.
const MAX_BLOCKING_THREADS: usize = 16;
/// They take calls in turn, so with a long wait a trickle would keep all that a burst has started, each with its heap.
const BLOCKING_THREAD_WAITS: Duration = Duration::from_secs(1);

/// A host is given its threads, and its code runs alike on one or on many.
pub(crate) struct Threads {
    pub main: Tasks,
    pub consensus: Tasks,
    pub bulk: Tasks,
    /// Never empty.
    arbiters: Vec<Tasks>,
    bulk_runtime: Mutex<Option<Runtime>>,
}

impl Threads {
    /// Everything on the calling thread, which is what a virtual clock and a repeatable run need.
    pub fn one() -> Self {
        let main = Tasks::on_this_runtime();
        Self {
            consensus: main.clone(),
            bulk: main.clone(),
            arbiters: vec![main.clone()],
            main,
            bulk_runtime: Mutex::new(None),
        }
    }

    /// The calling thread, and as many more as suit this machine's cores.
    pub fn start() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        // Made first, so that a failure below ends the threads that have started.
        let mut threads = Self::one();
        let start = |name| threads.main.on_new_thread(name).map(|(tasks, _)| tasks);
        threads.consensus = start("consensus".to_owned())?;
        let names = (0..cores.min(MAX_ARBITERS)).map(|index| format!("arbiter-{index}"));
        threads.arbiters = names.map(start).collect::<io::Result<_>>()?;
        let runtime = Builder::new_multi_thread()
            .worker_threads(cores.min(MAX_BULK_THREADS))
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .thread_keep_alive(BLOCKING_THREAD_WAITS)
            .thread_name("bulk")
            .enable_all()
            .build()?;
        threads.bulk = threads.main.on(runtime.handle().clone());
        *threads.bulk_runtime.get_mut() = Some(runtime);
        Ok(threads)
    }

    /// Arbiters divide the slots as partitions do, so a partition within another mostly shares its thread.
    fn arbiter(&self, slot: Slot) -> &Tasks {
        let share = Slice::holding(slot, self.arbiters.len() as u16);
        &self.arbiters[usize::from(share.index)]
    }

    /// Ends once the threads that take mail for these keys have each had a turn.
    pub fn turns_for(&self, keys: impl Iterator<Item = ActorKey>) -> Turns {
        turns(keys.map(|key| match key {
            ActorKey::HOST => &self.main,
            key => self.arbiter(key.first_slot()),
        }))
    }

    /// Ends once every thread for actors or for Raft has had a turn.
    pub fn all_turns(&self) -> Turns {
        turns(self.arbiters.iter().chain([&self.main, &self.consensus]))
    }

    /// Ends every task, and the threads that were started for them.
    pub fn stop(&self) {
        self.main.stop();
        if let Some(runtime) = self.bulk_runtime.lock().take() {
            runtime.shutdown_background();
        }
    }
}

pub(crate) type Turns = JoinAll<oneshot::Receiver<()>>;

fn turns<'a>(threads: impl Iterator<Item = &'a Tasks>) -> Turns {
    let mut distinct = Vec::new();
    for thread in threads {
        if !distinct.contains(&thread) {
            distinct.push(thread);
        }
    }
    join_all(distinct.into_iter().map(Tasks::turn))
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Mesh {
    /// Runs a task on the calling thread, which must be one for actors, until it ends or the host stops.
    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        self.0.threads.main.spawn_local(future);
    }

    /// Like [`Mesh::spawn`], from any thread. The task runs on the thread that started the host.
    pub fn spawn_send(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.0.threads.main.spawn_send(future);
    }

    /// Like [`Mesh::spawn_send`], on the thread for Raft and leases. No poll of the task may take long.
    pub fn spawn_consensus(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.0.threads.consensus.spawn_send(future);
    }

    /// Like [`Mesh::spawn_send`], on the threads for streams and bodies. Hashing, compressing and
    /// copying belong there, where they delay no actor, lease or vote.
    pub fn spawn_bulk(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.0.threads.bulk.spawn_send(future);
    }

    /// Makes an actor now, and again whenever it panics or stops. It runs on the calling thread,
    /// which must be one for actors.
    pub fn supervise<A: Actor<Context = Context<A>>>(
        &self,
        kind: &'static str,
        make: impl FnMut(&mut Context<A>) -> A + 'static,
    ) -> Supervised<A> {
        let (supervisor, supervised) = Supervisor::new(self.0.counts.clone(), kind);
        self.spawn(supervisor.begin(make));
        supervised
    }

    /// Like [`Mesh::supervise`], on the arbiter that has `slot`. Call it from an actor or a task of [`Mesh::spawn`].
    ///
    /// The actor is made there, a moment later, so its mailboxes are not yet bound on return. Messages
    /// to its address wait for it. Actors for one slot are made in the order of these calls.
    pub fn supervise_on<A: Actor<Context = Context<A>>>(
        &self,
        slot: Slot,
        kind: &'static str,
        make: impl FnMut(&mut Context<A>) -> A + Send + 'static,
    ) -> Supervised<A> {
        let (supervisor, supervised) = Supervisor::new(self.0.counts.clone(), kind);
        let arbiter = self.0.threads.arbiter(slot);
        arbiter.spawn_with(move || async move { supervisor.begin(make).await });
        supervised
    }
}
