//! What actors send each other, and how a send can fail.

use std::fmt::{self, Debug};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use worldtree_topology::{DomainId, HostName, Slice, Slot};

/// With a mail's kind, names one mailbox on a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ActorKey {
    pub domain: DomainId,
    pub slice: Slice,
}

impl ActorKey {
    /// For an actor of which a host has one. No partition has this key.
    pub const HOST: Self = Self {
        domain: DomainId(0),
        slice: Slice::WHOLE,
    };

    /// The slot by which a partition is given its arbiter.
    pub fn first_slot(self) -> Slot {
        Slot(*self.slice.slots().start())
    }
}

/// A message that can cross hosts.
pub trait Mail: Serialize + DeserializeOwned + Debug + Send + 'static {
    /// Names the type on the wire, so it is unique and never changes.
    const KIND: &'static str;
    /// Whether this may be sent to and taken from a partner host, which another administrator runs.
    const PARTNER: bool = false;
    /// The same for a peer, which is another cluster.
    const PEER: bool = false;
    /// Whether the mail or its reply is often large. It then travels apart, and delays no small mail.
    const BULK: bool = false;
    /// Whether clients can cause any amount of it. It then travels apart too, and delays no lease or vote.
    const PLENTIFUL: bool = false;
    /// Whether the actor answers all such mail that it acts on. What it still holds when it ends is then
    /// declined, and can go to its successor.
    const ALWAYS_ANSWERED: bool = false;
    /// What an ask returns.
    type Reply: Serialize + DeserializeOwned + Debug + Send + 'static;
}

/// Mail as an actor receives it.
#[derive(Debug)]
pub struct Envelope<M: Mail> {
    pub mail: M,
    /// The sending host, as its link proved it.
    pub from: HostName,
    pub reply: Responder<M::Reply>,
}

impl<M: Mail> actix::Message for Envelope<M> {
    type Result = ();
}

/// Why an ask got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undelivered {
    #[error("no actor on that host takes this mail")]
    NoActor,
    #[error("the host is down")]
    Down,
    #[error("too much mail is waiting for that host")]
    Busy,
    #[error("the host may not be sent this mail, or cannot read it; it may run another version")]
    Refused,
    #[error("the mail is larger than a link carries")]
    TooLarge,
    #[error("no reply came in time")]
    Timeout,
    #[error("the actor or the link ended before the reply came")]
    Lost,
}

impl Undelivered {
    /// Whether the actor may have acted on the mail. If not, sending it again is always safe.
    pub fn maybe_handled(self) -> bool {
        matches!(self, Self::Timeout | Self::Lost)
    }
}

pub(crate) type Outcome<R> = Result<R, Undelivered>;

/// The way back to an asker. Dropping it fails the ask with [`Undelivered::Lost`], or declines
/// mail that is [`Mail::ALWAYS_ANSWERED`].
pub struct Responder<R> {
    route: Route<R>,
    declines_if_dropped: bool,
}

enum Route<R> {
    Nobody,
    Channel(oneshot::Sender<Outcome<R>>),
    Callback(Box<dyn FnOnce(Outcome<R>) + Send + Sync>),
}

impl<R> Responder<R> {
    fn new(route: Route<R>) -> Self {
        Self {
            route,
            declines_if_dropped: false,
        }
    }

    /// A responder that nobody listens to, as a tell has.
    pub fn nobody() -> Self {
        Self::new(Route::Nobody)
    }

    pub(crate) fn channel() -> (Self, oneshot::Receiver<Outcome<R>>) {
        let (sender, receiver) = oneshot::channel();
        (Self::new(Route::Channel(sender)), receiver)
    }

    pub(crate) fn callback(call: impl FnOnce(Outcome<R>) + Send + Sync + 'static) -> Self {
        Self::new(Route::Callback(Box::new(call)))
    }

    /// Makes dropping it the same as [`Responder::decline`], except in a panic.
    pub(crate) fn decline_if_dropped(&mut self) {
        self.declines_if_dropped = true;
    }

    /// Answers the ask. After a tell it does nothing.
    pub fn send(self, value: R) {
        self.finish(Ok(value));
    }

    /// Fails the ask with [`Undelivered::NoActor`]: the actor did nothing, so the asker may try elsewhere.
    pub fn decline(self) {
        self.finish(Err(Undelivered::NoActor));
    }

    /// Passes on the outcome of another ask, as an actor that forwards does.
    pub fn finish(mut self, outcome: Result<R, Undelivered>) {
        self.pass_on(outcome);
    }

    fn pass_on(&mut self, outcome: Outcome<R>) {
        match std::mem::replace(&mut self.route, Route::Nobody) {
            Route::Nobody => {}
            Route::Channel(sender) => drop(sender.send(outcome)),
            Route::Callback(call) => call(outcome),
        }
    }

    /// False after a tell, and once the asker is known to have given up.
    pub fn is_awaited(&self) -> bool {
        match &self.route {
            Route::Nobody => false,
            Route::Channel(sender) => !sender.is_closed(),
            Route::Callback(_) => true,
        }
    }
}

impl<R> Drop for Responder<R> {
    fn drop(&mut self) {
        // Mail that made its actor panic would do the same to the next.
        if self.declines_if_dropped && !std::thread::panicking() {
            self.pass_on(Err(Undelivered::NoActor));
        }
    }
}

impl<R> Debug for Responder<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder")
            .field("awaited", &self.is_awaited())
            .finish()
    }
}
