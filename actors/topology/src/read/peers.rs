//! Reads `peers`, and writes and reads what a peer is told of a site.

use serde_json::{Map, Value};

use super::sites;
use super::values::{dns_name, label, path, size};
use crate::topology::Tree;
use crate::yaml::{self, Fields, Node, Result};
use crate::{DomainId, Listener, Peer, Site, Topology, keys};

const MAX_PEERS: usize = 256;
const MAX_ADDRESSES: usize = 64;
/// For each peer, of leaves and of names.
const MAX_GRANTED: usize = 256;

/// How a site is served. Where its documents come from, its certificate and its other servers are no peer's business.
const TOLD: [&str; 14] = [
    "aliases",
    "policy",
    "cache",
    "headers",
    "fallback",
    "not_found",
    "timeout",
    "rate",
    "max_stale",
    "rules",
    "path",
    "host",
    "moved_to",
    "strip",
];

fn at_most<'a>(limit: usize, what: &str, mut nodes: impl Iterator<Item = &'a Node>) -> Result<()> {
    nodes.nth(limit).map_or(Ok(()), |extra| {
        Err(extra.error(format!("there are more {what} than the limit of {limit}")))
    })
}

pub(super) fn read(node: &Node, tree: &Tree) -> Result<Vec<Peer>> {
    let entries = node.entries()?;
    at_most(MAX_PEERS, "peers", entries.iter().map(|(key, _)| key))?;
    entries
        .iter()
        .map(|(key, value)| peer(key, &value.fields(keys::PEER)?, tree))
        .collect()
}

fn peer(key: &Node, fields: &Fields, tree: &Tree) -> Result<Peer> {
    let name = label(key)?;
    if tree.by_label.contains_key(&name) {
        return Err(key.error(format!(
            "a domain is called `{name}` too, so `{name}/LEAF` would be ambiguous"
        )));
    }
    let address = |node: &Node| {
        Ok(node
            .text()?
            .parse::<Listener>()
            .map_err(|error| node.error(error))?
            .advertise)
    };
    let grant = |node: &Node| {
        at_most(
            MAX_GRANTED,
            "leaves",
            node.entries()?.iter().map(|(key, _)| key),
        )?;
        let share = |(leaf, bytes): &(Node, Node)| Ok((sites::leaf(leaf, tree)?, size(bytes)?));
        node.entries()?
            .iter()
            .map(share)
            .collect::<Result<Vec<_>>>()
    };
    let items = |name| fields.get(name).into_iter().flat_map(Node::items);
    at_most(MAX_ADDRESSES, "addresses", items("mesh"))?;
    at_most(MAX_GRANTED, "names", items("sites"))?;
    let peer = Peer {
        name,
        mesh: fields.list("mesh", address)?,
        ca: path(fields.require("ca")?)?,
        grant: fields.read("grant", grant)?.unwrap_or_default(),
        sites: fields.list("sites", dns_name)?,
    };
    match peer.grant.is_empty() || !(peer.mesh.is_empty() || peer.sites.is_empty()) {
        true => Ok(peer),
        false => Err(key.error("a `grant` needs `mesh`, where the peer is asked for its sites, and `sites`, the names that it may use")),
    }
}

/// Once the rest has been read.
pub(super) fn check(node: &Node, topology: &Topology) -> Result<()> {
    let mut taken = foldhash::HashMap::default();
    for ((key, value), peer) in node.entries()?.iter().zip(&topology.peers) {
        if topology.security.mesh.path().is_none() {
            return Err(key.error("peers know each other by their certificates; run `worldtree certs`, and set `security.mesh`"));
        }
        let fields = value.fields(keys::PEER)?;
        for (node, name) in fields
            .get("sites")
            .into_iter()
            .flat_map(Node::items)
            .zip(&peer.sites)
        {
            let is_of_server = |(leaf, site): (&str, &str)| {
                topology.site(site).is_some() && topology.domain(DomainId::of_leaf(leaf)).is_some()
            };
            if topology.site(name).is_some() || name.split_once('.').is_some_and(is_of_server) {
                return Err(node.error("this name belongs to a site of your own"));
            }
            if let Some(other) = taken
                .insert(name, &peer.name)
                .filter(|other| **other != peer.name)
            {
                return Err(node.error(format!("this name is granted to `{other}` too")));
            }
        }
    }
    Ok(())
}

/// Of a site or a rule, only the keys that a peer needs. A source shows only its kind.
fn told(fields: &Fields) -> Result<Value> {
    let mut told = Map::new();
    for (key, node) in TOLD
        .into_iter()
        .filter_map(|key| Some((key, fields.get(key)?)))
    {
        let value = match key {
            "rules" => node
                .items()
                .iter()
                .map(|rule| self::told(&rule.fields(keys::RULE)?))
                .collect(),
            _ => node.to_json(),
        };
        told.insert(key.to_owned(), value?);
    }
    for (key, stand_in) in [
        ("root", "elsewhere"),
        ("origin", "http://elsewhere.invalid"),
    ] {
        told.extend(fields.get(key).map(|_| (key.to_owned(), stand_in.into())));
    }
    Ok(told.into())
}

pub(super) fn describe(site: &Fields) -> Result<String> {
    told(site).map(|told| told.to_string())
}

pub(crate) fn guest_site(name: &str, description: &str) -> Result<Site> {
    // What the peer should have left out is left out here.
    let node = yaml::parse(&describe(&yaml::parse(description)?.fields(keys::SITE)?)?)?;
    sites::without_servers(
        (&node, name.to_owned()),
        &node.fields(keys::SITE)?,
        DomainId::of_owner(),
    )
}
