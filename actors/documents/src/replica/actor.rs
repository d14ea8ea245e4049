//! The replica actor: collapses the requests that need the next server into fetches.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use worldtree_mesh::Time;

use super::flow::Flow;
use super::keeping::Stored;
use super::slot::Hold;
use super::{Content, Digest, Record, Slot, StoredCopy};
use crate::files::blocking;
use crate::http::Credentials;
use crate::message::{Failure, Forward, Outcome, Request};
use crate::pool::FileId;
use crate::server::{Obtained, Server};
use crate::upstream::{Fetched, Incoming};

/// How many fetches of others a request waits for before it gets one of its own.
const MAX_WAITS: u8 = 2;
/// A fetch that has had no answer for this long may never get one, so later requests begin another.
const MAX_SHARED_AGE: Duration = Duration::from_secs(5);

/// A request that the published copies could not answer.
pub(crate) struct Want {
    pub request: Request,
    /// `None` if the copy is only to be brought up to date.
    pub reply: Option<oneshot::Sender<Result<Obtained, Failure>>>,
    pub admission: OwnedSemaphorePermit,
}

impl Message for Want {
    type Result = ();
}

pub(super) enum Event {
    Wanted(Want, Hold),
    Loaded {
        era: u64,
        copies: Vec<(FileId, Record, Content)>,
    },
    Landed {
        flight: u64,
        result: Result<Fetched, Failure>,
    },
    Filled {
        flow: Arc<Flow>,
        era: u64,
        stored: Option<Stored>,
        replaced: Option<Digest>,
        _hold: Hold,
    },
}

impl Message for Event {
    type Result = ();
}

pub(super) struct Waiter {
    pub request: Request,
    reply: Option<oneshot::Sender<Result<Obtained, Failure>>>,
    /// Why it had to wait, and for how many fetches it has.
    pub why: Forward,
    waits: u8,
    _holds: (Hold, OwnedSemaphorePermit),
}

impl Waiter {
    fn answer(self, result: Result<Obtained, Failure>) {
        if let Some(reply) = self.reply {
            drop(reply.send(result));
        }
    }
}

/// One fetch from the next server.
pub(super) struct Flight {
    number: u64,
    began: Time,
    pub era: u64,
    pub leader: Waiter,
    /// The copy that is being validated.
    pub held: Option<Arc<StoredCopy>>,
    /// `None` if others may not wait for it.
    followers: Option<Vec<Waiter>>,
}

pub(super) struct Replica {
    pub server: Arc<Server>,
    pub slot: Arc<Slot>,
    /// The requests that wait while the saved state is read.
    loading: Option<Vec<Waiter>>,
    /// The fetches that others may wait for.
    shared: Vec<Flight>,
    /// The rest, by number. A popular document that cannot be kept has thousands.
    private: HashMap<u64, Flight>,
    launched: u64,
    /// The last response could answer no other request, so waiting for the next would only add delay.
    pub unshared: bool,
}

impl Replica {
    pub fn new(server: Arc<Server>, slot: Arc<Slot>) -> Self {
        Self {
            server,
            slot,
            loading: None,
            shared: Vec::new(),
            private: HashMap::default(),
            launched: 0,
            unshared: false,
        }
    }

    pub fn is_fetching(&self) -> bool {
        !self.shared.is_empty() || !self.private.is_empty()
    }

