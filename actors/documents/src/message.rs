//! Requests, responses and bodies, as the web front door and the servers exchange them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use crate::http::{Fields, Method, StatusCode, Unstored, header};

/// The size of the pieces in which bodies are read and sent.
pub(crate) const CHUNK: usize = 256 * 1024;

pub type Chunks = BoxStream<'static, io::Result<Bytes>>;

pub enum Body {
    Full(Bytes),
    /// An error among the chunks means that the body is cut short. The answer to a HEAD has a length and no chunks.
    Stream {
        length: Option<u64>,
        chunks: Chunks,
    },
}

impl Body {
    pub const EMPTY: Self = Self::Full(Bytes::new());

    pub(crate) fn withheld(length: Option<u64>) -> Self {
        Self::Stream {
            length,
            chunks: stream::empty().boxed(),
        }
    }

    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Stream { length, .. } => *length,
        }
    }

    pub fn into_chunks(self) -> Chunks {
        match self {
            Self::Full(bytes) => stream::iter((!bytes.is_empty()).then_some(Ok(bytes))).boxed(),
            Self::Stream { chunks, .. } => chunks,
        }
    }

    /// The whole body, if it is no longer than `limit`.
    pub async fn collect(self, limit: u64) -> io::Result<Bytes> {
        let (mut chunks, mut all) = (self.into_chunks(), BytesMut::new());
        while let Some(chunk) = chunks.try_next().await? {
            if (all.len() + chunk.len()) as u64 > limit {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            all.extend_from_slice(&chunk);
        }
        Ok(all.freeze())
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body")
            .field("length", &self.length())
            .finish()
    }
}

/// How sure a server must be of a copy, beyond what the request's own fields ask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Need {
    #[default]
    Usual,
    /// Nobody is waiting, so there is no reason to take a stale one.
    Fresh,
    Verified,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    #[serde(with = "method")]
    pub method: Method,
    /// From [`crate::Naming::document`].
    pub document: Arc<str>,
    pub fields: Fields,
    pub https: bool,
    pub client: Option<IpAddr>,
    /// The port that the request came from. With `client` it tells one connection from another.
    #[serde(default)]
    pub port: Option<u16>,
    pub(crate) need: Need,
}

impl Request {
    pub fn new(method: Method, document: impl Into<Arc<str>>, fields: Fields) -> Self {
        Self {
            method,
            document: document.into(),
            fields,
            https: false,
            client: None,
            port: None,
            need: Need::Usual,
        }
    }

    pub(crate) fn is_authorized(&self) -> bool {
        self.fields.contains_key(header::AUTHORIZATION)
    }

    /// The request for the whole response, which is what a cache stores.
    pub(crate) fn for_whole(&self) -> Self {
        use header::{
            IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE,
        };
        let mut whole = Self {
            method: Method::GET,
            ..self.clone()
        };
        for name in [
            RANGE,
            IF_RANGE,
            IF_MATCH,
            IF_NONE_MATCH,
            IF_MODIFIED_SINCE,
            IF_UNMODIFIED_SINCE,
        ] {
            whole.fields.remove(name);
        }
        whole
    }
}

mod method {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Method;

    pub fn serialize<S: Serializer>(method: &Method, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(method.as_str())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Method, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(D::Error::custom)
    }
}

/// A response without `Content-Length`, which follows from the body.
#[derive(Debug)]
pub struct Response {
    pub status: StatusCode,
    pub fields: Fields,
    pub body: Body,
    pub outcome: Outcome,
}

impl Response {
    /// A response of our own, with a line of plain text.
    pub fn text(status: StatusCode, text: impl fmt::Display) -> Self {
        let fields = Fields::of([
            ("content-type", "text/plain; charset=utf-8"),
            ("x-content-type-options", "nosniff"),
        ]);
        Self {
            status,
            fields,
            body: Body::Full(format!("{text}\n").into()),
            outcome: Outcome::Own,
        }
    }
}

