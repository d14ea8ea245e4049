//! TS4 and TS5 (section 6.2): how long clients should stay away, and what happens if they do not.
//!
//! All work is booked on one timeline, for as long as the budget takes to pay for it, and a client
//! is told to come back when the timeline is clear. If all do, the load stays within the budget,
//! however many they are.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use foldhash::quality::FixedState;
use hashlink::LruCache;
use parking_lot::Mutex;
use worldtree_mesh::Time;

/// Clocks differ and requests overlap, so coming this early is on time.
const GRACE: Duration = Duration::from_millis(250);
/// Early requests in a row after which a client is refused.
const MAX_STRIKES: u32 = 16;
/// Clients and providers whose TS4 is remembered. The others count as new.
const MAX_REMEMBERED: usize = 100_000;

/// Whoever is held to account: an identity, or else a network address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Client(u64);

impl Client {
    pub fn named(name: impl Hash) -> Self {
        Self(FixedState::default().hash_one(name))
    }
}

pub(crate) struct Throttle {
    pub publications: Mutex<Pacer>,
    pub queries: Mutex<Pacer>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self {
            // The budget is per second; 100 minutes is the longest wait that the paper considers.
            publications: Mutex::new(Pacer::new(
                Duration::from_secs(1),
                Duration::from_secs(6000),
            )),
            // One heavy query is no overload.
            queries: Mutex::new(Pacer::new(Duration::from_secs(10), Duration::from_secs(60))),
        }
    }
}

pub(crate) struct Pacer {
    /// This much may be booked before anyone has to wait.
    burst: Duration,
    max_idle: Duration,
    booked_until: Time,
    /// Many providers may share a client, and each that keeps to its own TS4 is let in.
    providers: LruCache<Client, Time>,
    /// The last TS4 and the strikes.
    clients: LruCache<Client, (Time, u32)>,
}

impl Pacer {
    fn new(burst: Duration, max_idle: Duration) -> Self {
        Self {
            burst,
            max_idle,
            booked_until: Time::ZERO,
            providers: LruCache::new(MAX_REMEMBERED),
            clients: LruCache::new(MAX_REMEMBERED),
        }
    }

    /// Fails with the time to wait if the client has kept coming early.
    pub fn admit(&mut self, client: Client, provider: Client, now: Time) -> Result<(), Duration> {
        let Some((due, strikes)) = self.clients.get_mut(&client) else {
            return Ok(());
        };
        let due = self.providers.peek(&provider).copied().unwrap_or(*due);
        if due <= now + GRACE {
            *strikes = 0;
        } else if *strikes >= MAX_STRIKES {
            return Err(due.since(now));
        } else {
            *strikes += 1;
        }
        Ok(())
    }

    pub fn book(&mut self, cost: Duration, now: Time) {
        self.booked_until =
            (self.booked_until.max(now) + cost).min(now + self.burst + self.max_idle);
    }

    /// How long the provider should now stay away.
    pub fn advise(&mut self, client: Client, provider: Client, now: Time) -> Duration {
        let idle = self.booked_until.since(now + self.burst);
        if !idle.is_zero() {
            let strikes = self
                .clients
                .peek(&client)
                .map_or(0, |&(_, strikes)| strikes);
            self.clients.insert(client, (now + idle, strikes));
            self.providers.insert(provider, now + idle);
        }
        idle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn providers_that_obey_fill_the_budget_and_are_never_refused() {
        // A hundred providers behind one address, each of which costs a tenth of a second.
        let (mut pacer, client) = (Pacer::new(SECOND, SECOND * 6000), Client::named("all"));
        let mut due: Vec<Time> = (0..100).map(|n| Time::ZERO + SECOND * n).collect();
        let mut late_visits = 0;
        while let Some((provider, &now)) = due
            .iter()
            .enumerate()
            .min_by_key(|(_, due)| **due)
            .filter(|(_, due)| **due < Time::ZERO + SECOND * 300)
        {
            assert_eq!(pacer.admit(client, Client::named(provider), now), Ok(()));
            pacer.book(SECOND / 10, now);
            due[provider] = now + pacer.advise(client, Client::named(provider), now);
            late_visits += u32::from(now >= Time::ZERO + SECOND * 200);
        }
        assert_eq!(late_visits, 1000);
    }

    #[test]
    fn a_client_that_keeps_coming_early_is_refused_until_its_time() {
        let (mut pacer, client) = (Pacer::new(SECOND, SECOND * 6000), Client::named("eager"));
        let mut visit = |number: u32, now| {
            pacer.admit(client, Client::named(number), now)?;
            pacer.book(SECOND * 2, now);
            Ok::<_, Duration>(pacer.advise(client, Client::named(number), now))
        };
        for number in 0..=MAX_STRIKES {
            assert_eq!(visit(number, Time::ZERO), Ok(SECOND * (2 * number + 1)));
        }
        let wait = visit(99, Time::ZERO).unwrap_err();
        assert_eq!(wait, SECOND * (2 * MAX_STRIKES + 1));
        assert!(visit(99, Time::ZERO + wait).is_ok());
    }

    #[test]
    fn the_pause_grows_no_further_than_its_limit() {
        let Throttle {
            publications,
            queries,
        } = Throttle::default();
        for (pacer, limit) in [(publications, SECOND * 6000), (queries, SECOND * 60)] {
            let (mut pacer, client) = (pacer.into_inner(), Client::named(0));
            let pauses = [pacer.burst + limit - SECOND, SECOND, SECOND].map(|cost| {
                pacer.book(cost, Time::ZERO);
                pacer.advise(client, client, Time::ZERO)
            });
            assert_eq!(pauses, [limit - SECOND, limit, limit]);
        }
    }

    #[test]
    fn the_least_recent_of_too_many_clients_counts_as_new() {
        let mut pacer = Pacer::new(Duration::ZERO, SECOND);
        pacer.book(SECOND, Time::ZERO);
        let first_is_known = (0..=100_000).map(|number| {
            pacer.advise(Client(number), Client(number), Time::ZERO);
            pacer.clients.peek(&Client(0)).is_some()
        });
        assert_eq!(first_is_known.filter(|known| *known).count(), 100_000);
    }
}
