//! Reads `sites`.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::acme;
use super::values::{dns_name, duration, is_dns_name, path, size, whole};
use crate::topology::Tree;
use crate::yaml::{Fields, Node, Result};
use crate::{
    Caching, CostWeights, DomainId, Policy, Redirect, Rule, Secondary, Site, Source, keys,
};

/// Each site has its own actors on every server that it names.
const MAX_SITES: usize = 10_000;
/// Rules are tried in turn for each new document.
const MAX_RULES: usize = 1_000;

const DEFAULT_MAX_STALE: Duration = Duration::from_secs(3600);
const DEFAULT_PRIMARY_DISK: u64 = 10 << 30;
const DEFAULT_DISK: u64 = 1 << 30;
const DEFAULT_LOADED: u64 = 10_000;

/// The sites, and the index of each under its name and its aliases.
pub(super) fn read(node: &Node, tree: &Tree) -> Result<(Vec<Site>, HashMap<String, usize>)> {
    let entries = node.entries()?;
    if let Some((key, _)) = entries.get(MAX_SITES) {
        return Err(key.error(format!(
            "there are more sites than the limit of {MAX_SITES}"
        )));
    }
    let (mut sites, mut by_name) = (Vec::<Site>::new(), HashMap::default());
    for (key, value) in entries {
        let fields = value.fields(keys::SITE)?;
        let index = sites.len();
        sites.push(site(key, &fields, tree)?);
        for node in
            std::iter::once(key).chain(fields.get("aliases").into_iter().flat_map(Node::items))
        {
            if let Some(other) = by_name.insert(dns_name(node)?, index) {
                return Err(node.error(format!(
                    "this name already belongs to the site `{}`",
                    sites[other].name
                )));
            }
        }
    }
    Ok((sites, by_name))
}

fn site(key: &Node, fields: &Fields, tree: &Tree) -> Result<Site> {
    let name = dns_name(key)?;
    let primary = leaf(fields.require("primary")?, tree)?;
    let source = match (fields.get("root"), fields.get("origin")) {
        (Some(root), None) => Source::Root(path(root)?),
        (None, Some(origin)) => Source::Origin(url(origin)?),
        (Some(_), Some(origin)) => {
            return Err(origin.error("a site has `root` or `origin`, not both"));
        }
        (None, None) => {
            return Err(key.error(format!(
                "`{name}` needs `root` (a folder) or `origin` (a URL)"
            )));
        }
    };
    if let Some(extra) = fields
        .get("rules")
        .and_then(|rules| rules.items().get(MAX_RULES))
    {
        return Err(extra.error(format!(
            "there are more rules than the limit of {MAX_RULES}"
        )));
    }
    let redirects = [
        ("dns", Redirect::Dns),
        ("http", Redirect::Http),
        ("both", Redirect::Both),
        ("none", Redirect::None),
    ];
    Ok(Site {
        records: Vec::new(),
        aliases: fields.list("aliases", dns_name)?,
        tls: fields.read("tls", acme::files)?.flatten(),
        auto_tls: acme::is_auto(fields),
        disk: fields.read("disk", size)?.unwrap_or(DEFAULT_PRIMARY_DISK),
        policy: fields.read("policy", policy)?.unwrap_or_default(),
        cache: fields
            .read("cache", |node| cache(node, &source))?
            .unwrap_or_default(),
        rules: fields.list("rules", |node| rule(node, &source))?,
        cost: fields.read("cost", cost)?.unwrap_or_default(),
        max_stale: fields
            .read("max_stale", duration)?
            .unwrap_or(DEFAULT_MAX_STALE),
        redirect: fields
            .read("redirect", |node| node.choice(&redirects))?
            .unwrap_or_default(),
        secondaries: fields
            .read("secondaries", |node| secondaries(node, primary, tree))?
            .unwrap_or_default(),
        name,
        primary,
        source,
    })
}

fn leaf(node: &Node, tree: &Tree) -> Result<DomainId> {
    tree.resolve_leaf(node.text()?)
        .map(|leaf| leaf.id)
        .map_err(|error| node.error(error))
}

