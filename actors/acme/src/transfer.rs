//! Takes the whole cluster's certificates out, and puts them back, for snapshots.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Undelivered};
use worldtree_topology::HostName;

use crate::Acme;
use crate::certificate::{Certificate, Issued};
use crate::holdings::AccountKey;
use crate::sharing::{Bundle, Pull, Restore, Scope, TIMEOUT};
use crate::wanted::holders;

const FORMAT: u32 = 1;
/// A holder may hear of the restored topology a little later than this host.
const ATTEMPTS: usize = 20;
const RETRY: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error("no host that holds the certificate of {site} is available: {cause}")]
    Unavailable { site: String, cause: String },
    #[error("the certificates are damaged: {0}")]
    Damaged(String),
    #[error("a newer worldtree wrote the certificates, in format {0}")]
    Newer(u32),
}

#[derive(Serialize, Deserialize)]
struct Export {
    format: u32,
    account: Option<AccountKey>,
    certificates: Vec<Issued>,
}

fn damaged(error: impl ToString) -> TransferError {
    TransferError::Damaged(error.to_string())
}

fn read(bytes: &[u8]) -> Result<Export, TransferError> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    match serde_json::from_slice(bytes).map_err(damaged)? {
        Header { format } if format > FORMAT => return Err(TransferError::Newer(format)),
        Header { .. } => {}
    }
    let export: Export = serde_json::from_slice(bytes).map_err(damaged)?;
    for issued in &export.certificates {
        Certificate::new(issued.clone()).map_err(damaged)?;
    }
    Ok(export)
}

impl Acme {
    /// The account's key and every site's latest certificate, with its key. They pass through this
    /// host's memory and are not stored here. It fails if none of some site's holders answers.
    pub async fn export(&self) -> Result<Vec<u8>, TransferError> {
        let (view, here) = (self.0.mesh.view(), self.0.mesh.host());
        let sites = view.topology.sites().filter(|site| site.auto_tls);
        let (mut account, mut latest) = (None, BTreeMap::new());
        let mut asked = BTreeMap::new();
        for site in sites {
            let mut outcome = Err(Undelivered::Down);
            for host in holders(&view, here, &site.name) {
                if !asked.contains_key(&host) {
                    let answered = self.gather(&host, &mut account, &mut latest).await;
                    asked.insert(host.clone(), answered);
                }
                outcome = outcome.or(asked[&host]);
            }
            outcome.map_err(|cause| TransferError::Unavailable {
                site: site.name.clone(),
                cause: cause.to_string(),
            })?;
        }
        let export = Export {
            format: FORMAT,
            account,
            certificates: latest.into_values().collect(),
        };
        serde_json::to_vec(&export).map_err(damaged)
    }

    async fn gather(
        &self,
        host: &HostName,
        account: &mut Option<AccountKey>,
        latest: &mut BTreeMap<String, Issued>,
    ) -> Result<(), Undelivered> {
        let address = self.0.mesh.address(host, ActorKey::HOST);
        loop {
            let have = latest.iter().map(|(site, it)| (site.clone(), it.obtained));
            let pull = Pull {
                scope: Scope::Everything,
                have: have.collect(),
            };
            let bundle = address.ask(pull, TIMEOUT).await?.bundle;
            *account = account.take().into_iter().chain(bundle.account).min();
            if bundle.certificates.is_empty() {
                return Ok(());
            }
            latest.extend((bundle.certificates.into_iter()).map(|it| (it.site.clone(), it)));
        }
    }

    /// The sites of which an export has a certificate.
    pub fn sites_in(export: &[u8]) -> Result<Vec<String>, TransferError> {
        let certificates = read(export)?.certificates.into_iter();
        Ok(certificates.map(|issued| issued.site).collect())
    }

    /// Gives each certificate of an export to the holders of its site, which keep their own if it is
    /// later. Returns those sites. One that has no `tls: auto` in the present topology is left out.
    pub async fn import(&self, export: &[u8]) -> Result<Vec<String>, TransferError> {
        let (export, mut sites) = (read(export)?, Vec::new());
        for issued in export.certificates {
            let site = issued.site.clone();
            let hosts = holders(&self.0.mesh.view(), self.0.mesh.host(), &site);
            if hosts.is_empty() {
                continue;
            }
            let bundle = Bundle {
                account: export.account.clone(),
                certificates: vec![issued],
            };
            match self.hand_to_any(&hosts, &bundle).await {
                Ok(()) => sites.push(site),
                Err(cause) => return Err(TransferError::Unavailable { site, cause }),
            }
        }
        Ok(sites)
    }

    /// One holder is enough, since the others pull from it.
    async fn hand_to_any(&self, hosts: &[HostName], bundle: &Bundle) -> Result<(), String> {
        let mut outcome = Err(String::new());
        for _ in 0..ATTEMPTS {
            let addresses = (hosts.iter()).map(|host| self.0.mesh.address(host, ActorKey::HOST));
            let asks: Vec<_> = addresses
                .map(|address| address.ask(Restore(bundle.clone()), TIMEOUT))
                .collect();
            for reply in join_all(asks).await {
                outcome = outcome.or(reply.unwrap_or_else(|error| Err(error.to_string())));
            }
            if outcome.is_ok() {
                break;
            }
            tokio::time::sleep(RETRY).await;
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use worldtree_mesh::{Clock, Mesh};
    use worldtree_topology::Topology;

    use super::*;
    use crate::Options;
    use crate::certificate::tests::{START, issued};

    /// Its CA is never contacted, since the file with the roots is missing.
    fn host(folder: &std::path::Path) -> Acme {
        let text = "version: 1
hosts: {a: {api: 127.0.0.1:1, web: {listen: 127.0.0.1:2, https: 127.0.0.1:3}}}
tree: {x: {}}
sites: {a.test: {primary: x, root: ., tls: auto}}
acme: {agree: true, directory: 'https://127.0.0.1:1/', ca: missing.pem}";
        let topology = Arc::new(Topology::parse(text).unwrap());
        let options = Options {
            data: folder.join("acme"),
            base: folder.to_owned(),
            report: Box::new(|_, _| {}),
        };
        Acme::start(Mesh::solo(topology, Clock::simulated(START), 1), options)
    }

    #[test]
    fn what_one_cluster_exports_another_stores_and_serves() {
        actix::System::new().block_on(async {
            let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
            let (old, new) = (host(folders[0].path()), host(folders[1].path()));
            for site in ["a.test", "gone.test"] {
                let certificate = Certificate::new(issued(site, &[site])).unwrap();
                old.0.holdings.lock().offer(certificate);
            }
            let export = old.export().await.unwrap();
            assert_eq!(Acme::sites_in(&export).unwrap(), ["a.test", "gone.test"]);
            let cut = new.import(&export[..export.len() - 1]).await;
            assert!(matches!(cut, Err(TransferError::Damaged(_))));
            let newer = new.import(br#"{"format": 2}"#).await;
            assert!(matches!(newer, Err(TransferError::Newer(2))));
            assert_eq!(new.import(&export).await.unwrap(), ["a.test"]);
            let chain = &old.0.holdings.lock().certificates()["a.test"].served().cert;
            let restarted = host(folders[1].path()).certificate("a.test").unwrap();
            assert_eq!(restarted.served().cert, *chain);
        });
    }
}
