//! The HTTP client that commands reach a server with.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use reqwest::{Certificate, ClientBuilder, Method, RequestBuilder, Response, Url};
use serde::de::DeserializeOwned;

use super::{Failure, Outcome, output};
use crate::http::Problem;

pub(crate) const DEFAULT_SERVER: &str = "http://127.0.0.1:7400";

/// Enough for a handshake across the world with a few lost packets.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A server gives up on a request, and a quiet watch sends a heartbeat, well within this.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// The options of every command that talks to a server.
#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
pub(crate) struct ClientOptions {
    /// The API of any host
    #[arg(long, value_name = "URL", env = "WORLDTREE_SERVER", default_value = DEFAULT_SERVER, value_parser = parse_server)]
    server: Url,
    /// An API token, made by `worldtree token`
    #[arg(long, env = "WORLDTREE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Trust only the certificates in this PEM file for an https server
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print JSON, as the API gives it
    #[arg(long)]
    pub json: bool,
}

pub(super) fn parse_server(text: &str) -> Result<Url, String> {
    let text = text.trim();
    let url = if text.contains("://") {
        Url::parse(text)
    } else {
        Url::parse(&format!("http://{text}"))
    };
    url.ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(|| format!("expected a URL like {DEFAULT_SERVER}"))
}

impl ClientOptions {
    /// Options for a server without tokens, whatever the environment says.
    pub(crate) fn for_server(url: &str) -> Outcome<Self> {
        let server = parse_server(url).map_err(Failure::bad_input)?;
        Ok(Self {
            server,
            token: None,
            ca: None,
            json: false,
        })
    }

    pub(crate) fn connect(&self) -> Outcome<Client> {
        self.connect_waiting(SILENCE_TIMEOUT)
    }

    /// As [`ClientOptions::connect`], for a request that the server may be silent on for longer.
    pub(crate) fn connect_waiting(&self, silence: Duration) -> Outcome<Client> {
        let token = authorization(self.token.as_deref())?.map(|token| (AUTHORIZATION, token));
        let builder = reqwest::Client::builder()
            .default_headers(HeaderMap::from_iter(token))
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(silence);
        Ok(Client {
            http: http_client(
                builder,
                std::slice::from_ref(&self.server),
                self.ca.as_deref(),
            )?,
            server: self.server.clone(),
            json: self.json,
        })
    }
}

pub(super) fn http_client(
    builder: ClientBuilder,
    servers: &[Url],
    ca: Option<&Path>,
) -> Outcome<reqwest::Client> {
    let mut builder = builder
        .user_agent(concat!("worldtree/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none());
    if let Some(path) = ca {
        builder = builder.tls_certs_only(read_certificates(path)?);
    } else if servers.iter().all(|server| server.scheme() == "http") {
        // Plain HTTP must work, and start quickly, on a machine without root certificates.
        builder = builder.tls_certs_only([]);
    }
    if servers.iter().any(is_loopback) {
        builder = builder.no_proxy();
    }
    (builder.build())
        .map_err(|error| Failure::failed(format!("cannot set up TLS: {}", root_cause(&error))))
}

pub(super) fn authorization(token: Option<&str>) -> Outcome<Option<HeaderValue>> {
    let Some(token) = token.map(str::trim).filter(|token| !token.is_empty()) else {
        return Ok(None);
    };
    let mut value = HeaderValue::from_str(&format!("Bearer {token}"))
        .map_err(|_| Failure::bad_input("--token holds characters that no token has"))?;
    value.set_sensitive(true);
    Ok(Some(value))
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost"
        || host
            .parse()
            .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}

fn read_certificates(path: &Path) -> Outcome<Vec<Certificate>> {
    let refuse = |cause: String| Failure::bad_input(format!("--ca {}: {cause}", path.display()));
    let pem = std::fs::read(path).map_err(|error| refuse(error.to_string()))?;
    Certificate::from_pem_bundle(&pem)
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| refuse("the file holds no PEM certificate".to_owned()))
}

fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// Why a request brought no result.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RequestError {
    /// The server answered, and said no.
    #[error(transparent)]
    Refused(Problem),
    #[error("{0}")]
    NoAnswer(String),
}

impl RequestError {
    /// Whether the same request could succeed later.
    pub(crate) fn may_pass(&self) -> bool {
        match self {
            Self::Refused(problem) => matches!(problem.status, 408 | 429 | 500..),
            Self::NoAnswer(_) => true,
        }
    }
}

/// A connection to one server.
pub(crate) struct Client {
    http: reqwest::Client,
    server: Url,
    /// Whether the user asked for JSON.
    pub json: bool,
}

impl Client {
    /// Begins a request to `/api/v1/` and these segments, each percent-encoded.
    pub(crate) fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.server.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(["api", "v1"]).extend(segments);
        }
        self.http.request(method, url)
    }

    /// Sends a request and gives its successful response. With `--json`, a refusal is printed.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Outcome<Response> {
        let response = self.try_send(request).await;
        response.map_err(|error| self.give_up(error))
    }

    /// Sends a request and reads its JSON answer.
    pub(crate) async fn fetch<T: DeserializeOwned>(&self, request: RequestBuilder) -> Outcome<T> {
        let answer = self.try_fetch(request).await;
        answer.map_err(|error| self.give_up(error))
    }

    /// As [`Client::fetch`], for commands that look at a refusal.
    pub(crate) async fn try_fetch<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<T, RequestError> {
        let response = self.try_send(request).await?;
        response
            .json()
            .await
            .map_err(|error| self.no_answer(&error))
    }

    /// As [`Client::send`], for commands that carry on after some failures.
    pub(crate) async fn try_send(&self, request: RequestBuilder) -> Result<Response, RequestError> {
        let response = request
            .send()
            .await
            .map_err(|error| self.no_answer(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(match response.json().await {
            Ok(problem) => RequestError::Refused(problem),
            Err(_) => RequestError::NoAnswer(format!(
                "{} answered {status}, and not as worldtree does; check --server",
                self.origin()
            )),
        })
    }

    /// Ends the command with this error.
    pub(crate) fn give_up(&self, error: RequestError) -> Failure {
        match error {
            RequestError::Refused(problem) => {
                if self.json {
                    // The failure below is the better thing to report.
                    let _ = output::print_json(&problem);
                }
                problem.into()
            }
            RequestError::NoAnswer(message) => Failure::failed(message),
        }
    }

    pub(crate) fn no_answer(&self, error: &reqwest::Error) -> RequestError {
        let (server, cause) = (self.origin(), root_cause(error));
        RequestError::NoAnswer(if cause.contains("certificate") {
            format!("cannot trust {server}: {cause}\nName its certificate authority with --ca.")
        } else if error.is_connect() {
            format!(
                "cannot reach {server}: {cause}\n\
                 Start a server with `worldtree demo` or `worldtree run`, or name one with --server."
            )
        } else {
            format!("no usable answer from {server}: {cause}")
        })
    }

    fn origin(&self) -> String {
        self.server.origin().ascii_serialization()
    }
}
