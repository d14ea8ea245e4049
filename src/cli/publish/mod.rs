//! `worldtree publish`: publishes tuple sets, or files as the content of tuples.

mod files;
mod keep_alive;

use std::path::PathBuf;
use std::time::Duration;

use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use worldtree_registry::{Publication, Stamp, write_tupleset};
use worldtree_topology::parse_duration;

use super::client::RequestError;
use super::output::{self, BOLD, text};
use super::{Client, ClientOptions, Failure, Outcome, query};
use crate::api::registry::Published;
use crate::http::Problem;

/// Tuples go in one request up to this size, so that one bad tuple refuses them all.
const REQUEST_BYTES: usize = 24 << 20;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  worldtree publish services.xml --in london\n  \
                        worldtree publish load.json --in paris --link http://fred.example/load --type load --keep-alive"
)]
pub(super) struct Args {
    /// Tuple sets, or any other files as the content of one tuple each; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The leaf domain whose registry takes the tuples
    #[arg(long = "in", value_name = "DOMAIN")]
    domain: String,
    /// Publish the one file as the content of this link [default: the file's URL]
    #[arg(long)]
    link: Option<String>,
    /// Publish each file as the content of one tuple, even if it looks like a tuple set
    #[arg(long)]
    as_content: bool,
    /// The type of tuples that have none [default: a file's media type]
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// The context of tuples that have none
    #[arg(long)]
    ctx: Option<String>,
    /// The media type of the files [default: by extension, else by content]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Drop the tuples unless they are renewed within this time; 0 deletes [default: 1h, with --keep-alive 1m]
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
    ttl: Option<Duration>,
    /// Keep running: renew the tuples, and push them again when a file changes
    #[arg(long)]
    keep_alive: bool,
    #[command(flatten)]
    client: ClientOptions,
}

fn parse_ttl(text: &str) -> Result<Duration, String> {
    match text.to_ascii_lowercase().as_str() {
        "infinity" | "inf" => Ok(Duration::MAX),
        _ => parse_duration(text).map_err(|error| error.to_string()),
    }
}

pub(super) async fn run(args: Args) -> Outcome {
    if args.link.is_some() && args.files.len() > 1 {
        return Err(Failure::bad_input(
            "--link names one tuple, so give it one file",
        ));
    }
    if args.keep_alive
        && (args.files.iter().any(|file| query::is_stdin(file)) || args.ttl == Some(Duration::ZERO))
    {
        return Err(Failure::bad_input(
            "--keep-alive needs files that it can read again, and a --ttl above 0",
        ));
    }
    let (client, stop) = (
        args.client.connect()?,
        args.keep_alive.then(crate::host::stop_signal),
    );
    let marks = files::marks(&args);
    let tuples = files::read_all(&args).map_err(Failure::bad_input)?;
    let answer = send(&client, &args.domain, &tuples)
        .await
        .map_err(|error| client.give_up(error))?;
    report(&client, &args.domain, &tuples, &answer)?;
    let Some(stop) = stop else { return Ok(()) };
    output::note("Renewing until stopped, and pushing again when a file changes.");
    tokio::select! {
        failure = keep_alive::run(&client, &args, marks, tuples, &answer) => Err(failure),
        () = stop => Ok(()),
    }
}

/// How many of the first tuples go together.
fn in_one_request(tuples: &[Publication]) -> usize {
    let mut bytes = 0;
    let fitting = tuples.iter().take_while(|tuple| {
        bytes += tuple.weight();
        bytes <= REQUEST_BYTES
    });
    fitting.count().max(1).min(tuples.len())
}

/// Gives the last request's answer, with the count and the TS5 of all.
async fn send(
    client: &Client,
    domain: &str,
    mut tuples: &[Publication],
) -> Result<Published, RequestError> {
    let mut before: Option<Published> = None;
    loop {
        let batch;
        (batch, tuples) = tuples.split_at(in_one_request(tuples));
        let body = write_tupleset(batch)
            .map_err(|why| RequestError::Refused(Problem::bad_request("invalid_tuples", why)))?;
        let request = client
            .request(Method::POST, &["registry", "publish"])
            .query(&[("domain", domain)]);
        let mut answer: Published = client
            .try_fetch(request.header(CONTENT_TYPE, "application/xml").body(body))
            .await?;
        if let Some(before) = before {
            answer.published += before.published;
            if before
                .ts5
                .as_f64()
                .is_some_and(|earlier| answer.ts5.as_f64().is_none_or(|later| earlier < later))
            {
                answer.ts5 = before.ts5;
            }
        }
        if tuples.is_empty() {
            return Ok(answer);
        }
        tokio::time::sleep(keep_alive::until(&answer, answer.ts4)).await;
        before = Some(answer);
    }
}

fn report(client: &Client, domain: &str, tuples: &[Publication], answer: &Published) -> Outcome {
    if client.json {
        return output::print_json(answer);
    }
    let plural = if answer.published == 1 { "" } else { "s" };
    output::print(format_args!(
        "Published {BOLD}{}{BOLD:#} tuple{plural} in {}",
        answer.published,
        text(domain)
    ))?;
    let now = Stamp((answer.time * 1000.0).round() as u64);
    let ends = tuples.iter().map(|tuple| tuple.expiry(now));
    // One that has ended already is a deletion.
    let Some(end) = ends.filter(|end| *end > now).min() else {
        return Ok(());
    };
    let left = super::words::duration(end.since(now));
    output::note(match (end == Stamp::INFINITY, tuples.len() == 1) {
        (true, true) => "It never expires.".to_owned(),
        (true, false) => "They never expire.".to_owned(),
        (false, true) => format!("It expires in {left}, unless it is published again."),
        (false, false) => format!("The first expires in {left}, unless it is published again."),
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use worldtree_registry::Key;

    use super::*;

    #[test]
    fn a_request_takes_24_mib_of_tuples() {
        let tuple = |letters| Publication::new(Key::new(&"x".repeat(letters), "").unwrap());
        let letters = 8193 - tuple(1).weight();
        let mut tuples = vec![tuple(letters); 24 * 128];
        assert_eq!(in_one_request(&tuples), tuples.len());
        tuples[0] = tuple(letters + 1);
        assert_eq!(in_one_request(&tuples), tuples.len() - 1);
    }
}
