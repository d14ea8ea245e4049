//! `GET /api/v1/domains`: the tree, and the hosts that each domain's actors are placed on.

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use serde::Serialize;
use utoipa::{OpenApi, ToSchema};
use worldtree_mesh::View;
use worldtree_topology::{self as topology, HostName, Role};

use super::Module;
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, endpoint};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(domains))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/domains",
        [(Method::GET, web::to(domains))],
    ));
}

#[derive(Serialize, ToSchema)]
struct Domains {
    /// In the order of the file, so each parent comes before its children.
    domains: Vec<Domain>,
}

#[derive(Serialize, ToSchema)]
struct Domain {
    /// The full name.
    domain: String,
    /// Latitude and longitude, if the topology gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<[f64; 2]>,
    /// The hosts of each partition of its directory node: at a leaf those of all copies, and above it the one in charge.
    directory: Vec<Vec<String>>,
    /// The hosts of each partition of its registry. Empty above the leaves.
    registry: Vec<Vec<String>>,
}

/// List the domains, and where their actors are placed
#[utoipa::path(
    get, path = "/api/v1/domains", tag = "operation",
    responses((status = 200, description = "The tree of the topology in force", body = Domains))
)]
async fn domains(call: Call) -> Result<Json<Domains>, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    call.require(Right::Read, call.topology().root().id, None)?;
    let describe = |domain: &topology::Domain| Domain {
        domain: domain.path.clone(),
        at: domain.at.map(|at| [at.latitude, at.longitude]),
        directory: placement(&call.view, domain, Role::Directory),
        registry: if domain.is_leaf() {
            placement(&call.view, domain, Role::Registry)
        } else {
            Vec::new()
        },
    };
    let domains = call.topology().domains().map(describe).collect();
    Ok(Json(Domains { domains }))
}

fn placement(view: &View, domain: &topology::Domain, role: Role) -> Vec<Vec<String>> {
    let hosts = |slice| {
        if domain.is_leaf() && !view.solo() {
            let holders = domain.holders(role, slice);
            holders.iter().map(HostName::to_string).collect()
        } else {
            vec![view.host_of(role, domain.id, slice).to_string()]
        }
    };
    domain.slices().map(hosts).collect()
}
