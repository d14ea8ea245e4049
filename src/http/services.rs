//! The parts of a host that its API listener is a door to.

use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::StatusCode;
use tokio_util::sync::CancellationToken;
use worldtree_documents::Documents;
use worldtree_location::Location;
use worldtree_mesh::Mesh;
use worldtree_redirect::Redirector;
use worldtree_registry::Registry;
use worldtree_store::Store;

use super::permits::Permits;
use super::{Guard, Problem, RequestMetrics};

/// A watch costs a connection and a few KiB. This leaves room for other requests.
const MAX_WATCHES: usize = 20_000;

/// Shared by all the listener's workers. Routes find it in the application's data, in an `Arc`.
pub(crate) struct Services {
    pub mesh: Mesh,
    pub store: Store,
    pub location: Location,
    pub documents: Documents,
    pub registry: Registry,
    pub redirector: Redirector,
    pub guard: Guard,
    pub requests: RequestMetrics,
    pub watches: Watches,
    /// Ends watches and batches, which would otherwise hold up a clean stop.
    pub closing: CancellationToken,
}

/// The API's watches and Consul's blocking queries count against one limit.
pub(crate) struct Watches(pub Permits);

impl Default for Watches {
    fn default() -> Self {
        Self(Permits::new("watches", MAX_WATCHES))
    }
}

impl Services {
    pub(crate) fn of(request: &HttpRequest) -> Result<&Arc<Self>, Problem> {
        request.app_data().ok_or_else(|| {
            Problem::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "internal",
                "the route has no host behind it",
            )
        })
    }

    /// Waits for `event` with the permit of a watch. Gives nothing if the listener closes first.
    pub(crate) async fn hold<T>(
        &self,
        event: impl Future<Output = T>,
    ) -> Result<Option<T>, Problem> {
        let _permit = self.watches.0.take()?;
        Ok(self.closing.run_until_cancelled(event).await)
    }

    pub(crate) fn is_ready(&self) -> bool {
        !self.closing.is_cancelled()
            && self.store.is_ready()
            && self.location.is_ready()
            && self.documents.is_ready()
            && self.registry.is_ready()
    }
}
