//! Requests and responses, as the steps of a server and the servers of a site exchange them.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, StatusCode, header};
use serde::{Deserialize, Serialize};
use worldtree_caching::{Credentials, Fields, RequestKey};

use crate::body::Body;
use crate::outcome::Outcome;

/// Who asks, as far as trusted proxies vouch for it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Client {
    pub address: Option<IpAddr>,
    /// The port that the request came from. With `address` it tells one connection from another.
    pub port: Option<u16>,
    pub https: bool,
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
pub(crate) struct Request {
    #[serde(with = "method")]
    pub method: Method,
    /// From [`crate::Naming::document`].
    pub document: Arc<str>,
    pub fields: Fields,
    pub client: Client,
    /// The name and port that an origin is told, and that its copies are kept under. `None` is the site's name.
    pub host: Option<Arc<str>>,
    /// What the client used in its place, if that was the name of one server.
    pub server_name: Option<Arc<str>>,
    pub need: Need,
    /// It has waited in vain for another client's fetch, and waits for none at the primary.
    pub has_waited: bool,
}

impl Request {
    pub fn new(method: Method, document: impl Into<Arc<str>>, fields: Fields) -> Self {
        Self {
            method,
            document: document.into(),
            fields,
            client: Client::default(),
            host: None,
            server_name: None,
            need: Need::Usual,
            has_waited: false,
        }
    }

    /// For a request that goes from one cluster to another: it is from nobody, and for the site's own name.
    pub fn make_anonymous(&mut self) {
        for name in [
            header::COOKIE,
            header::AUTHORIZATION,
            header::PROXY_AUTHORIZATION,
            header::UPGRADE,
        ] {
            self.fields.remove(name);
        }
        (
            self.client.address,
            self.client.port,
            self.host,
            self.server_name,
        ) = (None, None, None, None);
    }

    pub fn key(&self) -> RequestKey<'_> {
        RequestKey {
            fields: &self.fields,
            https: self.client.https,
            host: self.host.as_deref(),
        }
    }

    pub fn credentials(&self) -> Credentials {
        Credentials::of(&self.fields)
    }

    pub fn is_read(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD)
    }

    pub fn asks_range(&self) -> bool {
        self.method == Method::GET && self.fields.contains_key(header::RANGE)
    }

    pub fn is_upgrade(&self) -> bool {
        self.fields.contains_key(header::UPGRADE)
    }

    /// The request for what a cache can store: a GET that the client's own copy does not cut short.
    pub fn unconditional(&self) -> Self {
        use header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_UNMODIFIED_SINCE};
        let mut plain = match self.method {
            Method::GET => self.clone(),
            _ => self.without_range(),
        };
        plain.method = Method::GET;
        for name in [
            IF_MATCH,
            IF_NONE_MATCH,
            IF_MODIFIED_SINCE,
            IF_UNMODIFIED_SINCE,
        ] {
            plain.fields.remove(name);
        }
        plain
    }

    pub fn without_range(&self) -> Self {
        let mut whole = self.clone();
        whole.fields.remove(header::RANGE);
        whole.fields.remove(header::IF_RANGE);
        whole
    }

    /// The same for a fetch that no client waits for.
    pub fn in_background(&self) -> Self {
        Self {
            need: Need::Fresh,
            ..self.without_range()
        }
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
pub(crate) struct Response {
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

/// Why the source gave no response. Clients are told the kind; the cause goes to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the origin server gave no answer")]
    OriginDown,
    /// Nothing was sent, so the request can go elsewhere.
    #[error("the origin server cannot be connected to")]
    OriginRefused,
    #[error("the site's service has no passing address that may be contacted")]
    NoInstance,
    #[error("the head of the origin server's response is too large")]
    OriginHeadTooLarge,
    #[error("the origin server's response is not valid HTTP")]
    OriginMalformed,
    #[error("the request's body broke off")]
    UploadBroken,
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

impl Failure {
    /// Whether the fault is the origin's, so that a stale copy may stand in.
    pub fn is_of_origin(self) -> bool {
        use Failure::{
            NoInstance, OriginDown, OriginHeadTooLarge, OriginMalformed, OriginRefused, OriginSlow,
        };
        matches!(
            self,
            OriginDown
                | OriginRefused
                | NoInstance
                | OriginSlow
                | OriginHeadTooLarge
                | OriginMalformed
        )
    }
}

/// Fields in which a response tells the client's server how it came about. They are neither stored nor sent on.
pub(crate) mod notes {
    use http::HeaderName;
    use worldtree_caching::Fields;

    /// The origin that answered, or else the leading server.
    pub const UPSTREAM: HeaderName = HeaderName::from_static("worldtree-upstream");
    /// The microseconds that this took.
    pub const WAITED: HeaderName = HeaderName::from_static("worldtree-waited");
    pub const ERROR: HeaderName = HeaderName::from_static("worldtree-error");
    /// On a folder's 404: it has no page for that.
    pub const NO_PAGE: HeaderName = HeaderName::from_static("worldtree-no-page");

    static ALL: [HeaderName; 4] = [UPSTREAM, WAITED, ERROR, NO_PAGE];

    /// Removes them, and returns them.
    pub fn take(fields: &mut Fields) -> Fields {
        let mut taken = Fields::default();
        let notes = fields.keys().filter(|name| ALL.contains(name));
        for name in Vec::from_iter(notes.cloned()) {
            taken.extend(fields.remove(&name).map(|value| (name, value)));
        }
        taken
    }

    pub fn set_waited(fields: &mut Fields, waited: std::time::Duration) {
        fields.set(WAITED, waited.as_micros().to_string());
    }
}

impl From<Failure> for Response {
    fn from(failure: Failure) -> Self {
        let status = match failure {
            Failure::OriginDown
            | Failure::OriginRefused
            | Failure::OriginHeadTooLarge
            | Failure::OriginMalformed
            | Failure::NotAServer => StatusCode::BAD_GATEWAY,
            Failure::UploadBroken => StatusCode::BAD_REQUEST,
            Failure::OriginSlow | Failure::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Failure::PrimaryUnreachable | Failure::NoInstance | Failure::Busy => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Failure::Unreadable => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut response = Self::text(status, failure);
        response.fields.set(notes::ERROR, failure.to_string());
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.fields.set(header::RETRY_AFTER, "1");
        }
        response
    }
}
