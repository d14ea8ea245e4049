//! Serves the HTTP API, and follows edits of its address, certificate and tokens.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;

use actix_web::dev::ServerHandle;
use actix_web::{App, HttpServer};
use bytes::Bytes;
use futures::future::{BoxFuture, OptionFuture};
use prometheus_client::registry::Registry;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use worldtree_location::Handle;
use worldtree_mesh::Mesh;
use worldtree_topology::{DomainId, Listener, Topology};

use super::credentials::{CertificateFiles, end_of};
use super::dns::DnsFront;
use super::process::Fatal;
use super::reviews::{Review, Reviews};
use super::tokens::Tokens;
use super::{Host, Problems, Settings, StartError, listeners};
use crate::api::topology::Apply;
use crate::api::{Api, HostReport};
use crate::dns::Dns;
use crate::http::{Guard, KEEP_ALIVE, Services, announce_closing};
use crate::security::{check_exposure, tls};
use crate::snapshot::Snapshots;
use crate::{consul, dashboard};

/// How long requests under way may take to finish when a listener closes.
const DRAIN_SECONDS: u64 = 5;

/// One host's API listener, with what guards it.
pub(super) struct ApiFront {
    settings: Rc<Settings>,
    mesh: Mesh,
    problems: Problems,
    api: Arc<Api>,
    services: Arc<Services>,
    tokens: Tokens,
    certificate: CertificateFiles,
    serving: Option<Serving>,
}

struct Serving {
    listener: Listener,
    /// The first address, with the port that the system picked if it was 0.
    bound: Option<SocketAddr>,
    handle: ServerHandle,
}

struct Report {
    problems: Problems,
    dns: Dns,
    demo: bool,
}

impl HostReport for Report {
    fn problems(&self) -> Vec<String> {
        self.problems.list()
    }

    fn dns_obstacle(&self, handle: &Handle) -> Option<String> {
        self.dns.cannot_reach(handle)
    }

    fn ask_dns(
        &self,
        message: Bytes,
        asker: (DomainId, bool),
        udp: bool,
    ) -> BoxFuture<'_, Option<Vec<u8>>> {
        Box::pin(async move { self.dns.answer_for_agent(&message, asker, udp).await })
    }

    fn register_metrics(&self, registry: &mut Registry) {
        self.dns.register(registry);
    }

    fn is_demo(&self) -> bool {
        self.demo
    }
}

impl ApiFront {
    pub(super) async fn start(
        settings: Rc<Settings>,
        host: &Host,
        snapshots: Snapshots,
        names: &DnsFront,
        problems: Problems,
        edits: mpsc::Sender<Apply>,
        fatal: Fatal,
    ) -> Result<ApiFront, StartError> {
        let services = Arc::new(Services {
            mesh: host.mesh.clone(),
            store: host.store.clone(),
            location: host.location.clone(),
            documents: snapshots.documents.clone(),
            registry: host.registry.clone(),
            redirector: names.redirector.clone(),
            guard: Guard::default(),
            requests: Default::default(),
            watches: Default::default(),
            closing: CancellationToken::new(),
        });
        let report = Report {
            problems: problems.clone(),
            dns: names.dns.clone(),
            demo: settings.demo,
        };
        let inbox = snapshots.tokens.clone();
        let api = Api::new(services.clone(), snapshots, report, edits);
        host.mesh.spawn(api.clone().announce_problems());
        host.mesh.spawn(api.clone().share_figures());
        let (mesh, listed) = (host.mesh.clone(), problems.clone());
        let mut front = ApiFront {
            tokens: Tokens::start(&settings, mesh, listed, inbox, fatal.api_files).await?,
            settings,
            mesh: host.mesh.clone(),
            problems: problems.clone(),
            api,
            services,
            certificate: CertificateFiles::default(),
            serving: None,
        };
        let topology = &host.mesh.view().topology;
        let listener = front.settings.api(topology);
        let files = listener.as_ref().and_then(|api| api.tls.as_ref());
        let read = (front.certificate).refresh(front.settings.folder(), files, true);
        problems.report_unless(fatal.api_files, "tls", read.await.unwrap_or(Ok(())))?;
        front.set_rules(topology, listener.as_ref());
        let opened = front.move_to(topology, listener).await;
        problems.report_unless(fatal.addresses, "api", opened)?;
        Ok(front)
    }

    /// Where a client on this machine reaches the API.
    pub(super) fn url(&self) -> Option<String> {
        let serving = self.serving.as_ref()?;
        let mut address = serving.bound?;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Some(format!(
            "{}://{address}",
            if serving.listener.tls.is_some() {
                "https"
            } else {
                "http"
            }
        ))
    }

    /// Follows changes until `stop`, then lets the requests under way finish.
    pub(super) fn follow(mut self, stop: CancellationToken) -> impl Future<Output = ()> {
        let mut reviews = Reviews::until(stop, &self.settings, &self.mesh);
        let mut revision = None;
        async move {
            while let Some(Review { force, retry }) = reviews.next().await {
                let view = self.mesh.view();
                let edited = revision.replace(view.revision) != Some(view.revision);
                self.refresh(&view.topology, force, edited || retry).await;
            }
            self.services.closing.cancel();
            self.close().await;
        }
    }

