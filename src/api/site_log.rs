//! The route of a site's log.

use std::io;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::{Method, header};
use actix_web::web::{self, ServiceConfig};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use serde::Deserialize;
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_documents::{Chunks, Log, LogFormat, LogQuery};

use super::Module;
use super::bodies::download;
use super::sites::SiteCall;
use crate::http::{Call, Problem, endpoint, input, path_of};
use crate::security::Right;

/// Names the leaves whose part of the log is missing.
pub(crate) const UNREACHABLE: &str = "worldtree-unreachable";
/// How often the token of a follower is checked while no request comes.
const RECHECK: Duration = Duration::from_secs(15);

#[derive(OpenApi)]
#[openapi(paths(log))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/sites/{site}/log",
        [(Method::GET, web::to(log))],
    ));
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Combined,
    Json,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Parameters {
    /// Combined Log Format, or JSON Lines.
    #[serde(default)]
    #[param(inline)]
    format: Format,
    /// Send only the requests from now on, without end.
    #[serde(default)]
    follow: bool,
}

/// Read the requests of all a site's servers, in order of time
#[utoipa::path(
    get, path = "/api/v1/sites/{site}/log", tag = "documents",
    params(("site" = String, Path), Parameters),
    responses((status = 200, description = "A line for each request. `Worldtree-Unreachable` names the leaves that did not answer.",
        content((String = "text/plain"), (String = "application/jsonl"))))
)]
async fn log(call: Call) -> Result<HttpResponse, Problem> {
    let asked = SiteCall::admit(&call, Right::Read)?;
    let Parameters { format, follow } = input::parameters(&call.request)?;
    let follow = follow && call.request.method() != Method::HEAD;
    let (format, content_type) = match format {
        Format::Combined => (LogFormat::Combined, "text/plain; charset=utf-8"),
        Format::Json => (LogFormat::Json, "application/jsonl"),
    };
    let log = asked
        .documents
        .log(&asked.site.name, LogQuery { format, follow });
    let Log { body, unreachable } = log.await.map_err(|error| asked.problem(error))?;
    let mut response = HttpResponse::Ok();
    response
        .content_type(content_type)
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    if !unreachable.is_empty() {
        let leaves = unreachable
            .iter()
            .map(|leaf| path_of(call.topology(), *leaf));
        response.insert_header((UNREACHABLE, Vec::from_iter(leaves).join(", ")));
    }
    Ok(match follow {
        true => response.streaming(while_permitted(call, body.into_chunks())?),
        false => response.body(download(body.length(), body.into_chunks())),
    })
}

/// Like any watch, it ends when its token is revoked or the host stops.
fn while_permitted(
    call: Call,
    lines: Chunks,
) -> Result<impl Stream<Item = io::Result<Bytes>>, Problem> {
    let permit = call.services.watches.0.take()?;
    let closing = call.services.closing.clone().cancelled_owned();
    let lines = stream::unfold((lines, call.request, permit), async |mut watch| {
        loop {
            let next = tokio::time::timeout(RECHECK, watch.0.next()).await;
            SiteCall::admit(&Call::admit(&watch.1).ok()?, Right::Read).ok()?;
            if let Ok(next) = next {
                return Some((next?, watch));
            }
        }
    });
    Ok(lines.take_until(closing))
}
