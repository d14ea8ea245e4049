//! A replica: one document at one server, be it the primary or a secondary. It is the paper's replication object.
//!
//! It is a pure state machine. It is given an [`Event`], its copies and the [`Situation`], changes the copies, and
//! returns [`Effect`]s. The `cache` runs it in an actor and does the fetching and the disk work.
//!
//! A miss goes like this, with `→` for what comes in and `←` for what goes out:
//!
//! ```text
//! → Wanted by A       ← Fetch 1
//! → Wanted by B                           B waits for fetch 1
//! → Fetched 1         ← Receive, Answer A, Answer B       the copy is published while its body still arrives
//! → Stored                                the copy now has its file
//! ```
//!
//! An invalidation is no event: it must hold at once, from any thread, so it empties the copies and begins a new
//! *era*. Every fetch remembers the era in which it began, and what comes back in a later one answers its own client
//! and is not kept.

mod collapsing;
mod judge;
mod keeping;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::HashMap;
use worldtree_caching::Unstored;
use worldtree_mesh::{Time, WallTime};

use collapsing::{PendingFetch, Sharing, Waiter};
pub(crate) use judge::Judge;

use crate::body::Body;
use crate::copy::{
    Content, Copies, Digest, Fetched, FileId, Flow, Obtained, Record, Slices, StoredCopy, Unopened,
};
use crate::message::{Failure, Request};

/// All that a replica knows of its server, at one moment.
pub(crate) struct Situation<'a> {
    pub judge: Judge<'a>,
    pub now: Time,
    /// Of the pool, in bytes.
    pub quota: u64,
    /// The source is a folder on this host, so asking it forwards nothing.
    pub is_local: bool,
}

/// `C` stands for a client that waits.
pub(crate) enum Event<C> {
    /// The published copies could not answer. Without a client, the copy is only to be brought up to date.
    Wanted(Request, Option<C>),
    Loaded {
        era: u64,
        copies: Vec<(FileId, Record, Content)>,
    },
    Fetched(u64, Result<Fetched, Failure>),
    /// The end of a [`Effect::Receive`] or a [`Effect::StoreHead`]; `None` if nothing was stored.
    Stored(Storing, Option<Stored>),
    /// The time of an [`Effect::WakeAt`] has come.
    Due,
}

/// A body that is being stored.
pub(crate) struct Storing {
    pub content: Content,
    pub era: u64,
    /// The body of the copy that it replaces.
    replaced: Option<Digest>,
}

pub(crate) struct Stored {
    pub file: FileId,
    pub content: Content,
    pub digest: Option<Digest>,
}

pub(crate) enum Effect<C> {
    /// Ask the source, and say which copy is held, if one is.
    Fetch(u64, Request, Option<Arc<StoredCopy>>),
    Answer(C, Result<Obtained<Unopened>, Failure>),
    /// Take the body in, whatever becomes of the clients, and store it if there is a record.
    Receive(Storing, Arc<Flow>, Body, Option<Record>),
    /// Store the record of a copy whose body comes in slices.
    StoreHead(Storing, Arc<Slices>, Record),
    RemoveFile(FileId),
    /// No copy is left, and the primary need not tell of changes any more.
    Evict,
    /// When the last copy expires.
    Expires(WallTime),
    /// A good response was not stored.
    Refused(Unstored),
    /// A body of this size is now stored.
    Kept(Option<Digest>, u64),
    /// The source has another version than the one that was held.
    Changed,
    WakeAt(Time),
}

pub(crate) struct Replica<C> {
    document: Arc<str>,
    /// The requests that wait while the saved copies are read.
    loading: Option<Vec<Waiter<C>>>,
    /// The fetches that others may wait for.
    shared: Vec<PendingFetch<C>>,
    /// The rest, by number. A popular document that cannot be kept has thousands.
    private: HashMap<u64, PendingFetch<C>>,
    fetches: u64,
    sharing: Sharing,
}

/// The handling of one event.
struct Step<'a, C> {
    replica: &'a mut Replica<C>,
    copies: &'a mut Copies,
    situation: &'a Situation<'a>,
    effects: Vec<Effect<C>>,
    has_withdrawn: bool,
}

impl<C> Replica<C> {
    /// With `is_loading` it answers nobody before [`Event::Loaded`].
    pub fn new(document: Arc<str>, is_loading: bool) -> Self {
        Self {
            document,
            loading: is_loading.then(Vec::new),
            shared: Vec::new(),
            private: HashMap::default(),
            fetches: 0,
            sharing: Sharing::Unknown,
        }
    }

    pub fn handle(
        &mut self,
        event: Event<C>,
        copies: &mut Copies,
        situation: &Situation<'_>,
    ) -> Vec<Effect<C>> {
        let mut step = Step {
            replica: self,
            copies,
            situation,
            effects: Vec::new(),
            has_withdrawn: false,
        };
        match event {
            Event::Wanted(request, client) => match &mut step.replica.loading {
                Some(waiting) => waiting.push(Waiter::new(request, client)),
                None => step.dispatch(Waiter::new(request, client)),
            },
            Event::Loaded { era, copies } => step.loaded(era, copies),
            Event::Fetched(number, result) => step.fetched(number, result),
            Event::Stored(storing, stored) => step.stored(&storing, stored),
            Event::Due => step.release_waiters(),
        }
        // An eviction begins a new era, in which a fetch that is under way could keep nothing.
        let is_fetching = !step.replica.shared.is_empty() || !step.replica.private.is_empty();
        if !is_fetching {
            // Their room would be a third of an idle replica's memory.
            (step.replica.shared, step.replica.private) = Default::default();
        }
        if step.has_withdrawn && step.copies.all.is_empty() && !is_fetching {
            step.effects.push(Effect::Evict);
        }
        step.effects
    }
}
