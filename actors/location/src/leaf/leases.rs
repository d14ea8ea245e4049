//! The deadlines of a leaf's addresses or checks, on the monotonic clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use worldtree_mesh::Time;

/// The most that a restart, pause or election adds to a lease.
const MAX_GRACE: Duration = Duration::from_secs(60);
/// While a deadline is near, the clock is read this often, so that a pause shows.
const WATCH_EVERY: Duration = Duration::from_millis(500);
/// Waking this late means that the process stood still, and could take no renewals.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub(super) struct Lease {
    pub ttl: Duration,
    pub deadline: Time,
}

#[derive(Debug)]
pub(super) struct Leases<K> {
    by_key: BTreeMap<K, Lease>,
    by_deadline: BTreeSet<(Time, K)>,
    /// When [`Self::advance`] was last called.
    now: Time,
}

impl<K: Ord + Clone> Leases<K> {
    pub fn new(now: Time) -> Self {
        Self {
            by_key: BTreeMap::new(),
            by_deadline: BTreeSet::new(),
            now,
        }
    }

    pub fn get(&self, key: &K) -> Option<Lease> {
        self.by_key.get(key).copied()
    }

    pub fn set(&mut self, key: &K, lease: Option<Lease>) {
        let old = match lease {
            Some(lease) => self.by_key.insert(key.clone(), lease),
            None => self.by_key.remove(key),
        };
        if let Some(old) = old {
            self.by_deadline.remove(&(old.deadline, key.clone()));
        }
        self.by_deadline
            .extend(lease.map(|lease| (lease.deadline, key.clone())));
    }

    /// Moves on to `now`, and makes up for a pause if there was one.
    pub fn advance(&mut self, now: Time) {
        if self.wake_at().max(self.now) + PAUSE < now {
            self.extend_all(now);
        }
        self.now = now;
    }

    /// Gives every client one more chance to renew, after a time in which none could.
    pub fn extend_all(&mut self, now: Time) {
        for lease in self.by_key.values_mut() {
            lease.deadline = lease.deadline.max(now) + lease.ttl.min(MAX_GRACE);
        }
        self.by_deadline = self
            .by_key
            .iter()
            .map(|(key, lease)| (lease.deadline, key.clone()))
            .collect();
        self.now = now;
    }

    pub fn first_expired(&self) -> Option<K> {
        self.by_deadline
            .first()
            .filter(|(deadline, _)| *deadline <= self.now)
            .map(|(_, key)| key.clone())
    }

    /// When [`Self::advance`] must next be called.
    pub fn wake_at(&self) -> Time {
        let Some(&(first, _)) = self.by_deadline.first() else {
            return Time::NEVER;
        };
        // A pause that ends further than this from any deadline leaves enough time to renew.
        first.min((first - MAX_GRACE).max(self.now + WATCH_EVERY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: f64) -> Time {
        Time::ZERO + Duration::from_secs_f64(seconds)
    }

    fn leased(ttl: f64) -> Leases<()> {
        let mut leases = Leases::new(Time::ZERO);
        leases.set(
            &(),
            Some(Lease {
                ttl: Duration::from_secs_f64(ttl),
                deadline: at(ttl),
            }),
        );
        leases
    }

    fn run_to_expiry(leases: &mut Leases<()>) -> Time {
        while leases.first_expired().is_none() {
            leases.advance(leases.wake_at());
        }
        leases.now
    }

    #[test]
    fn an_undisturbed_lease_ends_at_its_deadline() {
        assert_eq!(run_to_expiry(&mut leased(5.0)), at(5.0));
        assert_eq!(run_to_expiry(&mut leased(86_400.0)), at(86_400.0));
    }

    #[test]
    fn a_pause_adds_the_ttl_or_a_minute_once() {
        for (ttl, resumed, ends) in [(5.0, 15.0, 20.0), (5.0, 4.0, 10.0), (600.0, 700.0, 760.0)] {
            let mut leases = leased(ttl);
            leases.advance(at(resumed));
            assert_eq!(run_to_expiry(&mut leases), at(ends));
        }
    }
}
