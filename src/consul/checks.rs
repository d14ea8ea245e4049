//! The routes by which a machine adds checks to its services, reports on them and removes them.

use actix_web::{HttpResponse, web};
use worldtree_location::{Health, Test};

use super::agent::{Agent, done};
use super::definition::{self, health_named, scoped};
use super::fields::Fields;
use super::path_tail;
use crate::http::input::read_json;
use crate::http::{Call, Problem};

pub(super) async fn register(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &[])?;
    let body = read_json(&call.request, payload).await?;
    let (service, added) =
        definition::read_added_check(body, agent.node, call.topology().outbound())?;
    agent.require_free(&added.check, &service).await?;
    let amended = agent.amend(&service, |definition| definition.add_check(added.clone()));
    amended.await.map(done)
}

pub(super) async fn deregister(call: Call) -> Result<HttpResponse, Problem> {
    let (agent, id) = (Agent::new(&call, &[])?, path_tail(&call.request, 4)?);
    let found = agent.find_check(&id).await?;
    let entry = found.ok_or_else(|| agent.unknown("check", &id))?;
    let amended = agent.amend(&entry.details.id, |definition| definition.remove_check(&id));
    amended.await.map(done)
}

pub(super) async fn heartbeat(call: Call) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &["note"])?;
    let health = match call.request.match_info().get("state") {
        Some("pass") => Health::Passing,
        Some("warn") => Health::Warning,
        _ => Health::Critical,
    };
    let note = agent.parameters.text("note").unwrap_or_default().to_owned();
    report(&call, &agent, (health, note)).await
}

pub(super) async fn update(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let agent = Agent::new(&call, &[])?;
    let mut fields = Fields::new(read_json(&call.request, payload).await?);
    let status: String = fields.take("Status")?.unwrap_or_default();
    let health = health_named("Status", &status)?;
    let output = fields.take("Output")?.unwrap_or_default();
    fields.finish("a report")?;
    report(&call, &agent, (health, output)).await
}

async fn report(
    call: &Call,
    agent: &Agent<'_>,
    verdict: (Health, String),
) -> Result<HttpResponse, Problem> {
    let check = path_tail(&call.request, 4)?;
    let found = agent.find_check(&check).await?;
    let entry = found.ok_or_else(|| agent.unknown("check", &check))?;
    let id = scoped(agent.node, &check);
    let mut checks = entry.instance.checks.iter();
    if checks.any(|check| check.id == id && matches!(check.test, Test::Probe(_))) {
        return Err(Problem::bad_request(
            "not_a_ttl_check",
            format!("the check `{check}` is run by worldtree, and takes no reports"),
        ));
    }
    let (location, caller) = (&call.services.location, call.access.caller());
    let (place, ids) = (entry.place(agent.leaf), (entry.instance.id, id));
    let reported = location.report(&caller, entry.handle, place, ids, verdict);
    reported
        .await
        .map(done)
        .map_err(|error| agent.problem(error))
}
