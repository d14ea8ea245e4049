//! One server's cache: its loaded replicas, its pool and its source, joined.
//!
//! A request is answered from the copies that a replica has published, on the caller's thread, if it can be. Otherwise
//! it goes through the loader to the replica's actor.

mod actor;
mod loader;
mod problems;
mod slices;

use std::sync::Arc;

use actix::{Addr, Message};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};
use worldtree_caching::{Credentials, RequestKey, Unstored};
use worldtree_mesh::{Mesh, WallTime};

use actor::{Waiting, Want};
pub(crate) use loader::Loader;
use problems::Refusals;

use crate::body::CHUNK;
use crate::copy::{
    Content, Digest, DocumentKey, FileBody, Memory, Obtained, Published, Readable, StoredCopy,
    Unopened,
};
use crate::lease::Lease;
use crate::message::{Failure, Request, Response};
use crate::pool::Pool;
use crate::purge::{Mark, SavedPurges};
use crate::replica::Judge;
use crate::rules::SiteRules;
use crate::source::{Change, Source};

/// Requests that wait for the source at one time. More get 503.
const MAX_WAITING: usize = 10_000;
/// How often a request starts again because its copy turned out to be gone or outdated.
const MAX_ATTEMPTS: usize = 3;

/// What the rest of a site must know of one cache.
pub(crate) enum Observed {
    Stored(Arc<str>, Digest, u64),
    Changed(Arc<str>),
    AnythingChanged,
}

impl Message for Observed {
    type Result = ();
}

pub(crate) type Observer = Box<dyn Fn(Observed) + Send + Sync>;

pub(crate) struct Cache {
    pub mesh: Mesh,
    pub rules: Arc<SiteRules>,
    pub pool: Arc<Pool>,
    /// By mount.
    pub sources: Vec<Source>,
    pub lease: Arc<Lease>,
    pub purges: Arc<SavedPurges>,
    pub observer: ArcSwapOption<Observer>,
    /// True once the saved state has been read and, at a secondary, the primary has been tried.
    pub ready: watch::Sender<bool>,
    reaches_services: bool,
    memory: Arc<Memory>,
    /// Only the loader writes here.
    loaded: RwLock<HashMap<Arc<str>, Arc<Published>>>,
    loader: ArcSwapOption<Addr<Loader>>,
    admissions: Arc<Semaphore>,
    refusals: Refusals,
}

impl Cache {
    pub fn new(
        mesh: Mesh,
        rules: Arc<SiteRules>,
        pool: Arc<Pool>,
        sources: Vec<Source>,
        lease: Arc<Lease>,
        purges: Arc<SavedPurges>,
    ) -> Arc<Self> {
        Arc::new(Self {
            mesh,
            rules,
            pool,
            reaches_services: sources
                .iter()
                .any(|source| matches!(source, Source::Origin(_))),
            sources,
            lease,
            purges,
            observer: ArcSwapOption::empty(),
            ready: watch::Sender::new(false),
            memory: Arc::default(),
            loaded: RwLock::default(),
            loader: ArcSwapOption::empty(),
            admissions: Arc::new(Semaphore::new(MAX_WAITING)),
            refusals: Refusals::default(),
        })
    }

    pub fn source(&self, document: &str) -> &Source {
        &self.sources[self.rules.locate(document).mount]
    }

    pub fn now(&self) -> WallTime {
        self.mesh.clock().wall()
    }

