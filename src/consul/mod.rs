//! Consul's discovery API under `/v1/`, so that its clients work unchanged.
//!
//! A datacenter is a leaf. A registration is an instance behind an address of the location service,
//! which holds the truth; a tuple in the registry mirrors it for queries. A client machine is a node.

mod agent;
mod catalog;
mod check_state;
mod checks;
mod definition;
mod fields;
pub(crate) mod mirror;
mod parameters;
mod wire;

use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse};
use percent_encoding::percent_decode_str;

use crate::http::{Call, Problem, endpoint};

/// They are not in the OpenAPI document: Consul's own documentation describes them, and docs/from-consul.md lists what differs.
pub(crate) fn routes(config: &mut ServiceConfig) {
    let reads = [
        ("/v1/agent/self", web::to(agent::describe)),
        ("/v1/agent/services", web::to(agent::services)),
        ("/v1/agent/checks", web::to(agent::checks)),
        ("/v1/catalog/datacenters", web::to(catalog::datacenters)),
        ("/v1/catalog/services", web::to(catalog::services)),
        ("/v1/catalog/service/{name:.*}", web::to(catalog::service)),
        (
            "/v1/health/service/{name:.*}",
            web::to(catalog::service_health),
        ),
        (
            "/v1/health/checks/{name:.*}",
            web::to(catalog::service_checks),
        ),
        (
            "/v1/health/state/{state}",
            web::to(catalog::checks_in_state),
        ),
        ("/v1/status/leader", web::to(agent::leader)),
    ];
    let writes = [
        ("/v1/agent/service/register", web::to(agent::register)),
        (
            "/v1/agent/service/deregister/{id:.*}",
            web::to(agent::deregister),
        ),
        (
            "/v1/agent/service/maintenance/{id:.*}",
            web::to(agent::maintenance),
        ),
        (
            "/v1/agent/check/{state:pass|warn|fail}/{id:.*}",
            web::to(checks::heartbeat),
        ),
        ("/v1/agent/check/update/{id:.*}", web::to(checks::update)),
        ("/v1/agent/check/register", web::to(checks::register)),
        (
            "/v1/agent/check/deregister/{id:.*}",
            web::to(checks::deregister),
        ),
    ];
    for (path, handler) in reads {
        config.service(endpoint(path, [(Method::GET, handler)]));
    }
    for (path, handler) in writes {
        config.service(endpoint(path, [(Method::PUT, handler)]));
    }
    config.route("/v1/{rest:.*}", web::to(other_route));
}

/// Not 404, which a client of the KV store would take for a key that does not exist.
async fn other_route(call: Call) -> Result<HttpResponse, Problem> {
    let detail = format!(
        "worldtree does not offer {}; of Consul's API it has service registration, the catalog and \
         health, but no KV store, sessions, Connect, ACLs or prepared queries",
        call.request.path()
    );
    Err(Problem::new(
        StatusCode::NOT_IMPLEMENTED,
        "not_offered",
        detail,
    ))
}

fn not_offered(what: impl std::fmt::Display, instead: &str) -> Problem {
    Problem::bad_request(
        "not_offered",
        format!("worldtree does not offer {what}; {instead}"),
    )
}

/// All of the path behind its first `skipped` segments. Names and ids may hold slashes.
fn path_tail(request: &HttpRequest, skipped: usize) -> Result<String, Problem> {
    let tail = request
        .uri()
        .path()
        .splitn(skipped + 2, '/')
        .nth(skipped + 1)
        .unwrap_or_default();
    match percent_decode_str(tail).decode_utf8() {
        Ok(tail) if !tail.is_empty() => Ok(tail.into_owned()),
        _ => Err(Problem::bad_request(
            "invalid_path",
            "the path must end in a name or an id, in UTF-8",
        )),
    }
}
