//! A body on its way in, which any number of clients read while it is being stored.
//!
//! What is on disk is read from there. If the pool has no room or the disk fails, the rest passes through a small
//! window at the pace of the slowest reader, so that every client still gets the whole body.

use std::collections::VecDeque;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::checksums::BLOCK;
use super::memory::Loan;
use super::{Digest, MAX_RESIDENT_BODY, Memory, OpenBody};
use crate::body::{Chunks, next_in_time};

/// How far a body may run ahead of the disk, or if it is not being stored, of its slowest reader.
const WINDOW: u64 = MAX_RESIDENT_BODY;
/// The same while the server's memory for arriving bodies is used up.
const NARROW_WINDOW: u64 = 16 * 1024;
/// How long a reader that takes nothing may hold up the others before it is cut off.
const STALL: Duration = Duration::from_secs(30);

/// A file to which a body is written as it arrives.
pub(crate) trait Spool: Sized + Send {
    /// Writes more of the body, and gives the file to read it from.
    fn spool(self, chunks: Vec<Bytes>)
    -> impl Future<Output = io::Result<(Self, OpenBody)>> + Send;
}

pub(crate) struct Flow {
    pub length: Option<u64>,
    state: Mutex<State>,
    arrival: Notify,
    progress: Notify,
}

#[derive(Default)]
struct State {
    /// Holds the first `on_disk` bytes.
    file: Option<OpenBody>,
    on_disk: u64,
    /// The bytes from `start` to `arrived`.
    window: VecDeque<Bytes>,
    start: u64,
    arrived: u64,
    /// How far each reader is.
    readers: HashMap<u64, u64>,
    readers_ever: u64,
    /// Whether it ended whole.
    end: Option<bool>,
    /// Slow readers keep the window after the body has arrived, so this lasts as long.
    loan: Option<Loan>,
}

impl State {
    fn has_start(&self) -> bool {
        self.start <= self.on_disk && self.end != Some(false)
    }

    fn slowest(&self) -> Option<u64> {
        self.readers.values().copied().min()
    }

    /// Drops what is on disk, and what every reader has had.
    fn trim(&mut self, storing: bool) {
        let done = if storing {
            self.on_disk
        } else {
            self.on_disk.max(self.slowest().unwrap_or(u64::MAX))
        };
        while let Some(chunk) = self
            .window
            .pop_front_if(|chunk| self.start + chunk.len() as u64 <= done)
        {
            self.start += chunk.len() as u64;
        }
    }

    fn window_from(&self, position: u64) -> impl Iterator<Item = Bytes> {
        let mut skip = position.saturating_sub(self.start);
        self.window.iter().filter_map(move |chunk| {
            let skipped = skip.min(chunk.len() as u64);
            skip -= skipped;
            (skipped < chunk.len() as u64).then(|| chunk.slice(skipped as usize..))
        })
    }
}

/// A body that arrived whole.
pub(crate) struct Arrived<S> {
    pub digest: Digest,
    /// If all of it is still in memory.
    pub bytes: Option<Bytes>,
    /// If it could be stored: what has been written, and what is left to write.
    pub draft: Option<(S, Vec<Bytes>)>,
}

/// Fails the readers if the fill ends without having said otherwise, as when its host stops.
struct Ending<'a>(&'a Flow);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.state.lock().end.get_or_insert(false);
        self.0.arrival.notify_waiters();
    }
}

impl Flow {
    pub fn new(length: Option<u64>) -> Arc<Self> {
        Arc::new(Self {
            length,
            state: Mutex::default(),
            arrival: Notify::new(),
            progress: Notify::new(),
        })
    }

    pub fn has_start(&self) -> bool {
        self.state.lock().has_start()
    }

