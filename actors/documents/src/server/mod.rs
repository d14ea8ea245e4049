//! One site's server in one leaf, primary or secondary, as its clients meet it.
//!
//! `door` turns HTTP's messages into ours and back, `steps` decides which way a request goes, and `shape` applies its
//! conditions and ranges.

mod door;
mod host;
mod shape;
mod steps;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use http::HeaderValue;
use parking_lot::Mutex;
use worldtree_topology::{DomainId, Site};

pub use door::text_response;

use crate::admin::ServerStats;
use crate::cache::Cache;
use crate::log::Reports;
use crate::outcome::Outcome;
use crate::source::Source;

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
    pub(crate) reports: Reports,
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
    pub(crate) fn new(cache: Arc<Cache>, leaf: DomainId, names: Names) -> Arc<Self> {
        let text = |text: &str| {
            HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static("worldtree"))
        };
        Arc::new(Self {
            cache,
            reports: Reports::default(),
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

    pub(crate) fn own_names(&self) -> &[String] {
        &self.own_names
    }

    pub fn stats(&self) -> ServerStats {
        let read = |count: &AtomicU64| count.load(Ordering::Relaxed);
        let (stored, disk_bytes) = self.cache.pool.usage();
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
            fetched_bytes: match &self.cache.source {
                Source::Primary(primary) => read(&primary.fetched_bytes),
                _ => 0,
            },
            unlogged: self.reports.dropped(),
            distrusted: self.distrusted.lock().clone(),
            problems: self.cache.problems(),
        }
    }
}
