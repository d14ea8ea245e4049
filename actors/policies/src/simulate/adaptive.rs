//! `adaptive`: keeps each document's recent trace, simulates every policy on it, and picks the cheapest.
//!
//! A short trace says little, so it is completed with what the site's other documents have shown:
//! how often one that some secondaries asked for is later wanted by the rest, and how often one changes.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use worldtree_topology::WallTime;

use super::model::{Disks, Document, Tally, Terms};
use crate::policy::PolicyId;

/// Events kept for each document. Enough to tell its rates apart, at about 2 KiB.
const TRACE_EVENTS: usize = 96;
/// Requests at one secondary within this time are one event, so that a busy document's trace is not a mere instant.
const BURST: Duration = Duration::from_secs(1);
/// A rival must cost less than this share of the present policy, so that near ties cause no switches.
const MARGIN: f64 = 0.9;
/// The same for a policy that the document has left before. A short trace of steady traffic favours now one policy
/// and now another; only a real change in the traffic makes one of them this much better.
const MARGIN_TO_RETURN: f64 = 0.7;
/// Once a trace is full, costs are averaged over about so many events. A trace by itself may span a minute or two,
/// and whether a rare update falls within it is chance.
const HORIZON: f64 = 4.0 * TRACE_EVENTS as f64;
/// The least time between two switches of a document.
const DWELL: Duration = Duration::from_secs(30);
/// Site-wide rates start as if this many documents had neither spread nor changed.
const CAUTION: f64 = 20.0;
/// The least chance of an update that is reckoned with; without one, never checking would look free.
const MIN_UPDATE_CHANCE: f64 = 0.02;
/// The share of evicted documents that is taken to be asked for again.
const EVICTED_AND_MISSED: f64 = 0.5;

/// How a secondary's full disk behaves.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Crowding {
    /// How long an unused copy lasts.
    pub retention: Duration,
    /// The mean size of its documents.
    pub mean_size: u64,
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Requests { secondary: u16, count: u32 },
    Update,
}

/// One document's recent past, and the policy that it led to.
#[derive(Clone, Debug)]
pub struct History {
    policy: PolicyId,
    size: u64,
    /// When the version that the trace starts with was made.
    modified: WallTime,
    trace: VecDeque<(WallTime, Event)>,
    /// The secondaries that ever asked.
    seen_at: SmallVec<[u16; 8]>,
    updated: bool,
    /// Requests since the last evaluation, and how many bring on the next.
    news: u32,
    patience: u32,
    switched: Option<WallTime>,
    /// The candidates' average costs.
    costs: [f64; PolicyId::CANDIDATES.len()],
    /// The events that have left the trace since then. `None` while it has them all.
    dropped: Option<u32>,
    /// By place among the candidates, the policies that it has switched away from.
    left: [bool; PolicyId::CANDIDATES.len()],
}

impl History {
    pub fn new(size: u64, modified: WallTime) -> Self {
        let policy = PolicyId::CANDIDATES[0];
        let (trace, seen_at) = Default::default();
        Self {
            policy,
            size,
            modified,
            trace,
            seen_at,
            updated: false,
            news: 0,
            patience: 1,
            switched: None,
            costs: Default::default(),
            dropped: None,
            left: Default::default(),
        }
    }

