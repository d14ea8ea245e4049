//! The addresses of a leaf that have instances: finding them by id, and timing their checks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use worldtree_mesh::Time;

use super::Key;
use super::eligibility::Eligibility;
use super::leases::{Lease, Leases};
use super::turns::{ProbeClass, Turns};
use crate::instance::{Check, Health, Test};
use crate::probe::Probe;

/// A try that takes this long, or its whole timeout, sends the next one to the slow class.
const SLOW: Duration = Duration::from_secs(1);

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
    Probe(ProbeJob),
    Silent(CheckKey),
    Doomed(CheckKey),
}

/// A probe for the shell to run.
#[derive(Debug, Clone)]
pub(crate) struct ProbeJob {
    pub(super) key: CheckKey,
    turn: u64,
    began: Time,
    pub probe: Probe,
}

impl ProbeJob {
    pub fn address(&self) -> &Key {
        &self.key.address
    }
}

#[derive(Debug)]
pub(super) struct Checks {
    eligibilities: BTreeMap<Key, Eligibility>,
    by_instance: BTreeMap<String, BTreeSet<Key>>,
    by_check: BTreeMap<String, BTreeSet<Key>>,
    timers: Leases<(Timer, CheckKey)>,
    turns: Turns,
    /// The checks whose last try was [`SLOW`].
    slow: BTreeSet<CheckKey>,
}

impl Checks {
    pub fn new(now: Time) -> Self {
        Self {
            eligibilities: BTreeMap::new(),
            by_instance: BTreeMap::new(),
            by_check: BTreeMap::new(),
            timers: Leases::new(now),
            turns: Turns::default(),
            slow: BTreeSet::new(),
        }
    }

    pub fn eligibility(&self, key: &Key) -> Option<&Eligibility> {
        self.eligibilities.get(key)
    }

    /// The addresses that have an instance.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.eligibilities.keys()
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

