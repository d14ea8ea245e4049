//! What a site's clients get, and what its origin is asked.

use bytes::Bytes;
use http::HeaderMap;
use worldtree_documents::Body;

use super::Error;

/// A response of a site, or of its origin.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Such as 200.
    pub status: u16,
    /// The names are in lower case.
    pub headers: Vec<(String, String)>,
    /// The whole of it.
    pub body: Vec<u8>,
}

/// A request as an origin receives it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OriginRequest {
    /// Such as `GET`.
    pub method: String,
    /// The path and the query.
    pub target: String,
    /// The names are in lower case.
    pub headers: Vec<(String, String)>,
}

impl Page {
    /// A response without headers.
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Page {
        Page {
            status,
            headers: Vec::new(),
            body: body.into(),
        }
    }

    /// Adds a header.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Page {
        self.headers
            .push((name.to_ascii_lowercase(), value.to_owned()));
        self
    }

    /// The first value of this header.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        let (_, value) = headers.find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(value)
    }

    /// The body as UTF-8.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub(super) async fn read(response: http::Response<Body>) -> Result<Page, Error> {
        let (head, body) = response.into_parts();
        let body = body.collect(u64::MAX).await.map_err(Error::unavailable)?;
        Ok(Page {
            status: head.status.as_u16(),
            headers: pairs(&head.headers),
            body: body.into(),
        })
    }

    pub(super) fn into_response(self) -> http::Result<http::Response<Body>> {
        let mut response = http::Response::builder().status(self.status);
        for (name, value) in self.headers {
            response = response.header(name, value);
        }
        response.body(Body::Full(Bytes::from(self.body)))
    }
}

impl OriginRequest {
    pub(super) fn of(request: &http::Request<Body>) -> OriginRequest {
        let target = request.uri().path_and_query();
        OriginRequest {
            method: request.method().to_string(),
            target: target.map_or("/", |target| target.as_str()).to_owned(),
            headers: pairs(request.headers()),
        }
    }
}

fn pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let pairs = headers.iter();
    pairs
        .map(|(name, value)| (name.to_string(), text(value)))
        .collect()
}
