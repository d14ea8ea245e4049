//! The routes of the location service.

mod answers;
mod batch;
pub(crate) mod check;
mod misses;
pub(crate) mod objects;
mod operations;
mod tags;
pub(crate) mod wire;

use actix_web::http::Method;
use actix_web::http::header::{CONTENT_TYPE, HeaderValue};
use actix_web::web::{self, Json, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse};
use percent_encoding::percent_decode_str;
use utoipa::OpenApi;
use worldtree_location::Handle;

use super::Module;
use crate::http::input;
use crate::http::objects::parse_handle;
use crate::http::{Call, Problem, endpoint, events};
pub(super) use batch::MAX_BATCHES;
use wire::{Answer, Lookup, Move, Object, Place, Records, Registered, Registration};

#[derive(OpenApi)]
#[openapi(paths(
    insert,
    delete,
    lookup,
    will_move,
    move_completed,
    records,
    watch,
    objects::list_objects,
    objects::list_addresses,
    batch::batch
))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    let addresses = [
        (Method::GET, web::to(objects::list_addresses)),
        (Method::PUT, web::to(insert)),
        (Method::DELETE, web::to(delete)),
    ];
    config.service((
        endpoint("/api/v1/objects/{handle}", [(Method::GET, web::to(lookup))]),
        endpoint("/api/v1/objects/{handle}/addresses", addresses),
        endpoint(
            "/api/v1/objects/{handle}/will-move",
            [(Method::POST, web::to(will_move))],
        ),
        endpoint(
            "/api/v1/objects/{handle}/move-completed",
            [(Method::POST, web::to(move_completed))],
        ),
        endpoint(
            "/api/v1/objects/{handle}/records",
            [(Method::GET, web::to(records))],
        ),
        endpoint(
            "/api/v1/objects/{handle}/watch",
            [(Method::GET, web::to(watch))],
        ),
        endpoint(
            "/api/v1/objects",
            [(Method::GET, web::to(objects::list_objects))],
        ),
        endpoint("/api/v1/batch", [(Method::POST, web::to(batch::batch))]),
    ));
}

/// Decodes the raw path, since the router turns bytes that are not UTF-8 into other characters.
fn handle_of(request: &HttpRequest) -> Result<Handle, Problem> {
    let segment = request.uri().path().split('/').nth(4).unwrap_or_default();
    let text = percent_decode_str(segment).decode_utf8().map_err(|_| {
        Problem::bad_request("invalid_handle", "the handle is not percent-encoded UTF-8")
    })?;
    parse_handle(&text)
}

/// Insert or renew an address
///
/// With a new `check`, the answer comes after its first try.
#[utoipa::path(
    put, path = "/api/v1/objects/{handle}/addresses", tag = "location",
    params(Object), request_body = Registration,
    responses((status = 200, description = "The address is stored", body = Registered))
)]
async fn insert(call: Call, body: web::Payload) -> Result<Json<Registered>, Problem> {
    let handle = handle_of(&call.request)?;
    let body = input::json_body(&call.request, body).await?;
    operations::insert(&call, &handle, &body, || ())
        .await
        .map(Json)
}

/// Delete an address
#[utoipa::path(
    delete, path = "/api/v1/objects/{handle}/addresses", tag = "location",
    params(Object, Place),
    responses((status = 204, description = "No lookup returns the address any more"))
)]
async fn delete(call: Call) -> Result<HttpResponse, Problem> {
    let handle = handle_of(&call.request)?;
    operations::delete(&call, &handle, &input::parameters(&call.request)?).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Find the nearest addresses of an object
#[utoipa::path(
    get, path = "/api/v1/objects/{handle}", tag = "location",
    params(Object, Lookup),
    responses((status = 200, description = "At least one address", body = Answer))
)]
async fn lookup(call: Call) -> Result<HttpResponse, Problem> {
    let handle = handle_of(&call.request)?;
    let answer = operations::lookup(&call, &handle, &input::parameters(&call.request)?).await?;
    // `Json` would start with too little room for one address, and copy its media type.
    let mut body = Vec::with_capacity(512);
    serde_json::to_writer(&mut body, &answer).expect("plain values encode into memory");
    let json = (CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(HttpResponse::Ok().insert_header(json).body(body))
}

/// Disable an address that is about to move
#[utoipa::path(
    post, path = "/api/v1/objects/{handle}/will-move", tag = "location",
    params(Object), request_body = Place,
    responses((status = 200, description = "The address is disabled", body = Registered))
)]
async fn will_move(call: Call, body: web::Payload) -> Result<Json<Registered>, Problem> {
    let handle = handle_of(&call.request)?;
    let place = input::json_body(&call.request, body).await?;
    operations::will_move(&call, &handle, &place)
        .await
        .map(Json)
}

/// Replace an old address by a new one
#[utoipa::path(
    post, path = "/api/v1/objects/{handle}/move-completed", tag = "location",
    params(Object), request_body = Move,
    responses((status = 200, description = "The new address is stored and the old one gone", body = Registered))
)]
async fn move_completed(call: Call, body: web::Payload) -> Result<Json<Registered>, Problem> {
    let handle = handle_of(&call.request)?;
    let body = input::json_body(&call.request, body).await?;
    operations::move_completed(&call, &handle, &body)
        .await
        .map(Json)
}

/// Show an object's contact record at each node that has one
#[utoipa::path(
    get, path = "/api/v1/objects/{handle}/records", tag = "location",
    params(Object, wire::Partial),
    responses((status = 200, description = "The records, parents first", body = Records))
)]
async fn records(call: Call) -> Result<Json<Records>, Problem> {
    let handle = handle_of(&call.request)?;
    let wire::Partial { partial } = input::parameters(&call.request)?;
    operations::records(&call, &handle, partial).await.map(Json)
}

/// Follow a lookup
///
/// Sends the whole answer as one `data:` line, at once and after each change. While the answer
/// cannot be found out, an event named `problem` says why.
#[utoipa::path(
    get, path = "/api/v1/objects/{handle}/watch", tag = "location",
    params(Object, Lookup),
    responses((status = 200, description = "Server-sent events", body = Answer, content_type = "text/event-stream"))
)]
async fn watch(call: Call) -> Result<HttpResponse, Problem> {
    let handle = handle_of(&call.request)?;
    let parameters: Lookup = input::parameters(&call.request)?;
    if parameters.tag.is_some() {
        let detail = "a watch does not take `tag`; a blocking query of /v1/health/service does";
        return Err(Problem::bad_request("invalid_parameter", detail));
    }
    let query = operations::query(&call, &handle, &parameters)?;
    let (from, within) = (query.from, query.within.clone());
    let answers = operations::watch(&call, query)?;
    let permitted = move |call: &Call| {
        operations::may_read(call, &handle, from)?;
        call.require_domains(within.as_deref())
    };
    events::respond(call, permitted, answers)
}
