//! An existing web server behind a primary.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::connections::{Handshakes, http_client};
use super::{Fetched, Incoming};
use crate::http::{
    Fields, HeaderName, HeaderValue, Method, StatusCode, confirms, header, http_date, initial_age,
    validators,
};
use crate::message::{Body, Failure, Forward, Outcome, Request, Response};
use crate::replica::{Grant, StoredCopy};
use crate::server::Server;

/// How long an origin may be silent once it has the request, as nginx has it.
const SILENCE: Duration = Duration::from_secs(60);
const VIA: &str = "1.1 worldtree";
/// A request that has passed this many primaries is going round in a circle.
const MAX_PRIMARIES_PASSED: usize = 4;
/// Fields in which a proxy speaks for the client. An origin believes them, so a client must not set them.
const FORWARDING: [&str; 6] = [
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-real-ip",
];

pub(crate) fn to_reqwest(fields: &Fields) -> reqwest::header::HeaderMap {
    let convert = |(name, value): (&HeaderName, &HeaderValue)| {
        Some((
            name.as_str().parse().ok()?,
            value.as_bytes().try_into().ok()?,
        ))
    };
    fields
        .iter()
        .filter_map(convert)
        .collect::<Vec<(reqwest::header::HeaderName, reqwest::header::HeaderValue)>>()
        .into_iter()
        .collect()
}

pub(crate) fn from_reqwest(response: reqwest::Response, method: &Method) -> Response {
    let status =
        StatusCode::from_u16(response.status().as_u16()).unwrap_or(StatusCode::BAD_GATEWAY);
    let mut fields = Fields::of(response.headers());
    let is_chunked = fields.contains_key(header::TRANSFER_ENCODING);
    let length = fields
        .text(header::CONTENT_LENGTH)
        .and_then(|length| length.parse().ok())
        .filter(|_| !is_chunked);
    fields.strip_hop_by_hop();
    fields.remove(header::CONTENT_LENGTH);
    let body = match status {
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Body::EMPTY,
        _ if method == Method::HEAD => Body::withheld(length),
        _ => {
            let chunks = stream::try_unfold(response, |mut response| async {
                let chunk = tokio::time::timeout(SILENCE, response.chunk())
                    .await?
                    .map_err(io::Error::other)?;
                Ok(chunk.map(|chunk| (chunk, response)))
            });
            Body::Stream {
                length,
                chunks: chunks.boxed(),
            }
        }
    };
    Response {
        status,
        fields,
        body,
        outcome: Outcome::passed(Forward::Bypass, None),
    }
}

pub(crate) struct Origin {
    /// Without a final slash.
    url: String,
    /// An origin that is named by its address is asked for the site's name, as its virtual hosts expect.
    asked_for_site: bool,
    handshakes: Handshakes,
}

impl Origin {
    pub fn new(url: &str) -> Self {
        let host = reqwest::Url::parse(url)
            .ok()
            .and_then(|url| url.host_str().map(str::to_owned))
            .unwrap_or_default();
        Self {
            url: url.to_owned(),
            asked_for_site: host == "localhost"
                || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok(),
            handshakes: Handshakes::default(),
        }
    }

    pub async fn fetch(
        &self,
        server: &Server,
        request: &Request,
        held: Option<&StoredCopy>,
        grant: Grant,
    ) -> Result<Fetched, Failure> {
        let mut held = held.map(|held| &held.record);
        loop {
            let mut conditional = request.fields.clone();
            if let Some(held) = held {
                validators(&held.fields, &mut conditional);
            }
            let requested = server.now();
            let Response {
                status,
                mut fields,
                body,
                ..
            } = self.send(server, request, conditional, Body::EMPTY).await?;
            let received = server.now();
            let age = initial_age(&fields, requested, received);
            fields.remove(header::AGE);
            if !fields.contains_key(header::DATE) {
                fields.set(header::DATE, http_date(received));
            }
            let (status, fields, body) =
                match held.take().filter(|_| status == StatusCode::NOT_MODIFIED) {
                    // It is about another version than ours, so the body is needed after all.
                    Some(held) if !confirms(&fields, &held.fields) => continue,
                    Some(held) => {
                        let mut merged = held.fields.clone();
                        merged.update_from(&fields);
                        (held.status, merged, Incoming::Same)
                    }
                    None => (status.as_u16(), fields, Incoming::Remote(body)),
                };
            let may_store = !crate::http::Directives::of(&request.fields).no_store;
            return Ok(Fetched {
                status,
                fields,
                age,
                grant: may_store.then_some(grant),
                digest: None,
                body,
            });
        }
    }

