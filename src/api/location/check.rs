//! Reads the `check` of an insert, and refuses one that `outbound.allow` would never let run.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use worldtree_location::{Probe, Target, split_endpoint};
use worldtree_outbound::guard::judge_url;
use worldtree_topology::Outbound;

use crate::api::Problem;
use crate::api::seconds::Seconds;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// As long as an address.
const MAX_TARGET_BYTES: usize = 1024;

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
    pub(super) fn probe(&self, outbound: &Outbound) -> Result<Probe, Problem> {
        let target = match (&self.http, &self.tcp) {
            (Some(url), None) => http_target(outbound, url)?,
            (None, Some(endpoint)) => tcp_target(outbound, endpoint)?,
            _ => return Err(invalid("a check has exactly one of `http` and `tcp`")),
        };
        Ok(Probe {
            target,
            interval: self.interval.map_or(DEFAULT_INTERVAL, |Seconds(time)| time),
            timeout: self.timeout.map_or(DEFAULT_TIMEOUT, |Seconds(time)| time),
        })
    }
}

pub(crate) fn http_target(outbound: &Outbound, url: &str) -> Result<Target, Problem> {
    judge_url(outbound, bounded(url)?).map_err(invalid)?;
    Ok(Target::Http(url.to_owned()))
}

pub(crate) fn tcp_target(outbound: &Outbound, endpoint: &str) -> Result<Target, Problem> {
    let Some((host, Some(port))) = split_endpoint(bounded(endpoint)?) else {
        return Err(invalid("a TCP check needs `host:port`"));
    };
    // The guard's verdict rests on host and port alone.
    judge_url(outbound, &format!("http://{endpoint}")).map_err(invalid)?;
    Ok(Target::Tcp {
        host: host.to_owned(),
        port,
    })
}

fn bounded(target: &str) -> Result<&str, Problem> {
    let too_long = || {
        invalid(format_args!(
            "the target of a check has at most {MAX_TARGET_BYTES} bytes"
        ))
    };
    (target.len() <= MAX_TARGET_BYTES)
        .then_some(target)
        .ok_or_else(too_long)
}

fn invalid(cause: impl std::fmt::Display) -> Problem {
    Problem::bad_request("invalid_check", cause)
}
