//! Serves DNS on `dns`, and keeps the redirector in step with the topology and the MaxMind database.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use actix::Arbiter;
use futures::FutureExt;
use tokio_util::sync::CancellationToken;
use worldtree_acme::Acme;
use worldtree_mesh::{Mesh, View};
use worldtree_redirect::{GeoIp, GeoIpError, RedirectMap, Redirector};
use worldtree_topology::Topology;

use super::files::{Saves, off_thread};
use super::process::Fatal;
use super::reviews::{Review, Reviews};
use super::{Host, Problems, Settings, StartError, listeners};
use crate::dns::{Dns, tcp, udp};
use crate::ports::Ports;

/// One host's `dns` listener.
pub(super) struct DnsFront {
    pub dns: Dns,
    pub redirector: Redirector,
    settings: Rc<Settings>,
    mesh: Mesh,
    problems: Problems,
    geoip: GeoIpFile,
    /// The view that the map was made from.
    view: Arc<View>,
    /// Its sockets have a thread of their own, so that a flood of questions holds up no actor.
    serving: Option<(Vec<SocketAddr>, Arbiter)>,
}

impl DnsFront {
    pub(super) async fn start(
        settings: Rc<Settings>,
        host: &Host,
        acme: &Acme,
        problems: Problems,
        fatal: Fatal,
    ) -> Result<Self, StartError> {
        let (mesh, view, mut geoip) = (host.mesh.clone(), host.mesh.view(), GeoIpFile::default());
        let wanted = settings.dns_addresses(&view.topology);
        let read = geoip.refresh(&settings, &view.topology, true).await;
        problems.report("geoip", read.transpose());
        let redirector = Redirector::new(
            mesh.clone(),
            host.location.clone(),
            map(&settings, &mesh, &view, &geoip),
        );
        let mut front = Self {
            dns: Dns::new(mesh.clone(), redirector.clone(), acme.challenges().clone()),
            redirector,
            settings,
            mesh,
            problems,
            geoip,
            view,
            serving: None,
        };
        let opened = front.move_to(wanted).await;
        front
            .problems
            .report_unless(fatal.addresses, "dns", opened)?;
        Ok(front)
    }

    /// Follows changes until `stop`.
    pub(super) fn follow(mut self, stop: CancellationToken) -> impl Future<Output = ()> {
        let mut reviews = Reviews::until(stop, &self.settings, &self.mesh);
        async move {
            while let Some(Review { force, retry }) = reviews.next().await {
                self.refresh(force, retry).await;
            }
            self.close().await;
        }
    }

    async fn refresh(&mut self, force: bool, retry: bool) {
        let view = self.mesh.view();
        let old = std::mem::replace(&mut self.view, view.clone());
        let edited = (old.revision, old.solo()) != (view.revision, view.solo());
        let read = self
            .geoip
            .refresh(&self.settings, &view.topology, force)
            .await;
        if read
            .map(|outcome| self.problems.report("geoip", outcome))
            .is_some()
            || edited
        {
            let map = map(&self.settings, &self.mesh, &view, &self.geoip);
            self.dns.follow(map.clone());
            self.redirector.follow(map);
        }
        // A host that an edit has removed may still be in a parent zone, and goes on answering.
        if (edited || retry) && self.settings.entry(&view.topology).is_some() {
            let outcome = self
                .move_to(self.settings.dns_addresses(&view.topology))
                .await;
            self.problems.report("dns", outcome);
        }
    }

    /// Serves on `wanted`. If that cannot be done, the present listener stays.
    async fn move_to(&mut self, wanted: Vec<SocketAddr>) -> Result<(), StartError> {
        let present = self
            .serving
            .as_ref()
            .map(|(addresses, _)| addresses.clone())
            .unwrap_or_default();
        if wanted == present {
            return Ok(());
        }
        let in_the_way = present
            .iter()
            .any(|old| wanted.iter().any(|new| new.port() == old.port()));
        if in_the_way || wanted.is_empty() {
            self.close().await;
        }
        let outcome = self.serve(wanted).await;
        if outcome.is_err() && in_the_way {
            self.serve(present).await?;
        }
        outcome
    }

    async fn serve(&mut self, addresses: Vec<SocketAddr>) -> Result<(), StartError> {
        if addresses.is_empty() {
            return Ok(());
        }
        let mut ports = Ports::default();
        let bound = listeners::settle(&addresses, &mut ports)?;
        let streams = listeners::bind(&bound)?;
        let datagrams = listeners::bind_datagrams(&bound)?;
        let thread = Arbiter::new();
        for (stream, datagram) in streams.into_iter().zip(datagrams) {
            for work in [
                tcp::serve(self.dns.clone(), stream).boxed(),
                udp::serve(self.dns.clone(), datagram).boxed(),
            ] {
                let problems = self.problems.clone();
                thread.spawn(work.map(move |outcome| _ = problems.report("dns socket", outcome)));
            }
        }
        bound
            .iter()
            .for_each(|address| tracing::info!("DNS on {address}"));
        self.close().await;
        self.serving = Some((addresses, thread));
        Ok(())
    }

    pub(super) async fn close(&mut self) {
        if let Some((_, thread)) = self.serving.take() {
            thread.stop();
            drop(off_thread(move || thread.join()).await);
        }
    }
}

fn map(settings: &Settings, mesh: &Mesh, view: &View, geoip: &GeoIpFile) -> Arc<RedirectMap> {
    RedirectMap::new(
        view,
        mesh.host(),
        settings.overridden_entry(&view.topology),
        geoip.current.clone(),
    )
    .into()
}

/// The database of the file that `dns.geoip` names.
#[derive(Default)]
struct GeoIpFile {
    path: Option<PathBuf>,
    saves: Saves,
    current: Option<Arc<GeoIp>>,
}

impl GeoIpFile {
    /// Reads the file if it is another one, was saved, or `force` is set. `None`: there was no need.
    ///
    /// One that cannot be read leaves the database as it was.
    async fn refresh(
        &mut self,
        settings: &Settings,
        topology: &Topology,
        force: bool,
    ) -> Option<Result<(), GeoIpError>> {
        let is_partner = settings.entry(topology).is_some_and(|host| host.partner);
        let path = topology
            .dns()
            .geoip
            .as_ref()
            .filter(|_| !is_partner)
            .map(|path| settings.folder().join(path));
        let paths = Vec::from_iter(path.clone());
        if self.path == path && !force && !self.saves.settled(paths.clone()).await {
            return None;
        }
        self.path.clone_from(&path);
        self.saves.mark_read(paths).await;
        let loaded = off_thread(move || path.map(|path| GeoIp::load(&path)).transpose()).await;
        Some(loaded.map(|geoip| self.current = geoip.map(Arc::new)))
    }
}
