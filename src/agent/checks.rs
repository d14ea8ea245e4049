//! Runs the machine's checks, ends its TTLs, and removes the services that have failed for too long.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use futures::future::OptionFuture;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;
use worldtree_location::{Health, Probe, Test};
use worldtree_mesh::WallTime;

use super::Shared;
use super::registrations::Registrations;
use crate::catalog::unscoped;
use crate::security::tokens::now as wall;

/// What the schedule knows of one check.
struct Timer {
    test: Test,
    /// Tells a try from one of an earlier check with the same id.
    number: u64,
    /// Of the next try, or of the end of a TTL. Absent while a try is under way.
    due: Option<Instant>,
    critical_since: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Schedule {
    /// By the id of the check.
    timers: BTreeMap<String, Timer>,
    issued: u64,
}

#[derive(Default)]
struct Due {
    tries: Vec<(String, u64, Probe)>,
    has_changed: bool,
    next: Option<Instant>,
}

impl Schedule {
    /// Takes note of a report. Returns whether the file should have it, so that it outlasts a restart.
    pub fn beat(&mut self, own: &mut Registrations, id: &str, ttl: Duration) -> bool {
        if let Some(timer) = self.timers.get_mut(id) {
            timer.due = Some(Instant::now() + ttl);
        }
        let until = own.valid_until.entry(unscoped(id).to_owned()).or_default();
        let is_running_out = until.since(wall()) < ttl / 2;
        if is_running_out {
            *until = wall() + ttl;
        }
        is_running_out
    }

    fn advance(&mut self, own: &mut Registrations, now: Instant, wall: WallTime) -> Due {
        let (mut due, mut old) = (Due::default(), std::mem::take(&mut self.timers));
        let mut stored = std::mem::take(&mut own.valid_until);
        own.definitions.retain(|service, definition| {
            let mut is_doomed = false;
            for check in &mut definition.checks {
                let (kept, until) = (
                    old.remove(&check.id),
                    stored.remove_entry(unscoped(&check.id)),
                );
                let is_known = kept.is_some();
                let mut timer = kept
                    .filter(|timer| timer.test == check.test)
                    .unwrap_or_else(|| {
                        self.issued += 1;
                        let wait = match (&check.test, &until) {
                            (Test::Heartbeat(ttl), Some((_, until))) if !is_known => {
                                until.since(wall).min(*ttl)
                            }
                            (Test::Heartbeat(ttl), _) => *ttl,
                            _ => Duration::ZERO,
                        };
                        Timer {
                            test: check.test.clone(),
                            number: self.issued,
                            due: Some(now + wait),
                            critical_since: None,
                        }
                    });
                own.valid_until.extend(until);
                if timer.due.take_if(|due| *due <= now).is_some() {
                    if let Test::Probe(probe) = &check.test {
                        due.tries
                            .push((check.id.clone(), timer.number, probe.clone()));
                    } else if check.health != Health::Critical {
                        check.note(Health::Critical, "TTL expired".to_owned());
                        due.has_changed = true;
                    }
                }
                timer.critical_since =
                    (check.health == Health::Critical).then(|| timer.critical_since.unwrap_or(now));
                let removal = timer
                    .critical_since
                    .zip(check.remove_after)
                    .map(|(since, after)| since + after);
                let removal = removal.filter(|_| !service.is_empty());
                is_doomed |= removal.is_some_and(|time| time <= now);
                due.next = [due.next, timer.due, removal].into_iter().flatten().min();
                self.timers.insert(check.id.clone(), timer);
            }
            if is_doomed {
                tracing::warn!(service, "removed a service that has failed for too long");
                due.has_changed = true;
            }
            !is_doomed
        });
        due
    }

    /// Returns whether the check's state has changed.
    fn finish(
        &mut self,
        own: &mut Registrations,
        (id, number): (&str, u64),
        (health, output): (Health, String),
    ) -> bool {
        let mut checks = own.definitions.values_mut().flat_map(|it| &mut it.checks);
        let timer = self
            .timers
            .get_mut(id)
            .filter(|timer| timer.number == number);
        let Some((check, timer)) = checks.find(|check| check.id == id).zip(timer) else {
            return false;
        };
        let Test::Probe(probe) = &timer.test else {
            return false;
        };
        timer.due = Some(Instant::now() + probe.interval);
        let before = (check.health, check.is_untried());
        if check.test == timer.test {
            check.judge(health, output);
        }
        before != (check.health, check.is_untried())
    }
}

impl Shared {
    /// Never ends.
    pub(super) async fn run_checks(&self) {
        let (mut tries, mut has_changed) = (FuturesUnordered::new(), false);
        loop {
            let now = Instant::now();
            let due = self
                .schedule
                .lock()
                .advance(&mut self.registrations.lock(), now, wall());
            for (id, number, probe) in due.tries {
                tries.push(async move { (id, number, probe.run(None).await) });
            }
            if std::mem::take(&mut has_changed) || due.has_changed {
                self.note_change();
            }
            if tries.is_empty() {
                self.has_tried_all
                    .send_if_modified(|has| !std::mem::replace(has, true));
            }
            tokio::select! {
                Some((id, number, verdict)) = tries.next() => {
                    has_changed = self.schedule.lock().finish(&mut self.registrations.lock(), (&id, number), verdict);
                }
                () = self.rescheduled.notified() => {}
                Some(()) = OptionFuture::from(due.next.map(tokio::time::sleep_until)) => {}
            }
        }
    }
}
