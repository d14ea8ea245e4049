//! The routes that list the sites, and show one site's servers across all hosts.

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use serde::Serialize;
use utoipa::{OpenApi, ToSchema};
use worldtree_documents::host_of;

use super::Module;
use super::site_servers::SiteServer;
use super::sites::SiteCall;
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, endpoint, path_of};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(sites, overview))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service((
        endpoint("/api/v1/sites", [(Method::GET, web::to(sites))]),
        endpoint("/api/v1/sites/{site}", [(Method::GET, web::to(overview))]),
    ));
}

#[derive(Serialize, ToSchema)]
struct Sites {
    sites: Vec<SitePlan>,
}

/// A site as the topology has it.
#[derive(Serialize, ToSchema)]
struct SitePlan {
    site: String,
    /// The primary comes first.
    servers: Vec<ServerPlan>,
}

#[derive(Serialize, ToSchema)]
struct ServerPlan {
    domain: String,
    host: String,
    /// A secondary's disk quota in bytes. The primary has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    quota: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct SiteOverview {
    /// Without those whose host did not answer, or belongs to another administrator.
    servers: Vec<SiteServer>,
    /// Up to 100 documents that secondaries fetched last. Absent if the primary could not be asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    documents: Option<Vec<ListedDocument>>,
}

#[derive(Serialize, ToSchema)]
struct ListedDocument {
    /// As in a URL.
    path: String,
    policy: &'static str,
    bytes: u64,
}

/// List the sites that the caller may read, with their servers and quotas
#[utoipa::path(
    get, path = "/api/v1/sites", tag = "documents",
    responses((status = 200, description = "As the topology has them", body = Sites))
)]
async fn sites(call: Call) -> Result<Json<Sites>, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    let here = call.services.mesh.host();
    let server = |leaf, quota| ServerPlan {
        domain: path_of(call.topology(), leaf),
        host: host_of(&call.view, here, leaf)
            .map_or_else(|| "a peer's".to_owned(), |host| host.to_string()),
        quota,
    };
    let sites = (call.topology().sites())
        .filter(|site| call.access.require_site(Right::Read, &site.name).is_ok())
        .map(|site| SitePlan {
            site: site.name.clone(),
            servers: std::iter::once(server(site.primary, None))
                .chain((site.secondaries.iter()).map(|each| server(each.leaf, Some(each.disk))))
                .collect(),
        })
        .collect();
    Ok(Json(Sites { sites }))
}

/// Show the figures of a site's servers, and its latest documents
#[utoipa::path(
    get, path = "/api/v1/sites/{site}", tag = "documents",
    params(("site" = String, Path)),
    responses((status = 200, description = "What its hosts report now", body = SiteOverview))
)]
async fn overview(call: Call) -> Result<Json<SiteOverview>, Problem> {
    let asked = SiteCall::admit(&call, Right::Read)?;
    input::parameters::<NoParameters>(&call.request)?;
    let overview = asked.documents.overview(asked.site).await;
    let listed = |listed: worldtree_documents::Listed| ListedDocument {
        path: listed.target,
        policy: listed.policy.name(),
        bytes: listed.size,
    };
    Ok(Json(SiteOverview {
        servers: SiteServer::of(call.topology(), overview.servers),
        documents: (overview.documents).map(|all| all.into_iter().map(listed).collect()),
    }))
}
