//! `GET /api/v1/hosts`: what every host holds and has done, so that one page can show the cluster's figures.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use utoipa::{OpenApi, ToSchema};
use worldtree_mesh::{ActorKey, Envelope, HostStatus, Mail};

use super::status::{self, Counts};
use super::updates::Update;
use super::{Api, Module};
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, endpoint};
use crate::security::Right;

/// Somebody is watching, and a slow host's part can as well be left out.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(OpenApi)]
#[openapi(paths(list_hosts))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/hosts",
        [(Method::GET, web::to(list_hosts))],
    ));
}

#[derive(Serialize, ToSchema)]
struct Hosts {
    hosts: Vec<HostFigures>,
    /// The hosts that did not answer. Partners are not asked.
    unreachable: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct HostFigures {
    name: String,
    version: String,
    /// Live actors, by kind.
    actors: BTreeMap<String, u64>,
    counts: Counts,
    /// The latest that its API has taken, newest first.
    updates: Vec<Update>,
}

#[derive(Debug, Serialize, Deserialize)]
struct AskFigures {
    /// Whether the caller may know how many tuples there are.
    with_tuples: bool,
}

impl Mail for AskFigures {
    const KIND: &'static str = "api.figures";
    const BULK: bool = true;
    type Reply = HostFigures;
}

impl Api {
    /// Gives this host's figures to any other that asks, for ever.
    pub(crate) async fn share_figures(self: Arc<Self>) {
        let mesh = self.services.mesh.clone();
        let answer = move |Envelope { mail, reply, .. }: Envelope<AskFigures>| {
            let services = &self.services;
            reply.send(HostFigures {
                name: services.mesh.host().to_string(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                actors: status::actors(services, mail.with_tuples),
                counts: status::counts(services, mail.with_tuples),
                updates: self.updates.list(&services.mesh.view().topology),
            });
        };
        let _binding = mesh.serve(ActorKey::HOST, answer);
        std::future::pending().await
    }
}

/// Show the actors, counts and latest updates of every host
#[utoipa::path(
    get, path = "/api/v1/hosts", tag = "operation",
    responses((status = 200, description = "What each host reports now", body = Hosts))
)]
async fn list_hosts(call: Call) -> Result<Json<Hosts>, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    call.require(Right::Read, call.topology().root().id, None)?;
    let mesh = &call.services.mesh;
    let with_tuples = call.services.registry.shows_all_to(&call.access.caller());
    let is_asked =
        |host: &HostStatus| host.name == *mesh.host() || !(call.view.solo() || host.partner);
    let ask = async |host: HostStatus| {
        let address = mesh.address(&host.name, ActorKey::HOST);
        let reply = address.ask(AskFigures { with_tuples }, TIMEOUT).await;
        reply.map_err(|_| host.name.to_string())
    };
    let (mut hosts, mut unreachable) = (Vec::new(), Vec::new());
    for reply in join_all(mesh.hosts().into_iter().filter(is_asked).map(ask)).await {
        match reply {
            Ok(figures) => hosts.push(figures),
            Err(name) => unreachable.push(name),
        }
    }
    Ok(Json(Hosts { hosts, unreachable }))
}
