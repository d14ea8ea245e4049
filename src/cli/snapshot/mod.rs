//! `snapshot save`, `snapshot restore` and `snapshot topology`.

mod report;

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

pub(super) use report::{describe, sentence};

use super::{Client, ClientOptions, Failure, Outcome, output};
use crate::api::snapshot::{RestoreParameters, Restored};
use crate::snapshot::{Contents, Error, Snapshot};

/// The server answers only when all is restored, which for a large tree takes long.
const TIMEOUT: Duration = Duration::from_secs(24 * 3600);

const GZIP: &[u8] = b"\x1f\x8b";

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write the whole cluster's data, sites, tokens, keys and topology to a file, while it runs
    Save {
        /// Leave out the files of sites
        #[arg(long)]
        no_files: bool,
        #[command(flatten)]
        args: Args,
    },
    /// Replace the data of every leaf that a snapshot names, and add what else is missing; the hosts may differ
    Restore {
        /// Say what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Also overwrite the files of sites that differ from the snapshot's
        #[arg(long)]
        replace_files: bool,
        #[command(flatten)]
        args: Args,
    },
    /// Print the topology that a snapshot holds
    Topology {
        /// The snapshot, or - for standard input
        file: PathBuf,
    },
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
}

fn is_standard(file: &Path) -> bool {
    file == Path::new("-")
}

pub(super) async fn run(command: Command) -> Outcome {
    match command {
        Command::Save { no_files, args } => save(args, no_files).await,
        Command::Restore {
            dry_run,
            replace_files,
            args,
        } => restore(args, dry_run, replace_files).await,
        Command::Topology { file } => match open_checked(&file).await?.1.topology {
            Some(text) => output::print(text.trim_end()),
            None => Err(Failure::failed(format!(
                "{} holds no topology",
                file.display()
            ))),
        },
    }
}

/// The file is replaced only by a snapshot that is whole, checked and on disk.
async fn save(args: Args, no_files: bool) -> Outcome {
    let failed = |error: io::Error| Failure::failed(args.about(error));
    if args.is_standard() {
        let mut draft = tempfile::tempfile().map_err(failed)?;
        let snapshot = download(&args, no_files, &mut draft).await?;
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
    let snapshot = download(&args, no_files, draft.file()).await?;
    draft.commit().map_err(failed)?;
    match args.client.json {
        true => output::print_json(&snapshot),
        false => output::print(sentence("saved", &snapshot)),
    }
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

async fn download(args: &Args, no_files: bool, draft: &mut File) -> Outcome<Snapshot> {
    // The server first lists the files of all sites, and may have to read them for that.
    let client = args.client.connect_waiting(TIMEOUT)?;
    let broke_off =
        |cause: &dyn Display| Failure::failed(format!("nothing was saved; try again\n{cause}"));
    let mut response = client
        .send(
            client
                .request(Method::GET, &["snapshot"])
                .query(no_files.then_some(("files", false)).as_slice()),
        )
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
    let contents = verify(draft).await.map_err(|error| broke_off(&error))?;
    Ok(contents.summary())
}

/// Checks all of a file, and leaves it at its start.
async fn verify(file: &mut File) -> Result<Contents, Error> {
    file.rewind()?;
    let contents = Contents::read(tokio::io::BufReader::new(tokio::fs::File::from_std(
        file.try_clone()?,
    )))
    .await?;
    file.rewind()?;
    Ok(contents)
}

async fn open_checked(path: &Path) -> Outcome<(File, Contents)> {
    let refuse = |cause: &dyn Display| Failure::bad_input(format!("{}: {cause}", path.display()));
    let mut file = open(path).map_err(|error| refuse(&error))?;
    let contents = verify(&mut file).await.map_err(|error| refuse(&error))?;
    Ok((file, contents))
}

async fn restore(args: Args, dry_run: bool, replace_files: bool) -> Outcome {
    let (file, contents) = open_checked(&args.file).await?;
    let (client, bytes) = (
        args.client.connect_waiting(TIMEOUT)?,
        contents.summary().bytes,
    );
    let send = async |dry_run| {
        upload(
            &client,
            &file,
            bytes,
            RestoreParameters {
                dry_run,
                replace_files,
            },
        )
        .await
    };
    let plan = send(true).await?;
    let lines = describe(&plan.changes).join("\n");
    match (dry_run, client.json) {
        (true, true) => return output::print_json(&plan),
        (true, false) => return output::print(lines),
        (false, _) => output::note(lines),
    }
    let restored = send(false).await?;
    match client.json {
        true => output::print_json(&restored),
        false => output::print(sentence("restored", &restored.snapshot)),
    }
}

async fn upload(
    client: &Client,
    mut file: &File,
    bytes: u64,
    parameters: RestoreParameters,
) -> Outcome<Restored> {
    let file = file
        .rewind()
        .and_then(|()| file.try_clone())
        .map_err(Failure::failed)?;
    let request = client
        .request(Method::PUT, &["snapshot"])
        .query(&parameters)
        .header(CONTENT_TYPE, "application/octet-stream")
        .header(CONTENT_LENGTH, bytes);
    client
        .fetch(request.body(tokio::fs::File::from_std(file)))
        .await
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
