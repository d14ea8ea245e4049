//! What a secondary does beyond serving: it follows the news of its leader, fetches what is pushed, sends its log,
//! and lends bodies to other secondaries.

mod follow;

use std::collections::VecDeque;
use std::sync::Arc;

use futures::StreamExt;
use futures::future::join_all;
use tokio::sync::{Mutex, mpsc};

pub(crate) use follow::{STATE, Saved};

use crate::body::Body;
use crate::cache::{Cache, Observed};
use crate::copy::{Content, Digest, DocumentKey, MAX_WHOLE, Readable};
use crate::heartbeat::{HEARTBEAT, heartbeats};
use crate::lease::LEASE;
use crate::message::Request;
use crate::server::Server;
use crate::source::PrimaryLink;
use crate::wire::{Changed, Report};

/// Pushed documents that wait to be fetched. The rest are fetched when a client asks.
const MAX_PUSHES: usize = 10_000;
/// Pushed documents that are fetched at one time, so that clients' own fetches are not crowded out.
const PARALLEL_PUSHES: usize = 8;
/// Changed documents of a service that wait to be told to the leader. Other copies of the rest last their lifetime.
const MAX_UNTOLD: usize = 10_000;

struct Secondary<'a> {
    server: &'a Arc<Server>,
    link: &'a PrimaryLink,
    /// Held while the log is being sent.
    reporting: Mutex<()>,
    /// With about the size of each.
    pushes: mpsc::Sender<(Request, u64)>,
}

/// Runs a secondary whose pool is open.
pub(crate) async fn run(server: &Arc<Server>, link: &PrimaryLink, saved: Saved) {
    let (pushes, mut pushed) = mpsc::channel(MAX_PUSHES);
    let secondary = Secondary {
        server,
        link,
        reporting: Mutex::new(()),
        pushes,
    };
    let fetch = async |(request, size)| {
        let (cache, (done, ended)) = (Arc::clone(&server.cache), mpsc::channel::<()>(1));
        server.cache.mesh.spawn_bulk(async move {
            let _ended = ended;
            fetch_ahead(&cache, &request, size).await;
        });
        done.closed().await;
    };
    let pushed = futures::stream::poll_fn(|context| pushed.poll_recv(context));
    let send_logs = async {
        let mut beats = heartbeats();
        loop {
            beats.tick().await;
            secondary.send_log().await;
        }
    };
    futures::join!(
        secondary.tell_changes(),
        secondary.follow(saved),
        pushed.for_each_concurrent(PARALLEL_PUSHES, fetch),
        send_logs
    );
}

impl Secondary<'_> {
    async fn send_log(&self) {
        // One sender at a time, so that whoever finishes knows that everything before has arrived.
        let (_turn, log) = (self.reporting.lock().await, &self.server.log);
        log.flush();
        // A standby keeps nobody else's log, so it waits for the primary.
        let primary = self.server.site().primary;
        let is_in_touch = !self.server.cache.lease.is_lost() && self.link.leader() == primary;
        let Some(outbox) = log.outbox.as_ref().filter(|_| is_in_touch) else {
            return;
        };
        let send = async |batch: bytes::Bytes| {
            let report = Report {
                between: self.link.to(primary),
                batch: batch.clone(),
            };
            if self.link.ask(primary, report, LEASE).await.is_err() {
                outbox.enqueue(batch);
            }
        };
        let mut batches = VecDeque::from(outbox.take());
        while !batches.is_empty() {
            join_all(
                batches
                    .drain(..batches.len().min(PARALLEL_PUSHES))
                    .map(send),
            )
            .await;
        }
    }

    /// A request that went straight to a service has passed no leader, which must hear what it changed.
    async fn tell_changes(&self) {
        if self.server.origins.is_empty() {
            return;
        }
        let (changed, mut untold) = mpsc::channel(MAX_UNTOLD);
        let observer = move |observed| {
            if let Observed::Changed(document) = observed {
                drop(changed.try_send(document));
            }
        };
        (self.server.cache.observer).store(Some(Arc::new(Box::new(observer))));
        let mut documents = Vec::new();
        while untold.recv_many(&mut documents, 1000).await > 0 {
            while let to = self.link.leader()
                && (self
                    .link
                    .ask(to, Changed(self.link.to(to), documents.clone()), LEASE)
                    .await)
                    .is_err()
            {
                tokio::time::sleep(HEARTBEAT).await;
            }
            documents.clear();
        }
    }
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
        Content::Memory(bytes, _) => Readable::Memory(bytes),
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
