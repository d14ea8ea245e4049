//! Ties openraft's tasks to their host, so that they stop and pause with it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use openraft::{AsyncRuntime, TokioRuntime};
use tokio::task::JoinHandle;
use tokio::time::{self, Instant};

use super::CALL_TIMEOUT;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct HostRuntime;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unfinished {
    #[error("the task panicked")]
    Panicked,
    #[error("the host stopped")]
    Stopped,
}

pub(crate) struct Task<T>(JoinHandle<Option<T>>);

impl<T> Future for Task<T> {
    type Output = Result<T, Unfinished>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match ready!(Pin::new(&mut self.0).poll(cx)) {
            Ok(Some(output)) => Ok(output),
            Err(error) if error.is_panic() => Err(Unfinished::Panicked),
            _ => Err(Unfinished::Stopped),
        })
    }
}

impl AsyncRuntime for HostRuntime {
    type JoinError = Unfinished;
    type JoinHandle<T: Send + 'static> = Task<T>;
    type Sleep = time::Sleep;
    type Instant = Instant;
    type TimeoutError = time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = time::Timeout<T>;
    type ThreadLocalRng = <TokioRuntime as AsyncRuntime>::ThreadLocalRng;
    type OneshotSender<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotSender<T>;
    type OneshotReceiverError = <TokioRuntime as AsyncRuntime>::OneshotReceiverError;
    type OneshotReceiver<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotReceiver<T>;

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(future: T) -> Task<T::Output> {
        Task(worldtree_mesh::spawn_inherited(future))
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        time::sleep(duration)
    }

    fn sleep_until(deadline: Instant) -> Self::Sleep {
        time::sleep_until(deadline)
    }

    /// openraft takes its least election time-out, which is zero here, for the time-out of a vote.
    fn timeout<R, F: Future<Output = R> + Send>(
        duration: Duration,
        future: F,
    ) -> Self::Timeout<R, F> {
        time::timeout(duration.max(CALL_TIMEOUT), future)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(
        deadline: Instant,
        future: F,
    ) -> Self::Timeout<R, F> {
        time::timeout_at(deadline, future)
    }

    fn is_panic(error: &Unfinished) -> bool {
        matches!(error, Unfinished::Panicked)
    }

    /// Feeds only the election timer, which is off, so a seeded run stays repeatable.
    fn thread_rng() -> Self::ThreadLocalRng {
        TokioRuntime::thread_rng()
    }

    fn oneshot<T: Send>() -> (Self::OneshotSender<T>, Self::OneshotReceiver<T>) {
        TokioRuntime::oneshot()
    }
}