fn secondaries(node: &Node, primary: DomainId, tree: &Tree) -> Result<Vec<Secondary>> {
    let mut servers = HashSet::from_iter([primary]);
    let secondary = |(key, value): &(Node, Node)| {
        let (leaf, fields) = (leaf(key, tree)?, value.fields(keys::SECONDARY)?);
        if !servers.insert(leaf) {
            return Err(key.error("this leaf already has a server of the site"));
        }
        Ok(Secondary {
            leaf,
            disk: fields.read("disk", size)?.unwrap_or(DEFAULT_DISK),
            loaded: fields
                .read("loaded", |node| whole(node, 1..=1_000_000_000))?
                .unwrap_or(DEFAULT_LOADED) as usize,
            url: fields.read("url", url)?,
        })
    };
    node.entries()?.iter().map(secondary).collect()
}

fn policy(node: &Node) -> Result<Policy> {
    if node.is_map() {
        return duration(node.fields(keys::TTL)?.require("ttl")?).map(Policy::Ttl);
    }
    if node.text()?.eq_ignore_ascii_case("ttl") {
        return Err(node.error("say for how long, as in `policy: {ttl: 30s}`"));
    }
    node.choice(&[
        ("adaptive", Policy::Adaptive),
        ("proxy", Policy::Proxy),
        ("validate", Policy::Validate),
        ("alex", Policy::Alex),
        ("invalidate", Policy::Invalidate),
        ("push", Policy::Push),
        ("mirror", Policy::Mirror),
    ])
}

fn cache(node: &Node, source: &Source) -> Result<Caching> {
    if matches!(source, Source::Root(_)) {
        return Err(
            node.error("`cache` is for an `origin`; the copies of a folder follow `policy`")
        );
    }
    if node.is_map() {
        return duration(node.fields(keys::CACHE_FOR)?.require("for")?).map(Caching::For);
    }
    if node.text()?.eq_ignore_ascii_case("for") || duration(node).is_ok() {
        return Err(node.error("give a lifetime as in `cache: {for: 10m}`"));
    }
    node.choice(&[
        ("safe", Caching::Safe),
        ("standard", Caching::Standard),
        ("off", Caching::Off),
    ])
}

fn rule(node: &Node, source: &Source) -> Result<Rule> {
    let fields = node.fields(keys::RULE)?;
    let is_pattern = |path: &String| path.starts_with(['/', '*']);
    let rule = Rule {
        path: fields
            .require("path")?
            .parse_if("a path such as \"/live/*\" or \"*.css\"", is_pattern)?,
        policy: fields.read("policy", policy)?,
        cache: fields.read("cache", |node| cache(node, source))?,
    };
    if rule.policy.is_none() && rule.cache.is_none() {
        return Err(node.error("a rule needs `policy` or `cache`"));
    }
    Ok(rule)
}

fn cost(node: &Node) -> Result<CostWeights> {
    let (fields, default) = (node.fields(keys::COST)?, CostWeights::default());
    let weight = |node: &Node| {
        node.parse_if("a number from 0 to 1e12", |weight| {
            (0.0..=1e12).contains(weight)
        })
    };
    Ok(CostWeights {
        latency: fields.read("latency", weight)?.unwrap_or(default.latency),
        traffic: fields.read("traffic", weight)?.unwrap_or(default.traffic),
        staleness: fields.read("staleness", weight)?,
    })
}

/// A URL that paths can be appended to. Its scheme is lower-cased, and a final slash dropped.
fn url(node: &Node) -> Result<String> {
    let what = "a URL such as http://127.0.0.1:8000, without a user, query or fragment";
    let text: String = node.parse_if(what, |text: &String| is_base_url(text))?;
    let (scheme, rest) = text.split_once("://").unwrap_or_default();
    Ok(format!(
        "{}://{}",
        scheme.to_ascii_lowercase(),
        rest.trim_end_matches('/')
    ))
}

fn is_base_url(text: &str) -> bool {
    let Some((scheme, rest)) = text.split_once("://") else {
        return false;
    };
    let authority = rest.split('/').next().unwrap_or(rest);
    let with_port = authority
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = with_port.map_or(authority, |(host, _)| host);
    let is_host = match host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        Some(inner) => inner.parse::<IpAddr>().is_ok_and(|ip| ip.is_ipv6()),
        None => is_dns_name(host) || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_ipv4()),
    };
    ["http", "https"]
        .iter()
        .any(|known| scheme.eq_ignore_ascii_case(known))
        && is_host
        && rest
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"?#\\".contains(&byte))
}
