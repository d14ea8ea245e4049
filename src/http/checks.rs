//! Reads the targets of health checks, and refuses those that a host must not run.

use worldtree_location::{Probe, Target, split_endpoint};
use worldtree_outbound::guard::judge_url;
use worldtree_outbound::probes::parse_url;

use super::{Call, Problem};

/// As long as an address.
const MAX_TARGET_BYTES: usize = 1024;

pub(crate) fn invalid_check(cause: impl std::fmt::Display) -> Problem {
    Problem::bad_request("invalid_check", cause)
}

fn bounded(target: &str) -> Result<&str, Problem> {
    match target.len() <= MAX_TARGET_BYTES {
        true => Ok(target),
        false => Err(invalid_check(format_args!(
            "the target of a check has at most {MAX_TARGET_BYTES} bytes"
        ))),
    }
}

pub(crate) fn http_target(url: &str) -> Result<Target, Problem> {
    parse_url(bounded(url)?).map_err(invalid_check)?;
    Ok(Target::Http(url.to_owned()))
}

pub(crate) fn tcp_target(endpoint: &str) -> Result<Target, Problem> {
    let Some((host, Some(port))) = split_endpoint(bounded(endpoint)?) else {
        return Err(invalid_check("a TCP check needs `host:port`"));
    };
    let host = host.to_owned();
    Ok(Target::Tcp { host, port })
}

/// From `host:port`, or `host:port/service`.
pub(crate) fn grpc_target(text: &str, uses_tls: bool) -> Result<Target, Problem> {
    let (endpoint, service) = bounded(text)?.split_once('/').unwrap_or((text, ""));
    let Some((_, Some(_))) = split_endpoint(endpoint) else {
        return Err(invalid_check(
            "a gRPC check needs `host:port`, or `host:port/service`",
        ));
    };
    Ok(Target::Grpc {
        url: format!("http{}://{endpoint}", if uses_tls { "s" } else { "" }),
        service: service.to_owned(),
    })
}

impl Call {
    /// For a check that a host would run on this caller's word.
    pub(crate) fn vet(&self, probe: &Probe) -> Result<(), Problem> {
        // The guard's verdict rests on host and port alone.
        let url = match &probe.target {
            Target::Http(url) | Target::Grpc { url, .. } => url.clone(),
            Target::Tcp { host, port } if host.contains(':') => format!("http://[{host}]:{port}"),
            Target::Tcp { host, port } => format!("http://{host}:{port}"),
        };
        let url = judge_url(self.topology().outbound(), &url).map_err(invalid_check)?;
        let options = &probe.options;
        let only_reads = matches!(options.method.as_deref(), None | Some("HEAD"))
            && options.body.is_empty()
            && options.headers.is_empty();
        let target = url
            .host_str()
            .and_then(|host| host.trim_matches(['[', ']']).parse().ok());
        let own = self
            .services
            .guard
            .client_ip(&self.request)
            .map(|ip| ip.to_canonical());
        // `outbound.allow` lets writers read what it lists, and not change it.
        if only_reads || self.access.caller().admin || target.is_some() && target == own {
            return Ok(());
        }
        Err(invalid_check(
            "a host sends a check's method, headers and body only to the address that registers it, or for an admin; run `worldtree agent` on that machine",
        ))
    }
}
