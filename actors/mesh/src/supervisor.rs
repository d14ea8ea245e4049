//! Makes an actor again after it panics or stops, and counts the live ones.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use actix::dev::ContextFut;
use actix::dev::channel::{AddressReceiver, channel};
use actix::{Actor, ActorContext, Addr, AsyncContext, Context};
use futures::FutureExt;
use futures::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::backoff::Backoff;

/// The longest pause, so that an actor that always fails costs little. One that lived this long counts as healthy.
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// The pauses from the second restart in a row on. The first is immediate.
const RESTART: Backoff = Backoff::new(Duration::from_millis(10), MAX_PAUSE);

/// actix's own default. It holds back only senders that wait for a reply.
const MAILBOX: usize = 16;

/// The supervised actors of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub live: usize,
    /// Panics since the host started.
    pub panics: u64,
}

pub(crate) type Counts = Arc<Mutex<BTreeMap<&'static str, Census>>>;

/// Keeps an actor running. Dropping it stops the actor, after one more turn at its mail.
#[must_use = "dropping this stops the actor"]
pub struct Supervised<A: Actor> {
    addr: Arc<Mutex<Addr<A>>>,
    _keep: oneshot::Sender<()>,
}

impl<A: Actor> Supervised<A> {
    /// The address of the present actor. A restart changes it, so do not keep it.
    pub fn addr(&self) -> Addr<A> {
        self.addr.lock().clone()
    }
}

/// One life of an actor.
struct Life<A: Actor<Context = Context<A>>>(ContextFut<A, Context<A>>);

impl<A: Actor<Context = Context<A>>> Drop for Life<A> {
    fn drop(&mut self) {
        // actix would run the actor once more as it is dropped, even after a panic or a crash.
        self.0.ctx().terminate();
    }
}

struct Counted {
    kind: &'static str,
    counts: Counts,
}

impl Counted {
    fn update(&self, change: impl FnOnce(&mut Census)) {
        change(self.counts.lock().entry(self.kind).or_default());
    }

    fn panicked(&self) {
        tracing::error!(kind = self.kind, "an actor panicked; it is started again");
        self.update(|census| census.panics += 1);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.update(|census| census.live -= 1);
    }
}

/// Keeps one actor alive. Until it has begun, it can be sent to the thread that is to run the actor.
pub(crate) struct Supervisor<A: Actor> {
    counted: Counted,
    addr: Arc<Mutex<Addr<A>>>,
    /// That of the first life. Its address is out before the actor is made.
    mailbox: Option<AddressReceiver<A>>,
    released: oneshot::Receiver<()>,
}

impl<A: Actor<Context = Context<A>>> Supervisor<A> {
    pub fn new(counts: Counts, kind: &'static str) -> (Self, Supervised<A>) {
        let counted = Counted { kind, counts };
        counted.update(|census| census.live += 1);
        let ((sender, mailbox), (keep, released)) = (channel(MAILBOX), oneshot::channel());
        let addr = Arc::new(Mutex::new(Addr::new(sender)));
        let supervisor = Self {
            counted,
            addr: Arc::clone(&addr),
            mailbox: Some(mailbox),
            released,
        };
        (supervisor, Supervised { addr, _keep: keep })
    }

    fn next_life(&mut self, make: &mut impl FnMut(&mut Context<A>) -> A) -> Option<Life<A>> {
        let mut context = self
            .mailbox
            .take()
            .map_or_else(Context::new, Context::with_receiver);
        // Before the actor reads any state: news from another thread then reaches it one way or the other.
        *self.addr.lock() = context.address();
        let actor = catch_unwind(AssertUnwindSafe(|| make(&mut context))).ok();
        actor.map(|actor| Life(context.into_future(actor)))
    }

    /// Makes the actor, and gives the task that runs it.
    pub fn begin(mut self, mut make: impl FnMut(&mut Context<A>) -> A) -> impl Future<Output = ()> {
        let mut life = self.next_life(&mut make);
        async move {
            let mut restarts = 0u32;
            loop {
                let born = Instant::now();
                match live(life.take(), &mut self.released).await {
                    End::Released => return,
                    End::Panicked => self.counted.panicked(),
                    End::Stopped => {}
                }
                if self.released.try_recv() != Err(oneshot::error::TryRecvError::Empty) {
                    return;
                }
                if born.elapsed() >= MAX_PAUSE {
                    restarts = 0;
                }
                let pause = RESTART.pause_after(restarts);
                if !pause.is_zero()
                    && tokio::time::timeout(pause, &mut self.released)
                        .await
                        .is_ok()
                {
                    return;
                }
                restarts = restarts.saturating_add(1);
                life = self.next_life(&mut make);
            }
        }
    }
}

enum End {
    Released,
    Stopped,
    Panicked,
}

async fn live<A: Actor<Context = Context<A>>>(
    life: Option<Life<A>>,
    released: &mut oneshot::Receiver<()>,
) -> End {
    let Some(mut life) = life else {
        return End::Panicked;
    };
    match select(AssertUnwindSafe(&mut life.0).catch_unwind(), released).await {
        Either::Left((Ok(()), _)) => return End::Stopped,
        Either::Left((Err(_), _)) => return End::Panicked,
        Either::Right(_) => {}
    }
    life.0.ctx().stop();
    let _ = AssertUnwindSafe(&mut life.0).catch_unwind().now_or_never();
    End::Released
}
