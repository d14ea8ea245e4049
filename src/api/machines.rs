//! The routes that list machines, drain them and forget them.

use std::collections::BTreeMap;

use actix_web::HttpResponse;
use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_location::{Health, LocationError, Select};
use worldtree_redirect::entries::Entry;
use worldtree_topology::DomainId;

use super::Module;
use super::location::objects::Scope;
use crate::catalog::{Catalog, Definition, MAX_REASON_BYTES, Node, Verdict, machine_name, scoped};
use crate::http::objects::{CONCURRENT_LEAVES, not_found, paths, problem, unreachable};
use crate::http::{Call, Problem, endpoint, input, path_of};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(list_machines, drain, undo_drain, forget))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    let drains = [
        (Method::PUT, web::to(drain)),
        (Method::DELETE, web::to(undo_drain)),
    ];
    config.service((
        endpoint("/api/v1/machines", [(Method::GET, web::to(list_machines))]),
        endpoint(
            "/api/v1/machines/{machine}",
            [(Method::DELETE, web::to(forget))],
        ),
        endpoint("/api/v1/machines/{machine}/drain", drains),
    ));
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Machines {
    /// By leaf, then by name.
    pub machines: Vec<Machine>,
    /// The leaves that did not answer, and so are left out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Machine {
    /// Without an agent, the address that its services were registered from.
    pub name: String,
    pub domain: String,
    pub address: String,
    /// The version of its agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<String>,
    pub health: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Its services that are handed out, and the others.
    pub passing: usize,
    pub failing: usize,
    pub services: Vec<String>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct DrainParameters {
    /// Where to look for the machine. Default: all that the token may write.
    pub scope: Option<String>,
    pub reason: Option<String>,
}

/// `entries` are those of one machine, and not empty.
fn described(call: &Call, leaf: DomainId, entries: &[Entry]) -> Machine {
    let (own, services): (Vec<&Entry>, Vec<&Entry>) =
        entries.iter().partition(|entry| entry.handle.is_machine());
    let node = Node::of(own.first().copied().unwrap_or(&entries[0]));
    let (health, reason) = node.verdict();
    let failing = services
        .iter()
        .filter(|entry| entry.health() == Health::Critical)
        .count();
    Machine {
        name: node.name,
        domain: path_of(call.topology(), leaf),
        address: node.address,
        agent: node.agent,
        health,
        reason,
        passing: services.len() - failing,
        failing,
        services: services
            .iter()
            .map(|entry| entry.handle.to_string())
            .collect(),
    }
}

/// Gives `take` the registrations of each leaf that has some, and returns the leaves that did not answer.
async fn visit(
    call: &Call,
    leaves: Vec<DomainId>,
    select: Select,
    mut take: impl FnMut(DomainId, Vec<Entry>),
) -> Result<Vec<String>, Problem> {
    let list = async |leaf| (leaf, call.services.catalog(leaf).entries(&select).await);
    let (mut listings, mut silent) = (
        stream::iter(leaves).map(list).buffered(CONCURRENT_LEAVES),
        Vec::new(),
    );
    while let Some((leaf, listing)) = listings.next().await {
        match listing {
            Err(LocationError::Unreachable(_)) => silent.push(leaf),
            Err(error) => return Err(problem(call.topology(), error)),
            Ok(entries) if entries.is_empty() => {}
            Ok(entries) => take(leaf, entries),
        }
    }
    Ok(paths(call.topology(), &silent))
}

/// List the machines that have an agent or a registered service
#[utoipa::path(
    get, path = "/api/v1/machines", tag = "location", params(Scope),
    responses((status = 200, description = "The machines", body = Machines))
)]
async fn list_machines(call: Call) -> Result<Json<Machines>, Problem> {
    let Scope { scope } = input::parameters(&call.request)?;
    let leaves = call.leaves_in(Right::Read, scope.as_deref())?;
    (leaves.iter()).try_for_each(|leaf| call.require(Right::Read, *leaf, None))?;
    let (_permit, mut machines, count) = (call.api().surveys.take()?, Vec::new(), leaves.len());
    let silent = visit(&call, leaves, Select::Described, |leaf, entries| {
        let mut by_name: BTreeMap<String, Vec<Entry>> = BTreeMap::new();
        for entry in entries
            .into_iter()
            .filter(|entry| !entry.instance.id.is_empty())
        {
            by_name
                .entry(entry.details.node.to_ascii_lowercase())
                .or_default()
                .push(entry);
        }
        machines.extend(
            by_name
                .values()
                .map(|entries| described(&call, leaf, entries)),
        );
    });
    match silent.await? {
        silent if silent.len() == count => Err(unreachable(silent)),
        unreachable => Ok(Json(Machines {
            machines,
            unreachable,
        })),
    }
}

