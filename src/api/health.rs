//! The probes that orchestrators and load balancers ask. They tell nothing, so they need no token.

use actix_web::HttpRequest;
use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, ServiceConfig};
use utoipa::OpenApi;

use super::Module;
use crate::http::{Problem, Services, endpoint};

#[derive(OpenApi)]
#[openapi(paths(healthz, readyz))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service((
        endpoint("/healthz", [(Method::GET, web::to(healthz))]),
        endpoint("/readyz", [(Method::GET, web::to(readyz))]),
    ));
}

/// Whether the process lives
#[utoipa::path(
    get, path = "/healthz", tag = "operation",
    responses((status = 200, description = "It does", body = String, content_type = "text/plain"))
)]
async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether this host's own actors serve
#[utoipa::path(
    get, path = "/readyz", tag = "operation",
    responses((status = 200, description = "They do", body = String, content_type = "text/plain"))
)]
async fn readyz(request: HttpRequest) -> Result<&'static str, Problem> {
    if Services::of(&request)?.is_ready() {
        return Ok("ready\n");
    }
    let detail =
        "this host is still loading or rebuilding, or is stopping; ask again or ask another";
    Err(Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "not_ready",
        detail,
    ))
}
