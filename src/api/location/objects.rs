//! The routes that list objects, and the addresses of one with their health.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::web::Json;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use worldtree_location::{LimitError, LocationError, MAX_LISTED, Select, Sought, Survey};
use worldtree_redirect::entries::Entry;
use worldtree_topology::{DomainId, Topology};

use super::handle_of;
use super::wire::Object;
use crate::catalog::Verdict;
use crate::http::objects::{CONCURRENT_LEAVES, not_found, paths, problem, unreachable};
use crate::http::{Call, Problem, input, path_of};
use crate::security::Right;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum HealthFilter {
    Passing,
    Failing,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct ListParameters {
    /// Counts only the addresses under this domain. Default: all that the token may read.
    pub scope: Option<String>,
    /// A part of the handle.
    pub search: Option<String>,
    /// Only objects with at least one such address.
    #[param(inline)]
    pub health: Option<HealthFilter>,
    /// The `next` of the page before.
    pub after: Option<String>,
    /// Default: 100.
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<usize>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Scope {
    /// Only what is under this domain. Default: all that the token may read.
    pub scope: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Objects {
    /// By handle.
    pub objects: Vec<ListedObject>,
    /// Present if there are more.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
    /// The leaves that did not answer, and so are left out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct ListedObject {
    pub handle: String,
    /// The addresses that are handed out.
    pub passing: u64,
    /// The others: those that fail, move or are in maintenance.
    pub failing: u64,
    pub leaves: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Addresses {
    /// One for each registration, so an address that has several is repeated.
    pub addresses: Vec<ListedAddress>,
    /// The domains that did not answer, and may have more.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct ListedAddress {
    pub address: String,
    pub domain: String,
    pub health: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub machine: Option<String>,
    pub tags: Vec<String>,
    /// While it passes.
    pub weight: u32,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub meta: BTreeMap<String, String>,
    /// The seconds left of its `ttl`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_in: Option<f64>,
}

/// List the objects that have an address
#[utoipa::path(
    get, path = "/api/v1/objects", tag = "location", params(ListParameters),
    responses((status = 200, description = "One page", body = Objects))
)]
pub(super) async fn list_objects(call: Call) -> Result<Json<Objects>, Problem> {
    let ListParameters {
        scope,
        search,
        health,
        after,
        limit,
    } = input::parameters(&call.request)?;
    let limit = limit.unwrap_or(DEFAULT_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Problem::bad_request(
            "invalid_parameter",
            format!("`limit` must lie between 1 and {MAX_PAGE}"),
        ));
    }
    let (leaves, topology) = (
        call.leaves_in(Right::Read, scope.as_deref())?,
        call.topology(),
    );
    let survey = Survey {
        after: after.unwrap_or_default().to_ascii_lowercase(),
        search: search.unwrap_or_default().trim().to_ascii_lowercase(),
        prefixes: call.access.handle_prefixes()?,
        sought: match health {
            None => Sought::Any,
            Some(HealthFilter::Passing) => Sought::Passing,
            Some(HealthFilter::Failing) => Sought::Failing,
        },
        limit: limit + 1,
    };
    let _permit = call.api().surveys.take()?;
    let found = call.services.location.survey(&leaves, survey).await;
    let found = found.map_err(|error| problem(topology, error))?;
    let silent = paths(topology, &Vec::from_iter(found.unreachable));
    if silent.len() == leaves.len() {
        return Err(unreachable(silent));
    }
    let next = (found.objects.keys().nth(limit - 1))
        .filter(|_| found.objects.len() > limit)
        .cloned();
    let objects = (found.objects.into_iter().take(limit)).map(|(handle, census)| ListedObject {
        handle,
        passing: census.passing,
        failing: census.failing,
        leaves: paths(topology, &census.leaves),
    });
    Ok(Json(Objects {
        objects: objects.collect(),
        next,
        unreachable: silent,
    }))
}

/// List all addresses of an object, with their health
#[utoipa::path(
    get, path = "/api/v1/objects/{handle}/addresses", tag = "location", params(Object, Scope),
    responses((status = 200, description = "At least one address", body = Addresses))
)]
pub(super) async fn list_addresses(call: Call) -> Result<Json<Addresses>, Problem> {
    let (handle, Scope { scope }) = (handle_of(&call.request)?, input::parameters(&call.request)?);
    let (domains, topology) = (
        call.domains_in(Right::Read, scope.as_deref())?,
        call.topology(),
    );
    (domains.iter())
        .try_for_each(|domain| call.require(Right::Read, *domain, Some(handle.as_str())))?;
    let known = call
        .services
        .location
        .addresses_under(&handle, &domains)
        .await;
    let (known, silent) = known.map_err(|error| problem(topology, error))?;
    // A leaf may answer though a node above it does not.
    let below = silent
        .iter()
        .flat_map(|domain| topology.leaves_under(*domain))
        .map(|leaf| leaf.id);
    let leaves = BTreeSet::from_iter(known.iter().map(|one| one.leaf).chain(below));
    let select = &Select::Handle(handle.clone());
    let list = async |leaf| (leaf, call.services.catalog(leaf).entries(select).await);
    let mut listings = stream::iter(leaves).map(list).buffered(CONCURRENT_LEAVES);
    let (mut addresses, mut silent) = (Vec::new(), Vec::new());
    while let Some((leaf, entries)) = listings.next().await {
        match entries {
            Err(LocationError::Unreachable(_)) => silent.push(path_of(topology, leaf)),
            Err(error) => return Err(problem(topology, error)),
            Ok(entries) => addresses.extend(
                entries
                    .into_iter()
                    .map(|entry| described(topology, leaf, entry)),
            ),
        }
        if addresses.len() > MAX_LISTED {
            return Err(problem(topology, LimitError::Listing.into()));
        }
    }
    addresses.sort_by(|a, b| a.domain.cmp(&b.domain));
    match (addresses.is_empty(), silent.is_empty()) {
        (true, true) => Err(not_found(format!("`{handle}` has no address"))),
        (true, false) => Err(unreachable(silent)),
        (false, _) => Ok(Json(Addresses {
            addresses,
            unreachable: silent,
        })),
    }
}

fn described(topology: &Topology, leaf: DomainId, entry: Entry) -> ListedAddress {
    let (health, reason) = Verdict::of(&entry);
    ListedAddress {
        address: entry.address.to_string(),
        domain: path_of(topology, leaf),
        health,
        reason,
        machine: (!entry.instance.id.is_empty()).then_some(entry.details.node),
        tags: entry.details.tags,
        weight: entry.details.weights.map_or(1, |(passing, _)| passing),
        meta: entry.details.meta,
        expires_in: entry
            .expires_in
            .map(|time| time.as_millis() as f64 / 1000.0),
    }
}
