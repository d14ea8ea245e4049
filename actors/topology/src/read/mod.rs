//! Turns YAML nodes into a [`Topology`], refusing what is wrong at the place where it stands.

mod hosts;
mod settings;
mod tree;
mod values;

pub(crate) use values::is_dns_name;

use crate::yaml::{self, Node, Result};
use crate::{Topology, TopologyError, keys};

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
    Ok(Topology {
        source: source.into(),
        fingerprint: root.fingerprint(),
        cache: file
            .read("location", settings::location)?
            .unwrap_or_default(),
        security: file
            .read("security", settings::security)?
            .unwrap_or_default(),
        hosts,
        tree,
    })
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
