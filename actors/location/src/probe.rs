//! A health check that contacts its instance, and one try of it.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde::{Deserialize, Serialize};
use worldtree_outbound::DialError;
use worldtree_outbound::probes::{HttpRequest, Prober};
use worldtree_topology::Outbound;

use crate::instance::Health;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    /// A request for this URL: 2xx passes, and 429 warns.
    Http(String),
    /// Passes if a connection opens.
    Tcp { host: String, port: u16 },
    /// gRPC's own health check, at an `http` or `https` URL. Without a service it is about the whole server.
    Grpc { url: String, service: String },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    pub target: Target,
    /// From the end of one try to the start of the next.
    pub interval: Duration,
    pub timeout: Duration,
    #[serde(default, skip_serializing_if = "ProbeOptions::are_usual")]
    pub options: Box<ProbeOptions>,
}

/// By default a try is a GET that follows redirects and verifies certificates, and each one decides.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProbeOptions {
    pub method: Option<String>,
    pub headers: Vec<(String, String)>,
    pub body: String,
    pub stops_at_redirect: bool,
    pub skips_verification: bool,
    pub server_name: Option<String>,
    pub thresholds: Option<Thresholds>,
}

/// How many tries in a row it takes to reach each state. For the last two, those are failures.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thresholds {
    pub passing: u32,
    pub warning: u32,
    pub critical: u32,
}

impl ProbeOptions {
    fn are_usual(&self) -> bool {
        *self == Self::default()
    }

    /// An error if the method or a header is none.
    pub fn request(&self) -> Result<HttpRequest, http::Error> {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.headers {
            headers.append(HeaderName::try_from(name)?, HeaderValue::try_from(value)?);
        }
        Ok(HttpRequest {
            method: self.method.as_deref().map_or(Ok(Method::GET), str::parse)?,
            headers,
            body: self.body.clone().into(),
            follows_redirects: !self.stops_at_redirect,
        })
    }
}

impl Probe {
    /// The verdict, and a line for people. The line holds nothing of the answer's body, which the
    /// owner of the check may have no right to read. Without a `guard`, anything may be contacted.
    pub async fn run(&self, guard: Option<&Outbound>) -> (Health, String) {
        match tokio::time::timeout(self.timeout, self.attempt(guard)).await {
            Ok(verdict) => verdict.unwrap_or_else(|error| (Health::Critical, error.to_string())),
            Err(_) => (
                Health::Critical,
                format!("no answer within {:?}", self.timeout),
            ),
        }
    }

    async fn attempt(&self, guard: Option<&Outbound>) -> Result<(Health, String), DialError> {
        let prober = Prober {
            guard,
            skips_verification: self.options.skips_verification,
            server_name: self.options.server_name.as_deref(),
        };
        let passing = |line: &str| (Health::Passing, line.to_owned());
        match &self.target {
            Target::Http(url) => {
                let request = self
                    .options
                    .request()
                    .map_err(|error| DialError::Failed(error.to_string()))?;
                let status = prober.http(url, request).await?;
                let health = match status {
                    200..=299 => Health::Passing,
                    429 => Health::Warning,
                    _ => Health::Critical,
                };
                Ok((health, format!("status {status}")))
            }
            Target::Tcp { host, port } => prober
                .connect(host, *port)
                .await
                .map(|_| passing("connected")),
            Target::Grpc { url, service } => {
                prober.grpc(url, service).await.map(|()| passing("serving"))
            }
        }
    }
}
