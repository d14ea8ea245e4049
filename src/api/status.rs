//! `GET /api/v1/status`: the cluster as the answering host sees it.

use std::collections::{BTreeMap, HashMap};

use actix_web::http::Method;
use actix_web::web::{self, Json, ServiceConfig};
use serde::{Deserialize, Serialize};
use utoipa::{OpenApi, ToSchema};
use worldtree_mesh::View;
use worldtree_store as store;
use worldtree_topology::{Domain, HostName, Role};

use super::shards::{Handover, Shard};
use super::site_servers::SiteServer;
use super::{Module, cluster_problems};
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, Services, endpoint};
use crate::security::Right;

/// These kinds are always listed, also when none lives.
const ACTOR_KINDS: [&str; 5] = ["directory_node", "partition", "cache", "tuple", "replica"];

#[derive(OpenApi)]
#[openapi(paths(status))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint("/api/v1/status", [(Method::GET, web::to(status))]));
}

/// The cluster as one host sees it.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Status {
    /// The answering host.
    pub host: String,
    pub version: String,
    pub ready: bool,
    /// It is part of `worldtree demo`, whose traffic is generated.
    #[serde(default)]
    pub demo: bool,
    /// The revision of the topology that it runs.
    pub revision: String,
    /// The host on which that revision was saved.
    pub author: String,
    pub hosts: Vec<Host>,
    pub domains: u64,
    pub leaves: u64,
    /// Its live actors, by kind.
    pub actors: BTreeMap<String, u64>,
    pub counts: Counts,
    /// Its copies of leaves.
    pub shards: Vec<Shard>,
    pub handovers: Vec<Handover>,
    /// Its primaries and secondaries.
    #[serde(default)]
    pub sites: Vec<SiteServer>,
    /// Domains with too few hosts up to answer for all their objects.
    pub unreachable: Vec<String>,
    /// What an operator should mend, on this host and on every other that is up.
    pub problems: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Host {
    pub name: String,
    pub up: bool,
    /// Absent until the host is heard of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<String>,
    /// The address of its API in the topology.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api: Option<String>,
    /// An edit has removed it, and it may still be handing over.
    pub removed: bool,
    /// It was removed, holds nothing any more, and can be stopped.
    pub retired: bool,
    /// Its topology file lacks the latest edits; `worldtree topology pull` brings it up to date.
    #[serde(default)]
    pub file_behind: bool,
    /// Its share of the cluster's problems.
    #[serde(default)]
    pub problems: Vec<String>,
}

/// Figures of the answering host. From `lookups` on, they count since it started.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct Counts {
    pub addresses: u64,
    pub records: u64,
    pub cache_entries: u64,
    pub watches: u64,
    pub lookups: u64,
    pub nodes_visited: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    #[serde(default)]
    pub leased_answers: u64,
    pub update_messages: u64,
    pub take_overs: u64,
    pub expired: u64,
    pub actor_panics: u64,
    pub tuples_published: u64,
    pub queries: u64,
    pub pulls: u64,
    pub failed_pulls: u64,
    pub tuples_gathered: u64,
    pub throttled: u64,
}

/// Show hosts, counts, handovers and what is unreachable
#[utoipa::path(
    get, path = "/api/v1/status", tag = "operation",
    responses((status = 200, description = "The answering host's view", body = Status))
)]
async fn status(call: Call) -> Result<Json<Status>, Problem> {
    input::parameters::<NoParameters>(&call.request)?;
    gather(&call).map(Json)
}

