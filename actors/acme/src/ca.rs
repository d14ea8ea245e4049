//! HTTP to a CA: the transport under instant-acme, its errors, and renewal information (RFC 9773).

use std::error::Error;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::future::BoxFuture;
use http::header::RETRY_AFTER;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use instant_acme::{Account, BodyWrapper, BytesResponse, HttpClient, Key, Problem};
use reqwest::Client;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use worldtree_mesh::WallTime;
use worldtree_topology::{AcmeSettings, yaml};

use crate::certificate::{Certificate, Secret, provider};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// Why there is no certificate.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Failure {
    pub message: String,
    /// The CA has judged the request, and may count it against a limit.
    pub is_refusal: bool,
    pub retry_after: Option<Duration>,
}

impl Failure {
    pub fn refused(message: impl Display) -> Self {
        Self {
            is_refusal: true,
            ..Self::unavailable(message)
        }
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            is_refusal: false,
            retry_after: None,
        }
    }

    fn in_transport(error: &dyn Error) -> Self {
        let cause = std::iter::successors(Some(error), |it| (*it).source()).last();
        Self::unavailable(format!("no reply from the CA: {}", cause.unwrap_or(error)))
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::in_transport(&error)
    }
}

impl From<instant_acme::Error> for Failure {
    fn from(error: instant_acme::Error) -> Self {
        match error {
            instant_acme::Error::Api(problem) => Self {
                is_refusal: is_verdict(&problem),
                ..Self::refused(format!("the CA answered: {}", describe(&problem)))
            },
            instant_acme::Error::Other(other) => {
                (other.downcast()).map_or_else(Self::refused, |own| *own)
            }
            other => Self::refused(other),
        }
    }
}

fn kind(problem: &Problem) -> &str {
    let urn = problem.r#type.as_deref().unwrap_or_default();
    urn.rsplit(':').next().unwrap_or_default()
}

/// A CA may refuse any nonce, which says nothing about the request.
pub(crate) fn is_verdict(problem: &Problem) -> bool {
    kind(problem) != "badNonce"
}

/// On one line, since a line break would forge an entry in the log.
pub(crate) fn describe(problem: &Problem) -> String {
    let detail = problem.detail.as_deref().unwrap_or_default();
    let parts = problem.subproblems.iter().map(|part| format!("; {part}"));
    let text = format!("{detail} ({}){}", kind(problem), String::from_iter(parts));
    text.replace(char::is_control, " ")
}

fn retry_after<B>(reply: &Response<B>) -> Option<Duration> {
    let text = reply.headers().get(RETRY_AFTER)?.to_str().ok()?;
    text.parse().ok().map(Duration::from_secs).or_else(|| {
        let time = httpdate::parse_http_date(text).ok()?;
        time.duration_since(SystemTime::now()).ok()
    })
}

fn success(reply: Response<Bytes>) -> Result<Response<Bytes>, Failure> {
    let status = reply.status();
    if status.is_success() {
        return Ok(reply);
    }
    let problem = serde_json::from_slice(reply.body());
    let reason = problem.map_or_else(|_| status.to_string(), |it| describe(&it));
    Err(Failure {
        message: format!("the CA answered: {reason}"),
        is_refusal: !status.is_server_error(),
        retry_after: retry_after(&reply),
    })
}

/// When the CA wants a certificate renewed, and how soon it wants to be asked again.
pub(crate) struct Advice {
    pub start: WallTime,
    pub end: WallTime,
    pub again: Option<Duration>,
}

#[derive(Clone)]
pub(crate) struct Ca {
    http: Client,
    directory: String,
}

impl HttpClient for Ca {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let ca = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let request = (ca.http.request(head.method, head.uri.to_string()))
                .headers(head.headers)
                .body(body.to_bytes());
            // instant-acme repeats a request whose nonce got a 400. Of other errors it would lose `Retry-After`.
            let reply = send(request).await.and_then(|reply| match reply.status() {
                StatusCode::BAD_REQUEST => Ok(reply),
                _ => success(reply),
            });
            let reply = reply.map_err(|failure| instant_acme::Error::Other(failure.into()))?;
            Ok(reply.map(Full::new).into())
        })
    }
}

impl Ca {
    pub async fn new(settings: &AcmeSettings, base: &Path) -> Result<Self, Failure> {
        let roots = settings.ca.as_ref().map(|path| base.join(path));
        let http = tokio::task::spawn_blocking(|| client(roots)).await;
        Ok(Self {
            http: http.map_err(Failure::unavailable)??,
            directory: settings.directory.clone(),
        })
    }

    /// Finds the account with this key or makes it, agreeing to the terms, and sets its contact.
    pub async fn account(self, key: &Secret, contact: Option<&str>) -> Result<Account, Failure> {
        let der = PrivatePkcs8KeyDer::from_pem_slice(key.0.as_bytes()).map_err(Failure::refused)?;
        let key = (Key::from_pkcs8_der(der.clone_key())?, der.into());
        let (directory, builder) = (
            self.directory.clone(),
            Account::builder_with_http(Box::new(self)),
        );
        let (account, _) = builder.create_from_key(key, directory).await?;
        let contact = contact.map(|address| format!("mailto:{address}"));
        if let Err(error) = account.update_contacts(contact.as_deref().as_slice()).await {
            tracing::warn!("`acme.contact` is not in use: {}", Failure::from(error));
        }
        Ok(account)
    }

