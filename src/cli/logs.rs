//! `worldtree logs`: the requests of all a site's servers.

use std::fmt::Write;
use std::io;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use reqwest::{Method, Response};
use serde::Deserialize;
use tokio_util::codec::{FramedRead, LinesCodec, LinesCodecError};
use tokio_util::io::StreamReader;

use super::{ClientOptions, Failure, Outcome, output, watch};
use crate::api::site_log::UNREACHABLE;

/// A site may have no request for a long time.
const FOLLOW_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Far above any request's line; stops a server that is not ours from filling the memory.
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub(super) struct Args {
    site: String,
    /// Print the requests from now on, until stopped
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    client: ClientOptions,
}

#[derive(Deserialize)]
struct Request {
    time: String,
    leaf: Option<String>,
    client: Option<String>,
    method: String,
    host: String,
    target: String,
    status: u16,
    bytes: u64,
    seconds: f64,
    cache: String,
    request_id: String,
    upstream: Option<String>,
    upstream_seconds: Option<f64>,
    error: Option<String>,
}

impl Request {
    fn line(&self) -> String {
        let Self {
            time,
            method,
            host,
            target,
            status,
            bytes,
            cache,
            request_id,
            ..
        } = self;
        let [leaf, client] = [&self.leaf, &self.client].map(|it| it.as_deref().unwrap_or("-"));
        let millis = self.seconds * 1000.0;
        let mut line = format!(
            "{time} {leaf} {client} {method} {host}{target} {status} {bytes}B {millis:.1}ms {cache} id={request_id}"
        );
        if let Some((upstream, seconds)) = self.upstream.as_ref().zip(self.upstream_seconds) {
            let _ = write!(line, " upstream={upstream} {:.1}ms", seconds * 1000.0);
        }
        if let Some(error) = &self.error {
            let _ = write!(line, " error: {error}");
        }
        line
    }
}

pub(super) async fn run(args: Args) -> Outcome {
    let client = match args.follow {
        true => args.client.connect_waiting(FOLLOW_TIMEOUT)?,
        false => args.client.connect()?,
    };
    let request = || {
        let request = client.request(Method::GET, &["sites", &args.site, "log"]);
        request
            .query(&[("format", "json")])
            .query(&[("follow", args.follow)])
    };
    if args.follow {
        let show = async |response| show(response, client.json).await.map(drop);
        return watch::across_connections(&client, request, show).await;
    }
    match show(client.send(request()).await?, client.json).await? {
        None => Ok(()),
        Some(cause) => Err(Failure::failed(format!("the log broke off: {cause}"))),
    }
}

/// Gives the reason if the response breaks off.
async fn show(response: Response, as_json: bool) -> Outcome<Option<LinesCodecError>> {
    if let Some(leaves) = response.headers().get(UNREACHABLE) {
        let leaves = String::from_utf8_lossy(leaves.as_bytes());
        output::note(format!(
            "warning: requests at {} are missing, since it did not answer",
            output::text(&leaves)
        ));
    }
    let reader = StreamReader::new(response.bytes_stream().map_err(io::Error::other));
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_LINE_BYTES));
    let unreadable = |cause| Failure::failed(format!("cannot read the server's log: {cause}"));
    while let Some(line) = lines.next().await {
        match line {
            Err(cause) => return Ok(Some(cause)),
            Ok(line) if as_json => output::print_json(
                &serde_json::from_str::<serde_json::Value>(&line).map_err(unreadable)?,
            )?,
            Ok(line) => {
                let request: Request = serde_json::from_str(&line).map_err(unreadable)?;
                output::print(output::text(&request.line()))?;
            }
        }
    }
    Ok(None)
}
