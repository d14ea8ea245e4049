//! Hosts in real time on free loopback ports, for clients that speak HTTP, DNS or Consul's API.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures::future::try_join_all;
use serde_json::json;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use worldtree_topology::{HostName, Topology, yaml};

use super::Error;
use crate::host::{Process, Settings};
use crate::ports::Ports;

const READY_WITHIN: Duration = Duration::from_secs(60);
const READY_POLL: Duration = Duration::from_millis(20);

/// Where a host of a [`Cluster`] listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Addresses {
    /// worldtree's HTTP API, Consul's, and the dashboard.
    pub api: SocketAddr,
    /// The sites, over plain HTTP.
    pub web: SocketAddr,
    /// UDP and TCP.
    pub dns: SocketAddr,
}

/// The hosts of a topology, each on threads of its own, as `worldtree run --host` runs them.
///
/// It works under any async runtime. Dropping it stops the hosts and deletes their data.
#[derive(Debug)]
pub struct Cluster {
    topology: Topology,
    members: BTreeMap<HostName, Member>,
    data: TempDir,
    _ports: Ports,
}

#[derive(Debug)]
struct Member {
    addresses: Addresses,
    running: Option<Running>,
}

/// One life of a host. Dropping it stops the host, and waits for that.
#[derive(Debug)]
struct Running {
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Cluster {
    /// Starts every host, and waits until all serve.
    ///
    /// Each gets an `api`, `web`, `dns` and `mesh` address in place of those in the text. Paths start from the
    /// working directory.
    pub async fn start(topology: &str) -> Result<Cluster, Error> {
        let written = Topology::parse(topology).map_err(Error::invalid)?;
        let file = yaml::parse(topology).and_then(|node| node.to_json());
        let mut file = file.map_err(Error::invalid)?;
        let (mut ports, mut members) = (Ports::default(), BTreeMap::new());
        file["hosts"] = json!({});
        for host in written.hosts() {
            let mut take = || ports.take().map_err(Error::unavailable);
            let (api, web, dns, mesh) = (take()?, take()?, take()?, take()?);
            file["hosts"][host.name.as_str()] =
                json!({"api": api, "web": web, "dns": dns, "mesh": mesh, "partner": host.partner});
            let (addresses, running) = (Addresses { api, web, dns }, None);
            members.insert(host.name.clone(), Member { addresses, running });
        }
        let mut cluster = Cluster {
            topology: Topology::parse(&format!("{file:#}")).map_err(Error::invalid)?,
            members,
            data: tempfile::tempdir().map_err(Error::unavailable)?,
            _ports: ports,
        };
        let launched = written.hosts().map(|host| cluster.launch(&host.name));
        try_join_all(launched.collect::<Result<Vec<_>, _>>()?).await?;
        Ok(cluster)
    }

    /// Where a host listens. That stays the same when it is stopped and started.
    pub fn addresses(&self, host: &str) -> Result<Addresses, Error> {
        let member = self.members.get(&host.into());
        Ok(member.ok_or_else(|| no_such_host(host))?.addresses)
    }

    /// Ends a host. It hands its leaderships on, but does not wait for the clients of its sites to leave.
    pub fn stop(&mut self, host: &str) -> Result<(), Error> {
        self.member(&host.into())?.running = None;
        Ok(())
    }

    /// Starts a host on the data that it left, after stopping it if it runs, and waits until it serves.
    pub async fn restart(&mut self, host: &str) -> Result<(), Error> {
        self.stop(host)?;
        self.launch(&host.into())?.await
    }

    fn member(&mut self, host: &HostName) -> Result<&mut Member, Error> {
        let member = self.members.get_mut(host);
        member.ok_or_else(|| no_such_host(host.as_str()))
    }

    /// The future ends when the host serves.
    fn launch(
        &mut self,
        host: &HostName,
    ) -> Result<impl Future<Output = Result<(), Error>> + use<>, Error> {
        let settings = Settings {
            host: Some(host.clone()),
            ..Settings::new(self.topology.clone(), self.data.path().join(host.as_str()))
        };
        let (stop, (ready, is_ready)) = (CancellationToken::new(), oneshot::channel());
        let stopped = stop.clone();
        let thread = thread::Builder::new()
            .name(format!("host {host}"))
            .spawn(move || actix::System::new().block_on(serve(settings, ready, stopped)));
        let thread = Some(thread.map_err(Error::unavailable)?);
        self.member(host)?.running = Some(Running { stop, thread });
        let host = host.clone();
        Ok(async move {
            let outcome = is_ready.await.unwrap_or(Err("it has panicked".to_owned()));
            outcome
                .map_err(|why| Error::unavailable(format!("the host {host} does not serve: {why}")))
        })
    }
}

fn no_such_host(host: &str) -> Error {
    Error::invalid(format!("the topology has no host `{host}`"))
}

async fn serve(
    settings: Settings,
    ready: oneshot::Sender<Result<(), String>>,
    stop: CancellationToken,
) {
    let process = match Process::start(settings).await {
        Ok(process) => process,
        Err(error) => return drop(ready.send(Err(error.to_string()))),
    };
    let serves = async {
        process.host.ready().await;
        let documents = &process.snapshots.documents;
        while !documents.is_ready() || documents.stats().iter().any(|server| !server.in_touch) {
            tokio::time::sleep(READY_POLL).await;
        }
    };
    let serves = tokio::time::timeout(READY_WITHIN, serves);
    if let Some(outcome) = stop.run_until_cancelled(serves).await {
        let late = |_| format!("it was not ready in {} s", READY_WITHIN.as_secs());
        let _ = ready.send(outcome.map_err(late));
    }
    stop.cancelled().await;
    process.close().await;
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.cancel();
        // A panic there has been printed already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // So that the hosts stop together, not in turn.
        let running = self.members.values().filter_map(|one| one.running.as_ref());
        running.for_each(|running| running.stop.cancel());
    }
}
