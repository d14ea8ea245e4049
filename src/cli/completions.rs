//! `worldtree completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Outcome, output};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(worldtree completions bash)")]
pub(super) struct Args {
    /// The shell to complete in
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(super) fn run(args: Args) -> Outcome {
    // The generator panics on a failed write, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "worldtree", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}
