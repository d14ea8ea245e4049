//! This host's certificate, and the checks that a peer's names a host under our CA.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::{Resumption, WantsClientCert, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use worldtree_topology::HostName;

use super::peers::{AnyHost, any_name};
use super::protocol::Socket;
use crate::certs::{self, CertsError};

/// How links are made at present.
#[derive(Clone)]
pub(super) enum Security {
    Plain {
        off_loopback: bool,
    },
    Tls(Arc<Credentials>),
    /// Certificates are required, and there are none.
    Closed,
}

impl Security {
    /// `None` for plain TCP.
    pub fn credentials(&self) -> io::Result<Option<&Credentials>> {
        match self {
            Self::Plain { .. } => Ok(None),
            Self::Tls(credentials) => Ok(Some(credentials)),
            Self::Closed => Err(io::Error::other("this host has no usable certificate")),
        }
    }

    /// Secures a connection that this host made to `host`.
    pub async fn connect(
        &self,
        socket: TcpStream,
        host: &HostName,
    ) -> io::Result<(Box<dyn Socket>, Identity)> {
        let (socket, chain): (Box<dyn Socket>, _) = match self.credentials()? {
            None if host.peer().is_some() => return Err(io::Error::other("a peer needs TLS")),
            None => (Box::new(socket), Chain::new()),
            Some(credentials) => {
                let (connector, name) = credentials.way_to(host).map_err(io::Error::other)?;
                let socket = connector.connect(name, socket).await?;
                let chain = chain_of(socket.get_ref().1);
                (Box::new(socket), chain)
            }
        };
        let host = host.clone();
        Ok((socket, Identity { host, chain }))
    }

    /// Secures a connection that came in. Its hello will say which host the chain has to name.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<(Box<dyn Socket>, Chain)> {
        let Some(credentials) = self.credentials()? else {
            return Ok((Box::new(socket), Chain::new()));
        };
        let socket = credentials.acceptor.accept(socket).await?;
        let chain = chain_of(socket.get_ref().1);
        Ok((Box::new(socket), chain))
    }
}

/// A peer's certificates. Empty without TLS.
pub(super) type Chain = Vec<CertificateDer<'static>>;

fn chain_of(connection: &rustls::CommonState) -> Chain {
    connection.peer_certificates().unwrap_or_default().to_vec()
}

/// The far end of a connection.
pub(super) struct Identity {
    pub host: HostName,
    pub chain: Chain,
}

impl Identity {
    /// For a host that says it is of a peer. Its CA tells of which.
    pub fn of_peer(chain: Chain, security: &Security) -> Result<Self, String> {
        let mut peers = security
            .credentials()
            .into_iter()
            .flatten()
            .flat_map(|it| &it.peers);
        let (name, _) = peers
            .find(|(_, (verifier, _))| verifier.check(&chain).is_ok())
            .ok_or("it has no peer with our CA")?;
        Ok(Self {
            host: HostName::of_peer(name, ""),
            chain,
        })
    }

    pub fn check(&self, security: &Security) -> Result<(), String> {
        match security {
            Security::Plain { .. } if self.host.peer().is_some() => Err("a peer needs TLS".into()),
            Security::Plain { .. } => Ok(()),
            Security::Closed => Err("it has no usable certificate".into()),
            Security::Tls(credentials) => {
                credentials.check(&self.chain, &self.host).map_err(|error| {
                    format!("the certificate is not valid for `{}`: {error}", self.host)
                })
            }
        }
    }

    /// Ends when a change of certificates leaves the peer without trust.
    pub async fn until_distrusted(&self, security: &mut watch::Receiver<Security>) {
        while security.changed().await.is_ok() {
            if self.check(&security.borrow_and_update()).is_err() {
                return;
            }
        }
        std::future::pending().await
    }
}

/// The text of the three files that a host reads.
#[derive(PartialEq)]
pub(crate) struct Pems {
    authorities: String,
    chain: String,
    key: String,
    /// The authorities of each peer.
    pub peers: BTreeMap<String, String>,
}

impl Pems {
    pub fn read(folder: &Path, host: &HostName) -> Result<Self, CertsError> {
        let files = certs::HostFiles::of(folder, host);
        Ok(Self {
            authorities: certs::read(&folder.join(certs::CA_CERTIFICATE))?,
            chain: certs::read(&files.certificate)?,
            key: certs::read(&files.key)?,
            peers: BTreeMap::new(),
        })
    }
}

pub(crate) struct Credentials {
    pub pems: Pems,
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
    /// Of this cluster's own hosts alone. The acceptor also lets the peers' through.
    verifier: Arc<dyn ClientCertVerifier>,
    peers: BTreeMap<String, (Arc<AnyHost>, TlsConnector)>,
}

pub(crate) fn parse_certificates(
    path: &Path,
    pem: &str,
) -> Result<Vec<CertificateDer<'static>>, CertsError> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if certificates.is_empty() => {
            Err(CertsError::unusable(path, "it holds no PEM certificate"))
        }
        parsed => parsed.map_err(|error| CertsError::unusable(path, error)),
    }
}

