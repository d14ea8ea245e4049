//! The document service of one host: the servers that the topology puts here, and the way in for front doors.

mod admin;
mod announce;
mod assembly;
mod guests;
mod inbound;
mod logs;
mod overview;
mod peers;
mod plan;
mod purging;
mod running;
mod servers;
mod tasks;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use worldtree_location::Location;
use worldtree_mesh::Mesh;
use worldtree_topology::Topology;

use assembly::Resources;
pub use logs::{Log, LogQuery};
use plan::Plan;
use running::Running;
pub use servers::Servers;

use crate::admin::ServerStats;
use crate::io::Io;
use crate::pool::Volume;
use crate::presence::Presence;

/// The usual time between two audits of a secondary.
pub const AUDIT_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Options {
    /// Where pools, purges and logs are kept. It is made when a site needs it.
    pub data: PathBuf,
    /// The folder of the topology file, which a site's `root` is relative to.
    pub base: PathBuf,
    /// This host's own topology file; see [`Documents::read_own_file`].
    pub own_file: Option<Arc<Topology>>,
    /// `None` where other hosts have no real web addresses.
    pub audit_period: Option<Duration>,
    pub io: Io,
}

#[derive(Clone)]
pub struct Documents {
    resources: Arc<Resources>,
    servers: Arc<ArcSwap<Servers>>,
    own_file: watch::Sender<Option<Arc<Topology>>>,
    /// What peers want placed here, by the host that offers it.
    offers: watch::Sender<guests::Offers>,
    trade: Arc<Mutex<peers::Trade>>,
}

impl Documents {
    /// Starts this host's servers, and follows the topology from then on. Call it on the actor thread.
    pub fn start(mesh: Mesh, location: Location, options: Options) -> Self {
        let own_file = watch::Sender::new(options.own_file);
        let resources = Resources {
            mesh: mesh.clone(),
            presence: Presence {
                mesh: mesh.clone(),
                location,
            },
            volume: Volume::of(options.data.clone()),
            io: options.io,
            data: options.data,
            base: options.base,
            audit_period: options.audit_period,
        };
        let documents = Self {
            resources: Arc::new(resources),
            servers: Arc::default(),
            own_file,
            offers: watch::Sender::default(),
            trade: Arc::default(),
        };
        let mut offers = documents.offers.subscribe();
        mesh.spawn(documents.clone().keep_inquiring());
        let (mut views, mut files, mut running) =
            (mesh.views(), documents.own_file.subscribe(), Vec::new());
        let (bindings, follower) = (inbound::bind(&documents), documents.clone());
        documents.arrange(&mut running);
        mesh.spawn(async move {
            let _bindings = bindings;
            while tokio::select! { biased; view = views.changed() => view, file = files.changed() => file, offer = offers.changed() => offer }.is_ok() {
                follower.arrange(&mut running);
            }
        });
        documents
    }

    /// Takes note of this host's own topology file. On a partner host, lower quotas in it stand.
    pub fn read_own_file(&self, file: Arc<Topology>) {
        self.own_file.send_replace(Some(file));
    }

    /// Stops the servers that are no longer as the topology wants them, and starts those that it does.
    fn arrange(&self, running: &mut Vec<Running>) {
        let view = self.resources.mesh.view();
        let mut plans = Plan::all(
            &view,
            self.resources.mesh.host(),
            self.own_file.borrow().as_deref(),
        );
        plans.extend(self.plans_for_guests(&view));
        for old in running.extract_if(.., |old| !plans.contains(&old.plan)) {
            let stays = plans.iter().any(|plan| plan.is_for(&old.parts.server));
            old.retire(&self.resources, stays);
        }
        let mut servers = Servers::default();
        for plan in plans {
            let found = running.iter().position(|old| old.plan == plan);
            if found.is_none() {
                running.push(Running::start(plan, &self.resources));
            }
            let one = &running[found.unwrap_or(running.len() - 1)];
            servers.add(&one.parts.server, one.parts.leader.as_ref());
        }
        self.servers.store(Arc::new(servers));
    }

    /// Withdraws the addresses of this host's servers, which go on serving whoever still comes.
    pub async fn drain(&self) {
        let (servers, presence) = (self.servers.load_full(), &self.resources.presence);
        let drained = (servers.all().iter()).map(|server| announce::drain(presence, server));
        futures::future::join_all(drained).await;
    }

    pub fn servers(&self) -> arc_swap::Guard<Arc<Servers>> {
        self.servers.load()
    }

    pub fn mesh(&self) -> &Mesh {
        &self.resources.mesh
    }

    pub fn is_ready(&self) -> bool {
        self.servers()
            .all()
            .iter()
            .all(|server| server.cache.is_ready())
    }

    pub fn stats(&self) -> Vec<ServerStats> {
        self.servers()
            .all()
            .iter()
            .map(|server| server.stats())
            .collect()
    }
}
