//! `worldtree replay requests`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indicatif::HumanCount;
use serde_json::json;
use worldtree_policies::{AccessLog, LogError, Replay, ReplayOptions, Tally};
use worldtree_topology::{Distances, Site, Topology, parse_size};

use crate::cli::table::Table;
use crate::cli::{Failure, Outcome, output};
use crate::host::folder_of;
use crate::table::round_trips;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// An access log in Common or Combined Log Format, plain or gzip; - is standard input
    log: PathBuf,
    /// The tree and the site's servers
    #[arg(long, value_name = "FILE", default_value = "topology.yaml")]
    topology: PathBuf,
    /// The site, if the topology has several
    #[arg(long)]
    site: Option<String>,
    /// Add this many updates per document and day, at random times
    #[arg(long, value_name = "RATE", default_value_t = 0.0)]
    updates: f64,
    /// Decides the times of the added updates
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Give every secondary this much disk, such as 5MB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    disk: Option<u64>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Outcome {
    let topology = Topology::load(&args.topology).map_err(Failure::bad_input)?;
    let site = choose_site(&topology, args.site.as_deref())?;
    let log = read(&args.log)
        .map_err(|error| Failure::bad_input(format!("{}: {error}", args.log.display())))?;
    if let Some((number, text)) = &log.first_skipped {
        output::note(format!(
            "Skipped {} lines that cannot be read as requests. The first is line {number}: {}",
            log.skipped,
            output::text(text)
        ));
    }
    let options = ReplayOptions {
        update_rate: args.updates,
        seed: args.seed,
        disk: args.disk,
    };
    let listed = round_trips::load(&topology, folder_of(&args.topology))
        .map_err(|error| Failure::bad_input(format!("{error:#}")))?
        .listed;
    let distances = Distances::new(Arc::new(topology.clone()), Arc::new(listed), Arc::default());
    let replay = Replay::run(&log, &distances, site, options).map_err(Failure::bad_input)?;
    let mut policies: Vec<(&str, Tally)> = replay
        .single
        .iter()
        .map(|(policy, tally)| (policy.name(), *tally))
        .collect();
    policies.push(("adaptive", replay.adaptive));
    policies.sort_by(|one, other| one.1.cost(site.cost).total_cmp(&other.1.cost(site.cost)));
    if !args.json {
        return show(&log, &replay, site, &policies);
    }
    let entry = |(name, tally): &(&str, Tally)| {
        let (latency_ms, wan_bytes, stale) = (
            tally.seconds_waited * 1000.0,
            tally.wan_bytes as u64,
            tally.stale_responses as u64,
        );
        (
            name.to_string(),
            json!({"cost": tally.cost(site.cost), "latency_ms": latency_ms, "wan_bytes": wan_bytes, "stale": stale}),
        )
    };
    output::print_json(&json!({
        "requests": log.requests(),
        "skipped": log.skipped,
        "inferred_updates": replay.inferred_updates,
        "added_updates": replay.added_updates,
        "switches": replay.switches,
        "policies": policies.iter().map(entry).collect::<serde_json::Map<_, _>>(),
    }))
}

fn choose_site<'a>(topology: &'a Topology, name: Option<&str>) -> Outcome<&'a Site> {
    let only = || {
        topology
            .sites()
            .next()
            .filter(|_| topology.sites().len() == 1)
    };
    name.map_or_else(only, |name| topology.site(&name.to_ascii_lowercase()))
        .ok_or_else(|| {
            let names: Vec<&str> = topology.sites().map(|site| site.name.as_str()).collect();
            Failure::bad_input(match &names[..] {
                [] => {
                    "the topology has no `sites`; add one with a primary and the secondaries to try"
                        .to_owned()
                }
                _ => format!(
                    "name one of the topology's sites with --site: {}",
                    names.join(", ")
                ),
            })
        })
}

fn read(path: &Path) -> Result<AccessLog, LogError> {
    if path == Path::new("-") {
        AccessLog::read(std::io::stdin().lock())
    } else {
        AccessLog::read(File::open(path)?)
    }
}

fn show(log: &AccessLog, replay: &Replay, site: &Site, policies: &[(&str, Tally)]) -> Outcome {
    let mut table = Table::new([
        "POLICY",
        "      COST",
        "  WAITED s",
        "    WAN MB",
        "     STALE",
    ]);
    for (name, tally) in policies {
        let [cost, waited, traffic] = [
            tally.cost(site.cost),
            tally.seconds_waited,
            tally.wan_bytes / 1e6,
        ]
        .map(|value| format!("{value:>10.1}"));
        table.row([
            name,
            &cost,
            &waited,
            &traffic,
            &format!("{:>10}", tally.stale_responses),
        ]);
    }
    let [requests, inferred, added, switches] = [
        log.requests() as u64,
        replay.inferred_updates,
        replay.added_updates,
        replay.switches,
    ]
    .map(HumanCount);
    output::print(format!(
        "{table}\n\n{requests} requests, {inferred} updates inferred and {added} added. adaptive made {switches} switches."
    ))
}
