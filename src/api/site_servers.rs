//! This host's primaries and secondaries, as status shows them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use worldtree_documents::{Outcome, ServerStats, Traffic};
use worldtree_topology::Topology;

use crate::http::{Call, path_of};

/// One site's server in one leaf.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct SiteServer {
    pub site: String,
    pub domain: String,
    pub primary: bool,
    /// False while a secondary has lost its primary.
    pub in_touch: bool,
    /// Replicas in memory.
    pub loaded: u64,
    /// Documents in its pool, and the disk that they take.
    pub stored: u64,
    pub disk_bytes: u64,
    /// Since it started, by how they were come by.
    pub responses: BTreeMap<String, u64>,
    /// Bytes of bodies that it has sent to clients.
    pub sent_bytes: u64,
    /// At a secondary: bytes of bodies that it has received from other servers.
    pub fetched_bytes: u64,
    /// Requests that are missing from the log because it could not keep up.
    pub unlogged: u64,
    /// The secondaries that failed an audit, as far as this server knows.
    pub distrusted: Vec<String>,
    /// Shown among the problems of its host.
    #[serde(skip)]
    #[schema(ignore)]
    troubles: Vec<String>,
    /// Shown in the metrics.
    #[serde(skip)]
    #[schema(ignore)]
    pub(super) traffic: Traffic,
}

impl SiteServer {
    pub(super) fn all(call: &Call) -> Vec<Self> {
        Self::of(call.topology(), call.services.documents.stats())
    }

    pub(super) fn of(topology: &Topology, servers: Vec<ServerStats>) -> Vec<Self> {
        let path = |leaf| path_of(topology, leaf);
        let describe = |stats: ServerStats| Self {
            site: stats.site,
            domain: path(stats.leaf),
            primary: stats.primary,
            in_touch: stats.in_touch,
            loaded: stats.loaded as u64,
            stored: stats.stored as u64,
            disk_bytes: stats.disk_bytes,
            responses: Outcome::KINDS
                .map(str::to_owned)
                .into_iter()
                .zip(stats.responses)
                .collect(),
            sent_bytes: stats.sent_bytes,
            fetched_bytes: stats.fetched_bytes,
            unlogged: stats.unlogged,
            distrusted: stats.distrusted.into_iter().map(path).collect(),
            troubles: stats.problems,
            traffic: stats.traffic,
        };
        servers.into_iter().map(describe).collect()
    }

    pub(super) fn problems(&self) -> impl Iterator<Item = String> {
        let Self { site, domain, .. } = self;
        let lost = match (self.in_touch, self.primary) {
            (true, _) => None,
            (false, true) => Some(format!(
                "{site}: the primary in {domain} could not start; its log says why"
            )),
            (false, false) => Some(format!(
                "{site}: the secondary in {domain} has lost its primary, and serves stale copies"
            )),
        };
        let audits = self.distrusted.iter().map(move |leaf| {
            format!(
                "{site}: the secondary in {leaf} served wrong bytes, and its address is disabled"
            )
        });
        let role = if self.primary { "primary" } else { "secondary" };
        let troubles = (self.troubles.iter())
            .map(move |trouble| format!("{site}: the {role} in {domain} {trouble}"));
        lost.into_iter().chain(audits).chain(troubles)
    }
}
