//! `POST /api/v1/registry/publish`.

use actix_web::http::{StatusCode, header};
use actix_web::web::{self, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use worldtree_registry::{Stamp, read_tuples};

use super::body::header_text;
use super::{client_of, problem};
use crate::http::{Call, Problem, input};
use crate::security::Right;

/// Some 150,000 tuples of the usual size, or the largest content with room for its escapes.
const MAX_BODY_BYTES: usize = 64 << 20;
/// A longer body is parsed on another thread, so that the worker's other requests go on.
const INLINE_BYTES: usize = 16 << 10;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Target {
    /// The leaf whose registry takes the tuples
    domain: String,
}

/// Times are in Unix seconds.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Published {
    /// How many tuples were inserted, updated, renewed or deleted.
    pub published: usize,
    /// Do not publish these tuples again before this time.
    #[serde(rename = "TS4")]
    pub ts4: f64,
    /// Publish them again before this time. A number, or `INF` if they never expire.
    #[serde(rename = "TS5")]
    pub ts5: serde_json::Value,
    /// The time on the answering host, for a provider whose clock may differ.
    pub time: f64,
}

/// Publish, renew or delete tuples
#[utoipa::path(
    post, path = "/api/v1/registry/publish", tag = "registry", params(Target),
    request_body(
        description = "A tuple set. One bad tuple refuses it whole.",
        content((String = "application/xml"), (Vec<Object> = "application/json"), (String = "multipart/related"))
    ),
    responses((status = 200, description = "The tuples are stored", body = Published))
)]
pub(super) async fn publish(call: Call, payload: web::Payload) -> Result<Json<Published>, Problem> {
    let Target { domain } = input::parameters(&call.request)?;
    let (topology, services) = (call.topology(), &call.services);
    let leaf = topology.resolve_leaf(&domain)?.id;
    call.require(Right::Write, leaf, None)?;
    let (body, _held) = call
        .api()
        .intake
        .read(&call.request, payload, MAX_BODY_BYTES)
        .await?;
    let (bytes, content_type) = (body.len(), header_text(&call.request, header::CONTENT_TYPE));
    let tuples = if bytes <= INLINE_BYTES {
        read_tuples(&body, content_type)
    } else {
        let content_type = content_type.map(str::to_owned);
        let parsed = web::block(move || read_tuples(&body, content_type.as_deref())).await;
        parsed
            .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error))?
    };
    let tuples = tuples.map_err(|error| Problem::bad_request("invalid_tuples", error))?;
    let refused = |error| problem(topology, error);
    let idle = services
        .registry
        .pace_publication(client_of(&call), &tuples, bytes)
        .map_err(refused)?;
    let published = services
        .registry
        .publish(&call.access.caller(), leaf, tuples)
        .await
        .map_err(refused)?;
    Ok(Json(Published {
        published,
        ts4: idle.earliest.seconds(),
        ts5: if idle.latest == Stamp::INFINITY {
            "INF".into()
        } else {
            idle.latest.seconds().into()
        },
        time: Stamp(services.mesh.clock().wall().0).seconds(),
    }))
}
