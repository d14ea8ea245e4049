//! Follows a watch's server-sent events, across lost connections, until the user stops it.

use std::time::Duration;

use reqwest::{RequestBuilder, Response};
use serde::de::DeserializeOwned;

use super::client::RequestError;
use super::{Client, Outcome, output};
use crate::http::Problem;

const RECONNECT: Duration = Duration::from_secs(1);
/// Far above any answer; stops a server that is not ours from filling the memory.
const MAX_EVENT_BYTES: usize = 64 << 20;

/// Shows each answer. A watch always sends the whole answer, so a new connection misses nothing.
pub(super) async fn follow<T: DeserializeOwned>(
    client: &Client,
    request: impl Fn() -> RequestBuilder,
    mut show: impl FnMut(T) -> Outcome,
) -> Outcome {
    let read = async |response| read_events(response, &mut show).await;
    across_connections(client, request, read).await
}

/// Sends the request again whenever `read` has come to the end of its response.
pub(super) async fn across_connections(
    client: &Client,
    request: impl Fn() -> RequestBuilder,
    mut read: impl AsyncFnMut(Response) -> Outcome,
) -> Outcome {
    let stop = crate::host::stop_signal();
    let following = async {
        let mut response = client.send(request()).await?;
        loop {
            read(response).await?;
            output::note("Lost the server; trying again.");
            response = reconnect(client, &request).await?;
        }
    };
    tokio::select! {
        outcome = following => outcome,
        () = stop => Ok(()),
    }
}

async fn reconnect(client: &Client, request: impl Fn() -> RequestBuilder) -> Outcome<Response> {
    loop {
        tokio::time::sleep(RECONNECT).await;
        match client.try_send(request()).await {
            Err(error) if RequestError::may_pass(&error) => {}
            result => return result.map_err(|error| client.give_up(error)),
        }
    }
}

/// Returns when the connection ends.
async fn read_events<T: DeserializeOwned>(
    mut response: Response,
    show: &mut impl FnMut(T) -> Outcome,
) -> Outcome {
    let (mut pending, mut is_problem) = (Vec::new(), false);
    while let Ok(Some(chunk)) = response.chunk().await {
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            pending.extend_from_slice(piece);
            if pending.len() > MAX_EVENT_BYTES {
                return Err(unreadable("a line is too long"));
            }
            if !pending.ends_with(b"\n") {
                continue;
            }
            let line = std::mem::take(&mut pending);
            match line.strip_prefix(b"data:") {
                Some(json) if is_problem => {
                    output::retrying(serde_json::from_slice::<Problem>(json).map_err(unreadable)?);
                }
                Some(json) => show(serde_json::from_slice(json).map_err(unreadable)?)?,
                None => is_problem = line.trim_ascii() == b"event: problem",
            }
        }
    }
    Ok(())
}

fn unreadable(cause: impl std::fmt::Display) -> super::Failure {
    super::Failure::failed(format!("cannot read the server's events: {cause}"))
}
