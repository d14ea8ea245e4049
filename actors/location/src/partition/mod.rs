//! The actor of one physical partition: a shell that feeds the state machines and does their I/O.

mod interest;
mod lending;
mod lookups;
mod updates;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message, SpawnHandle};
use worldtree_mesh::{ActorKey, Address, Binding, Envelope, Time};
use worldtree_store::Tenure;
use worldtree_topology::{HostName, Role};

use self::interest::Interest;
use self::lookups::Searches;
use self::updates::Registrar;
use crate::answer_leases::{Borrow, Granted};
use crate::cache::Cache;
use crate::cache::actor::{CacheMail, Forget};
use crate::directory::signal::{Body, Down, Signal};
use crate::directory::{Directory, Effect, Position};
use crate::leaf::{List, Moment, Update};
use crate::published::Published;
use crate::readiness::Unready;
use crate::router::Router;
use crate::search::direct::{self, SharedPartition, Sharing};
use crate::search::mail::{Inspect, Lookup};
use crate::survey::Survey;
use crate::watch::{Changed, RollCall};

/// How often a leaf that cannot serve looks whether it can again, while something is due.
const WHILE_AWAY: Duration = Duration::from_millis(100);

/// What a partition is made from, each time it starts.
#[derive(Clone)]
pub(crate) struct PartitionSpec {
    pub position: Position,
    /// The right to serve a leaf's data. Interior partitions have none.
    pub tenure: Option<Tenure>,
    pub cache: Published<Cache>,
    /// Set once the directory node has replaced this partition, which may still have mail.
    pub retired: Arc<AtomicBool>,
}

/// The topology or the set of live hosts is another one now.
pub(crate) struct ViewChanged;

impl Message for ViewChanged {
    type Result = ();
}

pub(crate) struct Partition {
    router: Router,
    spec: PartitionSpec,
    directory: Published<Directory>,
    registrar: Option<Registrar>,
    searches: Searches,
    interest: Interest,
    granted: Granted,
    cache: Address<CacheMail>,
    /// Empty until the partition has what it needs to answer.
    bindings: Vec<Binding>,
    sharing: Option<Sharing>,
    /// Set from another thread, once the host is being stopped.
    leaving: Arc<AtomicBool>,
    unready: Option<Unready>,
    timer: Option<(Time, SpawnHandle)>,
    effects: Vec<Effect>,
    counted_records: usize,
}

impl Partition {
    pub fn new(
        router: Router,
        spec: PartitionSpec,
        unready: Unready,
        ctx: &mut Context<Self>,
    ) -> Self {
        let (mesh, key) = (&router.mesh, spec.position.key);
        let mut partition = Self {
            directory: Published::new(Directory::new(
                spec.position.clone(),
                mesh.view().topology.clone(),
                mesh.clock().now(),
                mesh.clock().wall(),
            )),
            registrar: spec
                .tenure
                .clone()
                .map(|tenure| Registrar::new(tenure, mesh, ctx)),
            searches: Searches::default(),
            interest: Interest::default(),
            granted: Granted::default(),
            cache: mesh.address(mesh.host(), key).sent_by(key),
            bindings: Vec::new(),
            sharing: None,
            leaving: Arc::default(),
            unready: Some(unready),
            timer: None,
            effects: Vec::new(),
            counted_records: 0,
            router,
            spec,
        };
        if partition.registrar.is_some() {
            partition.load(ctx);
        } else {
            partition.serve(ctx);
        }
        partition
    }

    fn key(&self) -> ActorKey {
        self.spec.position.key
    }

    /// Opens the mailboxes, and attaches to the parent.
    fn serve(&mut self, ctx: &mut Context<Self>) {
        if self.is_retired() {
            return;
        }
        self.advance();
        let (mesh, key, own) = (&self.router.mesh, self.key(), ctx.address());
        self.bindings = vec![
            mesh.bind::<Signal>(key, own.clone().recipient()),
            mesh.bind::<Lookup>(key, own.clone().recipient()),
            mesh.bind::<Inspect>(key, own.clone().recipient()),
            mesh.bind::<Forget>(key, own.clone().recipient()),
            mesh.bind::<Borrow>(key, own.clone().recipient()),
            mesh.bind::<RollCall>(key, own.clone().recipient()),
            mesh.bind::<List>(key, own.clone().recipient()),
            mesh.bind::<Survey>(key, own.clone().recipient()),
            mesh.bind::<Update>(key, own.recipient()),
        ];
        let tenure = self.spec.tenure.as_ref();
        let inherited = tenure.map_or(Time::ZERO, Tenure::promised_until);
        self.directory.write().start(
            mesh.random(),
            inherited,
            mesh.host(),
            host_finder(&self.router),
        );
        let shared = SharedPartition {
            directory: self.directory.clone(),
            leaf: self.registrar.as_ref().map(|it| it.leaf.clone()),
            cache: self.spec.cache.clone(),
            tenure: self.spec.tenure.clone(),
            retired: self.spec.retired.clone(),
            leaving: self.leaving.clone(),
        };
        self.sharing = Some(self.router.partitions.share(key, shared));
        self.flush(ctx);
    }

