//! Where a listener hands a server its requests: naming them on the way in, signing and logging on the way out.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use worldtree_caching::{Fields, RequestKey};
use worldtree_mesh::WallTime;

use super::{Server, host};
use crate::body::Body;
use crate::log::Access;
use crate::message::{Client, Request, Response};
use crate::naming::{NameError, Naming};
use crate::outcome::Outcome;

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const SERVED_BY: HeaderName = HeaderName::from_static("worldtree-served-by");

/// A refusal of a listener's own, with a line of plain text.
pub fn text_response(status: StatusCode, text: impl std::fmt::Display) -> http::Response<Body> {
    let response = Response::text(status, text);
    assemble(status, response.fields.0, response.body)
}

fn assemble(status: StatusCode, fields: HeaderMap, body: Body) -> http::Response<Body> {
    let mut response = http::Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, fields);
    response
}

fn target(head: &Parts) -> &str {
    (head.uri.path_and_query()).map_or("", |target| target.as_str())
}

/// Whether a field asks for anything but the whole of any fresh copy.
fn is_special(name: &HeaderName) -> bool {
    use header::{
        AUTHORIZATION, CACHE_CONTROL, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH,
        IF_UNMODIFIED_SINCE, PRAGMA, RANGE, UPGRADE,
    };
    matches!(
        *name,
        AUTHORIZATION
            | CACHE_CONTROL
            | PRAGMA
            | RANGE
            | IF_MATCH
            | IF_NONE_MATCH
            | IF_MODIFIED_SINCE
            | IF_UNMODIFIED_SINCE
            | UPGRADE
    )
}

impl Server {
    /// The quick way for a plain GET: no message, no waiting. `None` means only that [`Server::serve`] must be asked.
    pub fn hit(&self, head: &Parts, client: Client) -> Option<http::Response<Body>> {
        if head.method != Method::GET || head.headers.keys().any(is_special) {
            return None;
        }
        let naming = self.cache.rules.naming;
        let used = match naming {
            Naming::Files => "".into(),
            Naming::Targets => host::used(head, client.https).ok()?,
        };
        let key = RequestKey {
            fields: &head.headers,
            https: client.https,
            host: self.told_host(&used),
        };
        let (copy, body, now) = self.cache.hit(&naming.document(target(head)).ok()?, key)?;
        let status = StatusCode::from_u16(copy.record.status).ok()?;
        let mut fields = copy.record.fields.0.clone();
        fields.insert(header::AGE, copy.age(now).as_secs().into());
        self.sign(&mut fields, Outcome::Hit);
        self.log(head, client, now, status, body.len() as u64);
        Some(assemble(status, fields, Body::Full(body)))
    }

    /// Answers any request, and logs it when the response's body is dropped. The response has its [`Outcome`] as an
    /// extension. The bodies of an upgrade and of its 101 are the two directions of the tunnel.
    pub async fn serve(
        self: &Arc<Self>,
        request: http::Request<Body>,
        client: Client,
    ) -> http::Response<Body> {
        let (head, body) = request.into_parts();
        let began = self.cache.now();
        let mut response = match self.name(&head, client, body) {
            Ok((request, body)) => {
                let mut response = self.answer(request, body).await;
                let age = response.fields.entry(header::AGE);
                age.or_insert(HeaderValue::from_static("0"));
                self.sign(&mut response.fields, response.outcome);
                response
            }
            Err((status, text)) => Response::text(status, text),
        };
        self.keep_query(&head, &mut response.fields);
        let Response {
            status,
            mut fields,
            mut body,
            outcome,
        } = response;
        let has_none = matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        fields.remove(header::CONTENT_LENGTH);
        if has_none || head.method == Method::HEAD {
            let length = body.length().filter(|_| !has_none);
            fields.extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
            body = Body::EMPTY;
        }
        let mut entry = LogEntry {
            server: Arc::clone(self),
            head,
            client,
            began,
            status,
            sent: 0,
        };
        let mut response = assemble(
            status,
            fields.0,
            body.counted(move |bytes| entry.count(bytes)),
        );
        response.extensions_mut().insert(outcome);
        response
    }

