//! Serves documents on `web`, and follows edits of its addresses and of the sites' certificates.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use futures::future::OptionFuture;
use tokio_util::sync::CancellationToken;
use worldtree_acme::Acme;
use worldtree_documents::Documents;
use worldtree_redirect::Redirector;
use worldtree_topology::{Listener, Site, Topology};

use super::credentials::{CertificateFiles, end_of};
use super::process::Fatal;
use super::reviews::{Review, Reviews};
use super::{Problems, Settings, StartError, listeners};
use crate::security::tls;
use crate::web::{Listening, SiteCertificates, Web, Workers};

/// The plain addresses, and those that speak TLS.
type Addresses = (Vec<SocketAddr>, Vec<SocketAddr>);

/// One host's `web` listener.
pub(super) struct WebFront {
    settings: Rc<Settings>,
    documents: Documents,
    problems: Problems,
    web: Web,
    own_files: CertificateFiles,
    site_files: HashMap<String, CertificateFiles>,
    certificates: Arc<SiteCertificates>,
    serving: Option<(Addresses, Listening)>,
    /// A host without `web` needs none.
    workers: OnceCell<Workers>,
}

impl WebFront {
    pub(super) async fn start(
        settings: Rc<Settings>,
        documents: Documents,
        redirector: Redirector,
        acme: Acme,
        problems: Problems,
        fatal: Fatal,
    ) -> Result<Self, StartError> {
        let own_files = CertificateFiles::default();
        let certificates = Arc::new(SiteCertificates {
            acme: acme.clone(),
            by_name: Default::default(),
            otherwise: own_files.current.clone(),
        });
        let (web, topology) = (
            Web::new(documents.clone(), redirector, acme),
            documents.mesh().view().topology.clone(),
        );
        let mut front = Self {
            settings,
            documents,
            problems,
            web,
            own_files,
            site_files: HashMap::new(),
            certificates,
            serving: None,
            workers: OnceCell::new(),
        };
        let listener = front.settings.web(&topology);
        front.web.follow(&topology, listener.as_ref());
        front.read_certificates(listener.as_ref(), true).await;
        let opened = front.move_to(listener).await;
        front
            .problems
            .report_unless(fatal.addresses, "web", opened)?;
        Ok(front)
    }

    /// Follows changes until `stop`, then lets the requests under way finish.
    pub(super) fn follow(mut self, stop: CancellationToken) -> impl Future<Output = ()> {
        let mut reviews = Reviews::until(stop, &self.settings, self.documents.mesh());
        let mut revision = self.documents.mesh().view().revision;
        async move {
            while let Some(Review { force, retry }) = reviews.next().await {
                let view = self.documents.mesh().view();
                let edited = std::mem::replace(&mut revision, view.revision) != view.revision;
                self.refresh(&view.topology, force, edited || retry).await;
            }
            self.close().await;
        }
    }

    async fn refresh(&mut self, topology: &Topology, force: bool, review_listener: bool) {
        let listener = self.settings.web(topology);
        if force {
            self.certificates.acme.retry_now();
        }
        self.read_certificates(listener.as_ref(), force).await;
        if review_listener {
            self.web.follow(topology, listener.as_ref());
            let outcome = self.move_to(listener).await;
            self.problems.report("web", outcome);
        }
    }

    /// Reads the certificates that have changed, of the sites that this host serves over TLS.
    /// One that is missing costs only its own site's TLS.
    async fn read_certificates(&mut self, listener: Option<&Listener>, force: bool) {
        let subject = |site: &str| format!("tls of {site}");
        let listener = listener.filter(|listener| !listener.https.is_empty());
        let (folder, here) = (
            self.settings.folder(),
            Arc::clone(&self.documents.servers()),
        );
        // After a change to `tls: auto`, the files' certificate serves until the CA's is there.
        let is_changing = |site: &Site| {
            site.auto_tls
                && self.site_files.contains_key(&site.name)
                && self.certificates.acme.certificate(&site.name).is_none()
        };
        let sites: Vec<_> = (here.all().iter().map(|server| server.site()))
            .filter(|site| listener.is_some() && (site.tls.is_some() || is_changing(site)))
            .collect();
        let own = listener.and_then(|listener| listener.tls.as_ref());
        if let Some(read) = self.own_files.refresh(folder, own, force).await {
            self.problems.report(&subject("web"), read);
        }
        let now = self.documents.mesh().clock().wall();
        (self.problems).report(&end_of("web"), self.own_files.check_end(now));
        let mut by_name = HashMap::new();
        for site in sites {
            let files = self.site_files.entry(site.name.clone()).or_default();
            if let Some(read) = files.refresh(folder, site.tls.as_ref(), force).await {
                self.problems.report(&subject(&site.name), read);
            }
            (self.problems).report(&end_of(&site.name), files.check_end(now));
            by_name.extend(
                site.aliases
                    .iter()
                    .chain([&site.name])
                    .map(|name| (name.clone(), files.current.clone())),
            );
        }
        for (site, _) in self
            .site_files
            .extract_if(|site, _| !by_name.contains_key(site))
        {
            self.problems.clear(&subject(&site));
            self.problems.clear(&end_of(&site));
        }
        self.certificates.by_name.store(Arc::new(by_name));
    }

    /// Serves on `wanted`. If that cannot be done, the present listener stays.
    async fn move_to(&mut self, wanted: Option<Listener>) -> Result<(), StartError> {
        let wanted = wanted.map(|listener| (listener.listen, listener.https));
        let present = self
            .serving
            .as_ref()
            .map(|(addresses, _)| addresses.clone());
        if wanted == present {
            return Ok(());
        }
        let ports = |(plain, secure): &Addresses| {
            plain
                .iter()
                .chain(secure)
                .map(SocketAddr::port)
                .collect::<Vec<_>>()
        };
        let in_the_way = present.filter(|old| {
            wanted
                .iter()
                .flat_map(ports)
                .any(|port| ports(old).contains(&port))
        });
        let moving = in_the_way.is_some();
        if moving {
            self.replace(None);
        }
        match OptionFuture::from(wanted.map(|addresses| self.serve(addresses, moving)))
            .await
            .transpose()
        {
            Ok(new) => {
                self.replace(new);
                Ok(())
            }
            Err(error) => {
                if let Some(old) = in_the_way {
                    self.serving = Some(self.serve(old, true).await?);
                }
                Err(error)
            }
        }
    }

    /// The old listener's downloads finish while the new one already accepts.
    fn replace(&mut self, new: Option<(Addresses, Listening)>) {
        if let Some((_, old)) = std::mem::replace(&mut self.serving, new) {
            actix::spawn(old.retire());
        }
    }

    /// `moving` if a listener of ours is just letting go of one of the ports.
    async fn serve(
        &self,
        addresses: Addresses,
        moving: bool,
    ) -> Result<(Addresses, Listening), StartError> {
        let bind = async |addresses| {
            if moving {
                listeners::bind_once_free(addresses).await
            } else {
                listeners::bind(addresses)
            }
        };
        let (plain, secure) = (bind(&addresses.0).await?, bind(&addresses.1).await?);
        let config = tls::server_config(self.certificates.clone()).map_err(io::Error::other)?;
        // A download also holds a file, or a connection to the origin.
        let start = || Workers::start(listeners::connections_per_worker(2));
        let workers = self.workers.get_or_init(start);
        let listening = workers.listen(self.web.clone(), plain, secure, config)?;
        Ok((addresses, listening))
    }

    pub(super) async fn close(&mut self) {
        let drain = |(_, listening): (_, Listening)| listening.close();
        OptionFuture::from(self.serving.take().map(drain)).await;
    }
}
