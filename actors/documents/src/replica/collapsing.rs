//! Turns the requests that need the source into as few fetches as may be shared.
//!
//! A follower never gets the leader's response. When that has come, the follower starts again, and finds a copy only
//! if one was published that may answer it. So waiting can cost time, but never shows anyone another's page.

use std::sync::Arc;
use std::time::Duration;

use worldtree_caching::Directives;
use worldtree_mesh::Time;

use super::{Effect, Step};
use crate::copy::{Fetched, Incoming, Obtained, StoredCopy, Unopened};
use crate::message::{Failure, Request};
use crate::outcome::{Forward, Outcome};

/// How many fetches of others a request waits for before it gets one of its own.
const MAX_WAITS: u8 = 2;
/// A fetch that has had no answer for this long may never get one, so later requests begin another.
const MAX_SHARED_AGE: Duration = Duration::from_secs(5);
/// A slow first answer for a new URL may be a page that is hard to make, or a long poll. Waiting spares the origin
/// in the one case, and doubles each client's wait in the other. So after this time the followers leave in waves.
const FIRST_WAVE: Duration = Duration::from_millis(500);
const BETWEEN_WAVES: Duration = Duration::from_millis(250);
/// The followers that leave in the first wave. Each further one takes twice as many.
const FIRST_WAVE_SIZE: usize = 8;

/// Whether the last response could answer other requests too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    Unknown,
    Shared,
    /// Waiting for the next would only add delay.
    Unshared,
}

pub(super) struct Waiter<C> {
    pub request: Request,
    client: Option<C>,
    /// Why it had to wait, and for how many fetches it has.
    pub why: Forward,
    waits: u8,
}

impl<C> Waiter<C> {
    pub fn new(request: Request, client: Option<C>) -> Self {
        Self {
            request,
            client,
            why: Forward::UriMiss,
            waits: 0,
        }
    }
}

pub(super) struct PendingFetch<C> {
    number: u64,
    began: Time,
    pub era: u64,
    pub leader: Waiter<C>,
    /// The copy that is being validated.
    pub held: Option<Arc<StoredCopy>>,
    followers: Vec<Waiter<C>>,
    /// When the next followers leave, if any wait in doubt.
    next_wave: Option<Time>,
    wave_size: usize,
}

