//! The HTTP client that a proxy needs for its origins.
//!
//! It sends a request's target and fields as they are given, follows no redirect, decodes nothing
//! and ignores `HTTP_PROXY`. Both bodies stream at once, with their trailers.

mod bodies;
mod connect;
mod error;
mod pool;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version};
use http_body::Body;
use hyper::body::Incoming;

pub use bodies::OriginBody;
use bodies::{AnyBody, Progress, Upload};
use connect::{Connector, Http1};
pub use error::OriginError;
use pool::{IDLE, JUST_USED, Lease, Pool};

/// Where an origin listens. It is parsed from a URL, whose path is ignored.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    scheme: Scheme,
    authority: Authority,
    /// What to connect to, in place of what the name resolves to.
    socket: Option<Socket>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Socket {
    Unix(PathBuf),
    /// Addresses that have been judged. Resolving the name again could give others.
    Tcp(Vec<SocketAddr>),
}

impl Origin {
    #[must_use]
    pub fn at(self, socket: Socket) -> Self {
        let socket = Some(socket);
        Self { socket, ..self }
    }

    fn is_https(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    fn uri(&self, authority: Authority, target: Option<&PathAndQuery>) -> Uri {
        let mut parts = http::uri::Parts::default();
        parts.scheme = Some(self.scheme.clone());
        parts.authority = Some(authority);
        parts.path_and_query = Some(target_or_root(target));
        Uri::from_parts(parts).expect("it has all three parts")
    }
}

impl FromStr for Origin {
    type Err = OriginError;

