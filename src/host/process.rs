//! A host as a process: its data directory, its place in the cluster, and its listeners.

use std::io::{self, Write};
use std::rc::Rc;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use worldtree_acme::Acme;
use worldtree_documents::Documents;
use worldtree_mesh::{
    Clock, Join, JoinError, Mesh, StoredRevision, View, fresh_seed, replace_file,
};
use worldtree_store::{Disk, Options, StoreError};
use worldtree_topology::{Difference, Topology};

use super::api::ApiFront;
use super::dns::DnsFront;
use super::drain::drain;
use super::files::off_thread;
use super::listeners::{self, BindError};
use super::reload::Editor;
use super::round_trips::RoundTripsFile;
use super::tokens::TokensError;
use super::web::WebFront;
use super::{Host, Problems, Refusal, Settings};
use crate::api::topology::{self, Apply};
use crate::security::Exposed;
use crate::security::tls::TlsError;
use crate::snapshot::Snapshots;

/// In the data directory: the topology that last ran, which names the leaves that a start would drop.
const LAST_TOPOLOGY: &str = "last-topology.yaml";
/// How often it is tried again when it cannot be written, as on a full disk.
const SAVE_RETRY: std::time::Duration = std::time::Duration::from_secs(1);
/// A revision's log line lists this many of its changes.
const MAX_LOGGED_CHANGES: usize = 20;

/// Why a host does not start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Exposed(#[from] Exposed),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Tokens(#[from] TokensError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Join(#[from] JoinError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Which faults stop a start. The others are listed as problems, and mended while the host runs.
///
/// A host that has served must serve again, also if an edit has since named a file or an address
/// that it lacks. Its first start is watched by someone, who is better told at once.
#[derive(Clone, Copy)]
pub(super) struct Fatal {
    /// Tokens or a certificate without which nobody could use the API.
    pub api_files: bool,
    /// An address that is taken. On a host alone, no other's `status` would tell of it.
    pub addresses: bool,
}

/// A running host with its listeners.
pub(crate) struct Process {
    pub host: Host,
    pub snapshots: Snapshots,
    url: Option<String>,
    closing: CancellationToken,
    api: JoinHandle<()>,
    web: JoinHandle<()>,
    dns: JoinHandle<()>,
    /// To await before the listeners close.
    drain: LocalBoxFuture<'static, ()>,
}

impl Process {
    /// Starts the host and opens its listeners, without waiting until it is ready. Call it on the actor thread.
    pub(crate) async fn start(settings: Settings) -> Result<Process, StartError> {
        settings.check_exposure(&settings.topology)?;
        listeners::allow_many_connections();
        let disk = Disk::directory(&settings.data)?;
        let stored = StoredRevision::read(&settings.data);
        refuse_drops(&settings, &stored, &disk)?;
        let options = Options {
            restore: settings.restore,
            ..Options::default()
        };
        let host = Host::start(open_mesh(&settings, stored)?, disk, options)?;

        let (settings, problems) = (Rc::new(settings), Problems::default());
        RoundTripsFile::start(settings.clone(), host.mesh.clone(), problems.clone()).await;
        let documents = start_documents(&settings, &host);
        let snapshots = Snapshots {
            store: host.store.clone(),
            documents: documents.clone(),
            acme: start_acme(&settings, &host, problems.clone()),
            tokens: Default::default(),
        };
        let (edits, requests) = mpsc::channel(topology::MAX_REQUESTS);
        let opened = open_listeners(&settings, &host, &snapshots, &problems, edits).await;
        let (front, web, dns) = match opened {
            Ok(fronts) => fronts,
            Err(error) => {
                host.stop().await;
                return Err(error);
            }
        };
        let (sites, redirector) = (documents.clone(), dns.redirector.clone());
        let view = host.mesh.view();
        let is_saved = remember(&settings, &view, &problems).await;
        host.mesh.spawn(follow_revisions(
            view,
            is_saved,
            settings.clone(),
            host.mesh.clone(),
            problems.clone(),
        ));
        let editor = Editor {
            settings,
            host: host.clone(),
            documents,
            problems,
        };
        host.mesh.spawn(editor.follow(requests));
        host.registry.describe_host();
        let closing = CancellationToken::new();
        Ok(Process {
            url: front.url(),
            api: actix::spawn(front.follow(closing.clone())),
            web: actix::spawn(web.follow(closing.clone())),
            dns: actix::spawn(dns.follow(closing.clone())),
            drain: Box::pin(async move { drain(&sites, &redirector).await }),
            closing,
            host,
            snapshots,
        })
    }

    /// Where a client on this machine reached the API at the start. A host may have none.
    pub(crate) fn url(&self) -> Option<String> {
        self.url.clone()
    }

    /// Sends clients elsewhere, closes the listeners, finishes the requests under way, and stops the host.
    pub(crate) async fn stop(mut self) {
        self.drain.as_mut().await;
        self.close().await;
    }

    /// As [`Process::stop`], without waiting for clients to go elsewhere.
    pub(crate) async fn close(self) {
        self.closing.cancel();
        if let Err(error) = self.dns.await {
            tracing::error!("DNS did not stop cleanly: {error}");
        }
        if let Err(error) = self.api.await {
            tracing::error!("the API did not stop cleanly: {error}");
        }
        if let Err(error) = self.web.await {
            tracing::error!("the web listener did not stop cleanly: {error}");
        }
        self.host.stop().await;
    }
}

