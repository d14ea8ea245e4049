//! The actor of one tuple: it applies events to the state machine, pulls, and reports to its shard.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use actix::{
    Actor, ActorFutureExt, AsyncContext, Context, Handler, Message, SpawnHandle, WrapFuture,
};
use tokio::sync::oneshot;
use worldtree_mesh::Time;
use worldtree_outbound::guard::{Refusal, judge_url};

use super::{FIRST_BACKOFF, Policy, Step, Tuple};
use crate::content::Fragment;
use crate::input::Publication;
use crate::local::LocalRegistry;
use crate::pull::{Pulled, Urgency};
use crate::stamps::{Now, Stamp};

/// Pulls that one shard starts of its own accord at a time. Others wait as four bytes each.
pub(crate) const MAX_BACKGROUND_PULLS: usize = 128;

/// What the tuple actors of one shard share with it.
pub(crate) struct ShardContext {
    pub local: Arc<LocalRegistry>,
    pub policy: RefCell<Policy>,
    pub counter: Cell<u64>,
    /// Events that have been sent and not yet handled.
    pub unhandled: Cell<usize>,
    /// How often an actor has panicked.
    pub panics: Cell<u64>,
    /// The new state of each tuple that has changed, for the shard to take.
    pub reports: RefCell<Vec<(u32, Option<Arc<Tuple>>)>>,
    /// Tuples that wait for their turn to pull.
    pub waiting: RefCell<VecDeque<u32>>,
    /// Each pull under way holds a clone.
    pub pulling: Rc<()>,
}

impl ShardContext {
    pub fn free_pulls(&self) -> usize {
        (MAX_BACKGROUND_PULLS + 1).saturating_sub(Rc::strong_count(&self.pulling))
    }

    fn now(&self) -> Now {
        Now::of(self.local.mesh.clock())
    }
}

pub(crate) type Waiter = oneshot::Sender<Result<Fragment, String>>;

pub(crate) enum TupleEvent {
    /// With the publisher's identity.
    Publish(Box<Publication>, Option<Arc<str>>),
    /// The tuple's alarm has rung, or the policy has changed.
    Tick,
    /// It is the tuple's turn to pull.
    Pull,
    /// A query wants the provider's current content.
    Refresh(Waiter),
}

impl Message for TupleEvent {
    type Result = ();
}

/// What only a tuple that has been pulled needs.
#[derive(Default)]
struct Puller {
    under_way: Option<SpawnHandle>,
    waiters: Vec<Waiter>,
    /// The last answer, if it came with a validator.
    last: Option<Pulled>,
    failure: Option<(Time, String)>,
}

pub(crate) struct TupleActor {
    id: u32,
    queued: bool,
    shared: Rc<ShardContext>,
    tuple: Option<Arc<Tuple>>,
    puller: Option<Box<Puller>>,
}

impl TupleActor {
    pub fn new(id: u32, shared: Rc<ShardContext>, tuple: Option<Arc<Tuple>>) -> Self {
        shared.local.counters.tuples.add(1);
        Self {
            id,
            queued: false,
            shared,
            tuple,
            puller: None,
        }
    }

    /// Runs `work`, and keeps a panic in it from the shard, whose task runs all its tuples' actors.
    ///
    /// A transition makes a new state and leaves the old one alone, so the tuple stays as it was last
    /// reported. With no report its alarm is not set again, so a panic in ageing does not repeat.
    /// Queries still stop seeing it at its deadline, and the next publication or load wakes it.
    fn contain(&mut self, work: impl FnOnce(&mut Self)) {
        if catch_unwind(AssertUnwindSafe(|| work(self))).is_err() {
            self.shared.panics.update(|count| count + 1);
            let tuple = self.tuple.as_ref().map(|tuple| tuple.key.to_string());
            tracing::error!(
                ?tuple,
                "a tuple's actor has panicked; the tuple stays as it was"
            );
        }
    }

