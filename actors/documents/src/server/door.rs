//! Where a listener hands a server its requests: naming them and applying the site's rules on the way in, and
//! signing them on the way out.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use worldtree_caching::{Fields, RequestKey};
use worldtree_topology::Rate;

use super::Server;
use super::host::{self, target};
use super::logging::{LogEntry, REQUEST_ID, Trace};
use crate::body::Body;
use crate::message::{Client, Request, Response, notes};
use crate::naming::{NameError, Naming};
use crate::outcome::Outcome;
use crate::rules::Fit;

/// What the log says of a client that left before it had an answer, as in nginx.
const CLIENT_LEFT: u16 = 499;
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

/// A request with the names that it has at this server.
pub(super) struct Named<'a> {
    pub head: &'a Parts,
    pub trace: &'a Trace,
    /// The name and port that the client used.
    used: Cow<'a, str>,
    /// The one of the site's names that rules go by.
    pub host: &'a str,
}

impl Server {
    /// The quick way for a plain GET: no message, no waiting. `None` means only that [`Server::serve`] must be asked.
    pub fn hit(&self, head: &Parts, client: Client) -> Option<http::Response<Body>> {
        if head.method != Method::GET || head.headers.keys().any(is_special) {
            return None;
        }
        let (rules, used) = (&self.cache.rules, host::used(head, client.https).ok()?);
        let host = rules.host(host::split(&used).0);
        let document = rules.document(host, target(head)).ok()?;
        let key = RequestKey {
            fields: &head.headers,
            https: client.https,
            host: self.told_host(&used),
        };
        let ((copy, body, now), fit) = (
            self.cache.hit(&document, key)?,
            rules.fit(Some(host), &document),
        );
        let status = StatusCode::from_u16(copy.record.status).ok()?;
        if fit.first(|rule| rule.moved_to.as_ref()).is_some()
            || self.refuse_past_rate(&fit, client).is_some()
        {
            return None;
        }
        let mut trace = self.trace(head, client);
        (trace.status, trace.outcome, trace.sent) = (status, Outcome::Hit, body.len() as u64);
        let mut fields = copy.record.fields.clone();
        fields.insert(header::AGE, copy.age(now).as_secs().into());
        self.sign(&mut fields, &trace, &fit);
        self.log(head, &trace);
        Some(assemble(status, fields.0, Body::Full(body)))
    }

    /// Answers any request, and logs it when the response's body is dropped. The response has its [`Outcome`] as an
    /// extension. The bodies of an upgrade and of its 101 are the two directions of the tunnel.
    pub async fn serve(
        self: &Arc<Self>,
        request: http::Request<Body>,
        client: Client,
    ) -> http::Response<Body> {
        let (head, body) = request.into_parts();
        let (server, trace) = (Arc::clone(self), self.trace(&head, client));
        let mut entry = LogEntry {
            server,
            head,
            trace,
        };
        let (response, host, document) = self.respond(&entry.head, &entry.trace, body).await;
        let Response {
            status,
            mut fields,
            mut body,
            outcome,
        } = response;
        let trace = &mut entry.trace;
        (trace.status, trace.outcome, trace.notes) = (status, outcome, notes::take(&mut fields));
        (fields.entry(header::AGE)).or_insert(HeaderValue::from_static("0"));
        self.sign(
            &mut fields,
            trace,
            &self.cache.rules.fit(Some(&host), &document),
        );
        let has_none = matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        fields.remove(header::CONTENT_LENGTH);
        if has_none || entry.head.method == Method::HEAD {
            let length = body.length().filter(|_| !has_none);
            fields.extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
            body = Body::EMPTY;
        }
        let mut response = assemble(
            status,
            fields.0,
            body.counted(move |bytes| entry.count(bytes)),
        );
        response.extensions_mut().insert(outcome);
        response
    }

    fn trace(&self, head: &Parts, client: Client) -> Trace {
        Trace {
            client,
            id: self.request_id(head),
            began: (self.cache.now(), self.cache.mesh.clock().now()),
            status: StatusCode::from_u16(CLIENT_LEFT).unwrap_or_default(),
            outcome: Outcome::Own,
            notes: Fields::default(),
            sent: 0,
        }
    }

