//! What an administrator is told: the outcome of a change, a document's policy, and a server's figures.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_policies::{PolicyId, Tally};
use worldtree_topology::DomainId;

use crate::copy::Digest;
use crate::naming::NameError;
use crate::outcome::Outcome;
use crate::purge::MAX_PURGE_BYTES;

/// The largest file that can be put. Larger ones can be copied into the folder.
const MAX_PUT: u64 = 16 << 30;

/// Refuses a file that is too large to put.
pub fn require_puttable(length: u64) -> Result<(), AdminError> {
    match length > MAX_PUT {
        true => Err(AdminError::FileTooLarge),
        false => Ok(()),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum AdminError {
    #[error("the topology has no such site")]
    NoSuchSite,
    #[error("the site has no such file")]
    NoSuchFile,
    #[error("that path is served from an `origin`; change the file there, then purge it")]
    NotAFolder,
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(
        "a folder has that name, or a part of the path is a file or a link that leaves the site"
    )]
    Obstructed,
    #[error("a file of more than {MAX_PUT} bytes cannot be put; copy it into the site's folder")]
    FileTooLarge,
    #[error("the upload was cut short, and nothing was changed")]
    CutShort,
    #[error(
        "a purge names at most {MAX_PURGE_BYTES} bytes of paths or tags; split it, or purge by prefix"
    )]
    PurgeTooLarge,
    #[error("the site's primary could not write to its disk: {0}")]
    Storage(String),
    #[error("none of the site's standbys is up, so nothing was changed")]
    NoStandby,
    #[error("the primary has made the change, but no standby has confirmed it; try again")]
    NotReplicated,
    #[error("the site's primary did not answer")]
    PrimaryUnreachable,
    #[error(
        "the site's primary belongs to another administrator; ask one of that administrator's hosts"
    )]
    OtherAdministrator,
}

/// How far a change has spread.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reached {
    /// The secondaries that have not confirmed it. They apply it before they call any copy fresh again.
    pub unreachable: Vec<DomainId>,
}

/// A document's policy, and the reason for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub policy: PolicyId,
    /// Whether the policy was chosen by simulation, and not by the topology.
    pub adaptive: bool,
    /// The primary, and the secondaries that have a copy.
    pub replicas: Vec<DomainId>,
    /// What each policy would cost on the recent trace.
    pub evaluation: Vec<(PolicyId, f64)>,
    /// What those costs are made of.
    #[serde(default)]
    pub tallies: Vec<(PolicyId, Tally)>,
    /// Why it has this policy now.
    #[serde(default)]
    pub reason: String,
    /// In that trace.
    pub requests: u64,
    pub updates: u64,
}

/// A site's servers and documents, on one host or on all that answered.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Overview {
    pub servers: Vec<ServerStats>,
    /// Those that secondaries fetched last. Only the primary knows them.
    pub documents: Option<Vec<Listed>>,
    /// The requests at those servers.
    #[serde(default)]
    pub minutes: Minutes,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    /// As in a URL.
    pub target: String,
    pub policy: PolicyId,
    pub size: u64,
}

/// A server's figures, for status and metrics.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerStats {
    pub site: String,
    pub leaf: DomainId,
    pub primary: bool,
    /// False while a secondary has lost its primary.
    pub in_touch: bool,
    pub loaded: usize,
    pub stored: usize,
    pub disk_bytes: u64,
    /// In the order of [`Outcome::KINDS`].
    pub responses: [u64; Outcome::KINDS.len()],
    /// Bytes of bodies that it has sent to clients.
    pub sent_bytes: u64,
    /// At a secondary: bytes of bodies that it has received from other servers.
    pub fetched_bytes: u64,
    /// Requests that were left out of the log because it could not keep up.
    pub unlogged: u64,
    /// At a primary: the secondaries that failed an audit.
    pub distrusted: Vec<DomainId>,
    /// What else an operator should mend. Each is a sentence about this server.
    #[serde(default)]
    pub problems: Vec<String>,
    #[serde(default)]
    pub traffic: Traffic,
}

/// A server's requests since it started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub statuses: BTreeMap<u16, u64>,
    /// From a request's head to the end of its response.
    pub latency: Histogram,
    /// Those that this server connects to.
    pub origins: Vec<OriginStats>,
}

/// By the minute since 1970. One without requests is left out.
pub type Minutes = BTreeMap<u64, Minute>;

/// The requests that arrived in one minute.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Minute {
    /// Those with a status of 500 or more.
    pub errors: u64,
    /// Those that a copy answered without a word from its source.
    pub hits: u64,
    pub latency: Histogram,
}

impl Minute {
    /// An hour.
    pub const KEPT: u64 = 60;

    pub fn requests(&self) -> u64 {
        self.latency.buckets.iter().sum()
    }

    pub fn merge(&mut self, other: &Self) {
        self.errors += other.errors;
        self.hits += other.hits;
        self.latency.seconds += other.latency.seconds;
        for (own, more) in self.latency.buckets.iter_mut().zip(&other.latency.buckets) {
            *own += more;
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OriginStats {
    pub address: String,
    pub requests: u64,
    /// The requests that got no response.
    pub failures: u64,
    /// Until the head of the response.
    pub latency: Histogram,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Histogram {
    /// The times up to each of [`Histogram::BOUNDS`] and above the one before, and then the rest.
    pub buckets: Vec<u64>,
    /// Their sum.
    pub seconds: f64,
}

impl Default for Histogram {
    fn default() -> Self {
        let buckets = vec![0; Self::BOUNDS.len() + 1];
        Self {
            buckets,
            seconds: 0.0,
        }
    }
}

impl Histogram {
    /// In seconds.
    pub const BOUNDS: [f64; 12] = [
        0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0,
    ];

    /// The first bound that this share of the times keeps. `None` past the last one.
    pub fn bound_of(&self, share: f64) -> Option<f64> {
        let (wanted, mut so_far) = (share * self.buckets.iter().sum::<u64>() as f64, 0);
        let reached = self.buckets.iter().position(|count| {
            so_far += count;
            so_far as f64 >= wanted
        });
        Self::BOUNDS.get(reached?).copied()
    }

    pub(crate) fn add(&mut self, time: Duration) {
        let seconds = time.as_secs_f64();
        self.buckets[Self::BOUNDS.partition_point(|bound| *bound < seconds)] += 1;
        self.seconds += seconds;
    }
}

/// A file of one of a site's folders.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SiteFile {
    /// Its path in the folder. That of a rule's folder has a mark of the rule in front.
    pub name: String,
    pub length: u64,
    pub(crate) digest: Digest,
}

impl SiteFile {
    pub fn has_hash(&self, hash: blake3::Hash) -> bool {
        self.digest == hash.into()
    }
}

/// What one host, or the cluster, knows of the trade with one peer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PeerState {
    pub name: String,
    /// How long ago it last asked or answered.
    pub heard: Option<std::time::Duration>,
    /// The bytes that it grants at each of its leaves, as it last said.
    pub grant: Vec<(String, u64)>,
    /// Its sites here.
    pub hosted: Vec<Placement>,
    /// Our sites there, with their audits.
    pub placed: Vec<(Placement, Audits)>,
}

/// One site at one leaf of the other cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    pub site: String,
    pub leaf: String,
    /// In bytes, as are the next two.
    pub asked: u64,
    pub quota: u64,
    pub used: u64,
    pub refusal: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Audits {
    /// Since the primary started.
    pub passed: u64,
    pub failed: u32,
    /// How much longer it gets no clients.
    pub quarantine: std::time::Duration,
}
