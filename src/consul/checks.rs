//! The routes by which a machine adds checks to itself and its services, reports on them and removes them.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, HttpResponse, web};
use worldtree_location::{Health, Test};

use super::agent::{Agent, open, unknown};
use super::definition::{self, health_named};
use super::fields::Fields;
use super::wire::Writer;
use super::{done, path_tail};
use crate::catalog::{HEARTBEAT_CHECK, scoped};
use crate::http::Problem;
use crate::http::input::read_json;

pub(super) async fn all<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let (agent, parameters) = open::<A>(&request, &["filter"])?;
    let (entries, index) = agent.read(&parameters).await?;
    let writer = Writer::new(&agent.machine().datacenter, index);
    let checks = parameters.filtered(entries.iter().flat_map(|entry| writer.own_checks(entry)))?;
    let by_id = BTreeMap::from_iter(checks.iter().map(|check| (&check.id, check)));
    Ok(writer.respond(&parameters, &by_id))
}

pub(super) async fn register<A: Agent>(
    request: HttpRequest,
    payload: web::Payload,
) -> Result<HttpResponse, Problem> {
    let (agent, _) = open::<A>(&request, &[])?;
    let (service, added) =
        definition::read_added_check(read_json(&request, payload).await?, agent.machine())?;
    definition::probe_of(&added.check).map_or(Ok(()), |probe| agent.vet(probe))?;
    agent.require_free(&added.check, &service).await?;
    let amended = agent.amend(&service, |definition| definition.add_check(added.clone()));
    amended.await.map(done)
}

pub(super) async fn deregister<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let ((agent, _), id) = (open::<A>(&request, &[])?, path_tail(&request, 4)?);
    let found = agent
        .find_check(&id)
        .await?
        .filter(|_| id != HEARTBEAT_CHECK);
    let entry = found.ok_or_else(|| unknown(agent.machine(), "check", &id))?;
    let amended = agent.amend(&entry.details.id, |definition| definition.remove_check(&id));
    amended.await.map(done)
}

pub(super) async fn heartbeat<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let (agent, parameters) = open::<A>(&request, &["note"])?;
    let health = match request.match_info().get("state") {
        Some("pass") => Health::Passing,
        Some("warn") => Health::Warning,
        _ => Health::Critical,
    };
    let note = parameters.text("note").unwrap_or_default().to_owned();
    report(&request, &agent, (health, note)).await
}

pub(super) async fn update<A: Agent>(
    request: HttpRequest,
    payload: web::Payload,
) -> Result<HttpResponse, Problem> {
    let (agent, _) = open::<A>(&request, &[])?;
    let mut fields = Fields::new(read_json(&request, payload).await?);
    let status: String = fields.take("Status")?.unwrap_or_default();
    let health = health_named("Status", &status)?;
    let output = fields.take("Output")?.unwrap_or_default();
    fields.finish("a report")?;
    report(&request, &agent, (health, output)).await
}

async fn report(
    request: &HttpRequest,
    agent: &impl Agent,
    verdict: (Health, String),
) -> Result<HttpResponse, Problem> {
    let check = path_tail(request, 4)?;
    let found = agent
        .find_check(&check)
        .await?
        .filter(|_| check != HEARTBEAT_CHECK);
    let entry = found.ok_or_else(|| unknown(agent.machine(), "check", &check))?;
    let id = scoped(&agent.machine().name, &check);
    let mut checks = entry.instance.checks.iter();
    if checks.any(|check| check.id == id && !matches!(check.test, Test::Heartbeat(_))) {
        let detail = format!("the check `{check}` has no `TTL`, and takes no reports");
        return Err(Problem::bad_request("not_a_ttl_check", detail));
    }
    agent.report(entry, id, verdict).await.map(done)
}
