//! A host among others: its revision of the topology, what it knows of its peers, and the view that follows.

mod address_book;
mod edits;
mod gossip;
mod history;
mod measurements;
mod membership;
mod revision_file;
mod revisions;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use worldtree_topology::{Distances, HostName, Topology};

pub(crate) use self::address_book::AddressBook;
pub(crate) use self::edits::Solo;
pub use self::edits::{EditError, EditSource, HistoryEntry, OwnFile};
pub use self::history::SavedRevision;
pub(crate) use self::revision_file::RevisionFile;
pub use self::revision_file::StoredRevision;
use self::revisions::Edition;
pub(crate) use self::revisions::Revisions;
pub use self::status::{HostStatus, NoRoom};
use crate::clock::{Clock, Time};
use crate::mesh::{Mesh, Mode};
use crate::sealed::Unreadable;
use crate::tasks::Tasks;
use crate::threads::Threads;
use crate::view::{Revision, View};
use crate::wire::Links;

/// How long a host counts as up before gossip confirms it: after a start, an edit that adds it,
/// a word from it, or a stall of our own. Gossip needs about two rounds.
const GRACE: Duration = Duration::from_secs(2);

/// Why a host cannot join the mesh.
#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error("the topology has no host `{0}`")]
    UnknownHost(HostName),
    #[error("cannot use {}: {cause}{}", path.display(), way_out(cause))]
    Unreadable { path: PathBuf, cause: Unreadable },
    #[error("this version cannot read the cluster's topology, which the data directory holds: {0}")]
    StoredTopology(String),
    #[error("cannot store the topology's revision: {0}")]
    Store(#[source] io::Error),
    #[error("cannot listen for other hosts on {address}: {source}")]
    Listen {
        address: SocketAddr,
        source: io::Error,
    },
    #[error(
        "the mesh address {0} is off loopback, so it needs certificates: run `worldtree certs` and set \
         `security.mesh` to their folder, or to `none` if the network is trusted"
    )]
    Unprotected(String),
    #[error(transparent)]
    Certificates(#[from] crate::certs::CertsError),
    #[error("cannot start the host's threads: {0}")]
    Thread(#[source] io::Error),
}

fn way_out(cause: &Unreadable) -> &'static str {
    match cause {
        Unreadable::Damaged(_) => {
            "; check the topology file against last-topology.yaml beside it, and delete it to start from that file"
        }
        Unreadable::Io(_) | Unreadable::Newer { .. } => "",
    }
}

pub(crate) struct Cluster {
    pub links: Arc<dyn Links>,
    /// Where gossip runs. With real links that is no thread of the actors, so a busy host stays up.
    tasks: Tasks,
    revision_file: RevisionFile,
    /// Set while a thread of the actors seems hung, so that the others take this host for down.
    mute: AtomicBool,
    state: Mutex<State>,
}

struct State {
    here: HostName,
    revisions: Revisions,
    topology: Arc<Topology>,
    peers: BTreeMap<HostName, Peer>,
    announced: BTreeMap<String, String>,
    /// The hosts' round trips that are in use, as they announced them.
    measurements: Vec<(HostName, String)>,
    retired: Option<u64>,
    /// By subject, so that each replaces its forerunner.
    problems: BTreeMap<String, String>,
}

#[derive(Default)]
struct Peer {
    /// By chitchat's failure detector.
    live: bool,
    presumed_until: Time,
    /// It has been heard, or was in the cluster before this start. Until then it may never have been started.
    familiar: bool,
    revision: Option<Revision>,
    /// The number of the revision in which it had handed everything over.
    retired: Option<u64>,
    values: BTreeMap<String, String>,
}

impl Peer {
    fn new(now: Time) -> Self {
        Self {
            presumed_until: now + GRACE,
            ..Self::default()
        }
    }

    fn is_up(&self, now: Time) -> bool {
        self.live || now < self.presumed_until
    }
}

