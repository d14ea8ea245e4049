//! The exchanges of health checks. Callers set their own timeouts.
//!
//! Each has a connection of its own. A kept one may be closed just as it is used, and still answers
//! when its server takes no new clients.

use std::error::Error;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{
    ACCEPT, AUTHORIZATION, CONNECTION, CONTENT_TYPE, HOST, LOCATION, TE, USER_AGENT,
};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use url::{Host, Position, Url};
use worldtree_topology::Outbound;

use crate::dialer::MAX_REDIRECTS;
use crate::guard::{Refusal, judge_host};
use crate::{DialError, resolve, tls};

/// A body this short is read, so that the server does not log a broken connection.
const MAX_BODY_BYTES: usize = 16 << 10;
const AGENT: &str = concat!("worldtree/", env!("CARGO_PKG_VERSION"));

/// Where a check may go, and how it speaks TLS.
#[derive(Clone, Copy)]
pub struct Prober<'a> {
    /// Without it anything may be contacted, as on the service's own machine.
    pub guard: Option<&'a Outbound>,
    pub skips_verification: bool,
    /// For the handshake, in place of the host's own name.
    pub server_name: Option<&'a str>,
}

#[derive(Default)]
pub struct HttpRequest {
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub follows_redirects: bool,
}

fn failed(error: impl Error + 'static) -> DialError {
    DialError::caused_by(&error)
}

/// An `http` or `https` URL.
pub fn parse_url(text: &str) -> Result<Url, Refusal> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or(Refusal::NotHttp)
}

