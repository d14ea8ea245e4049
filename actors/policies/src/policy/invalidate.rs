//! `invalidate`: a secondary registers its copy, and uses it until the primary says that it changed.

use super::{Action, CopyAge, Keeping, Policy};

pub(super) struct Invalidate;

impl Policy for Invalidate {
    fn keeping(&self) -> Keeping {
        Keeping::Register
    }

    fn on_request(&self, _: CopyAge) -> Action {
        Action::Deliver
    }
}
