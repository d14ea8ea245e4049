//! One host's side of the store: what it knows of every leaf, and how it talks to the others.

mod consent;
mod founding;
mod gossip;
pub mod leaf;
mod reconciler;
pub mod recover;
mod route;
pub mod rpc;
mod stale;
mod start;
pub mod status;
mod superseded;
pub mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use worldtree_mesh::{ActorKey, Mail, Mesh, Time, Undelivered};
use worldtree_topology::{Domain, DomainId, HostName, Role};

use self::leaf::Leaf;
pub(crate) use self::reconciler::new_origin;
use crate::backup::import::Restoration;
use crate::backup::remote::Pins;
use crate::disk::Engine;
use crate::layout::{DesiredLayout, DiskId, Disks, GroupId, LeafKey};
use crate::raft::pulse;
use crate::replica::Replica;
use crate::{Disk, Flatten, Options, StoreError};

/// How often a host that has removed itself looks whether another has that edit.
const RETIRE_RETRY: Duration = Duration::from_millis(400);

pub(crate) struct LocalStore {
    pub mesh: Mesh,
    pub engine: Engine,
    pub disk: DiskId,
    pub options: Options,
    /// Signals that a tenure began, or that a layout or the view changed.
    pub progress: watch::Sender<()>,
    /// Since its start, this host has compared layouts with another, or has found none to answer.
    pub introduced: watch::Sender<bool>,
    pub pins: Pins,
    pub restoration: Restoration,
    /// This host's store has taken the place of a damaged one.
    was_damaged: bool,
    /// Held while the operator's `recover` runs here.
    recovering: tokio::sync::Mutex<()>,
    started: Time,
    leaves: RwLock<BTreeMap<LeafKey, Arc<Leaf>>>,
    roles: Mutex<BTreeSet<Role>>,
    role_added: Notify,
    pub flatteners: Mutex<BTreeMap<Role, Flatten>>,
    /// The disk that each host last reported. It may be stale, so it only prompts a survey.
    disks: Mutex<Disks>,
    digests: Mutex<gossip::Digests>,
    stopped: watch::Sender<bool>,
}

impl LocalStore {
    pub fn start(mesh: Mesh, disk: Disk, options: Options) -> Result<Arc<Self>, StoreError> {
        let engine = start::mount(disk, &mesh, &options)?;
        let stored = start::read(&engine, &mesh)?;
        let local = Arc::new(Self {
            started: mesh.clock().now(),
            disks: Mutex::new(Disks::from([(mesh.host().clone(), stored.disk)])),
            disk: stored.disk,
            restoration: Restoration::new(options.restore),
            was_damaged: engine.earlier_damage().is_some(),
            recovering: Default::default(),
            mesh,
            engine,
            options,
            progress: watch::Sender::new(()),
            introduced: watch::Sender::new(false),
            pins: Pins::default(),
            leaves: RwLock::default(),
            roles: Mutex::default(),
            role_added: Notify::new(),
            flatteners: Mutex::default(),
            digests: Mutex::default(),
            stopped: watch::Sender::new(false),
        });
        if let Err(error) = start::resume(&local, stored) {
            local.halt();
            return Err(error);
        }
        let rpc = rpc::open(&local);
        let this = local.clone();
        local.spawn(async move {
            let _bindings = rpc;
            futures::join!(
                this.follow_views(),
                gossip::run(&this),
                pulse::run(&this),
                this.retire_when_empty()
            );
        });
        Ok(local)
    }