    /// A reader from the first byte, unless that is gone.
    pub fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        state.has_start().then(|| {
            state.readers_ever += 1;
            let id = state.readers_ever;
            state.readers.insert(id, 0);
            Reader {
                flow: Arc::clone(self),
                id,
            }
        })
    }

    /// Takes in the whole body. It goes on without readers for as long as it can be stored.
    pub async fn fill<S: Spool>(
        &self,
        mut chunks: Chunks,
        mut draft: Option<S>,
        memory: &Arc<Memory>,
    ) -> io::Result<Arrived<S>> {
        let _ending = Ending(self);
        let wanted = self.length.unwrap_or(WINDOW).min(WINDOW);
        let loan = (wanted > NARROW_WINDOW)
            .then(|| memory.lend(wanted))
            .flatten();
        let window = loan.as_ref().map_or(NARROW_WINDOW, |_| WINDOW);
        self.state.lock().loan = loan;
        let (mut hasher, mut length) = (blake3::Hasher::new(), 0);
        while let Some(chunk) = next_in_time(&mut chunks).await? {
            hasher.update(&chunk);
            length += chunk.len() as u64;
            if self.length.is_some_and(|promised| length > promised) {
                break;
            }
            let unwritten = {
                let mut state = self.state.lock();
                state.window.push_back(chunk);
                state.arrived = length;
                length - state.on_disk
            };
            self.arrival.notify_waiters();
            if unwritten > window {
                draft = self.write_out(draft).await;
                if draft.is_none() {
                    self.wait_for_readers(window).await?;
                }
            }
        }
        if self.length.is_some_and(|promised| promised != length) {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the body is not as long as was announced",
            ));
        }
        // The last chunk would keep a connection's whole buffer alive until the slowest reader is done.
        if window == NARROW_WINDOW && length > window {
            draft = self.write_out(draft).await;
        }
        let mut state = self.state.lock();
        state.end = Some(true);
        // A copy of its own, so that it does not keep a connection's much larger buffer alive.
        let bytes = (state.start == 0 && length <= window)
            .then(|| Bytes::from(state.window.make_contiguous().concat()));
        if let Some(bytes) = &bytes {
            state.window = [bytes.clone()].into();
        }
        let rest: Vec<Bytes> = state.window_from(state.on_disk).collect();
        Ok(Arrived {
            digest: hasher.finalize().into(),
            bytes,
            draft: draft.map(|draft| (draft, rest)),
        })
    }

    /// Moves the window to disk, or gives up storing.
    async fn write_out<S: Spool>(&self, draft: Option<S>) -> Option<S> {
        let (unwritten, arrived): (Vec<Bytes>, u64) = {
            let state = self.state.lock();
            (state.window_from(state.on_disk).collect(), state.arrived)
        };
        let (draft, file) = draft?.spool(unwritten).await.ok()?;
        let mut state = self.state.lock();
        (state.file, state.on_disk) = (Some(file), arrived);
        state.trim(true);
        Some(draft)
    }

    async fn wait_for_readers(&self, window: u64) -> io::Result<()> {
        loop {
            let slowest = {
                let mut state = self.state.lock();
                state.trim(false);
                let slowest = state.slowest().ok_or_else(|| {
                    io::Error::other("nobody reads the body, and it is not stored")
                })?;
                if state.arrived - state.start <= window {
                    return Ok(());
                }
                slowest
            };
            if tokio::time::timeout(STALL, self.progress.notified())
                .await
                .is_err()
            {
                let mut state = self.state.lock();
                if state.readers.values().any(|position| *position > slowest) {
                    state.readers.retain(|_, position| *position > slowest);
                }
            }
        }
    }
}

pub(crate) struct Reader {
    flow: Arc<Flow>,
    id: u64,
}

enum Next {
    Bytes(Bytes),
    OnDisk(OpenBody, u64),
    Wait,
    End,
}

impl Reader {
    pub fn length(&self) -> Option<u64> {
        self.flow.length
    }

    pub fn arrived(&self) -> u64 {
        self.flow.state.lock().arrived
    }

    /// Skips ahead.
    pub fn advance(&self, bytes: u64) {
        if let Some(position) = self.flow.state.lock().readers.get_mut(&self.id) {
            *position += bytes;
        }
        self.flow.progress.notify_one();
    }

