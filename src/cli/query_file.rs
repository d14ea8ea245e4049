//! `worldtree query --input`: runs a query over an XML file, with no server.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use reqwest::Url;
use worldtree_topology::parse_size;
use worldtree_xquery::host::{ModuleText, Modules, Text};
use worldtree_xquery::name::QName;
use worldtree_xquery::serialize::{Params, serialize, serialize_json_array, serialize_lines};
use worldtree_xquery::tree::{Node, Origin, ReadOptions, parse_xml};
use worldtree_xquery::{Budget, Cancel, Error, Host, Inputs, Limits, Options, Query, Sequence};

use super::{Failure, Outcome, output, query};
use crate::api::registry::decode_query;

/// Characters of the query that an error shows on each side of its place.
const EXCERPT: usize = 60;

#[derive(clap::Args)]
#[group(id = "local")]
#[command(next_help_heading = "Without a server")]
pub(super) struct Args {
    /// Run over this XML file instead of the registry; `-` is standard input
    #[arg(long, value_name = "FILE")]
    pub input: Option<PathBuf>,
    /// Let doc(), unparsed-text(), json-doc() and imports read files under this folder; may be repeated
    #[arg(long, value_name = "DIR", requires = "input")]
    allow_read: Vec<PathBuf>,
    /// The most memory that the query's own values may take [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "input")]
    memory: Option<u64>,
}

/// The files that a query may read.
#[derive(Debug)]
struct Files {
    folders: Vec<PathBuf>,
    input: Node,
}

pub(super) fn url_of(path: &Path) -> Option<String> {
    Url::from_file_path(std::path::absolute(path).ok()?)
        .ok()
        .map(String::from)
}

fn parse(bytes: &[u8], uri: Option<&str>) -> Result<Node, Error> {
    let options = ReadOptions {
        bind_undeclared_prefixes: true,
        ..ReadOptions::default()
    };
    Ok(parse_xml(bytes, options)?.into_node(uri.map(Origin::at).unwrap_or_default()))
}

impl Files {
    fn read(&self, uri: &str, code: &str) -> Result<Vec<u8>, Error> {
        let refusal =
            |cause: &dyn std::fmt::Display| Error::new(code, format!("cannot read {uri}: {cause}"));
        let path = Url::parse(uri)
            .ok()
            .filter(|url| url.scheme() == "file")
            .and_then(|url| url.to_file_path().ok());
        let path = path.ok_or_else(|| refusal(&"with --input, a query reads only files"))?;
        // Links are followed first, so that none leads out of a folder.
        let real = path.canonicalize();
        if !self
            .folders
            .iter()
            .any(|folder| real.as_ref().unwrap_or(&path).starts_with(folder))
        {
            return Err(refusal(&"it is not under a folder given with --allow-read"));
        }
        match real.map_err(|error| refusal(&error))? {
            real if real.is_file() => std::fs::read(real).map_err(|error| refusal(&error)),
            _ => Err(refusal(&"it is not a regular file")),
        }
    }
}

impl Host for Files {
    fn document(&self, uri: &str, _: &Budget) -> Result<Node, Error> {
        if self.input.cursor().document_uri() == Some(uri) {
            return Ok(self.input.clone());
        }
        parse(&self.read(uri, "FODC0002")?, Some(uri))
            .map_err(|error| Error::new("FODC0002", format!("{uri}: {error}")))
    }

    fn text(&self, uri: &str, _: &Budget) -> Result<Text, Error> {
        Ok(Text {
            bytes: self.read(uri, "FOUT1170")?,
            encoding: None,
        })
    }

    fn trace(&self, label: &str, value: &Sequence) {
        let lines =
            serialize_lines(value, &Budget::default()).unwrap_or_else(|error| error.to_string());
        lines
            .lines()
            .for_each(|line| output::note(output::text(format!("{label} {line}").trim_start())));
    }
}

impl Modules for Files {
    fn load(&self, _: &str, locations: &[String]) -> Result<Vec<ModuleText>, Error> {
        let module = |uri: &String| {
            Ok(ModuleText {
                text: decode_query(&self.read(uri, "XQST0059")?, None)?,
                base_uri: Some(uri.clone()),
            })
        };
        locations.iter().map(module).collect()
    }
}

