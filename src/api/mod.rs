//! The HTTP API.
//!
//! A service adds a module with its handlers and wire types, and one entry in [`MODULES`].
//! A handler takes a [`request::Call`], which applies the guard, and fails with a [`Problem`].

mod cluster_problems;
mod domains;
mod events;
mod health;
pub(crate) mod input;
#[cfg(test)]
mod limits;
mod lines;
pub(crate) mod location;
mod metrics;
mod openapi;
mod problem;
pub(crate) mod recovery;
pub(crate) mod registry;
mod request;
#[cfg(test)]
mod route_limits;
mod routing;
mod seats;
pub(crate) mod seconds;
pub(crate) mod shards;
mod site_overview;
pub(crate) mod site_servers;
pub(crate) mod sites;
pub(crate) mod snapshot;
pub(crate) mod status;
mod targets;
pub(crate) mod topology;
mod updates;

use std::ops::Deref;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::StatusCode;
use actix_web::web::{self, ServiceConfig};
use tokio_util::sync::CancellationToken;
use worldtree_location::Location;
use worldtree_mesh::Mesh;
use worldtree_registry::Registry;
use worldtree_store::Store;

use crate::security::Guard;
use metrics::Metrics;
pub(crate) use problem::Problem;
pub(crate) use request::{Call, path_of};
pub(crate) use routing::endpoint;
use seats::Seats;

/// A group of routes, and their part of the OpenAPI document.
pub(crate) struct Module {
    pub routes: fn(&mut ServiceConfig),
    pub description: fn() -> utoipa::openapi::OpenApi,
}

const MODULES: &[Module] = &[
    location::MODULE,
    snapshot::MODULE,
    recovery::MODULE,
    sites::MODULE,
    registry::MODULE,
    targets::MODULE,
    crate::consul::MODULE,
    status::MODULE,
    topology::MODULE,
    domains::MODULE,
    updates::MODULE,
    site_overview::MODULE,
    health::MODULE,
    metrics::MODULE,
    openapi::MODULE,
];

/// The parts of a host that the API is a door to.
pub(crate) struct Services {
    pub mesh: Mesh,
    pub store: Store,
    pub location: Location,
    pub documents: worldtree_documents::Documents,
    pub registry: Registry,
    pub guard: Guard,
    pub dns: crate::dns::Dns,
    pub reload: crate::host::Problems,
    pub edits: tokio::sync::mpsc::Sender<topology::Apply>,
}

/// The API of one host, shared by all its HTTP workers.
#[derive(Clone)]
pub(crate) struct Api(Arc<Shared>);

pub(crate) struct Shared {
    pub services: Services,
    metrics: Metrics,
    watches: Seats,
    batches: Seats,
    restores: Seats,
    listings: Seats,
    topology_requests: Seats,
    intake: registry::Intake,
    updates: updates::Recent,
    closing: CancellationToken,
}

impl Api {
    pub(crate) fn new(services: Services) -> Self {
        Self(Arc::new(Shared {
            services,
            metrics: Metrics::new(),
            watches: Seats::new("watches", events::MAX_WATCHES),
            batches: Seats::new("batches", location::MAX_BATCHES),
            restores: Seats::new("restores", snapshot::MAX_RESTORES),
            listings: Seats::new("listings of tuples", registry::MAX_LISTINGS),
            topology_requests: Seats::new(
                "edits and histories of the topology",
                topology::MAX_REQUESTS,
            ),
            intake: registry::Intake::default(),
            updates: Default::default(),
            closing: CancellationToken::new(),
        }))
    }

    /// Adds every route to an actix-web application.
    pub(crate) fn configure(&self, config: &mut ServiceConfig) {
        config
            .app_data(self.clone())
            .default_service(web::to(routing::no_such_route));
        for module in MODULES {
            (module.routes)(config);
        }
        crate::dashboard::routes(config);
    }

    /// Ends watches and batches, which would otherwise hold up a clean stop.
    pub(crate) fn close(&self) {
        self.closing.cancel();
    }

    /// Waits for `event` in the seat of a watch. Gives nothing if the API closes first.
    pub(crate) async fn hold<T>(
        &self,
        event: impl Future<Output = T>,
    ) -> Result<Option<T>, Problem> {
        let _seat = self.watches.take()?;
        Ok(self.closing.run_until_cancelled(event).await)
    }

    fn is_ready(&self) -> bool {
        !self.closing.is_cancelled()
            && self.services.store.is_ready()
            && self.services.location.is_ready()
            && self.services.documents.is_ready()
            && self.services.registry.is_ready()
    }

    fn of(request: &HttpRequest) -> Result<&Self, Problem> {
        request.app_data().ok_or_else(|| {
            Problem::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "internal",
                "the route has no host behind it",
            )
        })
    }
}

impl Deref for Api {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}
