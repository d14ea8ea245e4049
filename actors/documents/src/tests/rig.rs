//! A site with its primary in sydney on host `p`, and secondaries in paris on `s` and in brussels on `t`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use tempfile::TempDir;
use worldtree_location::Location;
use worldtree_mesh::memory::Network;
pub use worldtree_mesh::memory::on_virtual_clock;
use worldtree_store::{Disk, Store};
use worldtree_topology::{DomainId, Topology};

use super::origin::Origin;
use crate::{Body, Client, Documents, Io, Options, Outcome, Server};

pub const SITE: &str = "site.test";
pub const BOTH: &str = "secondaries: {paris: {disk: 10MB}, brussels: {disk: 10MB}}";

pub async fn pass(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}

/// `t` is a partner. `other.test` names only hosts of our own.
pub fn topology(site: &str) -> Arc<Topology> {
    topology_with_primary("sydney", site)
}

pub fn topology_with_primary(primary: &str, site: &str) -> Arc<Topology> {
    let root = if site.contains("origin:") {
        ""
    } else {
        "root: site,"
    };
    let text = format!(
        "version: 1
hosts:
  p: {{api: '127.0.0.1:1', mesh: '127.0.0.1:2'}}
  s: {{mesh: '127.0.0.1:3', web: '127.0.0.1:4'}}
  t: {{mesh: '127.0.0.1:5', web: '127.0.0.1:6', partner: true}}
tree:
  world:
    hosts: [s]
    children:
      sydney: {{at: [-33.9, 151.2], hosts: [p]}}
      paris: {{at: [48.9, 2.4], hosts: [s]}}
      brussels: {{at: [50.8, 4.4], hosts: [t]}}
sites:
  {SITE}: {{primary: {primary}, {root} {site}}}
  other.test: {{primary: sydney, root: other, secondaries: {{paris: {{disk: 1MB}}}}}}
"
    );
    Arc::new(Topology::parse(&text).unwrap())
}

/// Four hosts of our own: `u` has oslo. Each has its own `root`.
pub fn own_topology(site: &str) -> Arc<Topology> {
    let text = format!(
        "version: 1
hosts:
  p: {{api: '127.0.0.1:1', mesh: '127.0.0.1:2', web: '127.0.0.1:3'}}
  s: {{mesh: '127.0.0.1:4', web: '127.0.0.1:5'}}
  t: {{mesh: '127.0.0.1:6', web: '127.0.0.1:7'}}
  u: {{mesh: '127.0.0.1:8', web: '127.0.0.1:9'}}
outbound: {{allow: [10.1.0.0/16]}}
tree:
  world:
    hosts: [s, t, u]
    children:
      sydney: {{at: [-33.9, 151.2], hosts: [p]}}
      paris: {{at: [48.9, 2.4], hosts: [s]}}
      brussels: {{at: [50.8, 4.4], hosts: [t]}}
      oslo: {{at: [59.9, 10.8], hosts: [u]}}
sites:
  {SITE}: {{{site}}}
"
    );
    Arc::new(Topology::parse(&text).unwrap())
}

pub struct Rig {
    pub network: Network,
    pub hosts: BTreeMap<&'static str, (Documents, Location)>,
    disks: BTreeMap<&'static str, Disk>,
    topology: Arc<Topology>,
    folder: TempDir,
    audit_period: Option<Duration>,
    io: Io,
    shares_root: bool,
}

#[derive(Debug)]
pub struct Got {
    pub status: u16,
    pub fields: HeaderMap,
    pub body: Bytes,
    pub outcome: Outcome,
}

pub async fn serve(
    server: &Arc<Server>,
    path: &str,
    fields: &[(&str, &str)],
) -> http::Response<Body> {
    let with = |request: http::request::Builder, (name, value): &(&str, &str)| {
        request.header(*name, *value)
    };
    let request = fields.iter().fold(http::Request::get(path), with);
    (server.serve(request.body(Body::EMPTY).unwrap(), Client::default())).await
}

/// An origin's answer.
pub fn answer(cache_control: &str, body: impl Into<Bytes>) -> Option<http::Response<Body>> {
    let response = http::Response::builder().header("cache-control", cache_control);
    response.body(Body::Full(body.into())).ok()
}

impl Got {
    pub fn field(&self, name: &str) -> &str {
        self.fields
            .get(name)
            .map_or("-", |value| value.to_str().unwrap())
    }

    /// Reads the body, then lets the copy be stored.
    pub async fn of(response: http::Response<Body>) -> Self {
        let (head, body) = response.into_parts();
        let body = body.collect(u64::MAX).await.unwrap();
        pass(0.005).await;
        Self {
            status: head.status.as_u16(),
            outcome: *head.extensions.get().unwrap(),
            fields: head.headers,
            body,
        }
    }

    /// The body, and how it was come by.
    pub fn seen(&self) -> (&str, &'static str) {
        (
            std::str::from_utf8(&self.body).unwrap(),
            Outcome::KINDS[self.outcome.kind()],
        )
    }
}

impl Rig {
    pub async fn start(site: &str) -> Self {
        Self::with_io(site, Io::system(), None).await
    }

    pub async fn with_origin(site: &str, origin: &Arc<Origin>) -> Self {
        let origin = Arc::clone(origin);
        let answer = move |request| Arc::clone(&origin).answer(request);
        let io = Io::simulated(Default::default(), Duration::ZERO, answer);
        Self::with_io(&format!("origin: 'http://127.0.0.1:9', {site}"), io, None).await
    }

