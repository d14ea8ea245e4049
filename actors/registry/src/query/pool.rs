//! The threads on which queries run, so that no query holds up an actor or an HTTP worker.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};
use futures::channel::mpsc as async_mpsc;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};
use worldtree_xquery::budget::{Budget, Cancel, Limits, Resource};
use worldtree_xquery::error::{Error, Result as XmlResult};

use crate::api::RegistryError;
use crate::local::LocalRegistry;

/// More than there are cores, since a query keeps its thread while it waits for a provider.
const MAX_THREADS: usize = 16;
/// Jobs that run or wait. A query over many leaves brings several.
const MAX_JOBS: usize = 4096;
/// What one query's own values may take.
const MAX_MEMORY: usize = 512 << 20;
pub(super) const MAX_OUTPUT: usize = 256 << 20;
/// Queries that take more of the cores than this are slowed down by TS4.
const SHARE_OF_CORES: f64 = 0.75;
/// The scheduler gives the actor thread and the HTTP workers three times a query's share.
#[cfg(target_os = "linux")]
const NICENESS: i32 = 5;

pub(crate) fn cores() -> u32 {
    static CORES: std::sync::LazyLock<u32> = std::sync::LazyLock::new(|| {
        std::thread::available_parallelism().map_or(1, |count| count.get() as u32)
    });
    *CORES
}

/// The processor time that the calling thread has had. The time on the clock would also count its waits for a core.
fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::try_from(time).unwrap_or_default()
}

type Work = Box<dyn FnOnce() + Send>;

pub(super) struct Pool {
    jobs: Semaphore,
    threads: Arc<Semaphore>,
    /// Threads are started as they are needed, and end when the pool is dropped.
    started: Mutex<usize>,
    queue: (Sender<Work>, Receiver<Work>),
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            jobs: Semaphore::new(MAX_JOBS),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            started: Mutex::new(0),
            queue: unbounded(),
        }
    }
}

impl Pool {
    fn submit(&self, work: Work) -> Result<(), RegistryError> {
        let mut started = self.started.lock();
        if *started < MAX_THREADS - self.threads.available_permits() {
            let queue = self.queue.1.clone();
            let thread = std::thread::Builder::new()
                .name("query".into())
                .spawn(move || {
                    // On Linux this concerns the calling thread alone.
                    #[cfg(target_os = "linux")]
                    let _ = rustix::process::nice(NICENESS);
                    queue
                        .into_iter()
                        .for_each(|work| drop(catch_unwind(AssertUnwindSafe(work))));
                });
            thread.map_err(|_| RegistryError::Busy)?;
            *started += 1;
        }
        self.queue.0.send(work).map_err(|_| RegistryError::Busy)
    }
}

/// What a job has on its thread.
pub(crate) struct Job {
    pub budget: Budget,
    awaits: async_mpsc::UnboundedSender<BoxFuture<'static, ()>>,
}

impl Job {
    /// Has the job's caller await `future`, and blocks until it has.
    pub fn wait<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> XmlResult<T> {
        let (done, outcome) = mpsc::channel();
        let _ = self
            .awaits
            .unbounded_send(future.map(move |value| drop(done.send(value))).boxed());
        (outcome.recv()).map_err(|_| Error::budget(Resource::Time, OUT_OF_TIME))
    }
}

pub(super) const OUT_OF_TIME: &str = "the query ran out of time; narrow it, or raise `timeout`";

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl LocalRegistry {
    /// Runs `work` on the pool. Dropping the future cancels it.
    pub(super) async fn compute<T: Send + 'static>(
        self: &Arc<Self>,
        deadline: Instant,
        work: impl FnOnce(&Job) -> XmlResult<T> + Send + 'static,
    ) -> Result<T, RegistryError> {
        let pool = &self.queries.pool;
        let _place = pool.jobs.try_acquire().map_err(|_| RegistryError::Busy)?;
        let thread = timeout_at(deadline, pool.threads.clone().acquire_owned())
            .await
            .map_err(|_| RegistryError::Busy)?;
        let (cancel, time) = (
            Cancel::default(),
            deadline.saturating_duration_since(Instant::now()),
        );
        let _cancel = CancelOnDrop(cancel.clone());
        let ((awaits, mut asked), (done, outcome), local) =
            (async_mpsc::unbounded(), oneshot::channel(), self.clone());
        pool.submit(Box::new(move || {
            let (limits, began) = (
                Limits {
                    time,
                    memory: MAX_MEMORY,
                    output: MAX_OUTPUT,
                    ..Limits::default()
                },
                thread_time(),
            );
            let job = Job {
                budget: Budget::new(limits, cancel),
                awaits,
            };
            let result = work(&job);
            let busy = thread_time().saturating_sub(began);
            if let Some(charge) = local.environment.charge(busy) {
                let now = local.mesh.clock().now();
                local
                    .throttle
                    .queries
                    .lock()
                    .book(charge.div_f64(SHARE_OF_CORES) / cores(), now);
            }
            drop((thread, done.send(result)));
        }))?;
        loop {
            let mut next = None;
            let news = async { next = asked.next().await };
            self.environment.hear_from_thread(news.boxed()).await;
            // The job drops its sender when it ends.
            let Some(future) = next else { break };
            let _ = timeout_at(deadline, future).await;
        }
        match outcome.await.unwrap_or_else(|_| {
            Err(Error::new(
                "FOER0000",
                "the query engine failed; this is a fault in worldtree",
            ))
        }) {
            Err(error) if error.spent() == Some(Resource::Time) => {
                Err(RegistryError::Spent(OUT_OF_TIME.into()))
            }
            result => Ok(result?),
        }
    }
}
