//! `mirror`: once a document is asked for anywhere, every secondary with room gets it, and each new version.

use super::{Action, CopyAge, Keeping, Order, Policy, Usage};

pub(super) struct Mirror;

impl Policy for Mirror {
    fn keeping(&self) -> Keeping {
        Keeping::Register
    }

    fn on_request(&self, _: CopyAge) -> Action {
        Action::Deliver
    }

    fn on_update(&self, _: Usage, _: &[Usage]) -> Option<Order> {
        Some(Order::Push)
    }

    fn on_adoption(&self, secondary: Usage) -> Option<Order> {
        (!secondary.registered).then_some(Order::Push)
    }
}