    /// Makes one transition and reports it.
    fn apply(&mut self, transition: impl FnOnce(Option<&Tuple>, Step<'_>) -> Option<Tuple>) {
        let shared = &self.shared;
        let step = Step {
            now: shared.now(),
            policy: &shared.policy.borrow(),
            counter: &shared.counter,
        };
        self.tuple = transition(self.tuple.as_deref(), step).map(Arc::new);
        shared
            .reports
            .borrow_mut()
            .push((self.id, self.tuple.clone()));
    }

    /// Starts or stops pulling, as the present state asks.
    fn follow_up(&mut self, ctx: &mut Context<Self>) {
        let Some(tuple) = &self.tuple else {
            if let Some(pull) = self.puller.take().and_then(|puller| puller.under_way) {
                ctx.cancel_future(pull);
            }
            return;
        };
        if tuple.pull_at == Time::NEVER
            || self.queued
            || !tuple.wants_pull(self.shared.now().time, &self.shared.policy.borrow())
        {
            return;
        }
        if self.shared.free_pulls() > 0 {
            self.pull(Urgency::Background, ctx);
        } else {
            self.queued = true;
            self.shared.waiting.borrow_mut().push_back(self.id);
        }
    }

    fn refresh(&mut self, waiter: Waiter, ctx: &mut Context<Self>) {
        let Some(tuple) = &self.tuple else { return };
        // A link that cannot be fetched, like a URN, has no fresher content than the cached one.
        if judge_url(&self.shared.policy.borrow().outbound, tuple.key.link())
            == Err(Refusal::NotHttp)
        {
            return drop(waiter.send(tuple.content().ok_or_else(|| Refusal::NotHttp.to_string())));
        }
        let puller = self.puller.get_or_insert_default();
        match &puller.failure {
            Some((at, why)) if self.shared.now().time < *at + FIRST_BACKOFF => {
                drop(waiter.send(Err(why.clone())))
            }
            _ => {
                puller.waiters.retain(|waiter| !waiter.is_closed());
                puller.waiters.push(waiter);
                self.pull(Urgency::Demanded, ctx);
            }
        }
    }

    fn pull(&mut self, urgency: Urgency, ctx: &mut Context<Self>) {
        let mut puller = self.puller.take().unwrap_or_default();
        let (Some(tuple), None) = (&self.tuple, puller.under_way) else {
            self.puller = Some(puller);
            return;
        };
        let fetch = self
            .shared
            .local
            .pull(tuple.key.link(), puller.last.clone(), urgency);
        let (ts1, place) = (tuple.stamps.ts1, self.shared.pulling.clone());
        puller.under_way = Some(ctx.spawn(fetch.into_actor(self).map(
            move |outcome, actor, ctx| {
                drop(place);
                actor.contain(|actor| {
                    actor.pulled(ts1, outcome);
                    actor.follow_up(ctx);
                });
            },
        )));
        self.puller = Some(puller);
    }

    /// `ts1` is the tuple's TS1 when the pull began.
    fn pulled(&mut self, ts1: Stamp, outcome: Result<Pulled, String>) {
        // If the provider has announced a change since, this content may be from before it.
        let current = self
            .tuple
            .as_ref()
            .is_some_and(|tuple| tuple.stamps.ts1 == ts1);
        match &outcome {
            Ok(pulled) if current => {
                self.apply(|tuple, step| Some(tuple?.pulled(&pulled.content, step)))
            }
            Ok(_) => {}
            Err(_) => self.apply(|tuple, step| Some(tuple?.failed(step))),
        }
        for waiter in self
            .puller
            .take()
            .into_iter()
            .flat_map(|puller| puller.waiters)
        {
            let _ = waiter.send(outcome.clone().map(|pulled| pulled.content));
        }
        self.puller = match outcome {
            Ok(pulled) if pulled.validator.is_none() => None,
            Ok(pulled) => {
                // The tuple's own copy costs nothing to keep.
                let own = self
                    .tuple
                    .as_ref()
                    .filter(|_| current && self.shared.policy.borrow().pulls())
                    .and_then(|tuple| tuple.content());
                let last = Pulled {
                    content: own
                        .filter(|_| !pulled.content.is_blank())
                        .unwrap_or(pulled.content),
                    ..pulled
                };
                Some(Box::new(Puller {
                    last: Some(last),
                    ..Puller::default()
                }))
            }
            Err(why) => Some(Box::new(Puller {
                failure: Some((self.shared.now().time, why)),
                ..Puller::default()
            })),
        };
    }
}

impl Drop for TupleActor {
    fn drop(&mut self) {
        self.shared.local.counters.tuples.subtract(1);
    }
}

impl Actor for TupleActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.contain(|actor| actor.follow_up(ctx));
    }
}

impl Handler<TupleEvent> for TupleActor {
    type Result = ();

    fn handle(&mut self, event: TupleEvent, ctx: &mut Context<Self>) {
        self.shared.unhandled.update(|count| count - 1);
        self.contain(|actor| {
            match event {
                TupleEvent::Publish(new, owner) => {
                    actor.apply(|old, step| Tuple::published(old, &new, owner.as_ref(), step))
                }
                TupleEvent::Tick => actor.apply(|tuple, step| tuple?.aged(step)),
                TupleEvent::Pull => actor.queued = false,
                TupleEvent::Refresh(waiter) => actor.refresh(waiter, ctx),
            }
            actor.follow_up(ctx);
        });
    }
}