    /// A request's way: its name, then the rules for it, then its source. Also gives the host and the document whose
    /// rules decide the response's fields.
    async fn respond(&self, head: &Parts, trace: &Trace, body: Body) -> (Response, String, String) {
        let (rules, used) = (&self.cache.rules, host::used(head, trace.client.https));
        let host = rules.host(host::split(used.as_deref().unwrap_or_default()).0);
        let about = |response, document: &str| (response, host.to_owned(), document.to_owned());
        let named = match used {
            Ok(used) => Named {
                head,
                trace,
                used,
                host,
            },
            Err(error) => return about(Response::text(StatusCode::BAD_REQUEST, error), ""),
        };
        if self.is_guest() && !matches!(head.method, Method::GET | Method::HEAD) {
            let mut refusal = Response::text(
                StatusCode::METHOD_NOT_ALLOWED,
                format_args!("this is a copy of {} for reading", self.site().name),
            );
            refusal.fields.set(header::ALLOW, "GET, HEAD");
            return about(refusal, "");
        }
        let document = match rules.document(host, target(head)) {
            Ok(document) => Ok(document),
            Err(NameError::NotServed) => Err(Response::text(
                StatusCode::NOT_FOUND,
                "there is no such file",
            )),
            Err(error @ NameError::TooLong) => Err(Response::text(StatusCode::URI_TOO_LONG, error)),
            Err(error @ NameError::Malformed) => {
                Err(Response::text(StatusCode::BAD_REQUEST, error))
            }
        };
        let name = document.as_deref().unwrap_or_default().to_owned();
        let fit = rules.fit(Some(host), &name);
        if let Some(refusal) = self.refuse_past_rate(&fit, trace.client) {
            return about(refusal, &name);
        }
        if let Err(refusal) = document {
            return about(refusal, "");
        }
        if let Some((_, url)) = fit.first(|rule| rule.moved_to.as_ref()) {
            let mut moved = Response::text(StatusCode::PERMANENT_REDIRECT, "this has moved");
            (moved.fields).set(header::LOCATION, format!("{url}{}", target(head)));
            return about(moved, &name);
        }
        if rules.naming(&name) == Naming::Targets {
            return about(self.answer(self.request(&named, &name), body).await, &name);
        }
        // Files change to no other protocol.
        let body = if head.headers.contains_key(header::UPGRADE) {
            Body::EMPTY
        } else {
            body
        };
        let (response, page) = self.answer_for_folder(&named, &name, &fit, body).await;
        about(response, page.as_deref().unwrap_or(&name))
    }

    fn refuse_past_rate(&self, fit: &Fit<'_>, client: Client) -> Option<Response> {
        let (rule, Rate::Limited(count, period)) = fit.serving(|keys| keys.rate)? else {
            return None;
        };
        let now = self.cache.mesh.clock().now();
        let wait = (self
            .rates
            .admit(rule, client.address?, (count, period), now))
        .err()?;
        let mut refusal = Response::text(
            StatusCode::TOO_MANY_REQUESTS,
            "too many requests; try again shortly",
        );
        let seconds = wait.as_secs_f64().ceil() as u64;
        refusal.fields.insert(header::RETRY_AFTER, seconds.into());
        Some(refusal)
    }

    /// What an origin is told in place of the site's name. Under a server's own name, all servers share their copies.
    fn told_host<'a>(&self, used: &'a str) -> Option<&'a str> {
        let is_site = used.is_empty() || used == self.site().name;
        (!is_site && !self.is_own_name(used) && !self.is_guest()).then_some(used)
    }

    fn is_own_name(&self, used: &str) -> bool {
        let (name, _) = host::split(used);
        self.own_names.iter().any(|own| own == name)
    }

    pub(super) fn request(&self, named: &Named<'_>, document: &str) -> Request {
        let Named {
            head, trace, used, ..
        } = named;
        let mut request = Request::new(head.method.clone(), document, Fields(head.headers.clone()));
        let has_origin = self.cache.rules.naming(document) == Naming::Targets;
        request.client = trace.client;
        request.fields.prepare_to_forward(has_origin);
        request.fields.insert(REQUEST_ID, trace.id.clone());
        if self.is_guest() {
            request.make_anonymous();
            return request;
        }
        if has_origin {
            request.host = self.told_host(used).map(Arc::from);
            request.server_name = self.is_own_name(used).then(|| Arc::from(&**used));
        }
        request
    }

    fn sign(&self, response: &mut Fields, trace: &Trace, fit: &Fit<'_>) {
        self.served[trace.outcome.kind()].fetch_add(1, Ordering::Relaxed);
        let status = match trace.outcome {
            Outcome::Hit => Ok(HeaderValue::from_static(Outcome::HIT)),
            outcome => HeaderValue::try_from(outcome.to_string()),
        };
        if let Ok(status) = status {
            response.append(CACHE_STATUS, status);
        }
        response.append(header::VIA, self.via.clone());
        response.insert(SERVED_BY, self.served_by.clone());
        response.insert(REQUEST_ID, trace.id.clone());
        for (_, name, value) in fit.headers() {
            // A browser that was told to keep a 404 for a year would never ask again.
            let is_withheld =
                trace.status.as_u16() >= 400 && matches!(name, "cache-control" | "expires");
            match (HeaderName::try_from(name), value) {
                (Ok(name), Some(value)) if !is_withheld => response.set(name, value),
                (Ok(name), None) => drop(response.remove(name)),
                _ => {}
            }
        }
        // Its name here may share a domain with ours.
        if self.is_guest() {
            response.remove(header::SET_COOKIE);
        }
    }
}
