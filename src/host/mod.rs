//! Wires the services into a host, and runs one as a process.
//!
//! [`Host`] is the same in a process and in a test. [`Process`] adds what only a process has:
//! a data directory, listeners, and files that can be saved anew.

mod api;
mod credentials;
mod dns;
mod drain;
mod edits;
mod files;
mod listeners;
mod problems;
mod process;
mod reload;
mod reviews;
mod round_trips;
mod settings;
mod signals;
mod tokens;
mod web;

use worldtree_location::Location;
use worldtree_mesh::Mesh;
use worldtree_registry::{Environment, OperatingSystem, Registry};
use worldtree_store::{Disk, Options, Store, StoreError};

pub(crate) use edits::Refusal;
use problems::Problems;
pub(crate) use process::{Process, StartError};
pub(crate) use settings::{Settings, default_data, folder_of};
pub(crate) use signals::{hangups, stop_signal};

/// The services of one host.
#[derive(Clone)]
#[non_exhaustive]
pub struct Host {
    pub mesh: Mesh,
    pub store: Store,
    pub location: Location,
    pub registry: Registry,
}

impl Host {
    /// Starts every service. Call it on the actor thread.
    pub(crate) fn start(mesh: Mesh, disk: Disk, options: Options) -> Result<Host, StoreError> {
        Self::start_in(OperatingSystem::default(), mesh, disk, options)
    }

    /// The same, with the threads and the network that `environment` gives the registry.
    pub(crate) fn start_in(
        environment: impl Environment + 'static,
        mesh: Mesh,
        disk: Disk,
        options: Options,
    ) -> Result<Host, StoreError> {
        let store = Store::open(mesh.clone(), disk, options).inspect_err(|_| mesh.stop())?;
        let location = Location::start(mesh.clone(), store.clone());
        let registry = Registry::start(mesh.clone(), store.clone(), location.clone(), environment);
        crate::catalog::start(&mesh, &location, &registry);
        Ok(Host {
            registry,
            mesh,
            store,
            location,
        })
    }

    /// Waits until this host's own actors serve.
    pub(crate) async fn ready(&self) {
        self.location.ready().await;
        self.registry.ready().await;
    }

    /// Passes what it leads on to other hosts, writes what is pending, and ends every actor.
    pub(crate) async fn stop(&self) {
        self.location.wind_down().await;
        self.store.hand_over().await;
        self.store.close().await;
        self.mesh.say_farewell().await;
        self.mesh.stop();
    }
}
