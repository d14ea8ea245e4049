//! Keeps listeners and certificates in line with the topology and with the files on disk.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use worldtree_topology::HostName;

use super::Tcp;
use super::inbound::InboundLinks;
use super::peers::read_authority;
use super::tls::{Credentials, Pems, Security};
use crate::cluster::JoinError;
use crate::mesh::Mesh;

/// How often the certificate files are read. Reading three small files sees every way of replacing them.
const POLL: Duration = Duration::from_secs(1);

/// Connections that the kernel holds for us, as after a restart, when every peer calls at once.
const BACKLOG: i32 = 1024;

pub(super) struct Upkeep {
    mesh: Mesh,
    tcp: Arc<Tcp>,
    inbound: Arc<InboundLinks>,
    folder: PathBuf,
    /// Dropping a sender closes its listener.
    listeners: BTreeMap<SocketAddr, oneshot::Sender<()>>,
}

impl Upkeep {
    pub fn new(mesh: Mesh, tcp: Arc<Tcp>, folder: PathBuf) -> Self {
        let inbound = InboundLinks::new(mesh.clone(), tcp.tasks.clone(), tcp.security.subscribe());
        Self {
            mesh,
            tcp,
            inbound,
            folder,
            listeners: BTreeMap::new(),
        }
    }

    pub async fn run(mut self) {
        let mut views = self.mesh.views();
        loop {
            views.mark_unchanged();
            let is_known = |host: &HostName| self.mesh.trust_in(host).is_some();
            self.tcp.queues.lock().retain(|(host, _), _| is_known(host));
            self.tcp
                .stream_links
                .lock()
                .retain(|host, _| is_known(host));
            self.mesh.report(
                "certificates",
                self.secure().err().map(|error| error.to_string()),
            );
            let listening = self.listen();
            self.mesh
                .report("listener", listening.err().map(|error| error.to_string()));
            let _ = tokio::time::timeout(POLL, views.changed()).await;
        }
    }

    /// Loads the certificates if they changed. Bad files leave the last good ones in use.
    pub fn secure(&self) -> Result<(), JoinError> {
        let address_book = Arc::clone(&self.mesh.view().address_book);
        let present = self.tcp.security.borrow().clone();
        let Some(folder) = address_book
            .certificates
            .as_ref()
            .map(|folder| self.folder.join(folder))
        else {
            if !matches!(present, Security::Plain { off_loopback } if off_loopback == address_book.waived)
            {
                self.tcp.security.send_replace(Security::Plain {
                    off_loopback: address_book.waived,
                });
            }
            return Ok(());
        };
        let host = self.mesh.host();
        let with_peers = |mut pems: Pems| {
            pems.peers = self.authorities_of_peers();
            pems
        };
        let changed = Pems::read(&folder, host)
            .map(with_peers)
            .and_then(|pems| match &present {
                Security::Tls(credentials) if credentials.pems == pems => Ok(None),
                _ => Credentials::new(&folder, host, pems).map(Some),
            });
        if changed.is_err() && matches!(present, Security::Plain { .. }) {
            self.tcp.security.send_replace(Security::Closed);
        }
        if let Some(credentials) = changed? {
            tracing::info!(folder = %folder.display(), "loaded the mesh certificates");
            self.tcp
                .security
                .send_replace(Security::Tls(Arc::new(credentials)));
        }
        Ok(())
    }

    /// A file that cannot be used costs only that peer.
    fn authorities_of_peers(&self) -> BTreeMap<String, String> {
        let (view, mut faults) = (self.mesh.view(), Vec::new());
        let is_ours = self.mesh.is_partner(self.mesh.host()) == Some(false);
        let peers = view.topology.peers().iter().filter(|_| is_ours);
        let read = peers.filter_map(|peer| {
            let pem = read_authority(&self.folder.join(&peer.ca));
            Some((
                peer.name.clone(),
                pem.map_err(|error| faults.push(format!("peer `{}`: {error}", peer.name)))
                    .ok()?,
            ))
        });
        let usable = read.collect();
        self.mesh.report(
            "peers",
            Some(faults.join("; ")).filter(|text| !text.is_empty()),
        );
        usable
    }

    /// Listens on this host's addresses and no others.
    pub fn listen(&mut self) -> Result<(), JoinError> {
        let address_book = Arc::clone(&self.mesh.view().address_book);
        let wanted = address_book
            .contacts
            .get(self.mesh.host())
            .map(|own| own.listen.as_slice())
            .unwrap_or_default();
        let guarded = address_book.certificates.is_some() || address_book.waived;
        let is_safe = |address: &SocketAddr| guarded || address.ip().to_canonical().is_loopback();
        self.listeners
            .retain(|address, _| wanted.contains(address) && is_safe(address));
        let mut outcome = Ok(());
        for &address in wanted {
            if !is_safe(&address) {
                outcome = Err(JoinError::Unprotected(address.to_string()));
            } else if !self.listeners.contains_key(&address) {
                let beside_v4 = wanted
                    .iter()
                    .any(|other| other.is_ipv4() && other.port() == address.port());
                match bind(address, beside_v4) {
                    Ok(listener) => self.accept_on(address, listener),
                    Err(source) => outcome = Err(JoinError::Listen { address, source }),
                }
            }
        }
        outcome
    }

    fn accept_on(&mut self, address: SocketAddr, listener: std::net::TcpListener) {
        let (keep, closed) = oneshot::channel();
        self.listeners.insert(address, keep);
        let inbound = Arc::clone(&self.inbound);
        self.tcp.tasks.spawn_send(async move {
            match TcpListener::from_std(listener) {
                Ok(listener) => tokio::select! {
                    () = inbound.accept(listener) => {}
                    _ = closed => {}
                },
                Err(error) => tracing::error!(%address, %error, "cannot listen for other hosts"),
            }
        });
    }
}

fn bind(address: SocketAddr, beside_v4: bool) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    #[cfg(unix)]
    socket.set_reuse_address(true)?;
    if address.is_ipv6() && beside_v4 {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
