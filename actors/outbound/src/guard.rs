//! Decides whether a destination may be contacted. It does no I/O.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use url::{Host, Url};
use worldtree_topology::{Outbound, Target};

/// Why a destination may not be contacted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it is not an http or https URL, the only kinds that `outbound.allow` can permit")]
    NotHttp,
    #[error("{0} is not listed under `outbound.allow` in the topology")]
    NotListed(String),
}

/// Reads a URL, and refuses it if that can be done before its name is resolved.
pub fn judge_url(outbound: &Outbound, text: &str) -> Result<Url, Refusal> {
    let url = Url::parse(text).map_err(|_| Refusal::NotHttp)?;
    match (url.scheme(), url.host(), url.port_or_known_default()) {
        ("http" | "https", Some(host), Some(port)) => judge_host(outbound, &host, port)?,
        _ => return Err(Refusal::NotHttp),
    }
    Ok(url)
}

/// Judges an address for good. A name passes if [`judge_resolved`] could still allow it, so that
/// no other name is even looked up.
pub fn judge_host(
    outbound: &Outbound,
    host: &Host<impl AsRef<str>>,
    port: u16,
) -> Result<(), Refusal> {
    let allowed = match host {
        Host::Ipv4(ip) => outbound.allows_address((*ip, port).into()),
        Host::Ipv6(ip) => outbound.allows_address((*ip, port).into()),
        Host::Domain(name) => {
            let mut open = outbound
                .allow
                .iter()
                .filter(|entry| entry.port.is_none_or(|only| only == port));
            open.any(|entry| matches!(entry.target, Target::Network(_)))
                || outbound.allows_name(name.as_ref(), port)
        }
    };
    allowed
        .then_some(())
        .ok_or_else(|| Refusal::NotListed(format!("{host}:{port}")))
}

/// Whether `name` may be contacted at one of the addresses that it resolved to.
///
/// A listed address always may. Whoever runs a name's zone chooses where it points, so a listed
/// name reaches only public and private networks, and a wildcard only public ones.
pub fn judge_resolved(outbound: &Outbound, name: &str, address: SocketAddr) -> bool {
    if outbound.allows_address(address) {
        return true;
    }
    let name = name.strip_suffix('.').unwrap_or(name);
    let listed_in_full = outbound.allow.iter().any(|entry| {
        entry.port.is_none_or(|only| only == address.port())
            && matches!(&entry.target, Target::Name(listed) if listed.eq_ignore_ascii_case(name))
    });
    match range_of(address.ip()) {
        Range::Public => outbound.allows_name(name, address.port()),
        Range::Private => listed_in_full,
        Range::Loopback => listed_in_full && name.eq_ignore_ascii_case("localhost"),
        Range::Special => false,
    }
}

enum Range {
    Public,
    Private,
    Loopback,
    /// Link-local, unspecified, multicast or reserved.
    Special,
}

fn range_of(ip: IpAddr) -> Range {
    match ip {
        _ if ip.is_loopback() => Range::Loopback,
        _ if ip.is_unspecified() || ip.is_multicast() => Range::Special,
        IpAddr::V4(ip) => match ip.octets() {
            [0 | 240.., ..] | [169, 254, ..] => Range::Special,
            [100, 64..=127, ..] => Range::Private,
            _ if ip.is_private() => Range::Private,
            _ => Range::Public,
        },
        IpAddr::V6(ip) => match embedded(ip) {
            Some(inner) => range_of(inner.into()),
            None if ip.is_unicast_link_local() => Range::Special,
            None if ip.is_unique_local() => Range::Private,
            None => Range::Public,
        },
    }
}

/// The IPv4 address that a mapped or NAT64 address leads to.
fn embedded(ip: Ipv6Addr) -> Option<Ipv4Addr> {
    match ip.segments() {
        [0x64, 0xff9b, 0, 0, 0, 0, ..] => Some(Ipv4Addr::from_bits(ip.to_bits() as u32)),
        _ => ip.to_ipv4(),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn allowing(entries: &[&str]) -> Outbound {
        Outbound {
            allow: entries.iter().map(|entry| entry.parse().unwrap()).collect(),
        }
    }

    #[test]
    fn nothing_is_allowed_by_default_and_the_refusal_names_the_key() {
        for url in [
            "http://192.0.2.1/",
            "https://example.org/",
            "file:///x",
            "urn:uuid:1",
            "nonsense",
        ] {
            let refusal = judge_url(&Outbound::default(), url).unwrap_err();
            assert!(refusal.to_string().contains("outbound.allow"), "{url}");
        }
    }

    #[test]
    fn an_address_is_judged_however_it_is_spelt() {
        let outbound = allowing(&["192.0.2.1:9000"]);
        for (url, allowed) in [
            ("http://192.0.2.1:9000/a", true),
            ("http://0xc0000201:9000/", true),
            ("http://[::ffff:192.0.2.1]:9000/", true),
            ("http://192.0.2.1/", false),
            ("http://192.0.2.1:9000@192.0.2.2:9000/", false),
            ("http://3221225986:9000/", false),
            ("ftp://192.0.2.1:9000/", false),
            ("http://example.org:9001/", false),
        ] {
            assert_eq!(judge_url(&outbound, url).is_ok(), allowed, "{url}");
        }
    }

    #[test]
    fn a_name_reaches_only_the_ranges_that_its_entry_stands_for() {
        let outbound = allowing(&[
            "*.example.org",
            "db.example.net:80",
            "localhost",
            "10.1.0.0/16",
        ]);
        for (name, address, allowed) in [
            ("a.example.org", "192.0.2.1:80", true),
            ("a.example.org", "10.1.0.1:80", true),
            ("a.example.org", "10.2.0.1:80", false),
            ("a.example.org", "127.0.0.1:80", false),
            ("a.example.org", "[::ffff:127.0.0.1]:80", false),
            ("a.example.org", "[64:ff9b::10.2.0.1]:80", false),
            ("a.example.org", "0.0.0.0:80", false),
            ("example.org", "192.0.2.1:80", false),
            ("DB.example.net.", "10.2.0.1:80", true),
            ("db.example.net", "10.2.0.1:81", false),
            ("db.example.net", "169.254.1.1:80", false),
            ("db.example.net", "[fe80::1]:80", false),
            ("db.example.net", "[::1]:80", false),
            ("localhost", "[::1]:80", true),
            ("other.test", "10.1.2.3:80", true),
            ("other.test", "192.0.2.1:80", false),
        ] {
            assert_eq!(
                judge_resolved(&outbound, name, address.parse().unwrap()),
                allowed,
                "{name} at {address}"
            );
        }
    }
}
