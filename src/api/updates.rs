//! `GET /api/v1/updates`: the latest inserts, moves and deletes that this host's API has taken.

use std::collections::VecDeque;
use std::time::Instant;

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::{OpenApi, ToSchema};
use worldtree_location::Handle;
use worldtree_topology::{DomainId, Topology};

use super::Module;
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, endpoint, path_of};
use crate::security::Right;

/// More than a person can follow between two looks. This is a glimpse, not a log.
const KEPT: usize = 64;

#[derive(OpenApi)]
#[openapi(paths(updates))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/updates",
        [(Method::GET, web::to(updates))],
    ));
}

#[derive(Clone)]
struct Entry {
    number: u64,
    time: Instant,
    handle: Handle,
    from: Option<DomainId>,
    to: Option<DomainId>,
}

/// The latest updates, newest first.
#[derive(Default)]
pub(super) struct Recent(Mutex<VecDeque<Entry>>);

impl Recent {
    pub(super) fn list(&self, topology: &Topology) -> Vec<Update> {
        let path = |leaf| path_of(topology, leaf);
        let describe = |entry: Entry| Update {
            number: entry.number,
            age: entry.time.elapsed().as_millis() as f64 / 1000.0,
            handle: entry.handle.to_string(),
            from: entry.from.map(path),
            to: entry.to.map(path),
        };
        let entries = self.0.lock().clone();
        entries.into_iter().map(describe).collect()
    }

    pub(super) fn note(&self, handle: &Handle, from: Option<DomainId>, to: Option<DomainId>) {
        let (time, handle) = (Instant::now(), handle.clone());
        let mut entries = self.0.lock();
        let number = entries.front().map_or(1, |last| last.number + 1);
        entries.truncate(KEPT - 1);
        entries.push_front(Entry {
            number,
            time,
            handle,
            from,
            to,
        });
    }
}

#[derive(Serialize, ToSchema)]
struct Updates {
    /// Newest first.
    updates: Vec<Update>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(super) struct Update {
    /// Counts from 1 since the host started.
    number: u64,
    /// Seconds since it was acknowledged.
    age: f64,
    handle: String,
    /// The leaf that an address left. An insert has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    /// The leaf that an address came to. A delete has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<String>,
}

/// List the latest inserts, moves and deletes made through this host
#[utoipa::path(
    get, path = "/api/v1/updates", tag = "operation",
    responses((status = 200, description = "At most 64, without renewals and expiries", body = Updates))
)]
async fn updates(call: Call) -> Result<Json<Updates>, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    call.require(Right::Read, call.topology().root().id, None)?;
    let updates = call.api().updates.list(call.topology());
    Ok(Json(Updates { updates }))
}