fn open(input: &Path, args: &Args) -> Outcome<Files> {
    let uri = url_of(input).filter(|_| !query::is_stdin(input));
    let folder = |folder: &PathBuf| {
        folder.canonicalize().map_err(|error| {
            Failure::bad_input(format!("--allow-read {}: {error}", folder.display()))
        })
    };
    Ok(Files {
        folders: args.allow_read.iter().map(folder).collect::<Outcome<_>>()?,
        input: parse(&query::read(input)?, uri.as_deref())
            .map_err(|error| Failure::bad_input(format!("{}: {error}", input.display())))?,
    })
}

/// The error, with the part of the query where it arose.
pub(super) fn explain(error: &Error, text: &str) -> Failure {
    let place = error.position().filter(|_| !text.contains("import module"));
    let excerpt = place.and_then(|(line, column)| {
        let (line, column) = (text.lines().nth(line as usize - 1)?, column as usize - 1);
        let shown: String = line
            .chars()
            .skip(column.saturating_sub(EXCERPT))
            .take(2 * EXCERPT)
            .collect();
        Some(format!(
            "\n  {}\n  {}^",
            shown.replace('\t', " "),
            " ".repeat(column.min(EXCERPT))
        ))
    });
    Failure::bad_input(format!("{error}{}", excerpt.unwrap_or_default()))
}

fn budget(timeout: Option<Duration>, memory: Option<u64>) -> Budget {
    let mut limits = Limits::default();
    limits.time = timeout.unwrap_or(limits.time);
    limits.memory = memory.map_or(limits.memory, |bytes| {
        usize::try_from(bytes).unwrap_or(usize::MAX)
    });
    limits.output = limits.output.max(limits.memory);
    Budget::new(limits, Cancel::default())
}

fn answer(text: &str, files: &Arc<Files>, args: &query::Args) -> Result<String, Error> {
    let here = Path::new("query");
    let options = Options {
        base_uri: url_of(args.file.as_deref().unwrap_or(here)),
        variables: args
            .variables
            .iter()
            .map(|(name, _)| QName::plain(name))
            .collect(),
        undeclared_prefixes: true,
        modules: Some(Arc::clone(files) as Arc<dyn Modules>),
        ..Options::default()
    };
    let query = Query::compile(text, &options)?;
    let inputs = Inputs {
        host: &**files,
        ..Inputs::over(files.input.clone())
    };
    let inputs = args.variables.iter().fold(inputs, |inputs, (name, value)| {
        inputs.with_text(name, value)
    });
    let budget = budget(args.timeout, args.local.memory);
    let result = query.run(&inputs, &budget)?;
    match query.serialization() {
        _ if args.client.json => serialize_json_array(&result, &budget),
        [] => serialize_lines(&result, &budget),
        declared => {
            let mut params = Params::declared(declared, &**files, &budget)?;
            params.set("encoding", "UTF-8")?;
            serialize(&result, &params, &budget)
        }
    }
}

pub(super) fn run(text: &str, input: &Path, args: &query::Args) -> Outcome {
    if query::is_stdin(input) && args.file.as_deref().is_some_and(query::is_stdin) {
        return Err(Failure::bad_input(
            "the query and the input cannot both come from standard input",
        ));
    }
    let files = Arc::new(open(input, &args.local)?);
    match answer(text, &files, args)
        .map_err(|error| explain(&error, text))?
        .as_str()
    {
        "" => Ok(()),
        result => output::print(result.strip_suffix('\n').unwrap_or(result)),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn memory_and_result_are_1_gib_unless_memory_is_given() {
        for (given, memory, result) in [
            (None, 1 << 30, 1 << 30),
            (Some(1 << 20), 1 << 20, 1 << 30),
            (Some(2 << 30), 2 << 30, 2 << 30),
        ] {
            let budget = super::budget(None, given);
            assert!(budget.fits(memory).is_ok() && budget.check_output(result).is_ok());
            for past in [budget.fits(memory + 1), budget.check_output(result + 1)] {
                assert_eq!(past.unwrap_err().code(), "XPDY0130");
            }
        }
    }
}
