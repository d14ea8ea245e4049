//! `outbound.allow`: the only places that a user's input can make a host contact.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;

use crate::error::quoted;
use crate::read::is_dns_name;

/// Allows nothing by default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outbound {
    pub allow: Vec<Allowance>,
}

/// One entry of the list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Allowance {
    pub target: Target,
    /// `None` allows every port.
    pub port: Option<u16>,
}

/// Names are lower-case and have no final dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Network(IpNet),
    Name(String),
    /// `*.example.org` is kept as `.example.org`, and does not cover `example.org`.
    Suffix(String),
}

impl Outbound {
    /// Whether an address or network entry covers this address.
    pub fn allows_address(&self, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        self.targets(address.port())
            .any(|target| matches!(target, Target::Network(network) if network.contains(&ip)))
    }

    /// Whether a name entry covers this name. What the name resolves to is the caller's to judge.
    pub fn allows_name(&self, name: &str, port: u16) -> bool {
        let name = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
        is_dns_name(&name)
            && self.targets(port).any(|target| match target {
                Target::Network(_) => false,
                Target::Name(allowed) => name == *allowed,
                Target::Suffix(suffix) => name.ends_with(suffix),
            })
    }

    fn targets(&self, port: u16) -> impl Iterator<Item = &Target> {
        let open = self
            .allow
            .iter()
            .filter(move |entry| entry.port.is_none_or(|only| only == port));
        open.map(|entry| &entry.target)
    }
}

impl FromStr for Allowance {
    type Err = String;

    fn from_str(text: &str) -> Result<Allowance, String> {
        let any_port = || {
            Some(Allowance {
                target: target(text)?,
                port: None,
            })
        };
        let one_port = || {
            let (host, port) = text.rsplit_once(':')?;
            Some(Allowance {
                target: target(host)?,
                port: Some(port.parse().ok()?),
            })
        };
        any_port().or_else(one_port).ok_or_else(|| {
            format!("{} is not an address, network or name; write it like 192.0.2.1:9000, 10.1.0.0/16 or \"*.example.org\"", quoted(text))
        })
    }
}

fn target(text: &str) -> Option<Target> {
    let bare = text
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .unwrap_or(text);
    if let Ok(address) = bare.parse::<IpAddr>() {
        return Some(Target::Network(address.to_canonical().into()));
    }
    if let Ok(network) = bare.parse::<IpNet>() {
        return Some(Target::Network(network.trunc()));
    }
    let name = text.trim_end_matches('.').to_ascii_lowercase();
    match name.strip_prefix("*.") {
        Some(parent) => is_dns_name(parent).then(|| Target::Suffix(format!(".{parent}"))),
        None => is_dns_name(&name).then_some(Target::Name(name)),
    }
}
