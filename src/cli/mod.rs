//! The command line: parses arguments, runs one command and turns its outcome into an exit status.
//!
//! A command is a module with a clap `Args` struct and a `run` function, and one line in each of
//! [`Command`] and [`Command::run`].

mod client;
mod completions;
mod failure;
mod logging;
pub(crate) mod output;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[allow(unused_imports)]
pub(crate) use client::{Client, ClientOptions};
pub(crate) use failure::{Failure, Outcome};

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
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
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
#[allow(dead_code)]
fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    actix::System::new().block_on(command)
}
