//! Opens a connection to an origin: TCP, then TLS if its URL says so, then HTTP.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::Uri;
use hyper::client::conn::{http1, http2};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use tower_service::Service;

use super::bodies::Upload;
use super::error::root_cause;
use super::{Origin, OriginError, Socket};

/// Event streams and tunnels may be silent for ever, so only TCP's probes find an origin that has vanished.
const PROBE_AFTER: Duration = Duration::from_secs(60);
pub(super) const MAX_FIELDS: usize = 1000;
pub(super) const MAX_HEAD: usize = 128 << 10;
/// What one connection may hold of a body, each way.
const BUFFER: usize = 256 << 10;
/// hyper doubles its buffer whenever a read fills it, and each piece of a body keeps its buffer
/// alive. Just short of 32 KiB, the buffer stays at that size unless a head needs more.
const MAX_READ: u64 = (32 << 10) - 1;

/// A connection for one request at a time. Dropping it closes it, even in the middle of an upload.
pub(super) struct Http1 {
    pub sender: http1::SendRequest<Upload>,
    _driver: JoinSet<hyper::Result<()>>,
}

pub(super) type Http2 = http2::SendRequest<Upload>;

#[derive(Default)]
pub(super) struct Connector {
    /// In place of the system's certificates.
    pub tls: Option<ClientConfig>,
}

impl Connector {
    pub async fn http1(&self, origin: &Origin, timeout: Duration) -> Result<Http1, OriginError> {
        let stream = self.open(origin, b"http/1.1", timeout).await?;
        let (sender, connection) = http1::Builder::new()
            .max_headers(MAX_FIELDS)
            .max_header_size(MAX_HEAD)
            .max_buf_size(BUFFER)
            // RFC 9112, 5.1 and 5.2: a proxy may mend both, and passes neither on.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(stream)
            .await
            .map_err(|error| OriginError::of(&error))?;
        let mut driver = JoinSet::new();
        driver.spawn(connection.with_upgrades());
        Ok(Http1 {
            sender,
            _driver: driver,
        })
    }

    /// By prior knowledge, or by ALPN. The connection ends with its last sender and stream.
    pub async fn http2(&self, origin: &Origin, timeout: Duration) -> Result<Http2, OriginError> {
        let stream = self.open(origin, b"h2", timeout).await?;
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(MAX_HEAD as u32)
            .initial_stream_window_size(BUFFER as u32)
            // Room for every stream's window, so that calls whose clients do not read hold up no other.
            .initial_connection_window_size((BUFFER * super::pool::MAX_STREAMS) as u32)
            .handshake(stream)
            .await
            .map_err(|error| OriginError::of(&error))?;
        tokio::spawn(connection);
        Ok(sender)
    }

    async fn open(
        &self,
        origin: &Origin,
        protocol: &[u8],
        timeout: Duration,
    ) -> Result<TokioIo<impl AsyncRead + AsyncWrite + Send + Unpin + use<>>, OriginError> {
        let opened = async {
            let socket = socket(origin).await?;
            Ok(TokioIo::new(if origin.is_https() {
                Either::Right(self.secure(origin, socket, protocol).await?)
            } else {
                Either::Left(socket)
            }))
        };
        let late = |_| OriginError::Connect(format!("no answer within {timeout:?}"));
        tokio::time::timeout(timeout, opened).await.map_err(late)?
    }

    async fn secure(
        &self,
        origin: &Origin,
        socket: Patient,
        protocol: &[u8],
    ) -> Result<tokio_rustls::client::TlsStream<Patient>, OriginError> {
        let failed = |error: &dyn std::error::Error| OriginError::Tls(error.to_string());
        let mut config = match &self.tls {
            Some(config) => config.clone(),
            None => crate::tls::verifying().map_err(|error| failed(&error))?,
        };
        config.alpn_protocols = vec![protocol.into()];
        let name = origin.authority.host().trim_matches(['[', ']']).to_owned();
        let name = ServerName::try_from(name).map_err(|error| failed(&error))?;
        let stream = TlsConnector::from(Arc::new(config))
            .connect(name, socket)
            .await
            .map_err(|error| failed(&error))?;
        if protocol == b"h2" && stream.get_ref().1.alpn_protocol() != Some(protocol) {
            return Err(OriginError::NoHttp2);
        }
        Ok(stream)
    }
}

async fn socket(origin: &Origin) -> Result<Patient, OriginError> {
    let stream = match &origin.socket {
        None => Either::Left(tcp(HttpConnector::new(), origin).await?),
        Some(Socket::Tcp(addresses)) => {
            let connector = HttpConnector::new_with_resolver(Resolved(addresses.clone()));
            Either::Left(tcp(connector, origin).await?)
        }
        Some(Socket::Unix(path)) => {
            let connected = UnixStream::connect(path).await;
            Either::Right(connected.map_err(|error| OriginError::Connect(error.to_string()))?)
        }
    };
    Ok(Patient {
        stream,
        is_read_out: false,
    })
}

/// Resolves the name anew, and races its IPv6 and IPv4 addresses.
async fn tcp<R>(mut connector: HttpConnector<R>, origin: &Origin) -> Result<TcpStream, OriginError>
where
    HttpConnector<R>:
        Service<Uri, Response = TokioIo<TcpStream>, Error: std::error::Error + 'static>,
{
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_keepalive(Some(PROBE_AFTER));
    let stream = connector.call(origin.uri(origin.authority.clone(), None));
    let stream = stream
        .await
        .map_err(|error| OriginError::Connect(root_cause(&error)))?;
    Ok(stream.into_inner())
}

/// Gives every name the same addresses.
#[derive(Clone)]
struct Resolved(Vec<SocketAddr>);

impl Service<Name> for Resolved {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = std::future::Ready<io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Name) -> Self::Future {
        std::future::ready(Ok(self.0.clone().into_iter()))
    }
}

/// A stream whose writes do not fail while there may be something left to read.
///
/// An origin may refuse an upload with a 413 and close. The next write then fails, and hyper would
/// give up with the answer still unread. So what is written after a reset is dropped, and it is
/// the reading that tells how the exchange ended.
struct Patient {
    stream: Either<TcpStream, UnixStream>,
    is_read_out: bool,
}

impl AsyncRead for Patient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        let read =
            ready!(Pin::new(&mut (&mut self.stream).take(MAX_READ)).poll_read(context, buffer));
        self.is_read_out |= room > 0 && buffer.remaining() == room;
        Poll::Ready(read)
    }
}

impl AsyncWrite for Patient {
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
        use io::ErrorKind::{BrokenPipe, ConnectionReset};
        Poll::Ready(
            match ready!(Pin::new(&mut self.stream).poll_write_vectored(context, pieces)) {
                Err(error)
                    if !self.is_read_out
                        && matches!(error.kind(), BrokenPipe | ConnectionReset) =>
                {
                    Ok(pieces.iter().map(|piece| piece.len()).sum())
                }
                written => written,
            },
        )
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
