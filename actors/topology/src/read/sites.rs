//! Reads `sites`.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::rules::{cache, policy, refuse_idle_keys, rule, serving, source, url};
use super::values::{dns_name, duration, flag, is_dns_name, size, whole};
use super::{acme, peers};
use crate::topology::Tree;
use crate::yaml::{Fields, Node, Result};
use crate::{CostWeights, DomainId, Host, Peer, PeerLeaf, Redirect, Role, Secondary, Site, keys};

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
    hosts: (&[Host], &[Peer]),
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

fn site(key: &Node, fields: &Fields, hosts: (&[Host], &[Peer]), tree: &Tree) -> Result<Site> {
    let (name, primary) = (dns_name(key)?, leaf(fields.require("primary")?, tree)?);
    let mut site = without_servers((key, name), fields, primary)?;
    site.secondaries = fields
        .read("secondaries", |node| {
            secondaries(node, primary, hosts, tree)
        })?
        .unwrap_or_default();
    if site
        .secondaries
        .iter()
        .any(|secondary| secondary.peer.is_some())
    {
        site.description = peers::describe(fields)?;
    }
    Ok(site)
}

pub(super) fn without_servers(
    (key, name): (&Node, String),
    fields: &Fields,
    primary: DomainId,
) -> Result<Site> {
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
        secondaries: Vec::new(),
        description: String::new(),
        name,
        aliases,
        rules,
        primary,
        source,
    })
}

pub(super) fn leaf(node: &Node, tree: &Tree) -> Result<DomainId> {
    tree.resolve_leaf(node.text()?)
        .map(|leaf| leaf.id)
        .map_err(|error| node.error(error))
}

fn secondaries(
    node: &Node,
    primary: DomainId,
    (hosts, peers): (&[Host], &[Peer]),
    tree: &Tree,
) -> Result<Vec<Secondary>> {
    let mut servers = HashSet::from_iter([primary]);
    let is_at_partner = |leaf| {
        let domain = tree.by_id.get(&leaf).map(|index| &tree.domains[*index]);
        let name = domain.and_then(|domain| domain.hosts(Role::Documents).first());
        (hosts.iter()).any(|host| host.partner && Some(&host.name) == name)
    };
    let secondary = |(key, value): &(Node, Node)| {
        let fields = value.fields(keys::SECONDARY)?;
        let peer = peer_leaf(key, &fields, peers, tree)?;
        let leaf = peer
            .as_ref()
            .map_or_else(|| leaf(key, tree), |at| Ok(DomainId::of_leaf(&at.path())))?;
        if peer.is_some() && is_at_partner(primary) {
            return Err(
                key.error("a site whose primary is on a partner's host cannot be placed at a peer")
            );
        }
        if !servers.insert(leaf) {
            return Err(key.error("this leaf already has a server of the site"));
        }
        let standby = fields.read("standby", flag)?.unwrap_or(false);
        if standby && (peer.is_some() || [leaf, primary].into_iter().any(is_at_partner)) {
            return Err(key.error(
                "a standby gets all of a site's files, so neither it nor its primary can be on a partner's host, or at a peer",
            ));
        }
        Ok(Secondary {
            leaf,
            peer,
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

/// For a key of the form `PEER/LEAF`.
fn peer_leaf(key: &Node, fields: &Fields, peers: &[Peer], tree: &Tree) -> Result<Option<PeerLeaf>> {
    let text = key.text()?.trim().to_ascii_lowercase();
    let Some((peer, name)) = text
        .split_once('/')
        .filter(|(name, _)| peers.iter().any(|peer| peer.name == *name))
    else {
        return fields.get("near").map_or(Ok(None), |near| {
            Err(near.error("`near` is for a peer's leaf, which is written `PEER/LEAF`"))
        });
    };
    if name.contains('.') || !is_dns_name(name) {
        return Err(key.error("expected `PEER/LEAF`, with the bare name of the peer's leaf"));
    }
    let namesake = Some(DomainId::of_leaf(name)).filter(|id| tree.by_id.contains_key(id));
    let near = fields.read("near", |node| leaf(node, tree))?.or(namesake);
    Ok(Some(PeerLeaf {
        peer: peer.to_owned(),
        leaf: name.to_owned(),
        near,
    }))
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
