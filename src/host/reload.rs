//! Reads the topology file again when it is saved, or at SIGHUP.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use futures::StreamExt;
use worldtree_documents::Documents;
use worldtree_topology::{Topology, TopologyError};

use super::files::{POLL_INTERVAL, Saves, off_thread};
use super::{Host, Problems, Refusal, Settings, signals};
use crate::security::{Exposed, check_every_host};

#[derive(Debug, thiserror::Error)]
enum NotTaken {
    #[error(transparent)]
    Broken(#[from] TopologyError),
    #[error(transparent)]
    Exposed(#[from] Exposed),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Follows the file for ever. While it is broken or refused, the topology stays as it is.
pub(super) fn follow(
    file: PathBuf,
    settings: Rc<Settings>,
    host: Host,
    documents: Documents,
    problems: Problems,
) -> impl Future<Output = ()> {
    let mut hangups = signals::hangups(true);
    // Starting with nothing marked as read catches a save made while the process was starting.
    let mut saves = Saves::default();
    async move {
        loop {
            let force = tokio::select! {
                _ = hangups.next() => true,
                () = tokio::time::sleep(POLL_INTERVAL) => false,
            };
            if force || saves.settled(vec![file.clone()]).await {
                saves.mark_read(vec![file.clone()]).await;
                let outcome = take(&file, &settings, &host, &documents).await;
                if matches!(outcome, Ok(false)) && force {
                    tracing::info!("{} is unchanged", file.display());
                }
                problems.report(
                    "topology",
                    outcome.map_err(|error| format!("the saved file is not in use: {error}")),
                );
            }
        }
    }
}

/// Whether the file made a new revision.
async fn take(
    file: &Path,
    settings: &Settings,
    host: &Host,
    documents: &Documents,
) -> Result<bool, NotTaken> {
    let file = file.to_owned();
    let topology = off_thread(|| Topology::load(file)).await?;
    documents.read_own_file(topology.clone().into());
    if host.mesh.is_edit(&topology) {
        settings.check_exposure(&topology)?;
        if settings.host.is_some() {
            check_every_host(&topology)?;
        }
    }
    Ok(host.edit(topology).await?.is_some())
}
