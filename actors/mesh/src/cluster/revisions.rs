//! The revision of the topology that a host has, and how edits and other hosts' revisions follow it.
//!
//! No majority is needed, since an operator must be able to mend the topology while hosts are down.
//! Instead revisions are totally ordered, and each host keeps the greatest that it has seen. Say `a`
//! and `b` are cut off from each other, and both have revision 4:
//!
//! | Time | Event | Why it is safe |
//! | --- | --- | --- |
//! | 10:00 | `a` saves an edit, as 5 | |
//! | 10:05 | `b` saves another, also as 5 | Its rank is lower, since it is later |
//! | 10:10 | The link heals, and `b` adopts the 5 of `a` | Every host orders the two alike, so all converge |
//! | | `b` reports that its edit lost, and keeps the text in the history | Its digest is not in the winner's lineage |
//!
//! A host that only the losing edit added may hold data by then. It stays in the address book as
//! removed, and so gets to hand that over.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_topology::{Distances, HostName, Topology, undone_changes};

use super::JoinError;
use super::address_book::{AddressBook, Removal};
use super::edits::{HistoryEntry, OwnFile};
use super::history::{self, MAX_REVISIONS, SavedRevision};
use crate::clock::WallTime;
use crate::view::{Revision, View};

/// The version of the stored form.
pub(super) const FORMAT: u32 = 1;

/// One revision, as it spreads between hosts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Edition {
    pub revision: Revision,
    pub author: HostName,
    pub source: Arc<str>,
    #[serde(rename = "roster")]
    pub address_book: Arc<AddressBook>,
    /// The digests of the revisions that it came from, latest first.
    pub lineage: Vec<u64>,
    /// The ranks that those had when they were edited.
    #[serde(default)]
    pub ranks: Vec<u64>,
    #[serde(default)]
    pub saved_at: Option<WallTime>,
    /// The earlier revisions, latest first, with those that lost.
    #[serde(default)]
    pub history: Vec<SavedRevision>,
}

impl Edition {
    fn saved(&self) -> SavedRevision {
        SavedRevision {
            revision: self.revision,
            parent: self.lineage.first().copied(),
            author: self.author.clone(),
            at: self.saved_at,
            text: Arc::clone(&self.source),
        }
    }

    /// This revision and the earlier ones.
    fn all_saved(&self) -> impl Iterator<Item = SavedRevision> {
        std::iter::once(self.saved()).chain(self.history.iter().cloned())
    }

    /// Whether this is `earlier` or was made from it. One from before the lineage is taken to have counted.
    fn follows(&self, earlier: Revision) -> bool {
        let Some(edits) = self.revision.number.checked_sub(earlier.number) else {
            return false;
        };
        let mut digests = std::iter::once(&self.revision.digest).chain(&self.lineage);
        digests
            .nth(edits as usize)
            .is_none_or(|digest| *digest == earlier.digest)
    }
}

/// What a host stores: the revision in force, with its history, and how its own file stood.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revisions {
    format: u32,
    /// The fingerprint of this host's own file when it was last taken.
    pub file: u64,
    /// Its text then.
    #[serde(default)]
    file_text: Arc<str>,
    /// Only processes that played every host have had it, so no other host holds data under its revisions.
    #[serde(default)]
    pub solo: bool,
    pub edition: Edition,
}

impl Revisions {
    /// A first start is no edit: it loses to any edit, and to a host that started earlier.
    pub fn first(host: &HostName, file: &Topology, now: WallTime) -> Self {
        let partner = file.host(host).is_some_and(|host| host.partner);
        let revision = Revision {
            number: 1,
            rank: if partner { 0 } else { u64::MAX - now.0 },
            digest: file.fingerprint(),
        };
        let address_book = AddressBook::default().after(
            file,
            Removal {
                revision: 1,
                at: now,
            },
        );
        let edition = Edition {
            revision,
            author: host.clone(),
            source: file.source().into(),
            address_book: address_book.into(),
            lineage: Vec::new(),
            ranks: Vec::new(),
            saved_at: Some(now),
            history: Vec::new(),
        };
        Self {
            format: FORMAT,
            file: revision.digest,
            file_text: Arc::clone(&edition.source),
            solo: false,
            edition,
        }
    }

