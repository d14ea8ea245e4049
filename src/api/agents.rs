//! The routes that `worldtree agent` calls. Their bodies are internal, and may change with any version.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, Json, ServiceConfig};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, OpenApi};

use super::Module;
use super::machines::name_of;
use crate::catalog::Catalog;
use crate::catalog::reports::{Heartbeat, MAX_REPORT_BYTES, Receipt, Report};
use crate::http::objects::problem;
use crate::http::{Call, Problem, endpoint, input};
use crate::security::{Access, Right};

/// As over TCP.
pub(crate) const MAX_QUESTION_BYTES: usize = 4096;
/// After a restore all agents report at once. Those that are refused try again.
pub(super) const MAX_REPORTS: usize = 64;

#[derive(OpenApi)]
#[openapi(paths(agent_report, agent_heartbeat, agent_question))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service((
        endpoint(
            "/api/v1/agents/{machine}/heartbeat",
            [(Method::POST, web::to(agent_heartbeat))],
        ),
        endpoint(
            "/api/v1/agents/{machine}/dns",
            [(Method::POST, web::to(agent_question))],
        ),
        endpoint(
            "/api/v1/agents/{machine}",
            [(Method::PUT, web::to(agent_report))],
        ),
    ));
}

fn catalog(call: &Call, domain: Option<&str>) -> Result<Catalog, Problem> {
    let leaf = match domain {
        Some(name) => call.topology().resolve_leaf(name)?,
        None => call.origin(None)?,
    };
    call.access
        .require_some(Right::Write, call.topology(), leaf.id)?;
    Ok(call.services.catalog(leaf.id))
}

/// For agents: replace all that is registered for a machine
#[utoipa::path(
    put, path = "/api/v1/agents/{machine}", tag = "agents", params(("machine" = String, Path)), request_body = Object,
    responses((status = 200, description = "What to send in heartbeats, and the services that were refused", body = Object))
)]
async fn agent_report(call: Call, payload: web::Payload) -> Result<Json<Receipt>, Problem> {
    call.domains_in(Right::Write, None)?;
    let _permit = call.api().reports.take()?;
    let body = input::read_body(&call.request, payload, MAX_REPORT_BYTES).await?;
    let report: Report = input::json_object(&body.ok_or_else(|| {
        let detail = format!(
            "a machine's registrations take at most {} MiB",
            MAX_REPORT_BYTES >> 20
        );
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
    })?)?;
    let catalog = catalog(&call, report.domain.as_deref())?;
    catalog
        .take_report(&call, name_of(&call)?, report)
        .await
        .map(Json)
}

/// For agents: say that nothing has changed
#[utoipa::path(
    post, path = "/api/v1/agents/{machine}/heartbeat", tag = "agents", params(("machine" = String, Path)), request_body = Object,
    responses((status = 204, description = "The cluster has what was last reported. Otherwise the answer is 404."))
)]
async fn agent_heartbeat(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let heartbeat: Heartbeat = input::json_body(&call.request, payload).await?;
    let catalog = catalog(&call, Some(&heartbeat.domain))?;
    let taken = catalog
        .take_heartbeat(&call, name_of(&call)?, heartbeat)
        .await;
    taken.map_err(|error| problem(call.topology(), error))?;
    Ok(HttpResponse::NoContent().finish())
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Transport {
    /// The answer must fit a datagram.
    #[serde(default)]
    pub udp: bool,
}

/// For agents: answer a DNS question that a local program has asked
#[utoipa::path(
    post, path = "/api/v1/agents/{machine}/dns", tag = "agents", params(("machine" = String, Path), Transport),
    request_body(content = String, content_type = "application/dns-message"),
    responses((status = 200, description = "The answer", body = String, content_type = "application/dns-message"))
)]
async fn agent_question(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let Transport { udp } = input::parameters(&call.request)?;
    let question = input::read_body(&call.request, payload, MAX_QUESTION_BYTES).await?;
    // The program has no token, so it learns what the cluster's own DNS would tell its machine.
    let (has_dns, sender) = (
        call.topology().hosts().any(|host| host.dns.is_some()),
        call.services.guard.client_ip(&call.request),
    );
    let allowed = &call.topology().dns().allow;
    let is_allowed = sender.is_some_and(|ip| {
        allowed
            .iter()
            .any(|range| range.contains(&ip.to_canonical()))
    });
    let is_insider = matches!(call.access, Access::Open) || has_dns && is_allowed;
    let asker = (call.origin(None)?.id, is_insider);
    let answer = call
        .api()
        .host
        .ask_dns(question.unwrap_or_default(), asker, udp)
        .await;
    let answer = answer
        .ok_or_else(|| Problem::bad_request("invalid_question", "the body is no DNS question"))?;
    Ok(HttpResponse::Ok()
        .content_type("application/dns-message")
        .body(answer))
}
