//! Hosts with real links on loopback, each with its own folder.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;
use worldtree_mesh::{Join, JoinError, Mesh, StoredRevision, certs};
use worldtree_topology::{HostName, Topology};

use crate::fixtures::*;

/// Longer than anything takes on a loaded machine. No test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const TLS: &str = "security: {mesh: ./certs}";

pub fn real(test: impl Future<Output = ()>) {
    actix::System::new().block_on(test);
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        pass(0.02).await;
    }
}

pub async fn reaches(from: &Mesh, to: &str) {
    eventually("an answer", async || {
        echo(from, to, 0, PATIENCE).await.is_ok()
    })
    .await;
}

pub async fn complains(mesh: &Mesh, words: &str) {
    eventually(words, async || {
        mesh.problems()
            .iter()
            .any(|problem| problem.contains(words))
    })
    .await;
}

/// Linux lets a host listen where such a socket is bound, and offers the port to no other test.
pub fn free_address() -> SocketAddr {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket
        .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    if cfg!(target_os = "linux") {
        std::mem::forget(socket);
    }
    address
}

pub struct Site {
    root: TempDir,
    pub addresses: Vec<(HostName, SocketAddr)>,
    pub extra: &'static str,
    started: Vec<Mesh>,
}

impl Site {
    /// Certificates are made in the folder `admin`, and handed out.
    pub fn new(hosts: &[&str], extra: &'static str) -> Self {
        let addresses = hosts
            .iter()
            .map(|host| (name(host), free_address()))
            .collect();
        let site = Self {
            root: TempDir::new().unwrap(),
            addresses,
            extra,
            started: Vec::new(),
        };
        certs::issue(&site.certs("admin"), &site.hosts()).unwrap();
        hosts.iter().for_each(|host| site.hand_out(host));
        site
    }

    pub fn hosts(&self) -> Vec<HostName> {
        self.addresses
            .iter()
            .map(|(host, _)| host.clone())
            .collect()
    }

    pub fn folder(&self, host: &str) -> PathBuf {
        self.root.path().join(host)
    }

    pub fn certs(&self, host: &str) -> PathBuf {
        self.folder(host).join("certs")
    }

    pub fn hand_out(&self, host: &str) {
        std::fs::create_dir_all(self.certs(host)).unwrap();
        for file in [
            "ca.crt".to_owned(),
            format!("{host}.crt"),
            format!("{host}.key"),
        ] {
            std::fs::copy(
                self.certs("admin").join(&file),
                self.certs(host).join(&file),
            )
            .unwrap();
        }
    }

    /// Hosts are advertised by name.
    pub fn topology(&self) -> Arc<Topology> {
        let mut text = format!(
            "version: 1\ntree: {{world: {{}}}}\n{}\nhosts:\n",
            self.extra
        );
        for (host, address) in &self.addresses {
            let mesh = format!(
                "{{listen: [{address}], advertise: localhost:{}}}",
                address.port()
            );
            text += &format!("  {host}: {{api: 127.0.0.1:0, mesh: {mesh}}}\n");
        }
        Arc::new(Topology::parse(&text).unwrap())
    }

    /// The topology in which the second host is advertised at the address of `proxy`.
    pub fn with_b_behind(&self, proxy: &tokio::net::TcpListener) -> Arc<Topology> {
        let advertised = |address: SocketAddr| format!("localhost:{}}}", address.port());
        let text = self.topology().source().replace(
            &advertised(self.addresses[1].1),
            &advertised(proxy.local_addr().unwrap()),
        );
        Arc::new(Topology::parse(&text).unwrap())
    }

    pub fn join(&mut self, host: &str, topology: Arc<Topology>) -> Result<Mesh, JoinError> {
        let folder = self.folder(host);
        let mesh = Mesh::join(Join {
            host: name(host),
            topology,
            stored: StoredRevision::read(&folder.join("data")),
            folder,
        })?;
        self.started.push(mesh.clone());
        Ok(mesh)
    }

    pub fn start(&mut self, host: &str) -> Mesh {
        self.join(host, self.topology()).unwrap()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.started.iter().for_each(Mesh::stop);
    }
}
