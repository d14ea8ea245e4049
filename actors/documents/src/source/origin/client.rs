//! The way to web servers. It is given to a host's servers, so a simulation can give its own.

use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use http::Uri;
use worldtree_outbound::origins::{Options, Origin, OriginError, Origins, Socket};

use crate::body::Body;

pub(crate) type Sent = Result<http::Response<Body>, OriginError>;

pub(crate) trait OriginClient: Send + Sync {
    fn send<'a>(
        &'a self,
        origin: &'a Origin,
        request: http::Request<Body>,
        options: Options,
    ) -> BoxFuture<'a, Sent>;
}

impl OriginClient for Origins {
    fn send<'a>(
        &'a self,
        origin: &'a Origin,
        request: http::Request<Body>,
        options: Options,
    ) -> BoxFuture<'a, Sent> {
        let sent = Origins::send(self, origin, request, options);
        sent.map_ok(|response| response.map(Body::of)).boxed()
    }
}

/// A web server, and the path below which a site is there.
#[derive(Clone)]
pub(crate) struct BaseUrl {
    pub origin: Origin,
    pub https: bool,
    /// In lower case.
    pub name: String,
    pub port: u16,
    /// Without a final slash.
    pub path: String,
}

impl BaseUrl {
    /// Also takes `unix:PATH`.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(path) = text.strip_prefix("unix:") {
            let url = Self::parse("http://localhost")?;
            let origin = url.origin.at(Socket::Unix(path.into()));
            return Some(Self { origin, ..url });
        }
        let url = url::Url::parse(text).ok()?;
        Some(Self {
            origin: url.origin().ascii_serialization().parse().ok()?,
            https: url.scheme() == "https",
            name: url.host_str()?.to_owned(),
            port: url.port_or_known_default()?,
            path: url.path().trim_end_matches('/').to_owned(),
        })
    }

    /// The request's target for one of the site's, which is sent as it is written.
    pub fn target(&self, target: &str) -> Option<Uri> {
        let target = http::uri::PathAndQuery::try_from(format!("{}{target}", self.path));
        Some(target.ok()?.into())
    }
}