    /// `None` if the CA offers none. instant-acme asks for it only through an account, which it does not need.
    pub async fn advice(&self, certificate: &Certificate) -> Result<Option<Advice>, Failure> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Directory {
            renewal_info: Option<String>,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Information {
            suggested_window: Window,
        }
        #[derive(Deserialize)]
        struct Window {
            start: String,
            end: String,
        }
        let directory: Directory = self.get(&self.directory).await?.into_body();
        let (Some(url), Some(id)) = (directory.renewal_info, &certificate.id) else {
            return Ok(None);
        };
        let url = format!("{}/{id}", url.trim_end_matches('/'));
        let reply: Response<Information> = self.get(&url).await?;
        let window = &reply.body().suggested_window;
        let time = |text: &str| {
            let time = text.parse::<jiff::Timestamp>().map_err(Failure::refused);
            time.map(|time| WallTime(time.as_millisecond().max(0).cast_unsigned()))
        };
        Ok(Some(Advice {
            start: time(&window.start)?,
            end: time(&window.end)?,
            again: retry_after(&reply),
        }))
    }

    async fn get<T: DeserializeOwned>(&self, url: &str) -> Result<Response<T>, Failure> {
        let (head, body) = success(send(self.http.get(url)).await?)?.into_parts();
        let body = serde_json::from_slice(&body).map_err(Failure::refused)?;
        Ok(Response::from_parts(head, body))
    }
}

/// It reads the roots from disk.
fn client(roots: Option<PathBuf>) -> Result<Client, Failure> {
    let _ = provider().install_default();
    let mut builder = Client::builder()
        .user_agent(concat!("worldtree/", env!("CARGO_PKG_VERSION")))
        .https_only(true)
        .no_proxy()
        .timeout(TIMEOUT);
    if let Some(path) = roots {
        let text = yaml::read_text(&path);
        let text = text.map_err(|error| Failure::unavailable(error.in_file(&path)))?;
        let roots = reqwest::Certificate::from_pem_bundle(text.as_bytes()).unwrap_or_default();
        if roots.is_empty() {
            let message = format!("{}: it holds no certificate in PEM form", path.display());
            return Err(Failure::unavailable(message));
        }
        builder = builder.tls_certs_only(roots);
    }
    Ok(builder.build()?)
}

async fn send(request: reqwest::RequestBuilder) -> Result<Response<Bytes>, Failure> {
    let (head, body) = Response::<reqwest::Body>::from(request.send().await?).into_parts();
    let body = Limited::new(body, MAX_REPLY_BYTES).collect().await;
    let body = body.map_err(|error| Failure::in_transport(&*error))?;
    Ok(Response::from_parts(head, body.to_bytes()))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::certificate::tests::{DAY, START, issued};

    /// Asks a CA that gives this reply. Also returns the request.
    async fn advice(head: &str, body: &str) -> (Result<Option<Advice>, Failure>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _ = provider().install_default();
        let http = Client::builder().no_proxy().tls_certs_only([]);
        let url = format!("http://{}", listener.local_addr().unwrap());
        let directory = format!(r#"{{"renewalInfo": "{url}/ari"}}"#);
        let ca = Ca {
            http: http.build().unwrap(),
            directory: url,
        };
        let answer = async |head: &str, body: &str| {
            let (mut stream, mut request) = (listener.accept().await.unwrap().0, String::new());
            while !request.ends_with("\r\n\r\n") {
                request.push(stream.read_u8().await.unwrap().into());
            }
            let reply = format!("HTTP/1.1 {head}\r\nconnection: close\r\n\r\n{body}");
            // The client hangs up on a reply that is too large.
            let _ = stream.write_all(reply.as_bytes()).await;
            request
        };
        let serve = async {
            answer("200 OK", &directory).await;
            answer(head, body).await
        };
        let certificate = Certificate::new(issued("a.test", &["a.test"])).unwrap();
        tokio::join!(ca.advice(&certificate), serve)
    }

    #[tokio::test]
    async fn renewal_information_is_read() {
        let body = r#"{"suggestedWindow": {"start": "2030-01-02T00:00:00Z", "end": "2030-01-03T01:00:00+01:00"}}"#;
        let (advice, request) = advice("200 OK\r\nretry-after: 21600", body).await;
        assert!(request.starts_with("GET /ari/-_8.AIdlQyE "), "{request}");
        let Advice { start, end, again } = advice.unwrap().unwrap();
        assert_eq!((start, end), (START + DAY, START + DAY * 2));
        assert_eq!(again, Some(DAY / 4));
    }

    #[tokio::test]
    async fn a_refusal_is_told_from_an_outage_and_keeps_its_reason() {
        let failure = async |head, body: &str| advice(head, body).await.0.err().unwrap();
        let head = "429 No\r\nretry-after: Fri, 01 Jan 2100 00:00:00 GMT";
        let body = r#"{"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too\nmany"}"#;
        let limited = failure(head, body).await;
        assert_eq!(limited.message, "the CA answered: too many (rateLimited)");
        assert!(limited.is_refusal && limited.retry_after > Some(DAY));
        let down = failure("503 No", "<html>").await;
        assert!(!down.is_refusal && down.message.ends_with("503 Service Unavailable"));
    }

    #[tokio::test]
    async fn a_reply_may_have_1_mib() {
        let body = r#"{"suggestedWindow": {"start": "2030-01-02T00:00:00Z", "end": "2030-01-03T00:00:00Z"}}"#;
        let padded = |bytes: usize| " ".repeat(bytes - body.len()) + body;
        assert!(advice("200 OK", &padded(1 << 20)).await.0.is_ok());
        let large = advice("200 OK", &padded((1 << 20) + 1)).await.0;
        assert!(large.is_err_and(|failure| failure.message.contains("limit")));
    }
}
