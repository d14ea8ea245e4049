//! Answers one request from its server, and reports it for the log.

use std::sync::Arc;

use actix_web::body::{self, BoxBody};
use actix_web::dev::{Payload, ServiceResponse};
use actix_web::http::{Method, StatusCode, Version, header};
use actix_web::{HttpRequest, HttpResponse};
use futures::TryStreamExt;
use worldtree_documents::http::Fields;
use worldtree_documents::{Access, Body, NameError, Naming, Request, Response, Server};
use worldtree_mesh::WallTime;

use super::Client;
use crate::http::bodies::{download, has_body, upload};

fn target(request: &HttpRequest) -> &str {
    request
        .uri()
        .path_and_query()
        .map_or("", |target| target.as_str())
}

fn access(
    request: &HttpRequest,
    client: Client,
    time: WallTime,
    status: StatusCode,
    sent: u64,
) -> Access<'_> {
    let field = |name| {
        request
            .headers()
            .get(name)
            .map_or(&[][..], |value| value.as_bytes())
    };
    Access {
        time,
        client: client.address,
        method: request.method().as_str().as_bytes(),
        target: target(request).as_bytes(),
        is_http_1_0: request.version() == Version::HTTP_10,
        status: status.as_u16(),
        sent,
        referer: field(header::REFERER),
        agent: field(header::USER_AGENT),
    }
}

/// The hit path: it neither waits nor sends a message.
pub(super) fn from_memory(
    server: &Server,
    request: &HttpRequest,
    client: Client,
) -> Option<HttpResponse> {
    if request.method() != Method::GET {
        return None;
    }
    let document = server.naming().document(target(request)).ok()?;
    let hit = server.hit(&document, request.headers(), client.https)?;
    let mut response = HttpResponse::new(hit.status());
    hit.write_fields(response.headers_mut());
    server.report(&access(
        request,
        client,
        hit.time,
        hit.status(),
        hit.body.len() as u64,
    ));
    Some(response.set_body(BoxBody::new(hit.body)))
}

pub(super) async fn through_server(
    server: Arc<Server>,
    request: HttpRequest,
    payload: Payload,
    client: Client,
) -> ServiceResponse {
    let time = server.now();
    let mut response = match server.naming().document(target(&request)) {
        Ok(document) => {
            let mut fields = Fields(request.headers().clone());
            fields.strip_hop_by_hop();
            let mut asked = Request::new(request.method().clone(), document, fields);
            (asked.client, asked.https) = (client.address, client.https);
            asked.port = request.peer_addr().map(|peer| peer.port());
            server
                .serve(
                    asked,
                    if has_body(&request) {
                        upload(&request, payload)
                    } else {
                        Body::EMPTY
                    },
                )
                .await
        }
        Err(NameError::NotServed) => Response::text(StatusCode::NOT_FOUND, "there is no such file"),
        Err(error @ NameError::TooLong) => Response::text(StatusCode::URI_TOO_LONG, error),
        Err(error @ NameError::Malformed) => Response::text(StatusCode::BAD_REQUEST, error),
    };
    keep_query(&server, &request, &mut response);
    let mut report = Report {
        server,
        request: request.clone(),
        client,
        time,
        status: response.status,
        sent: 0,
    };
    let body = match response.body {
        Body::Full(bytes) => {
            report.count(if request.method() == Method::HEAD {
                0
            } else {
                bytes.len()
            });
            BoxBody::new(bytes)
        }
        Body::Stream { length, chunks } => download(
            length,
            chunks.inspect_ok(move |chunk| report.count(chunk.len())),
        ),
    };
    ServiceResponse::new(request, with_body(response.status, response.fields, body))
}

/// A folder site's redirect to the final slash is made from the document's name, which has no query.
fn keep_query(server: &Server, request: &HttpRequest, response: &mut Response) {
    let query = request
        .uri()
        .query()
        .filter(|_| server.naming() == Naming::Files);
    if let (Some(query), Some(location)) = (query, response.fields.text(header::LOCATION)) {
        response
            .fields
            .set(header::LOCATION, format!("{location}?{query}"));
    }
}

pub(super) fn whole(response: Response) -> HttpResponse {
    let body = match response.body {
        Body::Full(bytes) => BoxBody::new(bytes),
        Body::Stream { length, chunks } => download(length, chunks),
    };
    with_body(response.status, response.fields, body)
}

fn with_body(status: StatusCode, mut fields: Fields, content: BoxBody) -> HttpResponse {
    let is_empty = matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let mut response = HttpResponse::with_body(
        status,
        if is_empty {
            BoxBody::new(body::None::new())
        } else {
            content
        },
    );
    fields.remove(header::CONTENT_LENGTH);
    *response.headers_mut() = fields.0;
    response
}

/// Logs a request when its response ends, whole or not.
struct Report {
    server: Arc<Server>,
    request: HttpRequest,
    client: Client,
    time: WallTime,
    status: StatusCode,
    sent: u64,
}

impl Report {
    fn count(&mut self, bytes: usize) {
        self.sent += bytes as u64;
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        self.server.report(&access(
            &self.request,
            self.client,
            self.time,
            self.status,
            self.sent,
        ));
    }
}