    async fn refresh(&mut self, topology: &Topology, force: bool, review_listener: bool) {
        // A host that an edit has removed goes on answering while it hands its data over.
        let wanted = match self.settings.entry(topology) {
            Some(_) => self.settings.api(topology),
            None => self
                .serving
                .as_ref()
                .map(|serving| serving.listener.clone()),
        };
        let folder = self.settings.folder();
        let tokens_changed = self.tokens.refresh(topology, force).await;
        let files = wanted.as_ref().and_then(|api| api.tls.as_ref());
        if let Some(outcome) = self.certificate.refresh(folder, files, force).await {
            self.problems.report("tls", outcome);
        }
        let end = self.certificate.check_end(self.mesh.clock().wall());
        self.problems.report(&end_of("api"), end);
        if tokens_changed || review_listener {
            self.set_rules(topology, wanted.as_ref());
        }
        if review_listener {
            let outcome = self.move_to(topology, wanted.clone()).await;
            self.problems.report("api", outcome);
            self.set_rules(topology, wanted.as_ref());
        }
    }

    fn set_rules(&self, topology: &Topology, wanted: Option<&Listener>) {
        let exposed = self
            .serving
            .as_ref()
            .map_or(wanted, |serving| Some(&serving.listener))
            .is_some_and(|api| !api.is_loopback());
        self.services.guard.set(
            self.tokens.gate(&topology.security().tokens, exposed),
            topology,
            wanted,
        );
    }

    /// Serves on `wanted`. If that cannot be done, the present listener stays.
    async fn move_to(
        &mut self,
        topology: &Topology,
        wanted: Option<Listener>,
    ) -> Result<(), StartError> {
        check_exposure(topology.security(), self.mesh.host(), wanted.as_ref(), None)?;
        let sockets_of = |api: &Listener| (api.listen.clone(), api.tls.is_some());
        let present = self
            .serving
            .as_ref()
            .map(|serving| serving.listener.clone());
        if present.as_ref().map(sockets_of) == wanted.as_ref().map(sockets_of) {
            return Ok(());
        }
        let Some(wanted) = wanted else {
            self.close().await;
            return Ok(());
        };
        // Until there is a certificate, a listener with TLS could not even say what is wrong.
        if wanted.tls.is_some() && !self.certificate.current.is_set() {
            return Ok(());
        }
        let shares_port = |old: &Listener| {
            old.listen
                .iter()
                .any(|a| wanted.listen.iter().any(|b| a.port() == b.port()))
        };
        let has_moved = present.is_some();
        match present.filter(shares_port) {
            Some(old) => self.replace_on_same_port(old, wanted).await?,
            None => {
                let new = self.serve(listeners::bind(&wanted.listen)?, wanted)?;
                self.close().await;
                self.serving = Some(new);
            }
        }
        if has_moved {
            tracing::info!("the API has moved to {}", self.url().unwrap_or_default());
        }
        Ok(())
    }

    /// The old listener must close first. Its requests finish while the new one already accepts.
    async fn replace_on_same_port(
        &mut self,
        old: Listener,
        new: Listener,
    ) -> Result<(), StartError> {
        let draining = self.serving.take().map(|serving| serving.handle.stop(true));
        let outcome = self.serve_once_free(new).await;
        let restored = if outcome.is_err() {
            self.serve_once_free(old).await
        } else {
            Ok(())
        };
        // The rules may be loosened only once the old connections are gone.
        OptionFuture::from(draining).await;
        outcome.and(restored)
    }

    async fn serve_once_free(&mut self, listener: Listener) -> Result<(), StartError> {
        let sockets = listeners::bind_once_free(&listener.listen).await?;
        self.serving = Some(self.serve(sockets, listener)?);
        Ok(())
    }

    fn serve(&self, sockets: Vec<TcpListener>, listener: Listener) -> io::Result<Serving> {
        let api = self.api.clone();
        let app = move || {
            App::new()
                .service(consul::routes())
                .configure(|config| api.configure(config))
                .configure(dashboard::routes)
                .wrap_fn(announce_closing)
        };
        let mut server = HttpServer::new(app)
            .disable_signals()
            .tcp_nodelay(true)
            .keep_alive(KEEP_ALIVE)
            // Otherwise a blocking query keeps its permit for minutes after its client has gone.
            .h1_allow_half_closed(false)
            .max_connections(listeners::connections_per_worker(1))
            .shutdown_timeout(DRAIN_SECONDS);
        let bound = sockets.first().map(TcpListener::local_addr).transpose()?;
        for socket in sockets {
            server = match listener.tls {
                None => server.listen(socket)?,
                Some(_) => {
                    let config = tls::server_config(self.certificate.current.clone())
                        .map_err(io::Error::other)?;
                    server.listen_rustls_0_23(socket, config)?
                }
            };
        }
        let server = server.run();
        let (handle, problems) = (server.handle(), self.problems.clone());
        actix::spawn(async move {
            if let Err(error) = server.await {
                problems.report("api", Err::<(), _>(error));
            }
        });
        Ok(Serving {
            listener,
            bound,
            handle,
        })
    }

    async fn close(&mut self) {
        if let Some(serving) = self.serving.take() {
            serving.handle.stop(true).await;
        }
    }
}
