//! The command line: parses arguments, runs one command and turns its outcome into an exit status.
//!
//! A command is a module with a clap `Args` struct and a `run` function, and one line in each of
//! [`Command`] and [`Command::run`].

mod agent;
mod certs;
mod check;
mod check_url;
mod client;
mod completions;
mod demo;
mod failure;
mod init;
#[cfg(test)]
mod limits;
mod logging;
mod logs;
mod lookup;
mod machines;
mod output;
mod peers;
mod publish;
mod query;
mod query_file;
mod query_registry;
mod records;
mod recover;
pub(crate) mod replay;
mod run;
mod services;
mod sites;
mod snapshot;
mod status;
mod table;
mod token;
mod topology;
mod update;
mod watch;
mod words;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use client::{Client, ClientOptions, DEFAULT_SERVER, RequestError};
use failure::{Failure, Outcome};

/// Find the nearest live address of anything, on one tree of domains.
#[derive(Parser)]
#[command(
    name = "worldtree",
    version,
    max_term_width = 100,
    after_help = "Start with `worldtree demo`.\n\n\
                  Exit status: 0 done, 1 not found or failed, 2 wrong usage or bad input."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a built-in world with objects that move, and suggest what to try
    Demo(demo::Args),
    /// Write a starter topology
    Init(init::Args),
    /// Validate a topology, and show which actor runs where
    Check(check::Args),
    /// Run a topology, or one of its hosts
    Run(run::Args),
    /// Register and check the services of this machine, and give its programs the APIs and DNS
    Agent(agent::Args),
    /// Show the topology in force and its history, and apply or roll back an edit
    #[command(subcommand)]
    Topology(topology::Command),
    /// Show hosts, domains, counts, and what is unreachable
    Status(ClientOptions),
    /// Give an object an address, or renew one
    Insert(update::InsertArgs),
    /// Delete an address
    Delete(update::TargetArgs),
    /// Disable an address that is about to move
    WillMove(update::TargetArgs),
    /// Replace an address by the one that its object has moved to
    Move(update::MoveArgs),
    /// Find the nearest address of an object
    Lookup(lookup::Args),
    /// List the objects, or the addresses of one with their health
    Services(services::Args),
    /// List the machines, with their agents and services
    Machines(machines::ListArgs),
    /// Take all services of a machine out of use
    Drain(machines::DrainArgs),
    /// Remove a machine that is gone, with its services
    Forget(machines::MachineArgs),
    /// Show the trade with other clusters: grants, sites and audits
    Peers(ClientOptions),
    /// Show an object's contact record at each node that has one
    Records(records::Args),
    /// Publish tuples, or files as their content
    Publish(publish::Args),
    /// Run an XQuery over the registry, or over an XML file
    Query(query::Args),
    /// Write a file of a site
    Put(sites::PutArgs),
    /// Drop a site's copies at every server, by path, prefix or tag
    Purge(sites::PurgeArgs),
    /// Show the requests of all a site's servers, with their times
    Logs(logs::Args),
    /// Run a trace through the real actors, on a virtual clock
    #[command(subcommand)]
    Replay(replay::Command),
    /// Make, list and revoke API tokens
    Token(token::Args),
    /// Make and replace the certificates of the mesh
    Certs(certs::Args),
    /// Save the whole cluster, or restore it
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Have leaves that have lost most of their copies go on with what is left
    Recover(recover::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Demo(args) => block_on(demo::run(args)),
            Self::Init(args) => init::run(args),
            Self::Check(args) => check::run(args),
            Self::Run(args) => run::run(args),
            Self::Topology(command) => block_on(topology::run(command)),
            Self::Status(options) => block_on(status::run(options)),
            Self::Insert(args) => block_on(update::insert(args)),
            Self::Delete(args) => block_on(update::delete(args)),
            Self::WillMove(args) => block_on(update::will_move(args)),
            Self::Move(args) => block_on(update::complete_move(args)),
            Self::Lookup(args) => block_on(lookup::run(args)),
            Self::Agent(args) => block_on(agent::run(args)),
            Self::Services(args) => block_on(services::run(args)),
            Self::Machines(args) => block_on(machines::list(args)),
            Self::Peers(client) => block_on(peers::run(client)),
            Self::Drain(args) => block_on(machines::drain(args)),
            Self::Forget(args) => block_on(machines::forget(args)),
            Self::Records(args) => block_on(records::run(args)),
            Self::Query(args) => query::run(args),
            Self::Put(args) => block_on(sites::put(args)),
            Self::Purge(args) => block_on(sites::purge(args)),
            Self::Logs(args) => block_on(logs::run(args)),
            Self::Publish(args) => block_on(publish::run(args)),
            Self::Replay(command) => replay::run(command),
            Self::Token(args) => token::run(args),
            Self::Certs(args) => certs::run(args),
            Self::Snapshot(command) => block_on(snapshot::run(command)),
            Self::Recover(args) => block_on(recover::run(args)),
            Self::Completions(args) => completions::run(args),
        }
    }
}

/// Runs the `worldtree` program.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::init();
    // Fails only if a provider is installed already, which serves as well.
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

/// Runs an asynchronous command to its end on this thread, which can also host actors.
fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    actix::System::new().block_on(command)
}
