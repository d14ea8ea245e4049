//! The bodies that go to an origin and come from it, and how long the origin may stall them.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncWriteExt, ReadHalf};
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep};

use super::OriginError;
use super::error::root_cause;
use super::pool::Lease;

/// The most that is read from a tunnel at once.
const TUNNEL_READ: usize = 16 << 10;

pub(super) type AnyBody = Pin<Box<dyn Body<Data = Bytes, Error = io::Error> + Send>>;

/// Whose turn it is in an exchange. Only the time in which it is the origin's counts as its silence.
pub(super) enum Turn {
    /// It has had the last piece of the request since then.
    Origin(Instant),
    Client,
    BrokenOff(String),
}

/// Shared by an upload and whoever waits for its response.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<Turn>>);

impl Progress {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Turn::Origin(Instant::now()))))
    }

    /// The earliest time at which the origin can have been silent for `limit`, counted from `since` at most.
    fn deadline(&self, since: Instant, limit: Duration) -> Instant {
        match *self.0.lock() {
            Turn::Origin(began) => began.max(since) + limit,
            Turn::Client | Turn::BrokenOff(_) => Instant::now() + limit,
        }
    }

    /// Ends when the origin has been silent for `limit`.
    pub async fn silence(&self, limit: Duration) {
        let since = Instant::now();
        while let deadline = self.deadline(since, limit)
            && deadline > Instant::now()
        {
            tokio::time::sleep_until(deadline).await;
        }
    }

    /// Blames the client if the exchange failed because its body did.
    pub fn explain(&self, error: OriginError) -> OriginError {
        match &*self.0.lock() {
            Turn::BrokenOff(cause) => OriginError::Upload(cause.clone()),
            _ => error,
        }
    }
}

/// A request's body, which tells how far it has come.
pub(super) struct Upload(Option<(AnyBody, Progress)>);

impl Upload {
    pub const EMPTY: Self = Self(None);

    pub fn new(body: AnyBody, progress: Progress) -> Self {
        Self(Some((body, progress)))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Some((body, progress)) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let polled = body.as_mut().poll_frame(context);
        *progress.0.lock() = match &polled {
            Poll::Pending => Turn::Client,
            Poll::Ready(Some(Err(error))) => Turn::BrokenOff(root_cause(error)),
            Poll::Ready(_) => Turn::Origin(Instant::now()),
        };
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        (self.0.as_ref()).map_or(SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}

/// A response's body, or after a 101 all that the origin sends. Dropping it before its end closes the connection.
pub struct OriginBody(Source);

enum Source {
    Message {
        body: Incoming,
        lease: Option<Lease>,
        stall: Option<Stall>,
    },
    Tunnel {
        reader: ReadHalf<TokioIo<Upgraded>>,
        buffer: BytesMut,
        writer: JoinSet<io::Result<()>>,
    },
}

/// Times the waits for the next piece of a body. A reader that is slow to ask for it is not the origin's fault.
struct Stall {
    limit: Duration,
    progress: Progress,
    since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Stall {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<io::Error> {
        let since = *self.since.get_or_insert_with(Instant::now);
        let timer = (self.timer).get_or_insert_with(|| Box::pin(tokio::time::sleep(self.limit)));
        loop {
            ready!(timer.as_mut().poll(context));
            let deadline = self.progress.deadline(since, self.limit);
            if deadline <= Instant::now() {
                let error = OriginError::Timeout(self.limit);
                return Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, error));
            }
            timer.as_mut().reset(deadline);
        }
    }
}

impl OriginBody {
    pub(super) fn message(
        body: Incoming,
        lease: Lease,
        limit: Option<Duration>,
        progress: Progress,
    ) -> Self {
        let mut lease = Some(lease);
        if let Some(lease) = lease.take_if(|_| body.is_end_stream()) {
            lease.finish();
        }
        let stall = limit.map(|limit| Stall {
            limit,
            progress,
            since: None,
            timer: None,
        });
        Self(Source::Message { body, lease, stall })
    }

    /// Sends `upload` to the origin as it is, and passes its end on.
    pub(super) fn tunnel(connection: Upgraded, mut upload: AnyBody) -> Self {
        let (reader, mut socket) = tokio::io::split(TokioIo::new(connection));
        let mut writer = JoinSet::new();
        writer.spawn(async move {
            while let Some(Ok(frame)) = upload.frame().await {
                socket
                    .write_all(&frame.into_data().unwrap_or_default())
                    .await?;
                socket.flush().await?;
            }
            socket.shutdown().await
        });
        Self(Source::Tunnel {
            reader,
            buffer: BytesMut::new(),
            writer,
        })
    }
}

impl Body for OriginBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match &mut self.0 {
            Source::Message { body, lease, stall } => {
                let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(context) else {
                    return (stall.as_mut())
                        .map_or(Poll::Pending, |stall| stall.poll(context))
                        .map(|error| Some(Err(error)));
                };
                if let Some(stall) = stall {
                    stall.since = None;
                }
                // A reader that knows the length, or has the trailers, does not ask again.
                let is_whole = frame.as_ref().is_none_or(|frame| {
                    (frame.as_ref()).is_ok_and(|frame| frame.is_trailers() || body.is_end_stream())
                });
                if let Some(lease) = lease.take_if(|_| is_whole) {
                    lease.finish();
                }
                let failed = |error| io::Error::other(OriginError::of(&error));
                Poll::Ready(frame.map(|frame| frame.map_err(failed)))
            }
            Source::Tunnel {
                reader,
                buffer,
                writer,
            } => {
                if buffer.capacity() < TUNNEL_READ / 4 {
                    buffer.reserve(TUNNEL_READ);
                }
                let read = tokio_util::io::poll_read_buf(Pin::new(reader), context, buffer);
                if ready!(read)? == 0 {
                    // The origin has closed only its own direction, and may still be reading.
                    writer.detach_all();
                    return Poll::Ready(None);
                }
                Poll::Ready(Some(Ok(Frame::data(buffer.split().freeze()))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.0, Source::Message { body, .. } if body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Message { body, .. } => body.size_hint(),
            Source::Tunnel { .. } => SizeHint::new(),
        }
    }
}

impl std::fmt::Debug for OriginBody {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("OriginBody").finish_non_exhaustive()
    }
}
