//! Picks among origins: the nearest that has not just failed, and among equally near ones by weight.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use worldtree_mesh::{Backoff, Time};
use worldtree_topology::Distance;
use worldtree_topology::DomainId;

use crate::admin::OriginStats;

/// How long one that refused a connection is used only if no other is left.
const PASSED_OVER: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(10));
/// How long a failure is a listed problem if no later request shows how things stand.
const FAILURE_LISTED: Duration = Duration::from_secs(300);
/// Addresses of which something is remembered, besides the present ones. Others' requests are relayed to them.
const MAX_OTHERS: usize = 1024;

#[derive(PartialEq, Eq)]
pub(super) struct Candidate {
    pub address: Arc<str>,
    /// Of a service's instance.
    pub leaf: Option<DomainId>,
    pub weight: u32,
    pub distance: Distance,
}

#[derive(Default)]
struct Health {
    stats: OriginStats,
    /// The failures in a row to connect, the time of the last, and until when it is passed over for them.
    refusals: u32,
    refused: Time,
    until: Time,
    /// The last request from this host, if that failed.
    failure: Option<(Time, String)>,
}

#[derive(Default)]
pub(super) struct Balancer {
    /// `None` until the first list is there.
    candidates: watch::Sender<Option<Arc<[Candidate]>>>,
    health: Mutex<BTreeMap<Arc<str>, Health>>,
}

impl Balancer {
    pub fn replace(&self, candidates: Arc<[Candidate]>) {
        let old = self.candidates.send_replace(Some(Arc::clone(&candidates)));
        for gone in old.iter().flat_map(|old| old.iter()) {
            if candidates.iter().all(|new| new.address != gone.address) {
                self.health.lock().remove(&gone.address);
            }
        }
    }

    pub async fn candidates(&self, patience: Duration) -> Arc<[Candidate]> {
        if self.candidates.borrow().is_none() {
            let mut lists = self.candidates.subscribe();
            drop(tokio::time::timeout(patience, lists.wait_for(Option::is_some)).await);
        }
        self.candidates.borrow().clone().unwrap_or_default()
    }

    pub fn is_known_empty(&self) -> bool {
        (self.candidates.borrow().as_ref()).is_some_and(|all| all.is_empty())
    }

    /// The best that has not been `tried`. `dice` is a random number.
    pub fn pick<'a>(
        &self,
        all: &'a [Candidate],
        tried: &[Arc<str>],
        now: Time,
        dice: u64,
    ) -> Option<&'a Candidate> {
        let mut health = self.health.lock();
        let rank = |one: &Candidate| {
            let is_passed_over = health.get(&one.address).is_some_and(|it| now < it.until);
            (is_passed_over, one.distance, one.weight == 0)
        };
        let left = all.iter().filter(|one| !tried.contains(&one.address));
        let best = left.clone().map(rank).min()?;
        let mut equals = left.filter(|one| rank(one) == best);
        let weight = |one: &Candidate| u64::from(one.weight.max(1));
        let mut roll = dice % equals.clone().map(weight).sum::<u64>();
        let picked = equals.find(|one| {
            roll.checked_sub(weight(one))
                .map(|rest| roll = rest)
                .is_none()
        })?;
        // One request finds out whether it is back. If it is silent, all others would wait too.
        if let Some(health) = health.get_mut(&picked.address).filter(|it| it.refusals > 0) {
            health.until = now + PASSED_OVER.pause_after(health.refusals);
        }
        Some(picked)
    }

    fn with<T>(&self, address: &str, change: impl FnOnce(&mut Health) -> T) -> T {
        let mut all = self.health.lock();
        if let Some(health) = all.get_mut(address) {
            return change(health);
        }
        if all.len() >= MAX_OTHERS {
            all.pop_first();
        }
        change(all.entry(address.into()).or_default())
    }

    pub fn pass_over(&self, address: &str, now: Time) {
        self.with(address, |health| {
            // Requests that fail together count as one.
            let is_news =
                health.refusals == 0 || now.since(health.refused) >= PASSED_OVER.pause_after(1);
            (health.refusals, health.refused) = (health.refusals + u32::from(is_news), now);
            health.until = now + PASSED_OVER.pause_after(health.refusals);
        });
    }

    pub fn note_success(&self, address: &str) {
        self.with(address, |health| {
            (health.refusals, health.until) = (0, Time::ZERO)
        });
    }

    pub fn count_response(&self, address: &str, waited: Duration) {
        self.with(address, |health| {
            health.stats.requests += 1;
            health.stats.latency.add(waited);
            health.failure = None;
        });
    }

    /// True if it is news.
    pub fn count_failure(&self, address: &str, cause: &str, now: Time) -> bool {
        self.with(address, |health| {
            health.stats.requests += 1;
            health.stats.failures += 1;
            (health.failure.replace((now, cause.to_owned()))).is_none_or(|(_, last)| last != cause)
        })
    }

    /// The origins whose last request failed, each with the cause.
    pub fn failing(&self, now: Time) -> Vec<(Arc<str>, String)> {
        let failing = |(address, health): (&Arc<str>, &Health)| {
            let (at, cause) = health.failure.as_ref()?;
            (now.since(*at) < FAILURE_LISTED).then(|| (Arc::clone(address), cause.clone()))
        };
        self.health.lock().iter().filter_map(failing).collect()
    }

    pub fn stats(&self) -> Vec<OriginStats> {
        let all = self.health.lock();
        let asked = all.iter().filter(|(_, health)| health.stats.requests > 0);
        let named = |(address, health): (&Arc<str>, &Health)| OriginStats {
            address: address.to_string(),
            ..health.stats.clone()
        };
        asked.map(named).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equally_near_ones_share_by_weight_and_one_without_weight_is_the_last_resort() {
        let candidate = |(address, weight): (&str, u32)| Candidate {
            address: address.into(),
            leaf: None,
            weight,
            distance: Distance::default(),
        };
        let (all, balancer) = (
            [("a", 3), ("b", 0), ("c", 1)].map(candidate),
            Balancer::default(),
        );
        let picks = |now| {
            let pick = |dice| &*balancer.pick(&all, &[], now, dice).unwrap().address;
            String::from_iter((0..4).map(pick))
        };
        assert_eq!(picks(Time::ZERO), "aaac");
        balancer.pass_over("a", Time::ZERO);
        assert_eq!(picks(Time::ZERO), "cccc");
        balancer.pass_over("c", Time::ZERO);
        assert_eq!(picks(Time::ZERO), "bbbb");
        // Each gets one request to show that it is back.
        assert_eq!(picks(Time::ZERO + Duration::from_secs(2)), "acbb");
    }
}
