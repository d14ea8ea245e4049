//! A site's access log. Each server keeps its own requests, and the primary a copy of everyone's, so the log can be
//! read whole while any one host is down.

mod access;
mod files;
mod reports;
mod text;

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::stream;
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use worldtree_topology::DomainId;

pub(crate) use access::Access;
use files::LogFiles;
pub(crate) use reports::Reports;
pub use text::LogFormat;
pub(crate) use text::{frames, merged, written};

use crate::admin::{Minute, Minutes, Traffic};
use crate::body::Body;
use crate::pool::Pool;

/// Batches that wait for a reader who follows the log. One who falls further behind misses some.
const MAX_UNREAD: usize = 64;

/// One server's part of the log.
pub(crate) struct SiteLog {
    pub reports: Reports,
    /// At a secondary, what is still to be sent to the primary.
    pub outbox: Option<Reports>,
    files: OnceLock<LogFiles>,
    live: broadcast::Sender<Bytes>,
    traffic: Mutex<Traffic>,
    minutes: Mutex<Minutes>,
    unwritten: AtomicU64,
}

impl SiteLog {
    pub fn new(is_secondary: bool) -> Self {
        Self {
            reports: Reports::default(),
            outbox: is_secondary.then(Reports::default),
            files: OnceLock::new(),
            live: broadcast::Sender::new(MAX_UNREAD),
            traffic: Mutex::default(),
            minutes: Mutex::default(),
            unwritten: AtomicU64::new(0),
        }
    }

    /// Writes the log beside a pool, for as long as the result is awaited.
    pub fn keep_beside(&self, pool: &Pool) -> impl Future<Output = ()> + use<> {
        let (files, writer) = LogFiles::beside(pool);
        self.files.get_or_init(|| files);
        writer
    }

    /// Counts, writes and hands on the requests since the last call. That keeps all this off their own way.
    pub fn flush(&self) {
        let (mut traffic, mut minutes) = (self.traffic.lock(), self.minutes.lock());
        for batch in self.reports.take() {
            let mut count = 0;
            for access in Access::all(&batch) {
                *traffic.statuses.entry(access.status).or_default() += 1;
                traffic.latency.add(access.took);
                let minute = minutes.entry(access.time.0 / 60_000).or_default();
                minute.errors += u64::from(access.status >= 500);
                minute.hits += u64::from(matches!(access.cache, b"hit" | b"stale"));
                minute.latency.add(access.took);
                if minutes.len() as u64 > Minute::KEPT {
                    minutes.pop_first();
                }
                count += 1;
            }
            self.outbox
                .iter()
                .for_each(|outbox| outbox.enqueue(batch.clone()));
            if !self.append(batch, true) {
                self.unwritten.fetch_add(count, Ordering::Relaxed);
            }
        }
    }

    /// Writes a batch, and with `is_news` shows it to those who follow the log. False if the disk is too far behind.
    pub fn append(&self, batch: Bytes, is_news: bool) -> bool {
        let is_taken = (self.files.get()).is_none_or(|files| files.append(batch.clone()));
        if is_taken && is_news {
            drop(self.live.send(batch));
        }
        is_taken
    }

    pub fn traffic(&self) -> Traffic {
        self.flush();
        self.traffic.lock().clone()
    }

    /// The last ones that had requests.
    pub fn minutes(&self) -> Minutes {
        self.flush();
        self.minutes.lock().clone()
    }

    /// The requests that were left out somewhere, because the disk or the primary could not keep up.
    pub fn dropped(&self) -> u64 {
        let unsent = self.outbox.as_ref().map_or(0, Reports::dropped);
        self.reports.dropped() + unsent + self.unwritten.load(Ordering::Relaxed)
    }

    /// The requests of the servers that `is_wanted` picks, in order of time, each in a frame.
    pub async fn read(
        &self,
        is_wanted: impl Fn(Option<DomainId>) -> bool + Send + 'static,
    ) -> io::Result<Body> {
        self.flush();
        let files = self.files.get().ok_or(io::ErrorKind::NotFound)?;
        let mut records = files.records().await?.into_iter().filter(move |record| {
            Access::unpack(&mut &record[..]).is_some_and(|access| is_wanted(access.leaf))
        });
        let chunks = std::iter::from_fn(move || {
            Some(text::framed(records.by_ref().take(1000))).filter(|chunk| !chunk.is_empty())
        });
        Ok(Body::chunks(None, stream::iter(chunks.map(Ok))))
    }

    /// The batches from now on, each in a frame.
    pub fn follow(&self) -> Body {
        let next = async |mut live: broadcast::Receiver<Bytes>| match live.recv().await {
            Ok(batch) => Some((Ok(text::framed([batch])), live)),
            Err(RecvError::Lagged(_)) => Some((Ok(Bytes::new()), live)),
            Err(RecvError::Closed) => None,
        };
        Body::chunks(None, stream::unfold(self.live.subscribe(), next))
    }
}