fn start_documents(settings: &Settings, host: &Host) -> Documents {
    let options = worldtree_documents::Options {
        data: settings.data.join("sites"),
        base: settings.folder().to_owned(),
        own_file: Some(Arc::new(settings.topology.clone())),
        audit_period: Some(worldtree_documents::AUDIT_PERIOD),
        io: worldtree_documents::Io::system(),
    };
    Documents::start(host.mesh.clone(), host.location.clone(), options)
}

fn start_acme(settings: &Settings, host: &Host, problems: Problems) -> Acme {
    let options = worldtree_acme::Options {
        data: settings.data.join("acme"),
        base: settings.folder().to_owned(),
        report: Box::new(move |subject, outcome| {
            problems.report(subject, outcome);
        }),
    };
    Acme::start(host.mesh.clone(), options)
}

/// The API comes last, so that a host which answers there has opened everything.
async fn open_listeners(
    settings: &Rc<Settings>,
    host: &Host,
    snapshots: &Snapshots,
    problems: &Problems,
    edits: mpsc::Sender<Apply>,
) -> Result<(ApiFront, WebFront, DnsFront), StartError> {
    let Snapshots {
        documents, acme, ..
    } = snapshots;
    let first_start = !settings.data.join(LAST_TOPOLOGY).exists();
    let fatal = Fatal {
        api_files: first_start,
        addresses: first_start || host.mesh.view().solo(),
    };
    let mut names = DnsFront::start(settings.clone(), host, acme, problems.clone(), fatal).await?;
    let open_http = async {
        let mut web = WebFront::start(
            settings.clone(),
            documents.clone(),
            names.redirector.clone(),
            acme.clone(),
            problems.clone(),
            fatal,
        )
        .await?;
        match ApiFront::start(
            settings.clone(),
            host,
            snapshots.clone(),
            &names,
            problems.clone(),
            edits,
            fatal,
        )
        .await
        {
            Ok(front) => Ok((front, web)),
            Err(error) => {
                web.close().await;
                Err(error)
            }
        }
    };
    match open_http.await {
        Ok((front, web)) => Ok((front, web, names)),
        Err(error) => {
            names.close().await;
            Err(error)
        }
    }
}

fn open_mesh(settings: &Settings, stored: StoredRevision) -> Result<Mesh, JoinError> {
    let topology = Arc::new(settings.topology.clone());
    match settings.host.clone() {
        None => Mesh::solo_in(stored, topology, Clock::system(), fresh_seed()),
        Some(host) => Mesh::join(Join {
            host,
            topology,
            folder: settings.folder().to_owned(),
            stored,
        }),
    }
}

/// A file that was edited while the host was down gets the same care as one saved while it runs.
fn refuse_drops(
    settings: &Settings,
    stored: &StoredRevision,
    disk: &Disk,
) -> Result<(), StartError> {
    let new = &settings.topology;
    let Ok(last) = Topology::load(settings.data.join(LAST_TOPOLOGY)) else {
        return Ok(());
    };
    // A file that is merely older than the cluster's revision replaces nothing.
    if stored.is_kept_by(new) {
        return Ok(());
    }
    // The other hosts cannot be asked yet, so whatever they may hold counts as data.
    let elsewhere = settings.host.is_some() && last.hosts().len() > 1;
    Ok(Refusal::unless_none(
        new.unconfirmed_drops(&last)
            .filter(|leaf| elsewhere || disk.holds(leaf.id)),
    )?)
}

/// Logs and remembers each revision, wherever it was saved.
async fn follow_revisions(
    mut old: Arc<View>,
    mut is_saved: bool,
    settings: Rc<Settings>,
    mesh: Mesh,
    problems: Problems,
) {
    let mut views = mesh.views();
    views.mark_changed();
    loop {
        tokio::select! {
            changed = views.changed() => if changed.is_err() { return },
            () = tokio::time::sleep(SAVE_RETRY), if !is_saved => {
                is_saved = remember(&settings, &old, &problems).await;
                continue;
            }
        }
        let new = views.borrow_and_update().clone();
        // Hosts that start on one file settle on a revision with the same content.
        if new.revision.digest == old.revision.digest {
            continue;
        }
        let (before, after) = (old.topology.clone(), new.topology.clone());
        is_saved = remember(&settings, &new, &problems).await;
        let changes = off_thread(move || Difference::between(&before, &after).changes).await;
        tracing::info!(
            changes = changes.len(),
            "took revision {}, saved on {}",
            new.revision,
            new.author
        );
        changes
            .iter()
            .take(MAX_LOGGED_CHANGES)
            .for_each(|change| tracing::info!("  {change}"));
        old = new;
    }
}

async fn remember(settings: &Settings, view: &View, problems: &Problems) -> bool {
    let (path, topology) = (settings.data.join(LAST_TOPOLOGY), view.topology.clone());
    let written = off_thread(move || {
        replace_file(&path, |file| file.write_all(topology.source().as_bytes()))
    })
    .await;
    let lacks_mesh = settings.host.is_none() && !view.topology.peers().is_empty();
    problems.report("peers", (!lacks_mesh).then_some(()).ok_or("a process that plays every host opens no `mesh` address, so it trades with nobody; run it with --host"));
    problems
        .report(
            "data",
            written.map_err(|error| format!("cannot write {LAST_TOPOLOGY}: {error}")),
        )
        .is_some()
}
