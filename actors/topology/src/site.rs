//! An entry of `sites`: what is served, from where, and under which policy.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{DomainId, PeerLeaf, TlsFiles, stable_hash};

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// Lower-case, without a final dot, as are the aliases.
    pub name: String,
    pub aliases: Vec<String>,
    /// A leaf.
    pub primary: DomainId,
    pub tls: Option<TlsFiles>,
    /// `tls: auto`: its certificate comes by ACME.
    pub auto_tls: bool,
    pub source: Source,
    /// The bytes that the primary's pool may take.
    pub disk: u64,
    pub policy: Policy,
    pub cache: Caching,
    pub serving: Serving,
    /// In the order of the file.
    pub rules: Vec<Rule>,
    pub cost: CostWeights,
    /// How long a secondary serves without its primary.
    pub max_stale: Duration,
    pub redirect: Redirect,
    /// In the order of the file. None is at the primary's leaf.
    pub secondaries: Vec<Secondary>,
    /// In the order of the file, and for each of the site's names that a line applies under.
    pub records: Vec<DnsRecord>,
    /// What a peer is told of it, as JSON. Empty unless a peer has a secondary.
    pub description: String,
}

impl Site {
    /// The leaves whose servers the others follow: the primary, and without it the first standby that answers.
    pub fn leaders(&self) -> impl Iterator<Item = DomainId> {
        let standbys = self.secondaries.iter().filter(|one| one.standby);
        std::iter::once(self.primary).chain(standbys.map(|one| one.leaf))
    }

    /// The leaves of its servers in this cluster, the primary first.
    pub fn servers(&self) -> impl Iterator<Item = DomainId> {
        let own = self.secondaries.iter().filter(|one| one.peer.is_none());
        std::iter::once(self.primary).chain(own.map(|one| one.leaf))
    }
}

/// Where documents come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// A folder, relative to the topology file.
    Root(PathBuf),
    /// One or more that serve the same. Each is an `http` or `https` URL without a final slash, or `unix:PATH`.
    Origins(Vec<String>),
    /// The handle of an object whose addresses are the origins.
    Service(String),
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root(root) => write!(f, "root {}", root.display()),
            Self::Origins(urls) => write!(f, "origin {}", urls.join(", ")),
            Self::Service(handle) => write!(f, "service {handle}"),
        }
    }
}

/// The keys about a request and its response that can stand on a site and on a rule.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Serving {
    /// By lower-case name. `None` removes the field.
    pub headers: Vec<(String, Option<String>)>,
    /// The path of the page for a navigation to a path without a file.
    pub fallback: Option<String>,
    /// The path of the body of a 404.
    pub not_found: Option<String>,
    /// How long an origin may be silent.
    pub timeout: Option<Duration>,
    pub rate: Option<Rate>,
}

/// What one client may ask of one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rate {
    Unlimited,
    /// So many requests in this time, which may all come at once.
    Limited(u32, Duration),
}

/// How a document is kept up to date at the secondaries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Policy {
    #[default]
    Adaptive,
    Proxy,
    Validate,
    Ttl(Duration),
    Alex,
    Invalidate,
    Push,
    Mirror,
}

/// Which of an origin's responses are stored and shared between clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Caching {
    /// Those that state a lifetime and, where credentials or cookies are involved, say that they are for everyone.
    #[default]
    Safe,
    /// The same, but a request's cookies do not count, and a response that states no lifetime gets this one.
    For(Duration),
    /// All that RFC 9111 allows.
    Standard,
    Off,
}

/// What holds for the requests that fit it. It has a `path` or a `host`, and at least one other key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    /// Starts with `/` or `*`.
    pub path: Option<String>,
    /// The site's name or an alias.
    pub host: Option<String>,
    /// A URL without a final slash.
    pub moved_to: Option<String>,
    pub source: Option<Source>,
    /// Whole segments at the start of `path`, which the source is not told. Empty, or without a final slash.
    pub strip: String,
    pub policy: Option<Policy>,
    pub cache: Option<Caching>,
    pub serving: Serving,
    /// In a peer's site, whose sources are not told, what the peer has as [`Rule::mark`].
    pub told_mark: Option<u64>,
}

impl Rule {
    /// Stands for its source in the names of documents.
    pub fn mark(&self) -> Option<u64> {
        let source = self.source.as_ref()?;
        Some(
            self.told_mark
                .unwrap_or_else(|| stable_hash(format!("{source}\n{}", self.strip).as_bytes())),
        )
    }
}

/// What the adaptive policy minimises.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CostWeights {
    /// Per second waited.
    pub latency: f64,
    /// Per wide-area megabyte.
    pub traffic: f64,
    /// Per stale response. Without it, only policies that give none are chosen.
    pub staleness: Option<f64>,
}

impl Default for CostWeights {
    fn default() -> Self {
        CostWeights {
            latency: 1.0,
            traffic: 1.0,
            staleness: None,
        }
    }
}

/// How clients are sent to a server near them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Redirect {
    #[default]
    Dns,
    Http,
    Both,
    None,
}

/// A leaf that keeps replicas of a site.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secondary {
    /// At a peer, an id that no domain has.
    pub leaf: DomainId,
    pub peer: Option<PeerLeaf>,
    /// In bytes.
    pub disk: u64,
    /// How many replicas it keeps in memory.
    pub loaded: usize,
    /// Where a redirect to it goes, without a final slash.
    pub url: Option<String>,
    /// It keeps all files, and leads the site while the primary is gone.
    pub standby: bool,
}

impl Secondary {
    /// The leaf by which its distance is judged.
    pub fn place(&self) -> DomainId {
        self.peer
            .as_ref()
            .and_then(|at| at.near)
            .unwrap_or(self.leaf)
    }
}

/// One of a site's `records`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsRecord {
    /// Lower-case, without a final dot. Its first label may be `*`.
    pub name: String,
    /// The number of its type.
    pub kind: u16,
    pub ttl: u32,
    /// As on the wire.
    pub data: Box<[u8]>,
}
