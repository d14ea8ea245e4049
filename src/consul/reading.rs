//! Reads a datacenter, and can block until it changes.

use std::time::Duration;

use actix_web::HttpResponse;
use serde::Serialize;
use tokio::time::{sleep, timeout};
use worldtree_location::{Health, Listing, Location, LocationError, Select};
use worldtree_redirect::entries::Entry;
use worldtree_topology::DomainId;

use super::parameters::Parameters;
use super::stand_in::client_address;
use super::wire::Writer;
use crate::catalog::{Node, selected};
use crate::http::objects::problem;
use crate::http::{Call, MACHINE_HEADER, Problem};
use crate::security::Right;

/// How long a read that may be stale waits for the leader, and how often it then asks again.
const STALE_AFTER: Duration = Duration::from_secs(1);

/// What a read found, as the parameters narrow and order it.
pub(super) struct Reading<'a> {
    pub writer: Writer<'a>,
    /// Services.
    pub entries: Vec<Entry>,
    pub machines: Vec<Entry>,
    parameters: &'a Parameters,
}

impl<'a> Reading<'a> {
    pub async fn take(
        call: &'a Call,
        parameters: &'a Parameters,
        select: Select,
    ) -> Result<Self, Problem> {
        let (leaf, location) = (parameters.leaf(call)?, &call.services.location);
        let may_read = |handle: &str| call.require(Right::Read, leaf.id, Some(handle));
        match &select {
            Select::Handle(handle) => may_read(handle.as_str())?,
            _ => (call.access).require_some(Right::Read, call.topology(), leaf.id)?,
        }
        let (passing, may_be_stale) = (
            parameters.flag("passing")?.unwrap_or_default(),
            parameters.allows_stale()?,
        );
        let failed = |error| problem(call.topology(), error);
        if let Some((index, wait)) = parameters.blocking()? {
            let changed = timeout(
                wait,
                until_changed(location, (leaf.id, &select), index, may_be_stale),
            );
            if let Some(Ok(result)) = call.services.hold(changed).await? {
                result.map_err(failed)?;
            }
        }
        let (listing, has_leader) = list(location, (leaf.id, &select), may_be_stale)
            .await
            .map_err(failed)?;
        let (mut entries, wanted_meta) =
            (selected(listing.entries, &select), parameters.node_meta());
        let (own, tags) = (call.access.caller().identity, || {
            parameters.all("tag").filter(|tag| !tag.is_empty())
        });
        entries.retain(|entry| {
            (may_read(entry.handle.as_str()).is_ok()
                || entry.handle.is_machine() && entry.owner == own)
                && tags().all(|tag| entry.has_tag(tag))
                && (!passing || entry.health() == Health::Passing)
                && (wanted_meta.iter()).all(|(key, value)| {
                    Node::of(entry)
                        .meta
                        .get(*key)
                        .is_some_and(|own| own == value)
                })
        });
        // All of a leaf is equally near, except what runs on the machine itself.
        let near = match (parameters.text("near"), call.header(MACHINE_HEADER)) {
            (Some("_agent" | "_ip"), None) => Some(client_address(call)?),
            (Some("_agent" | "_ip"), near) | (near, _) => near.map(str::to_owned),
        };
        let is_far = |entry: &Entry| Some(&entry.details.node) != near.as_ref();
        entries.sort_by_cached_key(|entry| {
            (
                is_far(entry),
                entry.details.node.clone(),
                entry.details.id.clone(),
            )
        });
        Ok(Self {
            writer: Writer {
                has_leader,
                ..Writer::new(&leaf.name, listing.index)
            },
            machines: entries
                .extract_if(.., |entry| entry.handle.is_machine())
                .collect(),
            entries,
            parameters,
        })
    }

    /// The machines, and those that are known only by their services, in the order of those.
    pub fn nodes(&self) -> Vec<Node> {
        let mut seen = std::collections::HashSet::new();
        let all = self.machines.iter().chain(&self.entries);
        all.filter(|entry| seen.insert(entry.details.node.to_ascii_lowercase()))
            .map(Node::of)
            .collect()
    }

    pub fn respond(&self, body: &impl Serialize) -> HttpResponse {
        self.writer.respond(self.parameters, body)
    }

    /// With those items that the request's `filter` takes.
    pub fn respond_with(
        &self,
        items: impl Iterator<Item = impl Serialize>,
    ) -> Result<HttpResponse, Problem> {
        Ok(self.respond(&self.parameters.filtered(items)?))
    }
}

/// With whether it is the leader's.
async fn list(
    location: &Location,
    (leaf, select): (DomainId, &Select),
    may_be_stale: bool,
) -> Result<(Listing, bool), LocationError> {
    if !may_be_stale {
        return Ok((location.list(leaf, select).await?, true));
    }
    let mut fresh = std::pin::pin!(location.list(leaf, select));
    let stale = async || Ok((location.list_stale(leaf, select).await?, false));
    match timeout(STALE_AFTER, &mut fresh).await {
        Ok(Err(LocationError::Unreachable(_))) => stale().await,
        Ok(listing) => Ok((listing?, true)),
        Err(_) => match stale().await {
            Err(_) => Ok((fresh.await?, true)),
            listing => listing,
        },
    }
}

/// Without a majority nothing changes, so a reader that takes stale answers waits on.
async fn until_changed(
    location: &Location,
    (leaf, select): (DomainId, &Select),
    index: u64,
    may_be_stale: bool,
) -> Result<(), LocationError> {
    loop {
        match location.listing_changed(leaf, select, index).await {
            Err(LocationError::Unreachable(_)) if may_be_stale => sleep(STALE_AFTER).await,
            outcome => return outcome,
        }
    }
}
