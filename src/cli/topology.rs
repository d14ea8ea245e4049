//! `worldtree topology`: the revisions of a running cluster's topology.

use std::fmt::Write as _;
use std::fs;
use std::io::{self, Write as _};
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::Method;
use reqwest::header::{CONTENT_TYPE, ETAG, IF_MATCH};
use serde_json::json;
use worldtree_mesh::{Revision, replace_file};
use worldtree_topology::{Topology, key_changes};

use super::init::DEFAULT_FILE;
use super::output::{self, BAD, BOLD, text};
use super::{Client, ClientOptions, Failure, Outcome, check};
use crate::api::status::Status;
use crate::api::topology::{Applied, TopologyHistory};

/// How often, and how many times at most, `pull` asks whether a host has noticed its file.
const NOTICE_POLLS: (Duration, u32) = (Duration::from_millis(100), 15);

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print the text of the topology
    Show {
        /// A number from `topology history` [default: the present revision]
        revision: Option<String>,
        #[command(flatten)]
        client: ClientOptions,
    },
    /// Bring a file up to the present revision
    Pull {
        /// The file, which is made if it is not there
        #[arg(default_value = DEFAULT_FILE)]
        file: PathBuf,
        /// Also if it has changes of its own. It is then kept as FILE.orig
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        client: ClientOptions,
    },
    /// List the revisions, and what each changed
    History(ClientOptions),
    /// Make a file the next revision, also if that undoes other changes
    Apply {
        /// A whole topology
        file: PathBuf,
        #[command(flatten)]
        edit: EditOptions,
    },
    /// Make an earlier text the next revision
    Rollback {
        /// A number from `topology history` [default: the one before the present]
        revision: Option<String>,
        #[command(flatten)]
        edit: EditOptions,
    },
}

#[derive(clap::Args)]
pub(super) struct EditOptions {
    /// Show the change, and do not make it
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    client: ClientOptions,
}

/// The text of one revision.
struct Shown {
    revision: String,
    text: String,
}

pub(super) async fn run(command: Command) -> Outcome {
    match command {
        Command::Show { revision, client } => {
            let shown = fetch(&client.connect()?, revision.as_deref()).await?;
            if client.json {
                return output::print_json(
                    &json!({"revision": shown.revision, "text": shown.text}),
                );
            }
            output::print(shown.text.strip_suffix('\n').unwrap_or(&shown.text))
        }
        Command::Pull {
            file,
            force,
            client,
        } => pull(&client.connect()?, &file, force).await,
        Command::History(client) => history(&client.connect()?).await,
        Command::Apply { file, edit } => {
            let text = check::load(&file)?.source().to_owned();
            apply(&edit.client.connect()?, text, None, edit.dry_run).await
        }
        Command::Rollback { revision, edit } => {
            rollback(&edit.client.connect()?, revision, edit.dry_run).await
        }
    }
}

async fn fetch(client: &Client, revision: Option<&str>) -> Outcome<Shown> {
    let request = client.request(Method::GET, &["topology"]);
    let response = client
        .send(request.query(&[("revision", revision)]))
        .await?;
    let tag = response
        .headers()
        .get(ETAG)
        .and_then(|tag| tag.to_str().ok());
    Ok(Shown {
        revision: tag.unwrap_or_default().trim_matches('"').to_owned(),
        text: (response.text().await).map_err(|error| client.give_up(client.no_answer(&error)))?,
    })
}

async fn fetch_history(client: &Client) -> Outcome<TopologyHistory> {
    let request = client.request(Method::GET, &["topology", "history"]);
    client.fetch(request).await
}

async fn history(client: &Client) -> Outcome {
    let history = fetch_history(client).await?;
    if client.json {
        return output::print_json(&history);
    }
    let mut lines = String::new();
    for past in &history.revisions {
        let time = past.time.as_deref().unwrap_or("at an unknown time");
        let _ = write!(
            lines,
            "{BOLD}{}{BOLD:#}  {}  on {}",
            past.number,
            text(time),
            text(&past.host)
        );
        if past.lost {
            let _ = write!(
                lines,
                "  {BAD}lost{BAD:#} to another edit; its name is {}",
                text(&past.revision)
            );
        }
        let changes = match &past.changes {
            Some(changes) => changes.iter().map(String::as_str).collect(),
            None if past.number == 1 => vec!["the first start"],
            None => vec!["the revision before it is not kept"],
        };
        for change in changes {
            let _ = write!(lines, "\n    {}", text(change));
        }
        lines.push('\n');
    }
    output::print(lines.trim_end())
}

async fn rollback(client: &Client, revision: Option<String>, dry_run: bool) -> Outcome {
    let history = fetch_history(client).await?.revisions;
    let mut counted = history
        .into_iter()
        .filter(|past| !past.lost)
        .map(|past| past.revision);
    let present = counted.next();
    let target = (revision.or(counted.next()))
        .ok_or_else(|| Failure::failed("there is no earlier revision to roll back to"))?;
    let earlier = fetch(client, Some(&target)).await?;
    apply(client, earlier.text, present, dry_run).await
}