    fn from_str(text: &str) -> Result<Self, OriginError> {
        // `Url` brings an international name into the form that DNS and TLS know.
        let plain = url::Url::parse(text).map(|url| url.origin().ascii_serialization());
        let uri = plain.ok().and_then(|plain| plain.parse::<Uri>().ok());
        let parts = uri.unwrap_or_default().into_parts();
        match (parts.scheme, parts.authority) {
            (Some(scheme), Some(authority)) if [Scheme::HTTP, Scheme::HTTPS].contains(&scheme) => {
                Ok(Self {
                    scheme,
                    authority,
                    socket: None,
                })
            }
            _ => Err(OriginError::Url(text.into())),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", self.scheme, self.authority)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// How long the origin may be silent: while it takes the upload, before the response's head, and within its body.
    ///
    /// gRPC calls, tunnels and the bodies of event streams have no such limit. Silence is normal
    /// there, and they end when their client leaves.
    pub timeout: Duration,
    /// For the name, TCP and TLS together.
    pub connect_timeout: Duration,
    pub connection: Connection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connection {
    Shared,
    /// For a request whose credentials sign in a whole connection. It holds the client's own address and port.
    ///
    /// NTLM takes two requests on one connection: the first gets a 401 with a challenge, and the
    /// second answers it. After that the origin takes every request on the connection for this
    /// user's. So it is closed then, and the user signs in anew for each request. Keeping it for
    /// the same client would not do, since a proxy in front of this server sends many users'
    /// requests over one connection.
    Own(Option<SocketAddr>),
}

/// Sends requests to origins, from any runtime of the process. Clones share their connections.
#[derive(Clone, Default)]
pub struct Origins {
    pool: Arc<Pool>,
    connector: Arc<Connector>,
}

impl Origins {
    /// Sends `request` and returns as soon as the head of the response is there.
    ///
    /// `Connection`, `Content-Length` and `Transfer-Encoding` are set here, the last two from the
    /// body's size hint. Without a `Host`, the origin's own name is sent.
    ///
    /// If the request has `Upgrade`, its body is held back. After a 101 it goes to the origin raw,
    /// and the response's body is what the origin sends.
    pub async fn send<B>(
        &self,
        origin: &Origin,
        request: Request<B>,
        options: Options,
    ) -> Result<Response<OriginBody>, OriginError>
    where
        B: Body<Data = Bytes, Error = io::Error> + Send + 'static,
    {
        let (mut head, body) = request.into_parts();
        let body: AnyBody = Box::pin(body);
        for name in [CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, EXPECT] {
            head.headers.remove(name);
        }
        head.extensions.clear();
        if is_grpc(&head.headers) {
            Box::pin(self.call(origin, head, body, options)).await
        } else {
            self.exchange(origin, head, body, options).await
        }
    }

    /// One request over HTTP/1.1.
    async fn exchange(
        &self,
        origin: &Origin,
        mut head: Parts,
        body: AnyBody,
        options: Options,
    ) -> Result<Response<OriginBody>, OriginError> {
        let progress = Progress::new();
        let (upload, held_back) = if head.headers.contains_key(UPGRADE) {
            (Upload::EMPTY, Some(body))
        } else if body.is_end_stream() || body.size_hint().exact() == Some(0) {
            (Upload::EMPTY, None)
        } else {
            (Upload::new(body, progress.clone()), None)
        };
        write_for_http1(&mut head, origin, upload.size_hint().exact());
        let request = Request::from_parts(head, upload);
        let (mut response, connection) = self
            .deliver(origin, request, options, &progress)
            .await
            .map_err(|error| progress.explain(error))?;

        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let upload = held_back.ok_or(OriginError::UnaskedUpgrade)?;
            let upgraded = hyper::upgrade::on(&mut response).await;
            let upgraded = upgraded.map_err(|error| OriginError::of(&error))?;
            return Ok(response.map(|_| OriginBody::tunnel(upgraded, upload)));
        }
        let lease = match options.connection {
            Connection::Shared => Lease::shared(&self.pool, origin, connection),
            Connection::Own(Some(client)) if response.status() == StatusCode::UNAUTHORIZED => {
                Lease::signing_in(&self.pool, origin, client, connection)
            }
            Connection::Own(_) => Lease::Own {
                _connection: connection,
            },
        };
        let is_events = media_type(response.headers()).eq_ignore_ascii_case(b"text/event-stream");
        let limit = (!is_events).then_some(options.timeout);
        Ok(response.map(|body| OriginBody::message(body, lease, limit, progress)))
    }

    /// Sends on a kept connection if there is one, and on a new one if that fails and it is safe to.
    ///
    /// An origin may close an idle connection just as a request leaves on it, and then nobody can
    /// tell whether the request arrived. One that is idempotent and has no body is sent again
    /// (RFC 9110, 9.2.2). Any other avoids the race: it takes only a connection that was just used.
    async fn deliver(
        &self,
        origin: &Origin,
        mut request: Request<Upload>,
        options: Options,
        progress: &Progress,
    ) -> Result<(Response<Incoming>, Http1), OriginError> {
        let is_repeatable = request.method().is_idempotent() && request.body().is_end_stream();
        let mut kept = match options.connection {
            Connection::Shared if is_repeatable => self.pool.take(origin, IDLE),
            Connection::Shared => self.pool.take(origin, JUST_USED),
            Connection::Own(client) => client.and_then(|it| self.pool.resume_sign_in(origin, it)),
        };
        loop {
            let (mut connection, is_reused) = match kept.take() {
                Some(connection) => (connection, true),
                None => {
                    // Boxed, since a handshake's state would make every request's future large.
                    let connecting = self.connector.http1(origin, options.connect_timeout);
                    (Box::pin(connecting).await?, false)
                }
            };
            let copy = (is_reused && is_repeatable).then(|| without_body(&request));
            let sent = async {
                // If it has closed, sending says so and hands the request back.
                let _ = connection.sender.ready().await;
                connection.sender.try_send_request(request).await
            };
            let mut failure = tokio::select! {
                biased;
                sent = sent => match sent {
                    Ok(response) => return Ok((response, connection)),
                    Err(failure) => failure,
                },
                () = progress.silence(options.timeout) => {
                    return Err(OriginError::Timeout(options.timeout));
                }
            };
            let error = OriginError::of(failure.error());
            let may_repeat = is_reused && matches!(error, OriginError::Closed(_));
            let again = failure.take_message().or(copy).filter(|_| may_repeat);
            request = again.ok_or(error)?;
        }
    }

    /// One gRPC call, over HTTP/2.
    async fn call(
        &self,
        origin: &Origin,
        mut head: Parts,
        body: AnyBody,
        options: Options,
    ) -> Result<Response<OriginBody>, OriginError> {
        let authority = match head.headers.remove(HOST) {
            Some(host) => Authority::try_from(host.as_bytes()).map_err(|_| OriginError::Host)?,
            None => origin.authority.clone(),
        };
        head.uri = origin.uri(authority, head.uri.path_and_query());
        head.version = Version::HTTP_2;
        // gRPC servers take its absence for a proxy that would lose the call's status.
        head.headers
            .insert(TE, HeaderValue::from_static("trailers"));
        let progress = Progress::new();
        let mut request = Request::from_parts(head, Upload::new(body, progress.clone()));
        let is_shared = options.connection == Connection::Shared;
        let mut kept = is_shared.then(|| self.pool.share(origin)).flatten();
        loop {
            let (connection, is_reused) = match kept.take() {
                Some(connection) => (connection, true),
                None => (
                    Arc::new(
                        self.connector
                            .http2(origin, options.connect_timeout)
                            .await?,
                    ),
                    false,
                ),
            };
            if is_shared && !is_reused {
                self.pool.add(origin, connection.clone());
            }
            let mut sender = (*connection).clone();
            match sender.try_send_request(request).await {
                Ok(response) => {
                    let lease = Lease::Stream {
                        _connection: connection,
                    };
                    return Ok(
                        response.map(|body| OriginBody::message(body, lease, None, progress))
                    );
                }
                Err(mut failure) => {
                    let unsent = failure.take_message().filter(|_| is_reused);
                    let error = || progress.explain(OriginError::of(failure.error()));
                    request = unsent.ok_or_else(error)?;
                }
            }
        }
    }
}

/// Gives a request the target and the fields that belong to its hop. `length` is that of its body.
fn write_for_http1(head: &mut Parts, origin: &Origin, length: Option<u64>) {
    head.uri = target_or_root(head.uri.path_and_query()).into();
    head.version = Version::HTTP_11;
    let fields = &mut head.headers;
    fields.entry(HOST).or_insert_with(|| {
        HeaderValue::from_str(origin.authority.as_str()).expect("an authority is visible ASCII")
    });
    match length {
        Some(0) if head.method.is_safe() => None,
        Some(length) => fields.insert(CONTENT_LENGTH, length.into()),
        None => fields.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
    };
    // Some WebSocket servers compare `Connection` with this one word.
    if fields.contains_key(UPGRADE) {
        fields.remove(TE);
        fields.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    } else if fields.contains_key(TE) {
        fields.insert(CONNECTION, HeaderValue::from_static("TE"));
    }
}

fn target_or_root(target: Option<&PathAndQuery>) -> PathAndQuery {
    (target.cloned()).unwrap_or_else(|| PathAndQuery::from_static("/"))
}

fn without_body(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(Upload::EMPTY);
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    copy
}

/// `Content-Type` without its parameters.
fn media_type(fields: &HeaderMap) -> &[u8] {
    let value = fields.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let mut parts = value.unwrap_or_default().split(|byte| *byte == b';');
    parts.next().unwrap_or_default().trim_ascii()
}

/// Whether these are the fields of a gRPC call. gRPC-Web is not one: it is made for HTTP/1.1.
pub fn is_grpc(fields: &HeaderMap) -> bool {
    let mut parts = media_type(fields).split(|byte| *byte == b'+');
    (parts.next()).is_some_and(|name| name.eq_ignore_ascii_case(b"application/grpc"))
}
