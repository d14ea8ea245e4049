//! One site's server in one leaf, primary or secondary: what its actors and the web's threads share.

mod judge;
mod problems;
mod serve;
mod shape;
mod standing;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use actix::Addr;
use arc_swap::{ArcSwap, ArcSwapOption};
use bytes::Bytes;
use foldhash::HashMap;
use futures::{StreamExt, TryStreamExt};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};
use worldtree_mesh::{Mesh, WallTime};
use worldtree_topology::{Caching, DomainId, Site};

pub(crate) use judge::Verdict;
use problems::Refusals;
pub use serve::Hit;
pub(crate) use standing::Standing;

use crate::http::{Credentials, Fields, HeaderValue, Rules, Selector, Unstored};
use crate::log::{Journal, Reports};
use crate::message::{Body, Outcome, Request};
use crate::monitor::Change;
use crate::naming::{self, Naming};
use crate::pool::{DocumentKey, Pool, Volume};
use crate::primary::{self, Primary};
use crate::purge::Purges;
use crate::replica::{Digest, Grant, Keeper, Slot, Source, StoredCopy};
use crate::upstream::Upstream;

/// Requests that wait for the next server at one time. More get 503.
const MAX_WAITING: usize = 10_000;

/// The resources that a server is granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quota {
    pub disk: u64,
    pub loaded: usize,
}

pub struct Server {
    pub site: Site,
    pub leaf: DomainId,
    pub(crate) mesh: Mesh,
    pub(crate) naming: Naming,
    /// Holds its pool, its purges and its log.
    pub(crate) folder: PathBuf,
    pub(crate) pool: Arc<Pool>,
    pub(crate) max_loaded: usize,
    /// The loaded replicas. Only the keeper writes here.
    pub(crate) slots: RwLock<HashMap<Arc<str>, Arc<Slot>>>,
    pub(crate) keeper: ArcSwapOption<Addr<Keeper>>,
    pub(crate) primary: ArcSwapOption<Addr<Primary>>,
    pub(crate) upstream: Upstream,
    pub(crate) standing: Standing,
    pub(crate) purges: ArcSwap<Purges>,
    /// Held while a purge is numbered and saved.
    pub(crate) purging: tokio::sync::Mutex<()>,
    pub(crate) reports: Reports,
    pub(crate) journal: OnceLock<Journal>,
    /// True once the saved state has been read and, at a secondary, the primary has been tried.
    pub(crate) ready: watch::Sender<bool>,
    pub(crate) refusals: Refusals,
    admissions: Arc<Semaphore>,
    served_by: HeaderValue,
    via: HeaderValue,
    served: [AtomicU64; Outcome::KINDS.len()],
    sent_bytes: AtomicU64,
    fetched_bytes: Arc<AtomicU64>,
}

/// A whole response, before a request's conditions and ranges are applied to it.
pub(crate) struct Obtained {
    pub status: u16,
    pub fields: Fields,
    pub age: Duration,
    pub source: Source,
    pub outcome: Outcome,
    /// What it came from, if others may have it too.
    pub copy: Option<Arc<StoredCopy>>,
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

impl Server {
    pub(crate) fn new(
        mesh: Mesh,
        site: Site,
        leaf: DomainId,
        (name, path): &(String, String),
        (folder, volume): (PathBuf, Arc<Volume>),
        quota: Quota,
        upstream: Upstream,
    ) -> Arc<Self> {
        let text = |text: &str| {
            HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static("worldtree"))
        };
        Arc::new(Self {
            leaf,
            naming: Naming::of(&site),
            pool: Pool::new(
                folder.join("pool"),
                quota.disk,
                volume,
                mesh.clock().clone(),
            ),
            max_loaded: quota.loaded,
            slots: RwLock::default(),
            keeper: ArcSwapOption::empty(),
            primary: ArcSwapOption::empty(),
            standing: Standing::default(),
            purges: ArcSwap::default(),
            purging: Default::default(),
            reports: Reports::default(),
            journal: OnceLock::new(),
            ready: watch::Sender::new(false),
            refusals: Refusals::default(),
            admissions: Arc::new(Semaphore::new(MAX_WAITING)),
            served_by: text(path),
            via: text(&format!("1.1 {name} (worldtree)")),
            served: Default::default(),
            sent_bytes: Default::default(),
            fetched_bytes: Default::default(),
            site,
            mesh,
            folder,
            upstream,
        })
    }

    pub fn naming(&self) -> Naming {
        self.naming
    }

    pub fn is_primary(&self) -> bool {
        self.leaf == self.site.primary
    }

    pub fn stats(&self) -> ServerStats {
        let (stored, disk_bytes) = self.pool.usage();
        ServerStats {
            site: self.site.name.clone(),
            leaf: self.leaf,
            primary: self.is_primary(),
            in_touch: !self.standing.is_lost(),
            loaded: self.slots.read().len(),
            stored,
            disk_bytes,
            responses: self
                .served
                .each_ref()
                .map(|count| count.load(Ordering::Relaxed)),
            sent_bytes: self.sent_bytes.load(Ordering::Relaxed),
            fetched_bytes: self.fetched_bytes.load(Ordering::Relaxed),
            unlogged: self.reports.dropped(),
            distrusted: self.standing.distrusted.lock().clone(),
            problems: self.problems(),
        }
    }

