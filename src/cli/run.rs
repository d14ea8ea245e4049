//! `worldtree run`: runs a host until it is told to stop.

use std::path::{Path, PathBuf};
use std::pin::pin;

use worldtree_mesh::JoinError;
use worldtree_store::SnapshotError;
use worldtree_topology::{HostName, Listener, Topology};

use super::init::DEFAULT_FILE;
use super::{Failure, Outcome, block_on, check, snapshot};
use crate::host::{Process, Settings, StartError, default_data, stop_signal};
use crate::snapshot::{Error, Snapshots};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The topology file. It is read again when saved, and at SIGHUP
    #[arg(default_value = DEFAULT_FILE)]
    file: PathBuf,
    /// Run only this host's actors, and reach the others over the mesh [default: run them all here]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The data directory [default: .worldtree/NAME beside the file]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// If the cluster has never served, have it answer 503 until this snapshot is in; otherwise it is ignored
    #[arg(long, value_name = "FILE")]
    restore: Option<PathBuf>,
    /// Serve the HTTP API here, in place of the file's address
    #[arg(long, value_name = "ADDRESS")]
    api: Option<Listener>,
    /// In place of the file's `web` address
    #[arg(long, value_name = "ADDRESS")]
    web: Option<Listener>,
    /// Serve DNS here, over UDP and TCP, in place of the file's address
    #[arg(long, value_name = "ADDRESS")]
    dns: Option<Listener>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut is_broken = false;
    loop {
        let (settings, snapshot) = (settings(&args)?, args.restore.as_deref());
        block_on(serve(settings, snapshot, &mut is_broken))?;
        if !std::mem::take(&mut is_broken) {
            return Ok(());
        }
    }
}

fn settings(args: &Args) -> Outcome<Settings> {
    let topology = check::load(&args.file)?;
    let host = args.host.as_deref().map(HostName::from);
    let name = host.as_ref().unwrap_or(&topology.first_host().name);
    let data = (args.data.clone()).unwrap_or_else(|| default_data(&args.file, name));
    // A host that an edit has removed may still have data to hand over.
    if !data.is_dir() {
        known_host(&topology, name.as_str())?;
    }
    Ok(Settings {
        demo: false,
        topology,
        file: Some(args.file.clone()),
        host,
        data,
        restore: args.restore.is_some(),
        api: args.api.clone(),
        web: args.web.clone(),
        dns: args.dns.clone(),
    })
}

pub(super) fn known_host(topology: &Topology, name: &str) -> Outcome<HostName> {
    topology
        .host(&name.into())
        .map(|host| host.name.clone())
        .ok_or_else(|| {
            let known: Vec<_> = topology.hosts().map(|host| host.name.as_str()).collect();
            Failure::bad_input(format!(
                "the topology has no host `{name}`; it has {}",
                known.join(", ")
            ))
        })
}

/// Runs the host until it is told to stop, or its store breaks. Only a start can mend or refuse that.
async fn serve(settings: Settings, snapshot: Option<&Path>, is_broken: &mut bool) -> Outcome {
    let mut stop = pin!(stop_signal());
    let data = settings.data.clone();
    let process = Process::start(settings).await?;
    let (name, revision) = (process.host.mesh.host(), process.host.mesh.view().revision);
    let api = process
        .url()
        .map_or("no API".to_owned(), |url| format!("API on {url}"));
    tracing::info!(
        "host {name} started at revision {revision}, with data in {} and {api}",
        data.display()
    );
    let work = async {
        if let Some(snapshot) = snapshot {
            restore(&process.snapshots, snapshot).await?;
        }
        process.host.ready().await;
        tracing::info!("ready");
        std::future::pending().await
    };
    let outcome = tokio::select! {
        () = &mut stop => Ok(()),
        failure = work => failure,
        error = process.host.store.broken() => {
            tracing::error!("{error}; this host starts again, to check its store");
            *is_broken = true;
            Ok(())
        }
    };
    let again = stop_signal();
    tracing::info!("stopping");
    tokio::select! {
        () = process.stop() => tracing::info!("stopped"),
        () = again => return Err(Failure::failed("stopped at once by a second signal; acknowledged updates are on disk")),
    }
    outcome
}

async fn restore(snapshots: &Snapshots, file: &Path) -> Outcome {
    let open = async || {
        let path = file.to_owned();
        let opened = tokio::task::spawn_blocking(move || snapshot::open(&path)).await??;
        Ok(tokio::fs::File::from_std(opened))
    };
    let file = file.display();
    match snapshots.restore_if_new(open).await {
        Ok(Some((summary, changes))) => {
            tracing::info!("{} from {file}", snapshot::sentence("restored", &summary));
            for line in snapshot::describe(&changes) {
                tracing::info!("  {line}");
            }
        }
        Ok(None) => tracing::warn!(
            "--restore {file} is ignored, because this cluster has data; `snapshot restore` would replace that"
        ),
        Err(error @ (Error::Store(SnapshotError::Store(_)) | Error::Site { .. })) => {
            return Err(Failure::failed(error));
        }
        Err(error) => return Err(Failure::bad_input(format!("--restore {file}: {error}"))),
    }
    Ok(())
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Exposed(_)
            | StartError::Refused(_)
            | StartError::Tokens(_)
            | StartError::Tls(_)
            | StartError::Join(JoinError::UnknownHost(_)) => Failure::bad_input(error),
            _ => Failure::failed(error),
        }
    }
}
