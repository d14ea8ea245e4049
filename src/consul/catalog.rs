//! The routes that read a datacenter, and can block until it changes.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::HttpResponse;
use serde::Serialize;
use serde_json::Value;
use worldtree_location::{Health, Select};
use worldtree_redirect::entries::{Entry, entries};

use super::check_state::CheckState;
use super::definition::health_named;
use super::parameters::Parameters;
use super::path_tail;
use super::wire::Writer;
use crate::http::objects::{parse_handle, problem};
use crate::http::{Call, Problem};
use crate::security::Right;

/// What a read found, as the parameters narrow and order it.
pub(super) struct Reading<'a> {
    pub writer: Writer<'a>,
    pub entries: Vec<Entry>,
    pretty: bool,
}

impl<'a> Reading<'a> {
    pub async fn take(
        call: &'a Call,
        parameters: &Parameters,
        select: Select,
    ) -> Result<Self, Problem> {
        let (leaf, location) = (parameters.leaf(call)?, &call.services.location);
        let may_read = |handle: &str| call.require(Right::Read, leaf.id, Some(handle));
        match &select {
            Select::Handle(handle) => may_read(handle.as_str())?,
            _ => call
                .access
                .require_some(Right::Read, call.topology(), leaf.id)?,
        }
        let passing = parameters.flag("passing")?.unwrap_or_default();
        if let Some((index, wait)) = parameters.blocking()? {
            let changed =
                tokio::time::timeout(wait, location.listing_changed(leaf.id, &select, index));
            if let Some(Ok(result)) = call.services.hold(changed).await? {
                result.map_err(|error| problem(call.topology(), error))?;
            }
        }
        let listing = location
            .list(leaf.id, &select)
            .await
            .map_err(|error| problem(call.topology(), error))?;
        let mut entries = entries(listing.entries);
        entries.retain(|entry| {
            may_read(entry.handle.as_str()).is_ok()
                && parameters
                    .all("tag")
                    .filter(|tag| !tag.is_empty())
                    .all(|tag| entry.has_tag(tag))
                && (!passing || entry.health() == Health::Passing)
        });
        // All of a leaf is equally near, except what runs on the machine itself.
        let near = match parameters.text("near") {
            Some("_agent" | "_ip") => Some(super::agent::node(call)?.to_string()),
            near => near.map(str::to_owned),
        };
        let rank = |entry: &Entry| {
            (
                Some(&entry.details.node) != near.as_ref(),
                entry.details.node.clone(),
                entry.details.id.clone(),
            )
        };
        entries.sort_by_cached_key(rank);
        let writer = Writer {
            datacenter: &leaf.name,
            index: listing.index,
        };
        Ok(Self {
            writer,
            entries,
            pretty: parameters.all("pretty").next().is_some(),
        })
    }

    pub fn respond(&self, body: &impl Serialize) -> HttpResponse {
        let mut response = HttpResponse::Ok();
        response
            .insert_header(("X-Consul-Index", self.writer.index))
            .insert_header(("X-Consul-KnownLeader", "true"))
            .insert_header(("X-Consul-LastContact", "0"));
        match self.pretty.then(|| serde_json::to_string_pretty(body)) {
            Some(Ok(text)) => response.content_type("application/json").body(text + "\n"),
            _ => response.json(body),
        }
    }

    async fn of_service(call: &'a Call, own: &[&str]) -> Result<Self, Problem> {
        let handle = parse_handle(&path_tail(&call.request, 3)?)?;
        Self::take(call, &Parameters::read(call, own)?, Select::Handle(handle)).await
    }
}

/// Every leaf that the caller may read, nearest to the client first.
pub(super) async fn datacenters(call: Call) -> Result<HttpResponse, Problem> {
    let own = Parameters::read(&call, &[])?.leaf(&call)?;
    let mut leaves: Vec<_> = call.topology().leaves().collect();
    leaves.retain(|leaf| {
        call.access
            .require_some(Right::Read, call.topology(), leaf.id)
            .is_ok()
    });
    leaves.sort_by_key(|leaf| {
        (
            leaf.id != own.id,
            own.distance_km(leaf).map_or(u64::MAX, |km| km as u64),
            &leaf.name,
        )
    });
    Ok(HttpResponse::Ok().json(leaves.iter().map(|leaf| &leaf.name).collect::<Vec<_>>()))
}

pub(super) async fn services(call: Call) -> Result<HttpResponse, Problem> {
    let reading = Reading::take(&call, &Parameters::read(&call, &[])?, Select::All).await?;
    let mut tags: BTreeMap<&str, BTreeSet<&String>> = BTreeMap::new();
    for Entry { details, .. } in &reading.entries {
        tags.entry(&details.name).or_default().extend(&details.tags);
    }
    Ok(reading.respond(&tags))
}

pub(super) async fn service(call: Call) -> Result<HttpResponse, Problem> {
    let reading = Reading::of_service(&call, &["tag", "near"]).await?;
    Ok(reading.respond(
        &reading
            .entries
            .iter()
            .map(|entry| reading.writer.catalog(entry))
            .collect::<Vec<Value>>(),
    ))
}

pub(super) async fn service_health(call: Call) -> Result<HttpResponse, Problem> {
    let reading = Reading::of_service(&call, &["tag", "near", "passing"]).await?;
    Ok(reading.respond(
        &reading
            .entries
            .iter()
            .map(|entry| reading.writer.health(entry))
            .collect::<Vec<Value>>(),
    ))
}

pub(super) async fn service_checks(call: Call) -> Result<HttpResponse, Problem> {
    let reading = Reading::of_service(&call, &["near"]).await?;
    Ok(reading.respond(
        &reading
            .entries
            .iter()
            .flat_map(|entry| reading.writer.checks(entry))
            .collect::<Vec<Value>>(),
    ))
}

pub(super) async fn checks_in_state(call: Call) -> Result<HttpResponse, Problem> {
    let state = path_tail(&call.request, 3)?;
    let wanted = (state != "any")
        .then(|| health_named("state", &state))
        .transpose()?;
    let reading = Reading::take(&call, &Parameters::read(&call, &["near"])?, Select::All).await?;
    let mut found = Vec::new();
    for entry in &reading.entries {
        let checks = CheckState::of(entry)
            .into_iter()
            .filter(|check| wanted.is_none_or(|wanted| check.health == wanted));
        found.extend(checks.map(|check| reading.writer.check(entry, &check)));
    }
    Ok(reading.respond(&found))
}
