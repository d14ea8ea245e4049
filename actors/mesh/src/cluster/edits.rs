//! Makes new revisions of the topology, in a cluster and in a process that plays every host alike.

use std::io;
use std::sync::Arc;

use worldtree_topology::Topology;

use super::history::SavedRevision;
use super::{JoinError, RevisionFile, Revisions, StoredRevision, membership};
use crate::clock::Clock;
use crate::mesh::{Mesh, Mode};
use crate::threads::Threads;
use crate::view::Revision;

/// Where an edit comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EditSource {
    /// This host's topology file, which then matches the new revision.
    File,
    Api,
}

/// Why an edit made no revision.
#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error("the topology has changed meanwhile, to revision {0}; look at it and try again")]
    Overtaken(Revision),
    #[error("this host is a partner, so an edit made here changes nothing")]
    Partner,
    #[error("cannot store the new revision: {0}")]
    NotStored(#[from] io::Error),
}

/// How this host's topology file stood when it was last taken.
#[derive(Clone, Debug)]
pub struct OwnFile {
    /// The text of the last revision that it matched and that still counts.
    pub base: Arc<str>,
    /// It became a revision, but that lost to one which was saved elsewhere at the same time.
    pub lost: bool,
}

/// A revision in the history.
#[derive(Clone, Debug)]
pub struct HistoryEntry {
    pub saved: SavedRevision,
    /// It lost to another, so the present topology was not made from it.
    pub lost: bool,
}

/// The revisions of a process that plays every host.
pub(crate) struct Solo {
    pub revisions: Revisions,
    pub revision_file: RevisionFile,
}

impl Mesh {
    /// As [`Mesh::solo`], with the revisions kept in the data directory, and threads to suit the machine.
    pub fn solo_in(
        stored: StoredRevision,
        file: Arc<Topology>,
        clock: Clock,
        seed: u64,
    ) -> Result<Self, JoinError> {
        let StoredRevision {
            revision_file,
            found,
        } = stored;
        let (host, now) = (&file.first_host().name, clock.wall());
        let revisions = match found? {
            Some(stored) => stored.after_start(host, &file, now),
            None => Revisions::first_solo(&file, now),
        };
        // On a full disk the host still starts. The file or the stored revision has the same text.
        if let Err(error) = revision_file.save(&revisions) {
            tracing::warn!("{}", JoinError::Store(error));
        }
        let topology = revisions.topology(&file)?;
        Ok(Self::playing_all(
            Solo {
                revisions,
                revision_file,
            },
            topology,
            clock,
            seed,
            Threads::start().map_err(JoinError::Thread)?,
        ))
    }

    /// Whether this file differs both from what this host last took and from the topology in force.
    pub fn is_edit(&self, file: &Topology) -> bool {
        self.with_revisions(|revisions, _| revisions.is_edit(file))
    }

    /// How this host's file stood before it was saved as `file`.
    pub fn own_file(&self, file: &Topology) -> OwnFile {
        self.with_revisions(|revisions, _| revisions.own_file(file))
    }

    /// Whether the cluster has another topology than this host's file had when it was last taken.
    pub fn file_is_behind(&self) -> bool {
        self.with_revisions(|revisions, _| revisions.file != revisions.edition.revision.digest)
    }

    /// The present revision, and then the earlier ones that are kept.
    pub fn history(&self) -> Vec<HistoryEntry> {
        self.with_revisions(|revisions, _| revisions.history())
    }

    /// Notes that this host's file matches the present revision, if it does. Later saves are edits of that.
    pub fn note_file(&self, file: &Topology) -> io::Result<()> {
        let caught_up = self.with_revisions(|revisions, revision_file| {
            let fingerprint = file.fingerprint();
            if revisions.file == fingerprint || revisions.edition.revision.digest != fingerprint {
                return Ok(false);
            }
            revisions.take_file(file);
            revision_file.save(revisions).map(|()| true)
        })?;
        if caught_up {
            self.report("edit", None);
        }
        Ok(())
    }

    /// Makes this file the next revision if it is an edit, whatever that undoes.
    pub fn reload(&self, file: Arc<Topology>) -> Result<Option<Revision>, EditError> {
        if !self.is_edit(&file) {
            return Ok(self.note_file(&file).map(|()| None)?);
        }
        self.revise(file, self.view().revision, EditSource::File)
            .map(Some)
    }

    /// Stores `topology` as the revision after `reviewed`, and spreads it.
    pub fn revise(
        &self,
        topology: Arc<Topology>,
        reviewed: Revision,
        source: EditSource,
    ) -> Result<Revision, EditError> {
        let revise = |revisions: &mut Revisions, revision_file: &RevisionFile| {
            if !revisions.may_edit(self.host()) {
                return Err(EditError::Partner);
            }
            if revisions.edition.revision.digest != reviewed.digest {
                return Err(EditError::Overtaken(revisions.edition.revision));
            }
            let mut next = revisions.revised(self.host(), &topology, self.clock().wall());
            if source == EditSource::File {
                next.take_file(&topology);
            }
            revision_file.save(&next)?;
            *revisions = next;
            Ok(revisions.edition.revision)
        };
        let Some(cluster) = self.cluster() else {
            return self.with_revisions(|revisions, revision_file| {
                let revision = revise(revisions, revision_file)?;
                self.publish(revisions.solo_view(Arc::clone(&topology), self.host()));
                Ok(revision)
            });
        };
        let mut state = cluster.state.lock();
        let revision = revise(&mut state.revisions, &cluster.revision_file)?;
        state.topology = topology;
        state.report("edit", None);
        // Before the view changes, since the edit may move or re-key the links that carry it.
        membership::offer(self, state.peers.keys(), &state.revisions.edition);
        state.publish(self);
        Ok(revision)
    }

    fn with_revisions<T>(&self, act: impl FnOnce(&mut Revisions, &RevisionFile) -> T) -> T {
        match &self.0.mode {
            Mode::Cluster(cluster) => {
                act(&mut cluster.state.lock().revisions, &cluster.revision_file)
            }
            Mode::Solo(solo) => {
                let Solo {
                    revisions,
                    revision_file,
                } = &mut *solo.lock();
                act(revisions, revision_file)
            }
        }
    }
}