    /// What an origin is told in place of the site's name. Under a server's own name, all servers share their copies.
    fn told_host<'a>(&self, used: &'a str) -> Option<&'a str> {
        let is_site = used.is_empty() || used == self.site().name;
        (!is_site && !self.is_own_name(used)).then_some(used)
    }

    fn is_own_name(&self, used: &str) -> bool {
        let (name, _) = host::split(used);
        self.own_names.iter().any(|own| own == name)
    }

    fn name(
        &self,
        head: &Parts,
        client: Client,
        body: Body,
    ) -> Result<(Request, Body), (StatusCode, String)> {
        let naming = self.cache.rules.naming;
        let document = naming.document(target(head)).map_err(|error| match error {
            NameError::NotServed => (StatusCode::NOT_FOUND, "there is no such file".to_owned()),
            NameError::TooLong => (StatusCode::URI_TOO_LONG, error.to_string()),
            NameError::Malformed => (StatusCode::BAD_REQUEST, error.to_string()),
        })?;
        let mut request = Request::new(head.method.clone(), document, Fields(head.headers.clone()));
        let is_upgrade = request.is_upgrade();
        request.client = client;
        // Files change to no other protocol, and are the same under every name.
        request.fields.prepare_to_forward(naming == Naming::Targets);
        if naming == Naming::Files {
            return Ok((request, if is_upgrade { Body::EMPTY } else { body }));
        }
        let used = host::used(head, client.https);
        let used = used.map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
        request.host = self.told_host(&used).map(Arc::from);
        request.server_name = self.is_own_name(&used).then(|| used.into());
        Ok((request, body))
    }

    fn sign(&self, response: &mut HeaderMap, outcome: Outcome) {
        self.served[outcome.kind()].fetch_add(1, Ordering::Relaxed);
        let status = match outcome {
            Outcome::Hit => Ok(HeaderValue::from_static(Outcome::HIT)),
            _ => HeaderValue::try_from(outcome.to_string()),
        };
        if let Ok(status) = status {
            response.append(CACHE_STATUS, status);
        }
        response.append(header::VIA, self.via.clone());
        response.insert(SERVED_BY, self.served_by.clone());
    }

    /// A folder site's redirect to the final slash is made from the document's name, which has no query.
    fn keep_query(&self, head: &Parts, response: &mut Fields) {
        let query = (head.uri.query()).filter(|_| self.cache.rules.naming == Naming::Files);
        if let (Some(query), Some(location)) = (query, response.text(header::LOCATION)) {
            response.set(header::LOCATION, format!("{location}?{query}"));
        }
    }

    /// Puts a request in the site's log. It costs one append to a buffer.
    fn log(&self, head: &Parts, client: Client, time: WallTime, status: StatusCode, sent: u64) {
        let field = |name| {
            head.headers
                .get(name)
                .map_or(&[][..], HeaderValue::as_bytes)
        };
        self.sent_bytes.fetch_add(sent, Ordering::Relaxed);
        self.reports.push(&Access {
            time,
            client: client.address,
            method: head.method.as_str().as_bytes(),
            target: target(head).as_bytes(),
            version: head.version,
            status: status.as_u16(),
            sent,
            referer: field(header::REFERER),
            agent: field(header::USER_AGENT),
        });
    }
}

/// Logs a request when its response ends, whole or not.
struct LogEntry {
    server: Arc<Server>,
    head: Parts,
    client: Client,
    began: WallTime,
    status: StatusCode,
    sent: u64,
}

impl LogEntry {
    fn count(&mut self, bytes: u64) {
        self.sent += bytes;
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        (self.server).log(&self.head, self.client, self.began, self.status, self.sent);
    }
}