    fn peek(&self) -> io::Result<Next> {
        let state = self.flow.state.lock();
        let position = *state
            .readers
            .get(&self.id)
            .ok_or_else(|| io::Error::other("the client fell too far behind"))?;
        if let Some(file) = state.file.as_ref().filter(|_| position < state.on_disk) {
            return Ok(Next::OnDisk(file.clone(), position));
        }
        let next = state.window_from(position).next();
        match (next, state.end) {
            (Some(bytes), _) => Ok(Next::Bytes(bytes)),
            (None, None) => Ok(Next::Wait),
            (None, Some(true)) => Ok(Next::End),
            (None, Some(false)) => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the source cut the body short",
            )),
        }
    }

    async fn next(&self) -> io::Result<Option<Bytes>> {
        loop {
            let arrival = pin!(self.flow.arrival.notified());
            let bytes = match self.peek()? {
                Next::Bytes(bytes) => bytes,
                // One block at a time, since in a storm of misses every reader is here.
                Next::OnDisk(body, position) => {
                    let end = (position + 1).next_multiple_of(BLOCK).min(body.length);
                    body.read_chunk(position..end).await?
                }
                Next::End => return Ok(None),
                Next::Wait => {
                    arrival.await;
                    continue;
                }
            };
            self.advance(bytes.len() as u64);
            return Ok(Some(bytes));
        }
    }

    pub fn chunks(self) -> Chunks {
        stream::try_unfold(self, |reader| async {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        })
        .boxed()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.flow.state.lock().readers.remove(&self.id);
        self.flow.progress.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    enum NoRoom {}

    impl Spool for NoRoom {
        async fn spool(self, _: Vec<Bytes>) -> io::Result<(Self, OpenBody)> {
            match self {}
        }
    }

    async fn fill(flow: &Flow, chunks: Chunks) -> io::Result<Arrived<NoRoom>> {
        flow.fill(chunks, None, &Arc::default()).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_may_stand_still_for_75_seconds() {
        for (pause, arrives) in [(74, true), (76, false)] {
            let late = stream::once(tokio::time::sleep(Duration::from_secs(pause)));
            let chunks = late.map(|()| Ok("late".into())).boxed();
            assert_eq!(fill(&Flow::new(None), chunks).await.is_ok(), arrives);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_reader_is_cut_off_and_the_window_stays_small() {
        let flow = Flow::new(None);
        let (quick, stalled) = (flow.reader().unwrap(), flow.reader().unwrap());
        let chunks = stream::iter((0..64).map(|_| Ok(Bytes::from(vec![7; 100_000])))).boxed();
        let watched = Arc::clone(&flow);
        let read = quick.chunks().try_fold(0, move |total, chunk| {
            let state = watched.state.lock();
            assert!(state.arrived - state.start <= WINDOW + 100_000);
            std::future::ready(Ok(total + chunk.len()))
        });
        let (filled, total) = futures::join!(fill(&flow, chunks), read);
        assert_eq!(filled.unwrap().digest, Digest::of(&vec![7; 6_400_000]));
        assert_eq!(total.unwrap(), 6_400_000);
        assert!(stalled.next().await.is_err() && flow.reader().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_reader_may_hold_up_another_for_30_seconds() {
        for (pause, survives) in [(29, true), (31, false)] {
            let flow = Flow::new(None);
            let (quick, slow) = (flow.reader().unwrap(), flow.reader().unwrap());
            let chunks = stream::iter((0..64).map(|_| Ok(Bytes::from(vec![7; 100_000])))).boxed();
            let read = async |reader: Reader, pause| {
                tokio::time::sleep(Duration::from_secs(pause)).await;
                reader.chunks().try_collect::<Vec<_>>().await.is_ok()
            };
            let (_, quick, slow) =
                futures::join!(fill(&flow, chunks), read(quick, 0), read(slow, pause));
            assert_eq!((quick, slow), (true, survives));
        }
    }
}
