//! `acme`, and which hosts have a part in the certificate of a site with `tls: auto`.

use std::path::PathBuf;

use crate::{Domain, Host, Role, Site, Topology};

/// The CA that certificates are ordered from. Its terms have been agreed to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AcmeSettings {
    /// An `https` URL.
    pub directory: String,
    /// An e-mail address.
    pub contact: Option<String>,
    /// The only roots that `directory` is checked against, relative to the topology file.
    pub ca: Option<PathBuf>,
}

impl AcmeSettings {
    /// The most names in one certificate. It is the limit of Let's Encrypt.
    pub const MAX_NAMES: usize = 100;
}

impl Topology {
    /// It is there whenever a site has `tls: auto`.
    pub fn acme(&self) -> Option<&AcmeSettings> {
        self.acme.as_ref()
    }

    /// The leaf and the host of each server of a site, the primary's first.
    pub fn servers_of<'a>(
        &'a self,
        site: &'a Site,
    ) -> impl Iterator<Item = (&'a Domain, &'a Host)> + Clone {
        let secondaries = site.secondaries.iter().map(|secondary| secondary.leaf);
        let leaves = std::iter::once(site.primary).chain(secondaries);
        leaves.filter_map(|leaf| {
            let leaf = self.domain(leaf)?;
            Some((leaf, self.host(leaf.hosts(Role::Documents).first()?)?))
        })
    }
}
