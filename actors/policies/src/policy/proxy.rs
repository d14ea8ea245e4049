//! `proxy`: a secondary keeps no copy, and passes every request to the primary.

use super::{Action, CopyAge, Keeping, Policy};

pub(super) struct Proxy;

impl Policy for Proxy {
    fn keeping(&self) -> Keeping {
        Keeping::Discard
    }

    fn on_request(&self, _: CopyAge) -> Action {
        Action::Validate
    }
}
