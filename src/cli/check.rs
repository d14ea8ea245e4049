//! `worldtree check`: validates a topology, and shows what runs where or what an edit would move.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use worldtree_topology::{Difference, Domain, HostName, Role, Topology, json_schema};

use super::init::DEFAULT_FILE;
use super::table::Table;
use super::words::count;
use super::{Failure, Outcome, check_url, output};
use crate::host::folder_of;
use crate::security::check_every_host;
use crate::table::round_trips;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The topology file
    #[arg(default_value = DEFAULT_FILE)]
    file: PathBuf,
    /// Show what would change and move if FILE replaced this file
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    /// Show which of its site's rules a URL meets
    #[arg(long, conflicts_with = "against", value_parser = check_url::parse)]
    url: Option<reqwest::Url>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the JSON Schema of the format, for editors
    #[arg(long, conflicts_with_all = ["file", "against", "url"])]
    schema: bool,
}

/// Reads a topology that the user named.
pub(super) fn load(file: &Path) -> Outcome<Topology> {
    Topology::load(file).map_err(|error| match file.try_exists() {
        Ok(false) => Failure::bad_input(format!(
            "there is no file {}; `worldtree init` writes a starter topology",
            file.display()
        )),
        _ => Failure::bad_input(error),
    })
}

pub(crate) fn run(args: Args) -> Outcome {
    if args.schema {
        return output::print(json_schema().trim_end());
    }
    let topology = load(&args.file)?;
    check_every_host(&topology)
        .map_err(|error| Failure::bad_input(format!("{}: {error}", args.file.display())))?;
    for warning in warnings(&topology, folder_of(&args.file)) {
        output::note(format!("warning: {}", output::text(&warning)));
    }
    if let Some(url) = &args.url {
        return check_url::show(&topology, url, args.json);
    }
    match args.against {
        Some(old) => show_changes(&load(&old)?, &topology, args.json),
        None if args.json => output::print_json(&placement_json(&topology)),
        None => show_placement(&topology),
    }
}

/// What is valid, but would stop a host from starting here, or be a problem of it.
fn warnings(topology: &Topology, folder: &Path) -> Vec<String> {
    let several = topology.hosts().len() > 1;
    let unreachable = topology
        .hosts()
        .filter(|host| several && host.mesh.is_none());
    let unreachable = unreachable.map(|host| {
        format!(
            "{} has no `mesh` address, which `run --host` needs",
            host.name
        )
    });
    let security = topology.security();
    let files = [security.mesh.path(), security.tokens.path()]
        .into_iter()
        .flatten()
        .chain(topology.peers().iter().map(|peer| &*peer.ca))
        .map(|path| folder.join(path));
    let missing = files
        .filter(|path| !path.exists())
        .map(|path| format!("{} is not on this machine", path.display()));
    let round_trips = round_trips::load(topology, folder)
        .map_or_else(|error| Some(format!("{error:#}")), |read| read.warning);
    unreachable
        .chain(missing)
        .chain(round_trips)
        .chain(super::peers::warnings(topology))
        .collect()
}

fn show_placement(topology: &Topology) -> Outcome {
    let mut table = Table::new([
        "DOMAIN",
        "PARTITIONS",
        "COPIES",
        "DIRECTORY",
        "REGISTRY",
        "DOCUMENTS",
    ]);
    for domain in topology.domains() {
        let name = format!("{}{}", "  ".repeat(domain.depth), domain.name);
        let [directory, registry, documents] = Role::ALL.map(|role| {
            if has_actors(domain, role) {
                shares(domain, role)
            } else {
                String::new()
            }
        });
        let copies = if domain.is_leaf() {
            domain.copies.to_string()
        } else {
            String::new()
        };
        table.row([
            &name,
            &domain.partitions.to_string(),
            &copies,
            &directory,
            &registry,
            &documents,
        ]);
    }
    output::print(format!(
        "{table}\n\nValid: {}, {}, {}.",
        count(topology.hosts().len() as u64, "host", "hosts"),
        count(topology.domains().len() as u64, "domain", "domains"),
        count(topology.leaves().count() as u64, "leaf", "leaves"),
    ))
}

fn has_actors(domain: &Domain, role: Role) -> bool {
    domain.is_leaf() || role == Role::Directory
}

/// The hosts of a domain's partitions, such as `alpha[1 4] beta[2 3]`. One that holds all is only named.
fn shares(domain: &Domain, role: Role) -> String {
    let mut held = BTreeMap::<HostName, Vec<String>>::new();
    for slice in domain.slices() {
        for host in domain.holders(role, slice) {
            held.entry(host)
                .or_default()
                .push((slice.index + 1).to_string());
        }
    }
    let share = |(host, numbers): (HostName, Vec<String>)| {
        if numbers.len() == usize::from(domain.partitions) {
            host.to_string()
        } else {
            format!("{host}[{}]", numbers.join(" "))
        }
    };
    held.into_iter().map(share).collect::<Vec<_>>().join(" ")
}

fn placement_json(topology: &Topology) -> Value {
    let describe = |domain: &Domain| {
        let mut entry = json!({"domain": domain.path, "leaf": domain.is_leaf(), "partitions": domain.partitions, "copies": domain.copies});
        for role in Role::ALL
            .into_iter()
            .filter(|&role| has_actors(domain, role))
        {
            entry[role.as_str()] = domain
                .slices()
                .map(|slice| json!(domain.holders(role, slice)))
                .collect();
        }
        entry
    };
    json!({
        "hosts": topology.hosts().map(|host| &host.name).collect::<Vec<_>>(),
        "domains": topology.domains().map(describe).collect::<Vec<_>>(),
    })
}

fn show_changes(old: &Topology, new: &Topology, as_json: bool) -> Outcome {
    let changes: Vec<_> = Difference::between(old, new)
        .changes
        .iter()
        .map(ToString::to_string)
        .collect();
    let unconfirmed: Vec<_> = new
        .unconfirmed_drops(old)
        .map(|leaf| leaf.name.as_str())
        .collect();
    if as_json {
        return output::print_json(&json!({"changes": changes, "unconfirmed_drops": unconfirmed}));
    }
    output::print(if changes.is_empty() {
        "Nothing would move.".into()
    } else {
        changes.join("\n")
    })?;
    if !unconfirmed.is_empty() {
        let leaves = unconfirmed.join(", ");
        output::note(format!(
            "warning: hosts refuse this edit while there is data in {leaves}; to confirm it, add `drop: [{leaves}]`"
        ));
    }
    Ok(())
}
