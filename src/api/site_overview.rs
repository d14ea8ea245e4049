//! The routes that list the sites, and show one site's servers across all hosts.

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use serde::Serialize;
use utoipa::{OpenApi, ToSchema};
use worldtree_documents::{Minute, host_of};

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
    aliases: Vec<String>,
    /// Such as `root ./site` or `service shop`. Empty for a token with limits.
    source: String,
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
    standby: bool,
}

#[derive(Serialize, ToSchema)]
struct SiteOverview {
    /// Without those whose host did not answer, or belongs to another administrator.
    servers: Vec<SiteServer>,
    /// Up to 100 documents that secondaries fetched last. Absent if the primary could not be asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    documents: Option<Vec<ListedDocument>>,
    /// What those servers connect to, counted since they started.
    origins: Vec<OriginFigures>,
    /// The requests of the last hour at those servers, as far as they have been running.
    hour: Requests,
    /// The same for each of its minutes, the present one last.
    minutes: Vec<Requests>,
}

#[derive(Serialize, ToSchema)]
struct OriginFigures {
    /// Of the server.
    domain: String,
    address: String,
    requests: u64,
    /// The requests that got no response.
    failures: u64,
    /// The sum of the times until a response began.
    seconds: f64,
}

#[derive(Serialize, ToSchema)]
struct Requests {
    requests: u64,
    /// With a status of 500 or more.
    errors: u64,
    /// Answered from a copy, without asking its source.
    hits: u64,
    /// The sum of their times.
    seconds: f64,
    /// 95% took no longer. It is a bound of the histogram in the metrics, and absent above the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    p95: Option<f64>,
}

impl From<&Minute> for Requests {
    fn from(minute: &Minute) -> Self {
        Self {
            requests: minute.requests(),
            errors: minute.errors,
            hits: minute.hits,
            seconds: minute.latency.seconds,
            p95: minute.latency.bound_of(0.95),
        }
    }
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
    let server = |leaf, quota, standby| ServerPlan {
        standby,
        domain: path_of(call.topology(), leaf),
        host: host_of(&call.view, here, leaf)
            .map_or_else(|| "a peer's".to_owned(), |host| host.to_string()),
        quota,
    };
    let sites = (call.topology().sites())
        .filter(|site| call.access.require_site(Right::Read, &site.name).is_ok())
        .map(|site| SitePlan {
            site: site.name.clone(),
            aliases: site.aliases.clone(),
            // Who may read one site need not learn the paths and addresses behind it.
            source: match call.require(Right::Read, call.topology().root().id, None) {
                Ok(()) => site.source.to_string(),
                Err(_) => String::new(),
            },
            servers: std::iter::once(server(site.primary, None, false))
                .chain(
                    (site.secondaries.iter())
                        .map(|each| server(each.leaf, Some(each.disk), each.standby)),
                )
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
    let origins = overview.servers.iter().flat_map(|server| {
        server.traffic.origins.iter().map(|origin| OriginFigures {
            domain: path_of(call.topology(), server.leaf),
            address: origin.address.clone(),
            requests: origin.requests,
            failures: origin.failures,
            seconds: origin.latency.seconds,
        })
    });
    let (now, quiet) = (
        call.services.mesh.clock().wall().0 / 60_000,
        Minute::default(),
    );
    let minutes = (now + 1 - Minute::KEPT..=now)
        .map(|number| overview.minutes.get(&number).unwrap_or(&quiet));
    let mut hour = Minute::default();
    minutes.clone().for_each(|minute| hour.merge(minute));
    Ok(Json(SiteOverview {
        origins: origins.collect(),
        hour: Requests::from(&hour),
        minutes: minutes.map(Requests::from).collect(),
        servers: SiteServer::of(call.topology(), overview.servers),
        documents: (overview.documents).map(|all| all.into_iter().map(listed).collect()),
    }))
}
