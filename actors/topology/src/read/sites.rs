//! Reads `sites`.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::acme;
use super::rules::{cache, policy, refuse_idle_keys, rule, serving, source, url};
use super::values::{dns_name, duration, flag, size, whole};
use crate::topology::Tree;
use crate::yaml::{Fields, Node, Result};
use crate::{CostWeights, DomainId, Host, Redirect, Role, Secondary, Site, keys};

/// Each site has its own actors on every server that it names.
const MAX_SITES: usize = 10_000;
/// Rules are tried in turn for each request.
const MAX_RULES: usize = 1_000;

const DEFAULT_MAX_STALE: Duration = Duration::from_secs(3600);
const DEFAULT_PRIMARY_DISK: u64 = 10 << 30;
const DEFAULT_DISK: u64 = 1 << 30;
const DEFAULT_LOADED: u64 = 10_000;

/// The sites, and the index of each under its name and its aliases.
pub(super) fn read(
    node: &Node,
    hosts: &[Host],
    tree: &Tree,
) -> Result<(Vec<Site>, HashMap<String, usize>)> {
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
        sites.push(site(key, &fields, hosts, tree)?);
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

fn site(key: &Node, fields: &Fields, hosts: &[Host], tree: &Tree) -> Result<Site> {
    let name = dns_name(key)?;
    let primary = leaf(fields.require("primary")?, tree)?;
    let source = source(fields)?.ok_or_else(|| {
        key.error(format!(
            "`{name}` needs `root` (a folder) or `origin` (a URL)"
        ))
    })?;
    let aliases = fields.list("aliases", dns_name)?;
    let names = Vec::from_iter(aliases.iter().chain([&name]).map(String::as_str));
    if let Some(extra) = fields
        .get("rules")
        .and_then(|rules| rules.items().get(MAX_RULES))
    {
        return Err(extra.error(format!(
            "there are more rules than the limit of {MAX_RULES}"
        )));
    }
    let rules = fields.list("rules", |node| rule(node, &names))?;
    refuse_idle_keys(fields, &source, &rules)?;
    let redirects = [
        ("dns", Redirect::Dns),
        ("http", Redirect::Http),
        ("both", Redirect::Both),
        ("none", Redirect::None),
    ];
    Ok(Site {
        records: Vec::new(),
        tls: fields.read("tls", acme::files)?.flatten(),
        auto_tls: acme::is_auto(fields),
        disk: fields.read("disk", size)?.unwrap_or(DEFAULT_PRIMARY_DISK),
        policy: fields.read("policy", policy)?.unwrap_or_default(),
        cache: fields.read("cache", cache)?.unwrap_or_default(),
        serving: serving(fields)?,
        cost: fields.read("cost", cost)?.unwrap_or_default(),
        max_stale: fields
            .read("max_stale", duration)?
            .unwrap_or(DEFAULT_MAX_STALE),
        redirect: fields
            .read("redirect", |node| node.choice(&redirects))?
            .unwrap_or_default(),
        secondaries: fields
            .read("secondaries", |node| {
                secondaries(node, primary, hosts, tree)
            })?
            .unwrap_or_default(),
        name,
        aliases,
        rules,
        primary,
        source,
    })
}

fn leaf(node: &Node, tree: &Tree) -> Result<DomainId> {
    tree.resolve_leaf(node.text()?)
        .map(|leaf| leaf.id)
        .map_err(|error| node.error(error))
}

fn secondaries(
    node: &Node,
    primary: DomainId,
    hosts: &[Host],
    tree: &Tree,
) -> Result<Vec<Secondary>> {
    let mut servers = HashSet::from_iter([primary]);
    let is_at_partner = |leaf| {
        let domain = tree.by_id.get(&leaf).map(|index| &tree.domains[*index]);
        let name = domain.and_then(|domain| domain.hosts(Role::Documents).first());
        (hosts.iter()).any(|host| host.partner && Some(&host.name) == name)
    };
    let secondary = |(key, value): &(Node, Node)| {
        let (leaf, fields) = (leaf(key, tree)?, value.fields(keys::SECONDARY)?);
        if !servers.insert(leaf) {
            return Err(key.error("this leaf already has a server of the site"));
        }
        let standby = fields.read("standby", flag)?.unwrap_or(false);
        if standby && [leaf, primary].into_iter().any(is_at_partner) {
            return Err(key.error(
                "a standby gets all of a site's files, so neither it nor its primary can be on a partner's host",
            ));
        }
        Ok(Secondary {
            leaf,
            standby,
            disk: fields.read("disk", size)?.unwrap_or(DEFAULT_DISK),
            loaded: fields
                .read("loaded", |node| whole(node, 1..=1_000_000_000))?
                .unwrap_or(DEFAULT_LOADED) as usize,
            url: fields.read("url", url)?,
        })
    };
    node.entries()?.iter().map(secondary).collect()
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
