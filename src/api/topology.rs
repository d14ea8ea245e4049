//! The routes that show the topology and its history, and that make its next revision.

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode, header};
use actix_web::web::{self, Json, ServiceConfig};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_mesh::{HistoryEntry, Revision, View};
use worldtree_topology::{Difference, Topology, key_changes};

use super::Module;
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, endpoint};
use crate::security::Right;

/// Edits and histories under way. Each parses megabytes in the worst case.
pub(crate) const MAX_REQUESTS: usize = 8;
/// As for a file.
const MAX_BODY_BYTES: usize = 8 << 20;

#[derive(OpenApi)]
#[openapi(paths(show, apply, history))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service((
        endpoint(
            "/api/v1/topology",
            [(Method::GET, web::to(show)), (Method::PUT, web::to(apply))],
        ),
        endpoint(
            "/api/v1/topology/history",
            [(Method::GET, web::to(history))],
        ),
    ));
}

/// Asks the host to review an edit, and to make it the revision after `base`.
pub(crate) struct Apply {
    pub topology: Arc<Topology>,
    pub base: Arc<View>,
    pub dry_run: bool,
    pub reply: oneshot::Sender<Result<Revision, Problem>>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ShowParameters {
    /// A number, or a full name such as `4-1f0c2a9b`. Default: the present revision.
    revision: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ApplyParameters {
    /// Review the edit and describe it, but change nothing.
    #[serde(default)]
    dry_run: bool,
}

/// What an edit did.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Applied {
    /// The revision that is now in force.
    pub revision: String,
    /// Key by key, and then the data that moves.
    pub changes: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct TopologyHistory {
    /// The present one first.
    pub revisions: Vec<PastRevision>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct PastRevision {
    pub number: u64,
    /// Its full name, as `status` shows it.
    pub revision: String,
    /// The host on which it was saved or applied.
    pub host: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// It lost to an edit that was saved elsewhere at the same time.
    pub lost: bool,
    /// Key by key. Absent if the revision before it is not kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changes: Option<Vec<String>>,
}

/// Show the text of the topology
#[utoipa::path(
    get, path = "/api/v1/topology", tag = "operation", operation_id = "show_topology", params(ShowParameters),
    responses((status = 200, description = "The text. `ETag` names its revision.", body = String, content_type = "application/yaml"))
)]
async fn show(call: Call) -> Result<HttpResponse, Problem> {
    call.require(Right::Read, call.topology().root().id, None)?;
    let ShowParameters { revision: wanted } = input::parameters(&call.request)?;
    let history = call.services.mesh.history();
    let is_wanted = |HistoryEntry { saved, lost }: &&HistoryEntry| {
        wanted.as_deref().map(str::trim).is_none_or(|wanted| {
            wanted == saved.revision.to_string()
                || !lost && wanted.parse() == Ok(saved.revision.number)
        })
    };
    let HistoryEntry { saved, .. } = history.iter().find(is_wanted).ok_or_else(|| {
        let wanted = wanted.as_deref().unwrap_or_default();
        let detail = format!("there is no revision `{wanted}`; `worldtree topology history` lists those that are kept");
        Problem::new(StatusCode::NOT_FOUND, "unknown_revision", detail)
    })?;
    Ok(HttpResponse::Ok()
        .content_type("application/yaml")
        .insert_header((header::ETAG, format!("\"{}\"", saved.revision)))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .body(saved.text.to_string()))
}

/// Make a text the next revision, whatever it undoes
///
/// With `If-Match`, only if that is still the present revision.
#[utoipa::path(
    put, path = "/api/v1/topology", tag = "operation", operation_id = "apply_topology", params(ApplyParameters),
    request_body(content = String, content_type = "application/yaml"),
    responses((status = 200, description = "What changed, which may be nothing", body = Applied))
)]
async fn apply(call: Call, payload: web::Payload) -> Result<Json<Applied>, Problem> {
    call.require(Right::Admin, call.topology().root().id, None)?;
    let ApplyParameters { dry_run } = input::parameters(&call.request)?;
    let _permit = call.api().topology_requests.take()?;
    let body = input::read_body(&call.request, payload, MAX_BODY_BYTES).await?;
    let body = body.ok_or_else(|| {
        let detail = format!("the topology is longer than {} MiB", MAX_BODY_BYTES >> 20);
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
    })?;
    let base = call.services.mesh.view();
    require_match(&call, base.revision)?;
    let old = base.topology.clone();
    let (topology, changes) = blocking(move || {
        let invalid =
            |detail: &dyn ToString| Problem::bad_request("invalid_topology", detail.to_string());
        let text = str::from_utf8(&body).map_err(|_| invalid(&"the text is not UTF-8"))?;
        let new = Topology::parse(text).map_err(|error| invalid(&error))?;
        let changes = sentences(Difference::between(&old, &new).changes);
        Ok::<_, Problem>((Arc::new(new), changes))
    })
    .await??;
    let mut revision = base.revision;
    if topology.fingerprint() != revision.digest {
        let (reply, outcome) = oneshot::channel();
        let request = Apply {
            topology,
            base,
            dry_run,
            reply,
        };
        // If the host has stopped, the reply is dropped along with the request.
        let _ = call.api().edits.send(request).await;
        revision = outcome.await.map_err(|_| stopping())??;
    }
    Ok(Json(Applied {
        revision: revision.to_string(),
        changes,
    }))
}

fn require_match(call: &Call, present: Revision) -> Result<(), Problem> {
    let Some(tags) = call.request.headers().get(header::IF_MATCH) else {
        return Ok(());
    };
    let mut tags = tags.to_str().unwrap_or_default().split(',');
    if tags.any(|tag| ["*", &present.to_string()].contains(&tag.trim().trim_matches('"'))) {
        return Ok(());
    }
    let detail = worldtree_mesh::EditError::Overtaken(present);
    Err(Problem::new(
        StatusCode::PRECONDITION_FAILED,
        "revision_changed",
        detail,
    ))
}

/// List the revisions of the topology, and what each changed
#[utoipa::path(
    get, path = "/api/v1/topology/history", tag = "operation", operation_id = "topology_history",
    responses((status = 200, description = "The revisions that are kept", body = TopologyHistory))
)]
async fn history(call: Call) -> Result<Json<TopologyHistory>, Problem> {
    call.require(Right::Read, call.topology().root().id, None)?;
    input::parameters::<NoParameters>(&call.request)?;
    let _permit = call.api().topology_requests.take()?;
    let history = call.services.mesh.history();
    let revisions = blocking(move || {
        history
            .iter()
            .map(|entry| describe(entry, &history))
            .collect()
    });
    Ok(Json(TopologyHistory {
        revisions: revisions.await?,
    }))
}

fn describe(HistoryEntry { saved, lost }: &HistoryEntry, history: &[HistoryEntry]) -> PastRevision {
    let parent = history.iter().find(|other| other.saved.is_parent_of(saved));
    let time = (saved.at).and_then(|at| Timestamp::from_second((at.0 / 1000).cast_signed()).ok());
    PastRevision {
        number: saved.revision.number,
        revision: saved.revision.to_string(),
        host: saved.author.to_string(),
        time: time.map(|time| time.to_string()),
        lost: *lost,
        changes: parent.map(|parent| sentences(key_changes(&parent.saved.text, &saved.text))),
    }
}

fn sentences(changes: Vec<impl ToString>) -> Vec<String> {
    changes.iter().map(ToString::to_string).collect()
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Problem> {
    web::block(work).await.map_err(|_| stopping())
}

fn stopping() -> Problem {
    let detail = "this host is stopping; ask another";
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
}
