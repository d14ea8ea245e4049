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
use crate::tuple::actor::{Home, Order, TupleActor};

pub(super) struct Seat {
    actor: Addr<TupleActor>,
    /// What the actor last reported.
    pub tuple: Option<Arc<Tuple>>,
    /// When its entry among the alarms rings. A renewal leaves that entry where it is.
    alarm: Time,
}

pub(super) struct Roster {
    pub home: Rc<Home>,
    /// By id. A vacant id is given to the next new tuple.
    seats: Vec<Option<Seat>>,
    vacant: Vec<u32>,
    /// A table for each slot: the journal needs them so, and none takes long to grow.
    ids: Vec<HashMap<Key, u32>>,
    actors: FuturesUnordered<ContextFut<TupleActor, Context<TupleActor>>>,
    alarms: BinaryHeap<Reverse<(Time, u32)>>,
    /// The ids that have yet to hear of a new policy.
    stale: std::ops::Range<u32>,
}

impl Roster {
    pub fn new(home: Rc<Home>) -> Self {
        let ids = vec![HashMap::default(); Slot::COUNT.into()];
        Self {
            home,
            seats: Vec::new(),
            vacant: Vec::new(),
            ids,
            actors: FuturesUnordered::new(),
            alarms: BinaryHeap::new(),
            stale: 0..0,
        }
    }

    pub fn len(&self) -> usize {
        self.seats.len() - self.vacant.len()
    }

    pub fn id_of(&self, key: &Key) -> Option<u32> {
        self.ids[usize::from(key.slot().0)].get(key).copied()
    }

    pub fn seat(&self, id: u32) -> Option<&Seat> {
        self.seats.get(id as usize)?.as_ref()
    }

    pub fn seat_mut(&mut self, id: u32) -> Option<&mut Seat> {
        self.seats.get_mut(id as usize)?.as_mut()
    }

    pub fn tuples_in(&self, slot: Slot) -> impl Iterator<Item = &Tuple> {
        self.ids[usize::from(slot.0)]
            .values()
            .filter_map(|&id| self.seat(id)?.tuple.as_deref())
    }

    /// Starts an actor for `key`, with the tuple that was stored or with none.
    pub fn enrol(&mut self, key: Key, tuple: Option<Arc<Tuple>>) -> u32 {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.seats.push(None);
            self.seats.len() as u32 - 1
        });
        let context = Context::new();
        self.seats[id as usize] = Some(Seat {
            actor: context.address(),
            tuple: tuple.clone(),
            alarm: Time::NEVER,
        });
        self.actors
            .push(context.into_future(TupleActor::new(id, self.home.clone(), tuple)));
        self.ids[usize::from(key.slot().0)].insert(key, id);
        id
    }

    /// Stops the actor of a tuple that is unknown, by dropping its only address.
    pub fn dismiss_if_unknown(&mut self, key: &Key) {
        let Some(id) = self.id_of(key) else { return };
        if self.seats[id as usize]
            .take_if(|seat| seat.tuple.is_none())
            .is_some()
        {
            self.ids[usize::from(key.slot().0)].remove(key);
            self.vacant.push(id);
        }
    }

    pub fn send(&self, id: u32, order: Order) {
        if let Some(seat) = self.seat(id) {
            self.home.unhandled.update(|count| count + 1);
            seat.actor.do_send(order);
        }
    }

    /// Runs the actors until each has handled all that it was sent.
    pub fn run(&mut self, task: &mut task::Context<'_>) {
        while self.actors.poll_next_unpin(task) == task::Poll::Ready(Some(()))
            || self.home.unhandled.get() > 0
        {}
    }

    /// Makes sure that the tuple's alarm rings no later than it needs to.
    pub fn arm(&mut self, id: u32, now: Time) {
        let Some(seat) = self.seat_mut(id) else {
            return;
        };
        let due = seat
            .tuple
            .as_ref()
            .map_or(Time::NEVER, |tuple| tuple.alarm(now));
        if due < seat.alarm {
            seat.alarm = due;
            self.alarms.push(Reverse((due, id)));
        }
        // Tuples that were deleted early have left their entries behind.
        if self.alarms.len() > 2 * self.len() + 1024 {
            let seats = &self.seats;
            self.alarms.retain(|&Reverse((at, id))| {
                seats[id as usize]
                    .as_ref()
                    .is_some_and(|seat| seat.alarm == at)
            });
        }
    }

    /// For a stored tuple, which may date from another name of the leaf or another mode.
    pub fn tell_of_policy_if_outdated(&self, id: u32) {
        let tuple = self.seat(id).and_then(|seat| seat.tuple.as_ref());
        if tuple.is_some_and(|tuple| !tuple.follows(&self.home.policy.borrow())) {
            self.send(id, Order::Tick);
        }
    }

    pub fn tell_all_of_policy(&mut self) {
        self.stale = 0..self.seats.len() as u32;
    }

    /// Wakes at most `limit` tuples for each cause: an alarm, a new policy, and a turn to pull.
    pub fn wake(&mut self, now: Time, limit: usize) {
        for _ in 0..limit {
            let Some(&Reverse((at, id))) = self.alarms.peek().filter(|alarm| alarm.0.0 <= now)
            else {
                break;
            };
            self.alarms.pop();
            let Some(seat) = self.seat_mut(id).filter(|seat| seat.alarm == at) else {
                continue;
            };
            seat.alarm = Time::NEVER;
            match &seat.tuple {
                Some(tuple) if tuple.alarm(now) > now && tuple.pull_at > now => self.arm(id, now),
                _ => self.send(id, Order::Tick),
            }
        }
        let stale: Vec<u32> = self.stale.by_ref().take(limit).collect();
        stale.into_iter().for_each(|id| self.send(id, Order::Tick));
        let mut waiting = self.home.waiting.borrow_mut();
        let turns = self.home.free_pulls().min(waiting.len());
        waiting
            .drain(..turns)
            .for_each(|id| self.send(id, Order::Pull));
    }

    /// When [`Self::wake`] next has work.
    pub fn next_wake(&self) -> Time {
        if !self.stale.is_empty()
            || (self.home.free_pulls() > 0 && !self.home.waiting.borrow().is_empty())
        {
            return Time::ZERO;
        }
        self.alarms.peek().map_or(Time::NEVER, |alarm| alarm.0.0)
    }
}
