//! Judges the ways to one host by the probes that they answer. It does no I/O.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use worldtree_topology::HostName;

use super::floor::Floor;
use crate::clock::Time;

/// How often a host is probed.
pub(super) const ROUND: Duration = Duration::from_millis(200);
/// The round trip is the median of this many, so that a handshake or a short stall does not count.
const SAMPLES: usize = 9;
/// What a first probe may take, connecting included, before another way is sought.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
/// How long a link must answer without a gap to get its mail back, so that a flapping one does not.
const STEADY: Duration = Duration::from_secs(1);
/// A link that is silent for this long is given up with all that it carries, as one to a dead host is.
const DEAD: Duration = Duration::from_secs(2);
/// A relay in use for this long is worth an operator's attention.
const LASTING: Duration = Duration::from_secs(2);
/// A host that counts as up for this long without answering by any route is of no use to this one.
/// Gossip mostly finds a dead host sooner.
const UNREACHABLE: Duration = Duration::from_secs(3);
/// Relays tried in a round for the first time, and likewise for the second.
const TRIALS: usize = 2;

/// One way to the host.
#[derive(Default)]
struct Path {
    round_trips: VecDeque<Duration>,
    /// When the first probe left that followed the last answer.
    waiting_since: Option<Time>,
    /// The first answer after the last gap.
    steady_since: Option<Time>,
}

impl Path {
    fn round_trip(&self) -> Option<Duration> {
        let mut sorted = Vec::from_iter(self.round_trips.iter().copied());
        sorted.sort_unstable();
        sorted.get(sorted.len().checked_sub(1)? / 2).copied()
    }

    fn silence(&self, now: Time) -> Duration {
        now.since(self.waiting_since.unwrap_or(now))
    }

    fn is_overdue(&self, now: Time) -> bool {
        // A little under a round, so that the next round finds a lost probe whatever its timer's jitter.
        let patience = self
            .round_trip()
            .map_or(FIRST_PATIENCE, |usual| (2 * usual).max(ROUND * 3 / 4));
        self.silence(now) >= patience
    }

    fn answered(&mut self, sent: Time, now: Time) {
        if self.is_overdue(now) || self.steady_since.is_none() {
            self.steady_since = Some(now);
        }
        self.waiting_since = None;
        if self.round_trips.len() == SAMPLES {
            self.round_trips.pop_front();
        }
        self.round_trips.push_back(now.since(sent));
    }
}

struct Relay {
    host: HostName,
    path: Path,
}

/// What is wrong with the link to a host.
#[derive(Debug, PartialEq)]
pub(super) enum Trouble<'a> {
    Relayed(&'a HostName),
    Unreachable,
}

#[derive(Default)]
pub(super) struct Route {
    direct: Path,
    relay: Option<Relay>,
    /// When the mail left the direct link.
    relayed_since: Time,
    /// The relays that have answered since the path in use fell silent, and when each first did.
    candidates: BTreeMap<HostName, Time>,
    /// Counts trials, so that each relay gets its turn.
    tried: usize,
    /// Whether the direct link was given up in its present silence.
    given_up: bool,
    /// When the host last counted as down. Silence up to then says nothing about the links.
    was_down: Time,
    /// It has been silent for too long while it counted as up, and has not answered since.
    pub is_unreachable: bool,
    pub probed: Option<Time>,
    /// Of the direct link.
    pub floor: Floor,
}

impl Route {
    pub fn relay(&self) -> Option<&HostName> {
        self.relay.as_ref().map(|relay| &relay.host)
    }

    fn in_use(&self) -> &Path {
        self.relay
            .as_ref()
            .map_or(&self.direct, |relay| &relay.path)
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.in_use().round_trip()
    }

    /// The round trip of the direct link, if that works.
    pub fn working_link(&self, now: Time) -> Option<Duration> {
        let works = self.relay.is_none() && !self.direct.is_overdue(now);
        self.direct.round_trip().filter(|_| works)
    }

