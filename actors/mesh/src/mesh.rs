//! One host's handle on the cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use actix::Recipient;
use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use worldtree_topology::{
    Distances, HostName, ListedRoundTrips, MeasuredRoundTrips, Topology, stable_hash,
};

use crate::address::Address;
use crate::clock::Clock;
use crate::cluster::{Cluster, RevisionFile, Revisions, Solo};
use crate::mail::{ActorKey, Envelope, Mail};
use crate::mailboxes::{Binding, Mailboxes};
use crate::routing::Routes;
use crate::stream::Streams;
use crate::supervisor::{Census, Counts};
use crate::tap::Tap;
use crate::threads::Threads;
use crate::view::View;

/// One host's end of the mesh. Clones are cheap and work from any thread, except where noted.
#[derive(Clone)]
pub struct Mesh(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    host: HostName,
    clock: Clock,
    pub view: ArcSwap<View>,
    views: watch::Sender<Arc<View>>,
    round_trips: Mutex<RoundTrips>,
    seed: u64,
    draws: AtomicU64,
    /// Spares the hot path the lock on `tap`.
    tapped: AtomicBool,
    tap: RwLock<Option<Arc<dyn Tap>>>,
    pub counts: Counts,
    pub mailboxes: Arc<Mailboxes>,
    pub routes: Routes,
    pub streams: Streams,
    pub threads: Threads,
    pub mode: Mode,
}

#[derive(Default)]
struct RoundTrips {
    listed: Arc<ListedRoundTrips>,
    measured: Arc<MeasuredRoundTrips>,
}

/// Whether there are other processes. Either way one place holds the topology's revision.
pub(crate) enum Mode {
    /// This process plays every host.
    Solo(Mutex<Solo>),
    Cluster(Cluster),
}

/// A seed from the operating system, for a mesh outside tests.
pub fn fresh_seed() -> u64 {
    rand::random()
}

impl Mesh {
    /// A mesh in which this process plays every host, under the first one's name.
    /// It runs everything on the calling thread, which must be inside a runtime.
    pub fn solo(topology: Arc<Topology>, clock: Clock, seed: u64) -> Self {
        let solo = Solo {
            revisions: Revisions::first_solo(&topology, clock.wall()),
            revision_file: RevisionFile::Memory(Arc::default()),
        };
        Self::playing_all(solo, topology, clock, seed, Threads::one())
    }

    pub(crate) fn playing_all(
        solo: Solo,
        topology: Arc<Topology>,
        clock: Clock,
        seed: u64,
        threads: Threads,
    ) -> Self {
        let host = topology.first_host().name.clone();
        let view = solo.revisions.solo_view(topology, &host);
        Self::new(view, clock, seed, threads, Mode::Solo(Mutex::new(solo)))
    }

    pub(crate) fn new(view: View, clock: Clock, seed: u64, threads: Threads, mode: Mode) -> Self {
        let view = Arc::new(view);
        Self(Arc::new(Shared {
            host: view.here.clone(),
            clock,
            view: ArcSwap::new(Arc::clone(&view)),
            views: watch::Sender::new(view),
            round_trips: Mutex::default(),
            seed,
            draws: AtomicU64::new(0),
            tapped: AtomicBool::new(false),
            tap: RwLock::new(None),
            counts: Counts::default(),
            mailboxes: Arc::default(),
            routes: Routes::default(),
            streams: Streams::default(),
            threads,
            mode,
        }))
    }

    /// `None` when this process plays every host.
    pub(crate) fn cluster(&self) -> Option<&Cluster> {
        match &self.0.mode {
            Mode::Solo(_) => None,
            Mode::Cluster(cluster) => Some(cluster),
        }
    }

    /// This host's name.
    pub fn host(&self) -> &HostName {
        &self.0.host
    }

    /// This host's clocks.
    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// The present topology and live hosts.
    pub fn view(&self) -> Arc<View> {
        self.0.view.load_full()
    }

    /// Follows the view, which changes only when the topology, a distance or the set of live hosts does.
    pub fn views(&self) -> watch::Receiver<Arc<View>> {
        self.0.views.subscribe()
    }

    /// Gives it the round trips that this host knows.
    pub(crate) fn publish(&self, view: View) {
        self.publish_with(&self.0.round_trips.lock(), view);
    }

