//! `worldtree init`: writes a starter topology.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use super::{Failure, Outcome, output};

/// Where commands look for the topology when none is named.
pub(super) const DEFAULT_FILE: &str = "topology.yaml";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to write; it must not exist
    #[arg(default_value = DEFAULT_FILE)]
    file: PathBuf,
}

pub(crate) fn run(Args { file }: Args) -> Outcome {
    let name = file.to_string_lossy();
    let written =
        File::create_new(&file).and_then(|mut file| file.write_all(include_bytes!("starter.yaml")));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            Failure::failed(format!("{name} exists already; name another file"))
        }
        _ => Failure::failed(format!("cannot write {name}: {error}")),
    })?;
    let name = output::text(&name);
    output::note(format!(
        "Wrote {name}. Start it with `worldtree run {name}`."
    ));
    Ok(())
}