    pub fn first_solo(file: &Topology, now: WallTime) -> Self {
        Self {
            solo: true,
            ..Self::first(&file.first_host().name, file, now)
        }
    }

    /// The revisions of a host that starts as one among others.
    ///
    /// One that has only played every host keeps its topology, but as a first start: it may be
    /// joining a cluster, whose edits its own must not replace.
    pub fn joining(
        self,
        host: &HostName,
        file: &Arc<Topology>,
        now: WallTime,
    ) -> Result<Self, JoinError> {
        let next = self.after_start(host, file, now);
        if !next.solo {
            return Ok(next);
        }
        Ok(Self {
            edition: Self::first(host, &*next.topology(file)?, now).edition,
            solo: false,
            ..next
        })
    }

    pub fn is_edit(&self, file: &Topology) -> bool {
        ![self.file, self.edition.revision.digest].contains(&file.fingerprint())
    }

    /// No other host would take a partner's edit, so it makes none.
    pub fn may_edit(&self, host: &HostName) -> bool {
        let own = self.edition.address_book.contacts.get(host);
        self.solo || own.is_none_or(|contact| !contact.partner)
    }

    /// Whether a start takes `file` as an edit. One that would undo a later change is left to be refused.
    pub fn starts_with_edit(&self, file: &Topology) -> bool {
        let base = self.own_file(file).base;
        self.is_edit(file) && undone_changes(&base, &self.edition.source, file.source()).is_empty()
    }

    /// The revisions once `host` has started with `file`, which may have been edited while it was down.
    pub fn after_start(mut self, host: &HostName, file: &Topology, now: WallTime) -> Self {
        if self.starts_with_edit(file) && self.may_edit(host) {
            self = self.revised(host, file, now);
        }
        if !self.is_edit(file) {
            self.take_file(file);
        }
        self
    }

    pub fn take_file(&mut self, file: &Topology) {
        (self.file, self.file_text) = (file.fingerprint(), file.source().into());
    }

    /// The revisions once `host` has made `topology` the next revision.
    ///
    /// Of two edits of one revision the earlier wins. The later was made without knowing of it, as
    /// on a host that was down or cut off, and is the one that would have been refused.
    pub fn revised(&self, host: &HostName, topology: &Topology, now: WallTime) -> Self {
        let old = &self.edition;
        let number = old.revision.number.saturating_add(1);
        let lineage = std::iter::once(&old.revision.digest).chain(&old.lineage);
        let ranks = std::iter::once(&old.revision.rank).chain(&old.ranks);
        let removal = Removal {
            revision: number,
            at: now,
        };
        let edition = Edition {
            revision: Revision {
                number,
                rank: u64::MAX - now.0,
                digest: topology.fingerprint(),
            },
            author: host.clone(),
            source: topology.source().into(),
            address_book: old.address_book.after(topology, removal).into(),
            lineage: lineage.take(MAX_REVISIONS).copied().collect(),
            ranks: ranks.take(MAX_REVISIONS).copied().collect(),
            saved_at: Some(now),
            history: history::merge(old.all_saved()),
        };
        Self {
            edition,
            file_text: Arc::clone(&self.file_text),
            ..*self
        }
    }

    pub fn history(&self) -> Vec<HistoryEntry> {
        let entry = |saved: SavedRevision| HistoryEntry {
            lost: !self.edition.follows(saved.revision),
            saved,
        };
        self.edition.all_saved().map(entry).collect()
    }

