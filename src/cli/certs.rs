//! `worldtree certs`: makes and replaces the certificates of the mesh.

use std::path::{Path, PathBuf};

use worldtree_mesh::certs;

use super::init::DEFAULT_FILE;
use super::{Failure, Outcome, check, output, run};
use crate::host::folder_of;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("action"))]
pub(crate) struct Args {
    /// The topology file
    #[arg(default_value = DEFAULT_FILE)]
    file: PathBuf,
    /// The folder of certificates [default: as `security.mesh` says, else certs beside the file]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Replace the key and certificate of these hosts, or of all
    #[arg(long, group = "action", value_name = "HOST", num_args = 0..)]
    renew: Option<Vec<String>>,
    /// Make a new CA and new certificates. The old ones are accepted until --drop-old-ca
    #[arg(long, group = "action")]
    replace_ca: bool,
    /// Stop accepting the certificates from before --replace-ca
    #[arg(long, group = "action")]
    drop_old_ca: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let topology = check::load(&args.file)?;
    let configured = topology.security().mesh.path();
    let folder = args
        .dir
        .unwrap_or_else(|| folder_of(&args.file).join(configured.unwrap_or(Path::new("certs"))));
    let hosts: Vec<_> = match &args.renew {
        Some(names) if !names.is_empty() => names
            .iter()
            .map(|name| run::known_host(&topology, name))
            .collect::<Outcome<_>>()?,
        _ => topology.hosts().map(|host| host.name.clone()).collect(),
    };
    let copy =
        "Each host needs ca.crt and its own .crt and .key. No host needs ca.key: keep it safe.";
    let (written, next) = if args.replace_ca {
        let next = "Give each host ca.crt and its own .crt and .key. Once all have them, run this with --drop-old-ca.";
        (certs::replace_ca(&folder, &hosts), next)
    } else if args.drop_old_ca {
        (
            certs::drop_old_ca(&folder),
            "Give each host the new ca.crt.",
        )
    } else if args.renew.is_some() {
        (certs::renew(&folder, &hosts), copy)
    } else {
        (certs::issue(&folder, &hosts), copy)
    };
    let written = written.map_err(Failure::failed)?;
    for path in &written {
        output::print(output::text(&path.to_string_lossy()))?;
    }
    output::note(if written.is_empty() {
        "Nothing needed to change."
    } else {
        next
    });
    if configured.is_none() {
        output::note(
            "Hosts use the certificates once the topology names their folder, as in `security: {mesh: ./certs}`.",
        );
    }
    Ok(())
}