/// Why a request went on to the next server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    UriMiss,
    VaryMiss,
    Stale,
    Request,
    Method,
    Bypass,
}

/// Why a stale copy was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Staleness {
    WhileRevalidating,
    AcceptedByClient,
    UpstreamError,
    PrimaryUnreachable,
}

/// How a server came by a response. It is shown as `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Stale {
        why: Staleness,
        by: Duration,
    },
    Forwarded {
        why: Forward,
        confirmed: bool,
        stored: bool,
        collapsed: bool,
        unstored: Option<Unstored>,
    },
    /// An error that this server made up.
    Own,
}

impl Outcome {
    pub(crate) const HIT: &str = "worldtree; hit";
    /// The values of [`Outcome::kind`], as metrics name them.
    pub const KINDS: [&str; 5] = ["hit", "stale", "validated", "forwarded", "error"];

    pub(crate) fn passed(why: Forward, unstored: Option<Unstored>) -> Self {
        Self::Forwarded {
            why,
            confirmed: false,
            stored: false,
            collapsed: false,
            unstored,
        }
    }

    pub(crate) fn kind(self) -> usize {
        match self {
            Self::Hit => 0,
            Self::Stale { .. } => 1,
            Self::Forwarded {
                confirmed: true, ..
            } => 2,
            Self::Forwarded { .. } => 3,
            Self::Own => 4,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Hit => f.write_str(Self::HIT),
            Self::Own => f.write_str("worldtree; detail=error"),
            Self::Stale { why, by } => {
                let (how, detail) = match why {
                    Staleness::WhileRevalidating => ("hit", "stale-while-revalidate"),
                    Staleness::AcceptedByClient => ("hit", "max-stale"),
                    Staleness::UpstreamError => ("fwd=stale", "stale-if-error"),
                    Staleness::PrimaryUnreachable => ("hit", "stale-primary-unreachable"),
                };
                write!(
                    f,
                    "worldtree; {how}; ttl=-{}; detail={detail}",
                    by.as_secs().max(1)
                )
            }
            Self::Forwarded {
                why,
                confirmed,
                stored,
                collapsed,
                unstored,
            } => {
                let why = match why {
                    Forward::UriMiss => "uri-miss",
                    Forward::VaryMiss => "vary-miss",
                    Forward::Stale => "stale",
                    Forward::Request => "request",
                    Forward::Method => "method",
                    Forward::Bypass => "bypass",
                };
                write!(f, "worldtree; fwd={why}")?;
                let notes = [
                    (confirmed, "; fwd-status=304"),
                    (stored, "; stored"),
                    (collapsed, "; collapsed"),
                ];
                notes
                    .into_iter()
                    .filter(|(applies, _)| *applies)
                    .try_for_each(|(_, note)| f.write_str(note))?;
                unstored.map_or(Ok(()), |reason| write!(f, "; detail={}", reason.token()))
            }
        }
    }
}

/// Why the next server gave no response. Clients are told the kind; the cause goes to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the origin server gave no answer")]
    OriginDown,
    #[error("the origin server did not answer in time")]
    OriginSlow,
    #[error(
        "the site's primary server cannot be reached, and this server has no copy that it may use"
    )]
    PrimaryUnreachable,
    #[error("the file cannot be read")]
    Unreadable,
    #[error("too many requests are under way; try again shortly")]
    Busy,
    #[error("the topology does not make the asking host a server of this site")]
    NotAServer,
    #[error("there is no copy, and the request says only-if-cached")]
    NotCached,
}

impl From<Failure> for Response {
    fn from(failure: Failure) -> Self {
        let status = match failure {
            Failure::OriginDown | Failure::NotAServer => StatusCode::BAD_GATEWAY,
            Failure::OriginSlow | Failure::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Failure::PrimaryUnreachable | Failure::Busy => StatusCode::SERVICE_UNAVAILABLE,
            Failure::Unreadable => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut response = Self::text(status, failure);
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.fields.set(header::RETRY_AFTER, "1");
        }
        response
    }
}
