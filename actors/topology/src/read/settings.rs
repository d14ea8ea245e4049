//! Reads the sections that tune a service.

use super::values::{dns_name, duration, network, path, whole};
use crate::yaml::{Node, Result};
use crate::{CacheSettings, Protection, Security, keys};

/// More entries than this would not fit the memory of one partition's host.
const MAX_CACHE_ENTRIES: u64 = 1_000_000_000;

pub(super) fn location(node: &Node) -> Result<CacheSettings> {
    let default = CacheSettings::default();
    let Some(cache) = node.fields(keys::LOCATION)?.get("cache") else {
        return Ok(default);
    };
    let cache = cache.fields(keys::CACHE)?;
    let entries = cache.read("entries", |node| whole(node, 0..=MAX_CACHE_ENTRIES))?;
    Ok(CacheSettings {
        entries: entries.map_or(default.entries, |entries| entries as usize),
        max_age: cache.read("max_age", duration)?.unwrap_or(default.max_age),
    })
}

pub(super) fn security(node: &Node) -> Result<Security> {
    let fields = node.fields(keys::SECURITY)?;
    Ok(Security {
        mesh: fields.read("mesh", protection)?.unwrap_or_default(),
        tokens: fields.read("tokens", protection)?.unwrap_or_default(),
        trusted_proxies: fields.list("trusted_proxies", network)?,
        allowed_hosts: fields.list("allowed_hosts", dns_name)?,
    })
}

fn protection(node: &Node) -> Result<Protection> {
    if node.text()?.eq_ignore_ascii_case("none") {
        Ok(Protection::Waived)
    } else {
        path(node).map(Protection::Path)
    }
}
