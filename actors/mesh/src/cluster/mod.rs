//! A host among others: its revision of the topology, what it knows of its peers, and the view that follows.

mod edits;
mod gossip;
mod history;
mod ledger;
mod membership;
mod roster;
mod shelf;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use worldtree_topology::{HostName, Topology};

pub(crate) use self::edits::Solo;
pub use self::edits::{EditError, EditSource, HistoryEntry, OwnFile};
pub use self::history::SavedRevision;
use self::ledger::Edition;
pub(crate) use self::ledger::Ledger;
pub(crate) use self::roster::Roster;
pub(crate) use self::shelf::Shelf;
pub use self::status::{HostStatus, NoRoom};
use crate::clock::{Clock, Time};
use crate::mesh::Mesh;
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
    Ledger { path: PathBuf, cause: Unreadable },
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
    /// Where gossip runs. With real links that is not the actor thread, so a busy host stays up.
    tasks: Tasks,
    shelf: Shelf,
    /// Set while the actor thread seems hung, so that the others take this host for down.
    mute: AtomicBool,
    state: Mutex<State>,
}

struct State {
    here: HostName,
    ledger: Ledger,
    topology: Arc<Topology>,
    peers: BTreeMap<HostName, Peer>,
    announced: BTreeMap<String, String>,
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
    pub shelf: Shelf,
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
            shelf,
            clock,
            seed,
        } = self;
        let has_peers = file
            .hosts()
            .any(|other| other.name != host && !other.partner);
        let stored = match shelf.load() {
            // A first start loses to the other hosts' revision, which then takes its place.
            Err(
                error @ JoinError::Ledger {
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
            .flat_map(|stored| stored.edition.roster.contacts.keys());
        let familiar = || Peer {
            familiar: true,
            ..Peer::new(clock.now())
        };
        let peers = earlier
            .filter(|name| **name != host)
            .map(|name| (name.clone(), familiar()))
            .collect();
        let ledger = match stored {
            Some(stored) => stored.joining(&host, &file, clock.wall())?,
            None => Ledger::first(&host, &file, clock.wall()),
        };
        if !ledger.edition.roster.contacts.contains_key(&host) && file.host(&host).is_none() {
            return Err(JoinError::UnknownHost(host));
        }
        let mut state = State {
            here: host,
            topology: ledger.topology(&file)?,
            ledger,
            peers,
            announced: BTreeMap::new(),
            retired: None,
            problems: BTreeMap::new(),
        };
        let view = state.view(clock.now());
        let cluster = Cluster {
            links,
            tasks: gossip,
            shelf,
            mute: AtomicBool::new(false),
            state: Mutex::new(state),
        };
        Ok(Mesh::new(view, clock, seed, threads, Some(cluster)))
    }
}

impl Mesh {
    pub(crate) fn take_part(&self) {
        if let Some(cluster) = &self.0.cluster {
            // On a full disk the host still starts, and each round of gossip tries again.
            cluster.state.lock().save(&cluster.shelf);
            cluster.tasks.spawn_send(membership::start(self.clone()));
        }
    }
}

impl State {
    /// Brings `peers` in line with the roster, and describes the result.
    fn view(&mut self, now: Time) -> View {
        let edition = &self.ledger.edition;
        self.peers
            .retain(|name, _| edition.roster.contacts.contains_key(name));
        for name in edition
            .roster
            .contacts
            .keys()
            .filter(|name| **name != self.here)
        {
            self.peers
                .entry(name.clone())
                .or_insert_with(|| Peer::new(now));
        }
        let up = self.peers.iter().filter(|(_, peer)| peer.is_up(now));
        let strangers = self.peers.iter().filter(|(_, peer)| !peer.familiar);
        View {
            topology: Arc::clone(&self.topology),
            revision: edition.revision,
            author: edition.author.clone(),
            here: self.here.clone(),
            peers_up: Some(up.map(|(name, _)| name.clone()).collect()),
            strangers: strangers.map(|(name, _)| name.clone()).collect(),
            roster: Arc::clone(&edition.roster),
            solo: self.peers.is_empty(),
        }
    }

    /// Publishes the view if it has changed.
    fn publish(&mut self, mesh: &Mesh) {
        let (old, new) = (mesh.view(), self.view(mesh.clock().now()));
        if old.revision == new.revision
            && old.peers_up == new.peers_up
            && old.strangers == new.strangers
            && Arc::ptr_eq(&old.roster, &new.roster)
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
            .filter(|host| new.roster.contacts.contains_key(*host))
            .for_each(|host| tracing::warn!(%host, "host is down"));
        is_up
            .difference(was_up)
            .filter(|host| old.roster.contacts.contains_key(*host))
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

    fn save(&mut self, shelf: &Shelf) {
        let failure = shelf.save(&self.ledger).err();
        self.report(
            "ledger",
            failure.map(|error| JoinError::Store(error).to_string()),
        );
    }

    fn save_if_owed(&mut self, shelf: &Shelf) {
        if self.problems.contains_key("ledger") {
            self.save(shelf);
        }
    }

    /// Says so if `winner` replaces an edit made here without having been made from it.
    fn note_lost_edit(&mut self, winner: &Edition) {
        let Edition {
            revision: own,
            author,
            ..
        } = &self.ledger.edition;
        if *author == self.here && self.ledger.loses_to(winner) {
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
    pub fn stop(&self) {
        self.tasks.stop();
        self.links.close();
    }

    /// Takes a peer's revision if it is greater than ours.
    fn adopt(&self, mesh: &Mesh, edition: Edition) {
        let mut state = self.state.lock();
        let (own, revision) = (state.ledger.edition.revision, edition.revision);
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
        let State { ledger, peers, .. } = &mut *state;
        let met = |host: &HostName| peers.get(host).is_some_and(|peer| peer.revision.is_some());
        ledger.adopt(edition, met, mesh.clock().wall());
        state.save(&self.shelf);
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