    fn dispatch(&mut self, mut waiter: Waiter, context: &Context<Self>) {
        let (held, why) = match self.server.judge_slot(&self.slot, &waiter.request) {
            Ok(mut obtained) => {
                if waiter.waits > 0 && obtained.outcome == Outcome::Hit {
                    obtained.outcome = Outcome::Forwarded {
                        why: waiter.why,
                        confirmed: false,
                        stored: false,
                        collapsed: true,
                        unstored: None,
                    };
                }
                return waiter.answer(Ok(obtained));
            }
            Err(_) if self.server.must_not_forward(&waiter.request) => {
                return waiter.answer(Err(Failure::NotCached));
            }
            Err(missed) => missed,
        };
        waiter.why = why;
        // A follower never gets the leader's response, only a copy that was published and that may answer it.
        let shares = !self.unshared
            && waiter.waits < MAX_WAITS
            && why != Forward::Request
            && !waiter.request.is_authorized();
        let (era, pattern) = (self.slot.era(), self.slot.find(|_| true));
        let now = self.server.mesh.clock().now();
        let alike = |flight: &&mut Flight| {
            let (one, other) = (&flight.leader.request, &waiter.request);
            flight.era == era
                && now.since(flight.began) < MAX_SHARED_AGE
                && one.https == other.https
                && pattern
                    .as_ref()
                    .is_none_or(|copy| copy.record.selector.groups(&one.fields, &other.fields))
        };
        match self
            .shared
            .iter_mut()
            .filter(alike)
            .find_map(|flight| flight.followers.as_mut())
        {
            Some(_) if waiter.reply.is_none() => {}
            Some(followers) if shares => followers.push(waiter),
            _ => self.launch(waiter, held, shares, context),
        }
    }

    fn launch(
        &mut self,
        leader: Waiter,
        held: Option<Arc<StoredCopy>>,
        shared: bool,
        context: &Context<Self>,
    ) {
        self.launched += 1;
        // The era is read before the ticket is drawn; see `Pool::expel`.
        let (number, era) = (self.launched, self.slot.era());
        let ticket = self.server.pool.ticket();
        let (server, request, validated, replica) = (
            Arc::clone(&self.server),
            leader.request.for_whole(),
            held.clone(),
            context.address(),
        );
        self.server.mesh.spawn(async move {
            server.pool.caught_up().await;
            let result = server
                .upstream
                .fetch(&server, request, validated.as_deref(), ticket)
                .await;
            replica.do_send(Event::Landed {
                flight: number,
                result,
            });
        });
        let followers = (shared || leader.reply.is_none()).then(Vec::new);
        let flight = Flight {
            number,
            began: self.server.mesh.clock().now(),
            era,
            leader,
            held,
            followers,
        };
        match flight.followers {
            Some(_) => self.shared.push(flight),
            None => drop(self.private.insert(number, flight)),
        }
    }

    fn land(
        &mut self,
        mut flight: Flight,
        result: Result<Fetched, Failure>,
        context: &Context<Self>,
    ) {
        let followers = flight.followers.take().unwrap_or_default();
        let fetched = match result {
            Ok(fetched) => fetched,
            Err(failure) => {
                for waiter in followers.into_iter().chain([flight.leader]) {
                    let stale =
                        self.server
                            .stale_instead(&self.slot, &waiter.request, Some(failure));
                    waiter.answer(stale.ok_or(failure));
                }
                return;
            }
        };
        let is_gone = |held: &Arc<StoredCopy>| !held.content.is_readable();
        if matches!(fetched.body, Incoming::Same) && flight.held.as_ref().is_some_and(is_gone) {
            // The confirmed body was only passing through, and its start went by in the meantime.
            for waiter in [flight.leader].into_iter().chain(followers) {
                self.dispatch(waiter, context);
            }
            return;
        }
        let is_error = matches!(fetched.status, 500 | 502..=504);
        let stale = is_error
            .then(|| {
                self.server
                    .stale_instead(&self.slot, &flight.leader.request, None)
            })
            .flatten();
        let answer = match stale {
            Some(stale) => {
                self.unshared = true;
                Ok(stale)
            }
            None => self.take_in(&flight, fetched, context),
        };
        flight.leader.answer(answer);
        for follower in followers {
            self.dispatch(
                Waiter {
                    waits: follower.waits + 1,
                    ..follower
                },
                context,
            );
        }
    }