    /// Notes a probe on the direct link, and says through which of the `relays` others are to go.
    pub fn probe(&mut self, relays: &[&HostName], now: Time) -> Vec<HostName> {
        self.probed = Some(now);
        let mut through = Vec::from_iter(self.relay().cloned());
        if self.in_use().is_overdue(now) {
            self.candidates.retain(|host, _| relays.contains(&host));
            through.extend(self.candidates.keys().take(TRIALS).cloned());
            let turn = relays.iter().cycle().skip(self.tried % relays.len().max(1));
            through.extend(turn.take(TRIALS).map(|host| (*host).clone()));
            self.tried += TRIALS;
            through.sort();
            through.dedup();
        }
        self.direct.waiting_since.get_or_insert(now);
        if let Some(relay) = &mut self.relay {
            relay.path.waiting_since.get_or_insert(now);
        }
        through
    }

    /// Takes the answer to a probe that left at `sent`.
    pub fn answered(&mut self, through: Option<&HostName>, sent: Time, now: Time) {
        match (through, &mut self.relay) {
            (None, _) => self.link_answered(sent, now),
            (Some(host), Some(relay)) if relay.host == *host => {
                relay.path.answered(sent, now);
                self.candidates.clear();
            }
            (Some(host), _) => self.candidate_answered(host, sent, now),
        }
        self.is_unreachable &= self.in_use().waiting_since.is_some();
    }

    fn link_answered(&mut self, sent: Time, now: Time) {
        self.direct.answered(sent, now);
        self.floor.note(now.since(sent), now);
        self.given_up = false;
        let is_steady = now.since(self.direct.steady_since.unwrap_or(now)) >= STEADY;
        if self.relay.is_none() || is_steady || self.in_use().is_overdue(now) {
            self.use_link();
        }
    }

    /// A host that stood still answers on all paths at once, in any order. So one answer proves nothing
    /// against the path in use: it takes another, to a probe that left after the first had come.
    fn candidate_answered(&mut self, host: &HostName, sent: Time, now: Time) {
        if !self.in_use().is_overdue(now) {
            return;
        }
        match self.candidates.get(host) {
            None => drop(self.candidates.insert(host.clone(), now)),
            Some(first) if sent < *first => {}
            Some(_) => {
                if self.relay.is_none() {
                    self.relayed_since = now;
                }
                let (host, mut path) = (host.clone(), Path::default());
                path.answered(sent, now);
                self.relay = Some(Relay { host, path });
                self.candidates.clear();
            }
        }
    }

    pub fn use_link(&mut self) {
        self.relay = None;
        self.candidates.clear();
    }

    /// Takes in, once a round, whether the host counts as up.
    pub fn follow(&mut self, is_up: bool, now: Time) {
        let (is_overdue, silence) = (self.in_use().is_overdue(now), self.in_use().silence(now));
        if !is_up {
            self.was_down = now;
        }
        self.is_unreachable |= is_overdue && silence.min(now.since(self.was_down)) >= UNREACHABLE;
        if !is_up && is_overdue && silence >= DEAD {
            self.relay = None;
        }
    }

    /// True once in each long silence of a link whose mail has another way.
    pub fn gives_up_link(&mut self, now: Time) -> bool {
        let is_due = self.relay.is_some() && self.direct.silence(now) >= DEAD;
        is_due && !std::mem::replace(&mut self.given_up, true)
    }

    pub fn trouble(&self, now: Time) -> Option<Trouble<'_>> {
        if self.is_unreachable {
            return Some(Trouble::Unreachable);
        }
        let lasts = now.since(self.relayed_since) >= LASTING;
        self.relay().filter(|_| lasts).map(Trouble::Relayed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_probed_through_five_relays_at_most() {
        let names = Vec::from_iter((0..9).map(|n| HostName::from(&*format!("r{n}"))));
        let (relays, mut route) = (Vec::from_iter(&names), Route::default());
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        route.probe(&relays, at(0));
        for _ in 0..2 {
            route.answered(Some(&names[0]), at(2), at(2));
        }
        assert_eq!(route.probe(&relays, at(3)), names[..1]);
        for candidate in &names[1..] {
            route.answered(Some(candidate), at(4), at(4));
        }
        let counts = (0..9).map(|_| route.probe(&relays, at(5)).len());
        assert_eq!(counts.max(), Some(5));
    }
}
