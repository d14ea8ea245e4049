//! Makes new revisions of the topology, in a cluster and in a process that plays every host alike.

use std::io;
use std::path::Path;
use std::sync::Arc;

use worldtree_topology::Topology;

use super::history::SavedRevision;
use super::{JoinError, Ledger, Shelf, membership};
use crate::clock::Clock;
use crate::mesh::Mesh;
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
    pub ledger: Ledger,
    pub shelf: Shelf,
}

impl Mesh {
    /// As [`Mesh::solo`], with the revisions kept in the data directory, and threads to suit the machine.
    pub fn solo_in(
        data: &Path,
        file: Arc<Topology>,
        clock: Clock,
        seed: u64,
    ) -> Result<Self, JoinError> {
        let shelf = Shelf::Directory(data.to_owned());
        let (host, now) = (&file.first_host().name, clock.wall());
        let ledger = match shelf.load()? {
            Some(stored) => stored.after_start(host, &file, now),
            None => Ledger::first_solo(&file, now),
        };
        // On a full disk the host still starts. The file or the stored revision has the same text.
        if let Err(error) = shelf.save(&ledger) {
            tracing::warn!("{}", JoinError::Store(error));
        }
        let topology = ledger.topology(&file)?;
        Ok(Self::playing_all(
            Solo { ledger, shelf },
            topology,
            clock,
            seed,
            Threads::start().map_err(JoinError::Thread)?,
        ))
    }

    /// Whether this file differs both from what this host last took and from the topology in force.
    pub fn is_edit(&self, file: &Topology) -> bool {
        self.with_ledger(|ledger, _| ledger.is_edit(file))
    }

    /// How this host's file stood before it was saved as `file`.
    pub fn own_file(&self, file: &Topology) -> OwnFile {
        self.with_ledger(|ledger, _| ledger.own_file(file))
    }

    /// Whether the cluster has another topology than this host's file had when it was last taken.
    pub fn file_is_behind(&self) -> bool {
        self.with_ledger(|ledger, _| ledger.file != ledger.edition.revision.digest)
    }

    /// The present revision, and then the earlier ones that are kept.
    pub fn history(&self) -> Vec<HistoryEntry> {
        self.with_ledger(|ledger, _| ledger.history())
    }

    /// Notes that this host's file matches the present revision, if it does. Later saves are edits of that.
    pub fn note_file(&self, file: &Topology) -> io::Result<()> {
        let caught_up = self.with_ledger(|ledger, shelf| {
            let fingerprint = file.fingerprint();
            if ledger.file == fingerprint || ledger.edition.revision.digest != fingerprint {
                return Ok(false);
            }
            ledger.take_file(file);
            shelf.save(ledger).map(|()| true)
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
        let revise = |ledger: &mut Ledger, shelf: &Shelf| {
            if !ledger.may_edit(self.host()) {
                return Err(EditError::Partner);
            }
            if ledger.edition.revision.digest != reviewed.digest {
                return Err(EditError::Overtaken(ledger.edition.revision));
            }
            let mut next = ledger.revised(self.host(), &topology, self.clock().wall());
            if source == EditSource::File {
                next.take_file(&topology);
            }
            shelf.save(&next)?;
            *ledger = next;
            Ok(ledger.edition.revision)
        };
        let Some(cluster) = &self.0.cluster else {
            return self.with_ledger(|ledger, shelf| {
                let revision = revise(ledger, shelf)?;
                self.publish(ledger.solo_view(Arc::clone(&topology), self.host()));
                Ok(revision)
            });
        };
        let mut state = cluster.state.lock();
        let revision = revise(&mut state.ledger, &cluster.shelf)?;
        state.topology = topology;
        state.report("edit", None);
        // Before the view changes, since the edit may move or re-key the links that carry it.
        membership::offer(self, state.peers.keys(), &state.ledger.edition);
        state.publish(self);
        Ok(revision)
    }

    fn with_ledger<T>(&self, act: impl FnOnce(&mut Ledger, &Shelf) -> T) -> T {
        match (&self.0.cluster, self.0.solo.get()) {
            (Some(cluster), _) => act(&mut cluster.state.lock().ledger, &cluster.shelf),
            (None, Some(solo)) => {
                let Solo { ledger, shelf } = &mut *solo.lock();
                act(ledger, shelf)
            }
            (None, None) => unreachable!("a mesh is made in a cluster or solo"),
        }
    }
}
