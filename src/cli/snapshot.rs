//! `snapshot save` and `snapshot restore`.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use reqwest::Method;
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE};
use worldtree_mesh::Replacement;
use worldtree_store::{SnapshotError, verify_snapshot};

use super::{Client, ClientOptions, Failure, Outcome, output, words};
use crate::api::snapshot::Snapshot;

/// The server answers only when all is restored, which for a large tree takes long.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

const GZIP: &[u8] = b"\x1f\x8b";

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write the data of the whole tree to a file, while it runs
    Save(Args),
    /// Replace the data of every leaf that a snapshot names; the hosts may differ
    Restore(Args),
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// The snapshot, or - for standard output or input
    file: PathBuf,
    #[command(flatten)]
    client: ClientOptions,
}

impl Args {
    fn is_standard(&self) -> bool {
        is_standard(&self.file)
    }

    fn about(&self, cause: impl Display) -> String {
        format!("{}: {cause}", self.file.display())
    }

    fn report(&self, verb: &str, snapshot: &Snapshot) -> Outcome {
        if self.client.json {
            output::print_json(snapshot)
        } else {
            output::print(sentence(verb, snapshot))
        }
    }
}

fn is_standard(file: &Path) -> bool {
    file == Path::new("-")
}

pub(super) fn sentence(verb: &str, snapshot: &Snapshot) -> String {
    let records = words::count(snapshot.records, "record", "records");
    format!(
        "{verb} {records} of {}",
        words::count(snapshot.leaves, "leaf", "leaves")
    )
}

pub(super) async fn run(command: Command) -> Outcome {
    match command {
        Command::Save(args) => save(args).await,
        Command::Restore(args) => restore(args).await,
    }
}

/// The file is replaced only by a snapshot that is whole, checked and on disk.
async fn save(args: Args) -> Outcome {
    let failed = |error: io::Error| Failure::failed(args.about(error));
    if args.is_standard() {
        let mut draft = tempfile::tempfile().map_err(failed)?;
        let snapshot = download(&args, &args.client.connect()?, &mut draft).await?;
        io::copy(&mut draft, &mut io::stdout().lock())
            .and_then(|_| io::stdout().flush())
            .map_err(failed)?;
        output::note(sentence("saved", &snapshot));
        return Ok(());
    }
    refuse_to_overwrite(&args).await?;
    // Through a link, so that it stays one.
    let path = std::fs::canonicalize(&args.file).unwrap_or_else(|_| args.file.clone());
    let mut draft = Replacement::begin(&path, 0o600)
        .map_err(|error| Failure::bad_input(args.about(error.kind())))?;
    let snapshot = download(&args, &args.client.connect()?, draft.file()).await?;
    draft.commit().map_err(failed)?;
    args.report("saved", &snapshot)
}

/// `snapshot save topology.yaml` is an easy slip.
async fn refuse_to_overwrite(args: &Args) -> Outcome {
    let Ok(metadata) = std::fs::metadata(&args.file) else {
        return Ok(());
    };
    let is_replaceable = metadata.is_file() && {
        let mut start = Vec::new();
        let read = File::open(&args.file).and_then(|file| file.take(64).read_to_end(&mut start));
        read.map_err(|error| Failure::failed(args.about(error)))?;
        start.is_empty()
            || !matches!(
                verify_snapshot(&start[..]).await,
                Err(SnapshotError::NotASnapshot)
            )
    };
    if is_replaceable {
        Ok(())
    } else {
        Err(Failure::bad_input(
            args.about("it exists and is no snapshot; choose another name"),
        ))
    }
}

async fn download(args: &Args, client: &Client, draft: &mut File) -> Outcome<Snapshot> {
    let broke_off =
        |cause: &dyn Display| Failure::failed(format!("nothing was saved; try again\n{cause}"));
    let mut response = client
        .send(client.request(Method::GET, &["snapshot"]))
        .await?;
    while let Some(chunk) = response
        .chunk()
        .await
        .map_err(|error| broke_off(&client.no_answer(&error)))?
    {
        draft
            .write_all(&chunk)
            .map_err(|error| Failure::failed(args.about(error)))?;
    }
    verify(draft).await.map_err(|error| broke_off(&error))
}

/// Checks all of a file, and leaves it at its start.
async fn verify(file: &mut File) -> Result<Snapshot, SnapshotError> {
    file.rewind()?;
    let summary = verify_snapshot(tokio::io::BufReader::new(tokio::fs::File::from_std(
        file.try_clone()?,
    )))
    .await?;
    file.rewind()?;
    Ok(summary.into())
}

async fn restore(args: Args) -> Outcome {
    let mut file = open(&args.file).map_err(|error| Failure::bad_input(args.about(error)))?;
    let snapshot = verify(&mut file)
        .await
        .map_err(|error| Failure::bad_input(args.about(error)))?;
    let client = args.client.connect_waiting(RESTORE_TIMEOUT)?;
    let request = client
        .request(Method::PUT, &["snapshot"])
        .header(CONTENT_TYPE, "application/octet-stream");
    let request = request
        .header(CONTENT_LENGTH, snapshot.bytes)
        .body(tokio::fs::File::from_std(file));
    args.report("restored", &client.fetch(request).await?)
}

/// The snapshot as a plain file, which can be read twice: a copy if it was piped or compressed.
pub(super) fn open(path: &Path) -> io::Result<File> {
    let file = (!is_standard(path)).then(|| File::open(path)).transpose()?;
    let mut input: BufReader<Box<dyn Read>> = BufReader::new(match &file {
        Some(file) => Box::new(file.try_clone()?),
        None => Box::new(io::stdin()),
    });
    let is_compressed = input.fill_buf()?.starts_with(GZIP);
    match file {
        Some(mut file) if !is_compressed && file.metadata()?.is_file() => {
            file.rewind().map(|()| file)
        }
        _ => {
            let mut copy = tempfile::tempfile()?;
            if is_compressed {
                io::copy(&mut MultiGzDecoder::new(input), &mut copy)
            } else {
                io::copy(&mut input, &mut copy)
            }?;
            copy.rewind().map(|()| copy)
        }
    }
}