    /// Counts a body from another server as it arrives.
    pub(crate) fn count_fetched(&self, body: Body) -> Body {
        let total = Arc::clone(&self.fetched_bytes);
        let count = move |bytes: &Bytes| {
            total.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        };
        match body {
            Body::Full(bytes) => {
                count(&bytes);
                Body::Full(bytes)
            }
            Body::Stream { length, chunks } => Body::Stream {
                length,
                chunks: chunks.inspect_ok(count).boxed(),
            },
        }
    }

    pub fn now(&self) -> WallTime {
        self.mesh.clock().wall()
    }

    /// Gives up starting: from now on requests get 503 and do not wait.
    pub(crate) fn fail(&self) {
        self.admissions.close();
        self.standing.lose();
        self.ready.send_replace(true);
    }

    /// Whether no request waits for a replica or for the next server.
    pub(crate) fn is_idle(&self) -> bool {
        self.admissions.available_permits() == MAX_WAITING
    }

    pub(crate) async fn until_ready(&self) {
        if !*self.ready.borrow() {
            drop(self.ready.subscribe().wait_for(|ready| *ready).await);
        }
    }

    pub(crate) fn slot(&self, document: &str) -> Option<Arc<Slot>> {
        self.slots.read().get(document).cloned()
    }

    /// Drops this server's copies of a document, those on their way included.
    pub(crate) fn invalidate(&self, document: &str) {
        let invalidate_loaded = || self.slot(document).inspect(|slot| slot.invalidate());
        // Before, so that no fetch stores another file; after, so that no replica loads one that was about to go.
        invalidate_loaded();
        self.pool.remove(DocumentKey::of(document));
        invalidate_loaded();
    }

    /// The document is known to have changed. At a primary, the secondaries hear of it.
    pub(crate) fn changed(&self, document: Arc<str>) {
        self.invalidate(&document);
        self.tell_primary(primary::Event::Changed(document));
    }

    /// Acts on what a look at the site's folder has found.
    pub(crate) fn observe(&self, change: Change) {
        match change {
            Change::Document(document) => self.changed(document),
            Change::Anything => self.tell_primary(primary::Event::AnythingChanged),
        }
    }

    /// A replica has stored a body, perhaps in place of another.
    pub(crate) fn stored(
        &self,
        document: &Arc<str>,
        digest: Digest,
        size: u64,
        replaced: Option<Digest>,
    ) {
        self.refusals.clear();
        self.tell_primary(primary::Event::Stored(Arc::clone(document), digest, size));
        // A folder has its monitor. An origin's changes show only here.
        if self.naming == Naming::Targets && replaced.is_some_and(|old| old != digest) {
            self.tell_primary(primary::Event::Changed(Arc::clone(document)));
        }
    }

    /// Does nothing at a secondary.
    pub(crate) fn tell_primary(&self, event: primary::Event) {
        if let Some(primary) = &*self.primary.load() {
            primary.do_send(event);
        }
    }

    /// Takes on a list of purges, and frees at once the loaded copies that it selects.
    pub(crate) fn adopt_purges(&self, purges: Purges) {
        self.purges.store(Arc::new(purges));
        let purges = self.purges.load();
        let is_purged = |slot: &&Arc<Slot>| slot.find(|copy| !copy.survives(&purges)).is_some();
        let mut purged: Vec<Arc<Slot>> = self
            .slots
            .read()
            .values()
            .filter(is_purged)
            .cloned()
            .collect();
        // In an order that a replay repeats.
        purged.sort_unstable_by(|a, b| a.document.cmp(&b.document));
        for slot in purged {
            self.pool.evict(&slot);
        }
    }

    /// Which responses for a document are shared. A folder's files are the same for everyone.
    pub(crate) fn caching(&self, document: &str) -> Caching {
        match self.naming {
            Naming::Files => Caching::Standard,
            Naming::Targets => naming::caching(&self.site, document),
        }
    }

    /// How a response to a request with `credentials` may be used, or why it is not to be kept.
    pub(crate) fn rules(
        &self,
        document: &str,
        grant: Option<Grant>,
        credentials: Credentials,
        (status, fields): (u16, &Fields),
        received: WallTime,
    ) -> Result<Rules, Unstored> {
        if self.naming == Naming::Files {
            return (status == 200)
                .then_some(Rules::WATCHED)
                .ok_or(Unstored::Status);
        }
        let caching = self.caching(document);
        // A copy does not show who asked for it, nor the cookie that it set. If other rules admitted it, before an
        // edit or an upgrade or at a primary that is behind, it counts only if ours would have, whoever asked.
        if grant.is_some_and(|grant| grant.cache != caching) {
            let rules = Rules::of(caching, Credentials::ALL, status, fields, received);
            return rules.map_err(|_| Unstored::Policy);
        }
        Rules::of(caching, credentials, status, fields, received)
    }

    pub(crate) fn selector(&self, request: &Request, response: &Fields) -> Selector {
        match self.naming {
            Naming::Files => Selector::for_file(&request.fields, response),
            Naming::Targets => Selector::for_origin(&request.fields, request.https, response),
        }
    }
}
