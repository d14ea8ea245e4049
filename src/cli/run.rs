//! `worldtree run`: runs a host until it is told to stop.

use std::path::PathBuf;
use std::pin::pin;

use worldtree_mesh::JoinError;
use worldtree_topology::{HostName, Listener, Topology};

use super::init::DEFAULT_FILE;
use super::{Failure, Outcome, block_on, check};
use crate::host::{Server, Settings, StartError, folder_of, stop_signal};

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
    /// Serve leaves from an empty data directory without waiting to hear that no other host holds them, and revive those whose other copies were wiped
    #[arg(long)]
    bootstrap: bool,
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
    let topology = check::load(&args.file)?;
    let host = args.host.as_deref().map(HostName::from);
    let name = host.as_ref().unwrap_or(&topology.first_host().name);
    let data = args
        .data
        .unwrap_or_else(|| folder_of(&args.file).join(".worldtree").join(name.as_str()));
    // A host that an edit has removed may still have data to hand over.
    if !data.is_dir() {
        known_host(&topology, name.as_str())?;
    }
    let Args {
        file,
        bootstrap,
        api,
        web,
        dns,
        ..
    } = args;
    block_on(serve(Settings {
        topology,
        file: Some(file),
        host,
        data,
        bootstrap,
        api,
        web,
        dns,
    }))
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

async fn serve(settings: Settings) -> Outcome {
    let mut stop = pin!(stop_signal());
    let data = settings.data.clone();
    let server = Server::start(settings).await?;
    let (name, revision) = (server.host.mesh.host(), server.host.mesh.view().revision);
    let api = server
        .url()
        .map_or("no API".to_owned(), |url| format!("API on {url}"));
    tracing::info!(
        "host {name} started at revision {revision}, with data in {} and {api}",
        data.display()
    );
    tokio::select! {
        () = &mut stop => {}
        () = server.host.ready() => {
            tracing::info!("ready");
            stop.await;
        }
    }
    let again = stop_signal();
    tracing::info!("stopping");
    tokio::select! {
        () = server.stop() => tracing::info!("stopped"),
        () = again => return Err(Failure::failed("stopped at once by a second signal; acknowledged updates are on disk")),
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
            | StartError::GeoIp(_)
            | StartError::Join(JoinError::UnknownHost(_)) => Failure::bad_input(error),
            _ => Failure::failed(error),
        }
    }
}