    fn judging<T>(&self, with: impl FnOnce(Judge<'_>) -> T) -> T {
        with(Judge {
            rules: &self.rules,
            purges: &self.purges.load(),
            lease: self.lease.at(self.mesh.clock().now()),
            now: self.now(),
            reaches_services: self.reaches_services,
        })
    }

    pub fn is_ready(&self) -> bool {
        *self.ready.borrow()
    }

    pub async fn until_ready(&self) {
        if !self.is_ready() {
            drop(self.ready.subscribe().wait_for(|ready| *ready).await);
        }
    }

    /// Gives up starting: from now on requests get 503 and do not wait.
    pub fn fail(&self) {
        self.admissions.close();
        self.lease.lose();
        self.ready.send_replace(true);
    }

    /// A place among the requests that wait for the source.
    pub fn admit(&self) -> Result<OwnedSemaphorePermit, Failure> {
        (Arc::clone(&self.admissions).try_acquire_owned()).map_err(|_| Failure::Busy)
    }

    /// Whether no request waits for a replica or for the source.
    pub fn is_idle(&self) -> bool {
        self.admissions.available_permits() == MAX_WAITING
    }

    pub fn published(&self, document: &str) -> Option<Arc<Published>> {
        self.loaded.read().get(document).cloned()
    }

    pub fn loaded(&self) -> usize {
        self.loaded.read().len()
    }

    /// Whether there is any copy of a document, in memory or on disk.
    pub fn has_copy(&self, document: &str) -> bool {
        (self.published(document)).is_some_and(|published| !published.read().all.is_empty())
            || self.pool.holds(DocumentKey::of(document))
    }

    /// A fresh copy that is in memory or in the system's cache, with its body and the time. It neither waits nor sends a message.
    pub fn hit(
        &self,
        document: &str,
        request: RequestKey<'_>,
    ) -> Option<(Arc<StoredCopy>, Bytes, WallTime)> {
        self.judging(|judge| {
            let copy = {
                let loaded = self.loaded.read();
                let published = loaded.get(document)?;
                published.touch(judge.now);
                (published.read()).find(|copy| copy.record.selector.matches(request))?
            };
            if !copy.survives(judge.purges) || !judge.is_fresh(&copy) {
                return None;
            }
            let body = match &copy.content {
                Content::Memory(body, _) => body.clone(),
                Content::File(file) if copy.content.is_readable() => {
                    let body = file.read_cached(&self.pool.disk)?;
                    self.keep_if_room(&copy, &body);
                    body
                }
                _ => return None,
            };
            Some((copy, body, judge.now))
        })
    }

    /// Whether the origin's last response says that this request's will be for its client alone.
    pub fn expects_unshared(&self, request: &Request) -> bool {
        self.published(&request.document).is_some_and(|published| {
            published.touch(self.now());
            let copies = published.read();
            copies.is_unshared_with(request.credentials())
                && self.judging(|judge| judge.select(&copies, request).is_none())
        })
    }

    /// Learns from the response to a request that went past the replica. Says why it could not have been stored.
    pub fn note_passed(
        &self,
        document: &str,
        credentials: Credentials,
        response: &Response,
    ) -> Option<Unstored> {
        let status = match response.status.as_u16() {
            206 | 304 => 200,
            status => status,
        };
        let head = (status, &response.fields);
        let rules = (self.rules).of_response(document, None, credentials, head, self.now());
        match (rules, self.published(document)) {
            (Ok(_), Some(published)) => published.change(|copies| copies.unshared = None),
            (Err(reason), _) if status == 200 && !credentials.authorization => {
                self.refusals.note(reason);
            }
            _ => {}
        }
        rules.err()
    }

    /// The response to a GET or a HEAD, with its body ready to read.
    pub async fn obtain(self: &Arc<Self>, request: &Request) -> Result<Obtained, Failure> {
        for _ in 0..MAX_ATTEMPTS {
            let found = match self.look_up(request) {
                Some(found) => found,
                None => {
                    let (reply, replied) = oneshot::channel();
                    self.want(request.clone(), Some(reply))?;
                    replied.await.unwrap_or(Err(Failure::Busy))?
                }
            };
            if let Some(obtained) = self.open(request, found).await? {
                return Ok(obtained);
            }
        }
        Err(Failure::Unreadable)
    }

    fn look_up(&self, request: &Request) -> Option<Obtained<Unopened>> {
        let published = self.published(&request.document)?;
        let found = self.judging(|judge| judge.answer(&published.read(), request).ok())?;
        published.touch(self.now());
        if found.outcome.wants_revalidation() {
            // When the server is too busy for this, the next request tries again.
            let _ = self.want(request.in_background(), None);
        }
        Some(found)
    }

    fn want(&self, request: Request, reply: Option<actor::Reply>) -> Result<(), Failure> {
        let _admission = self.admit()?;
        let client = reply.map(|reply| Waiting { reply, _admission });
        let loader = self.loader.load();
        let loader = loader.as_ref().ok_or(Failure::Busy)?;
        loader.do_send(Want { request, client });
        Ok(())
    }

    /// Opens the body before anything is promised to a client. `None` if the copy is no more.
    async fn open(
        self: &Arc<Self>,
        request: &Request,
        found: Obtained<Unopened>,
    ) -> Result<Option<Obtained>, Failure> {
        let (head, body) = found.with_body(());
        let body = match body {
            Unopened::Ready(body) => body,
            Unopened::Sliced(slices, begun) => {
                return slices::open(self, request, head, slices, begun).await;
            }
            Unopened::File(file) => match self.open_file(file, head.copy.as_ref()).await {
                Ok(body) => body,
                Err(_) => {
                    self.invalidate(&request.document);
                    return Ok(None);
                }
            },
        };
        Ok(Some(head.with_body(body).0))
    }

    /// A small body is in a file only because memory was short. If there is room by now, it moves there.
    async fn open_file(
        &self,
        file: FileBody,
        copy: Option<&Arc<StoredCopy>>,
    ) -> std::io::Result<Readable> {
        let (disk, is_read_whole) = (
            Arc::clone(&self.pool.disk),
            file.length <= CHUNK as u64 || self.memory.has_room(file.length),
        );
        let open = move || {
            let file = file.open(disk)?;
            match is_read_whole {
                true => file.read(0..file.length).map(Readable::Memory),
                false => Ok(file.into()),
            }
        };
        let body = self.pool.disk.blocking(open).await?;
        if let (Readable::Memory(bytes), Some(copy)) = (&body, copy) {
            self.keep_if_room(copy, bytes);
        }
        Ok(body)
    }

    fn keep_if_room(&self, copy: &Arc<StoredCopy>, body: &Bytes) {
        if self.memory.has_room(body.len() as u64)
            && let Some(published) = self.published(&copy.record.document)
        {
            published.keep_in_memory(copy, body);
        }
    }

    /// Drops this server's copies of a document, those on their way included.
    pub fn invalidate(&self, document: &str) {
        let invalidate_loaded = || self.published(document).inspect(|it| it.invalidate());
        // Before, so that no fetch stores another file; after, so that no replica loads one that was about to go.
        invalidate_loaded();
        self.pool.remove(DocumentKey::of(document));
        invalidate_loaded();
    }

    /// Drops every copy.
    pub fn clear(&self) {
        (self.loaded.read().values()).for_each(|published| published.invalidate());
        self.pool.clear();
    }

    /// The document is known to have changed. At a primary, the secondaries hear of it.
    pub fn changed(&self, document: Arc<str>) {
        self.invalidate(&document);
        self.tell(Observed::Changed(document));
    }

    /// Acts on what a look at a mount's folder has found.
    pub fn observe(&self, mount: usize, change: Change) {
        match change {
            Change::Document(file) => {
                (self.rules.documents_of(mount, &file)).for_each(|name| self.changed(name.into()));
            }
            Change::Anything => self.tell(Observed::AnythingChanged),
        }
    }

    /// Tells of a change to a file now, and not again when the monitor sees it.
    pub async fn look_at(self: &Arc<Self>, mount: usize, file: &str) -> std::io::Result<()> {
        let (cache, file) = (Arc::clone(self), file.to_owned());
        let look = move || {
            if let Source::Folder(folder) = &cache.sources[mount] {
                let root = folder.root();
                (folder.watchlist).check(&root, &root.names(&file), |change| {
                    cache.observe(mount, change)
                });
            }
            Ok(())
        };
        self.pool.disk.blocking(look).await
    }

    fn tell(&self, observed: Observed) {
        if let Some(observer) = &*self.observer.load() {
            observer(observed);
        }
    }

    /// The loaded documents that have a copy which one of these purges selects.
    pub fn loaded_under(&self, purges: &[crate::purge::Purge]) -> Vec<Arc<str>> {
        let is_selected = |it: &&Arc<Published>| {
            it.read().all.iter().any(|copy| {
                (purges.iter()).any(|purge| purge.selects(&it.document, &copy.record.fields))
            })
        };
        let loaded = self.loaded.read();
        let selected = loaded.values().filter(is_selected);
        selected.map(|it| Arc::clone(&it.document)).collect()
    }

    /// Frees the copies that the purges after `before` select: the loaded ones, or if they select everything, all.
    pub fn drop_purged(&self, before: Mark) {
        let purges = self.purges.load();
        if purges.spare_none(before) {
            self.pool.clear();
        }
        let is_purged =
            |it: &&Arc<Published>| it.read().all.iter().any(|copy| !copy.survives(&purges));
        let mut purged = Vec::from_iter(self.loaded.read().values().filter(is_purged).cloned());
        // In an order that a replay repeats.
        purged.sort_unstable_by(|a, b| a.document.cmp(&b.document));
        for published in purged {
            self.pool.evict(&published);
        }
    }
}