/// Asks no actor and no other host, so that it answers at once in the worst of times.
pub(super) fn gather(call: &Call) -> Result<Status, Problem> {
    let (services, view, topology) = (&call.services, &call.view, call.topology());
    call.require(Right::Read, topology.root().id, None)?;
    let with_tuples = services.registry.shows_all_to(&call.access.caller());
    let sites = SiteServer::all(call);
    let hosts = hosts(call, &sites);
    let handovers = services.store.handovers();
    Ok(Status {
        host: services.mesh.host().to_string(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        ready: call.services.is_ready(),
        demo: call.api().host.is_demo(),
        revision: view.revision.to_string(),
        author: view.author.to_string(),
        problems: problems(&hosts, view),
        hosts,
        domains: topology.domains().len() as u64,
        leaves: topology.leaves().count() as u64,
        actors: actors(services, with_tuples),
        sites,
        counts: counts(services, with_tuples),
        shards: services
            .store
            .shards()
            .into_iter()
            .map(Shard::from)
            .collect(),
        unreachable: unreachable(view, &handovers),
        handovers: handovers.into_iter().map(Handover::from).collect(),
    })
}

fn problems(hosts: &[Host], view: &View) -> Vec<String> {
    let placed = |host: &Host, problem: &String| match view.solo() {
        true => problem.clone(),
        false => format!("on {}: {problem}", host.name),
    };
    hosts
        .iter()
        .flat_map(|host| {
            host.problems
                .iter()
                .map(move |problem| placed(host, problem))
        })
        .collect()
}

/// In the order of the file, and the removed ones last.
fn hosts(call: &Call, sites: &[SiteServer]) -> Vec<Host> {
    let topology = call.topology();
    let mut hosts = call.services.mesh.hosts();
    hosts.sort_by_cached_key(|host| {
        topology
            .hosts()
            .position(|listed| listed.name == host.name)
            .unwrap_or(usize::MAX)
    });
    let describe = |host: worldtree_mesh::HostStatus| Host {
        name: host.name.to_string(),
        up: host.up,
        revision: host.revision.map(|revision| revision.to_string()),
        api: topology
            .host(&host.name)
            .and_then(|host| Some(host.api.as_ref()?.advertise.clone())),
        removed: host.removed,
        retired: host.retired,
        file_behind: cluster_problems::file_is_behind(&host, &call.services),
        problems: match host.name == *call.services.mesh.host() {
            true => cluster_problems::own(call.api(), sites),
            false => cluster_problems::announced_by(&host),
        },
    };
    hosts.into_iter().map(describe).collect()
}

/// A count of tuples would tell a reader how many are hidden from it.
pub(super) fn actors(services: &Services, with_tuples: bool) -> BTreeMap<String, u64> {
    let mut actors: BTreeMap<_, _> = ACTOR_KINDS.map(|kind| (kind.to_owned(), 0)).into();
    let census = services.mesh.census().into_iter();
    actors.extend(census.map(|(kind, count)| (kind.to_owned(), count.live as u64)));
    match with_tuples {
        true => actors.insert("tuple".to_owned(), services.registry.stats().tuples),
        false => actors.remove("tuple"),
    };
    actors
}

pub(super) fn counts(services: &Services, with_tuples: bool) -> Counts {
    let stats = services.location.stats();
    let registry = match with_tuples {
        true => services.registry.stats(),
        false => Default::default(),
    };
    let actor_panics = services
        .mesh
        .census()
        .values()
        .map(|count| count.panics)
        .sum();
    Counts {
        tuples_published: registry.published,
        queries: registry.queries,
        pulls: registry.pulls,
        failed_pulls: registry.failed_pulls,
        tuples_gathered: registry.gathered,
        throttled: registry.throttled,
        addresses: stats.addresses,
        records: stats.records,
        cache_entries: stats.cache_entries,
        watches: services.watches.0.taken() as u64,
        lookups: stats.lookups,
        nodes_visited: stats.nodes_visited,
        cache_hits: stats.cache_hits,
        cache_misses: stats.cache_misses,
        leased_answers: stats.leased_answers,
        update_messages: stats.update_messages,
        take_overs: stats.take_overs,
        expired: stats.expired,
        actor_panics,
    }
}

/// A leaf needs a majority of each partition's copies. A node above needs any one of its hosts.
fn unreachable(view: &View, handovers: &[store::Handover]) -> Vec<String> {
    let moving: HashMap<&str, &store::Handover> = (handovers.iter())
        .filter(|handover| handover.role == Role::Directory)
        .map(|handover| (&*handover.leaf, handover))
        .collect();
    let has_majority =
        |hosts: &[HostName]| 2 * hosts.iter().filter(|host| view.is_up(host)).count() > hosts.len();
    let is_reachable = |domain: &Domain| match moving.get(&*domain.path) {
        _ if !domain.is_leaf() => domain
            .hosts(Role::Directory)
            .iter()
            .any(|host| view.is_up(host)),
        None => domain
            .slices()
            .all(|slice| has_majority(&domain.holders(Role::Directory, slice))),
        Some(new) if new.from.is_empty() => new.missing.is_empty(),
        // Until a handover ends, the copies that serve are not those of the topology.
        Some(handover) => handover.from.iter().all(|hosts| has_majority(hosts)),
    };
    let domains = view
        .topology
        .domains()
        .filter(|domain| !is_reachable(domain));
    domains.map(|domain| domain.path.clone()).collect()
}
