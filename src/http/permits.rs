//! Bounds how many long-lived requests of one kind a host serves at once.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::StatusCode;
use futures::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::Problem;

/// How long a client that reads nothing keeps the permit of a response.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Permits {
    what: &'static str,
    total: usize,
    free: Arc<Semaphore>,
}

impl Permits {
    pub(crate) fn new(what: &'static str, total: usize) -> Self {
        Self {
            what,
            total,
            free: Arc::new(Semaphore::new(total)),
        }
    }

    /// A permit that is given back when dropped, or a refusal at once.
    pub(crate) fn take(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.free.clone().try_acquire_owned().map_err(|_| {
            let Self { what, total, .. } = self;
            let detail =
                format!("this host serves {total} {what} already; end one or ask another host");
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many", detail)
        })
    }

    pub(crate) fn taken(&self) -> usize {
        self.total - self.free.available_permits()
    }
}

/// Passes `body` on, but drops it and its permit once the client stops reading. The response then breaks off.
///
/// That takes a task, since nothing polls a response while its connection is full.
pub(crate) fn while_read<T: 'static, E: ToString + 'static>(
    body: impl Stream<Item = Result<T, E>> + 'static,
    permit: OwnedSemaphorePermit,
) -> impl Stream<Item = io::Result<T>> {
    let (sender, receiver) = mpsc::channel(1);
    tokio::task::spawn_local(async move {
        let (mut body, _permit) = (std::pin::pin!(body), permit);
        while let Ok(Ok(room)) = tokio::time::timeout(UNREAD_TIMEOUT, sender.reserve()).await {
            let Some(piece) = body.next().await else {
                return room.send(None);
            };
            room.send(Some(
                piece.map_err(|error| io::Error::other(error.to_string())),
            ));
        }
    });
    stream::try_unfold(receiver, async |mut receiver| {
        let piece = receiver.recv().await.ok_or(io::ErrorKind::TimedOut)?;
        Ok(piece.transpose()?.map(|piece| (piece, receiver)))
    })
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reader_that_stalls_loses_its_permit_and_is_told_that_the_body_is_not_whole() {
        let permits = Permits::new("listings", 1);
        let read_after = async |pause| {
            let pieces = stream::iter((0..3).map(Ok::<_, String>));
            let body = while_read(pieces, permits.take().unwrap());
            tokio::time::sleep(pause).await;
            (permits.taken(), body.try_collect::<Vec<_>>().await.ok())
        };
        let (local, margin) = (tokio::task::LocalSet::new(), Duration::from_secs(1));
        let in_time = local.run_until(read_after(UNREAD_TIMEOUT - margin)).await;
        assert_eq!(in_time, (1, Some(vec![0, 1, 2])));
        let too_late = local.run_until(read_after(UNREAD_TIMEOUT + margin)).await;
        assert_eq!(too_late, (0, None));
    }
}
