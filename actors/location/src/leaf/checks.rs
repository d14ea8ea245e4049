//! The addresses of a leaf that have instances: finding them by id, and timing their checks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use worldtree_mesh::Time;

use super::Key;
use super::leases::{Lease, Leases};
use super::standing::Standing;
use crate::instance::{Check, Health, Probe, Test};

/// Probes under way for one partition, each with a connection. The rest wait their turn.
const MAX_PROBES: usize = 256;
const RETRY_WHEN_FULL: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CheckKey {
    pub(super) address: Key,
    pub(super) instance: String,
    pub(super) check: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// For the next probe, or the end of a heartbeat.
    Test,
    Removal,
}

/// What has fallen due.
pub(super) enum Due {
    Probe(Errand),
    Silent(CheckKey),
    Doomed(CheckKey),
}

/// A probe for the shell to run.
#[derive(Debug, Clone)]
pub(crate) struct Errand {
    pub(super) key: CheckKey,
    number: u64,
    pub probe: Probe,
}

#[derive(Debug)]
pub(super) struct Checks {
    standings: BTreeMap<Key, Standing>,
    by_instance: BTreeMap<String, BTreeSet<Key>>,
    by_check: BTreeMap<String, BTreeSet<Key>>,
    timers: Leases<(Timer, CheckKey)>,
    running: BTreeMap<CheckKey, u64>,
    errands: u64,
}

impl Checks {
    pub fn new(now: Time) -> Self {
        Self {
            standings: BTreeMap::new(),
            by_instance: BTreeMap::new(),
            by_check: BTreeMap::new(),
            timers: Leases::new(now),
            running: BTreeMap::new(),
            errands: 0,
        }
    }

    pub fn standing(&self, key: &Key) -> Option<&Standing> {
        self.standings.get(key)
    }

    /// Whether any instance has an id.
    pub fn has_named(&self) -> bool {
        !self.by_instance.is_empty()
    }

    pub fn with_instance(&self, id: &str) -> BTreeSet<Key> {
        self.by_instance.get(id).cloned().unwrap_or_default()
    }

    pub fn with_instance_prefix(&self, prefix: &str) -> BTreeSet<Key> {
        let named = self
            .by_instance
            .range(prefix.to_owned()..)
            .take_while(|(id, _)| id.starts_with(prefix));
        named.flat_map(|(_, keys)| keys).cloned().collect()
    }

    pub fn with_check(&self, id: &str) -> BTreeSet<Key> {
        self.by_check.get(id).cloned().unwrap_or_default()
    }

    /// Replaces an address's standing. The timers of checks that stay the same keep running.
    pub fn set(&mut self, key: &Key, new: Standing, now: Time) {
        let old = self.standings.remove(key).unwrap_or_default();
        for instance in &old.instances {
            unlist(&mut self.by_instance, &instance.id, key);
            instance
                .checks
                .iter()
                .for_each(|check| unlist(&mut self.by_check, &check.id, key));
        }
        for (check_key, check) in checks_of(key, &old) {
            if new
                .check(&check_key.instance, &check.id)
                .is_none_or(|kept| kept.test != check.test)
            {
                self.running.remove(&check_key);
                self.timers.set(&(Timer::Test, check_key.clone()), None);
                self.timers.set(&(Timer::Removal, check_key), None);
            }
        }
        for instance in new
            .instances
            .iter()
            .filter(|instance| !instance.id.is_empty())
        {
            self.by_instance
                .entry(instance.id.clone())
                .or_default()
                .insert(key.clone());
            for check in &instance.checks {
                self.by_check
                    .entry(check.id.clone())
                    .or_default()
                    .insert(key.clone());
            }
        }
        checks_of(key, &new).for_each(|(check_key, check)| self.arm(check_key, check, now));
        if !new.instances.is_empty() {
            self.standings.insert(key.clone(), new);
        }
    }

    /// Starts the timers that the check should have and lacks, and stops those that it should not.
    fn arm(&mut self, key: CheckKey, check: &Check, now: Time) {
        let critical = check.health == Health::Critical;
        let test = match &check.test {
            Test::Heartbeat(ttl) => (!critical).then(|| Lease {
                ttl: *ttl,
                deadline: now + *ttl,
            }),
            // A pause puts off no probe.
            Test::Probe(_) => (!self.running.contains_key(&key)).then_some(Lease {
                ttl: Duration::ZERO,
                deadline: now,
            }),
        };
        let removal = check.remove_after.filter(|_| critical).map(|ttl| Lease {
            ttl,
            deadline: now + ttl,
        });
        for (timer, wanted) in [
            ((Timer::Test, key.clone()), test),
            ((Timer::Removal, key), removal),
        ] {
            if self.timers.get(&timer).map(|lease| lease.ttl) != wanted.map(|lease| lease.ttl) {
                self.timers.set(&timer, wanted);
            }
        }
    }