    /// Replaces an address's eligibility. The timers of checks that stay the same keep running.
    pub fn set(&mut self, key: &Key, new: Eligibility, now: Time) {
        let old = self.eligibilities.remove(key).unwrap_or_default();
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
                self.turns.leave(&check_key);
                self.slow.remove(&check_key);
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
            self.eligibilities.insert(key.clone(), new);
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
            Test::Elsewhere(_) => None,
            // A pause puts off no probe.
            Test::Probe(_) => self.turns.of(&key).is_none().then_some(Lease {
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

    /// Ends a job. Returns false if its check has been changed or removed meanwhile.
    pub fn finish(&mut self, job: &ProbeJob, now: Time) -> bool {
        let ProbeJob { key, probe, .. } = job;
        if self.turns.of(key) != Some(job.turn) {
            return false;
        }
        self.turns.leave(key);
        if now.since(job.began) >= probe.timeout.min(SLOW) {
            self.slow.insert(key.clone());
        } else {
            self.slow.remove(key);
        }
        let next = Lease {
            ttl: Duration::ZERO,
            deadline: now + probe.interval,
        };
        self.timers.set(&(Timer::Test, key.clone()), Some(next));
        true
    }

    pub fn advance(&mut self, now: Time) {
        self.timers.advance(now);
    }

    pub fn next_due(&mut self, now: Time) -> Option<Due> {
        while let Some(fired) = self.timers.first_expired() {
            self.timers.set(&fired, None);
            let (timer, key) = fired;
            let Some(check) = self.check(&key) else {
                continue;
            };
            let class = match (timer, &check.test) {
                (Timer::Removal, _) => return Some(Due::Doomed(key)),
                (_, Test::Heartbeat(_)) => return Some(Due::Silent(key)),
                _ if check.is_untried() => ProbeClass::First,
                _ if self.slow.contains(&key) => ProbeClass::Slow,
                _ => ProbeClass::Prompt,
            };
            self.turns.join(key, class, now);
        }
        let (turn, key) = self.turns.start()?;
        let Test::Probe(probe) = self.check(&key)?.test.clone() else {
            return None;
        };
        Some(Due::Probe(ProbeJob {
            key,
            turn,
            began: now,
            probe,
        }))
    }

    pub fn wake_at(&self) -> Time {
        match self.turns.can_start() {
            true => Time::ZERO,
            false => self.timers.wake_at(),
        }
    }

    pub fn waiting_since(&self) -> Option<Time> {
        self.turns.waiting_since()
    }

    fn check(&self, key: &CheckKey) -> Option<&Check> {
        let eligibility = self.eligibilities.get(&key.address)?;
        eligibility.check(&key.instance, &key.check)
    }
}

fn checks_of<'a>(
    key: &'a Key,
    eligibility: &'a Eligibility,
) -> impl Iterator<Item = (CheckKey, &'a Check)> {
    eligibility.instances.iter().flat_map(move |instance| {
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
    use crate::instance::Instance;
    use crate::probe::Target;

    const TIMEOUT: Duration = Duration::from_secs(5);
    const INTERVAL: Duration = Duration::from_secs(10);

    /// Runs checks as the shell would. Those that `hangs` picks take their whole timeout.
    struct Bench {
        checks: Checks,
        now: Time,
        hangs: fn(usize) -> bool,
        under_way: BTreeMap<(Time, u64), ProbeJob>,
        most_under_way: usize,
        /// For each check, when its tries began.
        tries: Vec<Vec<Time>>,
    }

    fn key(number: usize) -> Key {
        (
            "a".parse().unwrap(),
            format!("{number:05}").parse().unwrap(),
        )
    }

    impl Bench {
        fn new(count: usize, hangs: fn(usize) -> bool) -> Self {
            let mut bench = Self {
                checks: Checks::new(Time::ZERO),
                now: Time::ZERO,
                hangs,
                under_way: BTreeMap::new(),
                most_under_way: 0,
                tries: Vec::new(),
            };
            (0..count).for_each(|_| bench.add());
            bench
        }

        fn add(&mut self) {
            let probe = Probe {
                target: Target::Http(String::new()),
                interval: INTERVAL,
                timeout: TIMEOUT,
                options: Box::default(),
            };
            let instances = Vec::from_iter(Instance::of_insert(Some(&probe), None));
            let eligibility = Eligibility {
                left: false,
                instances,
            };
            self.checks
                .set(&key(self.tries.len()), eligibility, self.now);
            self.tries.push(Vec::new());
        }

        fn run_for(&mut self, time: Duration) {
            let end = self.now + time;
            while self.now < end {
                self.checks.advance(self.now);
                while let Some(Due::Probe(job)) = self.checks.next_due(self.now) {
                    let number: usize = job.key.address.1.as_str().parse().unwrap();
                    self.tries[number].push(self.now);
                    let takes = match (self.hangs)(number) {
                        true => TIMEOUT,
                        false => Duration::from_millis(10),
                    };
                    self.under_way.insert((self.now + takes, job.turn), job);
                }
                self.most_under_way = self.most_under_way.max(self.under_way.len());
                let ends = self.under_way.keys().next().map_or(end, |(at, _)| *at);
                self.now = self.checks.wake_at().min(ends).min(end);
                let now = self.now;
                for (_, job) in self.under_way.extract_if(..=(now, u64::MAX), |_, _| true) {
                    if self.checks.finish(&job, now) {
                        let eligibility = self.checks.eligibilities.get_mut(&job.key.address);
                        eligibility
                            .unwrap()
                            .note("", "", Health::Critical, "tried".into())
                            .unwrap();
                    }
                }
            }
        }
    }

    #[test]
    fn of_5000_checks_with_2000_that_hang_all_run_in_turn_and_the_others_on_time() {
        let patterns: [fn(usize) -> bool; 3] = [|n| n < 2000, |n| n >= 3000, |n| n % 5 < 2];
        for hangs in patterns {
            let mut bench = Bench::new(5000, hangs);
            bench.run_for(Duration::from_secs(180));
            for (number, tries) in bench.tries.iter().enumerate() {
                // 2,000 timeouts of 5 s in 256 places take 40 s.
                let longest = Duration::from_secs(if hangs(number) { 46 } else { 11 });
                assert!(tries[0] <= Time::ZERO + Duration::from_secs(40), "{number}");
                let mut pauses = tries.iter().zip(tries[1..].iter().chain([&bench.now]));
                assert!(
                    pauses.all(|(one, next)| next.since(*one) <= longest),
                    "{number}"
                );
            }
            assert!(bench.most_under_way <= 3 * 256);
            let waited = bench.now.since(bench.checks.waiting_since().unwrap());
            assert!(waited > Duration::from_secs(10), "{waited:?}");

            bench.add();
            let inserted = bench.now;
            bench.run_for(Duration::from_millis(1));
            assert_eq!(
                bench.tries[5000],
                [inserted],
                "a new check waits for none of them"
            );
        }
    }

    #[test]
    fn the_257th_probe_waits_until_another_has_finished_or_gone() {
        let mut bench = Bench::new(258, |_| true);
        let tried = |bench: &Bench| bench.tries.iter().flatten().count();
        bench.run_for(Duration::from_secs(1));
        assert_eq!(
            (tried(&bench), bench.checks.waiting_since()),
            (256, Some(Time::ZERO))
        );
        bench.checks.set(&key(0), Eligibility::default(), bench.now);
        bench.run_for(Duration::from_secs(1));
        assert_eq!(tried(&bench), 257);
        bench.run_for(TIMEOUT);
        assert_eq!((tried(&bench), bench.checks.waiting_since()), (258, None));
    }
}
