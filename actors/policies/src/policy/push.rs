//! `push`: like `invalidate`, but the secondaries that use the document most get each new version at once.

use super::{Action, CopyAge, Keeping, Order, Policy, Usage};

/// A secondary gets updates if it has at least this fraction of the busiest one's requests.
const SHARE_OF_BUSIEST: u32 = 4;

pub(super) struct Push;

impl Policy for Push {
    fn keeping(&self) -> Keeping {
        Keeping::Register
    }

    fn on_request(&self, _: CopyAge) -> Action {
        Action::Deliver
    }

    fn on_update(&self, secondary: Usage, all: &[Usage]) -> Option<Order> {
        let busiest = all.iter().map(|usage| usage.requests).max().unwrap_or(0);
        let busy = secondary.requests > 0 && secondary.requests >= busiest / SHARE_OF_BUSIEST;
        secondary
            .registered
            .then_some(if busy { Order::Push } else { Order::Invalidate })
    }
}
