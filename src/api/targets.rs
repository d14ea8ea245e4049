//! The tree's addresses as targets for Prometheus's HTTP service discovery.

use std::collections::BTreeMap;

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_location::{LimitError, Listed, MAX_LISTED, Select};
use worldtree_redirect::entries::{Entry, entries, health_name};
use worldtree_topology::Domain;

use super::Module;
use crate::http::objects::{CONCURRENT_LEAVES, parse_handle, problem};
use crate::http::{Call, Problem, endpoint, input};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(targets))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/prometheus/targets",
        [(Method::GET, web::to(targets))],
    ));
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Parameters {
    /// Lists the leaves under this domain. Default: the root.
    scope: Option<String>,
    /// Lists only this object.
    handle: Option<String>,
}

/// One `host:port`, with labels that begin with `__meta_worldtree_`.
#[derive(Serialize, ToSchema)]
struct TargetGroup {
    targets: Vec<String>,
    labels: BTreeMap<String, String>,
}

/// Every address with a host and a port, for `http_sd_configs`
///
/// Addresses that fail their checks are listed too, since those are the ones to alert on.
#[utoipa::path(get, path = "/api/v1/prometheus/targets", tag = "location", params(Parameters),
    responses((status = 200, description = "The targets", body = Vec<TargetGroup>)))]
async fn targets(call: Call) -> Result<Json<Vec<TargetGroup>>, Problem> {
    let (parameters, topology) = (
        input::parameters::<Parameters>(&call.request)?,
        call.topology(),
    );
    let scope = parameters
        .scope
        .as_deref()
        .map_or(Ok(topology.root()), |name| topology.resolve(name))?;
    let handle = parameters.handle.as_deref().map(parse_handle).transpose()?;
    call.require(
        Right::Read,
        scope.id,
        handle.as_ref().map(|handle| handle.as_str()),
    )?;
    let (select, location) = (
        handle.map_or(Select::All, Select::Handle),
        &call.services.location,
    );
    let listings = stream::iter(topology.leaves_under(scope.id)).map(async |leaf| {
        location
            .list(leaf.id, &select)
            .await
            .map(|listing| (leaf, listing))
    });
    // After an error Prometheus keeps the targets that it has; a short list would drop them.
    let groups = listings.buffered(CONCURRENT_LEAVES).try_fold(
        Vec::new(),
        async |mut all, (leaf, listing)| {
            all.extend(
                listing
                    .entries
                    .into_iter()
                    .flat_map(|listed| groups(leaf, listed)),
            );
            if all.len() > MAX_LISTED {
                Err(LimitError::Listing.into())
            } else {
                Ok(all)
            }
        },
    );
    groups
        .await
        .map(Json)
        .map_err(|error| problem(topology, error))
}

fn groups(leaf: &Domain, listed: Listed) -> Vec<TargetGroup> {
    let target = match listed.address.endpoint() {
        _ if listed.handle.is_machine() => return Vec::new(),
        Some((host, Some(port))) if host.contains(':') => format!("[{host}]:{port}"),
        Some((host, Some(port))) => format!("{host}:{port}"),
        _ => return Vec::new(),
    };
    let properties = listed.properties.to_string();
    let group = |entry: Entry| {
        let scheme = entry
            .address
            .as_str()
            .split_once("://")
            .map_or("", |(scheme, _)| scheme);
        let fixed = [
            ("handle", entry.handle.to_string()),
            ("address", entry.address.to_string()),
            ("scheme", scheme.to_owned()),
            ("domain", leaf.path.clone()),
            ("leaf", leaf.name.clone()),
            ("properties", properties.clone()),
            ("health", health_name(entry.health()).to_owned()),
            ("tags", format!(",{},", entry.details.tags.join(","))),
        ];
        let plain = |key: &str| key.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let meta = entry
            .details
            .meta
            .iter()
            .map(|(key, value)| (format!("meta_{}", plain(key)), value.clone()));
        let labels = fixed
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value))
            .chain(meta);
        let labels = labels
            .map(|(name, value)| (format!("__meta_worldtree_{name}"), value))
            .collect();
        TargetGroup {
            targets: vec![target.clone()],
            labels,
        }
    };
    entries(vec![listed]).into_iter().map(group).collect()
}