impl Prober<'_> {
    /// Connects to a name or an address; an IPv6 address may be in brackets.
    pub async fn connect(self, host: &str, port: u16) -> Result<TcpStream, DialError> {
        let host = host
            .parse()
            .map(Host::Ipv6)
            .or_else(|_| Host::parse(host))
            .map_err(failed)?;
        if let Some(outbound) = self.guard {
            judge_host(outbound, &host, port)?;
        }
        let connected = match (host, self.guard) {
            (Host::Ipv4(ip), _) => TcpStream::connect((ip, port)).await,
            (Host::Ipv6(ip), _) => TcpStream::connect((ip, port)).await,
            (Host::Domain(name), None) => TcpStream::connect((name, port)).await,
            (Host::Domain(name), Some(outbound)) => {
                TcpStream::connect(&*resolve(outbound, &name, port).await?).await
            }
        };
        connected.map_err(failed)
    }

    /// The status of the last answer.
    pub async fn http(mut self, url: &str, mut request: HttpRequest) -> Result<u16, DialError> {
        let mut url = parse_url(url)?;
        for _ in 0..=MAX_REDIRECTS {
            let answer = self.exchange(&url, &request).await?;
            let status = answer.status().as_u16();
            let redirects = request.follows_redirects && matches!(status, 301..=303 | 307 | 308);
            let Some(location) = answer.headers().get(LOCATION).filter(|_| redirects) else {
                return Ok(status);
            };
            let next = url.join(&String::from_utf8_lossy(location.as_bytes()));
            let next = parse_url(next.map_err(|_| Refusal::NotHttp)?.as_str())?;
            // Headers may hold secrets, and only the check's own server was meant to get more than a GET.
            let is_elsewhere = next.origin() != url.origin();
            if is_elsewhere {
                (request.headers, self.server_name) = Default::default();
            }
            if (is_elsewhere || status < 307) && request.method != Method::HEAD {
                (request.method, request.body) = Default::default();
            }
            url = next;
        }
        Err(DialError::Redirects)
    }

    async fn exchange(self, url: &Url, wanted: &HttpRequest) -> Result<Response<()>, DialError> {
        let stream = self.open(url, b"http/1.1").await?;
        let (mut sender, connection) = http1::handshake(stream).await.map_err(failed)?;
        let mut driver = JoinSet::new();
        driver.spawn(connection);
        let mut request = Request::builder()
            .method(wanted.method.clone())
            .uri(&url[Position::BeforePath..Position::AfterQuery])
            .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
            .header(USER_AGENT, AGENT)
            .header(ACCEPT, "*/*")
            .header(CONNECTION, "close");
        if !url.username().is_empty() {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let pair = Vec::from_iter(percent_encoding::percent_decode_str(&pair));
            request = request.header(
                AUTHORIZATION,
                format!("Basic {}", BASE64_STANDARD.encode(pair)),
            );
        }
        let mut request = request
            .body(Full::new(wanted.body.clone()))
            .map_err(failed)?;
        request.headers_mut().extend(wanted.headers.clone());
        let (head, body) = sender
            .send_request(request)
            .await
            .map_err(failed)?
            .into_parts();
        drop(Limited::new(body, MAX_BODY_BYTES).collect().await);
        Ok(Response::from_parts(head, ()))
    }

    /// Calls `grpc.health.v1.Health/Check` at an `http` or `https` URL. An error unless it says `SERVING`.
    pub async fn grpc(self, url: &str, service: &str) -> Result<(), DialError> {
        let url = parse_url(url)?;
        let stream = self.open(&url, b"h2").await?;
        let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream)
            .await
            .map_err(failed)?;
        let mut driver = JoinSet::new();
        driver.spawn(connection);
        let request = Request::post(format!(
            "{}/grpc.health.v1.Health/Check",
            url.origin().ascii_serialization()
        ))
        .header(CONTENT_TYPE, "application/grpc")
        .header(TE, "trailers")
        .header(USER_AGENT, AGENT)
        .body(Full::new(health_request(service)));
        let answer = sender.send_request(request.map_err(failed)?).await;
        let (head, body) = answer.map_err(failed)?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await;
        let body = body.map_err(|error| DialError::caused_by(&*error))?;
        let status = body.trailers().unwrap_or(&head.headers).get("grpc-status");
        let complaint = match status
            .map(HeaderValue::to_str)
            .and_then(|code| code.ok()?.parse::<u8>().ok())
        {
            // After the frame's five bytes, field 1 with the value 1.
            Some(0) if body.to_bytes().get(5..7) == Some(&[8, 1]) => return Ok(()),
            Some(0) => "it is not serving".to_owned(),
            Some(code) => format!("gRPC status {code}"),
            None => format!("status {}, and no gRPC", head.status.as_u16()),
        };
        Err(DialError::Failed(complaint))
    }

    async fn open(
        self,
        url: &Url,
        protocol: &[u8],
    ) -> Result<TokioIo<impl AsyncRead + AsyncWrite + Send + Unpin + use<>>, DialError> {
        let (host, port) =
            (url.host_str().zip(url.port_or_known_default())).ok_or(Refusal::NotHttp)?;
        let stream = self.connect(host, port).await?;
        if url.scheme() == "http" {
            return Ok(TokioIo::new(Either::Left(stream)));
        }
        let config = if self.skips_verification {
            tls::trusting_anyone()
        } else {
            tls::verifying()
        };
        let mut config = config.map_err(failed)?;
        config.alpn_protocols = vec![protocol.into()];
        let name = self.server_name.unwrap_or(host.trim_matches(['[', ']']));
        let name = ServerName::try_from(name.to_owned()).map_err(failed)?;
        let secured = TlsConnector::from(Arc::new(config))
            .connect(name, stream)
            .await;
        Ok(TokioIo::new(Either::Right(secured.map_err(failed)?)))
    }
}

/// One gRPC frame, with a message whose field 1 is the service.
fn health_request(service: &str) -> Bytes {
    let (mut message, mut length) = (vec![0x0a], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.as_bytes());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message]
        .concat()
        .into()
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use hyper::server::conn::http2::Builder;
    use hyper::service::service_fn;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn the_reply_to_a_grpc_check_may_have_16_kib() {
        for (bytes, passes) in [(16 << 10, true), ((16 << 10) + 1, false)] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}", listener.local_addr().unwrap());
            let serving = service_fn(move |_| async move {
                let mut body = vec![0, 0, 0, 0, 2, 8, 1];
                body.resize(bytes, 0);
                let reply = Response::builder().header("grpc-status", "0");
                Ok::<_, Infallible>(reply.body(Full::new(Bytes::from(body))).unwrap())
            });
            tokio::spawn(async move {
                let stream = TokioIo::new(listener.accept().await.unwrap().0);
                let served = Builder::new(TokioExecutor::new()).serve_connection(stream, serving);
                drop(served.await);
            });
            let prober = Prober {
                guard: None,
                skips_verification: false,
                server_name: None,
            };
            assert_eq!(prober.grpc(&url, "").await.is_ok(), passes);
        }
    }
}
