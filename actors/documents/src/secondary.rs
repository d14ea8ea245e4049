//! A secondary's side of its link with the primary: it follows the news, holds the lease, and sends its log.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use http::Method;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, mpsc};
use worldtree_caching::Selector;
use worldtree_mesh::{Time, WallTime};

use crate::body::Body;
use crate::cache::Cache;
use crate::copy::{Content, Digest, DocumentKey, MAX_WHOLE, Readable};
use crate::disk::saved;
use crate::heartbeat::{HEARTBEAT, heartbeats};
use crate::lease::LEASE;
use crate::message::{Need, Request};
use crate::naming::Naming;
use crate::purge::Purges;
use crate::server::Server;
use crate::source::PrimaryLink;
use crate::wire::{Follow, News, Notice, Report};

/// The pause before the primary is tried again.
const RETRY: Duration = Duration::from_millis(250);
/// How long requests wait at the start for the primary, which tells of the purges that were missed.
const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// How often the time of the last contact is saved. After a restart, `max_stale` counts from there.
const SAVE_CONTACT: Duration = Duration::from_secs(30);
/// Pushed documents that wait to be fetched. The rest are fetched when a client asks.
const MAX_PUSHES: usize = 10_000;
/// Pushed documents that are fetched at one time, so that clients' own fetches are not crowded out.
const PARALLEL_PUSHES: usize = 8;

/// What a secondary remembers over a restart, beside its pool.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Saved {
    session: u64,
    heard: WallTime,
    purges: Purges,
}

struct Link<'a> {
    server: &'a Arc<Server>,
    primary: &'a PrimaryLink,
    /// Held while the log is being sent.
    reporting: &'a Mutex<()>,
    saved: Saved,
    applied: u64,
    pushes: mpsc::Sender<(Request, u64)>,
}

/// Runs a secondary whose pool is open.
pub(crate) async fn run(server: &Arc<Server>, primary: &PrimaryLink, saved: Saved) {
    server.cache.purges.store(Arc::new(saved.purges.clone()));
    server.cache.lease.renew(saved.session, Time::ZERO);
    // After the wall clock was set back, there is no telling how long ago that was.
    let (now, wall) = (server.cache.mesh.clock().now(), server.cache.now());
    let ago = (saved.heard <= wall).then(|| wall.since(saved.heard));
    server
        .cache
        .lease
        .note_heard(now, ago.unwrap_or(Duration::MAX));
    let (pushes, mut pushed) = mpsc::channel(MAX_PUSHES);
    let reporting = &Mutex::new(());
    let link = Link {
        server,
        primary,
        reporting,
        saved,
        applied: 0,
        pushes,
    };
    let fetch_pushed = futures::stream::poll_fn(|cx| pushed.poll_recv(cx)).for_each_concurrent(
        PARALLEL_PUSHES,
        async |(request, size)| {
            let (cache, (done, ended)) = (Arc::clone(&server.cache), mpsc::channel::<()>(1));
            server.cache.mesh.spawn_bulk(async move {
                let _ended = ended;
                fetch_ahead(&cache, &request, size).await;
            });
            done.closed().await;
        },
    );
    let send_logs = async {
        let mut beats = heartbeats();
        loop {
            beats.tick().await;
            send_log(server, primary, reporting).await;
        }
    };
    futures::join!(link.follow(), fetch_pushed, send_logs);
}

/// Fetches a pushed document of about this size. A copy that nobody has asked for yet displaces none that somebody has.
async fn fetch_ahead(cache: &Arc<Cache>, request: &Request, size: u64) {
    if cache.pool.has_room(size)
        && let Ok(obtained) = cache.obtain(request).await
        && obtained.copy.is_some()
    {
        let mut chunks = obtained.body.into_body().into_chunks();
        while let Some(Ok(_)) = chunks.next().await {}
    }
}

async fn send_log(server: &Server, primary: &PrimaryLink, reporting: &Mutex<()>) {
    // One sender at a time, so that whoever finishes knows that everything before has arrived.
    let _turn = reporting.lock().await;
    if server.cache.lease.is_lost() {
        return;
    }
    let mut batches = VecDeque::from(server.reports.take());
    while !batches.is_empty() {
        let send = async |batch: bytes::Bytes| {
            if primary
                .ask(
                    Report {
                        from: primary.me.clone(),
                        batch: batch.clone(),
                    },
                    LEASE,
                )
                .await
                .is_err()
            {
                server.reports.enqueue(batch);
            }
        };
        futures::future::join_all(
            batches
                .drain(..batches.len().min(PARALLEL_PUSHES))
                .map(send),
        )
        .await;
    }
}

