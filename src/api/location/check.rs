//! Reads the `check` of an insert, and refuses one that `outbound.allow` would never let run.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use worldtree_location::Probe;

use crate::api::seconds::Seconds;
use crate::http::checks::{http_target, invalid_check, tcp_target};
use crate::http::{Call, Problem};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A health check, run by the address's leaf. The address is handed out only while it passes.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Check {
    /// A URL that answers a GET with 2xx or 429. Give this or `tcp`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<String>,
    /// A `host:port` that takes connections.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp: Option<String>,
    /// The pause between two tries. Default: 10 s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<Seconds>,
    /// Default: 5 s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Seconds>,
}

impl Check {
    pub(super) fn probe(&self, call: &Call) -> Result<Probe, Problem> {
        let target = match (&self.http, &self.tcp) {
            (Some(url), None) => http_target(url)?,
            (None, Some(endpoint)) => tcp_target(endpoint)?,
            _ => return Err(invalid_check("a check has exactly one of `http` and `tcp`")),
        };
        let probe = Probe {
            target,
            interval: self.interval.map_or(DEFAULT_INTERVAL, |Seconds(time)| time),
            timeout: self.timeout.map_or(DEFAULT_TIMEOUT, |Seconds(time)| time),
            options: Box::default(),
        };
        call.vet(&probe).map(|()| probe)
    }
}
