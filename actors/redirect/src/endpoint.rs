//! The part of a contact address that DNS can carry.

use std::net::IpAddr;

use worldtree_location::Address;

use crate::servers::Ability;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    pub target: Target,
    pub port: Option<u16>,
    /// Its share of the load, as in an SRV record.
    pub weight: u16,
    /// Of a site's server.
    pub ability: Ability,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Ip(IpAddr),
    /// In lower case, without a final dot.
    Name(String),
}

impl Endpoint {
    /// `None` for an opaque address. A single word without a port is one.
    pub fn of(address: &Address) -> Option<Self> {
        let (host, port) = address.endpoint()?;
        let target = match host.parse::<IpAddr>() {
            Ok(ip) => Target::Ip(ip.to_canonical()),
            Err(_) if port.is_none() && !host.contains('.') => return None,
            Err(_) => Target::Name(host.trim_end_matches('.').to_ascii_lowercase()),
        };
        Some(Self {
            target,
            port,
            weight: 1,
            ability: Ability::default(),
        })
    }

    /// Sorts them, and of those that differ only in weight keeps the heaviest.
    pub(crate) fn distinct(all: impl Iterator<Item = Self>) -> Vec<Self> {
        let mut all: Vec<Self> = all.collect();
        all.sort();
        all.dedup_by(|next, kept| {
            let is_same = (&next.target, next.port) == (&kept.target, kept.port);
            if is_same {
                kept.weight = next.weight;
            }
            is_same
        });
        all
    }
}