impl<C> Step<'_, C> {
    fn answer(&mut self, waiter: Waiter<C>, result: Result<Obtained<Unopened>, Failure>) {
        if let Some(client) = waiter.client {
            self.effects.push(Effect::Answer(client, result));
        }
    }

    fn sharing(&self) -> Sharing {
        let rules = self.situation.judge.rules;
        match self.replica.sharing {
            Sharing::Unknown if rules.vouches_for(&self.replica.document) => Sharing::Shared,
            sharing => sharing,
        }
    }

    /// Answers a request from a copy, or has it wait for a fetch, or begins one.
    pub(super) fn dispatch(&mut self, mut waiter: Waiter<C>) {
        let (held, why) = match self.situation.judge.answer(self.copies, &waiter.request) {
            Ok(obtained) => return self.answer_from_copy(waiter, obtained),
            Err(missed) => missed,
        };
        let request = &waiter.request;
        if !self.situation.is_local && Directives::of_request(&request.fields).only_if_cached {
            return self.answer(waiter, Err(Failure::NotCached));
        }
        let sharing = self.sharing();
        let shares = waiter.waits < MAX_WAITS
            && why != Forward::Request
            && !request.credentials().authorization
            && match sharing {
                Sharing::Unknown => !request.has_waited,
                known => known == Sharing::Shared,
            };
        let (era, now) = (self.copies.era, self.situation.now);
        let pattern = self.copies.all.first().map(|copy| &copy.record.selector);
        let alike = |fetch: &&mut PendingFetch<C>| {
            let (one, other) = (fetch.leader.request.key(), request.key());
            fetch.era == era
                && now.since(fetch.began) < MAX_SHARED_AGE
                && (one.https, one.host) == (other.https, other.host)
                && pattern.is_none_or(|selector| selector.groups(one.fields, other.fields))
        };
        let under_way = self.replica.shared.iter_mut().find(alike);
        waiter.why = why;
        match under_way {
            Some(_) if waiter.client.is_none() => {}
            Some(fetch) if shares => {
                fetch.followers.push(waiter);
                if sharing == Sharing::Unknown && fetch.next_wave.is_none() {
                    let due = (fetch.began + FIRST_WAVE).max(now + BETWEEN_WAVES);
                    fetch.next_wave = Some(due);
                    self.effects.push(Effect::WakeAt(due));
                }
            }
            _ => self.fetch(waiter, held, shares),
        }
    }

    fn answer_from_copy(&mut self, waiter: Waiter<C>, mut obtained: Obtained<Unopened>) {
        if obtained.outcome.wants_revalidation() {
            self.dispatch(Waiter::new(waiter.request.in_background(), None));
        }
        if waiter.waits > 0 && obtained.outcome == Outcome::Hit {
            obtained.outcome = Outcome::Forwarded {
                why: waiter.why,
                confirmed: false,
                stored: false,
                collapsed: true,
                unstored: None,
            };
        }
        self.answer(waiter, Ok(obtained));
    }

    fn fetch(&mut self, leader: Waiter<C>, held: Option<Arc<StoredCopy>>, is_shared: bool) {
        self.replica.fetches += 1;
        let (number, mut request) = (self.replica.fetches, leader.request.unconditional());
        // A document that was kept in one piece is fetched in one piece.
        if (held.as_ref()).is_some_and(|held| held.record.sliced.is_none()) {
            request = request.without_range();
        }
        self.effects
            .push(Effect::Fetch(number, request, held.clone()));
        let is_shared = is_shared || leader.client.is_none();
        let fetch = PendingFetch {
            number,
            began: self.situation.now,
            era: self.copies.era,
            leader,
            held,
            followers: Vec::new(),
            next_wave: None,
            wave_size: FIRST_WAVE_SIZE,
        };
        match is_shared {
            true => self.replica.shared.push(fetch),
            false => drop(self.replica.private.insert(number, fetch)),
        }
    }

    /// Gives the next wave of followers fetches of their own.
    pub(super) fn release_waiters(&mut self) {
        let (now, mut released) = (self.situation.now, Vec::new());
        let is_due = |fetch: &&mut PendingFetch<C>| fetch.next_wave.is_some_and(|due| due <= now);
        for fetch in self.replica.shared.iter_mut().filter(is_due) {
            let count = fetch.wave_size.min(fetch.followers.len());
            released.extend(fetch.followers.drain(..count));
            fetch.wave_size = fetch.wave_size.saturating_mul(2);
            fetch.next_wave = (!fetch.followers.is_empty()).then(|| now + BETWEEN_WAVES);
            self.effects.extend(fetch.next_wave.map(Effect::WakeAt));
        }
        for mut waiter in released {
            waiter.request.has_waited = true;
            self.dispatch(waiter);
        }
    }

    pub(super) fn fetched(&mut self, number: u64, result: Result<Fetched, Failure>) {
        let (shared, judge) = (&mut self.replica.shared, self.situation.judge);
        let Some(mut fetch) = self.replica.private.remove(&number).or_else(|| {
            let index = shared.iter().position(|fetch| fetch.number == number)?;
            Some(shared.swap_remove(index))
        }) else {
            return;
        };
        let followers = std::mem::take(&mut fetch.followers);
        let fetched = match result {
            Ok(fetched) => fetched,
            Err(failure) => {
                for waiter in followers.into_iter().chain([fetch.leader]) {
                    let stale = judge.stale_instead(self.copies, &waiter.request, Some(failure));
                    self.answer(waiter, stale.ok_or(failure));
                }
                return;
            }
        };
        let is_gone = |held: &Arc<StoredCopy>| !held.content.is_readable();
        if matches!(fetched.body, Incoming::Same) && fetch.held.as_ref().is_some_and(is_gone) {
            // The confirmed body was only passing through, and its start went by in the meantime.
            let waiters = [fetch.leader].into_iter().chain(followers);
            return waiters.for_each(|waiter| self.dispatch(waiter));
        }
        let stale = matches!(fetched.status, 500 | 502..=504)
            .then(|| judge.stale_instead(self.copies, &fetch.leader.request, None))
            .flatten();
        let answer = match stale {
            Some(stale) => {
                self.replica.sharing = Sharing::Unshared;
                Ok(stale)
            }
            None => self.take_in(&fetch, fetched),
        };
        self.answer(fetch.leader, answer);
        for mut follower in followers {
            follower.waits += 1;
            self.dispatch(follower);
        }
    }
}
