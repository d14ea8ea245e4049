//! What an administrator is told: the outcome of a change, a document's policy, and a server's figures.

use serde::{Deserialize, Serialize};
use worldtree_policies::PolicyId;
use worldtree_topology::DomainId;

use crate::naming::NameError;
use crate::outcome::Outcome;
use crate::purge::MAX_PURGE_BYTES;

/// The largest file that can be put. Larger ones can be copied into the folder.
pub const MAX_PUT: u64 = 16 << 30;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum AdminError {
    #[error("the topology has no such site")]
    NoSuchSite,
    #[error("the site has no such file")]
    NoSuchFile,
    #[error("this site is served from an `origin`; change the file there, then purge it")]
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
}
