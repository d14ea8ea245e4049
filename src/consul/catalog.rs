//! The routes that read a datacenter.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::HttpResponse;
use serde_json::{Value, json};
use worldtree_location::Select;
use worldtree_redirect::entries::{Entry, health_name};

use super::definition::health_named;
use super::parameters::Parameters;
use super::path_tail;
use super::reading::Reading;
use super::services::by_id;
use super::wire::{CheckJson, ServiceJson};
use crate::catalog::scoped;
use crate::http::objects::{parse_handle, refuse_reserved};
use crate::http::{Call, Problem};
use crate::security::Right;

/// Every leaf that the caller may read, nearest to the client first.
pub(super) async fn datacenters(call: Call) -> Result<HttpResponse, Problem> {
    let own = Parameters::read(&call.request, &[])?.leaf(&call)?;
    let mut leaves: Vec<_> = call.topology().leaves().collect();
    leaves.retain(|leaf| {
        call.access
            .require_some(Right::Read, call.topology(), leaf.id)
            .is_ok()
    });
    let view = call.services.mesh.view();
    leaves.sort_by_cached_key(|leaf| (view.distances.between(own.id, leaf.id), &leaf.name));
    Ok(HttpResponse::Ok().json(leaves.iter().map(|leaf| &leaf.name).collect::<Vec<_>>()))
}

pub(super) async fn services(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["filter", "node-meta"])?;
    let (reading, filter) = (
        Reading::take(&call, &parameters, Select::All).await?,
        parameters.filter()?,
    );
    let mut tags: BTreeMap<&str, BTreeSet<&String>> = BTreeMap::new();
    for entry @ Entry { details, .. } in &reading.entries {
        if filter.as_ref().map_or(Ok(true), |filter| {
            filter.takes(&json!(reading.writer.catalog(entry)))
        })? {
            tags.entry(&details.name).or_default().extend(&details.tags);
        }
    }
    Ok(reading.respond(&tags))
}

async fn of_service<'a>(
    call: &'a Call,
    parameters: &'a Parameters,
) -> Result<Reading<'a>, Problem> {
    let handle = parse_handle(&path_tail(&call.request, 3)?)?;
    if handle.is_machine() {
        refuse_reserved(&handle)?;
    }
    Reading::take(call, parameters, Select::Handle(handle)).await
}

pub(super) async fn service(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["tag", "near", "filter", "node-meta"])?;
    let reading = of_service(&call, &parameters).await?;
    reading.respond_with(
        reading
            .entries
            .iter()
            .map(|entry| reading.writer.catalog(entry)),
    )
}

pub(super) async fn service_health(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(
        &call.request,
        &["tag", "near", "passing", "filter", "node-meta"],
    )?;
    let reading = of_service(&call, &parameters).await?;
    reading.respond_with(
        reading
            .entries
            .iter()
            .map(|entry| reading.writer.health(entry)),
    )
}

pub(super) async fn service_checks(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["near", "filter", "node-meta"])?;
    let reading = of_service(&call, &parameters).await?;
    reading.respond_with(
        reading
            .entries
            .iter()
            .flat_map(|entry| reading.writer.own_checks(entry)),
    )
}

fn all_checks<'a>(reading: &'a Reading) -> impl Iterator<Item = CheckJson<'a>> {
    let all = reading.machines.iter().chain(&reading.entries);
    all.flat_map(|entry| reading.writer.own_checks(entry))
}

pub(super) async fn checks_in_state(call: Call) -> Result<HttpResponse, Problem> {
    let state = path_tail(&call.request, 3)?;
    let wanted = (state != "any")
        .then(|| health_named("state", &state))
        .transpose()?;
    let parameters = Parameters::read(&call.request, &["near", "filter", "node-meta"])?;
    let reading = Reading::take(&call, &parameters, Select::All).await?;
    let is_wanted =
        |check: &CheckJson| wanted.is_none_or(|wanted| check.status == health_name(wanted));
    reading.respond_with(all_checks(&reading).filter(is_wanted))
}

pub(super) async fn nodes(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["near", "filter", "node-meta"])?;
    let reading = Reading::take(&call, &parameters, Select::All).await?;
    reading.respond_with(
        reading
            .nodes()
            .into_iter()
            .map(|node| reading.writer.node(node)),
    )
}

async fn of_node<'a>(call: &'a Call, parameters: &'a Parameters) -> Result<Reading<'a>, Problem> {
    let name = path_tail(&call.request, 3)?;
    // Inserted addresses are on a node too, but only a pass over the whole leaf finds them.
    let has_record = call
        .services
        .catalog(parameters.leaf(call)?.id)
        .machine(&name)
        .await;
    let select = match has_record {
        Ok(Some(_)) => Select::InstancePrefix(scoped(&name, "")),
        _ => Select::All,
    };
    let mut reading = Reading::take(call, parameters, select).await?;
    for entries in [&mut reading.entries, &mut reading.machines] {
        entries.retain(|entry| entry.details.node.eq_ignore_ascii_case(&name));
    }
    Ok(reading)
}

pub(super) async fn node_checks(call: Call) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["filter"])?;
    let reading = of_node(&call, &parameters).await?;
    reading.respond_with(all_checks(&reading))
}

async fn node_with(
    call: Call,
    arrange: fn(Vec<ServiceJson>) -> Value,
) -> Result<HttpResponse, Problem> {
    let parameters = Parameters::read(&call.request, &["filter"])?;
    let reading = of_node(&call, &parameters).await?;
    let services = parameters.filtered(
        reading
            .entries
            .iter()
            .map(|entry| reading.writer.service(entry)),
    )?;
    let node = reading
        .nodes()
        .into_iter()
        .next()
        .map(|node| reading.writer.node(node));
    Ok(reading.respond(&node.map(|node| json!({"Node": node, "Services": arrange(services)}))))
}

pub(super) async fn node(call: Call) -> Result<HttpResponse, Problem> {
    node_with(call, |services| json!(by_id(services))).await
}

pub(super) async fn node_services(call: Call) -> Result<HttpResponse, Problem> {
    node_with(call, |services| json!(services)).await
}
