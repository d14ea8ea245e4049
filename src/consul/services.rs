//! The routes by which a machine registers its own services, and reads them back.

use std::collections::BTreeMap;
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use serde_json::json;
use worldtree_redirect::entries::Entry;

use super::agent::{Agent, open, unknown};
use super::parameters::{Parameters, invalid};
use super::wire::{HealthJson, ServiceJson, Writer};
use super::{definition, done, path_tail};
use crate::catalog::{Definition, MAX_REASON_BYTES, Verdict};
use crate::http::Problem;
use crate::http::input::read_json;

/// How often a request that waits for another `hash` looks again.
const HASH_POLL: Duration = Duration::from_secs(1);

pub(super) async fn register<A: Agent>(
    request: HttpRequest,
    payload: web::Payload,
) -> Result<HttpResponse, Problem> {
    let (agent, parameters) = open::<A>(&request, &["replace-existing-checks"])?;
    let body = read_json(&request, payload).await?;
    let mut definition = definition::read(body, agent.machine())?;
    for check in &definition.checks {
        definition::probe_of(check).map_or(Ok(()), |probe| agent.vet(probe))?;
        agent.require_free(check, &definition.details.id).await?;
    }
    if let Some(old) = agent.find_service(&definition.details.id).await? {
        if parameters.flag("replace-existing-checks")? != Some(true) {
            definition.keep_added_checks(&Definition::of(&old));
        }
        definition.maintenance = old.instance.maintenance;
    }
    agent.register(definition).await.map(done)
}

pub(super) async fn deregister<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let (agent, _) = open::<A>(&request, &[])?;
    agent.deregister(&path_tail(&request, 4)?).await.map(done)
}

/// Of one service, or of the whole machine.
pub(super) async fn maintenance<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let (agent, parameters) = open::<A>(&request, &["enable", "reason"])?;
    let id = request
        .match_info()
        .get("id")
        .map(|_| path_tail(&request, 4));
    let enable =
        (parameters.flag("enable")?).ok_or_else(|| invalid("enable", "say true or false"))?;
    let reason = parameters.text("reason").unwrap_or("No reason was given");
    if reason.len() > MAX_REASON_BYTES {
        return Err(invalid(
            "reason",
            format_args!("it has at most {MAX_REASON_BYTES} bytes"),
        ));
    }
    let (id, reason) = (
        id.transpose()?.unwrap_or_default(),
        enable.then(|| reason.to_owned()),
    );
    agent.maintain(&id, reason).await.map(done)
}

/// The machine's services.
async fn read<'a, A: Agent>(
    agent: &'a A,
    parameters: &Parameters,
) -> Result<(Vec<Entry>, Writer<'a>), Problem> {
    let (mut entries, index) = agent.read(parameters).await?;
    entries.retain(|entry| !entry.handle.is_machine());
    Ok((entries, Writer::new(&agent.machine().datacenter, index)))
}

pub(super) async fn all<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let (agent, parameters) = open::<A>(&request, &["filter"])?;
    let (entries, writer) = read(&agent, &parameters).await?;
    let services = parameters.filtered(entries.iter().map(|entry| writer.service(entry)))?;
    Ok(writer.respond(&parameters, &by_id(services)))
}

pub(super) fn by_id(services: Vec<ServiceJson<'_>>) -> BTreeMap<&str, ServiceJson<'_>> {
    services.into_iter().map(|one| (one.id, one)).collect()
}

pub(super) async fn one<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let ((agent, parameters), id) = (open::<A>(&request, &["hash"])?, path_tail(&request, 3)?);
    let deadline = tokio::time::Instant::now() + parameters.wait()?;
    loop {
        let (entries, writer) = read(&agent, &parameters).await?;
        let entry = entries.iter().find(|entry| entry.details.id == id);
        let entry = entry.ok_or_else(|| unknown(agent.machine(), "service", &id))?;
        let hash = blake3::hash(entry.instance.details.as_bytes()).to_hex()[..16].to_owned();
        if parameters.text("hash") != Some(&hash) || deadline <= tokio::time::Instant::now() {
            let mut service = json!(writer.service(entry));
            service["ContentHash"] = hash.as_str().into();
            return Ok(HttpResponse::Ok()
                .insert_header(("X-Consul-ContentHash", hash))
                .json(service));
        }
        tokio::time::sleep_until(deadline.min(tokio::time::Instant::now() + HASH_POLL)).await;
    }
}

fn aggregated(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Failing => "critical",
        Verdict::Moving => Verdict::Maintenance.name(),
        other => other.name(),
    }
}

/// The status of the answer tells the health, so that a load balancer can use it as its check.
pub(super) async fn health<A: Agent>(request: HttpRequest) -> Result<HttpResponse, Problem> {
    let ((agent, parameters), wanted) =
        (open::<A>(&request, &["format"])?, path_tail(&request, 5)?);
    let is_id = request.match_info().get("by") == Some("id");
    let (mut entries, writer) = read(&agent, &parameters).await?;
    entries.retain(|entry| match is_id {
        true => entry.details.id == wanted,
        false => entry.details.name.eq_ignore_ascii_case(&wanted),
    });
    let worst = entries.iter().map(|entry| Verdict::of(entry).0).max();
    let worst = worst.ok_or_else(|| unknown(agent.machine(), "service", &wanted))?;
    let mut response = HttpResponse::build(match worst {
        Verdict::Passing => StatusCode::OK,
        Verdict::Warning => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    });
    let accept = request
        .headers()
        .get("accept")
        .and_then(|accept| accept.to_str().ok());
    if parameters.text("format") == Some("text")
        || accept.is_some_and(|accept| accept.starts_with("text/plain"))
    {
        return Ok(response.content_type("text/plain").body(aggregated(worst)));
    }
    let mut described = entries.iter().map(|entry| {
        let status = aggregated(Verdict::of(entry).0);
        let HealthJson {
            service, checks, ..
        } = writer.health(entry);
        json!({"AggregatedStatus": status, "Service": service, "Checks": checks})
    });
    Ok(match is_id {
        true => response.json(described.next()),
        false => response.json(Vec::from_iter(described)),
    })
}