    pub fn policy(&self) -> PolicyId {
        self.policy
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn resize(&mut self, size: u64) {
        self.size = size;
    }

    /// The requests and the updates in the trace.
    pub fn counts(&self) -> (u64, u64) {
        self.trace
            .iter()
            .fold((0, 0), |(requests, updates), (_, event)| match event {
                Event::Requests { count, .. } => (requests + u64::from(*count), updates),
                Event::Update => (requests, updates + 1),
            })
    }

    fn record(&mut self, at: WallTime, event: Event) {
        // Logs arrive a little late, so an event may belong before the last few.
        let place = self
            .trace
            .iter()
            .rposition(|(time, _)| *time <= at)
            .map_or(0, |before| before + 1);
        if let Event::Requests {
            secondary: asking, ..
        } = event
        {
            for (time, earlier) in self.trace.range_mut(..place).rev() {
                match earlier {
                    Event::Update => break,
                    _ if at.since(*time) >= BURST => break,
                    Event::Requests { secondary, count } if *secondary == asking => {
                        *count = count.saturating_add(1);
                        return;
                    }
                    Event::Requests { .. } => {}
                }
            }
        }
        self.trace.insert(place, (at, event));
        if self.trace.len() > TRACE_EVENTS {
            self.dropped = Some(self.dropped.unwrap_or(0).saturating_add(1));
            if let Some((time, Event::Update)) = self.trace.pop_front() {
                self.modified = time;
            }
        }
    }
}

/// Chooses for the documents of one site.
#[derive(Clone, Debug)]
pub struct Chooser {
    pub terms: Terms,
    /// By secondary; `None` while its disk has room.
    pub crowding: Vec<Option<Crowding>>,
    /// How many documents were asked for at more than `i` secondaries.
    reach: Vec<f64>,
    /// How many of them have changed.
    changed: f64,
}

impl Chooser {
    pub fn new(terms: Terms) -> Self {
        let secondaries = terms.round_trips.len();
        Self {
            terms,
            crowding: vec![None; secondaries],
            reach: vec![0.0; secondaries],
            changed: 0.0,
        }
    }

    /// Notes a request. True if the pattern has changed enough to call for [`Chooser::reconsider`].
    pub fn note_request(&mut self, history: &mut History, secondary: usize, at: WallTime) -> bool {
        let Ok(secondary) = u16::try_from(secondary) else {
            return false;
        };
        history.record(
            at,
            Event::Requests {
                secondary,
                count: 1,
            },
        );
        history.news = history.news.saturating_add(1);
        let newcomer = !history.seen_at.contains(&secondary);
        if newcomer {
            self.reach[history.seen_at.len()] += 1.0;
            history.seen_at.push(secondary);
        }
        newcomer || history.news >= history.patience
    }

    /// Notes an update, which always changes the pattern.
    pub fn note_update(&mut self, history: &mut History, at: WallTime) {
        history.record(at, Event::Update);
        if !history.seen_at.is_empty() && !std::mem::replace(&mut history.updated, true) {
            self.changed += 1.0;
        }
    }

    /// Evaluates the policies, and returns the new one if the document switches.
    pub fn reconsider(&self, history: &mut History, now: WallTime) -> Option<PolicyId> {
        history.news = 0;
        history.patience = u32::try_from(history.counts().0 / 4)
            .unwrap_or(u32::MAX)
            .max(1);
        if history
            .switched
            .is_some_and(|last| last <= now && now.since(last) < DWELL)
        {
            return None;
        }
        let mut costs = self.evaluate(history);
        let dropped = history.dropped.as_mut().map(std::mem::take);
        let weight = dropped.map_or(1.0, |events| (f64::from(events) / HORIZON).min(1.0));
        for ((_, cost), average) in costs.iter_mut().zip(&mut history.costs) {
            *average += (*cost - *average) * weight;
            *cost = *average;
        }
        let present = costs
            .iter()
            .position(|(policy, _)| *policy == history.policy)?;
        let is_better = |&(&(policy, cost), &was_left): &(&(PolicyId, f64), &bool)| {
            let margin = if was_left { MARGIN_TO_RETURN } else { MARGIN };
            let is_allowed = !policy.can_be_stale() || self.terms.weights.staleness.is_some();
            is_allowed && cost < costs[present].1 * margin
        };
        let (best, _) = (costs.iter().zip(&history.left))
            .filter(is_better)
            .map(|(rival, _)| *rival)
            .reduce(|best, rival| if rival.1 < best.1 { rival } else { best })?;
        history.left[present] = true;
        (history.policy, history.switched) = (best, Some(now));
        Some(best)
    }

