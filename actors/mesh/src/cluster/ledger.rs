//! The revision of the topology that a host has, how edits follow it, and where it is stored.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use worldtree_topology::{HostName, Topology};

use super::JoinError;
use super::roster::{Removal, Roster};
use crate::clock::WallTime;
use crate::view::Revision;
use crate::wire;

/// The version of the stored file.
const FORMAT: u32 = 1;
const FILE_NAME: &str = "topology.revision";

/// How many earlier revisions one names. A host that is further behind counts its own as one that lost.
const MAX_LINEAGE: usize = 64;

/// One revision, as it spreads between hosts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Edition {
    pub revision: Revision,
    pub author: HostName,
    pub source: Arc<str>,
    pub roster: Arc<Roster>,
    /// The digests of the revisions that it came from, latest first.
    pub lineage: Vec<u64>,
    /// The ranks that those had when they were edited.
    #[serde(default)]
    pub ranks: Vec<u64>,
}

/// What a host stores.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ledger {
    format: u32,
    /// The fingerprint of this host's own file when it was last read.
    pub file: u64,
    pub edition: Edition,
}

impl Ledger {
    /// A first start is no edit: it loses to any edit, and to a host that started earlier.
    pub fn first(host: &HostName, file: &Topology, now: WallTime) -> Self {
        let partner = file.host(host).is_some_and(|host| host.partner);
        let revision = Revision {
            number: 1,
            rank: if partner { 0 } else { u64::MAX - now.0 },
            digest: file.fingerprint(),
        };
        let roster = Roster::default().after(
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
            roster: roster.into(),
            lineage: Vec::new(),
            ranks: Vec::new(),
        };
        Self {
            format: FORMAT,
            file: revision.digest,
            edition,
        }
    }

    pub fn is_edit(&self, file: &Topology) -> bool {
        ![self.file, self.edition.revision.digest].contains(&file.fingerprint())
    }

    /// No other host would take a partner's edit, so it makes none.
    pub fn may_edit(&self, host: &HostName) -> bool {
        self.edition
            .roster
            .contacts
            .get(host)
            .is_none_or(|contact| !contact.partner)
    }

    /// The ledger once `host` has read `file`.
    pub fn after_reading(&self, host: &HostName, file: &Topology, now: WallTime) -> Self {
        let mut next = Self {
            file: file.fingerprint(),
            ..self.clone()
        };
        if self.is_edit(file) && self.may_edit(host) {
            let old = &self.edition;
            let number = old.revision.number.saturating_add(1);
            let lineage = std::iter::once(&old.revision.digest).chain(&old.lineage);
            let ranks = std::iter::once(&old.revision.rank).chain(&old.ranks);
            next.edition = Edition {
                revision: Revision {
                    number,
                    rank: now.0,
                    digest: next.file,
                },
                author: host.clone(),
                source: file.source().into(),
                roster: old
                    .roster
                    .after(
                        file,
                        Removal {
                            revision: number,
                            at: now,
                        },
                    )
                    .into(),
                lineage: lineage.take(MAX_LINEAGE).copied().collect(),
                ranks: ranks.take(MAX_LINEAGE).copied().collect(),
            };
        }
        next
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
            let mut ours = Roster::clone(&self.edition.roster);
            ours.contacts.retain(|host, _| own.number > 1 || met(host));
            let known = edition.roster.contacts.len();
            let removal = Removal {
                revision: theirs.number,
                at: now,
            };
            Arc::make_mut(&mut edition.roster).keep_hosts_of(&ours, removal);
            let grown = edition.roster.contacts.len() > known;
            edition.revision.rank = theirs.rank.saturating_add(grown.into());
        }
        self.edition = edition;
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

/// Where a ledger survives restarts.
#[derive(Clone)]
pub(crate) enum Shelf {
    Directory(PathBuf),
    Memory(Arc<Mutex<Option<Bytes>>>),
}

impl Shelf {
    pub fn load(&self) -> Result<Option<Ledger>, JoinError> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let path = match self {
            Self::Directory(directory) => directory.join(FILE_NAME),
            Self::Memory(_) => FILE_NAME.into(),
        };
        let unreadable = |cause: String| JoinError::Ledger {
            path: path.clone(),
            cause,
        };
        let bytes = match self {
            Self::Memory(cell) => cell.lock().clone(),
            Self::Directory(_) => match fs::read(&path) {
                Ok(bytes) => Some(bytes.into()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                Err(error) => return Err(unreadable(error.to_string())),
            },
        };
        let Some(bytes) = bytes else { return Ok(None) };
        let damaged = |error| {
            unreadable(format!(
                "it is damaged ({error}); delete it to start from the topology file"
            ))
        };
        let Header { format } = wire::decode(&bytes).map_err(damaged)?;
        if format > FORMAT {
            return Err(unreadable(format!(
                "a newer worldtree wrote it, in format {format}; this one reads format {FORMAT}"
            )));
        }
        wire::decode(&bytes).map(Some).map_err(damaged)
    }

    pub fn save(&self, ledger: &Ledger) -> io::Result<()> {
        let bytes = wire::encode(ledger).map_err(io::Error::other)?;
        match self {
            Self::Memory(cell) => *cell.lock() = Some(bytes),
            Self::Directory(directory) => {
                fs::create_dir_all(directory)?;
                let draft = directory.join(format!("{FILE_NAME}.new"));
                let mut file = File::create(&draft)?;
                file.write_all(&bytes)?;
                file.sync_all()?;
                fs::rename(draft, directory.join(FILE_NAME))?;
                #[cfg(unix)]
                File::open(directory)?.sync_all()?;
            }
        }
        Ok(())
    }
}