    fn is_retired(&self) -> bool {
        self.spec.retired.load(Ordering::Relaxed)
    }

    fn is_current(&self) -> bool {
        direct::is_current(&self.spec.retired, self.spec.tenure.as_ref())
    }

    fn advance(&mut self) -> Moment {
        let clock = self.router.mesh.clock();
        let moment = Moment {
            now: clock.now(),
            wall: clock.wall(),
        };
        let mut directory = self.directory.write();
        directory.advance(moment.now);
        if self.leaving.load(Ordering::Relaxed) {
            directory.wind_down();
        }
        moment
    }

    /// Carries out what the state machines ask for, and sets the timer.
    fn flush(&mut self, ctx: &mut Context<Self>) {
        let mut effects = std::mem::take(&mut self.effects);
        self.directory.write().take_effects(&mut effects);
        effects
            .drain(..)
            .for_each(|effect| self.carry_out(effect, ctx));
        self.effects = effects;

        self.router.counters.records.level(
            &mut self.counted_records,
            self.directory.read().record_count(),
        );
        if self.unready.is_some() && self.directory.read().is_ready() {
            self.unready = None;
        }
        let leases = self
            .registrar
            .as_ref()
            .map_or(Time::NEVER, Registrar::deadline);
        let leases = match leases == Time::NEVER || self.is_current() {
            true => leases,
            false => leases.max(self.router.mesh.clock().now() + WHILE_AWAY),
        };
        let deadline = self.directory.read().deadline().min(leases);
        // A timer that is early does no harm, so it is only ever moved forward.
        if deadline < self.timer.map_or(Time::NEVER, |(at, _)| at) {
            if let Some((_, earlier)) = self.timer {
                ctx.cancel_future(earlier);
            }
            let wait = deadline.since(self.router.mesh.clock().now());
            self.timer = Some((deadline, ctx.run_later(wait, Self::tick)));
        }
    }

    fn tick(&mut self, ctx: &mut Context<Self>) {
        self.timer = None;
        if !self.is_retired() {
            let moment = self.advance();
            // A leaf without its majority takes no renewals. Its leases see that time as a pause, and are extended.
            if self.is_current() {
                self.tick_leaf(moment, ctx);
            }
            self.directory.write().tick();
            self.flush(ctx);
        }
    }

    fn carry_out(&mut self, effect: Effect, ctx: &Context<Self>) {
        let (mesh, key) = (&self.router.mesh, self.key());
        match effect {
            Effect::Send(peer, signal) => {
                let counters = &self.router.counters;
                counters
                    .update_messages
                    .add(usize::from(signal.body.is_update()));
                counters.take_overs.add(usize::from(matches!(
                    signal.body,
                    Body::Down(Down::TakeOver { .. })
                )));
                mesh.address(&peer.host, peer.key).sent_by(key).tell(signal);
            }
            Effect::Settled(ticket) => self.settled(ticket),
            Effect::Changed { handle, gained } => {
                for watcher in self.interest.take(&handle) {
                    mesh.address(&watcher.host, ActorKey::HOST)
                        .sent_by(key)
                        .tell(Changed { id: watcher.id });
                }
                self.recall_if_changed(&handle, ctx);
                if gained {
                    self.forget(Forget::Object {
                        handle,
                        gained_at: Some(key.domain),
                    });
                }
            }
            Effect::Reattached => self.forget(Forget::Everything),
        }
    }
}

fn host_finder(router: &Router) -> impl Fn(ActorKey) -> HostName + use<> {
    let view = router.mesh.view();
    move |key| view.host_of(Role::Directory, key.domain, key.slice)
}

impl Actor for Partition {
    type Context = Context<Self>;
}

impl Drop for Partition {
    fn drop(&mut self) {
        self.router
            .counters
            .records
            .level(&mut self.counted_records, 0);
        if let Some(registrar) = &mut self.registrar {
            registrar.publish_levels(&self.router, self.spec.position.key, false);
        }
    }
}

impl Handler<Envelope<Signal>> for Partition {
    type Result = ();

    fn handle(&mut self, envelope: Envelope<Signal>, ctx: &mut Context<Self>) {
        // Above all, a leaf that may have been replaced must not vouch.
        if self.is_current() {
            self.advance();
            let mut directory = self.directory.write();
            if let Some(tenure) = &self.spec.tenure
                && matches!(envelope.mail.body, Body::Down(Down::Poll { .. }))
            {
                let limit = tenure.promise(directory.promise_wanted());
                directory.limit_promises(limit);
            }
            directory.receive(envelope.from, envelope.mail);
            drop(directory);
            self.flush(ctx);
        }
    }
}

impl Handler<ViewChanged> for Partition {
    type Result = ();

    fn handle(&mut self, _: ViewChanged, ctx: &mut Context<Self>) {
        self.advance();
        self.directory.write().follow(
            self.router.mesh.view().topology.clone(),
            host_finder(&self.router),
        );
        if !self.bindings.is_empty() {
            // Word of a nearer address may have been lost with a host, and distances may differ.
            self.forget(Forget::Everything);
            self.interest.doubt();
            self.flush(ctx);
        }
    }
}