    fn loaded(&mut self, era: u64, found: Vec<(FileId, Record, Content)>, context: &Context<Self>) {
        let purges = self.server.purges.load();
        let mut copies = Vec::new();
        for (file, record, content) in found {
            let rules = self.server.rules(
                &record.document,
                Some(record.grant),
                Credentials::NONE,
                (record.status, &record.fields),
                record.checked,
            );
            match rules
                .ok()
                .map(|rules| StoredCopy::new(record, rules, content, Some(file)))
                .filter(|copy| copy.survives(&purges))
            {
                Some(copy) => copies.push(Arc::new(copy)),
                None => self.server.pool.remove_file(self.slot.key, file),
            }
        }
        copies.sort_by_key(|copy| std::cmp::Reverse(copy.record.checked));
        self.slot.publish(era, |published| *published = copies);
        self.note_expiry();
        for waiter in self.loading.take().unwrap_or_default() {
            self.dispatch(waiter, context);
        }
    }
}

impl Actor for Replica {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        if !self.server.pool.holds(self.slot.key) {
            return;
        }
        self.loading = Some(Vec::new());
        let (pool, slot, era, replica) = (
            Arc::clone(&self.server.pool),
            Arc::clone(&self.slot),
            self.slot.era(),
            context.address(),
        );
        self.server.mesh.spawn(async move {
            let copies = blocking(move || Ok(pool.load(&slot)))
                .await
                .unwrap_or_default();
            replica.do_send(Event::Loaded { era, copies });
        });
    }
}

impl Handler<Event> for Replica {
    type Result = ();

    fn handle(&mut self, event: Event, context: &mut Context<Self>) {
        match event {
            Event::Wanted(
                Want {
                    request,
                    reply,
                    admission,
                },
                hold,
            ) => {
                let waiter = Waiter {
                    request,
                    reply,
                    why: Forward::UriMiss,
                    waits: 0,
                    _holds: (hold, admission),
                };
                match &mut self.loading {
                    Some(waiting) => waiting.push(waiter),
                    None => self.dispatch(waiter, context),
                }
            }
            Event::Loaded { era, copies } => self.loaded(era, copies, context),
            Event::Landed { flight, result } => {
                let landed = self.private.remove(&flight).or_else(|| {
                    let index = self
                        .shared
                        .iter()
                        .position(|other| other.number == flight)?;
                    Some(self.shared.swap_remove(index))
                });
                if let Some(flight) = landed {
                    self.land(flight, result, context);
                }
            }
            Event::Filled {
                flow,
                era,
                stored,
                replaced,
                _hold,
            } => self.filled(&flow, era, stored, replaced),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::Semaphore;

    use super::*;
    use crate::http::{Fields, Method};
    use crate::tests::rig::{BOTH, Rig, on_virtual_clock};

    #[test]
    fn fetches_that_nobody_can_join_stay_out_of_the_list_that_each_request_scans() {
        on_virtual_clock(async {
            let (rig, places) = (Rig::start(BOTH).await, Arc::new(Semaphore::new(500)));
            let slot = Arc::new(Slot::new("/absent".into(), Arc::default()));
            let (mut replica, mut context) =
                (Replica::new(rig.server("s"), slot.clone()), Context::new());
            replica.unshared = true;
            let mut replies = Vec::new();
            while let Ok(admission) = places.clone().try_acquire_owned() {
                let (reply, replied) = oneshot::channel();
                let want = Want {
                    request: Request::new(Method::GET, "/absent", Fields::default()),
                    reply: Some(reply),
                    admission,
                };
                replica.handle(Event::Wanted(want, slot.hold()), &mut context);
                replies.push(replied);
            }
            assert_eq!((replica.shared.len(), replica.private.len()), (0, 500));
            assert!(replica.is_fetching());
            let _address = context.run(replica);
            for replied in replies {
                assert_eq!(replied.await.unwrap().unwrap().status, 404);
            }
            assert!(!slot.is_busy());
        });
    }
}
