//! The route that shows the trade with other clusters.

use std::collections::BTreeMap;

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use serde::{Deserialize, Serialize};
use utoipa::{OpenApi, ToSchema};
use worldtree_documents::{Audits, PeerState, Placement};

use super::Module;
use crate::http::input::NoParameters;
use crate::http::{Call, Problem, endpoint, input, path_of};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(list_peers))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/peers",
        [(Method::GET, web::to(list_peers))],
    ));
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Peers {
    pub peers: Vec<Peer>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Peer {
    pub name: String,
    /// The seconds since it was last heard. Absent if it has not been since these hosts started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heard: Option<f64>,
    /// The bytes that we grant it, by our leaf.
    pub granted: BTreeMap<String, u64>,
    /// The bytes that it grants us, by its leaf.
    pub received: BTreeMap<String, u64>,
    /// Its sites here.
    pub hosted: Vec<TradedSite>,
    /// Our sites there.
    pub placed: Vec<TradedSite>,
}

/// Sizes are in bytes.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct TradedSite {
    pub site: String,
    pub leaf: String,
    pub asked: u64,
    pub quota: u64,
    pub used: u64,
    /// Why it is not served there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audits: Option<AuditCounts>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct AuditCounts {
    pub passed: u64,
    pub failed: u32,
    /// The seconds for which it still gets no clients.
    pub quarantine: u64,
}

fn traded(
    Placement {
        site,
        leaf,
        asked,
        quota,
        used,
        refusal,
    }: Placement,
    audits: Option<Audits>,
) -> TradedSite {
    let audits = audits.map(
        |Audits {
             passed,
             failed,
             quarantine,
         }| AuditCounts {
            passed,
            failed,
            quarantine: quarantine.as_secs(),
        },
    );
    TradedSite {
        site,
        leaf,
        asked,
        quota,
        used,
        refusal,
        audits,
    }
}

/// List the peers, with what is granted and used both ways
#[utoipa::path(
    get, path = "/api/v1/peers", tag = "documents",
    responses((status = 200, description = "As the hosts that answer know them", body = Peers))
)]
async fn list_peers(call: Call) -> Result<Json<Peers>, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    call.require(Right::Read, call.topology().root().id, None)?;
    let describe = |state: PeerState| {
        let grants = call
            .topology()
            .peers()
            .iter()
            .filter(|peer| peer.name == state.name)
            .flat_map(|peer| &peer.grant);
        Peer {
            granted: grants
                .map(|(leaf, bytes)| (path_of(call.topology(), *leaf), *bytes))
                .collect(),
            name: state.name,
            heard: state.heard.map(|heard| heard.as_secs_f64()),
            received: state.grant.into_iter().collect(),
            hosted: state
                .hosted
                .into_iter()
                .map(|one| traded(one, None))
                .collect(),
            placed: state
                .placed
                .into_iter()
                .map(|(one, audits)| traded(one, Some(audits)))
                .collect(),
        }
    };
    let peers = call
        .services
        .documents
        .peers()
        .await
        .into_iter()
        .map(describe)
        .collect();
    Ok(Json(Peers { peers }))
}