pub(super) fn parse_roots(path: &Path, pem: &str) -> Result<RootCertStore, CertsError> {
    let mut roots = RootCertStore::empty();
    for authority in parse_certificates(path, pem)? {
        roots
            .add(authority)
            .map_err(|error| CertsError::unusable(path, error))?;
    }
    Ok(roots)
}

fn server_name(host: &HostName) -> Result<ServerName<'static>, rustls::Error> {
    ServerName::try_from(certs::subject(host))
        .map_err(|error| rustls::Error::General(error.to_string()))
}

impl Credentials {
    /// Refuses files that do not fit together, as they do not while they are being replaced one by one.
    pub fn new(folder: &Path, host: &HostName, pems: Pems) -> Result<Self, CertsError> {
        let (ca, files) = (
            folder.join(certs::CA_CERTIFICATE),
            certs::HostFiles::of(folder, host),
        );
        #[allow(deprecated, reason = "the other provider needs cmake to build")]
        let (roots, provider) = (
            Arc::new(parse_roots(&ca, &pems.authorities)?),
            Arc::new(rustls::crypto::ring::default_provider()),
        );
        let verifier_for = |roots| {
            let builder = WebPkiClientVerifier::builder_with_provider(roots, Arc::clone(&provider));
            builder
                .clear_root_hint_subjects()
                .build()
                .map_err(|error| CertsError::unusable(&ca, error))
        };
        let chain = parse_certificates(&files.certificate, &pems.chain)?;
        let key = PrivateKeyDer::from_pem_slice(pems.key.as_bytes())
            .map_err(|error| CertsError::unusable(&files.key, error))?;
        let unfit_key = |error| {
            CertsError::unusable(
                &files.key,
                format!("it does not fit the certificate ({error})"),
            )
        };
        let versions = &[&rustls::version::TLS13];
        let client = || {
            ClientConfig::builder_with_provider(Arc::clone(&provider))
                .with_protocol_versions(versions)
                .map_err(unfit_key)
        };
        let connector = |builder: ConfigBuilder<ClientConfig, WantsClientCert>| {
            let mut config = builder
                .with_client_auth_cert(chain.clone(), key.clone_key())
                .map_err(unfit_key)?;
            // A resumed session would skip the check of a certificate that is no longer trusted.
            config.resumption = Resumption::disabled();
            Ok::<_, CertsError>(TlsConnector::from(Arc::new(config)))
        };
        let (mut all_roots, mut peers) = (RootCertStore::clone(&roots), BTreeMap::new());
        for (name, pem) in &pems.peers {
            let theirs = parse_roots(Path::new(name), pem)?;
            all_roots.extend(theirs.roots.clone());
            let verifier = AnyHost::under(Arc::new(theirs), Arc::clone(&provider))
                .map_err(|error| CertsError::unusable(Path::new(name), error))?;
            let builder = client()?
                .dangerous()
                .with_custom_certificate_verifier(verifier.clone());
            peers.insert(name.clone(), (verifier, connector(builder)?));
        }
        let anyone = verifier_for(Arc::new(all_roots))?;
        let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(versions)
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(anyone)
                    .with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(unfit_key)?;
        server.send_tls13_tickets = 0;
        let credentials = Self {
            pems,
            acceptor: Arc::new(server).into(),
            connector: connector(client()?.with_root_certificates(Arc::clone(&roots)))?,
            verifier: verifier_for(roots)?,
            peers,
        };
        credentials.check(&chain, host).map_err(|error| {
            CertsError::unusable(
                &files.certificate,
                format!(
                    "it is not valid for `{host}` under {} ({error})",
                    ca.display()
                ),
            )
        })?;
        Ok(credentials)
    }

    fn of_peer(&self, name: &str) -> Result<&(Arc<AnyHost>, TlsConnector), rustls::Error> {
        self.peers
            .get(name)
            .ok_or_else(|| rustls::Error::General(format!("there is no usable CA of `{name}`")))
    }

    fn way_to(
        &self,
        host: &HostName,
    ) -> Result<(&TlsConnector, ServerName<'static>), rustls::Error> {
        match host.peer() {
            Some((peer, _)) => Ok((&self.of_peer(peer)?.1, any_name())),
            None => Ok((&self.connector, server_name(host)?)),
        }
    }

    /// Whether `chain` is trusted now, and names `host`.
    pub fn check(
        &self,
        chain: &[CertificateDer<'_>],
        host: &HostName,
    ) -> Result<(), rustls::Error> {
        if let Some((peer, _)) = host.peer() {
            return self.of_peer(peer)?.0.check(chain);
        }
        let (own, intermediates) = chain
            .split_first()
            .ok_or(rustls::Error::NoCertificatesPresented)?;
        self.verifier
            .verify_client_cert(own, intermediates, UnixTime::now())?;
        verify_server_name(&ParsedCertificate::try_from(own)?, &server_name(host)?)
    }
}