    /// The lock on `known` keeps an older view from replacing a newer one.
    fn publish_with(&self, known: &RoundTrips, mut view: View) {
        let (listed, measured) = (Arc::clone(&known.listed), Arc::clone(&known.measured));
        view.distances = Arc::new(Distances::new(Arc::clone(&view.topology), listed, measured));
        let view = Arc::new(view);
        let old = self.0.view.swap(Arc::clone(&view));
        self.0.streams.follow(&old, &view);
        self.0.views.send_replace(view);
    }

    /// Takes the content of the file `location.round_trips`.
    pub fn set_listed_round_trips(&self, listed: ListedRoundTrips) {
        let mut known = self.0.round_trips.lock();
        if *known.listed != listed {
            known.listed = Arc::new(listed);
            self.publish_with(&known, View::clone(&self.view()));
        }
    }

    pub(crate) fn set_measured_round_trips(&self, measured: MeasuredRoundTrips) {
        let mut known = self.0.round_trips.lock();
        if *known.measured != measured {
            known.measured = Arc::new(measured);
            self.publish_with(&known, View::clone(&self.view()));
        }
    }

    pub(crate) fn until_down(&self, host: HostName) -> impl Future<Output = ()> + Send + use<> {
        let mut views = self.views();
        async move {
            if views.wait_for(|view| !view.is_up(&host)).await.is_err() {
                std::future::pending().await
            }
        }
    }

    /// The next number of a sequence that the seed decides. It is not fit for secrets.
    pub fn random(&self) -> u64 {
        let draw = self.0.draws.fetch_add(1, Ordering::Relaxed);
        stable_hash(&(u128::from(self.0.seed) << 64 | u128::from(draw)).to_le_bytes())
    }

    /// The mailbox for `M` under `key` on `host`.
    pub fn address<M: Mail>(&self, host: &HostName, key: ActorKey) -> Address<M> {
        let remote = self.cluster().is_some() && host != self.host();
        Address::new(self.clone(), remote.then(|| host.clone()), key)
    }

    /// Routes this host's mail of type `M` for `key` to `recipient`, in place of any earlier one.
    pub fn bind<M: Mail>(&self, key: ActorKey, recipient: Recipient<Envelope<M>>) -> Binding {
        self.serve(key, move |mut envelope: Envelope<M>| {
            if M::ALWAYS_ANSWERED {
                envelope.reply.decline_if_dropped();
            }
            if recipient.connected() {
                recipient.do_send(envelope);
            } else {
                envelope.reply.decline();
            }
        })
    }

    /// Like [`Mesh::bind`], for a function. It runs on the sender's thread or a link's, so it must not block.
    pub fn serve<M: Mail>(
        &self,
        key: ActorKey,
        take: impl Fn(Envelope<M>) + Send + Sync + 'static,
    ) -> Binding {
        self.0.mailboxes.bind(key, Box::new(take))
    }

    /// The supervised actors, by kind.
    pub fn census(&self) -> BTreeMap<&'static str, Census> {
        self.0.counts.lock().clone()
    }

    /// Shows all mail that this host sends to `tap`, in place of any earlier one.
    pub fn tap(&self, tap: Arc<dyn Tap>) {
        *self.0.tap.write() = Some(tap);
        self.0.tapped.store(true, Ordering::Release);
    }

    /// Removes the tap.
    pub fn untap(&self) {
        self.0.tapped.store(false, Ordering::Release);
        *self.0.tap.write() = None;
    }

    /// Whether an actor's published state may be read in place of asking it: its host runs, and no tap would miss the mail.
    pub fn allows_reads_without_mail(&self) -> bool {
        !self.0.tapped.load(Ordering::Acquire)
            && !self.0.threads.main.is_paused()
            && !self.is_stopped()
    }

    pub(crate) fn current_tap(&self) -> Option<Arc<dyn Tap>> {
        self.0
            .tapped
            .load(Ordering::Acquire)
            .then(|| self.0.tap.read().clone())
            .flatten()
    }

    /// Ends every task and actor of this host without running any more of their code, as a crash does.
    /// They are dropped when the runtime next runs.
    pub fn stop(&self) {
        self.0.threads.stop();
        if let Some(cluster) = self.cluster() {
            cluster.links.close();
        }
        self.0.mailboxes.clear();
        self.0.streams.acceptors.clear();
        self.untap();
    }

    /// Whether [`Mesh::stop`] was called.
    pub fn is_stopped(&self) -> bool {
        self.0.threads.main.is_stopped()
    }
}

impl fmt::Debug for Mesh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mesh").field(self.host()).finish()
    }
}
