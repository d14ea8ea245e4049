//! Reads the sections that tune a service.

use std::path::PathBuf;

use super::values::{dns_name, duration, is_dns_name, network, path, size, whole};
use crate::yaml::{Node, Result};
use crate::{
    AccessRule, CacheSettings, DnsSettings, Outbound, Protection, PullWhen, Pushes, RegistryMode,
    RegistrySettings, Security, Sight, keys,
};

/// More entries than this would not fit the memory of one partition's host.
const MAX_CACHE_ENTRIES: u64 = 1_000_000_000;
/// Every question from outside is matched against all of them.
const MAX_PUBLIC_PATTERNS: usize = 1000;

pub(super) fn location(node: &Node) -> Result<(CacheSettings, Option<PathBuf>)> {
    let fields = node.fields(keys::LOCATION)?;
    Ok((
        fields.read("cache", cache)?.unwrap_or_default(),
        fields.read("round_trips", path)?,
    ))
}

fn cache(node: &Node) -> Result<CacheSettings> {
    let (cache, default) = (node.fields(keys::CACHE)?, CacheSettings::default());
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

pub(super) fn registry(node: &Node) -> Result<RegistrySettings> {
    use RegistryMode::{Hybrid, Links, Pull, Push};
    let (fields, default) = (node.fields(keys::REGISTRY)?, RegistrySettings::default());
    let modes = [
        ("push", Push),
        ("pull", Pull),
        ("hybrid", Hybrid),
        ("links", Links),
    ];
    let pulls = [
        ("on_publish", PullWhen::OnPublish),
        ("on_query", PullWhen::OnQuery),
    ];
    let budget = |node: &Node| match size(node)? {
        0 => Err(node.error("with a budget of 0 no tuple could ever be refreshed")),
        budget => Ok(budget),
    };
    Ok(RegistrySettings {
        mode: fields
            .read("mode", |node| node.choice(&modes))?
            .unwrap_or(default.mode),
        pull: fields
            .read("pull", |node| node.choice(&pulls))?
            .unwrap_or(default.pull),
        refresh_budget: fields
            .read("refresh_budget", budget)?
            .unwrap_or(default.refresh_budget),
        access: fields.list("access", access_rule)?,
    })
}

fn access_rule(node: &Node) -> Result<AccessRule> {
    let fields = node.fields(keys::ACCESS)?;
    // An empty list could be meant as "none" or as "all", and a wrong guess would show too much.
    let texts = |key| {
        match fields.entry(key) {
        Some((name, list)) if list.items().is_empty() => {
            Err(name.error(format!("`{key}` is empty; leave it out to mean all")))
        }
        _ => fields.list(key, |node| match node.text()? {
            text if text.ends_with('*') => Err(node.error("there are no wildcards here: `links` are prefixes, and a key that is left out means all")),
            text => Ok(text.to_owned()),
        }),
    }
    };
    let sights = [
        ("all", Sight::All),
        ("links", Sight::Links),
        ("none", Sight::None),
    ];
    let pushes = [
        ("accept", Pushes::Accept),
        ("ignore", Pushes::Ignore),
        ("refuse", Pushes::Refuse),
    ];
    let rule = AccessRule {
        identities: texts("identities")?,
        types: texts("types")?,
        contexts: texts("contexts")?,
        links: texts("links")?,
        read: fields.read("read", |node| node.choice(&sights))?,
        push: fields.read("push", |node| node.choice(&pushes))?,
    };
    if rule.read.is_none() && rule.push.is_none() {
        return Err(node.error("the rule decides nothing; give it `read` or `push`"));
    }
    Ok(rule)
}

pub(super) fn outbound(node: &Node) -> Result<Outbound> {
    let allowance = |node: &Node| node.text()?.parse().map_err(|error| node.error(error));
    Ok(Outbound {
        allow: node.fields(keys::OUTBOUND)?.list("allow", allowance)?,
    })
}

pub(super) fn dns(node: &Node) -> Result<DnsSettings> {
    let (fields, default) = (node.fields(keys::DNS)?, DnsSettings::default());
    let ttl = |node: &Node| match duration(node)? {
        ttl if ttl.as_secs() > i32::MAX as u64 => {
            Err(node.error("DNS allows at most 2147483647 seconds"))
        }
        ttl => Ok(ttl),
    };
    let is_mailbox = |text: &String| {
        let user = |user: &str| {
            (1..=63).contains(&user.len()) && user.bytes().all(|byte| byte.is_ascii_graphic())
        };
        text.split_once('@')
            .is_some_and(|(name, domain)| user(name) && is_dns_name(domain))
    };
    Ok(DnsSettings {
        zone: fields.read("zone", dns_name)?.unwrap_or(default.zone),
        ttl: fields.read("ttl", ttl)?.unwrap_or(default.ttl),
        geoip: fields.read("geoip", path)?,
        nameservers: fields.list("nameservers", dns_name)?,
        contact: fields.read("contact", |node| {
            node.parse_if("an e-mail address", is_mailbox)
        })?,
        allow: fields
            .read("allow", |node| node.list(network))?
            .unwrap_or(default.allow),
        public: fields.read("public", handle_patterns)?.unwrap_or_default(),
    })
}

fn handle_patterns(node: &Node) -> Result<Vec<String>> {
    if node.items().len() > MAX_PUBLIC_PATTERNS {
        return Err(node.error(format!(
            "at most {MAX_PUBLIC_PATTERNS} handles can be listed; cover several with `*`"
        )));
    }
    let is_handle =
        |text: &String| (1..=255).contains(&text.len()) && !text.contains(char::is_control);
    node.list(|item| {
        Ok(item
            .parse_if(
                "a handle of up to 255 bytes, in which `*` stands for any text",
                is_handle,
            )?
            .to_ascii_lowercase())
    })
}