impl Link<'_> {
    async fn follow(mut self) {
        let (server, clock) = (self.server, self.server.cache.mesh.clock());
        let (started, mut patient) = (clock.now(), false);
        loop {
            let asked = clock.now();
            let follow = Follow {
                from: self.primary.me.clone(),
                session: self.saved.session,
                applied: self.applied,
                purges: self.saved.purges.mark(),
                evictions: server.cache.pool.take_evictions(),
                crowding: server.cache.pool.crowding(),
                patient,
            };
            let timeout = if server.cache.is_ready() {
                LEASE - HEARTBEAT
            } else {
                FIRST_CONTACT
            };
            let news = self.primary.ask(follow, timeout).await;
            patient = match news {
                Ok(news) => self.apply(news, asked).await,
                // So ends the wait at a primary that an edit has replaced. Its successor is there already.
                Err(_) if patient && clock.now().since(asked) < 2 * HEARTBEAT => false,
                Err(failure) => {
                    if !server.cache.lease.is_lost() && server.cache.is_ready() {
                        tracing::warn!(
                            site = server.site().name,
                            ?failure,
                            "a secondary has lost its primary"
                        );
                    }
                    server.cache.lease.lose();
                    false
                }
            };
            if patient || clock.now().since(started) >= FIRST_CONTACT {
                server.cache.ready.send_replace(true);
            }
            if server.cache.lease.is_lost() {
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    /// Applies the news and renews the lease. False if there is more to come at once.
    async fn apply(&mut self, news: News, asked: Time) -> bool {
        let (server, now) = (self.server, self.server.cache.now());
        let mut saved = Saved {
            session: news.session,
            ..self.saved.clone()
        };
        let must_save = saved.session != self.saved.session
            || news.purges.is_some()
            || !(saved.heard..saved.heard + SAVE_CONTACT).contains(&now);
        // Another list of purges rules out every copy. Left on disk, they would count again if the old list came back.
        let mut must_sweep = !news.notices.is_empty();
        if let Some(later) = news.purges {
            if later.mark().list != saved.purges.mark().list {
                server.cache.pool.clear();
                must_sweep = true;
            }
            saved.purges = saved.purges.joined(later);
            server.cache.adopt_purges(saved.purges.clone());
        }
        for notice in &news.notices {
            self.obey(notice);
        }
        self.note_distrust(news.distrusted);
        if news.complete {
            server
                .cache
                .lease
                .note_heard(server.cache.mesh.clock().now(), Duration::ZERO);
            server.cache.lease.renew(news.session, asked + LEASE);
        }
        if news.notices.contains(&Notice::Report) {
            send_log(server, self.primary, self.reporting).await;
        }
        if must_save {
            saved.heard = now;
        }
        must_sweep &= server.cache.pool.needs_sweeping();
        if let Err(error) = self
            .make_durable(must_sweep, must_save.then(|| saved.clone()))
            .await
        {
            tracing::warn!(site = server.site().name, %error, "cannot save a secondary's state; a restart will start it empty");
        }
        (self.saved, self.applied) = (saved, news.through);
        news.complete
    }

    /// What is acknowledged is never sent again, so it must outlast a crash.
    async fn make_durable(&self, sweep: bool, saved: Option<Saved>) -> io::Result<()> {
        if !sweep && saved.is_none() {
            return Ok(());
        }
        let (pool, path) = (
            Arc::clone(&self.server.cache.pool),
            self.server.cache.pool.beside(STATE),
        );
        self.server
            .cache
            .pool
            .disk
            .blocking(move || {
                let swept = if sweep { pool.sweep_durably() } else { Ok(()) };
                // Without its state a secondary trusts none of its copies, and a full disk still lets a file be removed.
                swept
                    .and_then(|()| saved.map_or(Ok(()), |state| saved::save(&path, &state)))
                    .inspect_err(|_| drop(std::fs::remove_file(&path)))
            })
            .await
    }

    fn obey(&self, notice: &Notice) {
        let server = self.server;
        match notice {
            Notice::Invalidate(document) => server.cache.invalidate(document),
            Notice::Push(document, size) => {
                let mut wanted = Vec::new();
                if let Some(published) = server.cache.published(document) {
                    let copies = published.read();
                    wanted.extend(copies.all.iter().map(|copy| copy.record.selector.clone()));
                }
                if wanted.is_empty() {
                    let usual = Selector::Coding(*self.primary.usual_coding.lock());
                    wanted.push(if server.cache.rules.naming == Naming::Files {
                        usual
                    } else {
                        Selector::Any
                    });
                }
                server.cache.invalidate(document);
                for (fields, https, host) in wanted.iter().map(Selector::example) {
                    let mut request = Request::new(Method::GET, Arc::clone(document), fields);
                    (request.client.https, request.host) = (https, host.map(Arc::from));
                    request.need = Need::Fresh;
                    drop(self.pushes.try_send((request, *size)));
                }
            }
            Notice::Report | Notice::Confirm => {}
        }
    }

    /// A secondary that is told that it served wrong bytes assumes a bad disk, and starts again empty.
    fn note_distrust(&self, distrusted: bool) {
        let server = self.server;
        let now = if distrusted {
            vec![server.leaf()]
        } else {
            Vec::new()
        };
        if std::mem::replace(&mut *server.distrusted.lock(), now).is_empty() && distrusted {
            tracing::error!(
                site = server.site().name,
                "this secondary failed an audit; it drops its copies"
            );
            server.cache.clear();
        }
    }
}

/// The file that holds [`Saved`].
pub(crate) const STATE: &str = "secondary";

/// The body with this digest, for another secondary. The borrower checks it, so it need not be fresh.
pub(crate) async fn lend(cache: &Cache, document: &str, digest: Digest) -> Option<Body> {
    let (pool, disk) = (Arc::clone(&cache.pool), Arc::clone(&cache.pool.disk));
    let content = match cache.published(document) {
        Some(published) => {
            let copy = published
                .read()
                .find(|copy| copy.record.digest == Some(digest));
            copy?.content.clone()
        }
        None => {
            let key = DocumentKey::of(document);
            disk.blocking(move || Ok(pool.peek(key, digest)))
                .await
                .ok()??
        }
    };
    let body = match content {
        Content::Memory(bytes) => Readable::Memory(bytes),
        Content::Arriving(flow) => Readable::Arriving(flow.reader()?),
        Content::File(file) => (cache.pool.disk)
            .blocking(|| file.open(disk))
            .await
            .ok()?
            .into(),
        Content::Sliced(_) => return None,
    };
    (body.length()? <= MAX_WHOLE).then(|| body.into_body())
}