/// What a host needs to start, but for its links.
pub(crate) struct Start {
    pub host: HostName,
    pub file: Arc<Topology>,
    pub stored: StoredRevision,
    pub clock: Clock,
    pub seed: u64,
}

impl Start {
    /// Makes the mesh, with nothing stored or running until [`Mesh::take_part`].
    pub fn build(
        self,
        threads: Threads,
        gossip: Tasks,
        links: Arc<dyn Links>,
    ) -> Result<Mesh, JoinError> {
        let Self {
            host,
            file,
            stored:
                StoredRevision {
                    revision_file,
                    found,
                },
            clock,
            seed,
        } = self;
        let has_peers = file
            .hosts()
            .any(|other| other.name != host && !other.partner);
        let stored = match found {
            // A first start loses to the other hosts' revision, which then takes its place.
            Err(
                error @ JoinError::Unreadable {
                    cause: Unreadable::Damaged(_),
                    ..
                },
            ) if has_peers => {
                tracing::warn!(
                    "the other hosts' topology takes the place of the stored one: {error}"
                );
                None
            }
            stored => stored?,
        };
        let earlier = stored
            .iter()
            .filter(|stored| !stored.solo)
            .flat_map(|stored| stored.edition.address_book.contacts.keys());
        let familiar = || Peer {
            familiar: true,
            ..Peer::new(clock.now())
        };
        let peers = earlier
            .filter(|name| **name != host)
            .map(|name| (name.clone(), familiar()))
            .collect();
        let revisions = match stored {
            Some(stored) => stored.joining(&host, &file, clock.wall())?,
            None => Revisions::first(&host, &file, clock.wall()),
        };
        if !revisions.edition.address_book.contacts.contains_key(&host)
            && file.host(&host).is_none()
        {
            return Err(JoinError::UnknownHost(host));
        }
        let mut state = State {
            here: host,
            topology: revisions.topology(&file)?,
            revisions,
            peers,
            announced: BTreeMap::new(),
            measurements: Vec::new(),
            retired: None,
            problems: BTreeMap::new(),
        };
        let view = state.view(clock.now());
        let cluster = Cluster {
            links,
            tasks: gossip,
            revision_file,
            mute: AtomicBool::new(false),
            state: Mutex::new(state),
        };
        Ok(Mesh::new(
            view,
            clock,
            seed,
            threads,
            Mode::Cluster(cluster),
        ))
    }
}

impl Mesh {
    pub(crate) fn take_part(&self) {
        if let Some(cluster) = self.cluster() {
            // On a full disk the host still starts, and each round of gossip tries again.
            cluster.state.lock().save(&cluster.revision_file);
            cluster.tasks.spawn_send(membership::start(self.clone()));
        }
    }
}

impl State {
    /// Brings `peers` in line with the address book, and describes the result.
    fn view(&mut self, now: Time) -> View {
        let edition = &self.revisions.edition;
        self.peers
            .retain(|name, _| edition.address_book.contacts.contains_key(name));
        for name in edition
            .address_book
            .contacts
            .keys()
            .filter(|name| **name != self.here)
        {
            self.peers
                .entry(name.clone())
                .or_insert_with(|| Peer::new(now));
        }
        let up = self.peers.iter().filter(|(_, peer)| peer.is_up(now));
        let unheard = self.peers.iter().filter(|(_, peer)| !peer.familiar);
        View {
            topology: Arc::clone(&self.topology),
            distances: Arc::new(Distances::by_coordinates(Arc::clone(&self.topology))),
            revision: edition.revision,
            author: edition.author.clone(),
            here: self.here.clone(),
            peers_up: Some(up.map(|(name, _)| name.clone()).collect()),
            unheard: unheard.map(|(name, _)| name.clone()).collect(),
            address_book: Arc::clone(&edition.address_book),
            solo: self.peers.is_empty(),
        }
    }

