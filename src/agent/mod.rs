//! `worldtree agent`: the front end of the Globe paper, one on each machine. It is no part of the topology.
//!
//! `registrations` has the truth about the machine, `checks` tests it, and `uplink` tells the cluster.
//! Local programs reach it through `routes` and `dns`. What is not about this machine goes on to a host
//! with the caller's own token, never with the agent's.

mod checks;
mod config;
mod dns;
mod hcl;
mod proxy;
mod registrations;
mod routes;
mod servers;
mod uplink;

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use worldtree_mesh::sealed::Unreadable;

use self::registrations::Registrations;
pub(crate) use self::servers::Servers;
use self::uplink::Contact;
use crate::consul::Machine;
use crate::http::Problem;

/// The least time between two writes of the states of checks.
const SAVE_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Settings {
    pub servers: Servers,
    /// Without it, the first host that answers places the machine, for good.
    pub leaf: Option<String>,
    pub name: String,
    pub address: String,
    pub api: SocketAddr,
    pub dns: SocketAddr,
    pub config: Option<PathBuf>,
    pub data: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum AgentError {
    #[error("cannot listen on {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("cannot use {}: {}", .0.display(), .1)]
    Data(PathBuf, io::Error),
    #[error("another agent uses {}; give this one its own --data", .0.display())]
    InUse(PathBuf),
    #[error("cannot read {}: {}; without that file, programs must register again", .0.display(), .1)]
    Unreadable(PathBuf, Unreadable),
    /// A mistake in the definition files, or the cluster's refusal of a new machine.
    #[error(transparent)]
    Refused(#[from] Problem),
}

/// Shared by the agent's tasks and its HTTP worker.
struct Shared {
    settings: Settings,
    /// Whoever needs both takes this one first.
    schedule: Mutex<checks::Schedule>,
    registrations: Mutex<Registrations>,
    /// Whether each check has had a try since the start.
    has_tried_all: watch::Sender<bool>,
    /// Counts the changes that the cluster should hear of.
    revision: watch::Sender<u64>,
    /// Wakes the checks after any change.
    rescheduled: tokio::sync::Notify,
    contact: watch::Sender<Contact>,
    /// Keeps an older state from being written over a newer one.
    saving: tokio::sync::Mutex<()>,
}

impl Shared {
    fn machine(&self) -> Machine {
        Machine {
            name: self.settings.name.clone(),
            address: self.settings.address.clone(),
            datacenter: self.registrations.lock().leaf.clone().unwrap_or_default(),
        }
    }

    /// Has the cluster told, and the file written soon. Returns the revision that has the change.
    fn note_change(&self) -> u64 {
        self.revision.send_modify(|revision| *revision += 1);
        self.rescheduled.notify_one();
        *self.revision.borrow()
    }

    /// For the changes that nobody waits for. Never ends.
    async fn keep_saving(&self) {
        let mut revisions = self.revision.subscribe();
        while revisions.changed().await.is_ok() {
            drop(self.save().await);
            tokio::time::sleep(SAVE_PAUSE).await;
        }
    }

    async fn save(&self) -> io::Result<()> {
        let _saving = self.saving.lock().await;
        let (copy, folder) = (
            self.registrations.lock().clone(),
            self.settings.data.clone(),
        );
        let saved = tokio::task::spawn_blocking(move || copy.save(&folder)).await?;
        saved.inspect_err(|error| tracing::error!("cannot store the registrations: {error}"))
    }

    /// Reads the definition files anew. After a mistake in any, nothing changes.
    fn reload(&self) -> Result<(), Problem> {
        let files = config::read_folder(self.settings.config.as_deref(), &self.machine())?;
        self.registrations.lock().take_files(files)?;
        self.note_change();
        Ok(())
    }
}

fn lock(folder: &Path) -> Result<File, AgentError> {
    let open = || std::fs::create_dir_all(folder).and_then(|()| File::create(folder.join("lock")));
    let file = open().map_err(|error| AgentError::Data(folder.into(), error))?;
    file.try_lock()
        .map_err(|_| AgentError::InUse(folder.into()))?;
    Ok(file)
}

/// Runs until `stop`. Its services stay registered, and fail unless an agent is back within a few seconds.
pub(crate) async fn run(
    settings: Settings,
    stop: impl Future<Output = ()>,
    reloads: impl Stream<Item = ()>,
) -> Result<(), AgentError> {
    let _lock = lock(&settings.data)?;
    let api = std::net::TcpListener::bind(settings.api)
        .map_err(|error| AgentError::Bind(settings.api, error))?;
    let names = dns::Listener::bind(settings.dns)
        .await
        .map_err(|error| AgentError::Bind(settings.dns, error))?;
    let (registrations, former) = Registrations::open(&settings)?;
    let agent = Arc::new(Shared {
        settings,
        schedule: Mutex::default(),
        registrations: Mutex::new(registrations),
        has_tried_all: watch::Sender::default(),
        revision: watch::Sender::default(),
        rescheduled: Default::default(),
        contact: watch::Sender::default(),
        saving: Default::default(),
    });
    agent.reload()?;
    (agent.save().await).map_err(|error| AgentError::Data(agent.settings.data.clone(), error))?;
    let reload = reloads.for_each(async |()| match agent.reload() {
        Ok(()) => tracing::info!("read the definition files again"),
        Err(error) => tracing::error!("the definition files are not in use: {error}"),
    });
    let serve = async {
        // Local programs ask for their datacenter first, which only a host may know.
        let _ = agent
            .contact
            .subscribe()
            .wait_for(|contact| contact.has_tried)
            .await;
        let Settings {
            name,
            api: address,
            dns,
            ..
        } = &agent.settings;
        tracing::info!("the agent of {name} serves its API on {address}, and DNS on {dns}");
        routes::serve(agent.clone(), api)
            .await
            .map_err(|error| AgentError::Bind(*address, error))
    };
    tokio::select! {
        () = stop => Ok(()),
        outcome = serve => outcome,
        refusal = agent.keep_in_touch(former) => Err(refusal.into()),
        _ = futures::future::join4(agent.run_checks(), agent.keep_saving(), names.serve(&agent), reload) => Ok(()),
    }
}
