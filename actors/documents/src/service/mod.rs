//! The document service of one host: the servers that the topology puts here, and the way in for front doors.

mod admin;
mod overview;
mod running;
mod switchboard;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use tokio::sync::watch;
use worldtree_location::Location;
use worldtree_mesh::Mesh;
use worldtree_topology::{DomainId, Topology};

pub use admin::{AdminError, Description, Reached};
pub use overview::{Listed, Overview};
use running::{Plan, Running};

use crate::monitor::FileMonitor;
use crate::pool::Volume;
use crate::presence::Presence;
use crate::server::{Server, ServerStats};
use crate::wire::Transfers;

/// The usual time between two audits of a secondary.
pub const AUDIT_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Options {
    /// Where pools, purges and logs are kept. It is made when a site needs it.
    pub data: PathBuf,
    /// The folder of the topology file, which a site's `root` is relative to.
    pub base: PathBuf,
    /// This host's own topology file; see [`Documents::read_own_file`].
    pub own_file: Option<Arc<Topology>>,
    /// `None` where other hosts have no real web addresses.
    pub audit_period: Option<Duration>,
}

/// What all the servers of a host share.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub mesh: Mesh,
    pub transfers: Transfers,
    pub presence: Presence,
    pub volume: Arc<Volume>,
    pub monitor: Arc<FileMonitor>,
    pub options: Arc<Options>,
}

/// The servers of this host, by the names that clients ask for.
#[derive(Default)]
pub struct Directory {
    all: Vec<Arc<Server>>,
    /// `SITE` gives all the site's servers here, the primary first. `LEAF.SITE` gives one.
    by_name: HashMap<String, Vec<Arc<Server>>>,
}

impl Directory {
    fn new(all: Vec<Arc<Server>>, topology: &Topology) -> Self {
        let mut by_name: HashMap<String, Vec<_>> = HashMap::default();
        for server in &all {
            for name in server.site.aliases.iter().chain([&server.site.name]) {
                by_name
                    .entry(name.clone())
                    .or_default()
                    .push(Arc::clone(server));
                let own = topology
                    .domain(server.leaf)
                    .map(|leaf| format!("{}.{name}", leaf.name));
                if let Some(own) = own.filter(|own| topology.site(own).is_none()) {
                    by_name.insert(own, vec![Arc::clone(server)]);
                }
            }
        }
        // A redirect to a secondary's `url` arrives under that URL's name.
        for server in &all {
            let own = server
                .site
                .secondaries
                .iter()
                .find(|secondary| secondary.leaf == server.leaf);
            let url = own.and_then(|own| reqwest::Url::parse(own.url.as_ref()?).ok());
            if let Some(name) = url.as_ref().and_then(|url| url.domain()) {
                by_name
                    .entry(name.trim_end_matches('.').to_owned())
                    .or_insert_with(|| vec![Arc::clone(server)]);
            }
        }
        Self { all, by_name }
    }

    /// For a lower-case name without a port or a final dot.
    pub fn named(&self, name: &str) -> &[Arc<Server>] {
        self.by_name.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> &[Arc<Server>] {
        &self.all
    }

    fn server(&self, site: &str, leaf: DomainId) -> Option<Arc<Server>> {
        self.named(site)
            .iter()
            .find(|server| server.leaf == leaf)
            .cloned()
    }

    fn primary(&self, site: &str) -> Option<Arc<Server>> {
        self.named(site)
            .iter()
            .find(|server| server.is_primary())
            .cloned()
    }
}

#[derive(Clone)]
pub struct Documents {
    around: Surroundings,
    directory: Arc<ArcSwap<Directory>>,
    own_file: watch::Sender<Option<Arc<Topology>>>,
}

impl Documents {
    /// Starts this host's servers, and follows the topology from then on. Call it on the actor thread.
    pub fn start(mesh: Mesh, location: Location, options: Options) -> Self {
        let (transfers, presence) = (
            Transfers::new(mesh.clone()),
            Presence {
                mesh: mesh.clone(),
                location,
            },
        );
        let own_file = watch::Sender::new(options.own_file.clone());
        let around = Surroundings {
            mesh: mesh.clone(),
            transfers,
            presence,
            volume: Volume::of(options.data.clone()),
            monitor: Arc::default(),
            options: Arc::new(options),
        };
        let documents = Self {
            around,
            directory: Arc::default(),
            own_file,
        };
        let (mut views, mut files, mut running) =
            (mesh.views(), documents.own_file.subscribe(), Vec::new());
        let (bindings, follower) = (switchboard::bind(&documents), documents.clone());
        documents.arrange(&mut running);
        mesh.spawn(async move {
            let _bindings = bindings;
            while tokio::select! { biased; view = views.changed() => view, file = files.changed() => file }.is_ok() {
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
        let view = self.around.mesh.view();
        let plans = Plan::all(
            &view,
            self.around.mesh.host(),
            self.own_file.borrow().as_deref(),
        );
        for old in running.extract_if(.., |old| !plans.contains(&old.plan)) {
            let stays = plans.iter().any(|plan| plan.is_for(&old.server));
            old.retire(&self.around, stays);
        }
        let mut servers = Vec::new();
        for plan in plans {
            let found = running.iter().position(|old| old.plan == plan);
            if found.is_none() {
                running.push(Running::start(plan, &self.around));
            }
            servers.push(Arc::clone(
                &running[found.unwrap_or(running.len() - 1)].server,
            ));
        }
        self.directory
            .store(Arc::new(Directory::new(servers, &view.topology)));
    }

    /// Withdraws the addresses of this host's servers, which go on serving whoever still comes.
    pub async fn drain(&self) {
        let directory = self.directory.load_full();
        let servers = directory.all.iter();
        futures::future::join_all(servers.map(|server| self.around.presence.drain(server))).await;
    }

    pub fn directory(&self) -> arc_swap::Guard<Arc<Directory>> {
        self.directory.load()
    }

    pub fn mesh(&self) -> &Mesh {
        &self.around.mesh
    }

    pub fn is_ready(&self) -> bool {
        self.directory()
            .all
            .iter()
            .all(|server| *server.ready.borrow())
    }

    pub fn stats(&self) -> Vec<ServerStats> {
        self.directory()
            .all
            .iter()
            .map(|server| server.stats())
            .collect()
    }
}