    /// What `file` was made from: the last revision that this host's file has matched, and that counts.
    pub fn own_file(&self, file: &Topology) -> OwnFile {
        let history = self.history();
        let with_digest = |digest: u64| {
            let entries = history.iter();
            let matches = entries.filter(|entry| entry.saved.revision.digest == digest);
            matches.min_by_key(|entry| entry.lost)
        };
        let is_edit_that_lost = |entry: &&HistoryEntry| entry.lost && entry.saved.parent.is_some();
        let mut base = with_digest(self.file);
        let lost = base.filter(is_edit_that_lost).is_some();
        while let Some(child) = base.filter(is_edit_that_lost) {
            base = (history.iter()).find(|entry| entry.saved.is_parent_of(&child.saved));
        }
        // A file that is pushed to all hosts may arrive here after the next one has arrived elsewhere.
        let number = |entry: Option<&HistoryEntry>| entry.map(|entry| entry.saved.revision.number);
        let late = with_digest(file.fingerprint()).filter(|entry| !entry.lost);
        if number(late) > number(base) {
            base = late;
        }
        OwnFile {
            base: match base {
                Some(entry) => Arc::clone(&entry.saved.text),
                // With no known base, every key of the present topology counts as a change.
                None if lost => Arc::default(),
                None => Arc::clone(&self.file_text),
            },
            lost,
        }
    }

    /// The view of a process that plays every host.
    pub fn solo_view(&self, topology: Arc<Topology>, host: &HostName) -> View {
        View {
            distances: Arc::new(Distances::by_coordinates(Arc::clone(&topology))),
            topology,
            revision: self.edition.revision,
            author: host.clone(),
            here: host.clone(),
            peers_up: None,
            unheard: BTreeSet::new(),
            address_book: Arc::default(),
            solo: true,
        }
    }

    /// Whether `winner` replaces an edit that it was not made from.
    pub fn loses_to(&self, winner: &Edition) -> bool {
        let own = self.edition.revision;
        own.number > 1
            && winner.revision.digest != own.digest
            && !winner.lineage.contains(&own.digest)
    }

    /// Whether `later` was made from this revision, and so knew of all its hosts.
    ///
    /// The content alone does not tell: a new host that starts on the same file knows only the hosts in it,
    /// and hosts that are learned of later raise the rank.
    fn led_to(&self, later: &Edition) -> bool {
        let own = self.edition.revision;
        let edits = later.revision.number.saturating_sub(own.number) as usize;
        edits > 0
            && later.lineage.get(edits - 1) == Some(&own.digest)
            && later.ranks.get(edits - 1) >= Some(&own.rank)
    }

    /// Takes a greater revision from a peer.
    ///
    /// A host that it never knew of may hold data. That one counts as removed, and the rank rises so
    /// that the others hear of it too. Of the hosts in a first file, only those that were `met` count.
    pub fn adopt(&mut self, mut edition: Edition, met: impl Fn(&HostName) -> bool, now: WallTime) {
        let (own, theirs) = (self.edition.revision, edition.revision);
        if !self.led_to(&edition) {
            let mut ours = AddressBook::clone(&self.edition.address_book);
            ours.contacts.retain(|host, _| own.number > 1 || met(host));
            let known = edition.address_book.contacts.len();
            let removal = Removal {
                revision: theirs.number,
                at: now,
            };
            Arc::make_mut(&mut edition.address_book).keep_hosts_of(&ours, removal);
            let grown = edition.address_book.contacts.len() > known;
            edition.revision.rank = theirs.rank.saturating_add(grown.into());
        }
        // A first start that lost is no edit, and is not worth keeping.
        let ours = (self.edition.all_saved()).filter(|_| own.number > 1 || edition.follows(own));
        let mut history = history::merge(edition.history.iter().cloned().chain(ours));
        history.retain(|saved| {
            (saved.revision.number, saved.revision.digest) != (theirs.number, theirs.digest)
        });
        self.edition = Edition { history, ..edition };
    }

    /// The topology of the stored revision, given the file in case that is the same.
    pub fn topology(&self, file: &Arc<Topology>) -> Result<Arc<Topology>, JoinError> {
        if file.fingerprint() == self.edition.revision.digest {
            return Ok(Arc::clone(file));
        }
        let parsed = Topology::parse(&self.edition.source);
        parsed
            .map(Arc::new)
            .map_err(|error| JoinError::StoredTopology(error.to_string()))
    }
}
