//! Follows what a connection is doing, and says when its client has had enough time.
//!
//! Requests only note the time. One timer for each connection reads it now and then, so that a hit sets none.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::Instant;
use worldtree_documents::Body;

/// For the TLS handshake and the head of the first request.
const FIRST_HEAD: Duration = Duration::from_secs(20);
/// From the end of a response until the next request's head is whole; long enough for a reader's next click.
const IDLE: Duration = Duration::from_secs(60);
/// How long a client may take nothing of what waits for it. Players pause their downloads for minutes.
const UNREAD: Duration = Duration::from_secs(600);
/// Requests that one HTTP/2 connection may give up in each period. A reset frees its stream at
/// once, so without this a client could start work much faster than the limit on streams allows.
const MAX_RESETS: u32 = 1000;
const RESET_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Take no more requests, and close once all is sent.
    Close,
    Abort,
}

pub(super) struct Activity {
    has_begun: Cell<bool>,
    /// Requests whose responses have not ended.
    open: Cell<usize>,
    /// Those HTTP/2 streams among them that wait for the client's flow control. For HTTP/1, TCP keeps that time.
    blocked: Cell<usize>,
    /// When the connection opened, a response ended, or a stream was last blocked.
    changed: Cell<Instant>,
    /// When the present period began, and the resets in it.
    resets: Cell<(Instant, u32)>,
    flooded: Notify,
    /// Set when a request arrives, and cleared when its response ends. An HTTP/1 connection's stream reads it.
    pub is_owed: Arc<AtomicBool>,
}

impl Activity {
    pub fn new() -> Rc<Self> {
        let now = Instant::now();
        Rc::new(Self {
            has_begun: false.into(),
            open: 0.into(),
            blocked: 0.into(),
            changed: now.into(),
            resets: (now, 0).into(),
            flooded: Notify::new(),
            is_owed: Arc::default(),
        })
    }

    pub fn is_busy(&self) -> bool {
        self.open.get() > 0
    }

    /// `is_stream` for a request over HTTP/2.
    pub fn begin(self: &Rc<Self>, is_stream: bool) -> Exchange {
        self.has_begun.set(true);
        self.open.update(|open| open + 1);
        Exchange {
            activity: self.clone(),
            is_stream,
            is_blocked: false,
            is_finished: false,
            permit: None,
        }
    }

    /// Waits until a limit is passed. `is_closing` once the connection has been told to close.
    pub async fn overrun(&self, is_closing: bool) -> Verdict {
        loop {
            let now = Instant::now();
            // Whatever happens meanwhile starts a limit that is at least this long.
            let mut next_look = now + IDLE;
            if let Some((limit, verdict)) = self.limit(is_closing) {
                let deadline = self.changed.get() + limit;
                if deadline <= now {
                    return verdict;
                }
                next_look = next_look.min(deadline);
            }
            let flooded = tokio::time::timeout_at(next_look, self.flooded.notified());
            if flooded.await.is_ok() {
                return Verdict::Abort;
            }
        }
    }

    fn limit(&self, is_closing: bool) -> Option<(Duration, Verdict)> {
        match self.open.get() {
            _ if !self.has_begun.get() => Some((FIRST_HEAD, Verdict::Abort)),
            // The end of the last response may still be in a buffer, on its way to a slow client.
            0 if !is_closing => Some((IDLE, Verdict::Close)),
            open if open == self.blocked.get() => Some((UNREAD, Verdict::Abort)),
            _ => None,
        }
    }

    fn count_reset(&self, now: Instant) {
        let (began, count) = Some(self.resets.get())
            .filter(|(began, _)| now - *began < RESET_PERIOD)
            .unwrap_or((now, 0));
        self.resets.set((began, count + 1));
        if count >= MAX_RESETS {
            self.flooded.notify_one();
        }
    }
}

/// One request, from its head to the end of its response.
pub(super) struct Exchange {
    activity: Rc<Activity>,
    is_stream: bool,
    is_blocked: bool,
    is_finished: bool,
    pub permit: Option<OwnedSemaphorePermit>,
}

impl Exchange {
    pub fn sending(mut self, body: Body) -> Download {
        self.is_finished = http_body::Body::is_end_stream(&body);
        self.set_blocked(true);
        Download {
            body,
            exchange: self,
        }
    }

    fn set_blocked(&mut self, is_blocked: bool) {
        if !self.is_stream {
            return;
        }
        let was_blocked = std::mem::replace(&mut self.is_blocked, is_blocked);
        (self.activity.blocked).update(|n| n + usize::from(is_blocked) - usize::from(was_blocked));
        if is_blocked {
            self.activity.changed.set(Instant::now());
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.set_blocked(false);
        let now = Instant::now();
        self.activity.open.update(|open| open - 1);
        self.activity.changed.set(now);
        self.activity.is_owed.store(false, Ordering::Relaxed);
        if self.is_stream && !self.is_finished {
            self.activity.count_reset(now);
        }
    }
}

/// A response's body. An error in it closes the connection or resets the stream, so the client sees that it is cut short.
pub(super) struct Download {
    body: Body,
    exchange: Exchange,
}

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        // hyper asks for more only when the client has room for it.
        self.exchange.set_blocked(false);
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.exchange.set_blocked(true);
        let is_data = matches!(&frame, Some(Ok(frame)) if frame.is_data());
        self.exchange.is_finished = !is_data || self.body.is_end_stream();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
