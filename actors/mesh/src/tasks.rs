//! Ties tasks to their host, so that they end when it stops and stand still while it is paused.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};
use std::thread;

use futures::FutureExt;
use parking_lot::Mutex;
use slab::Slab;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, LocalSet};

/// A host's tasks on one runtime.
#[derive(Clone)]
pub(crate) struct Tasks(Arc<Executor>);

struct Executor {
    runtime: Handle,
    gate: Arc<Gate>,
    /// The way into a thread of its own, for what cannot be sent once it is made.
    jobs: Option<mpsc::UnboundedSender<Job>>,
}

type Job = Box<dyn FnOnce() + Send>;

impl PartialEq for Tasks {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Whether the host runs. All its runtimes share one.
#[derive(Default)]
struct Gate {
    stopped: AtomicBool,
    paused: AtomicBool,
    wakers: Mutex<Slab<Waker>>,
}

thread_local! {
    /// The host whose task is being polled.
    static CURRENT: RefCell<Option<Tasks>> = const { RefCell::new(None) };
}

impl Tasks {
    pub fn on_this_runtime() -> Self {
        Self(Arc::new(Executor {
            runtime: Handle::current(),
            gate: Arc::default(),
            jobs: None,
        }))
    }

    /// The same host's tasks on another runtime.
    pub fn on(&self, runtime: Handle) -> Self {
        self.at(runtime, None)
    }

    fn at(&self, runtime: Handle, jobs: Option<mpsc::UnboundedSender<Job>>) -> Self {
        let gate = Arc::clone(&self.0.gate);
        Self(Arc::new(Executor {
            runtime,
            gate,
            jobs,
        }))
    }

    /// The same host's tasks on a new thread, which ends when the host stops.
    pub fn on_new_thread(&self, name: String) -> io::Result<(Self, thread::JoinHandle<()>)> {
        let (host, (started, tasks)) = (self.clone(), std::sync::mpsc::channel());
        let run = move || {
            let runtime = match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(started.send(Err(error))),
            };
            let (jobs, mut queue) = mpsc::unbounded_channel::<Job>();
            let tasks = host.at(runtime.handle().clone(), Some(jobs));
            let _ = started.send(Ok(tasks.clone()));
            runtime.block_on(async {
                let work = tasks.gated(async {
                    while let Some(job) = queue.recv().await {
                        job();
                    }
                });
                LocalSet::new().run_until(work).await
            });
            // A name lookup that hangs must not hold up the stop.
            runtime.shutdown_background();
        };
        let thread = thread::Builder::new().name(name).spawn(run)?;
        Ok((tasks.recv().map_err(io::Error::other)??, thread))
    }

    /// Makes a task on this thread. Without a thread of its own, this is taken to be the caller's.
    pub fn spawn_with<F: Future<Output = ()> + 'static>(
        &self,
        make: impl FnOnce() -> F + Send + 'static,
    ) {
        let tasks = self.clone();
        let job = move || tasks.spawn_local(make());
        match &self.0.jobs {
            Some(jobs) => drop(jobs.send(Box::new(job))),
            None => job(),
        }
    }

    /// Ends once the thread has got round to a task that is queued now.
    pub fn turn(&self) -> oneshot::Receiver<()> {
        let (turn, had_turn) = oneshot::channel();
        self.spawn_send(async move { drop(turn) });
        had_turn
    }

    /// Futures are boxed here and below, so that tokio's code for a task is compiled once and not for each of hundreds.
    /// Unboxed, one would also be in its task twice: as the argument of `gated`, and pinned there.
    pub fn spawn_local(&self, future: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(self.clone().gated(future.boxed_local()));
    }

    pub fn spawn_send(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.0.runtime.spawn(self.clone().gated(future.boxed()));
    }

    pub fn stop(&self) {
        self.0.gate.stopped.store(true, Ordering::SeqCst);
        self.wake_all();
    }

    pub fn set_paused(&self, paused: bool) {
        self.0.gate.paused.store(paused, Ordering::SeqCst);
        if !paused {
            self.wake_all();
        }
    }

    pub fn is_paused(&self) -> bool {
        self.0.gate.paused.load(Ordering::SeqCst)
    }

    /// Waits out a pause. False if the host has stopped.
    pub async fn runs(&self) -> bool {
        if self.is_paused() {
            self.clone().gated(async {}).await;
        }
        !self.is_stopped()
    }

    pub fn is_stopped(&self) -> bool {
        self.0.gate.stopped.load(Ordering::SeqCst)
    }

    fn wake_all(&self) {
        let wakers: Vec<Waker> = self
            .0
            .gate
            .wakers
            .lock()
            .iter()
            .map(|(_, waker)| waker.clone())
            .collect();
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Polls `future` only while the host runs. Gives `None` if the host stops first.
    pub async fn gated<F: Future>(self, future: F) -> Option<F::Output> {
        let mut future = pin!(future);
        // A task keeps its waker for life, so one registration is enough.
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let _registration = Registration {
            key: self.0.gate.wakers.lock().insert(waker),
            gate: &self.0.gate,
        };
        poll_fn(|cx| {
            if self.is_stopped() {
                return Poll::Ready(None);
            }
            if self.is_paused() {
                return Poll::Pending;
            }
            let _outer = Restore(CURRENT.replace(Some(self.clone())));
            future.as_mut().poll(cx).map(Some)
        })
        .await
    }
}

struct Registration<'a> {
    gate: &'a Gate,
    key: usize,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let _waker = self.gate.wakers.lock().remove(self.key);
    }
}

struct Restore(Option<Tasks>);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

/// Spawns a task on the host whose task is calling, for libraries that spawn without a
/// [`crate::Mesh`] at hand. It gives `None` if that host stops first.
/// Outside any host's task it is a plain `tokio::spawn`.
pub fn spawn_inherited<F>(future: F) -> JoinHandle<Option<F::Output>>
where
    F: Future<Output: Send> + Send + 'static,
{
    let future = future.boxed();
    match CURRENT.with_borrow(Clone::clone) {
        Some(tasks) => tokio::spawn(tasks.gated(future)),
        None => tokio::spawn(async move { Some(future.await) }),
    }
}
