//! Reads a folder of Consul's service definition files, in JSON or HCL.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::hcl;
use crate::consul::Machine;
use crate::consul::definition::{Configuration, read_configuration};
use crate::http::Problem;

const MAX_FILE_BYTES: u64 = 4 << 20;

fn mistake(path: &Path, cause: impl Display) -> Problem {
    Problem::bad_request("invalid_definition", format!("{}: {cause}", path.display()))
}

/// The files are read in the order of their names.
pub(super) fn read_folder(
    folder: Option<&Path>,
    machine: &Machine,
) -> Result<Configuration, Problem> {
    let (mut all, mut defined_in) = (Configuration::default(), BTreeMap::new());
    let files = folder.map(|folder| files_in(folder).map_err(|error| mistake(folder, error)));
    for (path, is_hcl) in files.transpose()?.unwrap_or_default() {
        let object = parse(&path, is_hcl).map_err(|error| mistake(&path, error))?;
        let file = read_configuration(object, machine).map_err(|error| mistake(&path, error))?;
        for service in &file.services {
            service.entry().map_err(|error| mistake(&path, error))?;
            let id = &service.details.id;
            if let Some(other) = defined_in.insert(id.clone(), path.clone()) {
                return Err(mistake(
                    &path,
                    format_args!(
                        "the service `{id}` is also defined in {}; give each its own `id`",
                        other.display()
                    ),
                ));
            }
        }
        if !file.ignored.is_empty() {
            tracing::warn!(
                "{}: these keys have no effect here: {:?}",
                path.display(),
                file.ignored
            );
        }
        all.services.extend(file.services);
        all.checks.extend(file.checks);
        all.node_meta.extend(file.node_meta);
    }
    Ok(all)
}

/// Each with whether it is HCL. Editors' copies and other files are passed over.
fn files_in(folder: &Path) -> std::io::Result<Vec<(PathBuf, bool)>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let (name, path) =
            entry.map(|it| (it.file_name().to_string_lossy().to_lowercase(), it.path()))?;
        if (name.ends_with(".hcl") || name.ends_with(".json"))
            && !name.starts_with('.')
            && !path.is_dir()
        {
            files.push((path, name.ends_with(".hcl")));
        }
    }
    files.sort();
    Ok(files)
}

fn parse(path: &Path, is_hcl: bool) -> anyhow::Result<Map<String, Value>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    anyhow::ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is larger than {} MiB",
        MAX_FILE_BYTES >> 20
    );
    let text = worldtree_text::decode(&bytes, None)?;
    match (is_hcl, text.trim_start().chars().next()) {
        (_, None) => Ok(Map::new()),
        // Consul's HCL takes JSON too.
        (false, _) | (true, Some('{')) => Ok(serde_json::from_str(&text)?),
        (true, _) => Ok(hcl::read(&text)?),
    }
}
