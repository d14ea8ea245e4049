//! Lets tests and `replay` count, delay, hold and drop mail.

use std::any::Any;
use std::fmt::Debug;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::mail::ActorKey;
use crate::tasks::Tasks;

/// Sees each mail that a host sends, and each reply that it is sent.
pub trait Tap: Send + Sync + 'static {
    /// Decides what becomes of one message.
    fn see(&self, seen: Seen<'_>) -> Fate;
}

impl<F: Fn(Seen<'_>) -> Fate + Send + Sync + 'static> Tap for F {
    fn see(&self, seen: Seen<'_>) -> Fate {
        self(seen)
    }
}

/// One mail or reply. A reply has the `from`, `to` and `kind` of the mail that it answers.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub from: Option<ActorKey>,
    pub to: ActorKey,
    pub kind: &'static str,
    pub is_reply: bool,
    /// The mail or its reply, to downcast.
    pub body: &'a dyn Any,
    /// The same value, to print.
    pub debug: &'a dyn Debug,
}

/// What a tap does with a message.
#[derive(Debug)]
pub enum Fate {
    Deliver,
    Delay(Duration),
    /// Delivers it once the sender is used or dropped.
    Hold(oneshot::Receiver<()>),
    /// Loses it. An ask fails with [`crate::Undelivered::Lost`].
    Drop,
}

impl Fate {
    pub(crate) fn apply(self, tasks: &Tasks, deliver: impl FnOnce() + Send + 'static) {
        match self {
            Self::Deliver => deliver(),
            Self::Delay(delay) => tasks.spawn_send(async move {
                tokio::time::sleep(delay).await;
                deliver();
            }),
            Self::Hold(release) => tasks.spawn_send(async move {
                let _ = release.await;
                deliver();
            }),
            Self::Drop => {}
        }
    }
}