pub(super) fn name_of(call: &Call) -> Result<&str, Problem> {
    machine_name(call.request.match_info().query("machine"))
}

/// The one machine of that name, with its services, all of which the caller may change.
async fn find(call: &Call, scope: Option<&str>) -> Result<(Catalog, Vec<Entry>), Problem> {
    let (name, leaves, mut found) = (
        name_of(call)?,
        call.leaves_in(Right::Write, scope)?,
        Vec::new(),
    );
    let select = Select::InstancePrefix(scoped(name, ""));
    let silent = visit(call, leaves, select, |leaf, entries| {
        found.push((leaf, entries))
    })
    .await?;
    if found.len() > 1 {
        let leaves = paths(
            call.topology(),
            &Vec::from_iter(found.iter().map(|(leaf, _)| *leaf)),
        );
        let detail = format!(
            "there is a machine {name} in each of {}; choose one with --in, or `scope`",
            leaves.join(", ")
        );
        return Err(Problem::bad_request("ambiguous_machine", detail));
    }
    let (leaf, entries) = found.pop().ok_or_else(|| match silent.is_empty() {
        true => not_found(format!(
            "there is no machine {name}; `worldtree machines` lists them"
        )),
        false => unreachable(silent),
    })?;
    let caller = call.access.caller();
    for entry in &entries {
        if !caller.admin && entry.owner != caller.identity {
            return Err(problem(call.topology(), LocationError::NotOwner));
        }
        if !entry.handle.is_machine() {
            call.require(Right::Write, leaf, Some(entry.handle.as_str()))?;
        }
    }
    Ok((call.services.catalog(leaf), entries))
}

async fn set_drain(
    call: &Call,
    scope: Option<&str>,
    reason: Option<String>,
) -> Result<Json<Machine>, Problem> {
    let ((catalog, entries), caller) = (find(call, scope).await?, call.access.caller());
    let (name, earlier) = (
        &entries[0].details.node,
        entries.iter().find(|entry| entry.handle.is_machine()),
    );
    let mut machine = earlier.map_or_else(|| Definition::of_machine(name, name), Definition::of);
    machine.maintenance = reason;
    let machine = Catalog::signed(machine, &caller)?;
    let change = async {
        catalog
            .put_machine(&caller, &machine, earlier.cloned())
            .await?;
        catalog.spread(name).await?;
        let entries = catalog.on_machine(name).await?;
        Some(entries)
            .filter(|entries| !entries.is_empty())
            .ok_or(LocationError::NotFound)
    };
    let entries = change
        .await
        .map_err(|error| problem(call.topology(), error))?;
    Ok(Json(described(call, catalog.leaf, &entries)))
}

/// Take all services of a machine out of use, also those that it registers later
#[utoipa::path(
    put, path = "/api/v1/machines/{machine}/drain", tag = "location", params(("machine" = String, Path), DrainParameters),
    responses((status = 200, description = "No lookup returns its services any more", body = Machine))
)]
async fn drain(call: Call) -> Result<Json<Machine>, Problem> {
    let DrainParameters { scope, reason } = input::parameters(&call.request)?;
    let reason = reason.unwrap_or_else(|| "No reason was given".to_owned());
    if reason.len() > MAX_REASON_BYTES {
        return Err(Problem::bad_request(
            "invalid_parameter",
            format!("`reason` has at most {MAX_REASON_BYTES} bytes"),
        ));
    }
    set_drain(&call, scope.as_deref(), Some(reason)).await
}

/// End the drain of a machine
#[utoipa::path(
    delete, path = "/api/v1/machines/{machine}/drain", tag = "location", params(("machine" = String, Path), Scope),
    responses((status = 200, description = "Its healthy services are handed out again", body = Machine))
)]
async fn undo_drain(call: Call) -> Result<Json<Machine>, Problem> {
    let Scope { scope } = input::parameters(&call.request)?;
    set_drain(&call, scope.as_deref(), None).await
}

/// Remove a machine and its services
///
/// An agent that still runs there registers them again.
#[utoipa::path(
    delete, path = "/api/v1/machines/{machine}", tag = "location", params(("machine" = String, Path), Scope),
    responses((status = 200, description = "The machine as it was", body = Machine))
)]
async fn forget(call: Call) -> Result<HttpResponse, Problem> {
    let Scope { scope } = input::parameters(&call.request)?;
    let (catalog, entries) = find(&call, scope.as_deref()).await?;
    let machine = described(&call, catalog.leaf, &entries);
    let forgotten = catalog.forget(&call.access.caller(), entries).await;
    forgotten.map_err(|error| problem(call.topology(), error))?;
    Ok(HttpResponse::Ok().json(machine))
}
