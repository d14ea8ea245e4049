//! TLS for an HTTP listener, with a certificate that can be replaced while it serves.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use worldtree_topology::{TlsFiles, yaml};

/// Why a certificate cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("{0}")]
    Unreadable(worldtree_topology::TopologyError),
    #[error("{}: it holds no {what} in PEM form", path.display())]
    NotPem { path: PathBuf, what: &'static str },
    #[error("{} cannot be used with {}: {cause}", key.display(), cert.display())]
    Unusable {
        cert: PathBuf,
        key: PathBuf,
        cause: rustls::Error,
    },
}

fn provider() -> CryptoProvider {
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    rustls::crypto::ring::default_provider()
}

/// Reads a chain and its key from paths relative to `folder`, and checks that they belong together.
pub(crate) fn load(folder: &Path, files: &TlsFiles) -> Result<Arc<CertifiedKey>, TlsError> {
    let (cert, key) = (folder.join(&files.cert), folder.join(&files.key));
    let chain = read_pem(&cert, "certificate", |pem| {
        let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>()?;
        if chain.is_empty() {
            Err(pem::Error::NoItemsFound)
        } else {
            Ok(chain)
        }
    })?;
    let secret = read_pem(
        &key,
        "unencrypted private key",
        PrivateKeyDer::from_pem_slice,
    )?;
    CertifiedKey::from_der(chain, secret, &provider())
        .map(Arc::new)
        .map_err(|cause| TlsError::Unusable { cert, key, cause })
}

fn read_pem<T>(
    path: &Path,
    what: &'static str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, TlsError> {
    let text = yaml::read_text(path).map_err(|error| TlsError::Unreadable(error.in_file(path)))?;
    parse(text.as_bytes()).map_err(|_| TlsError::NotPem {
        path: path.to_owned(),
        what,
    })
}

/// The certificate that new connections get. Without one, handshakes fail.
#[derive(Debug, Default)]
pub(crate) struct CurrentCertificate(ArcSwapOption<CertifiedKey>);

impl CurrentCertificate {
    pub(crate) fn is_set(&self) -> bool {
        self.0.load().is_some()
    }

    pub(crate) fn set(&self, certificate: Arc<CertifiedKey>) {
        self.0.store(Some(certificate));
    }
}

impl ResolvesServerCert for CurrentCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.load_full()
    }
}

/// TLS 1.2 and 1.3, asking `certificates` at each handshake.
pub(crate) fn server_config(
    certificates: Arc<dyn ResolvesServerCert>,
) -> Result<ServerConfig, rustls::Error> {
    let builder = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()?;
    Ok(builder
        .with_no_client_auth()
        .with_cert_resolver(certificates))
}
