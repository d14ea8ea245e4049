//! What callers ask of the registry and what they get back.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_location::Caller;
use worldtree_topology::DomainId;
use worldtree_xquery::error::Error;
use worldtree_xquery::tree::Tree;

use crate::stamps::Stamp;

/// Who reads which tuples, and from where.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    pub caller: Caller,
    /// The tuples of all leaves under this domain are read.
    pub scope: DomainId,
    /// Leaves nearer to this domain come first.
    pub from: DomainId,
    /// The caller has no rights outside `scope` and `domains`, so its lookups stay inside those.
    pub confined: bool,
    #[serde(default)]
    pub domains: Vec<DomainId>,
    /// Leave out the leaves that do not answer, in place of failing.
    pub partial: bool,
    /// Content that was cached longer ago is pulled again first. The read fails if that is not possible.
    #[serde(default)]
    pub fresh: Option<Duration>,
    pub timeout: Duration,
}

/// A query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub text: Arc<str>,
    /// Names and values of external variables.
    pub variables: Vec<(String, String)>,
    pub form: Form,
}

/// How a result is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Form {
    /// One item a line, unless the query declares its own output.
    Lines,
    /// One JSON array.
    Json,
}

/// The result of a query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub body: String,
    /// With [`Read::partial`]: the leaves that were left out.
    pub unreachable: Vec<DomainId>,
}

/// Every tuple of a scope, in order.
#[derive(Debug)]
pub struct Listing {
    pub(crate) tuples: std::vec::IntoIter<Tree>,
    pub(crate) with_content: bool,
    /// With [`Read::partial`]: the leaves that were left out.
    pub unreachable: Vec<DomainId>,
}

/// When a provider should come again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idle {
    /// TS4: not before this.
    pub earliest: Stamp,
    /// TS5: not after this.
    pub latest: Stamp,
}

/// What one host's registry holds and has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Live tuple actors.
    pub tuples: u64,
    pub published: u64,
    pub queries: u64,
    pub pulls: u64,
    pub failed_pulls: u64,
    /// Tuples that queries fetched from other hosts.
    pub gathered: u64,
    pub throttled: u64,
}

/// An error that a query raised.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct QueryError {
    /// The W3C code, such as `XPST0003`.
    pub code: String,
    pub message: String,
    /// Line and column.
    pub position: Option<(u32, u32)>,
}

/// The tuples whose content could not be had as fresh as [`Read::fresh`] asks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outdated {
    /// The first of their links, each with the reason.
    pub links: Vec<(String, String)>,
    /// How many links there are in all.
    pub count: usize,
}

impl Outdated {
    pub(crate) const MAX_NAMED: usize = 100;
    /// A message for people names fewer.
    const MAX_TOLD: usize = 5;

    pub(crate) fn add(&mut self, other: Self) {
        self.count += other.count;
        self.links.extend(other.links);
        // Shards answer in any order, and a watch must not take that for a change.
        self.links.sort();
        self.links.truncate(Self::MAX_NAMED);
    }
}

impl fmt::Display for Outdated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let told = self.links.iter().take(Self::MAX_TOLD);
        let told: Vec<String> = told.map(|(link, why)| format!("{link} ({why})")).collect();
        write!(f, "there is no content that fresh for {}", told.join(", "))?;
        match self.count.saturating_sub(told.len()) {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum RegistryError {
    #[error("{0}")]
    Invalid(String),
    #[error("the tuple {0} belongs to another identity; only that one or an admin can change it")]
    NotOwner(String),
    #[error("`registry.access` refuses your content for the tuple {0}; publish it without content")]
    PushRefused(String),
    #[error("the domain is not a leaf of the current topology")]
    NotALeaf,
    #[error("a partition of the leaf cannot hold over {0} tuples; give the leaf more `partitions`")]
    Full(usize),
    /// A publication that ends so may still take effect.
    #[error("a leaf that the request needs did not answer")]
    Unreachable(Vec<DomainId>),
    #[error("too many requests are under way; try again shortly")]
    Busy,
    /// A publication that ends so may still take effect.
    #[error("the leaf could not store the tuples: {0}")]
    Storage(String),
    #[error("you keep coming back before TS4; wait {} s", .0.as_secs() + 1)]
    Throttled(Duration),
    #[error(transparent)]
    Query(QueryError),
    /// A query ran out of time, memory, depth or output.
    #[error("{0}")]
    Spent(String),
    #[error("{0}")]
    NotFresh(Outdated),
}

impl From<Error> for RegistryError {
    fn from(error: Error) -> Self {
        let message = error.message().to_owned();
        match error.spent() {
            Some(_) => Self::Spent(message),
            None => Self::Query(QueryError {
                code: error.code().to_owned(),
                message,
                position: error.position(),
            }),
        }
    }
}