    /// Stops a heartbeat's timer, so that the next [`Self::set`] starts it afresh.
    pub fn beat(&mut self, key: CheckKey) {
        self.timers.set(&(Timer::Test, key), None);
    }

    /// Ends an errand. Returns false if its check has been changed or removed meanwhile.
    pub fn finish(&mut self, errand: &Errand, now: Time) -> bool {
        let is_current = self.running.get(&errand.key) == Some(&errand.number);
        if is_current {
            self.running.remove(&errand.key);
            self.probe_at(errand.key.clone(), now + errand.probe.interval);
        }
        is_current
    }

    fn probe_at(&mut self, key: CheckKey, deadline: Time) {
        self.timers.set(
            &(Timer::Test, key),
            Some(Lease {
                ttl: Duration::ZERO,
                deadline,
            }),
        );
    }

    pub fn advance(&mut self, now: Time) {
        self.timers.advance(now);
    }

    pub fn next_due(&mut self, now: Time) -> Option<Due> {
        loop {
            let fired = self.timers.first_expired()?;
            self.timers.set(&fired, None);
            let (timer, key) = fired;
            let check = self
                .standings
                .get(&key.address)
                .and_then(|all| all.check(&key.instance, &key.check));
            match (timer, check.map(|check| check.test.clone())) {
                (_, None) => {}
                (Timer::Removal, _) => return Some(Due::Doomed(key)),
                (Timer::Test, Some(Test::Heartbeat(_))) => return Some(Due::Silent(key)),
                (Timer::Test, _) if self.running.len() >= MAX_PROBES => {
                    self.probe_at(key, now + RETRY_WHEN_FULL)
                }
                (Timer::Test, Some(Test::Probe(probe))) => {
                    self.errands += 1;
                    self.running.insert(key.clone(), self.errands);
                    return Some(Due::Probe(Errand {
                        key,
                        number: self.errands,
                        probe,
                    }));
                }
            }
        }
    }

    pub fn wake_at(&self) -> Time {
        self.timers.wake_at()
    }
}

fn checks_of<'a>(
    key: &'a Key,
    standing: &'a Standing,
) -> impl Iterator<Item = (CheckKey, &'a Check)> {
    standing.instances.iter().flat_map(move |instance| {
        let key_of = move |check: &Check| CheckKey {
            address: key.clone(),
            instance: instance.id.clone(),
            check: check.id.clone(),
        };
        instance
            .checks
            .iter()
            .map(move |check| (key_of(check), check))
    })
}

fn unlist(index: &mut BTreeMap<String, BTreeSet<Key>>, id: &str, key: &Key) {
    if index
        .get_mut(id)
        .is_some_and(|keys| keys.remove(key) && keys.is_empty())
    {
        index.remove(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::instance::{Instance, Target};

    #[test]
    fn the_257th_probe_waits_until_another_has_finished() {
        let hour = Duration::from_secs(3600);
        let probe = Probe {
            target: Target::Http(String::new()),
            interval: hour,
            timeout: hour,
        };
        let standing = Standing {
            left: false,
            instances: vec![Instance::probed(probe)],
        };
        let mut checks = Checks::new(Time::ZERO);
        for number in 0..257 {
            let key = ("a".parse().unwrap(), number.to_string().parse().unwrap());
            checks.set(&key, standing.clone(), Time::ZERO);
        }
        let begin = |checks: &mut Checks, now| {
            checks.advance(now);
            Vec::from_iter(std::iter::from_fn(|| match checks.next_due(now)? {
                Due::Probe(errand) => Some(errand),
                _ => None,
            }))
        };
        let (first, later) = (begin(&mut checks, Time::ZERO), Time::ZERO + RETRY_WHEN_FULL);
        assert_eq!((first.len(), begin(&mut checks, later).len()), (256, 0));
        assert!(checks.finish(&first[0], later));
        assert_eq!(begin(&mut checks, later + RETRY_WHEN_FULL).len(), 1);
    }
}