    /// Sends `request` with `fields` in place of its own.
    pub async fn send(
        &self,
        server: &Server,
        request: &Request,
        fields: Fields,
        body: Body,
    ) -> Result<Response, Failure> {
        if fields
            .members(header::VIA)
            .filter(|hop| *hop == VIA)
            .count()
            >= MAX_PRIMARIES_PASSED
        {
            return Ok(Response::text(
                StatusCode::LOOP_DETECTED,
                "the site's origin leads back to the site itself",
            ));
        }
        let down = |error: &dyn std::fmt::Debug| {
            tracing::warn!(
                site = server.site.name,
                origin = self.url,
                ?error,
                "the origin server gave no answer"
            );
            Failure::OriginDown
        };
        let method = request
            .method
            .as_str()
            .parse()
            .map_err(|error| down(&error))?;
        // The URL parser would turn a backslash into a slash.
        let url = format!("{}{}", self.url, request.document.replace('\\', "%5C"));
        let mut outgoing = http_client()
            .map_err(|error| down(&error))?
            .request(method, url);
        outgoing = outgoing.headers(to_reqwest(&self.forwarded(
            server,
            request,
            fields,
            body.length(),
        )));
        // The silence is timed from the end of the upload, which may take any time.
        let (uploading, uploaded) = tokio::sync::oneshot::channel::<()>();
        if body.length() == Some(0) {
            drop(uploading);
        } else {
            let chunks = body.into_chunks().inspect_ok(move |_| _ = &uploading);
            outgoing = outgoing.body(reqwest::Body::wrap_stream(chunks));
        }
        let silence = async {
            let _ = uploaded.await;
            tokio::time::sleep(SILENCE).await;
        };
        let answered = tokio::select! {
            answered = self.handshakes.send(request, outgoing) => answered.map_err(|error| down(&error))?,
            () = silence => return Err(Failure::OriginSlow),
        };
        let mut response = from_reqwest(answered, &request.method);
        self.hide_in_location(&mut response.fields);
        Ok(response)
    }

    fn forwarded(
        &self,
        server: &Server,
        request: &Request,
        mut fields: Fields,
        length: Option<u64>,
    ) -> Fields {
        fields.retain(|name, _| {
            !FORWARDING.contains(&name.as_str())
                && !matches!(
                    *name,
                    header::HOST | header::CONTENT_LENGTH | header::EXPECT
                )
        });
        if self.asked_for_site {
            fields.set(header::HOST, &server.site.name);
        }
        if let Some(length) = length.filter(|length| *length > 0 || !request.method.is_safe()) {
            fields.insert(header::CONTENT_LENGTH, length.into());
        }
        if let Some(client) = request.client {
            fields.set(header::X_FORWARDED_FOR, client.to_string());
        }
        fields.set(header::X_FORWARDED_HOST, &server.site.name);
        fields.set(
            header::X_FORWARDED_PROTO,
            if request.https { "https" } else { "http" },
        );
        fields.append(header::VIA, HeaderValue::from_static(VIA));
        fields
    }

    /// Makes a redirect to the origin's own address relative, because clients cannot reach that.
    fn hide_in_location(&self, fields: &mut Fields) {
        let path = fields
            .text(header::LOCATION)
            .and_then(|location| location.strip_prefix(&self.url));
        if let Some(path) = path
            .filter(|path| path.starts_with('/') && !path[1..].starts_with(['/', '\\']))
            .map(str::to_owned)
        {
            fields.set(header::LOCATION, path);
        }
    }
}