    /// What each policy is expected to cost on this document's trace.
    pub fn evaluate(&self, history: &History) -> [(PolicyId, f64); PolicyId::CANDIDATES.len()] {
        let cost = |(policy, tally): (PolicyId, Tally)| (policy, tally.cost(self.terms.weights));
        self.tallies(history).map(cost)
    }

    /// What those costs are made of.
    pub fn tallies(&self, history: &History) -> [(PolicyId, Tally); PolicyId::CANDIDATES.len()] {
        let documents = self.reach.first().copied().unwrap_or(0.0);
        let update_chance = match history.counts() {
            (_, 0) => (self.changed / (documents + CAUTION)).clamp(MIN_UPDATE_CHANCE, 1.0),
            _ => 0.0,
        };
        PolicyId::CANDIDATES.map(|policy| {
            let mut tally = (self.simulate(history, policy, None)).times(1.0 - update_chance);
            if update_chance > 0.0 {
                let halfway = Some(history.trace.len().div_ceil(2));
                tally += self.simulate(history, policy, halfway).times(update_chance);
            }
            (policy, tally)
        })
    }

    /// Why the document has its policy now, in a sentence.
    pub fn reason(&self, history: &History, now: WallTime) -> String {
        let (costs, weights) = (self.evaluate(history), self.terms.weights);
        let is_present = |(policy, _): &&(PolicyId, f64)| *policy == history.policy;
        let present = costs.iter().find(is_present).map_or(0.0, |(_, cost)| *cost);
        let cheaper = || {
            costs
                .iter()
                .zip(history.left)
                .filter(|((_, cost), _)| *cost < present)
        };
        let rival = cheaper()
            .filter(|((policy, _), _)| !policy.can_be_stale() || weights.staleness.is_some())
            .min_by(|(a, _), (b, _)| a.1.total_cmp(&b.1));
        let Some((&(rival, cost), was_left)) = rival.filter(|_| history.counts().0 > 0) else {
            return match (history.counts().0, cheaper().next()) {
                (0, _) => "no secondary has been asked for it lately, so there is nothing to choose by",
                (_, None) => "no policy costs less on its recent requests and updates",
                _ => "only policies that can serve an old version cost less, and the site sets no `cost.staleness`",
            }
            .to_owned();
        };
        let margin = if was_left { MARGIN_TO_RETURN } else { MARGIN };
        let (needed, saved) = (100.0 * (1.0 - margin), 100.0 * (1.0 - cost / present));
        let obstacle = match history.switched.map(|last| now.since(last)) {
            _ if saved <= needed => format!("a switch to it needs {needed:.0}%"),
            Some(ago) if ago < DWELL => format!("a document keeps a policy for {DWELL:?} at least"),
            _ => "a switch goes by the average of recent evaluations, at the next update or when requests grow".to_owned(),
        };
        format!(
            "`{}` would save {:.0}%, but {obstacle}",
            rival.name(),
            saved.floor()
        )
    }

