//! What the registry needs beyond the actors' thread: other threads, their time, and the network.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use worldtree_outbound::Dialer;

/// It is given to the registry, so that a test can give one whose events repeat.
pub trait Environment: Send + Sync {
    /// Runs `work`, which is too long for an actor's turn. The future is ready once that has ended.
    fn run_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;

    /// Awaits `news` that a query's thread will send.
    fn hear_from_thread<'a>(&self, news: BoxFuture<'a, ()>) -> BoxFuture<'a, ()>;

    /// What the throttle charges for a query that has kept a thread busy for this long.
    fn charge(&self, busy: Duration) -> Option<Duration>;

    /// The way to providers, or why there is none.
    fn dialer(&self) -> Result<&Dialer, String>;
}

/// The machine that the host runs on.
#[derive(Default)]
pub struct OperatingSystem(Dialer);

impl Environment for OperatingSystem {
    fn run_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        tokio::task::spawn_blocking(work).map(drop).boxed()
    }

    fn hear_from_thread<'a>(&self, news: BoxFuture<'a, ()>) -> BoxFuture<'a, ()> {
        news
    }

    fn charge(&self, busy: Duration) -> Option<Duration> {
        Some(busy)
    }

    fn dialer(&self) -> Result<&Dialer, String> {
        Ok(&self.0)
    }
}

/// For a virtual clock, which jumps ahead whenever the actors' thread is idle. That thread does the
/// work itself or blocks until it is done, so no time passes and the order of events repeats.
pub struct Lockstep;

impl Environment for Lockstep {
    fn run_blocking(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        async { work() }.boxed()
    }

    fn hear_from_thread<'a>(&self, news: BoxFuture<'a, ()>) -> BoxFuture<'a, ()> {
        async { futures::executor::block_on(news) }.boxed()
    }

    /// A paused clock pays nothing off, so it is charged nothing either.
    fn charge(&self, _: Duration) -> Option<Duration> {
        None
    }

    fn dialer(&self) -> Result<&Dialer, String> {
        Err("a tree on a virtual clock has no network".into())
    }
}
