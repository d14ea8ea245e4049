//! A contact address. The service never looks into it; the front doors may.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use arcstr::ArcStr;
use serde::{Deserialize, Serialize};

use super::ValueError;

/// Where and how to reach an object.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Address(ArcStr);

impl Address {
    /// Room for a long URL.
    pub const MAX_BYTES: usize = 1024;

    pub fn parse(text: &str) -> Result<Self, ValueError> {
        if text.is_empty() || text.len() > Self::MAX_BYTES {
            return Err(ValueError::AddressLength(text.len()));
        }
        Ok(Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The host and port of `host`, `host:port` or `scheme://host:port/path`.
    pub fn endpoint(&self) -> Option<(&str, Option<u16>)> {
        let Some((scheme, rest)) = self.0.split_once("://") else {
            return split_endpoint(&self.0);
        };
        let authority = rest.split(['/', '?', '#']).next()?;
        let (host, port) = split_endpoint(authority.rsplit('@').next()?)?;
        let usual = [("http", 80), ("https", 443)]
            .into_iter()
            .find(|(name, _)| scheme.eq_ignore_ascii_case(name));
        Some((host, port.or(usual.map(|(_, port)| port))))
    }
}

/// Splits `host` or `host:port`. The host is a name or an IP address, returned without brackets.
pub fn split_endpoint(text: &str) -> Option<(&str, Option<u16>)> {
    let is_ipv6 = |host: &str| host.parse::<Ipv6Addr>().is_ok();
    let (host, port) = match text
        .rsplit_once(':')
        .filter(|_| !is_ipv6(text) && !text.ends_with(']'))
    {
        Some((host, port)) if port.bytes().all(|digit| digit.is_ascii_digit()) => {
            (host, Some(port.parse().ok()?))
        }
        Some(_) => return None,
        None => (text, None),
    };
    let is_name = |host: &str| {
        !host.is_empty()
            && host
                .bytes()
                .all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c))
    };
    match host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'))
    {
        Some(inner) => is_ipv6(inner).then_some((inner, port)),
        None => (is_name(host) || port.is_none() && is_ipv6(host)).then_some((host, port)),
    }
}

impl FromStr for Address {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        Self::parse(text)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_are_told_from_other_addresses() {
        let cases = [
            ("192.0.2.10:515", Some(("192.0.2.10", Some(515)))),
            ("[2001:db8::1]:515", Some(("2001:db8::1", Some(515)))),
            ("2001:db8::1", Some(("2001:db8::1", None))),
            ("db.example.org", Some(("db.example.org", None))),
            (
                "ipp://ann:x@printer:631/q?a:b",
                Some(("printer", Some(631))),
            ),
            ("HTTPS://[::1]/", Some(("::1", Some(443)))),
            ("host:65536", None),
            ("urn:isbn:1", None),
            ("gate 7", None),
            ("file:///etc", None),
        ];
        for (text, endpoint) in cases {
            assert_eq!(Address::parse(text).unwrap().endpoint(), endpoint, "{text}");
        }
    }

    #[test]
    fn length_is_bounded() {
        assert!(Address::parse(&"a".repeat(1024)).is_ok());
        assert_eq!(
            Address::parse(&"a".repeat(1025)),
            Err(ValueError::AddressLength(1025))
        );
        assert_eq!(Address::parse(""), Err(ValueError::AddressLength(0)));
    }
}
