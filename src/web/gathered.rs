//! Sends what an HTTP/2 connection writes in one turn together.
//!
//! h2 flushes after each frame of a body. Small responses to the streams of one connection would each cost a TLS record
//! and a system call.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

/// A whole TLS record. The frames of a large body are as long, and pass without a copy.
const BYTES: usize = 16 << 10;

/// A stream that ignores flushes. Its clones are the same stream.
pub(super) struct Gathered<S>(Rc<RefCell<BufWriter<S>>>);

impl<S> Clone for Gathered<S> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

impl<S: AsyncWrite + Unpin> Gathered<S> {
    pub fn new(stream: S) -> Self {
        let buffered = BufWriter::with_capacity(BYTES, stream);
        Self(Rc::new(RefCell::new(buffered)))
    }

    fn with<T>(&self, act: impl FnOnce(Pin<&mut BufWriter<S>>) -> T) -> T {
        act(Pin::new(&mut *self.0.borrow_mut()))
    }

    /// Runs `connection`, which writes to a clone, and flushes whenever that waits or ends.
    pub async fn flushing<C: Future>(self, connection: C) -> io::Result<C::Output> {
        let mut connection = pin!(connection);
        let flush = |context: &mut Context<'_>| self.with(|stream| stream.poll_flush(context));
        let turn = |context: &mut Context<'_>| match connection.as_mut().poll(context) {
            Poll::Ready(ended) => Poll::Ready(Ok(ended)),
            Poll::Pending => match flush(context) {
                Poll::Ready(Err(error)) => Poll::Ready(Err(error)),
                _ => Poll::Pending,
            },
        };
        let ended = poll_fn(turn).await?;
        poll_fn(flush).await.map(|()| ended)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Gathered<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_read(context, buffer))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Gathered<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write_vectored(context, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_shutdown(context))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn writes_leave_when_the_connection_waits_and_when_it_ends() {
        let (mut client, server) = tokio::io::duplex(4);
        let (gathered, mut heard) = (Gathered::new(server), String::new());
        let mut stream = gathered.clone();
        for piece in ["one", "two"] {
            stream.write_all(piece.as_bytes()).await.unwrap();
            stream.flush().await.unwrap();
        }
        assert!(client.read_u8().now_or_never().is_none());

        let connection = gathered.flushing(async move {
            assert_eq!(stream.read_u8().await.unwrap(), b'o');
            stream.write_all(b"three").await.unwrap();
        });
        let answering = async {
            let mut first = [0; 6];
            client.read_exact(&mut first).await.unwrap();
            assert_eq!(&first, b"onetwo");
            client.write_u8(b'o').await.unwrap();
            client.read_to_string(&mut heard).await.unwrap();
        };
        tokio::join!(connection, answering).0.unwrap();
        assert_eq!(heard, "three");
    }
}
