//! What a process is told on its command line, and the addresses that follow from it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use worldtree_topology::{Host, HostName, Listener, Topology};

use crate::security::{Exposed, check_exposure};

/// How to run a host as a process.
pub(crate) struct Settings {
    pub topology: Topology,
    /// Where `topology` was read. It is read again when saved, and its paths start from there.
    pub file: Option<PathBuf>,
    /// `None` runs every host's actors here.
    pub host: Option<HostName>,
    pub data: PathBuf,
    /// A snapshot is on its way, so a new cluster must not start empty.
    pub restore: bool,
    /// It is part of `worldtree demo`, which the dashboard says.
    pub demo: bool,
    /// These three replace the addresses in the topology.
    pub api: Option<Listener>,
    pub web: Option<Listener>,
    pub dns: Option<Listener>,
}

/// The folder that the paths in `file` are relative to. For a bare name it is empty.
pub(crate) fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

/// Where a host keeps its data unless it is told otherwise, given its topology file.
pub(crate) fn default_data(file: &Path, host: &HostName) -> PathBuf {
    folder_of(file).join(".worldtree").join(host.as_str())
}

impl Settings {
    pub(crate) fn new(topology: Topology, data: impl Into<PathBuf>) -> Settings {
        Settings {
            topology,
            file: None,
            host: None,
            data: data.into(),
            restore: false,
            demo: false,
            api: None,
            web: None,
            dns: None,
        }
    }

    pub(super) fn folder(&self) -> &Path {
        self.file.as_deref().map_or(Path::new("."), folder_of)
    }

    /// The entry whose addresses this process uses. `None` once an edit has removed it.
    pub(super) fn entry<'a>(&self, topology: &'a Topology) -> Option<&'a Host> {
        match &self.host {
            Some(name) => topology.host(name),
            None => topology
                .hosts()
                .find(|host| !host.partner && host.api.is_some()),
        }
    }

    /// The API listener. An override replaces its addresses, and keeps its certificate.
    pub(super) fn api(&self, topology: &Topology) -> Option<Listener> {
        let own = self.entry(topology).and_then(|host| host.api.as_ref());
        let tls = own.and_then(|api| api.tls.clone());
        self.api
            .as_ref()
            .or(own)
            .map(|api| Listener { tls, ..api.clone() })
    }

    /// The web listener. An override replaces its plain addresses, and keeps what speaks TLS.
    pub(super) fn web(&self, topology: &Topology) -> Option<Listener> {
        let own = self.entry(topology).and_then(|host| host.web.clone());
        match (self.web.clone(), own) {
            (Some(given), Some(Listener { tls, https, .. })) => Some(Listener {
                tls,
                https,
                ..given
            }),
            (given, own) => given.or(own),
        }
    }

    /// Where to serve DNS, perhaps nowhere.
    pub(super) fn dns_addresses(&self, topology: &Topology) -> Vec<SocketAddr> {
        let own = self.entry(topology).and_then(|host| host.dns.as_ref());
        self.dns
            .as_ref()
            .or(own)
            .map(|dns| dns.listen.clone())
            .unwrap_or_default()
    }

    /// This host's entry, as `--web` and `--dns` change it. A `public` that came from `web` goes along.
    pub(super) fn overridden_entry(&self, topology: &Topology) -> Option<Host> {
        let mut host = self.entry(topology)?.clone();
        let web = self.web(topology);
        let public_of =
            |web: &Option<Listener>| web.as_ref().map(Listener::public).unwrap_or_default();
        if host.public == public_of(&host.web) && !public_of(&web).is_empty() {
            host.public = public_of(&web);
        }
        Some(Host {
            web,
            dns: self.dns.clone().or(host.dns),
            ..host
        })
    }

    /// Checks the listeners that this process would open under `topology`.
    pub(super) fn check_exposure(&self, topology: &Topology) -> Result<(), Exposed> {
        let Some(entry) = self.entry(topology) else {
            return Ok(());
        };
        let mesh = entry.mesh.as_ref().filter(|_| self.host.is_some());
        check_exposure(
            topology.security(),
            &entry.name,
            self.api(topology).as_ref(),
            mesh,
        )
    }
}
