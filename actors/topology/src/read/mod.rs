//! Turns YAML nodes into a [`Topology`], refusing what is wrong at the place where it stands.

mod acme;
mod hosts;
pub(crate) mod peers;
mod records;
mod rules;
mod settings;
mod sites;
mod tree;
mod values;
mod zone_line;

pub(crate) use values::is_dns_name;

use crate::topology::Tree;
use crate::yaml::{self, Node, Result};
use crate::{DomainId, Host, HostName, Topology, TopologyError, keys};

/// The version of the format that this build reads.
const VERSION: u32 = 1;

pub(crate) fn topology(source: &str) -> Result<Topology> {
    let root = yaml::parse(source)?;
    if root.is_null() {
        return Err(TopologyError::new(
            "the file is empty; `worldtree init` writes a starter",
        ));
    }
    refuse_newer(&root)?;
    let file = root.fields(keys::FILE)?;
    file.require("version")?;
    let hosts = hosts::read(file.require("hosts")?)?;
    let tree = tree::read(file.require("tree")?, &hosts)?;
    let peers = file
        .read("peers", |node| peers::read(node, &tree))?
        .unwrap_or_default();
    let (sites, sites_by_name) = file
        .read("sites", |node| sites::read(node, (&hosts, &peers), &tree))?
        .unwrap_or_default();
    let (cache, round_trips) = file
        .read("location", settings::location)?
        .unwrap_or_default();
    let mut topology = Topology {
        drops: file
            .list("drop", |node| dropped(node, &tree))?
            .into_iter()
            .collect(),
        dropped_hosts: file.list("drop_hosts", |node| dropped_host(node, &hosts))?,
        registry: file
            .read("registry", settings::registry)?
            .unwrap_or_default(),
        outbound: file
            .read("outbound", settings::outbound)?
            .unwrap_or_default(),
        acme: file.read("acme", acme::settings)?,
        dns: file.read("dns", settings::dns)?.unwrap_or_default(),
        peers,
        sites,
        sites_by_name,
        source: source.into(),
        fingerprint: root.fingerprint(),
        cache,
        round_trips,
        security: file
            .read("security", settings::security)?
            .unwrap_or_default(),
        hosts,
        tree,
    };
    file.read("sites", |node| records::read(node, &mut topology))?;
    file.read("sites", |node| acme::check(node, &topology))?;
    file.read("peers", |node| peers::check(node, &topology))?;
    Ok(topology)
}

/// Refusing a leaf that exists keeps a forgotten entry from confirming some later removal.
fn dropped(node: &Node, tree: &Tree) -> Result<String> {
    let name = values::label(node)?;
    if tree.by_id.contains_key(&DomainId::of_leaf(&name)) {
        return Err(node.error(format!(
            "`{name}` is a leaf of the tree; take it out of `tree` or out of `drop`"
        )));
    }
    Ok(name)
}

fn dropped_host(node: &Node, hosts: &[Host]) -> Result<HostName> {
    let name = HostName::from(values::label(node)?.as_str());
    if hosts.iter().any(|host| host.name == name) {
        return Err(node.error(format!(
            "`{name}` is a host; take it out of `hosts` or out of `drop_hosts`"
        )));
    }
    Ok(name)
}

/// Runs before the check for unknown keys, since a newer format may have more of them.
fn refuse_newer(root: &Node) -> Result<()> {
    let Some((_, node)) = root
        .entries()?
        .iter()
        .find(|(key, _)| key.text() == Ok("version"))
    else {
        return Ok(());
    };
    let version: f64 = node.parse_if(
        "a version of the format; write `version: 1`",
        |&version: &f64| version >= 1.0,
    )?;
    if version > VERSION.into() {
        return Err(node.error(format!(
            "format version {version} needs a newer worldtree; this one reads version {VERSION}"
        )));
    }
    Ok(())
}
