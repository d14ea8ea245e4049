//! Tells an HTTP/1 client that has only finished sending from one that has left.
//!
//! TCP says the same for both. Tools such as `nc` close their direction right after the request and
//! then read the response, and hyper would drop that request. So while a response is owed, the end
//! of the client's bytes is kept from hyper, until the response stands still for lack of content.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

/// For this long a long poll or an event stream outlives a client that did leave.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct HalfClose<S> {
    stream: S,
    /// A request has arrived, and hyper has not yet been given all of its response.
    is_owed: Arc<AtomicBool>,
    /// The last write is waiting for the client to read.
    is_blocked: bool,
    /// Runs from the end of the client's bytes, and anew from each write.
    timer: Option<Pin<Box<Sleep>>>,
}

impl<S> HalfClose<S> {
    pub fn new(stream: S, is_owed: Arc<AtomicBool>) -> Self {
        Self {
            stream,
            is_owed,
            is_blocked: false,
            timer: None,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for HalfClose<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        ready!(Pin::new(&mut this.stream).poll_read(context, buffer))?;
        if buffer.filled().len() > before || !(this.is_blocked || this.is_owed.load(Relaxed)) {
            return Poll::Ready(Ok(()));
        }
        let timer = (this.timer).get_or_insert_with(|| Box::pin(tokio::time::sleep(PATIENCE)));
        loop {
            ready!(timer.as_mut().poll(context));
            if !this.is_blocked {
                return Poll::Ready(Ok(()));
            }
            timer.as_mut().reset(Instant::now() + PATIENCE);
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for HalfClose<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, pieces);
        self.is_blocked = written.is_pending();
        if let (Some(timer), Poll::Ready(_)) = (&mut self.timer, &written) {
            timer.as_mut().reset(Instant::now() + PATIENCE);
            // If that was the last of the response, the next read can end the connection at once.
            context.waker().wake_by_ref();
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // TLS holds bytes of its own.
        let flushed = Pin::new(&mut self.stream).poll_flush(context);
        self.is_blocked = flushed.is_pending();
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
