//! `worldtree replay`.

pub(crate) mod moves;
mod requests;

use std::fs::File;
use std::path::{Path, PathBuf};

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use worldtree_topology::Topology;

use super::{Failure, Outcome, output};
use crate::table::text;
use moves::{Report, TimeFormat, Trace};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Replay moves and lookups, and report what they cost
    Moves(MovesArgs),
    /// Show what each replication policy would cost on an access log
    Requests(requests::Args),
}

#[derive(clap::Args)]
#[command(after_help = "A trace looks like this:\n  time,op,handle,domain\n  \
    2015-01-01T08:00:00Z,move,laptop,london\n  2015-01-01T08:05:00Z,lookup,laptop,paris")]
pub(super) struct MovesArgs {
    /// A CSV file, plain or gzip; - is standard input
    trace: PathBuf,
    /// The tree to replay it in
    #[arg(long, value_name = "FILE", default_value = "topology.yaml")]
    topology: PathBuf,
    /// Turn the location caches off
    #[arg(long)]
    no_cache: bool,
    /// Keep every address at its leaf
    #[arg(long)]
    no_stable: bool,
    /// How to read times that could mean two things
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<TimeFormat>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(command: Command) -> Outcome {
    match command {
        Command::Moves(args) => moves(args),
        Command::Requests(args) => requests::run(args),
    }
}

fn moves(args: MovesArgs) -> Outcome {
    let mut topology = Topology::load(&args.topology).map_err(Failure::bad_input)?;
    if args.no_cache {
        topology = topology.without_caches();
    }
    if args.no_stable {
        topology = topology.without_stable_locations();
    }
    let trace = read_trace(&args.trace, &topology, args.time_format)
        .map_err(|error| Failure::bad_input(format!("{}: {error}", args.trace.display())))?;
    if let strangers @ [first, ..] = &trace.strangers()[..] {
        output::note(format!(
            "Handles that are looked up and never moved: {}. The first is {:?}.",
            strangers.len(),
            first.as_str()
        ));
    }
    let bar = progress_bar(trace.len());
    let report = moves::moves(topology, &trace, || bar.inc(1));
    bar.finish_and_clear();
    if args.json {
        output::print_json(&report?)
    } else {
        show(&report?)
    }
}

fn read_trace(
    path: &Path,
    topology: &Topology,
    format: Option<TimeFormat>,
) -> anyhow::Result<Trace> {
    let text = if path == Path::new("-") {
        text::read(std::io::stdin().lock())?
    } else {
        text::read(File::open(path)?)?
    };
    Ok(Trace::parse(&text, topology, format)?)
}

/// Drawn on standard error, and only if that is a terminal.
fn progress_bar(events: usize) -> ProgressBar {
    let style = ProgressStyle::with_template(
        "Replaying {wide_bar} {human_pos}/{human_len} events, {eta} left",
    );
    ProgressBar::new(events as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn show(report: &Report) -> Outcome {
    let rows = [
        ("Moves", HumanCount(report.moves).to_string()),
        ("Lookups", HumanCount(report.lookups).to_string()),
        ("Wrong answers", HumanCount(report.wrong).to_string()),
        (
            "Nodes per lookup",
            format!("{:.2}", report.nodes_per_lookup),
        ),
        (
            "Messages per move",
            format!("{:.2}", report.messages_per_move),
        ),
    ];
    output::print(
        rows.map(|(name, value)| format!("{name:<18}{value:>10}"))
            .join("\n"),
    )
}
