//! Consul's discovery API under `/v1/`, so that its clients work unchanged.
//!
//! A datacenter is a leaf, and a node a machine. The routes under `agent/` are those of an [`Agent`]:
//! either `worldtree agent`, or a host that stands in for one.

mod agent;
mod catalog;
mod checks;
pub(crate) mod definition;
mod external;
mod fields;
mod filter;
mod members;
mod parameters;
mod reading;
mod services;
mod stand_in;
mod wire;

use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse, Route, Scope, guard};
use percent_encoding::percent_decode_str;

pub(crate) use agent::{Agent, Machine, unknown};
pub(crate) use parameters::Parameters;
pub(crate) use wire::uuid;

use crate::http::{Call, Problem, endpoint, is_consuls};

fn add<const N: usize>(
    config: &mut ServiceConfig,
    method: Method,
    routes: [(&'static str, Route); N],
) {
    for (path, handler) in routes {
        config.service(endpoint(path, [(method.clone(), handler)]));
    }
}

/// A host's. They are not in the OpenAPI document: Consul's own documentation describes them, and docs/from-consul.md lists what differs.
///
/// The router tries every pattern in turn. Behind this guard, these cost other requests nothing, and so can come first.
pub(crate) fn routes() -> Scope {
    let fits = guard::fn_guard(|request| is_consuls(request.head().uri.path()));
    web::scope("").guard(fits).configure(host_routes)
}

fn host_routes(config: &mut ServiceConfig) {
    let reads = [
        (
            "/v1/health/service/{name:.*}",
            web::to(catalog::service_health),
        ),
        (
            "/v1/health/checks/{name:.*}",
            web::to(catalog::service_checks),
        ),
        ("/v1/health/node/{name:.*}", web::to(catalog::node_checks)),
        (
            "/v1/health/state/{state}",
            web::to(catalog::checks_in_state),
        ),
        ("/v1/catalog/datacenters", web::to(catalog::datacenters)),
        ("/v1/catalog/services", web::to(catalog::services)),
        ("/v1/catalog/service/{name:.*}", web::to(catalog::service)),
        ("/v1/catalog/nodes", web::to(catalog::nodes)),
        ("/v1/catalog/node/{name:.*}", web::to(catalog::node)),
        (
            "/v1/catalog/node-services/{name:.*}",
            web::to(catalog::node_services),
        ),
        ("/v1/agent/members", web::to(members::members)),
        ("/v1/status/leader", web::to(members::leader)),
        ("/v1/status/peers", web::to(members::peers)),
    ];
    add(config, Method::GET, reads);
    let writes = [
        ("/v1/catalog/register", web::to(external::register)),
        ("/v1/catalog/deregister", web::to(external::deregister)),
    ];
    add(config, Method::PUT, writes);
    agent_routes::<stand_in::StandIn>(config);
    config.route("/v1/{rest:.*}", web::to(other_route));
}

/// Those about the caller's own machine.
pub(crate) fn agent_routes<A: Agent>(config: &mut ServiceConfig) {
    let writes = [
        (
            "/v1/agent/service/register",
            web::to(services::register::<A>),
        ),
        (
            "/v1/agent/service/deregister/{id:.*}",
            web::to(services::deregister::<A>),
        ),
        (
            "/v1/agent/service/maintenance/{id:.*}",
            web::to(services::maintenance::<A>),
        ),
        ("/v1/agent/maintenance", web::to(services::maintenance::<A>)),
        (
            "/v1/agent/check/{state:pass|warn|fail}/{id:.*}",
            web::to(checks::heartbeat::<A>),
        ),
        (
            "/v1/agent/check/update/{id:.*}",
            web::to(checks::update::<A>),
        ),
        ("/v1/agent/check/register", web::to(checks::register::<A>)),
        (
            "/v1/agent/check/deregister/{id:.*}",
            web::to(checks::deregister::<A>),
        ),
    ];
    add(config, Method::PUT, writes);
    let reads = [
        ("/v1/agent/self", web::to(members::describe::<A>)),
        ("/v1/agent/services", web::to(services::all::<A>)),
        ("/v1/agent/service/{id:.*}", web::to(services::one::<A>)),
        ("/v1/agent/checks", web::to(checks::all::<A>)),
        (
            "/v1/agent/health/service/{by:id|name}/{id:.*}",
            web::to(services::health::<A>),
        ),
    ];
    add(config, Method::GET, reads);
}

fn done((): ()) -> HttpResponse {
    HttpResponse::Ok().finish()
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
