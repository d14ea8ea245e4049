//! The routes that show which leaves wait for lost copies, and have them go on without those.

use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, Json, ServiceConfig};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_store::{self as store, RecoveryError};
use worldtree_topology::{DomainId, HostName};

use super::Module;
use crate::http::{Call, Problem, endpoint, input, path_of};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(losses, recover))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/recovery",
        [
            (Method::GET, web::to(losses)),
            (Method::POST, web::to(recover)),
        ],
    ));
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Selection {
    /// Leaves, separated by commas. The default is all.
    leaves: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecoveryRequest {
    /// The leaves to recover. An empty list stands for all.
    pub leaves: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Recovery {
    pub losses: Vec<Loss>,
}

/// A partition of a leaf that cannot serve without the operator's word.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Loss {
    pub role: String,
    pub domain: String,
    /// Counted from 0. Absent, like `partitions`, if no host that is up knows the leaf.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitions: Option<u16>,
    /// The hosts that still have their copy. With none, it starts empty.
    pub survivors: Vec<String>,
    /// The hosts that run, but have lost their copy.
    pub emptied: Vec<String>,
    /// The hosts that are down. What only they hold is given up.
    pub absent: Vec<String>,
}

fn admit(call: &Call) -> Result<(), Problem> {
    call.require(Right::Admin, call.topology().root().id, None)
}

fn resolve<'a>(
    call: &Call,
    names: impl Iterator<Item = &'a str>,
) -> Result<Vec<DomainId>, Problem> {
    let leaves = names.map(|name| Ok(call.topology().resolve_leaf(name)?.id));
    leaves.collect()
}

fn answer(call: &Call, losses: Vec<store::Loss>) -> Json<Recovery> {
    let names = |hosts: &[HostName]| {
        let mut names: Vec<_> = hosts.iter().map(HostName::to_string).collect();
        names.sort();
        names
    };
    let describe = |loss: store::Loss| Loss {
        role: loss.role.as_str().to_owned(),
        domain: path_of(call.topology(), loss.leaf),
        partition: loss.slice.map(|slice| slice.index),
        partitions: loss.slice.map(|slice| slice.count),
        survivors: names(&loss.survivors),
        emptied: names(&loss.emptied),
        absent: names(&loss.absent),
    };
    let mut losses: Vec<_> = losses.into_iter().map(describe).collect();
    losses.sort_by(|a, b| (&a.domain, a.partition).cmp(&(&b.domain, b.partition)));
    Json(Recovery { losses })
}

/// Show what a recovery would give up
#[utoipa::path(
    get, path = "/api/v1/recovery", tag = "operation", params(Selection),
    responses((status = 200, description = "What waits for lost copies. Nothing was changed.", body = Recovery))
)]
async fn losses(call: Call) -> Result<Json<Recovery>, Problem> {
    admit(&call)?;
    let Selection { leaves } = input::parameters(&call.request)?;
    let leaves = resolve(&call, leaves.iter().flat_map(|list| list.split(',')))?;
    let losses = call.services.store.losses(&leaves).await?;
    Ok(answer(&call, losses))
}

/// Have leaves that have lost most of their copies go on with what is left
#[utoipa::path(
    post, path = "/api/v1/recovery", tag = "operation", request_body = RecoveryRequest,
    responses((status = 200, description = "They serve again, and this was given up", body = Recovery))
)]
async fn recover(call: Call, payload: web::Payload) -> Result<Json<Recovery>, Problem> {
    admit(&call)?;
    let RecoveryRequest { leaves } = input::json_body(&call.request, payload).await?;
    let leaves = resolve(&call, leaves.iter().map(String::as_str))?;
    let losses = call.services.store.recover(&leaves).await?;
    Ok(answer(&call, losses))
}

impl From<RecoveryError> for Problem {
    fn from(error: RecoveryError) -> Self {
        let (status, code) = match error {
            RecoveryError::Silent(_) => (StatusCode::SERVICE_UNAVAILABLE, "unreachable"),
            RecoveryError::Busy => (StatusCode::CONFLICT, "recovery_under_way"),
            RecoveryError::Unfinished(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, "recovery_incomplete")
            }
        };
        Self::new(status, code, error)
    }
}
