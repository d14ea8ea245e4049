//! The routes of the registry: publish, list, query and watch.

mod body;
#[cfg(test)]
mod limits;
mod publish;
mod read;

use std::num::NonZeroU32;

use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, ServiceConfig};
use utoipa::OpenApi;
use worldtree_registry::{Client, RegistryError};
use worldtree_topology::Topology;

use super::Module;
use crate::http::objects::unreachable;
use crate::http::{Call, Problem, endpoint, path_of};
pub(crate) use body::{Intake, decode_query};
pub(crate) use publish::Published;
pub(crate) use read::UNREACHABLE;

/// A listing keeps a snapshot of its tuples for as long as its client takes to read it.
pub(super) const MAX_LISTINGS: usize = 64;

#[derive(OpenApi)]
#[openapi(paths(publish::publish, read::tuples, read::links, read::query, read::watch))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service((
        endpoint(
            "/api/v1/registry/publish",
            [(Method::POST, web::to(publish::publish))],
        ),
        endpoint(
            "/api/v1/registry/tuples",
            [(Method::GET, web::to(read::tuples))],
        ),
        endpoint(
            "/api/v1/registry/links",
            [(Method::GET, web::to(read::links))],
        ),
        endpoint(
            "/api/v1/registry/query",
            [(Method::POST, web::to(read::query))],
        ),
        endpoint(
            "/api/v1/registry/watch",
            [(Method::POST, web::to(read::watch))],
        ),
    ));
}

/// Whom throttling holds to account.
fn client_of(call: &Call) -> Client {
    match call.access.caller().identity {
        Some(identity) => Client::named(identity),
        None => Client::named(call.services.guard.client_ip(&call.request)),
    }
}

fn problem(topology: &Topology, error: RegistryError) -> Problem {
    let (status, code) = match &error {
        RegistryError::Unreachable(leaves) => {
            return unreachable(leaves.iter().map(|&leaf| path_of(topology, leaf)).collect());
        }
        RegistryError::Query(raised) => {
            let (line, column) = raised.position.unwrap_or_default();
            let (line, column) = (NonZeroU32::new(line), NonZeroU32::new(column));
            return Problem {
                code: raised.code.clone().into(),
                line,
                column,
                ..Problem::bad_request("", &error)
            };
        }
        RegistryError::Throttled(wait) => {
            return Problem {
                retry_after: NonZeroU32::new(wait.as_secs() as u32 + 1),
                ..Problem::new(StatusCode::TOO_MANY_REQUESTS, "throttled", &error)
            };
        }
        RegistryError::NotFresh(outdated) => {
            let links = outdated.links.iter().map(|(link, _)| link.clone());
            return Problem {
                tuples: Some(Vec::from_iter(links).into()),
                ..Problem::new(StatusCode::FAILED_DEPENDENCY, "not_fresh", &error)
            };
        }
        RegistryError::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid_field"),
        RegistryError::NotOwner(_) => (StatusCode::FORBIDDEN, "not_owner"),
        RegistryError::PushRefused(_) => (StatusCode::FORBIDDEN, "push_refused"),
        RegistryError::NotALeaf => (StatusCode::BAD_REQUEST, "not_a_leaf"),
        RegistryError::Full(_) => (StatusCode::CONFLICT, "too_many_tuples"),
        RegistryError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
        RegistryError::Storage(_) => (StatusCode::SERVICE_UNAVAILABLE, "storage"),
        RegistryError::Spent(_) => (StatusCode::UNPROCESSABLE_ENTITY, "budget_spent"),
    };
    Problem::new(status, code, error)
}