    /// Publishes the view if it has changed.
    fn publish(&mut self, mesh: &Mesh) {
        let (old, new) = (mesh.view(), self.view(mesh.clock().now()));
        if old.revision == new.revision
            && old.peers_up == new.peers_up
            && old.unheard == new.unheard
            && Arc::ptr_eq(&old.address_book, &new.address_book)
        {
            return;
        }
        let none = BTreeSet::new();
        let (was_up, is_up) = (
            old.peers_up.as_ref().unwrap_or(&none),
            new.peers_up.as_ref().unwrap_or(&none),
        );
        was_up
            .difference(is_up)
            .filter(|host| new.address_book.contacts.contains_key(*host))
            .for_each(|host| tracing::warn!(%host, "host is down"));
        is_up
            .difference(was_up)
            .filter(|host| old.address_book.contacts.contains_key(*host))
            .for_each(|host| tracing::info!(%host, "host is up"));
        mesh.publish(new);
    }

    fn report(&mut self, subject: &str, problem: Option<String>) {
        match problem {
            None => drop(self.problems.remove(subject)),
            Some(problem) if self.problems.get(subject) == Some(&problem) => {}
            Some(problem) => {
                tracing::warn!("{problem}");
                self.problems.insert(subject.to_owned(), problem);
            }
        }
    }

    fn save(&mut self, revision_file: &RevisionFile) {
        let failure = revision_file.save(&self.revisions).err();
        self.report(
            "stored revision",
            failure.map(|error| JoinError::Store(error).to_string()),
        );
    }

    fn save_if_owed(&mut self, revision_file: &RevisionFile) {
        if self.problems.contains_key("stored revision") {
            self.save(revision_file);
        }
    }

    /// Says so if `winner` replaces an edit made here without having been made from it.
    fn note_lost_edit(&mut self, winner: &Edition) {
        let Edition {
            revision: own,
            author,
            ..
        } = &self.revisions.edition;
        if *author == self.here && self.revisions.loses_to(winner) {
            let (revision, author) = (winner.revision, &winner.author);
            let problem = format!(
                "the edit saved here ({own}) lost to revision {revision}, saved on `{author}`; \
                 `worldtree topology show {own}` prints it"
            );
            self.report("edit", Some(problem));
        } else if winner.lineage.first() == Some(&own.digest) {
            self.report("edit", None);
        }
    }
}

impl Cluster {
    /// Takes a peer's revision if it is greater than ours.
    fn adopt(&self, mesh: &Mesh, edition: Edition) {
        let mut state = self.state.lock();
        let (own, revision) = (state.revisions.edition.revision, edition.revision);
        if revision <= own {
            return;
        }
        if revision.digest != own.digest {
            match Topology::parse(&edition.source) {
                Ok(topology) => state.topology = Arc::new(topology),
                Err(error) => {
                    let problem = format!(
                        "this version cannot read revision {revision} of the topology: {error}"
                    );
                    return state.report("revision", Some(problem));
                }
            }
        }
        state.report("revision", None);
        state.note_lost_edit(&edition);
        let State {
            revisions, peers, ..
        } = &mut *state;
        let met = |host: &HostName| peers.get(host).is_some_and(|peer| peer.revision.is_some());
        revisions.adopt(edition, met, mesh.clock().wall());
        state.save(&self.revision_file);
        state.publish(mesh);
    }

    /// Notes a word from `host`, which shows that it is up before gossip does.
    fn heard(&self, mesh: &Mesh, host: &HostName, revision: Option<Revision>) {
        let mut state = self.state.lock();
        let now = mesh.clock().now();
        let Some(peer) = state.peers.get_mut(host).filter(|peer| !peer.live) else {
            return;
        };
        peer.presumed_until = now + GRACE;
        peer.revision = revision.or(peer.revision);
        let was_familiar = std::mem::replace(&mut peer.familiar, true);
        if !was_familiar || !mesh.view().is_up(host) {
            state.publish(mesh);
        }
    }
}