    /// The cost of the trace under one policy, with an update added after `assumed_update` events.
    fn simulate(
        &self,
        history: &History,
        policy: PolicyId,
        assumed_update: Option<usize>,
    ) -> Tally {
        let round_trips = &self.terms.round_trips;
        let mut document = Document::new(round_trips.len(), policy, history.size, history.modified);
        let mut disks = RentedDisks {
            chooser: self,
            used: vec![WallTime::default(); round_trips.len()],
            rent: Tally::default(),
        };
        let mut tally = Tally::default();
        let mut adopted = false;
        for (index, &(at, event)) in history.trace.iter().enumerate() {
            if let Event::Requests { secondary, count } = event {
                let secondary = usize::from(secondary);
                tally += document.request(secondary, round_trips[secondary], at, &mut disks);
                if count > 1 {
                    tally += document
                        .request(secondary, round_trips[secondary], at, &mut disks)
                        .times(f64::from(count - 1));
                }
                if !std::mem::replace(&mut adopted, true) {
                    tally += document.adopt(policy, at, &mut disks);
                }
            }
            if matches!(event, Event::Update) || assumed_update == Some(index + 1) {
                tally += document.update(history.size, at, &mut disks);
            }
        }
        tally += std::mem::take(&mut disks.rent);
        let end = history.trace.back().map(|(at, _)| *at).unwrap_or_default();
        let mut to_come = Tally::default();
        for secondary in (0..round_trips.len()).filter(|one| {
            !history
                .seen_at
                .iter()
                .any(|seen| usize::from(*seen) == *one)
        }) {
            to_come += document.request(secondary, round_trips[secondary], end, &mut disks);
        }
        to_come += disks.rent;
        tally += to_come.times(self.chance_of_spreading(history.seen_at.len()));
        tally
    }

    /// The chance that a given further secondary will ask for a document that `seen` of them have asked for.
    fn chance_of_spreading(&self, seen: usize) -> f64 {
        match self.reach.split_at_checked(seen) {
            Some(([.., so_far], further @ [_, ..])) => {
                further.iter().sum::<f64>() / (so_far + CAUTION) / further.len() as f64
            }
            _ => 0.0,
        }
    }
}

/// Disks on which a copy lasts as long as the secondary reports, and pays for the misses of what it displaces.
struct RentedDisks<'a> {
    chooser: &'a Chooser,
    used: Vec<WallTime>,
    rent: Tally,
}

