//! `worldtree query`: reads an XQuery and its variables, and has it run.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use worldtree_topology::parse_duration;
use worldtree_xquery::name::is_ncname;

use super::{ClientOptions, Failure, Outcome, block_on, query_file, query_registry};
use crate::api::registry::decode_query;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(super) struct Args {
    /// The XQuery
    #[arg(group = "source", allow_hyphen_values = true)]
    query: Option<String>,
    /// Read the query from a file; `-` is standard input
    #[arg(short, long, value_name = "FILE", group = "source")]
    pub file: Option<PathBuf>,
    /// Bind $NAME to VALUE, as untyped text; may be repeated
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = parse_variable)]
    pub variables: Vec<(String, String)>,
    /// Stop the query after this long
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub timeout: Option<Duration>,
    #[command(flatten)]
    pub registry: query_registry::Args,
    #[command(flatten)]
    pub local: query_file::Args,
    #[command(flatten)]
    pub client: ClientOptions,
}

fn parse_variable(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    let name = name.strip_prefix('$').unwrap_or(name);
    match is_ncname(name) {
        true => Ok((name.to_owned(), value.to_owned())),
        false => Err(format!("`{name}` cannot be the name of a variable")),
    }
}

pub(super) fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// Reads a file, or standard input for `-`.
pub(super) fn read(path: &Path) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = match is_stdin(path) {
        true => std::io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map(|_| bytes)
        .map_err(|error| Failure::bad_input(format!("cannot read {}: {error}", path.display())))
}

impl Args {
    fn text(&self) -> Outcome<String> {
        let Some(path) = &self.file else {
            return Ok(self.query.clone().unwrap_or_default());
        };
        decode_query(&read(path)?, None).map_err(|error| {
            let cure = r#"save it as UTF-8, or start it with a line like: xquery encoding "windows-1252";"#;
            let cause = error.message().split(';').next().unwrap_or_default();
            Failure::bad_input(format!("{}: {cause}; {cure}", path.display()))
        })
    }
}

pub(super) fn run(args: Args) -> Outcome {
    let text = args.text()?;
    match &args.local.input {
        Some(input) => query_file::run(&text, input, &args),
        None => block_on(query_registry::run(&text, &args)),
    }
}
