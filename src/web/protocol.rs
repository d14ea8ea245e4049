//! Makes requests alike, whichever version of HTTP carried them, and refuses those that are ambiguous.

use std::io;
use std::time::Duration;

use futures::stream;
use http::header::{CONNECTION, COOKIE, HOST, TE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use worldtree_documents::{Body, text_response};
use worldtree_outbound::origins::is_grpc;

use super::tunnel::Upgrade;

/// The target and the fields together. nginx takes half as much.
pub(super) const MAX_HEAD: usize = 64 << 10;
/// As hyper has it for HTTP/1.
const MAX_FIELDS: usize = 100;
/// How long a client may send nothing in the middle of a body.
const SILENCE: Duration = Duration::from_secs(60);
/// Upgrades that would go on with HTTP. Java's and Apache's clients offer them on ordinary requests,
/// which must stay cacheable. And later requests would reach the origin unseen, with any `X-Forwarded-For`.
const UPGRADES_TO_HTTP: [&str; 4] = ["h2c", "h2", "http", "tls"];

/// An answer of the door's own.
pub(super) struct Refusal(pub StatusCode, pub &'static str);

impl From<Refusal> for Response<Body> {
    fn from(Refusal(status, reason): Refusal) -> Self {
        text_response(status, reason)
    }
}

/// If the request asks for an upgrade, its body is what the client will send after a 101.
pub(super) fn read(
    request: Request<Incoming>,
) -> Result<(Request<Body>, Option<Upgrade>), Refusal> {
    let (mut head, incoming) = request.into_parts();
    if head.version == Version::HTTP_2 {
        join_cookies(&mut head.headers);
    }
    check(&head)?;
    if head.headers.contains_key(TE) {
        keep_only_trailers(&mut head.headers);
    }
    let is_empty = incoming.is_end_stream();
    let (body, upgrade) = match take_upgrade(&mut head, is_empty) {
        Some(switched) => {
            let (upgrade, body) = Upgrade::new(switched);
            (body, Some(upgrade))
        }
        None if is_empty => (Body::EMPTY, None),
        None => (upload(&head, incoming), None),
    };
    Ok((Request::from_parts(head, body), upgrade))
}

fn check(head: &Parts) -> Result<(), Refusal> {
    // RFC 9112, 3.2. With two, a proxy in front and this server could each believe another.
    let hosts = head.headers.get_all(HOST).iter().count();
    if hosts > 1 || (hosts == 0 && head.version == Version::HTTP_11) {
        let reason = "a request needs exactly one `Host`";
        Err(Refusal(StatusCode::BAD_REQUEST, reason))
    } else if head.headers.len() > MAX_FIELDS {
        let reason = "a request may have 100 fields";
        Err(Refusal(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, reason))
    } else if head.method == Method::CONNECT {
        let reason = "this server is no forward proxy";
        Err(Refusal(StatusCode::NOT_IMPLEMENTED, reason))
    } else {
        Ok(())
    }
}

/// Browsers send each cookie as a field of its own, and an HTTP/1.1 origin reads only one (RFC 9113, 8.2.3).
fn join_cookies(fields: &mut HeaderMap) {
    let lines = fields.get_all(COOKIE);
    if lines.iter().nth(1).is_some() {
        let lines: Vec<_> = lines.iter().map(HeaderValue::as_bytes).collect();
        let joined = HeaderValue::try_from(lines.join(&b"; "[..]));
        fields.insert(COOKIE, joined.expect("it is made of valid values"));
    }
}

/// The other members of `TE` are about the client's own connection.
fn keep_only_trailers(fields: &mut HeaderMap) {
    if members(fields, TE).any(|member| member.eq_ignore_ascii_case("trailers")) {
        fields.insert(TE, HeaderValue::from_static("trailers"));
    } else {
        fields.remove(TE);
    }
}

/// Leaves `Upgrade` in a request only if it is to be passed on. A server may ignore any (RFC 9110, 7.8).
fn take_upgrade(head: &mut Parts, has_no_body: bool) -> Option<OnUpgrade> {
    let fields = &mut head.headers;
    fields.get(UPGRADE)?;
    let is_http = |protocol: &str| {
        let name = protocol.split('/').next().unwrap_or_default();
        (UPGRADES_TO_HTTP.iter()).any(|http| name.eq_ignore_ascii_case(http))
    };
    let is_wanted = has_no_body
        && members(fields, CONNECTION).any(|option| option.eq_ignore_ascii_case("upgrade"))
        && fields
            .get_all(UPGRADE)
            .iter()
            .all(|line| line.to_str().is_ok())
        && !members(fields, UPGRADE).any(is_http);
    let switched = head.extensions.remove().filter(|_| is_wanted);
    if switched.is_none() {
        fields.remove(UPGRADE);
        fields.remove("http2-settings");
    }
    switched
}

fn members(fields: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    (fields.get_all(name).into_iter())
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','))
        .map(str::trim)
}

/// A request's body. It fails, and never just ends, if the client does not finish it.
///
/// A client that has sent `Expect: 100-continue` is told to go on when this is first read.
fn upload(head: &Parts, incoming: Incoming) -> Body {
    // A streaming call may be silent for as long as it lasts.
    let is_call = head.version == Version::HTTP_2 && is_grpc(&head.headers);
    let silence = if is_call { Duration::MAX } else { SILENCE };
    let length = incoming.size_hint().exact();
    let frames = stream::try_unfold(incoming, move |mut incoming| async move {
        let silent = |_| {
            let reason = format!("the client sent nothing for {silence:?}");
            io::Error::new(io::ErrorKind::TimedOut, reason)
        };
        let frame = tokio::time::timeout(silence, incoming.frame()).await;
        let frame = frame.map_err(silent)?.transpose();
        Ok(frame.map_err(io::Error::other)?.map(|it| (it, incoming)))
    });
    Body::frames(length, frames)
}