impl Disks for RentedDisks<'_> {
    fn holds(&mut self, secondary: usize, now: WallTime) -> bool {
        let idle = now.since(std::mem::replace(&mut self.used[secondary], now));
        self.chooser.crowding[secondary].is_none_or(|crowding| idle <= crowding.retention)
    }

    fn store(&mut self, secondary: usize, size: u64, now: WallTime) -> bool {
        self.used[secondary] = now;
        if let Some(Crowding { mean_size, .. }) = self.chooser.crowding[secondary] {
            let displaced = size as f64 / mean_size.max(1) as f64;
            let miss = Tally::exchange(self.chooser.terms.round_trips[secondary], mean_size);
            self.rent += miss.times(displaced * EVICTED_AND_MISSED);
        }
        true
    }

    fn discard(&mut self, _: usize) {}

    fn has_room(&self, secondary: usize, _: u64) -> bool {
        self.chooser.crowding[secondary].is_none()
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::CostWeights;

    use super::*;

    /// Plays a script, one step a second: a digit is a request at that secondary, `u` an update.
    fn switches(size: u64, staleness: Option<f64>, script: &str) -> Vec<PolicyId> {
        let weights = CostWeights {
            staleness,
            ..CostWeights::default()
        };
        let mut chooser = Chooser::new(Terms {
            weights,
            round_trips: vec![Duration::from_millis(100); 3],
        });
        let mut history = History::new(size, WallTime(0));
        let step = |(second, step): (u64, char)| {
            let now = WallTime(second * 1000);
            match step.to_digit(10) {
                Some(secondary) if !chooser.note_request(&mut history, secondary as usize, now) => {
                    return None;
                }
                Some(_) => {}
                None => chooser.note_update(&mut history, now),
            }
            chooser.reconsider(&mut history, now)
        };
        (0..).zip(script.chars()).filter_map(step).collect()
    }

    #[test]
    fn each_pattern_settles_on_its_policy() {
        assert_eq!(switches(5_000_000, None, &"012".repeat(200)), []);
        assert_eq!(switches(20_000, None, &"00u".repeat(200)), [PolicyId::Push]);
        assert_eq!(
            switches(5_000_000, Some(0.0), &"0u".repeat(200))
                .last()
                .map(|policy| policy.name()),
            Some("ttl")
        );
    }

    #[test]
    fn a_changed_pattern_brings_one_switch_back() {
        let script = "00u".repeat(50) + &format!("00{}", "u".repeat(15)).repeat(80);
        let switches = switches(200_000, None, &script);
        assert_eq!(
            (switches[0], switches.len()),
            (PolicyId::Push, 2),
            "{switches:?}"
        );
    }

    #[test]
    fn no_policy_that_can_be_stale_is_chosen_unless_staleness_has_a_price() {
        for script in ["0u", "0uuu", "012u", "0001u"].map(|period| period.repeat(200)) {
            let can_be_stale = |staleness| {
                let chosen = switches(50_000_000, staleness, &script);
                chosen.into_iter().any(PolicyId::can_be_stale)
            };
            assert_eq!((can_be_stale(None), can_be_stale(Some(1.0))), (false, true));
        }
    }

    /// Each second has an update or a request by chance, at rates that never change.
    #[test]
    fn on_steady_traffic_the_policy_settles_and_stays() {
        let mut restless = Vec::new();
        for size in [2_000, 100_000, 1_000_000, 5_000_000] {
            for staleness in [None, Some(0.2), Some(1.0)] {
                for percent in [1, 5, 20, 50, 80] {
                    let step = |second: u64| {
                        let seed = [second, size, percent].map(u64::to_le_bytes);
                        let hash = blake3::hash(seed.as_flattened());
                        let [chance, secondary, ..] = *hash.as_bytes();
                        match u64::from(chance) * 100 < percent * 256 {
                            true => 'u',
                            false => char::from(b'0' + secondary % 3),
                        }
                    };
                    let script: String = (0..1800).map(step).collect();
                    let all = switches(size, staleness, &script);
                    let early = switches(size, staleness, &script[..900]);
                    if all.len() > 5 || all.len() > early.len() + 1 {
                        restless.push((size, staleness, percent, early.len(), all));
                    }
                }
            }
        }
        assert_eq!(restless, []);
    }

    #[test]
    fn the_reason_says_what_stands_in_a_rivals_way() {
        let reason = |size, script: &str, switched| {
            let (weights, round_trips) = (CostWeights::default(), vec![Duration::from_millis(100)]);
            let mut chooser = Chooser::new(Terms {
                weights,
                round_trips,
            });
            let mut history = History {
                switched,
                ..History::new(size, WallTime(0))
            };
            for (second, step) in (0..).zip(script.chars()) {
                match step {
                    'u' => chooser.note_update(&mut history, WallTime(second * 1000)),
                    _ => drop(chooser.note_request(&mut history, 0, WallTime(second * 1000))),
                }
            }
            chooser.reason(&history, WallTime(100_000))
        };
        let busy = "00u".repeat(20);
        for (size, script, switched, told) in [
            (1000, "", None, "nothing to choose by"),
            (1000, &*busy, None, "the average of recent evaluations"),
            (1000, &*busy, Some(WallTime(90_000)), "for 30s at least"),
            (50_000_000, &"0u".repeat(30), None, "needs 10%"),
        ] {
            let reason = reason(size, script, switched);
            assert!(reason.contains(told), "{reason}");
        }
    }

    #[test]
    fn a_burst_is_one_event() {
        let mut history = History::new(1, WallTime(0));
        for millisecond in 0..3000 {
            history.record(
                WallTime(millisecond),
                Event::Requests {
                    secondary: u16::from(millisecond % 2 == 0),
                    count: 1,
                },
            );
        }
        assert_eq!((history.trace.len(), history.counts()), (6, (3000, 0)));
    }

    #[test]
    fn a_trace_keeps_96_events() {
        let mut history = History::new(1, WallTime(0));
        let kept = (1..=97).map(|minute| {
            history.record(WallTime(minute * 60_000), Event::Update);
            history.trace.len()
        });
        assert_eq!(Vec::from_iter(kept)[94..], [95, 96, 96]);
    }
}