    /// Runs a task until the store stops. All share one thread with Raft, and elections rely on that.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut stopped = self.stopped.subscribe();
        self.mesh.spawn_consensus(async move {
            tokio::select! {
                biased;
                _ = stopped.wait_for(|stopped| *stopped) => {}
                () = task => {}
            }
        });
    }

    fn halt(&self) {
        self.stopped.send_replace(true);
        self.leaves()
            .iter()
            .flat_map(|leaf| leaf.replicas())
            .for_each(|replica| replica.stop());
    }

    pub async fn stop(&self) {
        self.halt();
        self.pins.clear();
        self.engine.close().await;
    }

    async fn follow_views(self: &Arc<Self>) {
        let mut views = self.mesh.views();
        loop {
            let view = views.borrow_and_update().clone();
            for role in self.roles() {
                view.topology.leaves().for_each(|leaf| {
                    drop(self.leaf(LeafKey {
                        role,
                        leaf: leaf.id,
                    }))
                });
            }
            self.wake_all();
            tokio::select! {
                biased;
                Ok(()) = views.changed() => {}
                () = self.role_added.notified() => {}
            }
        }
    }

    async fn retire_when_empty(&self) {
        let mut progress = self.progress.subscribe();
        let mut retired_in = None;
        loop {
            let view = self.mesh.view();
            if view.topology.host(self.mesh.host()).is_none()
                && retired_in != Some(view.revision)
                && self.leaves().iter().all(|leaf| leaf.is_empty())
            {
                if !self.mesh.retire() {
                    tokio::time::sleep(RETIRE_RETRY).await;
                    continue;
                }
                tracing::info!(
                    "this host has left the topology and holds nothing; it can be stopped"
                );
                retired_in = Some(view.revision);
            }
            let _ = progress.changed().await;
        }
    }

    pub fn wake_all(&self) {
        self.leaves.read().values().for_each(|leaf| leaf.wake());
        self.progress.send_replace(());
    }

    pub fn use_role(&self, role: Role) {
        if self.roles.lock().insert(role) {
            self.role_added.notify_one();
        }
    }

    fn roles(&self) -> BTreeSet<Role> {
        self.roles.lock().clone()
    }

    /// What this host knows of a leaf, which may be nothing yet.
    pub fn leaf(self: &Arc<Self>, key: LeafKey) -> Arc<Leaf> {
        self.known_leaf(key).unwrap_or_else(|| {
            let mut leaves = self.leaves.write();
            let make = || {
                let leaf = Arc::new(Leaf::new(key));
                self.spawn(reconciler::run(self.clone(), leaf.clone()));
                leaf
            };
            leaves.entry(key).or_insert_with(make).clone()
        })
    }

    fn known_leaf(&self, key: LeafKey) -> Option<Arc<Leaf>> {
        self.leaves.read().get(&key).cloned()
    }

    pub fn leaves(&self) -> Vec<Arc<Leaf>> {
        self.leaves.read().values().cloned().collect()
    }

    /// The roles in which a leaf may have rows.
    pub fn roles_of(&self, leaf: DomainId) -> impl Iterator<Item = LeafKey> {
        let used = self.roles();
        let kept = |key: &LeafKey| self.known_leaf(*key).is_some_and(|leaf| leaf.is_founded());
        Role::ALL
            .into_iter()
            .map(move |role| LeafKey { role, leaf })
            .filter(move |key| used.contains(&key.role) || kept(key))
    }

    pub fn replica(&self, key: LeafKey, group: GroupId) -> Option<Arc<Replica>> {
        self.leaves.read().get(&key)?.replica(group)
    }

    /// The leaf's name, or its number if it has left the topology.
    pub fn name_of(&self, key: LeafKey) -> String {
        self.mesh
            .view()
            .topology
            .domain(key.leaf)
            .map_or_else(|| key.leaf.to_string(), |leaf| leaf.path.clone())
    }

    /// Where the leaf should be. While it is being recovered, that leaves out hosts that are down.
    pub fn desired(&self, key: LeafKey) -> DesiredLayout {
        let consent = self.consent(key);
        consent.map_or_else(
            || self.placement(key),
            |given| DesiredLayout(given.desired.clone()),
        )
    }

    fn placement(&self, key: LeafKey) -> DesiredLayout {
        let view = self.mesh.view();
        let hosts = |leaf: &Domain, slice| {
            if view.solo() {
                vec![self.mesh.host().clone()]
            } else {
                leaf.holders(key.role, slice)
            }
        };
        let leaf = view
            .topology
            .domain(key.leaf)
            .filter(|domain| domain.is_leaf());
        DesiredLayout(
            leaf.map(|leaf| leaf.slices().map(|slice| hosts(leaf, slice)).collect())
                .unwrap_or_default(),
        )
    }

    /// The other hosts that may hold leaves: those of the topology, and removed ones that still run.
    fn peers(&self) -> BTreeSet<HostName> {
        let (view, here) = (self.mesh.view(), self.mesh.host());
        if view.solo() || self.is_partner() {
            return BTreeSet::new();
        }
        let listed = view
            .topology
            .hosts()
            .filter(|host| !host.partner)
            .map(|host| &host.name);
        // A host that has heard of no leaf cannot tell that a removed one does not hold them all.
        listed
            .chain(
                view.removed()
                    .filter(|host| view.is_up(host) || self.is_new()),
            )
            .filter(|host| *host != here)
            .cloned()
            .collect()
    }

    /// Whether this host has heard of no leaf.
    pub fn is_new(&self) -> bool {
        !self.leaves.read().values().any(|leaf| leaf.is_founded())
    }

    pub fn everyone(&self) -> BTreeSet<HostName> {
        self.peers()
            .into_iter()
            .chain([self.mesh.host().clone()])
            .collect()
    }

    fn is_partner(&self) -> bool {
        self.mesh
            .view()
            .topology
            .host(self.mesh.host())
            .is_some_and(|host| host.partner)
    }

    fn is_up(&self, host: &HostName) -> bool {
        let view = self.mesh.view();
        // A solo mesh would deliver mail for any host to this one.
        host == self.mesh.host() || (!view.solo() && view.is_up(host))
    }

    /// Asks the store of a host, which may be this one.
    pub async fn ask<M: Mail>(
        &self,
        host: &HostName,
        mail: M,
        timeout: Duration,
    ) -> Result<M::Reply, Undelivered> {
        if !self.is_up(host) {
            return Err(Undelivered::Down);
        }
        self.mesh
            .address(host, ActorKey::HOST)
            .ask(mail, timeout)
            .await
    }

    fn disks(&self) -> Disks {
        self.disks.lock().clone()
    }

    fn note_disk(&self, host: &HostName, disk: DiskId) {
        let before = self.disks.lock().insert(host.clone(), disk);
        if before != Some(disk) {
            self.wake_all();
        }
    }
}
