//! A client's connection beneath HTTP: its place within the limit, TLS, and how it closes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::connection::Protocol;

/// How long a client may go on sending after its connection was closed, in all and without a byte.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(5);

/// The connections that the listener may hold, counted so that a crowd leaves the host its file descriptors.
#[derive(Clone)]
pub(super) struct Capacity {
    free: Arc<Semaphore>,
    /// What only connections may take.
    reserved: usize,
}

impl Capacity {
    pub fn new(connections: usize) -> Self {
        Self {
            free: Arc::new(Semaphore::new(connections)),
            reserved: connections / 4,
        }
    }

    pub async fn for_connection(&self) -> OwnedSemaphorePermit {
        let permit = self.free.clone().acquire_owned().await;
        permit.expect("the semaphore is never closed")
    }

    /// Each further request under way on an HTTP/2 connection may hold a file or a connection to
    /// an origin, and so counts as a connection. A few clients must not lock all others out that way.
    pub fn for_stream(&self) -> Option<OwnedSemaphorePermit> {
        let has_room = self.free.available_permits() > self.reserved;
        has_room.then(|| self.free.clone().try_acquire_owned().ok())?
    }
}

pub(super) type Stream = Either<Socket, Box<TlsStream<Socket>>>;

/// Shakes hands, and finds out which HTTP the client speaks.
pub(super) async fn open(
    stream: std::net::TcpStream,
    tls: Option<TlsAcceptor>,
    permit: OwnedSemaphorePermit,
) -> io::Result<(Stream, Protocol)> {
    stream.set_nodelay(true)?;
    let mut socket = Socket(Some((TcpStream::from_std(stream)?, permit)));
    let (stream, is_http2) = if let Some(tls) = tls {
        let stream = Box::pin(tls.accept(socket)).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        (Either::Right(Box::new(stream)), is_http2)
    } else {
        // With prior knowledge a client begins with a preface, whose method is reserved for it.
        let mut start = [0; 4];
        socket.stream().peek(&mut start).await?;
        (Either::Left(socket), &start == b"PRI ")
    };
    let protocol = if is_http2 {
        Protocol::Http2
    } else {
        Protocol::Http1
    };
    Ok((stream, protocol))
}

/// A stream that lingers when it is dropped.
///
/// Closing with bytes unread sends a reset, and a client that is still uploading then fails to
/// write and never reads the 413 that it was sent (RFC 9112, 9.6). So the rest is read and dropped.
pub(super) struct Socket(Option<(TcpStream, OwnedSemaphorePermit)>);

impl Socket {
    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(&mut self.0.as_mut().expect("only `drop` takes it").0)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let (Some((mut stream, permit)), Ok(runtime)) = (self.0.take(), Handle::try_current())
        else {
            return;
        };
        runtime.spawn(async move {
            linger(&mut stream).await;
            drop((stream, permit));
        });
    }
}

async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let _ = stream.shutdown().await;
    let discard = async {
        let mut scrap = Vec::with_capacity(16 << 10);
        while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, stream.read_buf(&mut scrap)).await {
            scrap.clear();
        }
    };
    let _ = timeout(LINGER, discard).await;
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write_vectored(context, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_closed_connection_is_read_for_30_seconds_unless_it_is_silent_for_5() {
        for (pause, seconds) in [(4, 30), (6, 5)] {
            let (mut client, mut server) = tokio::io::duplex(64);
            tokio::spawn(async move {
                while client.write_u8(0).await.is_ok() {
                    tokio::time::sleep(Duration::from_secs(pause)).await;
                }
            });
            let began = tokio::time::Instant::now();
            linger(&mut server).await;
            assert_eq!(began.elapsed().as_secs(), seconds);
        }
    }
}
