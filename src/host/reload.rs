//! Turns a saved topology file, or a text sent to the API, into the cluster's next revision.
//!
//! One task does both, so that no edit is reviewed while another is being made on this host.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use actix_web::http::StatusCode;
use futures::StreamExt;
use tokio::sync::mpsc;
use worldtree_documents::Documents;
use worldtree_mesh::{EditError, EditSource, Revision, View};
use worldtree_topology::{KeyChange, Topology, TopologyError, undone_changes};

use super::files::{POLL_INTERVAL, Saves, off_thread};
use super::{Host, Problems, Refusal, Settings, signals};
use crate::api::topology::Apply;
use crate::http::Problem;
use crate::security::{Exposed, check_every_host};

const SUBJECT: &str = "topology";
/// A refusal names this many of the changes that the file would undo.
const MAX_NAMED_CHANGES: usize = 10;

#[derive(Debug, thiserror::Error)]
enum NotTaken {
    #[error(transparent)]
    Broken(#[from] TopologyError),
    #[error(transparent)]
    Exposed(#[from] Exposed),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(
        "it would undo what has changed since it was last up to date: {}. Run `worldtree topology pull --force`, \
         which keeps a copy, and make the edit again; or undo that on purpose with `worldtree topology apply`",
        named(.0)
    )]
    Undoes(Vec<KeyChange>),
}

fn named(changes: &[KeyChange]) -> String {
    let mut names: Vec<_> = (changes.iter().take(MAX_NAMED_CHANGES))
        .map(ToString::to_string)
        .collect();
    if changes.len() > MAX_NAMED_CHANGES {
        names.push(format!("and {} more", changes.len() - MAX_NAMED_CHANGES));
    }
    names.join("; ")
}

impl From<EditError> for NotTaken {
    fn from(error: EditError) -> Self {
        Self::Refused(error.into())
    }
}

impl From<NotTaken> for Problem {
    fn from(error: NotTaken) -> Self {
        let (status, code) = match &error {
            NotTaken::Broken(_) | NotTaken::Exposed(_) => {
                (StatusCode::BAD_REQUEST, "invalid_topology")
            }
            NotTaken::Refused(Refusal::NotMade(EditError::Overtaken(_))) => {
                (StatusCode::PRECONDITION_FAILED, "revision_changed")
            }
            NotTaken::Refused(Refusal::NotMade(EditError::NotStored(_))) => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
            }
            NotTaken::Refused(_) | NotTaken::Undoes(_) => (StatusCode::CONFLICT, "edit_refused"),
        };
        Problem::new(status, code, error)
    }
}

pub(super) struct Editor {
    pub settings: Rc<Settings>,
    pub host: Host,
    pub documents: Documents,
    pub problems: Problems,
}

/// This host's file, as it was last read.
struct Saved {
    topology: Arc<Topology>,
    /// It is not in use. Only another save, SIGHUP or a start tries it again, so that it does not
    /// take effect by surprise after some later edit.
    refused: bool,
}

impl Editor {
    /// Follows the file and the API for ever. While the file is broken or refused, the topology stays as it is.
    pub(super) fn follow(self, mut requests: mpsc::Receiver<Apply>) -> impl Future<Output = ()> {
        let file: Option<PathBuf> = self.settings.file.clone();
        let mut hangups = signals::hangups(file.is_some());
        // Starting with nothing marked as read catches a save made while the process was starting.
        let (mut saves, mut saved) = (Saves::default(), None);
        let mut revision = self.host.mesh.view().revision;
        async move {
            loop {
                let force = tokio::select! {
                    Some(request) = requests.recv() => {
                        let outcome = self.apply(&request).await;
                        let _ = request.reply.send(outcome.map_err(Problem::from));
                        continue;
                    }
                    _ = hangups.next() => true,
                    () = tokio::time::sleep(POLL_INTERVAL) => false,
                };
                let Some(file) = &file else { continue };
                let present = self.host.mesh.view().revision;
                if force || saves.settled(vec![file.clone()]).await {
                    saves.mark_read(vec![file.clone()]).await;
                    saved = self.read(file, force).await;
                } else if let Some(saved) = saved.as_mut().filter(|_| present != revision) {
                    self.reconsider(saved).await;
                }
                revision = present;
            }
        }
    }

    async fn apply(&self, request: &Apply) -> Result<Revision, NotTaken> {
        let Apply { topology, base, .. } = request;
        self.review(base, topology).await?;
        if request.dry_run {
            return Ok(base.revision);
        }
        Ok((self.host.mesh).revise(topology.clone(), base.revision, EditSource::Api)?)
    }

    async fn read(&self, file: &Path, force: bool) -> Option<Saved> {
        let path = file.to_owned();
        let loaded = off_thread(|| Topology::load(path)).await;
        let topology = match loaded {
            Ok(topology) => Arc::new(topology),
            Err(error) => return self.report(Err(error.into())).and(None),
        };
        self.documents.read_own_file(topology.clone());
        let made = self.report(self.take(&topology).await);
        if made == Some(false) && force {
            tracing::info!("{} is unchanged", file.display());
        }
        Some(Saved {
            topology,
            refused: made.is_none(),
        })
    }

    /// After a revision from elsewhere the file may be up to date, or its own edit may have lost.
    async fn reconsider(&self, saved: &mut Saved) {
        let in_force = saved.topology.fingerprint() == self.host.mesh.view().revision.digest;
        if in_force || !saved.refused {
            saved.refused = self.report(self.take(&saved.topology).await).is_none();
        }
    }

    fn report(&self, outcome: Result<bool, NotTaken>) -> Option<bool> {
        let outcome = outcome.map_err(|error| format!("the saved file is not in use: {error}"));
        self.problems.report(SUBJECT, outcome)
    }

    /// Whether the file made a new revision.
    async fn take(&self, file: &Arc<Topology>) -> Result<bool, NotTaken> {
        let mesh = &self.host.mesh;
        loop {
            let (view, own) = (mesh.view(), mesh.own_file(file));
            if file.fingerprint() == view.revision.digest || !(own.lost || mesh.is_edit(file)) {
                mesh.note_file(file).map_err(EditError::NotStored)?;
                return Ok(false);
            }
            // A partner's own file only says what it grants.
            if view
                .topology
                .host(mesh.host())
                .is_some_and(|host| host.partner)
            {
                return Err(EditError::Partner.into());
            }
            let (present, saved) = (view.topology.clone(), file.clone());
            let undone =
                off_thread(move || undone_changes(&own.base, present.source(), saved.source()))
                    .await;
            if !undone.is_empty() {
                return Err(NotTaken::Undoes(undone));
            }
            self.review(&view, file).await?;
            match mesh.revise(file.clone(), view.revision, EditSource::File) {
                Err(EditError::Overtaken(_)) => {}
                made => return Ok(made.map(|_| true)?),
            }
        }
    }

    async fn review(&self, view: &View, new: &Topology) -> Result<(), NotTaken> {
        self.settings.check_exposure(new)?;
        if self.settings.host.is_some() {
            check_every_host(new)?;
        }
        Ok(self.host.review(view, new).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_names_ten_changes() {
        let added = |count| {
            let hosts = String::from_iter((1..=count).map(|n| format!("h{n}: {{}}, ")));
            named(&worldtree_topology::key_changes(
                "hosts: {}",
                &format!("hosts: {{{hosts}}}"),
            ))
        };
        assert!(added(10).ends_with("; hosts.h10 is added"), "{}", added(10));
        assert_eq!(added(11), added(10) + "; and 1 more");
    }
}
