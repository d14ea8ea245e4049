//! Tells an object that moves often among a node's subdomains (section 3.1 of the paper).
//!
//! The paper counts each filled field as a move, so replicas inserted in a row look like one fast
//! mover. Here an arrival counts only once the object has also left another subdomain.

use std::time::Duration;

use worldtree_topology::{DomainId, Mobility};

/// H starts this many thresholds high: at the default `alpha`, the third quick move is kept.
const INITIAL_THRESHOLDS: f64 = 4.0;

#[derive(Debug)]
pub(crate) struct History {
    /// The paper's H, in seconds.
    value: f64,
    latest: Arrival,
}

#[derive(Debug, Clone, Copy)]
enum Arrival {
    /// A replica, or nothing yet.
    NoMove,
    /// It turns out to be a move if another field empties; H then becomes `value`.
    Open {
        child: DomainId,
        value: f64,
    },
    Move,
}

impl History {
    pub fn new(mobility: &Mobility) -> Self {
        Self {
            value: INITIAL_THRESHOLDS * mobility.threshold.as_secs_f64(),
            latest: Arrival::NoMove,
        }
    }

    pub fn value(&self) -> Duration {
        Duration::try_from_secs_f64(self.value).unwrap_or(Duration::MAX)
    }

    /// Notes that the field of `child` was filled, `gap` (the paper's D) after the one before.
    /// Returns whether this node should store the address itself.
    pub fn arrive(&mut self, child: DomainId, gap: Duration, mobility: &Mobility) -> bool {
        let value = mobility.alpha * gap.as_secs_f64() + (1.0 - mobility.alpha) * self.value;
        let was_moving = matches!(self.latest, Arrival::Move);
        self.latest = Arrival::Open { child, value };
        was_moving && value < mobility.threshold.as_secs_f64()
    }

    /// Notes that the field of `left` became empty.
    pub fn depart(&mut self, left: DomainId) {
        match self.latest {
            Arrival::Open { child, .. } if child == left => self.latest = Arrival::NoMove,
            Arrival::Open { value, .. } => {
                *self = Self {
                    value,
                    latest: Arrival::Move,
                }
            }
            Arrival::NoMove | Arrival::Move => {}
        }
    }
}
