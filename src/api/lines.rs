//! Streams JSON Lines in and out of one request, in bounded memory.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::http::Problem;
use crate::http::input::{self, MAX_JSON_BYTES};

/// How long a client may neither send nor read before its stream is ended.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Many clients read nothing until they have sent everything, so results wait for them here.
/// This holds the results of four million updates.
const MAX_UNREAD_BYTES: usize = 64 << 20;

/// Splits a body into its lines, without the blank ones.
///
/// An overlong line gives one problem, and reading goes on. A broken body gives one, and ends it.
pub(super) fn split<E: std::fmt::Display>(
    body: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> impl Stream<Item = Result<Bytes, Problem>> {
    let splitter = Splitter {
        body: Some(body),
        buffer: BytesMut::new(),
        searched: 0,
        overlong: false,
    };
    stream::unfold(splitter, async |mut splitter| {
        Some((splitter.next().await?, splitter))
    })
}

struct Splitter<S> {
    /// `None` once it has ended.
    body: Option<S>,
    buffer: BytesMut,
    /// How much of the buffer is known to hold no line end.
    searched: usize,
    /// Whether the start of the present line was thrown away.
    overlong: bool,
}

impl<E: std::fmt::Display, S: Stream<Item = Result<Bytes, E>> + Unpin> Splitter<S> {
    async fn next(&mut self) -> Option<Result<Bytes, Problem>> {
        loop {
            while let Some(end) = memchr::memchr(b'\n', &self.buffer[self.searched..]) {
                let line = self.buffer.split_to(self.searched + end + 1).freeze();
                self.searched = 0;
                if std::mem::take(&mut self.overlong) || line.len() > MAX_JSON_BYTES + 1 {
                    return Some(Err(input::too_large("the line")));
                }
                if !line.trim_ascii().is_empty() {
                    return Some(Ok(line));
                }
            }
            if self.buffer.len() > MAX_JSON_BYTES {
                self.buffer.clear();
                self.overlong = true;
            }
            self.searched = self.buffer.len();
            let mut body = self.body.take()?;
            match tokio::time::timeout(IDLE_TIMEOUT, body.next()).await {
                Ok(Some(Ok(chunk))) => {
                    self.buffer.extend_from_slice(&chunk);
                    self.body = Some(body);
                }
                Ok(None) => self.buffer.extend_from_slice(b"\n"),
                Ok(Some(Err(error))) => return Some(Err(input::broken_body(error))),
                Err(_) => return Some(Err(input::stalled(IDLE_TIMEOUT))),
            }
        }
    }
}

/// Drives `results` in a task of its own, whether or not the client reads, and gives the body.
///
/// The task ends when the body is dropped. `permit` is held for as long as the body is.
pub(super) fn relay(
    results: impl Stream<Item = Vec<u8>> + 'static,
    permit: OwnedSemaphorePermit,
) -> impl Stream<Item = Result<Bytes, Infallible>> {
    let (sender, receiver) = mpsc::unbounded_channel();
    let room = Arc::new(Semaphore::new(MAX_UNREAD_BYTES));
    actix::spawn(async move {
        let forward = async {
            let mut chunks = std::pin::pin!(results.ready_chunks(1024));
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.concat();
                let size = chunk.len().min(MAX_UNREAD_BYTES) as u32;
                let space =
                    tokio::time::timeout(IDLE_TIMEOUT, room.clone().acquire_many_owned(size));
                let space = space.await.ok().and_then(Result::ok);
                let stalled = space.is_none();
                // A send fails only if the client has left, which ends this task anyway.
                let _ = sender.send((chunk, space));
                if stalled {
                    let _ = sender.send((line(&input::stalled(IDLE_TIMEOUT)), None));
                    break;
                }
            }
        };
        tokio::select! {
            () = forward => {}
            () = sender.closed() => {}
        }
    });
    stream::unfold((receiver, permit), async |(mut receiver, permit)| {
        let (chunk, _space) = receiver.recv().await?;
        Some((Ok(chunk.into()), (receiver, permit)))
    })
}

pub(super) fn line(value: &impl serde::Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).unwrap_or_default();
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn lines_of(chunks: Vec<Result<&[u8], &str>>) -> Vec<String> {
        let body = stream::iter(chunks).map(|chunk| chunk.map(Bytes::copy_from_slice));
        let shown = |line: Result<Bytes, Problem>| match line {
            Ok(line) => String::from_utf8_lossy(line.trim_ascii()).into_owned(),
            Err(problem) => problem.code.into_owned(),
        };
        split(body).map(shown).collect().await
    }

    #[tokio::test]
    async fn lines_do_not_depend_on_how_the_body_is_cut() {
        let body = format!("a\r\n\n \n{}\nb\nlast", "x".repeat(3 * MAX_JSON_BYTES));
        for size in [3, 1000, MAX_JSON_BYTES, body.len()] {
            let lines = lines_of(body.as_bytes().chunks(size).map(Ok).collect()).await;
            assert_eq!(lines, ["a", "too_large", "b", "last"], "chunks of {size}");
        }
    }

    #[tokio::test]
    async fn half_a_line_of_a_broken_body_is_not_carried_out() {
        assert_eq!(
            lines_of(vec![Ok(b"a\nb"), Err("reset")]).await,
            ["a", "broken_body"]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_client_is_given_up() {
        let lines: Vec<_> = split(stream::pending::<Result<Bytes, String>>())
            .collect()
            .await;
        assert_eq!(lines, [Err(input::stalled(IDLE_TIMEOUT))]);
    }
}
