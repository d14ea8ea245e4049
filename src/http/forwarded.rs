//! Finds the client behind trusted proxies.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

/// Real chains have one to three proxies.
const MAX_HOPS: usize = 32;

pub(crate) fn is_trusted(sender: IpAddr, proxies: &[IpNet]) -> bool {
    let sender = sender.to_canonical();
    proxies.iter().any(|network| network.contains(&sender))
}

/// The nearest sender that is not a trusted proxy. Anyone can write the entries before that one.
///
/// `lines_of` gives the values of the request's fields with one name.
pub(crate) fn client<'a, Lines: Iterator<Item = &'a [u8]>>(
    peer: IpAddr,
    lines_of: impl Fn(&'static str) -> Lines,
    proxies: &[IpNet],
) -> IpAddr {
    let peer = peer.to_canonical();
    if !is_trusted(peer, proxies) {
        return peer;
    }
    let follow = |name, address_in: fn(&str) -> Option<IpAddr>| {
        let lines: Vec<_> = lines_of(name).map(String::from_utf8_lossy).collect();
        let mut client = peer;
        for hop in lines
            .iter()
            .rev()
            .flat_map(|line| line.rsplit(','))
            .take(MAX_HOPS)
        {
            match address_in(hop) {
                Some(address) if is_trusted(client, proxies) => client = address,
                _ => break,
            }
        }
        (!lines.is_empty()).then_some(client)
    };
    match (
        follow("forwarded", for_parameter),
        follow("x-forwarded-for", address),
    ) {
        // A proxy that writes one header passes the other on as the client wrote it.
        (Some(one), Some(other)) if one != other => peer,
        (one, other) => one.or(other).unwrap_or(peer),
    }
}

fn for_parameter(element: &str) -> Option<IpAddr> {
    let mut parameters = element
        .split(';')
        .filter_map(|parameter| parameter.split_once('='));
    address(
        parameters
            .find(|(name, _)| name.trim().eq_ignore_ascii_case("for"))?
            .1,
    )
}

fn address(text: &str) -> Option<IpAddr> {
    let text = text.trim().trim_matches('"');
    let with_port = text.parse::<SocketAddr>().map(|address| address.ip());
    with_port
        .or_else(|_| text.trim_matches(['[', ']']).parse())
        .ok()
        .map(|ip| ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(peer: &str, lines: &[(&'static str, &str)]) -> String {
        let lines_of = |wanted| {
            let named = lines.iter().filter(move |(name, _)| *name == wanted);
            named.map(|(_, value)| value.as_bytes())
        };
        client(
            peer.parse().unwrap(),
            lines_of,
            &["10.0.0.0/8".parse().unwrap()],
        )
        .to_string()
    }

    #[test]
    fn only_a_trusted_proxy_is_believed() {
        let header = [("x-forwarded-for", "192.0.2.1")];
        assert_eq!(seen("198.51.100.1", &header), "198.51.100.1");
        assert_eq!(seen("::ffff:10.0.0.1", &header), "192.0.2.1");
        assert_eq!(seen("10.0.0.1", &[]), "10.0.0.1");
    }

    #[test]
    fn what_the_client_wrote_is_skipped() {
        let xff = "x-forwarded-for";
        assert_eq!(
            seen("10.0.0.1", &[(xff, "203.0.113.9, 192.0.2.1:555, 10.0.0.2")]),
            "192.0.2.1"
        );
        assert_eq!(
            seen("10.0.0.1", &[(xff, "203.0.113.9"), (xff, "192.0.2.1")]),
            "192.0.2.1"
        );
        assert_eq!(
            seen("10.0.0.1", &[(xff, "203.0.113.9, unknown")]),
            "10.0.0.1"
        );
        assert_eq!(
            seen(
                "10.0.0.1",
                &[(
                    "forwarded",
                    "for=203.0.113.9, proto=https;For=\"[2001:db8::1]:4711\""
                )]
            ),
            "2001:db8::1"
        );
        assert_eq!(
            seen(
                "10.0.0.1",
                &[("forwarded", "for=203.0.113.9"), (xff, "192.0.2.1")]
            ),
            "10.0.0.1"
        );
    }

    #[test]
    fn thirty_two_hops_are_followed() {
        let behind = |proxies| {
            let chain = "192.0.2.1".to_owned() + &", 10.0.0.2".repeat(proxies);
            seen("10.0.0.1", &[("x-forwarded-for", &chain)])
        };
        assert_eq!([behind(31), behind(32)], ["192.0.2.1", "10.0.0.2"]);
    }
}
