//! The certificates of other clusters. Any host under a peer's CA speaks for that peer, and for nobody else.

use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::tls::parse_roots;
use crate::certs::{self, CertsError};

/// The text of a peer's `ca`, which has been found usable.
pub(super) fn read_authority(path: &Path) -> Result<String, CertsError> {
    let pem = certs::read(path)?;
    parse_roots(path, &pem).map(|_| pem)
}

/// A peer's hosts have names in its own topology, which we do not have.
#[derive(Debug)]
pub(super) struct AnyHost(Arc<WebPkiServerVerifier>);

impl AnyHost {
    pub fn under(
        roots: Arc<RootCertStore>,
        provider: Arc<CryptoProvider>,
    ) -> Result<Arc<Self>, Error> {
        let verifier = WebPkiServerVerifier::builder_with_provider(roots, provider).build();
        verifier
            .map(|it| Arc::new(Self(it)))
            .map_err(|error| Error::General(error.to_string()))
    }

    pub fn check(&self, chain: &[CertificateDer<'_>]) -> Result<(), Error> {
        let (own, intermediates) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.verify_server_cert(own, intermediates, &any_name(), &[], UnixTime::now())
            .map(drop)
    }
}

pub(super) fn any_name() -> ServerName<'static> {
    std::net::Ipv4Addr::UNSPECIFIED.into()
}

impl ServerCertVerifier for AnyHost {
    /// rustls looks at the name last, when the chain has passed.
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self
            .0
            .verify_server_cert(own, intermediates, name, ocsp, now)
        {
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(ServerCertVerified::assertion()),
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