    pub async fn with_io(site: &str, io: Io, audit_period: Option<Duration>) -> Self {
        let rig = Self::new(topology(site), io, 1);
        let rig = Self {
            audit_period,
            shares_root: true,
            ..rig
        };
        rig.started(&["p", "s", "t"]).await
    }

    /// On [`own_topology`]. `origin` answers for every origin.
    pub async fn own<F: Future<Output = Option<http::Response<Body>>> + Send + 'static>(
        (site, seed): (&str, u64),
        origin: impl Fn(http::Request<Body>) -> F + Send + Sync + 'static,
    ) -> Self {
        let io = Io::simulated(Default::default(), Duration::from_millis(1), origin);
        let rig = Self::new(own_topology(site), io, seed);
        rig.started(&["p", "s", "t", "u"]).await
    }

    fn new(topology: Arc<Topology>, io: Io, seed: u64) -> Self {
        Self {
            network: Network::new(seed),
            hosts: BTreeMap::new(),
            disks: BTreeMap::new(),
            topology,
            folder: TempDir::new().unwrap(),
            audit_period: None,
            io,
            shares_root: false,
        }
    }

    async fn started(mut self, hosts: &[&'static str]) -> Self {
        std::fs::create_dir_all(self.base("p").join("site")).unwrap();
        hosts.iter().for_each(|host| self.boot(host));
        self.until_in_touch().await;
        self
    }

    pub async fn until_in_touch(&self) {
        while !self
            .hosts
            .values()
            .all(|(host, _)| host.is_ready() && host.stats().iter().all(|server| server.in_touch))
        {
            pass(0.1).await;
        }
    }

    /// Starts a host on what it left.
    pub fn boot(&mut self, host: &'static str) {
        let mesh = self
            .network
            .start(&host.into(), Arc::clone(&self.topology))
            .unwrap();
        let disk = self.disks.entry(host).or_insert_with(Disk::memory);
        let store = Store::open(mesh.clone(), disk.clone(), Default::default()).unwrap();
        let location = Location::start(mesh.clone(), store);
        let options = Options {
            data: self.path(host),
            base: self.base(host),
            own_file: None,
            audit_period: self.audit_period,
            io: self.io.clone(),
        };
        self.hosts.insert(
            host,
            (Documents::start(mesh, location.clone(), options), location),
        );
    }

    pub fn crash(&mut self, host: &str) {
        self.network.crash(&host.into());
        self.hosts.remove(host);
    }

    /// Crashes a host and empties its disks.
    pub fn destroy(&mut self, host: &str) {
        self.crash(host);
        self.network.wipe(&host.into());
        self.disks.remove(host);
        for folder in [self.path(host), self.base(host)] {
            drop(std::fs::remove_dir_all(folder));
        }
    }

    /// Edits the topology at one host. Those that start later have the new file.
    pub async fn edit(&mut self, host: &str, topology: Arc<Topology>) {
        self.at(host).mesh().reload(Arc::clone(&topology)).unwrap();
        self.topology = topology;
        pass(5.0).await;
    }

    /// The folder that a host's `root` is in.
    pub fn base(&self, host: &str) -> PathBuf {
        match self.shares_root {
            true => self.path(""),
            false => self.path(&format!("{host}-etc")),
        }
    }

    /// Writes a file into a host's `root`, as its user would.
    pub fn write(&self, host: &str, name: &str, content: &str) {
        let path = self.base(host).join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    pub fn problems(&self, host: &str) -> String {
        self.server(host).stats().problems.join("\n")
    }

    pub async fn send(&self, host: &str, request: http::Request<Body>, client: Client) -> Got {
        Got::of(self.server(host).serve(request, client).await).await
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn at(&self, host: &str) -> &Documents {
        &self.hosts[host].0
    }

    pub fn server(&self, host: &str) -> Arc<Server> {
        Arc::clone(&self.at(host).servers().named(SITE)[0])
    }

    pub async fn put(&self, path: &str, content: impl Into<Bytes>) {
        self.at("p")
            .put(SITE, path, Body::Full(content.into()))
            .await
            .unwrap();
    }

    pub async fn get(&self, host: &str, path: &str) -> Got {
        self.get_with(host, path, &[]).await
    }

    pub async fn get_with(&self, host: &str, path: &str, fields: &[(&str, &str)]) -> Got {
        Got::of(self.serve(host, path, fields).await).await
    }

    pub async fn serve(
        &self,
        host: &str,
        path: &str,
        fields: &[(&str, &str)],
    ) -> http::Response<Body> {
        serve(&self.server(host), path, fields).await
    }

    pub async fn get_from(&self, server: &Arc<Server>, path: &str) -> Got {
        Got::of(serve(server, path, &[]).await).await
    }

    /// The leaves whose servers a lookup hands out.
    pub async fn announced(&self) -> Vec<&'static str> {
        let presence = crate::presence::Presence {
            mesh: self.at("s").mesh().clone(),
            location: self.hosts["s"].1.clone(),
        };
        let found = presence
            .servers_near(self.server("s").site(), DomainId::of_leaf("paris"))
            .await;
        ["sydney", "paris", "brussels"]
            .into_iter()
            .filter(|leaf| found.contains(&DomainId::of_leaf(leaf)))
            .collect()
    }

    /// The files of a host's pool for the site.
    pub fn pool_files(&self, host: &str) -> Vec<PathBuf> {
        let files = std::fs::read_dir(self.server(host).cache.pool.beside("pool")).unwrap();
        files.map(|file| file.unwrap().path()).collect()
    }
}
