//! The kinds of single value that several sections use.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use crate::error::quoted;
use crate::yaml::{Node, Result};
use crate::{TlsFiles, keys, parse_duration, parse_size};

/// The limits of DNS (RFC 1035).
const MAX_LABEL: usize = 63;
const MAX_NAME: usize = 253;

fn is_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && !text.starts_with('-')
        && !text.ends_with('-')
}

/// Whether this can name a machine. A last label of digits is a mistyped IP address.
pub(crate) fn is_dns_name(text: &str) -> bool {
    let text = text.strip_suffix('.').unwrap_or(text);
    // Container names may have underscores, and resolve all the same.
    text.len() <= MAX_NAME
        && text
            .split('.')
            .all(|label| is_label(&label.replace('_', "x")))
        && text
            .rsplit('.')
            .next()
            .is_some_and(|last| !last.bytes().all(|byte| byte.is_ascii_digit()))
}

/// The name of a host or a domain, lower-cased.
pub(super) fn label(node: &Node) -> Result<String> {
    let text = node.text()?;
    if !is_label(text) {
        let hint = if text.contains(':') {
            "is the space after a colon missing? Names have"
        } else {
            "use"
        };
        return Err(node.error(format!(
            "{} is not a DNS label; {hint} up to {MAX_LABEL} ASCII letters, digits and inner hyphens",
            quoted(text)
        )));
    }
    Ok(text.to_ascii_lowercase())
}

/// A DNS name, lower-cased and without a final dot.
pub(super) fn dns_name(node: &Node) -> Result<String> {
    let name: String = node.parse_if("a DNS name such as www.example.org", |name: &String| {
        is_dns_name(name)
    })?;
    Ok(name.trim_end_matches('.').to_ascii_lowercase())
}

pub(super) fn duration(node: &Node) -> Result<Duration> {
    parse_duration(node.text()?).map_err(|error| node.error(error))
}

pub(super) fn size(node: &Node) -> Result<u64> {
    parse_size(node.text()?).map_err(|error| node.error(error))
}

pub(super) fn whole(node: &Node, range: RangeInclusive<u64>) -> Result<u64> {
    let digits = node.text()?.replace('_', "");
    let digits = digits.strip_suffix(".0").unwrap_or(&digits);
    match digits.parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => {
            let (text, low, high) = (quoted(node.text()?), range.start(), range.end());
            Err(node.error(format!("{text} is not a whole number from {low} to {high}")))
        }
    }
}

pub(super) fn flag(node: &Node) -> Result<bool> {
    node.choice(&[
        ("true", true),
        ("false", false),
        ("yes", true),
        ("no", false),
        ("on", true),
        ("off", false),
    ])
}

pub(super) fn path(node: &Node) -> Result<PathBuf> {
    if node.is_null() {
        return Err(node.error("a path is missing here"));
    }
    node.text().map(PathBuf::from)
}

/// A network in CIDR form, or one address.
pub(super) fn network(node: &Node) -> Result<IpNet> {
    match node.text()?.parse::<IpAddr>() {
        Ok(address) => Ok(address.to_canonical().into()),
        Err(_) => Ok(node
            .parse::<IpNet>("a network such as 192.0.2.0/24 or 2001:db8::/32")?
            .trunc()),
    }
}

pub(super) fn tls(node: &Node) -> Result<TlsFiles> {
    let fields = node.fields(keys::TLS)?;
    Ok(TlsFiles {
        cert: path(fields.require("cert")?)?,
        key: path(fields.require("key")?)?,
    })
}
