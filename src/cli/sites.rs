//! `worldtree put` and `worldtree purge`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::CONTENT_LENGTH;
use reqwest::{Body, Method};
use tokio_util::io::ReaderStream;

use super::{ClientOptions, Failure, Outcome, output};
use crate::api::sites::{PurgeRequest, Purged};

/// The size of the pieces in which a file is sent.
const PIECE: usize = 256 * 1024;
/// The server says nothing until it has the whole file.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
pub(super) struct PutArgs {
    /// A site that has a `root`
    site: String,
    /// The file's name in the site, such as /news/today.html; with a final slash, its index.html
    path: String,
    /// The content; - is standard input
    file: PathBuf,
    #[command(flatten)]
    client: ClientOptions,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["paths", "prefix", "tags"]))]
pub(super) struct PurgeArgs {
    site: String,
    /// Paths with any query, or whole URLs; one that ends in * is a prefix
    #[arg(value_name = "PATH")]
    paths: Vec<String>,
    /// Everything whose path starts with this; / is the whole site
    #[arg(long)]
    prefix: Option<String>,
    /// Everything with this Cache-Tag or Surrogate-Key; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    #[command(flatten)]
    client: ClientOptions,
}

pub(super) async fn put(args: PutArgs) -> Outcome {
    let mut segments = vec!["sites", &args.site, "files"];
    segments.extend(args.path.trim_start_matches('/').split('/'));
    // The URL library would drop these without a word, and the file would land under another name.
    if segments[1..]
        .iter()
        .any(|segment| matches!(*segment, "." | ".."))
    {
        return Err(Failure::bad_input(
            "a path in a site has no `.` or `..` segment",
        ));
    }
    let (body, length) = content(&args.file)
        .await
        .map_err(|error| Failure::bad_input(format!("{}: {error}", args.file.display())))?;
    let client = args.client.connect_waiting(UPLOAD_TIMEOUT)?;
    let mut request = client.request(Method::PUT, &segments).body(body);
    if let Some(length) = length {
        request = request.header(CONTENT_LENGTH, length);
    }
    client.send(request).await?;
    if client.json {
        return output::print_json(&serde_json::json!({"site": args.site, "path": args.path}));
    }
    output::note(format!(
        "Put {} in {}.",
        output::text(&args.path),
        output::text(&args.site)
    ));
    Ok(())
}

async fn content(path: &Path) -> std::io::Result<(Body, Option<u64>)> {
    let file = tokio::fs::File::open(if path == Path::new("-") {
        Path::new("/dev/stdin")
    } else {
        path
    })
    .await?;
    let metadata = file.metadata().await?;
    if metadata.is_dir() {
        return Err(std::io::ErrorKind::IsADirectory.into());
    }
    let length = (metadata.is_file() && path != Path::new("-")).then_some(metadata.len());
    Ok((
        Body::wrap_stream(ReaderStream::with_capacity(file, PIECE)),
        length,
    ))
}

pub(super) async fn purge(args: PurgeArgs) -> Outcome {
    let listed = |names: BTreeSet<String>| Some(names).filter(|names| !names.is_empty());
    let rooted = |path: String| match path {
        _ if path.starts_with('/') || path.contains("://") => path,
        _ if path.starts_with(&format!("{}/", args.site)) => format!("http://{path}"),
        _ => format!("/{path}"),
    };
    if args.paths.iter().chain(&args.prefix).any(String::is_empty) {
        return Err(Failure::bad_input(
            "give a path such as /news/today.html, not an empty one",
        ));
    }
    let paths = listed(args.paths.into_iter().map(rooted).collect());
    let purge = PurgeRequest {
        paths,
        prefix: args.prefix.map(rooted),
        tags: listed(args.tags.into_iter().collect()),
        matched: true,
    };
    let client = args.client.connect()?;
    let purged: Purged = client
        .fetch(
            client
                .request(Method::POST, &["sites", &args.site, "purge"])
                .json(&purge),
        )
        .await?;
    if client.json {
        output::print_json(&purged)?;
    }
    if !purged.unreachable.is_empty() {
        let missing = purged.unreachable.join(", ");
        return Err(Failure::failed(format!(
            "the purge is stored, but {missing} may serve old copies, marked stale, until in touch again"
        )));
    }
    if !client.json {
        let matched = match purged.matched.as_deref() {
            None => String::new(),
            Some([]) => {
                " It matched no copy in use; if you expected one, check the spelling.".to_owned()
            }
            Some([only]) => format!(" It matched {}.", output::text(only)),
            Some([first, more @ ..]) => format!(
                " It matched {} and at least {} more.",
                output::text(first),
                more.len()
            ),
        };
        output::note(format_args!("Purged at every server.{matched}"));
    }
    Ok(())
}
