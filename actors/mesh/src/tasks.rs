//! Ties tasks to their host, so that they end when it stops and stand still while it is paused.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use slab::Slab;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

/// A host's tasks on one runtime.
#[derive(Clone)]
pub(crate) struct Tasks(Arc<Place>);

struct Place {
    runtime: Handle,
    gate: Arc<Gate>,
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
        Self(Arc::new(Place {
            runtime: Handle::current(),
            gate: Arc::default(),
        }))
    }

    /// The same host's tasks on another runtime.
    pub fn on(&self, runtime: Handle) -> Self {
        let gate = Arc::clone(&self.0.gate);
        Self(Arc::new(Place { runtime, gate }))
    }

    pub fn spawn_local(&self, future: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(self.clone().gated(future));
    }

    pub fn spawn_send(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.0.runtime.spawn(self.clone().gated(future));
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
    match CURRENT.with_borrow(Clone::clone) {
        Some(tasks) => tokio::spawn(tasks.gated(future)),
        None => tokio::spawn(async move { Some(future.await) }),
    }
}
