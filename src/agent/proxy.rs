//! Passes a local program's request on to a host, with that program's own token.

use std::io;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use futures::TryStreamExt;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Body, Method};

use super::Shared;
use crate::api::bodies::{announced_length, download, upload};
use crate::http::input::{self, MAX_JSON_BYTES};
use crate::http::{FROM_HEADER, MACHINE_HEADER, Problem};

/// They are about one hop, or would let a program speak for another machine or page.
const NOT_PASSED: [&str; 14] = [
    "connection",
    "content-length",
    "expect",
    "forwarded",
    "host",
    "keep-alive",
    "origin",
    "proxy-authorization",
    "te",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    FROM_HEADER,
    MACHINE_HEADER,
];

impl Shared {
    fn fields_for_host(&self, request: &HttpRequest) -> HeaderMap {
        let machine = self.machine();
        let own = [
            (FROM_HEADER, &machine.datacenter),
            (MACHINE_HEADER, &machine.name),
        ];
        let own = own
            .into_iter()
            .map(|(name, value)| (name, value.as_bytes()))
            .filter(|(_, value)| !value.is_empty());
        let given = request
            .headers()
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_bytes()));
        let field = |(name, value): (&str, &[u8])| {
            Some((
                name.parse::<HeaderName>().ok()?,
                HeaderValue::from_bytes(value).ok()?,
            ))
        };
        (given
            .filter(|(name, _)| !NOT_PASSED.contains(name))
            .chain(own))
        .filter_map(field)
        .collect()
    }
}

pub(super) async fn pass_on(
    request: HttpRequest,
    payload: web::Payload,
    agent: web::Data<Shared>,
) -> Result<HttpResponse, Problem> {
    let method = Method::from_bytes(request.method().as_str().as_bytes()).unwrap_or_default();
    let (servers, fields) = (&agent.settings.servers, agent.fields_for_host(&request));
    let target = request
        .uri()
        .path_and_query()
        .map_or("/", |target| target.as_str());
    if !target.starts_with('/') {
        return Err(Problem::bad_request(
            "invalid_path",
            "the target must start with a slash",
        ));
    }
    // A short body is kept, so that it can go to a second host. A batch must stream.
    let (kept, mut streamed) = match announced_length(&request) {
        Some(length) if length <= MAX_JSON_BYTES as u64 => (
            input::read_body(&request, payload, MAX_JSON_BYTES).await?,
            None,
        ),
        _ => (
            None,
            Some(Body::wrap_stream(upload(&request, payload).into_chunks())),
        ),
    };
    let may_repeat = matches!(method, Method::GET | Method::HEAD) && kept.is_some();
    let build = |server: &_| {
        let body = kept.clone().map(Body::from).or_else(|| streamed.take())?;
        Some(
            servers
                .request(server, method.clone(), target)
                .headers(fields.clone())
                .body(body),
        )
    };
    let answer = servers.send(may_repeat, build).await?;
    let mut response = HttpResponse::build(
        StatusCode::from_u16(answer.status().as_u16()).unwrap_or(StatusCode::BAD_GATEWAY),
    );
    for (name, value) in answer
        .headers()
        .iter()
        .filter(|(name, _)| !NOT_PASSED.contains(&name.as_str()))
    {
        response.append_header((name.as_str(), value.as_bytes()));
    }
    Ok(response.body(download(
        answer.content_length(),
        answer.bytes_stream().map_err(io::Error::other),
    )))
}
