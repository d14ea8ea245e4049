//! One document and its copies, as the policy objects would treat them.

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_topology::WallTime;
use worldtree_topology::{CostWeights, Distances, Site};

use crate::policy::{Action, CopyAge, Keeping, Order, PolicyId, Usage};

/// A request to the primary and the fields of its answer.
const EXCHANGE_BYTES: u64 = 500;
/// An invalidation and its acknowledgement.
const ORDER_BYTES: u64 = 150;

/// What a site's costs depend on.
#[derive(Clone, Debug)]
pub struct Terms {
    pub weights: CostWeights,
    /// From each secondary to the primary.
    pub round_trips: Vec<Duration>,
}

impl Terms {
    pub fn of(distances: &Distances, site: &Site) -> Self {
        let round_trips = site
            .secondaries
            .iter()
            .map(|one| distances.round_trip(one.place(), site.primary));
        Self {
            weights: site.cost,
            round_trips: round_trips.collect(),
        }
    }
}

/// The three things that a policy is judged by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub seconds_waited: f64,
    pub wan_bytes: f64,
    pub stale_responses: f64,
}

impl Tally {
    /// Where a site puts no price on stale responses they count 1 each, so that policies can still be compared.
    pub fn cost(self, weights: CostWeights) -> f64 {
        self.seconds_waited * weights.latency
            + self.wan_bytes / 1e6 * weights.traffic
            + self.stale_responses * weights.staleness.unwrap_or(1.0)
    }

    pub(super) fn bytes(count: u64) -> Self {
        Self {
            wan_bytes: count as f64,
            ..Self::default()
        }
    }

    /// One request over a wide-area link, answered with `body` bytes.
    pub(super) fn exchange(round_trip: Duration, body: u64) -> Self {
        Self {
            seconds_waited: round_trip.as_secs_f64(),
            ..Self::bytes(EXCHANGE_BYTES.saturating_add(body))
        }
    }

    pub(super) fn times(self, factor: f64) -> Self {
        Self {
            seconds_waited: self.seconds_waited * factor,
            wan_bytes: self.wan_bytes * factor,
            stale_responses: self.stale_responses * factor,
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.seconds_waited += other.seconds_waited;
        self.wan_bytes += other.wan_bytes;
        self.stale_responses += other.stale_responses;
    }
}

/// The secondaries' disks, as one document meets them.
pub(super) trait Disks {
    /// Whether the copy that was stored is still there. Asking counts as using it.
    fn holds(&mut self, secondary: usize, now: WallTime) -> bool;
    /// Stores a copy in place of any other, at the expense of other documents. False if it cannot fit.
    fn store(&mut self, secondary: usize, size: u64, now: WallTime) -> bool;
    fn discard(&mut self, secondary: usize);
    /// Whether a copy that nobody asked for would displace nothing.
    fn has_room(&self, secondary: usize, size: u64) -> bool;
}

#[derive(Clone, Copy)]
struct Held {
    version: u32,
    checked: WallTime,
    modified: WallTime,
    /// A copy stays under the policy that it came with until its next contact with the primary.
    policy: PolicyId,
}

pub(super) struct Document {
    size: u64,
    policy: PolicyId,
    version: u32,
    modified: WallTime,
    copies: Vec<Option<Held>>,
    usage: Vec<Usage>,
}

impl Document {
    pub fn new(secondaries: usize, policy: PolicyId, size: u64, modified: WallTime) -> Self {
        Self {
            size,
            policy,
            version: 0,
            modified,
            copies: vec![None; secondaries],
            usage: vec![Usage::default(); secondaries],
        }
    }

    /// A client asks a secondary that is `round_trip` away from the primary.
    pub fn request(
        &mut self,
        secondary: usize,
        round_trip: Duration,
        now: WallTime,
        disks: &mut impl Disks,
    ) -> Tally {
        self.usage[secondary].requests += 1;
        let held = self.copies[secondary].filter(|_| disks.holds(secondary, now));
        if let Some(copy) = held {
            let age = CopyAge {
                since_check: now.since(copy.checked),
                unchanged_at_check: copy.checked.since(copy.modified),
            };
            if copy.policy.ask(|policy| policy.on_request(age)) == Action::Deliver {
                return Tally {
                    stale_responses: f64::from(copy.version != self.version),
                    ..Tally::default()
                };
            }
        }
        let current = held.is_some_and(|copy| copy.version == self.version);
        self.fetch(secondary, current, now, disks);
        Tally::exchange(round_trip, if current { 0 } else { self.size })
    }

    fn fetch(&mut self, secondary: usize, current: bool, now: WallTime, disks: &mut impl Disks) {
        let keeping = self.policy.keeping();
        let kept =
            keeping != Keeping::Discard && (current || disks.store(secondary, self.size, now));
        if !kept {
            disks.discard(secondary);
        }
        let copy = Held {
            version: self.version,
            checked: now,
            modified: self.modified,
            policy: self.policy,
        };
        self.copies[secondary] = kept.then_some(copy);
        self.usage[secondary].registered = kept && keeping == Keeping::Register;
    }

    /// The document changes at the primary.
    pub fn update(&mut self, size: u64, now: WallTime, disks: &mut impl Disks) -> Tally {
        (self.size, self.modified) = (size, now);
        self.version += 1;
        let orders = self.policy.update(&mut self.usage);
        self.carry_out(orders, now, disks)
    }

    /// The document takes up another policy.
    pub fn adopt(&mut self, policy: PolicyId, now: WallTime, disks: &mut impl Disks) -> Tally {
        self.policy = policy;
        self.carry_out(policy.adopt(&self.usage), now, disks)
    }

    fn carry_out(
        &mut self,
        orders: Vec<(usize, Order)>,
        now: WallTime,
        disks: &mut impl Disks,
    ) -> Tally {
        let mut tally = Tally::default();
        for (secondary, order) in orders {
            tally += Tally::bytes(ORDER_BYTES);
            self.copies[secondary] = None;
            disks.discard(secondary);
            if order == Order::Push && disks.has_room(secondary, self.size) {
                tally += Tally::exchange(Duration::ZERO, self.size);
                self.fetch(secondary, false, now, disks);
            }
        }
        tally
    }
}
