//! Bounds how many long-lived requests of one kind a host serves at once.

use std::sync::Arc;

use actix_web::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Problem;

pub(super) struct Seats {
    what: &'static str,
    total: usize,
    free: Arc<Semaphore>,
}

impl Seats {
    pub(super) fn new(what: &'static str, total: usize) -> Self {
        Self {
            what,
            total,
            free: Arc::new(Semaphore::new(total)),
        }
    }

    /// A seat that is given back when dropped, or a refusal at once.
    pub(super) fn take(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.free.clone().try_acquire_owned().map_err(|_| {
            let Self { what, total, .. } = self;
            let detail =
                format!("this host serves {total} {what} already; end one or ask another host");
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many", detail)
        })
    }

    pub(super) fn taken(&self) -> usize {
        self.total - self.free.available_permits()
    }
}
