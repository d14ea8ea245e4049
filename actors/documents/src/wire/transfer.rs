//! Carries bodies between hosts. The receiver pulls numbered chunks, a few at a time, so it sets the pace.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use futures::stream::{self, Fuse};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{Mesh, Time, Undelivered};
use worldtree_topology::HostName;

use super::at_host;
use crate::message::{Body, CHUNK, Chunks, Failure};

/// Chunks on their way at once: 2 MiB for each round trip.
const WINDOW: usize = 8;
/// Bodies on offer to one host. More requests get 503.
const MAX_TRANSFERS: usize = 4096;
/// How long a body stays on offer after its last chunk was asked for. Players pause their downloads for minutes.
const IDLE: Duration = Duration::from_secs(600);
/// How long a chunk may take; longer than an origin may be silent.
const PATIENCE: Duration = Duration::from_secs(75);
const BUSY_PAUSE: Duration = Duration::from_millis(50);

/// A body in a mail: its first bytes, and where to get the rest.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Carried {
    length: Option<u64>,
    first: Bytes,
    rest: Option<u64>,
}

#[cfg(test)]
impl Carried {
    pub fn rest(&self) -> Option<u64> {
        self.rest
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Read {
    pub transfer: u64,
    pub index: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Close {
    pub transfer: u64,
}

/// Cuts a stream into chunks of at most [`CHUNK`] bytes, joining the small pieces that have arrived.
struct Cutter {
    chunks: Fuse<Chunks>,
    left: Bytes,
    failure: Option<String>,
}

impl Cutter {
    fn take(&mut self, next: Option<io::Result<Bytes>>) {
        match next {
            Some(Ok(bytes)) => self.left = bytes,
            Some(Err(error)) => self.failure = Some(error.to_string()),
            None => {}
        }
    }

    fn is_over(&self) -> bool {
        self.left.is_empty() && (self.chunks.is_done() || self.failure.is_some())
    }

    /// What there is without waiting.
    fn ready(&mut self) -> Bytes {
        let mut joined = BytesMut::new();
        while joined.len() < CHUNK && !self.is_over() {
            if joined.is_empty() && self.left.len() >= CHUNK {
                return self.left.split_to(CHUNK);
            }
            joined.extend_from_slice(
                &self
                    .left
                    .split_to(self.left.len().min(CHUNK - joined.len())),
            );
            if self.left.is_empty() {
                let Some(next) = self.chunks.next().now_or_never() else {
                    break;
                };
                self.take(next);
            }
        }
        joined.freeze()
    }

    async fn next(&mut self) -> Result<Option<Bytes>, String> {
        while self.left.is_empty() && !self.is_over() {
            let next = self.chunks.next().await;
            self.take(next);
        }
        match self.ready() {
            bytes if bytes.is_empty() => self.failure.clone().map_or(Ok(None), Err),
            bytes => Ok(Some(bytes)),
        }
    }
}

struct Offer {
    cutter: Cutter,
    cut: u64,
    /// Chunks that were cut because a later one was asked for first.
    early: BTreeMap<u64, Result<Option<Bytes>, String>>,
}

/// The bodies on offer to one host, each with the time when it was last read.
type Offers = HashMap<u64, (Arc<tokio::sync::Mutex<Offer>>, Time)>;

/// The bodies that this host has on offer. Only the host that one was offered to can read it.
#[derive(Clone)]
pub(crate) struct Transfers {
    mesh: Mesh,
    offers: Arc<Mutex<HashMap<HostName, Offers>>>,
}

impl Transfers {
    pub fn new(mesh: Mesh) -> Self {
        Self {
            mesh,
            offers: Arc::default(),
        }
    }

    pub fn offer(&self, to: &HostName, body: Body) -> Result<Carried, Failure> {
        let length = body.length();
        let mut cutter = Cutter {
            chunks: body.into_chunks().fuse(),
            left: Bytes::new(),
            failure: None,
        };
        let first = cutter.ready();
        if cutter.failure.is_none() && (cutter.is_over() || length == Some(first.len() as u64)) {
            return Ok(Carried {
                length,
                first,
                rest: None,
            });
        }
        let (transfer, offer) = (
            self.mesh.random(),
            Offer {
                cutter,
                cut: 0,
                early: BTreeMap::new(),
            },
        );
        let mut all = self.offers.lock();
        let offers = all.entry(to.clone()).or_default();
        if offers.len() >= MAX_TRANSFERS {
            return Err(Failure::Busy);
        }
        offers.insert(transfer, (Arc::new(offer.into()), self.mesh.clock().now()));
        Ok(Carried {
            length,
            first,
            rest: Some(transfer),
        })
    }

    pub async fn read(
        &self,
        reader: &HostName,
        Read { transfer, index }: Read,
    ) -> Result<Option<Bytes>, String> {
        let offer = self
            .offers
            .lock()
            .get_mut(reader)
            .and_then(|offers| offers.get_mut(&transfer))
            .map(|(offer, read)| {
                *read = self.mesh.clock().now();
                Arc::clone(offer)
            });
        let offer = offer.ok_or("the body is no longer on offer")?;
        let offer = &mut *offer.lock().await;
        let oldest = offer
            .early
            .first_key_value()
            .map_or(offer.cut, |(index, _)| *index);
        while offer.cut <= index && index - oldest < WINDOW as u64 {
            offer.early.insert(offer.cut, offer.cutter.next().await);
            offer.cut += 1;
        }
        offer
            .early
            .remove(&index)
            .ok_or("the chunk is outside the window")?
    }

    pub fn close(&self, reader: &HostName, transfer: u64) {
        self.offers
            .lock()
            .get_mut(reader)
            .map(|offers| offers.remove(&transfer));
    }

    /// Withdraws an offer that its mail did not deliver.
    pub fn withdraw_on_drop(&self, to: &HostName, carried: &Carried) -> impl Drop + use<> {
        let (transfers, to, rest) = (self.clone(), to.clone(), carried.rest);
        OnDrop(Some(move || {
            rest.into_iter()
                .for_each(|transfer| transfers.close(&to, transfer))
        }))
    }

    /// Drops what nobody reads, and what was offered to hosts that are down.
    pub fn expire(&self) {
        let (now, view) = (self.mesh.clock().now(), self.mesh.view());
        self.offers.lock().retain(|host, offers| {
            offers.retain(|_, (_, read)| now.since(*read) < IDLE);
            view.is_up(host) && !offers.is_empty()
        });
    }

    /// The body that `from` sent. Dropping it tells that host to stop.
    pub fn receive(
        &self,
        from: &HostName,
        Carried {
            length,
            first,
            rest,
        }: Carried,
    ) -> Body {
        let Some(transfer) = rest else {
            return if length == Some(first.len() as u64) {
                Body::Full(first)
            } else {
                Body::Stream {
                    length,
                    chunks: Body::Full(first).into_chunks(),
                }
            };
        };
        let (source, closer) = (
            at_host::<Read>(&self.mesh, from),
            at_host::<Close>(&self.mesh, from),
        );
        let closing = OnDrop(Some(move || closer.tell(Close { transfer })));
        // A chunk that is asked for early waits for all those before it.
        let ask = move |index| source.ask(Read { transfer, index }, PATIENCE * WINDOW as u32);
        let asks =
            stream::iter(0..)
                .zip(stream::repeat(Arc::new(ask)))
                .map(async |(index, ask)| {
                    loop {
                        match ask(index).await {
                            // A full link is no reason to break off a download that has begun.
                            Err(Undelivered::Busy) => tokio::time::sleep(BUSY_PAUSE).await,
                            reply => return reply,
                        }
                    }
                });
        let window = if length.is_some_and(|length| length <= CHUNK as u64) {
            2
        } else {
            WINDOW
        };
        let chunks = stream::try_unfold(
            (asks.buffered(window).boxed(), closing),
            |(mut replies, closing)| async {
                let reply = tokio::time::timeout(PATIENCE, replies.next())
                    .await?
                    .ok_or(io::ErrorKind::UnexpectedEof)?;
                let chunk = reply.map_err(io::Error::other)?.map_err(io::Error::other)?;
                Ok(chunk.map(|chunk| (chunk, (replies, closing))))
            },
        );
        Body::Stream {
            length,
            chunks: Body::Full(first).into_chunks().chain(chunks).boxed(),
        }
    }
}

struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        if let Some(last_words) = self.0.take() {
            last_words();
        }
    }
}
