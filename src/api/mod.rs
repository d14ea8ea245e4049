//! The HTTP API.
//!
//! A service adds a module with its handlers and wire types, and one entry in [`MODULES`].

pub(crate) mod agents;
pub(crate) mod bodies;
mod cluster_problems;
mod domains;
mod health;
mod hosts;
#[cfg(test)]
mod limits;
mod lines;
pub(crate) mod location;
pub(crate) mod machines;
mod metrics;
mod openapi;
pub(crate) mod peers;
pub(crate) mod recovery;
pub(crate) mod registry;
#[cfg(test)]
mod route_limits;
pub(crate) mod seconds;
pub(crate) mod shards;
pub(crate) mod site_log;
mod site_metrics;
mod site_overview;
pub(crate) mod site_servers;
pub(crate) mod sites;
pub(crate) mod snapshot;
pub(crate) mod status;
mod targets;
pub(crate) mod topology;
mod updates;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::web::{self, ServiceConfig};
use bytes::Bytes;
use futures::future::BoxFuture;
use tokio::sync::mpsc;
use worldtree_location::Handle;
use worldtree_topology::DomainId;

use crate::http::permits::Permits;
use crate::http::{Call, Problem, Services};
use crate::snapshot::Snapshots;

/// Each goes through every object of its scope.
const MAX_SURVEYS: usize = 16;

/// A group of routes, and their part of the OpenAPI document.
struct Module {
    routes: fn(&mut ServiceConfig),
    description: fn() -> utoipa::openapi::OpenApi,
}

const MODULES: &[Module] = &[
    location::MODULE,
    machines::MODULE,
    agents::MODULE,
    snapshot::MODULE,
    recovery::MODULE,
    sites::MODULE,
    site_log::MODULE,
    peers::MODULE,
    registry::MODULE,
    targets::MODULE,
    status::MODULE,
    topology::MODULE,
    domains::MODULE,
    updates::MODULE,
    hosts::MODULE,
    site_overview::MODULE,
    health::MODULE,
    metrics::MODULE,
    openapi::MODULE,
];

/// What the API tells of the rest of its process. The host knows it, and the doors not of each other.
pub(crate) trait HostReport: Send + Sync {
    /// What is wrong with the host's files and listeners.
    fn problems(&self) -> Vec<String>;
    /// Why no DNS name leads to this handle, if none does.
    fn dns_obstacle(&self, handle: &Handle) -> Option<String>;
    /// Answers a DNS message for a client in that leaf, who is an insider or not. `None` if it is no question.
    fn ask_dns(
        &self,
        message: Bytes,
        asker: (DomainId, bool),
        udp: bool,
    ) -> BoxFuture<'_, Option<Vec<u8>>>;
    fn register_metrics(&self, registry: &mut prometheus_client::registry::Registry);
    fn is_demo(&self) -> bool;
}

/// The API of one host, shared by all its HTTP workers.
pub(crate) struct Api {
    services: Arc<Services>,
    snapshots: Snapshots,
    host: Box<dyn HostReport>,
    edits: mpsc::Sender<topology::Apply>,
    batches: Permits,
    restores: Permits,
    listings: Permits,
    surveys: Permits,
    reports: Permits,
    topology_requests: Permits,
    intake: registry::Intake,
    updates: updates::Recent,
}

impl Api {
    pub(crate) fn new(
        services: Arc<Services>,
        snapshots: Snapshots,
        host: impl HostReport + 'static,
        edits: mpsc::Sender<topology::Apply>,
    ) -> Arc<Self> {
        Arc::new(Self {
            services,
            snapshots,
            host: Box::new(host),
            edits,
            batches: Permits::new("batches", location::MAX_BATCHES),
            restores: Permits::new("restores", snapshot::MAX_RESTORES),
            listings: Permits::new("listings of tuples", registry::MAX_LISTINGS),
            surveys: Permits::new("lists of objects or machines", MAX_SURVEYS),
            reports: Permits::new("reports of agents", agents::MAX_REPORTS),
            topology_requests: Permits::new(
                "edits and histories of the topology",
                topology::MAX_REQUESTS,
            ),
            intake: registry::Intake::default(),
            updates: Default::default(),
        })
    }

    /// Adds the routes to an actix-web application, and the services that other doors' routes use too.
    pub(crate) fn configure(self: &Arc<Self>, config: &mut ServiceConfig) {
        config
            .app_data(self.services.clone())
            .app_data(self.clone())
            .default_service(web::to(no_such_route));
        for module in MODULES {
            (module.routes)(config);
        }
    }
}

impl Call {
    fn api(&self) -> &Api {
        let api = self.request.app_data::<Arc<Api>>();
        api.expect("`configure` adds it along with these routes")
    }
}

async fn no_such_route(call: Call) -> Result<HttpResponse, Problem> {
    let path = call.request.path();
    let hint = if path.starts_with("/api/v1/objects/") {
        "a handle is one segment, so write its slashes as %2F. "
    } else {
        ""
    };
    let detail = format!("there is no route {path}; {hint}GET /api/v1/openapi.json lists them all");
    Err(Problem::new(StatusCode::NOT_FOUND, "no_such_route", detail))
}
