//! One site's server in one leaf, primary or secondary, as its clients meet it.
//!
//! `door` names a request and applies the site's rules to it, `steps` decides which way a request goes, and `shape` applies its
//! conditions and ranges.

mod door;
mod host;
mod logging;
mod pages;
mod rate;
mod shape;
mod steps;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use http::HeaderValue;
use parking_lot::Mutex;
use worldtree_topology::{DomainId, Site};

pub use door::text_response;
use rate::Rates;

use crate::admin::ServerStats;
use crate::cache::Cache;
use crate::log::SiteLog;
use crate::outcome::Outcome;
use crate::source::{Origin, PrimaryLink};

/// What a server is called.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Names {
    pub leaf: String,
    /// Of the leaf, from the root.
    pub path: String,
    /// The host names that stand for this server alone.
    pub own: Vec<String>,
}

pub struct Server {
    pub(crate) cache: Arc<Cache>,
    /// At a secondary.
    pub(crate) link: Option<Arc<PrimaryLink>>,
    /// Those that it connects to, also when it leads as a standby.
    pub(crate) origins: Vec<Arc<Origin>>,
    pub(crate) log: SiteLog,
    /// What its tasks have found that an operator should mend, by subject.
    problems: Mutex<BTreeMap<&'static str, String>>,
    rates: Rates,
    /// The servers that failed an audit, as far as this one knows.
    pub(crate) distrusted: Mutex<Vec<DomainId>>,
    /// Its host is stopping: it still serves, but wants no new clients.
    pub(crate) is_draining: AtomicBool,
    leaf: DomainId,
    own_names: Vec<String>,
    served_by: HeaderValue,
    via: HeaderValue,
    served: [AtomicU64; Outcome::KINDS.len()],
    sent_bytes: AtomicU64,
}

impl Server {
    pub(crate) fn new(
        cache: Arc<Cache>,
        leaf: DomainId,
        names: Names,
        link: Option<Arc<PrimaryLink>>,
        origins: Vec<Arc<Origin>>,
    ) -> Arc<Self> {
        let text = |text: &str| {
            HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static("worldtree"))
        };
        Arc::new(Self {
            cache,
            log: SiteLog::new(link.is_some()),
            link,
            origins,
            problems: Mutex::default(),
            rates: Rates::default(),
            distrusted: Mutex::default(),
            is_draining: AtomicBool::new(false),
            leaf,
            served_by: text(&names.path),
            via: text(&format!("1.1 {} (worldtree)", names.leaf)),
            own_names: names.own,
            served: Default::default(),
            sent_bytes: Default::default(),
        })
    }

    pub fn site(&self) -> &Site {
        &self.cache.rules.site
    }

    pub fn leaf(&self) -> DomainId {
        self.leaf
    }

    pub fn is_primary(&self) -> bool {
        self.leaf == self.site().primary
    }

    /// Whether it serves a peer's site.
    pub(crate) fn is_guest(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.owner.is_some())
    }

    pub(crate) fn own_names(&self) -> &[String] {
        &self.own_names
    }

    /// Lists a problem, in words that continue "The secondary in paris", or with `None` ends it.
    pub(crate) fn set_problem(&self, subject: &'static str, problem: Option<String>) {
        match problem {
            Some(problem) => drop(self.problems.lock().insert(subject, problem)),
            None => drop(self.problems.lock().remove(subject)),
        }
    }

    pub fn stats(&self) -> ServerStats {
        let read = |count: &AtomicU64| count.load(Ordering::Relaxed);
        let (stored, disk_bytes) = self.cache.pool.usage();
        let (mut problems, mut traffic) = (self.cache.problems(), self.log.traffic());
        problems.extend(self.problems.lock().values().cloned());
        for origin in &self.origins {
            problems.extend(origin.problems());
            traffic.origins.extend(origin.stats());
        }
        ServerStats {
            site: self.site().name.clone(),
            leaf: self.leaf,
            primary: self.is_primary(),
            in_touch: !self.cache.lease.is_lost(),
            loaded: self.cache.loaded(),
            stored,
            disk_bytes,
            responses: self.served.each_ref().map(read),
            sent_bytes: read(&self.sent_bytes),
            fetched_bytes: self
                .link
                .as_ref()
                .map_or(0, |link| read(&link.fetched_bytes)),
            unlogged: self.log.dropped(),
            distrusted: self.distrusted.lock().clone(),
            problems,
            traffic,
        }
    }
}
