//! The tuple actors of one shard: their addresses, their running and their alarms.
//!
//! They run inside the shard's own task. So they stop and start again with it, and a million of
//! them that wake at once cannot crowd the other actors off the thread.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::sync::Arc;
use std::task;

use actix::dev::ContextFut;
use actix::{Addr, AsyncContext, Context};
use foldhash::HashMap;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use worldtree_mesh::Time;
use worldtree_topology::Slot;

use crate::key::Key;
use crate::tuple::Tuple;
use crate::tuple::actor::{ShardContext, TupleActor, TupleEvent};

pub(super) struct ActorEntry {
    actor: Addr<TupleActor>,
    /// What the actor last reported.
    pub tuple: Option<Arc<Tuple>>,
    /// When its entry among the alarms rings. A renewal leaves that entry where it is.
    alarm: Time,
}

pub(super) struct TupleActors {
    pub shared: Rc<ShardContext>,
    /// By id. A vacant id is given to the next new tuple.
    entries: Vec<Option<ActorEntry>>,
    vacant: Vec<u32>,
    /// A table for each slot: the renewal log needs them so, and none takes long to grow.
    ids: Vec<HashMap<Key, u32>>,
    actors: FuturesUnordered<ContextFut<TupleActor, Context<TupleActor>>>,
    alarms: BinaryHeap<Reverse<(Time, u32)>>,
    /// The ids that have yet to hear of a new policy.
    stale: std::ops::Range<u32>,
}

impl TupleActors {
    pub fn new(shared: Rc<ShardContext>) -> Self {
        let ids = vec![HashMap::default(); Slot::COUNT.into()];
        Self {
            shared,
            entries: Vec::new(),
            vacant: Vec::new(),
            ids,
            actors: FuturesUnordered::new(),
            alarms: BinaryHeap::new(),
            stale: 0..0,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len() - self.vacant.len()
    }

    pub fn id_of(&self, key: &Key) -> Option<u32> {
        self.ids[usize::from(key.slot().0)].get(key).copied()
    }

    pub fn entry(&self, id: u32) -> Option<&ActorEntry> {
        self.entries.get(id as usize)?.as_ref()
    }

    pub fn entry_mut(&mut self, id: u32) -> Option<&mut ActorEntry> {
        self.entries.get_mut(id as usize)?.as_mut()
    }

    pub fn tuples_in(&self, slot: Slot) -> impl Iterator<Item = &Tuple> {
        self.ids[usize::from(slot.0)]
            .values()
            .filter_map(|&id| self.entry(id)?.tuple.as_deref())
    }

    /// Starts an actor for `key`, with the tuple that was stored or with none.
    pub fn spawn(&mut self, key: Key, tuple: Option<Arc<Tuple>>) -> u32 {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        let context = Context::new();
        self.entries[id as usize] = Some(ActorEntry {
            actor: context.address(),
            tuple: tuple.clone(),
            alarm: Time::NEVER,
        });
        self.actors
            .push(context.into_future(TupleActor::new(id, self.shared.clone(), tuple)));
        self.ids[usize::from(key.slot().0)].insert(key, id);
        id
    }

    /// Stops the actor of a tuple that is unknown, by dropping its only address.
    pub fn stop_if_unknown(&mut self, key: &Key) {
        let Some(id) = self.id_of(key) else { return };
        if self.entries[id as usize]
            .take_if(|entry| entry.tuple.is_none())
            .is_some()
        {
            self.ids[usize::from(key.slot().0)].remove(key);
            self.vacant.push(id);
        }
    }

    pub fn send(&self, id: u32, event: TupleEvent) {
        if let Some(entry) = self.entry(id) {
            self.shared.unhandled.update(|count| count + 1);
            entry.actor.do_send(event);
        }
    }

    /// Runs the actors until each has handled all that it was sent.
    pub fn run(&mut self, task: &mut task::Context<'_>) {
        while self.actors.poll_next_unpin(task) == task::Poll::Ready(Some(()))
            || self.shared.unhandled.get() > 0
        {}
    }

    /// Makes sure that the tuple's alarm rings no later than it needs to.
    pub fn arm(&mut self, id: u32, now: Time) {
        let Some(entry) = self.entry_mut(id) else {
            return;
        };
        let due = entry
            .tuple
            .as_ref()
            .map_or(Time::NEVER, |tuple| tuple.alarm(now));
        if due < entry.alarm {
            entry.alarm = due;
            self.alarms.push(Reverse((due, id)));
        }
        // Tuples that were deleted early have left their entries behind.
        if self.alarms.len() > 2 * self.len() + 1024 {
            let entries = &self.entries;
            self.alarms.retain(|&Reverse((at, id))| {
                entries[id as usize]
                    .as_ref()
                    .is_some_and(|entry| entry.alarm == at)
            });
        }
    }

    /// For a stored tuple, which may date from another name of the leaf or another mode.
    pub fn tell_of_policy_if_outdated(&self, id: u32) {
        let tuple = self.entry(id).and_then(|entry| entry.tuple.as_ref());
        if tuple.is_some_and(|tuple| !tuple.follows(&self.shared.policy.borrow())) {
            self.send(id, TupleEvent::Tick);
        }
    }

    pub fn tell_all_of_policy(&mut self) {
        self.stale = 0..self.entries.len() as u32;
    }

    /// Wakes at most `limit` tuples for each cause: an alarm, a new policy, and a turn to pull.
    pub fn wake(&mut self, now: Time, limit: usize) {
        for _ in 0..limit {
            let Some(&Reverse((at, id))) = self.alarms.peek().filter(|alarm| alarm.0.0 <= now)
            else {
                break;
            };
            self.alarms.pop();
            let Some(entry) = self.entry_mut(id).filter(|entry| entry.alarm == at) else {
                continue;
            };
            entry.alarm = Time::NEVER;
            match &entry.tuple {
                Some(tuple) if tuple.alarm(now) > now && tuple.pull_at > now => self.arm(id, now),
                _ => self.send(id, TupleEvent::Tick),
            }
        }
        let stale: Vec<u32> = self.stale.by_ref().take(limit).collect();
        stale
            .into_iter()
            .for_each(|id| self.send(id, TupleEvent::Tick));
        let mut waiting = self.shared.waiting.borrow_mut();
        let turns = self.shared.free_pulls().min(waiting.len());
        waiting
            .drain(..turns)
            .for_each(|id| self.send(id, TupleEvent::Pull));
    }

    /// When [`Self::wake`] next has work.
    pub fn next_wake(&self) -> Time {
        if !self.stale.is_empty()
            || (self.shared.free_pulls() > 0 && !self.shared.waiting.borrow().is_empty())
        {
            return Time::ZERO;
        }
        self.alarms.peek().map_or(Time::NEVER, |alarm| alarm.0.0)
    }
}
