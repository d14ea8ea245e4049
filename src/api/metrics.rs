//! `GET /metrics`: requests counted as they are answered, and the status as gauges.

use std::fmt;

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, ServiceConfig};
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use utoipa::OpenApi;

use super::Module;
use super::status::{self, Status};
use crate::http::{Call, Problem, endpoint};

#[derive(OpenApi)]
#[openapi(paths(metrics))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint("/metrics", [(Method::GET, web::to(metrics))]));
}

type Label<T> = [(&'static str, T); 1];

fn encode(call: &Call, status: &Status) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("worldtree");
    call.services.requests.register(&mut registry);
    call.api().host.register_metrics(&mut registry);
    registry.register(
        "site_redirects",
        "Requests sent to a nearer server with a 302",
        call.services.redirector.redirects().clone(),
    );
    register_status(&mut registry, status);
    super::site_metrics::register(&mut registry, &status.sites);
    let mut page = String::new();
    text::encode(&mut page, &registry)?;
    Ok(page)
}

fn register_status(registry: &mut Registry, status: &Status) {
    let counts = &status.counts;
    for (name, help, value) in [
        (
            "ready",
            "Whether this host's actors serve",
            status.ready.into(),
        ),
        (
            "addresses",
            "Addresses in the leaves that this host serves",
            counts.addresses,
        ),
        ("records", "Contact records on this host", counts.records),
        (
            "cache_entries",
            "Location cache entries on this host",
            counts.cache_entries,
        ),
        ("watches", "Open watches on this host", counts.watches),
        (
            "handovers",
            "Handovers under way in the cluster",
            status.handovers.len() as u64,
        ),
        (
            "unreachable_domains",
            "Domains with too few hosts up",
            status.unreachable.len() as u64,
        ),
        (
            "problems",
            "Problems of the whole cluster, as status lists them",
            status.problems.len() as u64,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, value) in [
        ("lookups", "Lookups that began on this host", counts.lookups),
        (
            "nodes_visited",
            "Directory nodes that those lookups visited",
            counts.nodes_visited,
        ),
        (
            "cache_hits",
            "Cached references on this host that led to an address",
            counts.cache_hits,
        ),
        (
            "cache_misses",
            "Cached references on this host that led to none",
            counts.cache_misses,
        ),
        (
            "leased_answers",
            "Answers of other hosts' leaves that this host gave under a lease",
            counts.leased_answers,
        ),
        (
            "update_messages",
            "Messages from directory nodes on this host, other than lookups",
            counts.update_messages,
        ),
        (
            "take_overs",
            "Addresses that this host handed back towards their leaf",
            counts.take_overs,
        ),
        (
            "tuples_published",
            "Tuples published through this host",
            counts.tuples_published,
        ),
        (
            "queries",
            "Queries and listings that began on this host",
            counts.queries,
        ),
        ("pulls", "Fetches from providers by this host", counts.pulls),
        (
            "failed_pulls",
            "Those fetches that failed",
            counts.failed_pulls,
        ),
        (
            "tuples_gathered",
            "Tuples that this host fetched from others",
            counts.tuples_gathered,
        ),
        (
            "throttled",
            "Requests that this host refused for ignoring TS4",
            counts.throttled,
        ),
        (
            "expired",
            "Addresses whose lease ended on this host",
            counts.expired,
        ),
        (
            "actor_panics",
            "Actors on this host that panicked and were started again",
            counts.actor_panics,
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let actors = status
        .actors
        .iter()
        .map(|(kind, live)| (kind, *live as i64));
    registry.register(
        "actors",
        "Live actors in this process",
        gauges("kind", actors),
    );
    let hosts = status.hosts.iter().map(|host| (&host.name, host.up.into()));
    registry.register(
        "host_up",
        "Whether this host sees that one as up",
        gauges("host", hosts),
    );
}

fn gauges<'a>(
    label: &'static str,
    values: impl Iterator<Item = (&'a String, i64)>,
) -> Family<Label<String>, Gauge> {
    let family = Family::<_, Gauge>::default();
    for (name, value) in values {
        family.get_or_create(&[(label, name.clone())]).set(value);
    }
    family
}

/// Metrics for Prometheus
#[utoipa::path(
    get, path = "/metrics", tag = "operation",
    responses((status = 200, description = "Prometheus text", body = String, content_type = "text/plain"))
)]
async fn metrics(call: Call) -> Result<HttpResponse, Problem> {
    let page = encode(&call, &status::gather(&call)?);
    let page =
        page.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error))?;
    let accept = call
        .request
        .headers()
        .get("accept")
        .and_then(|accept| accept.to_str().ok());
    let (format, page) =
        if accept.is_some_and(|accept| accept.contains("application/openmetrics-text")) {
            (
                "application/openmetrics-text; version=1.0.0; charset=utf-8",
                page,
            )
        } else {
            (
                "text/plain; version=0.0.4; charset=utf-8",
                in_text_format(&page),
            )
        };
    Ok(HttpResponse::Ok().content_type(format).body(page))
}

/// OpenMetrics names a counter without its `_total`; the older format wants it in the comments too.
fn in_text_format(page: &str) -> String {
    let counters = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    let counters: Vec<&str> = counters.collect();
    let rewrite = |line: &str| match line.splitn(4, ' ').collect::<Vec<&str>>()[..] {
        ["#", kind, name, rest] if counters.contains(&name) => {
            format!("# {kind} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    };
    page.lines().map(rewrite).collect()
}