/// With `present`, only if nobody else has made a revision since that one.
async fn apply(
    client: &Client,
    topology: String,
    present: Option<String>,
    dry_run: bool,
) -> Outcome {
    let mut request = client
        .request(Method::PUT, &["topology"])
        .query(&[("dry_run", dry_run)]);
    if let Some(present) = present {
        request = request.header(IF_MATCH, format!("\"{present}\""));
    }
    let request = request
        .header(CONTENT_TYPE, "application/yaml")
        .body(topology);
    let applied: Applied = client.fetch(request).await?;
    if client.json {
        return output::print_json(&applied);
    }
    let revision = text(&applied.revision);
    for change in &applied.changes {
        output::print(text(change))?;
    }
    output::print(match applied.changes.is_empty() || dry_run {
        true => format!("Nothing has changed. The topology is at revision {revision}."),
        false => format!("This is now revision {revision}."),
    })
}

async fn pull(client: &Client, file: &Path, force: bool) -> Outcome {
    let present = fetch(client, None).await?;
    let old = Topology::load(file);
    let is_present = |old: &Topology| Revision::names(&present.revision, old.fingerprint());
    let written = !old.as_ref().is_ok_and(is_present);
    let mut kept = None;
    if written {
        let failed = |error: io::Error| Failure::failed(format!("{}: {error}", file.display()));
        let is_revision = match &old {
            Ok(old) => is_a_revision(client, old).await?,
            Err(_) => !file.try_exists().map_err(failed)?,
        };
        if !is_revision && !force {
            return Err(has_changes(file, old.ok(), &present));
        }
        if !is_revision {
            kept = Some(keep_copy(file).map_err(failed)?);
        }
        let behind = hosts_behind(client).await;
        write(file, &present.text).map_err(failed)?;
        until_noticed(client, behind).await;
    }
    if client.json {
        return output::print_json(
            &json!({"revision": present.revision, "written": written, "kept": kept}),
        );
    }
    let (name, revision) = (file.display(), text(&present.revision));
    output::print(match kept {
        Some(kept) => format!(
            "{name} is now at revision {revision}. What it had is in {}.",
            kept.display()
        ),
        None if written => format!("{name} is now at revision {revision}."),
        None => format!("{name} is already at revision {revision}."),
    })
}

/// Whether the cluster has this very text, comments included, so that overwriting it loses nothing.
async fn is_a_revision(client: &Client, file: &Topology) -> Outcome<bool> {
    for past in fetch_history(client).await?.revisions {
        if !past.lost
            && Revision::names(&past.revision, file.fingerprint())
            && fetch(client, Some(&past.revision)).await?.text.trim_end()
                == file.source().trim_end()
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn has_changes(path: &Path, file: Option<Topology>, present: &Shown) -> Failure {
    let name = path.display();
    let mut message =
        format!("{name} has changes or comments that no revision has, and is left as it is.");
    if let Some(file) = file {
        let _ = write!(message, " From revision {} to this file:", present.revision);
        for change in key_changes(&present.text, file.source()) {
            let _ = write!(message, "\n  {change}");
        }
    }
    Failure::failed(format!(
        "{message}\nWith --force it is replaced, and a copy is kept."
    ))
}

/// Copies the file to the first of `FILE.orig`, `FILE.orig.2`, … that is free.
fn keep_copy(file: &Path) -> io::Result<PathBuf> {
    let mut copy = file.with_added_extension("orig");
    for number in 2.. {
        if !copy.try_exists()? {
            break;
        }
        copy = file.with_added_extension(format!("orig.{number}"));
    }
    fs::copy(file, &copy)?;
    Ok(copy)
}

fn write(file: &Path, text: &str) -> io::Result<()> {
    if file.try_exists()? {
        return replace_file(file, |draft| draft.write_all(text.as_bytes()));
    }
    // A new file gets the usual permissions, so that a service can read it.
    fs::write(file, text)
}

async fn hosts_behind(client: &Client) -> usize {
    let status = client.try_fetch::<Status>(client.request(Method::GET, &["status"]));
    let hosts = status.await.map(|status| status.hosts).unwrap_or_default();
    hosts
        .iter()
        .filter(|host| host.up && host.file_behind)
        .count()
}

/// Gives a host that runs on this file the time to see it. If a script changed it first, the host
/// would take the result for an edit of the old text, and could refuse it.
async fn until_noticed(client: &Client, behind: usize) {
    let (pause, polls) = NOTICE_POLLS;
    for _ in 0..polls {
        if behind == 0 || hosts_behind(client).await < behind {
            return;
        }
        tokio::time::sleep(pause).await;
    }
}
