//! Picks a site's certificate by the name that a TLS client asks for.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use worldtree_acme::Acme;

use crate::security::tls::CurrentCertificate;

#[derive(Debug)]
pub(crate) struct SiteCertificates {
    pub acme: Acme,
    /// Those from files, by a site's name and by each alias.
    pub by_name: ArcSwap<HashMap<String, Arc<CurrentCertificate>>>,
    /// The listener's own, for sites that have none.
    pub otherwise: Arc<CurrentCertificate>,
}

impl ResolvesServerCert for SiteCertificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (sites, name) = (
            self.by_name.load(),
            hello.server_name().unwrap_or_default().to_ascii_lowercase(),
        );
        if let Some(certificate) = self.acme.certificate(&name) {
            return Some(certificate.served());
        }
        let site = sites
            .get(&name)
            .or_else(|| sites.get(name.split_once('.')?.1));
        site.unwrap_or(&self.otherwise).resolve(hello)
    }
}
